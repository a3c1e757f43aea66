"""Dates and times in the cells of a table."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from xlidar.io.files.clock import accumulation, time_zone
from xlidar.io.files.errors import BadFileError
from xlidar.model.types import Array

_MOMENT = re.compile(
    r"(\d{1,4})([-/.年])(\d\d?)[-/.月](\d{1,4})日?[T _]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
    r" ?([AP]M)? ?(Z|UTC?|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_ZONE = re.compile(r"(?<![a-z])(?:utc?|gmt)(?![a-z]) ?([-+] ?\d[\d:.]*)?", re.IGNORECASE)
_TITLE = re.compile(r"\W*(?:date ?time|date|time)\s*[:=,;\t]\W*(\d.*\w)\W*", re.IGNORECASE)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(rf"^(\d\d?)[- ]({'|'.join(MONTHS)})[a-z]*[- ](\d{{4}})", re.I | re.ASCII)


def _year_first(match: re.Match[str]) -> str:
    return f"{match[3]}-{MONTHS.index(match[2].lower()) + 1}-{match[1]}"


def moment(cell: str) -> re.Match[str] | None:
    """The parts of a cell that is a date and time."""
    return _MOMENT.fullmatch(_NAMED_MONTH.sub(_year_first, cell))


def zone_of(headings: str, default: datetime.tzinfo) -> datetime.tzinfo:
    """The zone that headings such as ``time (UTC)`` or ``time (UTC+8)`` name."""
    match = _ZONE.search(headings)
    if match is None:
        return default
    return time_zone(match[1].replace(" ", "")) if match[1] else datetime.UTC


def title_time(titles: Sequence[str]) -> str | None:
    """The one date and time in lines such as ``# time: 2020-03-04 20:00``, or split over two."""
    found = [match[1] for line in titles if (match := _TITLE.fullmatch(line[:200]))]
    whole = [text for text in found if moment(text)]
    joined = " ".join(sorted(found, key=lambda text: ":" in text))
    return whole[0] if len(whole) == 1 else joined if moment(joined) else None


def times_of(cells: Sequence[str], zone: datetime.tzinfo) -> Array:
    """Cells as UTC. Those that name no zone are in `zone`."""
    matches = {cell: moment(cell) for cell in cells}
    readings = []
    for day_first in (True, False):
        times = {cell: match and _shown(match, day_first) for cell, match in matches.items()}
        if None not in times.values() and times not in readings:
            readings.append(times)
    if len(readings) != 1:
        unread = (
            c for c, m in matches.items() if not (m and (_shown(m, True) or _shown(m, False)))
        )
        cause = "whose day and month could be either way round" if readings else "which is unclear"
        raise BadFileError(
            f"has the date and time {next(unread, cells[0])[:40]!r}, {cause}. "
            "Write times as in 2020-03-04 20:00:00"
        )
    milliseconds = {}
    for cell, shown in readings[0].items():
        assert shown is not None
        seconds, _ = accumulation(shown.replace(tzinfo=None), None, shown.tzinfo or zone)
        milliseconds[cell] = round(1e3 * seconds)
    return np.array([milliseconds[cell] for cell in cells], "datetime64[ms]").astype("M8[ns]")


def _shown(match: re.Match[str], day_first: bool) -> datetime.datetime | None:
    first, mark, second, third, hour, minute, seconds, half, offset = match.groups()
    if len(first) == 4:
        year, month, day = first, second, third
    elif day_first or mark == ".":  # nobody puts the month first with dots
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    whole, point, fraction = (seconds or "00").replace(",", ".").partition(".")
    zone = "Z" if offset and offset.isalpha() else offset or ""
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(
            f"{year}-{month:0>2}-{day:0>2}T{hours:02}:{minute}:{whole}{point}{fraction}{zone}"
        )
    return None
