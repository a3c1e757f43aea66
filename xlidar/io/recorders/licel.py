"""Binary files of Licel transient recorders: lines of text, then an int32 a bin and dataset."""

import datetime
import functools
import math
import re
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.paths import as_path
from xlidar.io.recorders.format import Channel, Format, Header, check_size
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
_ANALOG, _COUNTING, _ANALOG_SQUARED = 0, 1, 2


def _recognises(head: bytes) -> bool:
    match = _FIRST_LINES.match(head)
    # An ASCII export has the same lines, without the leading blank and with text after them.
    return match is not None and (match[1].startswith(b" ") or b"\0" in head)


def _read_header(path: str, head: bytes, size: int) -> Header:
    end = _EMPTY_LINE.search(head)
    if end is None and size > len(head):
        with as_path(path).open("rb") as file:
            head = file.read(_MAX_HEADER_BYTES)
        end = _EMPTY_LINE.search(head)
    first = _FIRST_LINES.match(head)
    if first is None or end is None:
        raise BadFileError("is cut short or garbled: its Licel header has no end")
    scanning = _SCAN_LINE.match(head, first.end())
    channels = _channels(head[(scanning or first).end() : end.start()])
    check_size(size, end.end() + channels[-1].offset + 4 * channels[-1].bins + 2)
    *clock, place = first.groups()[1:]
    try:
        start, stop = _time(clock[:6]), _time(clock[6:])
        altitude, longitude, latitude, zenith = map(_finite, place.split()[:4])
    except ValueError:
        raise BadFileError("has an unreadable date or position in its second line") from None
    if scanning or zenith == -90:  # Raymetrics systems write vertical as -90
        zenith = round(zenith + 90, 6)
    position = (latitude, longitude, altitude, zenith)
    return Header(path, size, end.end(), channels, start, stop, *position, _site(first[1]))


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
def _channels(text: bytes) -> tuple[Channel, ...]:
    """Parse the laser line and the dataset lines, which repeat from file to file."""
    lasers, *lines = text.decode("latin-1").split("\n")
    if not lines or [field.lstrip("0") for field in lasers.split()[4:5]] != [str(len(lines))]:
        raise BadFileError(
            f"has {len(lines)} dataset lines, which is not the number in its third line, "
            f"{lasers.strip()[:80]!r}"
        )
    channels, offset = [], 0
    for line in lines:
        try:
            channels.append(_channel(line, offset))
        except ValueError:
            raise BadFileError(f"has the unreadable dataset line {line.strip()[:80]!r}") from None
        offset += 4 * channels[-1].bins + 2
    if len({channel.label for channel in channels}) < len(channels):
        raise BadFileError("gives two datasets the same id")
    return tuple(channels)


def _channel(line: str, offset: int) -> Channel:
    fields = line.partition('"')[0].split()
    active, kind, _, bins, _, _, width, light, _, _, *shift, bits, shots, level, label = fields
    whole, thousandths = map(_finite, shift)
    nanometres, _, polarization = light.partition(".")
    if not (int(bins) > 0 and 0 < float(width) <= _MAX_BIN_WIDTH and 0 <= int(shots) < 2**32):
        raise ValueError(line)
    scale = math.nan
    if int(kind) == _ANALOG and 0 < int(bits) <= 32:
        scale = 1e3 * _finite(level) / (2 ** int(bits) - 1)
    return Channel(
        label,
        offset,
        int(bins),
        float(width),
        int(shots),
        "analog" if int(kind) in (_ANALOG, _ANALOG_SQUARED) else "photon",
        _finite(nanometres) / 1e9 or math.nan,
        polarization,
        scale,
        is_signal=int(active) != 0 and int(kind) in (_ANALOG, _COUNTING),
        bin_shift=whole + thousandths / 1000,
    )


def _read_counts(content: bytes, header: Header, channels: Sequence[Channel]) -> list[Array]:
    profiles = []
    for channel in channels:
        start = header.header_bytes + channel.offset
        if not content.startswith(b"\r\n", start + 4 * channel.bins):
            raise _garbled(channel)
        profiles.append(np.frombuffer(content, "<i4", channel.bins, start))
    return profiles


def _check_body(file: BinaryIO, header: Header, throughout: bool) -> None:
    # A power cut leaves a file of full length that ends in zeros.
    for channel in header.channels if throughout else header.channels[-1:]:
        file.seek(header.header_bytes + channel.offset + 4 * channel.bins)
        if file.read(2) != b"\r\n":
            raise _garbled(channel)


def _garbled(channel: Channel) -> BadFileError:
    return BadFileError(f"is garbled: {channel.label} does not end where its header says")


LICEL = Format(
    "licel",
    "int32",
    re.compile(r"[a-z]{1,2}\d\d[1-9a-c]\d{4}\.\d{3,}", re.IGNORECASE),
    _recognises,
    _read_header,
    _read_counts,
    _check_body,
)
