"""Text tables of counts by altitude, height or range."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.io.files.cells import Heading, decimal_marks, heading, number, plain
from xlidar.io.files.errors import BadFileError, OtherFormatError
from xlidar.io.files.paths import as_path
from xlidar.io.files.table import HEADER_LINES, Table, find_table, headless_table
from xlidar.io.files.table_times import is_clock, moment, times_of, title_time
from xlidar.io.files.text import Lines, plain_text, read_bytes
from xlidar.io.recorders.profiles import Profiles, warn_unless_middle
from xlidar.io.recorders.request import Request
from xlidar.io.recorders.roles import (
    COUNTS,
    METRES,
    TIME_PARTS,
    TIMED,
    VERTICAL,
    detection_of,
    label_of,
    role_of,
    roles_of,
    signal_name,
)
from xlidar.model.arguments import ELEVATION, in_si
from xlidar.model.errors import LidarError
from xlidar.model.types import Array

_SUMMARY = re.compile(r"(total|sum|mean|average|[合总總][计計和]|平均值?):?", re.IGNORECASE)
_DATED = re.compile(r"\d{1,4}([-/.年]\w+[-/.月]\d|:\d\d)")
#: Among this many first rows, one may be the altitudes.
_MOST_VECTORS = 4
_NAME_THEM = (
    "Name all its columns, as in columns=['range (km)', 'counts']: with your own units, and with "
    "altitude in place of range if it counts from sea level"
)


def table_counts(path: str, request: Request) -> xr.Dataset:
    """The counts in a table, on its own vertical axis, and on `time` if it gives any."""
    if request.variables is not None:
        raise OtherFormatError(
            "is no MATLAB file, for which columns= is a mapping. For a table, give a list"
        )
    return _profiles(path, request).as_dataset()  # once the text has been let go


def _profiles(path: str, request: Request) -> Profiles:
    lines = Lines(plain_text(read_bytes(as_path(path), can_choose=False), request.encoding))
    table = _table(lines, request)
    if len(table.rows) > 1 and _SUMMARY.fullmatch(table.rows[-1][0]):
        table = replace(table, rows=table.rows[:-1], lines=table.lines[:-1])
    if not table.rows:
        raise BadFileError("has no counts in its rows")
    titles = lines[: min(table.lines[0] - 1, HEADER_LINES)]
    del lines
    roles = _roles(table)
    measure, levels, level = _vertical(table, roles, request)
    columns, labels = _channels(table.headings, roles, request)
    chosen = [table.headings[column] for column in columns]
    name, detection = signal_name(chosen), detection_of(chosen)
    values = table.columns(columns, request.decimal)
    if all(np.isnan(column).all() for column in values):
        raise BadFileError("has no counts in its rows")
    times, step = _times(table, roles, titles, request)
    counts = _gridded(values, step, level, table.lines)
    coords: dict[str, Any] = {}
    if times is None and all(map(moment, labels)):
        times = times_of(labels, request.timezone, "", titles)
        counts, labels = counts.swapaxes(0, 1), ["counts"]
    else:
        if detection:
            coords["detection"] = ("channel", detection)
        if "shots" in roles:
            column = table.numbers(roles.index("shots"), request.decimal)
            shots = np.zeros(len(counts))
            shots[step] = column
            if not np.array_equal(shots[step], column):
                raise BadFileError("has shots that are missing or change within a profile")
            coords["shots"] = ("time", shots)
    if "zenith_angle" not in request.instrument:
        coords |= _pointing(table, roles, request)
    return Profiles(name, counts, labels, measure, levels, times, coords)


def _roles(table: Table) -> list[str]:
    """By the headings; but a column of dates is one whatever else its heading says."""
    roles, first = roles_of(table.headings), table.rows[0]
    for at, one in enumerate(table.headings):
        dated = _DATED.match(first[at]) and not decimal_marks(first[at])
        if dated and (roles[at] == "counts" or (TIMED.search(one.name) and "time" not in roles)):
            roles[at] = "time"
    return roles


def _pointing(table: Table, roles: Sequence[str], request: Request) -> dict[str, Any]:
    """The zenith angle, if a column gives it: ranges and altitudes depend on it."""
    for column, (one, role) in enumerate(zip(table.headings, roles, strict=True)):
        if role in ("zenith", "elevation"):
            angles = np.unique(table.numbers(column, request.decimal))
            zenith = angles[0] if role == "zenith" else 90 - angles[0]
            if angles.size > 1 or not 0 <= zenith < 90 or re.search("(?i)rad|弧度", one.text):
                fix = "Pass the angle from the vertical as zenith_angle="
                if np.isfinite(angles).sum() > 1:
                    fix = "Split it by angle"
                raise BadFileError(
                    f"has {angles[:12].tolist()} under {one.text!r}, which is not one angle of "
                    f"an upward beam in degrees. {fix}"
                )
            return {"zenith_angle": ((), zenith)}
    return {}


def _is_header(headings: Sequence[Heading]) -> bool:
    vertical = set(VERTICAL) & set(map(role_of, headings))
    return bool(vertical) and sum(bool(one.text) for one in headings) > 1


def _table(lines: Sequence[str], request: Request) -> Table:
    table = find_table(lines, _is_header, numeric_names=True)
    if table is None:
        found = headless_table(lines)
        if found is None:
            raise OtherFormatError("is not a table of altitudes and counts")
        table, titled = found
        if _lies_in_rows(table, request):
            table = table.transposed()
        elif titled and request.columns is None:
            raise OtherFormatError(f"has no column named altitude, height or range. {_NAME_THEM}")
        width = len(table.headings)
        names = ["counts"] if width == 2 else [f"counts {index}" for index in range(1, width)]
        table = replace(table, headings=[heading(name) for name in ("z", *names)])
    if request.columns is None:
        return table
    headings = [heading(name) for name in request.columns]
    if len(headings) != len(table.headings) or not _is_header(headings):
        raise LidarError(
            f"columns= must name each of its {len(table.headings)} columns, and one of them "
            "altitude, height or range."
        )
    return replace(table, headings=headings)


def _lies_in_rows(table: Table, request: Request) -> bool:
    """Whether a table without a header has a quantity in each row, as MATLAB saves row vectors."""
    count, width = len(table.rows), len(table.headings)
    named = None if request.columns is None else len(request.columns)
    if count > width or (named is not None and count != width):
        return named == count < width
    across = any(_is_even(row, request) for row in table.rows[:_MOST_VECTORS])
    down = _is_even(table.cells(0), request)
    if down and not across:
        return False
    if named is None and (across or width > 4 * count):
        raise BadFileError(
            f"has {count} row(s) of {width} numbers, which may hold a quantity each, as MATLAB "
            "saves row vectors. Name each row, as in columns=['range (m)', 'counts'], with your "
            "own units, and with altitude in place of range if it counts from sea level. If the "
            "quantities are in the columns, name each of those"
        )
    return across and not down


def _is_even(cells: Sequence[str], request: Request) -> bool:
    """Whether cells go in equal steps, as the bins of a profile do."""
    mark = request.decimal or ("," if any("," in cell for cell in cells) else ".")
    steps = np.diff(np.array([number(cell, mark) for cell in cells], float).clip(-1e9, 1e9))
    return steps.size > 1 and bool((np.abs(steps - steps[0]) < 0.2 * abs(steps[0])).all())


def _vertical(table: Table, roles: Sequence[str], request: Request) -> tuple[str, Array, Array]:
    """What the vertical column measures, its levels in metres, and the level of each row."""
    measure = next((role for role in VERTICAL if role in roles), None)
    if measure is None:
        raise BadFileError(f"has several columns called H. {_NAME_THEM}")
    column = roles.index(measure)
    one = table.headings[column]
    if roles.count(measure) > 1:
        raise BadFileError(
            f"has several columns of {measure}. {_NAME_THEM}. A column named '' is omitted"
        )
    values = table.numbers(column, request.decimal)
    if not (usable := np.abs(values) < 1e8).all():
        line = table.lines[int(usable.argmin())]
        raise BadFileError(f"has no usable {measure} on line {line}. Fill it in, or remove the row")
    if one.units in METRES:
        values = values * METRES[one.units]
    elif one.units or not values.max() >= 1e3 or (np.abs(np.diff(values)) == 1).all():
        fix = _NAME_THEM
        if one.name != "z":
            names = [other.text for other in table.headings]
            names[column] = f"{measure} (km)"
            fix = f"If in km, pass columns={names}; if in m, write (m) there"
        raise BadFileError(f"does not say whether its {measure} is in m or km. {fix}")
    level, levels = pd.factorize(values, sort=True, size_hint=4096)
    if levels.size < 2:
        raise BadFileError(f"has only one {measure}, which makes no profile")
    if one.text == "z" and "time" not in roles:
        steps, spacings = np.diff(values), np.diff(levels)
        if steps.min() < 0 < steps.max() and spacings.max() > 2.5 * spacings.min():
            raise BadFileError(
                f"starts with a column that does not run like altitudes. {_NAME_THEM}"
            )
    station = request.instrument.get("station_altitude")
    unsure = one.name == "z" and station is not None
    if unsure and values.min() < in_si(station, ELEVATION, "station_altitude"):
        raise LidarError(f"It starts below the station, so it may hold ranges. {_NAME_THEM}.")
    return measure, levels, level.astype(np.int32)


def _channels(
    headings: Sequence[Heading], roles: Sequence[str], request: Request
) -> tuple[list[int], list[str]]:
    """The columns to read, and their labels."""
    columns = [at for at, role in enumerate(roles) if role not in (*VERTICAL, "time", "shots")]
    labels = {at: label_of(headings[at]) for at in columns if headings[at].text}
    usual = [at for at in labels if roles[at] == "counts"]
    if {"product", "corrected"} & set(roles):  # beside these, counts must say that they are
        usual = [at for at in usual if COUNTS.search(headings[at].name)]
    if not usual and request.columns is not None:
        usual = [at for at in labels if roles[at] == "corrected"]
    if not usual and request.channels is None:
        raise OtherFormatError(
            f"has no column of counts among {list(labels.values())[:12]}; if one holds counts "
            "or a range-corrected signal, name it with channels="
        )
    places = request.chosen(list(labels.values()), [labels[at] for at in usual])
    chosen, uses = np.array(list(labels))[places].tolist(), Counter(labels.values())
    for at in chosen:
        if uses[labels[at]] > 1:
            raise BadFileError(f"has several columns called {labels[at]!r}. {_NAME_THEM}")
    return chosen, [labels[at] for at in chosen]


def _times(
    table: Table, roles: Sequence[str], titles: Sequence[str], request: Request
) -> tuple[Array | None, Array]:
    """The times, from columns or from a line above the table; and each row's."""
    columns, first = [at for at, role in enumerate(roles) if role == "time"], table.rows[0]
    if not columns and (parts := _time_parts(table.headings, roles)):
        cells, codes = table.distinct(list(parts))
        cells = [_assembled(cell.split(" ")) for cell in cells]
        words = " ".join(parts.values())
        times, step = np.unique(times_of(cells, request.timezone, words, titles), False, True)
        return times, step.astype(np.int32)[codes]
    if not columns:
        found = title_time(titles)
        only = times_of([found], request.timezone, "", titles) if found else None
        return only, np.zeros(len(table.rows), np.int32)
    if len(columns) > 1 and any(moment(first[at]) for at in columns):
        names = ["" if at in columns[1:] else one.text for at, one in enumerate(table.headings)]
        raise BadFileError(f"has several columns of times. Keep one, as with columns={names}")
    columns.sort(key=lambda at: is_clock(first[at]))
    cells, codes = table.distinct(columns)
    headings = " ".join(table.headings[at].text for at in columns)
    if decimal_marks(cells[0]) and not moment(cells[0]):
        raise BadFileError(
            f"has the number {cells[0][:40]} as a time under {headings!r}. Write times as in "
            "2020-03-04 20:00:00, or name that column '' in columns= to omit it"
        )
    times, step = np.unique(times_of(cells, request.timezone, headings, titles), False, True)
    warn_unless_middle(headings)
    return times, step.astype(np.int32)[codes]


