"""Binary files of Licel transient recorders: lines of text, then a uint32 a bin and dataset."""

import datetime
import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import BinaryIO

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.paths import sparingly
from xlidar.io.recorders.format import HEAD_BYTES, Channel, Format, Header, check_size
from xlidar.model.types import Array

_MAX_HEADER_BYTES = 65536
_MAX_BIN_WIDTH = 15e3
_DATE = rb"(\d\d)/(\d\d)/(\d{4}) +(\d\d):(\d\d):(\d\d)"
# The site can hold blanks and need not be padded, so the dates are the anchor.
_FIRST_LINES = re.compile(rb"[^\n]*\n([^\n]*?)" + _DATE + rb" +" + _DATE + rb"([^\n]*)\n")
_EMPTY_LINE = re.compile(rb"\n\r?\n")
# Raymetrics scanners put the limits of the scan, seven numbers, before the laser line.
_SCAN_LINE = re.compile(rb" *(?:[-+.\d]+ +){6}[-+.\d]+ *\r?\n(?=[ \d]+\r?\n)")
_GBK = re.compile(rb"(?:[ -~]|[\xa1-\xfe]{2})*")
# A wavelength has a letter for its polarisation, or at a multispectral detector decimals.
_LIGHT = re.compile(r"([-+]?\d+(?:[.,]\d+)?)(?:\.(\D\S*)?)?")
_ANALOG, _COUNTING, _ANALOG_SQUARED, _POWER_METER = 0, 1, 2, 4

_Layout = tuple[Channel, ...]


def _recognises(head: bytes) -> bool:
    match = _FIRST_LINES.match(head)
    # An ASCII export has the same lines, without the leading blank and with text after them.
    return match is not None and (match[1].startswith(b" ") or b"\0" in head)


def _read_header(path: str, head: bytes, size: int) -> Header:
    first = _acquisition(path, head, 0, size)
    if first.file_bytes == size:
        return first
    found, start = [first._replace(first_byte=0)], first.file_bytes
    while start < size:
        found.append(_acquisition(path, _bytes_at(path, start), start, size))
        found[-1], start = found[-1]._replace(first_byte=start), start + found[-1].file_bytes
    return found[0]._replace(others=tuple(found[1:]))


def _bytes_at(path: str, start: int, count: int = HEAD_BYTES) -> bytes:
    with sparingly(path) as file:
        file.seek(start)
        return file.read(count)


def _acquisition(path: str, head: bytes, offset: int, size: int) -> Header:
    """The acquisition that starts at `offset` with `head`, in a file of `size` bytes."""
    end = _EMPTY_LINE.search(head)
    if end is None and size > offset + len(head):
        end = _EMPTY_LINE.search(head := _bytes_at(path, offset, _MAX_HEADER_BYTES))
    first = _FIRST_LINES.match(head)
    if first is None or end is None:
        raise BadFileError("is cut short or garbled: its Licel header has no end")
    scanning = _SCAN_LINE.match(head, first.end())
    layouts, firing_time = _datasets(head[(scanning or first).end() : end.start()])
    channels = _fitting(path, layouts, offset + end.end(), size)
    *clock, place = first.groups()[1:]
    try:
        start, stop = _time(clock[:6]), _time(clock[6:])
        altitude, longitude, latitude, zenith = map(_finite, place.split()[:4])
    except ValueError:
        raise BadFileError("has an unreadable date or position in its second line") from None
    if scanning or zenith == -90:  # Raymetrics systems write vertical as -90
        zenith = round(zenith + 90, 6)
    sizes = end.end() + _length(channels), end.end()
    position = (latitude, longitude, altitude, zenith)
    return Header(path, *sizes, channels, start, stop, *position, _site(first[1]), firing_time)


def _length(channels: Sequence[Channel]) -> int:
    return channels[-1].offset + 4 * channels[-1].bins + 2


def _fitting(path: str, layouts: Sequence[_Layout], start: int, size: int) -> _Layout:
    """The layout whose data, from `start` on, end with the file or at the next header."""
    for channels in layouts:
        if start + _length(channels) == size:
            return channels
    for channels in layouts:
        if (end := start + _length(channels)) < size:
            # Text alone tells a header from the data of a dataset, which it might follow.
            following = _FIRST_LINES.match(_bytes_at(path, end))
            if following and b"\0" not in following[0]:
                return channels
    check_size(size, start + _length(layouts[0]))
    return layouts[0]


@functools.lru_cache(maxsize=64)
def _site(field: bytes) -> str:
    """The name of the site, which is in the code page of the recorder's computer."""
    try:
        name = field.decode()
    except UnicodeDecodeError:
        name = field.decode("gbk" if _GBK.fullmatch(field) else "cp1252", "replace")
    return "".join(filter(str.isprintable, name)).strip()


def _time(fields: Sequence[bytes]) -> datetime.datetime:
    day, month, year, hour, minute, second = map(int, fields)
    return datetime.datetime(year, month, day, hour, minute, second)


def _finite(field: bytes | str) -> float:
    value = float(field)
    if not math.isfinite(value):
        raise ValueError(field)
    return value


