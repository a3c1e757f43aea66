"""When the rows of a sonde table were measured: by its columns, else by the lines above it."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xlidar.io.files.cells import is_missing, number
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.table import Table
from xlidar.io.files.table_times import MONTHS, is_clock, moment, times_of
from xlidar.io.references.sondes.columns import candidates, only
from xlidar.io.references.sondes.fills import is_mark
from xlidar.io.references.sondes.hints import Hints
from xlidar.io.references.sondes.sounding import NO_TIME
from xlidar.io.references.sondes.titles import is_of_release, of_the_flight, stated_times
from xlidar.model.types import Array

_DATE = re.compile(
    rf"\d[-/.年] ?\d\d?[-/.月] ?\d|(?<![a-z])({'|'.join(MONTHS)})[a-z]*\W{{0,2}}\d"
    r"|^(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}(?!\d)",
    re.IGNORECASE,
)
_YEAR = re.compile(r"(?<![\d.])(19|20)\d\d(?!\d)|(?<=\.\d\d\.)(19|20)\d\d(?!\d)")
_OF_TIME = re.compile(r"date|time|datum|valid|日期|时间|时次|时刻")
_DURATION = re.compile(r"elapsed|flight|since|duration|(?<!h:)mm:ss", re.IGNORECASE)
_UTC = re.compile(r"(utc?|gmt)(?![a-z]| ?[-+])|世界时", re.IGNORECASE)
_PARTS = ("year|yyyy|yr|年份?", "mon|month|mm|月份?", "day|dd|日", "hour|hh|hr|时|时次|小时")
_MINUTE = "min|minute|分|分钟"
#: Words of a heading that say nothing of the clock, beyond those that all tables have.
_NEUTRAL = re.compile(
    r"(?<![a-z])(balloon|sonde|ascent|actual|nominal|launched|released|started|at|on|valid|data|datum|zeit|uhrzeit|fecha|hora"
    r"|year|yr|month|day|hour|hr|min|minute)(?![a-z])|探空|资料|时次|小时|分钟|份",
    re.IGNORECASE,
)
_HALF_A_DAY = 43200.0


class Dates(NamedTuple):
    """The times of a table's rows, NaT where there is none."""

    times: Array
    #: Whether they are synoptic hours that label the rows, which may then come in any order.
    nominal: bool = False
    lost: str = ""


class _Written(NamedTuple):
    """A text for each row, empty where it has none, and what the texts are called."""

    cells: list[str]
    label: str
    nominal: bool = False


def dates(table: Table, titles: Sequence[str], hints: Hints) -> Dates:
    """Seconds of flight and the time of day tell no date. A date that cannot be read is refused."""
    times = np.full(len(table.rows), NO_TIME)
    written = _in_parts(table, hints) or _in_columns(table, hints) or _in_titles(table, titles)
    if written is None:
        return Dates(times, lost=_passed_over(titles))
    cells = [_with_minutes(cell) for cell in written.cells if cell]
    label = _NEUTRAL.sub(" ", re.sub(r"(?i)(?<=time)(?=[a-z]{2})(?!stamp)", " ", written.label))
    known = np.array([bool(cell) for cell in written.cells])
    unread = next((cell for cell in dict.fromkeys(cells) if not moment(cell)), None)
    if cells and unread is None:
        times[known] = _read(cells, label, titles, hints)
        return Dates(times, written.nominal)
    cause = f"has {(unread or '')[:40]!r} for {written.label!r}, which is no full date and time"
    if hints.time is None:
        raise BadFileError(f"{cause}. Pass time=, or write it as in 2020-03-04 20:00:00")
    noons = [f"{cell} 12:00" for cell in cells]
    if not cells or not all(map(moment, set(noons))):
        return Dates(times, written.nominal, cause)
    times[known] = _read(noons, label, titles, hints)
    away = _seconds_from(times, hints.time)
    if np.nanmin(away) <= _HALF_A_DAY + hints.max_time:  # the day is right, so the hour is taken
        times[times == times[np.nanargmin(away)]] = hints.time
    return Dates(times, written.nominal)


def _passed_over(titles: Sequence[str]) -> str:
    """Tell of a line that seems to hold a date, without saying clearly what of."""
    for line in of_the_flight(titles):
        if bool(_DATE.search(line)) + bool(_YEAR.search(line)) + is_clock(line) > 1:
            return f"has {line.strip()[:80]!r}, which is not like 'Release time: 2020-03-04 20:00'"
    return ""


def _seconds_from(times: Array, time: np.datetime64) -> Array:
    return np.asarray(np.abs((times - time) / np.timedelta64(1, "s")))


def _with_minutes(cell: str) -> str:
    """A time that ends at the hour or the minute, as 2020031412 and 2020-03-14 12Z do, in full."""
    if re.fullmatch(r"(19|20)[0-9]{8}([0-9]{2})?", cell):
        return cell.ljust(14, "0")
    return re.sub(r"(?i)(?<=\d[T ])(\d\d?)(?= ?(?:Z|UTC)?$)", r"\1:00", cell)


def _read(cells: Sequence[str], label: str, titles: Sequence[str], hints: Hints) -> Array:
    """If day and month could be either way round, `time` decides."""
    try:
        return times_of(cells, hints.timezone, label, titles)
    except BadFileError as error:
        readings = []
        for order in ("dd/mm/yyyy", "mm/dd/yyyy"):
            with contextlib.suppress(BadFileError):
                readings.append(times_of(cells, hints.timezone, f"{label} ({order})", titles))
        if len(readings) < 2:
            raise
        if (wanted := hints.time) is None:
            raise BadFileError(f"{error}; or pass time= to take one sounding") from None
        reach = _HALF_A_DAY + hints.max_time
        near = [times for times in readings if _seconds_from(times, wanted).min() <= reach]
        if len({int(_seconds_from(times, wanted).argmin()) for times in near}) > 1:
            raise
        return min(readings, key=lambda times: _seconds_from(times, wanted).min())