def _time_parts(headings: Sequence[Heading], roles: Sequence[str]) -> dict[int, str]:
    """The columns from the year to at least the hour, with what else their headings say."""
    parts: dict[int, str] = {}
    for names in TIME_PARTS:
        rule = re.compile(rf"(?:{names})(?![^\W_])(.*)", re.IGNORECASE)
        said = {at: rule.fullmatch(plain(one.text)) for at, one in enumerate(headings)}
        found = {at: match[1] for at, match in said.items() if match and roles[at] == "ignored"}
        if len(found) != 1:
            break
        parts |= found
    return parts if len(parts) > 3 else {}


def _assembled(parts: Sequence[str]) -> str:
    """Year, month, day, hour and any more, in one cell."""
    whole = [re.sub(r"[.,]0*$", "", part) for part in parts]
    clock = [re.sub(r"^(?=\d\b)", "0", part) for part in [*whole[3:], "0"][:3]]
    return f"{'-'.join(whole[:3])} {':'.join(clock)}"


def _gridded(values: Array, step: Array, level: Array, lines: Sequence[int]) -> Array:
    """Rows of (channel, row) as (time, channel, bin), with NaN for those that are absent."""
    steps, levels = int(step.max()) + 1, int(level.max()) + 1
    if steps * levels > 4 * len(step):
        raise BadFileError(
            "has other altitudes at each time. Give each profile a file of its own, and "
            "open one at a time"
        )
    place = step.astype(np.int64) * levels + level
    counts = values if steps * levels == len(step) else np.empty((len(values), steps * levels))
    if counts is not values or (place[1:] <= place[:-1]).any():
        for column, gridded in zip(values, counts, strict=True):
            written = column.copy()
            gridded[:] = np.nan
            gridded[place] = written
            # A row that is there twice does no harm, unless the two differ.
            if not (same := (gridded[place] == written) | np.isnan(written)).all():
                raise BadFileError(
                    f"has the altitude on line {lines[int(same.argmin())]} again, with other "
                    "counts. If it holds several profiles, add a column of times"
                )
    return counts.reshape(-1, steps, levels).swapaxes(0, 1)