@functools.lru_cache(maxsize=1024)
def _datasets(text: bytes) -> tuple[list[_Layout], float]:
    """From the laser and dataset lines: how the data may lie, and how long the shots took.

    Some software writes no data for inactive datasets.
    """
    lasers, *lines = text.decode("latin-1").split("\n")
    rows = [line.partition('"')[0].split() for line in lines]
    active = [row[:1] != ["0"] for row in rows]
    stated = "".join(lasers.split()[4:5]).lstrip("0")
    if not any(rows) or stated not in (str(len(lines)), str(sum(active))):
        raise BadFileError(
            f"has {len(lines)} dataset lines, which is not the number in its third line, "
            f"{lasers.strip()[:80]!r}"
        )
    channels = []
    for line, row in zip(lines, rows, strict=True):
        try:
            channels.append(_channel(row))
        except ValueError:
            raise BadFileError(f"has the unreadable dataset line {line.strip()[:80]!r}") from None
    if len({tuple(row) for row in rows}) < len(rows):
        raise BadFileError("gives two datasets the same id and settings")
    channels = _told_apart(channels, [row[1] for row in rows])
    layouts = [_laid_out(channels)]
    if any(active) and not all(active):
        layouts.append(_laid_out(itertools.compress(channels, active)))
    return layouts, _firing_time(lasers.split(), max(one.shots for one in channels))


def _laid_out(channels: Iterable[Channel]) -> _Layout:
    placed: list[Channel] = []
    for one in channels:
        placed.append(one._replace(offset=_length(placed) if placed else 0))
    return tuple(placed)


def _told_apart(channels: Sequence[Channel], kinds: Sequence[str]) -> list[Channel]:
    """The memories of a recorder share its id. That of the first laser keeps it, active or not."""

    def rank(index: int) -> tuple[bool, str, bool]:
        one, kind = channels[index], int(kinds[index])
        return not one.is_profile or kind not in (_ANALOG, _COUNTING), one.laser, not one.is_signal

    labelled, seen = list(channels), Counter[str]()
    for index in sorted(range(len(channels)), key=rank):
        label = channels[index].label
        if seen[label]:
            labelled[index] = channels[index]._replace(label=f"{label}_{seen[label] + 1}")
        seen[label] += 1
    if len({one.label for one in labelled}) < len(labelled):
        raise BadFileError("gives two datasets the same id")
    return labelled


def _firing_time(fields: Sequence[str], shots: int) -> float:
    """At the rate of the slowest laser that fired; NaN if the header gives none."""
    try:
        numbers = [_finite(field) for field in (*fields[:4], *fields[5:7])]
    except ValueError:
        return math.nan
    fired = [
        (n, rate) for n, rate in zip(numbers[::2], numbers[1::2], strict=False) if n > 0 < rate
    ]
    return max((max(n, shots) / rate for n, rate in fired), default=math.nan)


def _channel(fields: Sequence[str]) -> Channel:
    active, kind, laser, bins, _, _, width, light, _, _, *shift, bits, shots, level, label = fields
    whole, thousandths = map(_finite, shift)
    is_profile = int(kind) != _POWER_METER and not label.upper().startswith(("PD", "PM"))
    is_used = is_profile and int(active) != 0
    has_bins = int(bins) > 0 and float(width) > 0 if is_used else int(bins) >= 0 <= float(width)
    colour = _LIGHT.fullmatch(light)
    if not (colour and has_bins and float(width) <= _MAX_BIN_WIDTH and 0 <= int(shots) < 2**32):
        raise ValueError(fields)
    scale = math.nan
    if int(kind) == _ANALOG and 0 < int(bits) <= 32:
        scale = 1e3 * _finite(level) / (2 ** int(bits) - 1)
    return Channel(
        label,
        0,
        int(bins),
        float(width),
        int(shots),
        "analog" if int(kind) in (_ANALOG, _ANALOG_SQUARED, _POWER_METER) else "photon",
        _finite(colour[1].replace(",", ".")) / 1e9 or math.nan,
        colour[2] or "",
        scale,
        is_signal=is_used and int(kind) in (_ANALOG, _COUNTING),
        bin_shift=whole + thousandths / 1000,
        is_profile=is_profile,
        laser=laser,
    )


def _read_counts(content: bytes, header: Header, channels: Sequence[Channel]) -> list[Array]:
    profiles = []
    for channel in channels:
        start = header.header_bytes + channel.offset
        if not content.startswith(b"\r\n", start + 4 * channel.bins):
            raise _garbled(channel)
        profiles.append(np.frombuffer(content, "<u4", channel.bins, start))
    return profiles


def _check_body(file: BinaryIO, header: Header, throughout: bool) -> None:
    # A power cut leaves a file of full length that ends in zeros.
    for channel in header.channels if throughout else header.channels[-1:]:
        file.seek(
            (header.first_byte or 0) + header.header_bytes + channel.offset + 4 * channel.bins
        )
        if file.read(2) != b"\r\n":
            raise _garbled(channel)


def _garbled(channel: Channel) -> BadFileError:
    return BadFileError(f"is garbled: {channel.label} does not end where its header says")


# Signed, since differences of unsigned counts wrap round.
LICEL = Format(
    "licel",
    "int64",
    re.compile(r"[a-z]{1,2}\d\d[1-9a-c]\d{4}\.\d{3,}", re.IGNORECASE),
    _recognises,
    _read_header,
    _read_counts,
    _check_body,
)
