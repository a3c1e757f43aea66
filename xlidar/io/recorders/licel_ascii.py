"""Licel files exported as text: the binary file's header, then mV and MHz, a row for each bin."""

import math
import re
from collections.abc import Sequence

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.paths import as_path
from xlidar.io.files.text import lines_of, opening_text, read_bytes
from xlidar.io.recorders.format import Channel, Format, Header
from xlidar.io.recorders.licel import LICEL
from xlidar.model.types import Array

_TIME = r"\d\d/\d\d/\d{4}[ \t;]+\d\d:\d\d:\d\d"
_FIRST_LINES = re.compile(rf"[^\n]*\n[^\n]{{0,80}}?{_TIME}[ \t;]+{_TIME}")
_DATASET_LINE = re.compile(
    r"(\S+ +){3}\d{1,9} +(\S+ +){3}\d+[.,](?:[a-z]|\d+)( +\S+){8}", re.IGNORECASE
)
_MOST_HEADER_LINES = 400
_ANALOG, _COUNTING, _ANALOG_SQUARED, _COUNTING_SQUARED = range(4)
#: Licel software takes a bin of 150 m to last a microsecond.
_METRES_PER_MICROSECOND = 150.0


def _recognises(head: bytes) -> bool:
    text = opening_text(head)
    return "\0" not in text and not LICEL.recognises(head) and bool(_FIRST_LINES.match(text))


def _parse(path: str, content: bytes) -> tuple[Header, list[Array]]:
    """The header, whose offsets count columns, and the sums of every dataset."""
    lines = lines_of(content)
    plain = [re.sub(r"[;\t]", " ", line).lstrip("# ") for line in lines[:_MOST_HEADER_LINES]]
    datasets = [index for index, line in enumerate(plain) if _DATASET_LINE.match(line)]
    if not datasets:
        raise BadFileError("is cut short or garbled: its Licel header has no dataset lines")
    end = datasets[-1] + 1
    # The header is parsed as that of the binary file, with the size which that had.
    text = "".join(f" {line}\n" for line in plain[:end]).encode() + b"\n"
    size = len(text) + sum(4 * int(plain[index].split()[3]) + 2 for index in datasets)
    header = LICEL.read_header(path, text, size)
    channels = tuple(one._replace(offset=index) for index, one in enumerate(header.channels))
    if lines[-1].strip():
        raise BadFileError("is cut short: its last line has no end")
    values = _values(lines, end, channels)
    sums = _sums(values, channels, [line.split() for line in plain[end - len(channels) : end]])
    return header._replace(file_bytes=len(content), header_bytes=0, channels=channels), sums


def _values(lines: Sequence[str], first: int, channels: Sequence[Channel]) -> list[Array]:
    """The columns as they are written, without the zeros that pad the shorter ones."""
    numbered = [(at, line) for at, line in enumerate(lines[first:], first + 1) if line.strip()]
    if numbered and re.search(r"(?i)analog|photon|\.[ops]\b", numbered[0][1]):
        del numbered[0]  # the column titles
    bins = max(one.bins for one in channels)
    if len(numbered) != bins:
        cause = "is cut short" if len(numbered) < bins else "is too long"
        raise BadFileError(f"{cause}: it has {len(numbered)} rows, where its header says {bins}")
    # The export follows the computer's decimal mark, and never sets off thousands.
    rows = [line.replace(";", " ").replace(",", ".") for _, line in numbered]
    try:
        table = np.loadtxt(rows, ndmin=2, comments=None) if rows[0].strip() else np.empty((0, 0))
    except ValueError as error:
        detail = str(error).partition(";")[0][:120].rstrip(".")
        raise BadFileError(f"is garbled below line {numbered[0][0] - 1}: {detail}") from None
    if table.shape[1] == len(channels) + 1 and (np.diff(table[:, 0]) > 0).all():
        table = table[:, 1:]  # bin numbers
    if table.shape != (bins, len(channels)):
        raise BadFileError(f"is garbled: its columns do not match its {len(channels)} datasets")
    return [column[: one.bins] for column, one in zip(table.T, channels, strict=True)]


def _sums(
    values: Sequence[Array], channels: Sequence[Channel], fields: Sequence[Sequence[str]]
) -> list[Array]:
    """Undo the export's scaling."""
    sums, full_scales = [], []
    for column, one, line in zip(values, channels, fields, strict=True):
        try:
            factor, full_scale = _scaling(one, line)
        except (ValueError, ZeroDivisionError):
            raise BadFileError(f"gives {one.label} no usable ADC bits or input range") from None
        if not float(np.abs(column).max()) * abs(factor) < 2**32:
            raise BadFileError(f"is garbled: {one.label} has a value that no recorder can hold")
        sums.append(column * factor)
        full_scales.append(full_scale)
    # Old software divides by 2^bits, not 2^bits - 1; the right divisor leaves whole numbers.
    pairs = list(zip(sums, full_scales, strict=True))
    if max((_evidence_for_older(*pair) for pair in pairs), key=abs) > 3:
        sums = [column * (1 + 1 / full_scale) for column, full_scale in pairs]
    return [np.rint(column).astype(LICEL.dtype) for column in sums]


def _scaling(channel: Channel, fields: Sequence[str]) -> tuple[float, float]:
    """The sum that one unit in a column stands for, and the ADC's largest value if it has one."""
    kind, factor, full_scale = int(fields[1]), float(channel.shots), math.inf
    if kind in (_ANALOG, _ANALOG_SQUARED):
        if not 0 < int(fields[12]) <= 32:
            raise ValueError(fields[12])
        full_scale = 2 ** int(fields[12]) - 1
        factor *= full_scale / (1e3 * float(fields[14]))
    elif kind in (_COUNTING, _COUNTING_SQUARED):
        factor *= channel.bin_width / _METRES_PER_MICROSECOND
    else:
        factor = 1.0
    if kind in (_ANALOG_SQUARED, _COUNTING_SQUARED):  # exported as the standard error of the mean
        factor *= math.sqrt(max(channel.shots - 1, 0))
    return factor, full_scale


def _evidence_for_older(sums: Array, full_scale: float) -> float:
    """How much nearer to whole numbers the older divisor brings the sums, in standard errors."""
    newer = np.unique(sums)
    older = newer * (1 + 1 / full_scale)
    misfits = np.abs([newer - np.rint(newer), older - np.rint(older)])
    gains = misfits[0] - misfits[1]
    # Digits too coarse for single counts leave both near 0.25, the mean misfit by chance.
    if misfits.mean(axis=1).min() > 0.2 or not gains.any():
        return 0.0
    return float(gains.sum() / np.linalg.norm(gains))


def _read_header(path: str, head: bytes, size: int) -> Header:
    # Only the rows tell whether text is whole, so they are read here too, but not kept.
    return _parse(path, read_bytes(as_path(path)))[0]


def _read_counts(content: bytes, header: Header, channels: Sequence[Channel]) -> list[Array]:
    found, sums = _parse(header.path, content)
    if not {(c.offset, c.bins) for c in channels} <= {(c.offset, c.bins) for c in found.channels}:
        raise BadFileError("has changed since it was opened")
    return [sums[one.offset] for one in channels]


LICEL_ASCII = Format(
    "licel_ascii",
    LICEL.dtype,
    re.compile(rf"(?:{LICEL.usual_name.pattern})\.(txt|csv|dat|asc)", re.IGNORECASE),
    _recognises,
    _read_header,
    _read_counts,
)
