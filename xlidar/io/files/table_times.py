"""Dates and times in the cells of a table."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from xlidar.io.files.cells import plain
from xlidar.io.files.clock import accumulation
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.zones import names_a_zone, zone_in
from xlidar.model.types import Array

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(MONTHS)})[a-z]*\.?"
_MOMENT = re.compile(
    r"(\d{1,4})([-/.])(\d\d?)[-/.](\d{1,4})[T _,]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
    r"(?: ?([AP])\.?M\b\.?)? ?((?:[-+(\[]|[^\W\d]).{0,40})?",
    re.IGNORECASE | re.DOTALL,
)
_TITLE = re.compile(
    r"\W*((?:date ?time|date|(?:local )?time|(?:观测|探测|测量|采集)?(?:日期|时间|时刻)"
    r"|(?:北京|世界|地方|当地|本地)时间?)"
    r"(?: ?[(\[][^)\]]*[)\]]|[ _](?:local|(?-i:[A-Z]{1,3}T|UTC)))?)"
    r"\s*[:=,;\t]\W*?(\d.*[\w)\]])\W*",
    re.IGNORECASE,
)
_ORDERS = {True: re.compile(r"dd?\W?m+\W?yy", re.I), False: re.compile(r"mm?\W?dd?\W?yy", re.I)}


def _month(name: str) -> int:
    return MONTHS.index(name.lower()) + 1


#: Other spellings, each with the way to that of `_MOMENT`.
_RESPELLINGS = [
    (re.compile(pattern, re.IGNORECASE | re.ASCII), respelled)
    for pattern, respelled in (
        (rf"^(\d\d?)[- ]{_MONTH}[- ](\d{{4}})", lambda m: f"{m[3]}-{_month(m[2])}-{m[1]}"),
        (rf"^{_MONTH} (\d\d?),? (\d{{4}})", lambda m: f"{m[3]}-{_month(m[1])}-{m[2]}"),
        (r"^(\d{4}) ?年 ?(\d\d?) ?月 ?(\d\d?) ?[日号]? ?", lambda m: f"{m[1]}-{m[2]}-{m[3]} "),
        (
            r"(\d\d?)[时点](?:(\d\d?)分?(?:(\d\d?)秒)?)?",
            lambda m: f"{m[1]}:{m[2] or '':0>2}:{m[3] or '':0>2}",
        ),
        (r"([上下])午 ?([\d:.]+)", lambda m: f"{m[2]} {'AM' if m[1] == '上' else 'PM'}"),
        (
            r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[T _]|(?=\d{6}$))(\d\d?):?(\d\d)(?::?(\d\d))?(?!\d)",
            lambda m: f"{m[1]}-{m[2]}-{m[3]} {m[4]}:{m[5]}:{m[6] or '00'}",
        ),
    )
]


def moment(cell: str) -> re.Match[str] | None:
    """The parts of a cell that is a date and time, with any words after them."""
    cell = plain(cell[:120])
    match = _MOMENT.fullmatch(cell)
    if not match:
        for spelling, respelled in _RESPELLINGS:
            cell = spelling.sub(respelled, cell)
        match = _MOMENT.fullmatch(cell)
    span = match and match[9] and is_clock(match[9]) and not names_a_zone(match[9])
    return None if span else match  # "20:00 to 20:30" is no one moment


def title_time(titles: Sequence[str]) -> str | None:
    """The one date and time in lines such as ``# time: 2020-03-04 20:00``, or split over two.

    What their labels say besides, as in ``# time (BJT):``, follows it.
    """
    found = [match for line in titles if (match := _TITLE.fullmatch(plain(line[:200])))]
    whole = [match for match in found if moment(match[2])]
    parts = whole if len(whole) == 1 else [m for m in found if re.match(r"\d+[-/.:年时点]\d", m[2])]
    parts.sort(key=lambda match: is_clock(match[2]))
    text = " ".join(match[2] for match in parts)
    labels = " ".join(re.sub("(?i)date|time", "", match[1]) for match in parts).strip(" _")
    text = f"{text} {labels}".strip()
    return text if len(whole) < 2 and moment(text) else None


def is_clock(cell: str) -> bool:
    """Whether a cell holds a time of day."""
    return re.search(r"\d[:时時点點]", cell) is not None


def times_of(
    cells: Sequence[str],
    zone: datetime.tzinfo | None,
    headings: str = "",
    titles: Sequence[str] = (),
) -> Array:
    """Cells as UTC. `zone` is the user's, if any, for those whose zone the file leaves open."""
    matches = {cell: moment(cell) for cell in cells}
    stated = [day_first for day_first, rule in _ORDERS.items() if rule.search(headings)]
    readings: list[dict[str, datetime.datetime | None]] = []
    in_doubt = any(match and len(match[1]) < 4 for match in matches.values())
    for day_first in (stated or (True, False)) if in_doubt else (True,):
        times = {cell: match and _shown(match, day_first) for cell, match in matches.items()}
        if None not in times.values() and times not in readings:
            readings.append(times)
    if len(readings) != 1:
        unread = (
            c for c, m in matches.items() if not (m and (_shown(m, True) or _shown(m, False)))
        )
        cause = "whose day and month could be either way round" if readings else "which is unclear"
        fix = ", or put (dd/mm/yyyy) or (mm/dd/yyyy) in their heading" if readings else ""
        raise BadFileError(
            f"has the date and time {next(unread, cells[0])[:40]!r}, {cause}. "
            f"Write times as in 2020-03-04 20:00:00{fix}"
        )
    after = {cell: match[9] or "" for cell, match in matches.items() if match}
    zones = {
        words: zone_in(words if names_a_zone(words) else f"{headings} {words}", zone, titles)
        for words in dict.fromkeys(after.values())
    }
    milliseconds = {}
    for cell, shown in readings[0].items():
        assert shown is not None
        milliseconds[cell] = round(1e3 * accumulation(shown, None, zones[after[cell]])[0])
    return np.array([milliseconds[cell] for cell in cells], "datetime64[ms]").astype("M8[ns]")


def _shown(match: re.Match[str], day_first: bool) -> datetime.datetime | None:
    first, mark, second, third, hour, minute, seconds, half, _ = match.groups()
    if len(first) == 4:
        year, month, day = first, second, third
    elif day_first or mark == ".":  # nobody puts the month first with dots
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    hours = int(hour) % 12 + 12 * (half.upper() == "P") if half else int(hour)
    clock = f"{hours:02}:{minute}:{(seconds or '00').replace(',', '.')}"
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{clock}")
    return None
