"""Files of Ortec (EG&G) multichannel scalers: a header of 256 bytes, then a uint32 a bin."""

import datetime
import re
import struct
from collections.abc import Sequence

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.paths import as_path
from xlidar.io.recorders.format import Channel, Format, Header, check_size
from xlidar.model.types import Array
from xlidar.physics.constants import SPEED_OF_LIGHT

_HEADER_BYTES = 256
# Dwell source, dwell unit, bins, passes, time, date, dwell.
_FIELDS = struct.Struct("<3xBB5xHI4x8s8s186xf")
_DWELL_UNITS = {0: 1e-6, 1: 1e-3, 2: 1.0, 3: 1e-9}
# Bins from 1.5 cm to 15 km. Anything else is no lidar profile, or a misread unit.
_DWELL_LIMITS = (1e-10, 1e-4)
_START = re.compile(rb"([ \d]\d):(\d\d):(\d\d)([ \d]\d)(?:[-/](\d\d)[-/](\d\d)|(\d\d)(\d{4}))")
# Windows puts words before the name of a copy.
_LABEL = re.compile(r"(?:(?:Copy|Kopie|复件)(?: \(\d+\))?(?: of| von)? )*([^\W\d_]+)")


def _recognises(head: bytes) -> bool:
    return head.startswith(b"\xfc\xff")


def _read_header(path: str, head: bytes, size: int) -> Header:
    if size < _HEADER_BYTES:
        raise BadFileError(f"is cut short: it has {size} bytes, less than an MCS header")
    external, unit, bins, shots, time, date, dwell = _FIELDS.unpack_from(head)
    if bins == 0:
        raise BadFileError("has no bins")
    check_size(size, _HEADER_BYTES + 4 * bins)
    if external:
        raise BadFileError("was recorded with an external dwell clock, so its bin width is unknown")
    if unit not in _DWELL_UNITS:
        raise BadFileError(f"has the unknown dwell unit {unit}")
    # The dwell is a float32, so equal settings in different units agree to six digits only.
    dwell = float(f"{dwell * _DWELL_UNITS[unit]:.6g}")
    if not _DWELL_LIMITS[0] <= dwell <= _DWELL_LIMITS[1]:
        raise BadFileError(f"has a dwell time of {dwell:g} s, which is not that of a lidar")
    letters = _LABEL.match(as_path(path).name)
    label = letters[1] if letters else "MCS"
    channel = Channel(label, 0, bins, SPEED_OF_LIGHT * dwell / 2, shots, "photon")
    return Header(path, size, _HEADER_BYTES, (channel,), _start(time + date))


def _start(text: bytes) -> datetime.datetime:
    problem = f"has the start time {text.decode('latin-1')!r}, which is no time and date"
    match = _START.fullmatch(text)
    if match is None:
        raise BadFileError(problem)
    hour, minute, second, month, day, year = (int(part) for part in match.groups() if part)
    if match[6]:
        year += 1900 if year >= 70 else 2000
    try:
        return datetime.datetime(year, month, day, hour, minute, second)
    except ValueError:
        raise BadFileError(problem) from None


def _read_counts(content: bytes, header: Header, channels: Sequence[Channel]) -> list[Array]:
    return [np.frombuffer(content, "<u4", one.bins, header.header_bytes) for one in channels]


# Signed, since differences of unsigned counts wrap round.
MCS = Format(
    "mcs",
    "int64",
    re.compile(r"[a-z]+\d+\.\d{3}|[^.].*\.mcs", re.IGNORECASE),
    _recognises,
    _read_header,
    _read_counts,
)