def _cells(table: Table, column: int) -> list[str]:
    """Empty where a cell holds a mark of a missing value."""
    cells = table.cells(column)
    kept = {text: "" if _is_fill(text) else text for text in set(cells)}
    return [kept[cell] for cell in cells]


def _part(table: Table, rule: str, suffix: str) -> int | None:
    names = (one.name for one in table.headings)
    pattern = re.compile(rf"({rule}){suffix}( (utc?|gmt|bjt|lt|lst|local).*)?")
    return next((at for at, name in enumerate(names) if pattern.fullmatch(name)), None)


def _whole(cell: str) -> str:
    """Some exports give every number decimals."""
    return re.sub(r"[.,]0*$", "", cell)


def _in_parts(table: Table, hints: Hints) -> _Written | None:
    """From columns for year, month, day and hour. China's ``Year_Data`` goes before ``Year``."""
    for suffix in () if "time" in hints.columns else (" data", ""):
        found = [_part(table, rule, suffix) for rule in (*_PARTS, _MINUTE)]
        if None in found[:3]:
            continue
        columns = [column for column in found if column is not None][: 3 if found[3] is None else 5]
        clock = _clock(table) if found[3] is None else None
        columns += [] if clock is None else [clock]
        forms = ["{}-{}-{}", "{}-{}-{} {}", "{}-{}-{} {}:{:0>2}"]
        rows = zip(*(_cells(table, column) for column in columns), strict=True)
        cells = [
            forms[len(columns) - 3].format(*map(_whole, row)) if all(row) else "" for row in rows
        ]
        label = " ".join(table.headings[column].text for column in columns)
        return _Written(cells, label, nominal=len(columns) == 4 and clock is None)
    return None


def _first(table: Table, column: int) -> str:
    """The first cell of a column that is not missing."""
    cells = (row[column] for row in table.rows if not is_missing(row[column]))
    return next((cell for cell in cells if not _is_fill(cell)), "")


def _is_fill(cell: str) -> bool:
    value = number(cell, ".")
    if value is None:
        return False
    return bool(np.isnan(value) or abs(value - 999_500) < 500 or is_mark(np.array(value)))


def _preferred(table: Table, found: Sequence[int], hints: Hints | None) -> int | None:
    """Of several columns, that in UTC or that with the usual name."""
    named = candidates(table.headings, "time", {})
    in_utc = [column for column in found if _UTC.search(table.headings[column].text)]
    found = in_utc or [column for column in found if column in named] or found
    if not found:
        return None
    return found[0] if hints is None else only(found, table.headings, "time")


def _clock(table: Table) -> int | None:
    """The column with the time of day."""
    found = [
        column
        for column, one in enumerate(table.headings)
        if is_clock(cell := _first(table, column))
        and not _DATE.search(cell)
        and not _DURATION.search(one.text)
    ]
    return _preferred(table, found, None)


def _is_dated(table: Table, column: int) -> bool:
    cell, name = _first(table, column), table.headings[column].name
    if (value := number(cell, ".")) is None:
        return bool(_DATE.search(cell) or (_OF_TIME.search(name) and _YEAR.search(cell)))
    # Such a number counts days or seconds from an epoch, or packs a date, and is no flight's time.
    if not (_OF_TIME.search(name) and value > 2e4):
        return False
    if value > 1e6 or "time" not in name:
        return True
    # Seconds of the day rise from row to row. A spreadsheet's days barely do.
    following = _first(replace(table, rows=table.rows[1:]), column)
    return not table.headings[column].units and abs((number(following, ".") or 0) - value) < 0.01


def _in_columns(table: Table, hints: Hints) -> _Written | None:
    """From a column of dates and times, or from one of each."""
    dated = [column for column in range(len(table.headings)) if _is_dated(table, column)]
    named = candidates(table.headings, "time", hints.columns) if "time" in hints.columns else []
    chosen = [column for column in dated if column in named]
    whole = [column for column in dated if moment(_with_minutes(_first(table, column)))]
    column = _preferred(table, chosen or ([] if named else whole) or dated, hints)
    if column is None:
        return None
    cells, label = _cells(table, column), table.headings[column].text
    if column in whole:
        return _Written(cells, label)
    clock = named[0] if named and not chosen else _clock(table)
    clock = _part(table, _PARTS[3], "") if clock is None else clock
    if clock is None:
        return _Written(cells, label)
    pairs = zip(cells, _cells(table, clock), strict=True)
    cells = [f"{day} {hour}" if day and hour else "" for day, hour in pairs]
    return _Written(cells, f"{label} {table.headings[clock].text}")


def _in_titles(table: Table, titles: Sequence[str]) -> _Written | None:
    """From lines such as ``Release time: 2020-03-04 20:00``. Date and time may have one each."""
    stated = stated_times(titles)
    days = [one for one in stated if _DATE.search(one.value)]
    if not days:
        lost = next(filter(is_of_release, stated), None)
        return None if lost is None else _Written([lost.value] * len(table.rows), lost.label)
    label, text = next((one for one in days if moment(_with_minutes(one.value))), days[0])
    if not moment(_with_minutes(text)):
        clocks = [one for one in stated if is_clock(one.value) and one not in days]
        if clocks:
            label, text = f"{label} {clocks[0].label}", f"{text} {clocks[0].value}"
        elif (column := _clock(table)) is not None:
            label, text = (
                f"{label} {table.headings[column].text}",
                f"{text} {_first(table, column)}",
            )
    return _Written([text] * len(table.rows), label)
