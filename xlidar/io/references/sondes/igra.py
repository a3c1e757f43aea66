"""Sounding data of the Integrated Global Radiosonde Archive, version 2."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.io.references.sondes.position import release_point
from xlidar.io.references.sondes.sounding import NO_TIME, ZERO_CELSIUS, Launch, Sounding

_HEADER = re.compile(r"#\w{11} (\d{4}) (\d\d) (\d\d) (\d\d) ([ \d]\d|  )([ \d]\d) ", re.ASCII)
_ROW_LENGTH = 51


def launches(lines: Sequence[str]) -> list[Launch]:
    """The soundings of a station's file; none if the text is of another kind."""
    if not _HEADER.match(next((line for line in lines if line.strip()), "")):
        return []
    starts = [index for index, line in enumerate(lines) if line.startswith("#")]
    found = []
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        time, nominal = _release(lines[start])
        lost = f"has no valid date and hour on line {start + 1}" if np.isnat(time) else ""
        found.append(Launch(time, functools.partial(_sounding, lines, start, stop), nominal, lost))
    return found


def _release(header: str) -> tuple[np.datetime64, bool]:
    """The time of a sounding, and whether it is only the nominal one. 99 means unknown."""
    if (match := _HEADER.match(header)) is None:
        return NO_TIME, False
    try:
        midnight = np.datetime64("-".join(match.group(1, 2, 3)), "ms")
    except ValueError:
        return NO_TIME, False
    nominal, hour, minute = (int(text.strip() or 0) for text in match.group(4, 5, 6))
    if hour > 23 or (minute > 59 and nominal < 24):
        return (midnight + np.timedelta64(nominal, "h") if nominal < 24 else NO_TIME), True
    minutes = 60 * hour + (minute if minute < 60 else 30)
    if nominal < 24:  # the date is that of the nominal hour, so 23:03 for 00 h is the day before
        minutes -= 1440 * round((minutes - 60 * nominal) / 1440)
    return midnight + np.timedelta64(minutes, "m"), False


def _sounding(lines: Sequence[str], start: int, stop: int) -> Sounding:
    header = lines[start]
    rows = [line for line in lines[start + 1 : stop] if len(line.rstrip()) >= _ROW_LENGTH]
    try:
        count, latitude, longitude = int(header[32:36]), int(header[55:62]), int(header[63:71])
        values = np.array([(int(r[9:15]), int(r[16:21]), int(r[22:27])) for r in rows], float)
    except ValueError:
        raise BadFileError(f"is garbled from line {start + 1} on. Fetch it again") from None
    if len(rows) != count:
        raise BadFileError(
            f"has {len(rows)} of the {count} levels that line {start + 1} promises. Fetch it again"
        )
    values[np.isin(values, (-9999, -8888))] = np.nan
    pressure, height, tenths = values.reshape(-1, 3).T
    tenths[np.abs(tenths) >= 9999] = np.nan
    # Levels without a pressure are listed after the others, whatever their height.
    tenths[np.isnan(pressure) & np.isfinite(pressure).any()] = np.nan
    place = release_point(
        {"latitude": np.array(latitude / 1e4), "longitude": np.array(longitude / 1e4)}
    )
    return Sounding(
        f"Radiosonde {header[1:12]} (IGRA 2)",
        tenths / 10 + ZERO_CELSIUS,
        pressure,
        geopotential_height=height,
        latitude=place[0],
        longitude=place[1],
    )
