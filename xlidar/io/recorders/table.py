"""Text tables of counts by altitude, height or range."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.cells import ABOVE_GROUND, Heading, decimal_marks, heading, known_units
from xlidar.io.files.errors import BadFileError, OtherFormatError
from xlidar.io.files.paths import as_path
from xlidar.io.files.table import HEADER_LINES, Table, find_table, headless_table
from xlidar.io.files.table_times import moment, times_of, title_time, zone_of
from xlidar.io.files.text import lines_of, read_bytes
from xlidar.io.recorders.request import Request
from xlidar.model.arguments import ELEVATION, in_si
from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.model.variables import attributes

_DATUM = r"( (a ?m? ?s ?l|msl|a ?g ?l|above .*))?"
#: What a column's name may say that it holds. Any other column holds counts.
_ROLES = {
    "altitude": rf"(geometric )?(altitude|alt|z|海拔|海拔高度){_DATUM}",
    "height": rf"(height|h|höhe|hoehe|altura|高度){_DATUM}",
    "range": r"range|distance|距离",
    "time": r"(date|time|date ?time|time ?stamp|utc|日期|时间)( (utc?|gmt|local)( \d+)*)?",
    "shots": r"(laser |n ?)?shots",
    "ignored": r"|unnamed.*|(range )?bins?( .*)?|index|no|nr|id|row|notes?|remarks?|comments?"
    r"|year|month|day|hour|minute|second"
    r"|(.* )?(err|error|sigma|std|uncertainty|snr|flag|background|bg|duration|energy|station|site"
    r"|lat|lon|latitude|longitude|wavelength|zenith)( .*)?",
    "product": r"t|p|rh|lr|(.* )?(temp|pres|dew|humid|wind|dens|rho|ratio|depol|extinc|backsc|beta"
    r"|alpha|geopot|rcs|range ?corr).*|.*(温度|气温|气压|湿度).*",
}
_COUNTS = re.compile(r"count|signal|photon|计数|光子|信号")
_RATE = re.compile(
    r"(?<![a-z])([kmg]?hz|[km]?cps|rate|per s(ec|econd|hot)?)(?![a-z])|/ ?(s|shot)\b"
)
_ANALOG = re.compile(r"(?<![a-z])(mv(?![a-z])|analog|bt\d)|[(\[]v[)\]]|模拟", re.IGNORECASE)
#: In "counts_C" or "channel M" the letter is a label, not degrees or metres.
_LETTERED = re.compile(rf"(.*({_COUNTS.pattern}).*|ch|channel|通道|\d+(nm)?)[ _][cfkm]", re.I)
_SUMMARY = re.compile(r"(total|sum|mean|average|合计|总计|平均):?", re.IGNORECASE)
_METRES = {"m": 1.0, "km": 1e3, "ft": 0.3048}
_NAME_THEM = (
    "Name all its columns, as in columns=['range (km)', 'counts']: with your own units, and with "
    "altitude in place of range if it counts from sea level"
)


def table_counts(path: str, request: Request) -> xr.Dataset:
    """The counts in a table, on its own vertical axis, and on `time` if it gives any."""
    lines = lines_of(read_bytes(as_path(path), can_choose=False), request.encoding)
    table = _table(lines, request)
    if len(table.rows) > 1 and _SUMMARY.fullmatch(table.rows[-1][0]):
        table = replace(table, rows=table.rows[:-1], lines=table.lines[:-1])
    roles = _roles(table.headings)
    measure, vertical = _vertical(table, roles, request)
    columns, labels = _channels(table.headings, roles, request)
    values = np.stack([table.numbers(column, request.decimal) for column in columns])
    if np.isnan(values).all():
        raise BadFileError("has no counts in its rows")
    times = _times(table, roles, lines, request)
    coords: dict[str, Any] = {}
    if times is None and all(map(moment, labels)):
        times = np.repeat(times_of(labels, request.zone), len(vertical))
        table = replace(table, lines=list(table.lines) * len(labels))
        vertical, values, labels = np.tile(vertical, len(labels)), values.reshape(1, -1), ["counts"]
    elif any(analog := [_ANALOG.search(table.headings[column].text) for column in columns]):
        coords["detection"] = ("channel", ["analog" if one else "photon" for one in analog])
    moments, step = np.unique(np.zeros(len(vertical)) if times is None else times, False, True)
    levels, level = np.unique(vertical, return_inverse=True)
    counts = _gridded(values, step, level, table.lines)
    if "shots" in roles and len(step) == len(table.rows):
        column, shots = table.numbers(roles.index("shots"), request.decimal), np.zeros(len(moments))
        shots[step] = column
        if not np.array_equal(shots[step], column):
            raise BadFileError("has shots that are missing or change within a profile")
        coords["shots"] = ("time", shots)
    coords |= {"channel": ("channel", labels), "time": ("time", moments)}
    if measure != "altitude":
        coords["station_altitude"] = ((), np.nan)
    if "zenith_angle" not in request.instrument:
        coords |= _pointing(table, request)
    coords = {name: (*value, attributes(name)) for name, value in coords.items()}
    data = xr.Dataset(
        {"counts": (("time", "channel", measure), counts, attributes("counts"))},
        coords | {measure: (measure, levels, {"units": "m"})},
    )
    data = data.isel(time=0).drop_vars("time") if times is None else data
    return data.assign(counts=data.variables["counts"].chunk())


def _role(one: Heading) -> str:
    role = next((role for role, rule in _ROLES.items() if re.fullmatch(rule, one.name)), "counts")
    if role in ("altitude", "height"):
        if ABOVE_GROUND.search(one.text):
            return "height"
        if re.search(r"[am]\.?s\.?l|sea", one.text, re.IGNORECASE):
            return "altitude"
    measured = known_units(one.units) and not _LETTERED.fullmatch(one.text[:200])
    return "product" if role == "counts" and measured else role


def _roles(headings: Sequence[Heading]) -> list[str]:
    roles = [_role(one) for one in headings]
    if sum(role in ("altitude", "height", "range") for role in roles) < 2:
        return roles
    # Beside another vertical column, a bare H is the high channel.
    named = zip(headings, roles, strict=True)
    return ["counts" if one.text.lower() == "h" else role for one, role in named]


def _pointing(table: Table, request: Request) -> dict[str, Any]:
    """The zenith angle, if a column gives it: ranges and altitudes depend on it."""
    for column, one in enumerate(table.headings):
        if one.name.startswith("zenith"):
            angles = np.unique(table.numbers(column, request.decimal))
            if angles.size > 1 or not 0 <= angles[0] < 90 or "rad" in one.text.lower():
                fix = "Pass that angle as zenith_angle="
                if np.isfinite(angles).sum() > 1:
                    fix = "Split it by angle"
                raise BadFileError(
                    f"has {angles[:12].tolist()} under {one.text!r}, which is not one angle from "
                    f"the vertical in degrees. {fix}"
                )
            return {"zenith_angle": ((), angles[0])}
    return {}


def _is_header(headings: Sequence[Heading]) -> bool:
    vertical = {"altitude", "height", "range"} & set(map(_role, headings))
    return bool(vertical) and sum(bool(one.text) for one in headings) > 1


def _table(lines: Sequence[str], request: Request) -> Table:
    table = find_table(lines, _is_header, numeric_names=True)
    if table is None:
        found = headless_table(lines)
        if found is None:
            raise OtherFormatError("is not a table of altitudes and counts")
        table, titled = found
        if titled and request.columns is None:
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


def _vertical(table: Table, roles: Sequence[str], request: Request) -> tuple[str, Array]:
    """What the vertical column measures, and its values in metres."""
    measure = next((role for role in ("altitude", "range", "height") if role in roles), None)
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
    if one.units in _METRES:
        values = values * _METRES[one.units]
    elif one.units or not values.max() >= 1e3 or (np.abs(np.diff(values)) == 1).all():
        fix = _NAME_THEM
        if one.name != "z":
            names = [other.text for other in table.headings]
            names[column] = f"{measure} (km)"
            fix = f"If in km, pass columns={names}; if in m, write (m) there"
        raise BadFileError(f"does not say whether its {measure} is in m or km. {fix}")
    if np.unique(values).size < 2:
        raise BadFileError(f"has only one {measure}, which makes no profile")
    steps, spacings = np.diff(values), np.diff(np.unique(values))
    disordered = steps.min() < 0 < steps.max() and spacings.max() > 2.5 * spacings.min()
    if one.text == "z" and "time" not in roles and disordered:
        raise BadFileError(f"starts with a column that does not run like altitudes. {_NAME_THEM}")
    station = request.instrument.get("station_altitude")
    unsure = one.name == "z" and station is not None
    if unsure and values.min() < in_si(station, ELEVATION, "station_altitude"):
        raise LidarError(f"It starts below the station, so it may hold ranges. {_NAME_THEM}.")
    return measure, values


def _channels(
    headings: Sequence[Heading], roles: Sequence[str], request: Request
) -> tuple[list[int], list[str]]:
    """The columns to read, and their labels."""
    columns = [at for at, role in enumerate(roles) if role in ("counts", "ignored", "product")]
    labels = {at: _label(headings[at]) for at in columns if headings[at].text}
    usual = [at for at in labels if roles[at] == "counts"]
    if "product" in roles:  # beside temperature or extinction, counts must say that they are
        usual = [at for at in usual if _COUNTS.search(headings[at].name)]
    if not usual and request.channels is None:
        raise OtherFormatError(
            f"has no column of counts among {list(labels.values())[:12]}; if one holds counts, "
            "name it with channels="
        )
    places = request.chosen(list(labels.values()), [labels[at] for at in usual])
    chosen = [list(labels)[place] for place in places]
    for at in chosen:
        if list(labels.values()).count(labels[at]) > 1:
            raise BadFileError(f"has several columns called {labels[at]!r}. {_NAME_THEM}")
        if _RATE.search(headings[at].text.lower()):
            raise BadFileError(
                f"has rates under {headings[at].text!r}, but photon noise follows from sums. "
                "Multiply a rate in Hz by the shots and the seconds of one bin, or counts per shot "
                "by the shots, and head the column 'counts'; or choose other channels="
            )
    return chosen, [labels[at] for at in chosen]


def _label(one: Heading) -> str:
    """A heading as it is written, without units that only say what it is."""
    return re.sub(r"(?i)(?<=\S)\s*[(\[](counts?|mv|1|-)[)\]]$", "", one.text[:200])


def _times(
    table: Table, roles: Sequence[str], lines: Sequence[str], request: Request
) -> Array | None:
    """The time of each row: from one column or two, or from a line above the table."""
    columns = [at for at, role in enumerate(roles) if role == "time"]
    if not columns:
        found = title_time(lines[: min(table.lines[0], HEADER_LINES)])
        return times_of([found] * len(table.rows), request.zone) if found else None
    columns.sort(key=lambda at: ":" in table.rows[0][at])
    cells = [" ".join(row[at] for at in columns) for row in table.rows]
    if decimal_marks(cells[0]):
        raise BadFileError(
            f"has the number {cells[0][:40]} as a time. Write times as in 2020-03-04 20:00:00"
        )
    headings = " ".join(table.headings[at].text for at in columns)
    return times_of(cells, zone_of(headings, request.zone))


def _gridded(values: Array, step: Array, level: Array, lines: Sequence[int]) -> Array:
    """Rows of (channel, row) as (time, channel, bin): integers if all are there and whole."""
    steps, levels = int(step.max()) + 1, int(level.max()) + 1
    if steps * levels > 4 * len(step):
        raise BadFileError(
            "has other altitudes at each time. Give each profile a file of its own, and "
            "open one at a time"
        )
    counts = np.full((steps, len(values), levels), np.nan)
    counts[step, :, level] = values.T
    # A row that is there twice does no harm, unless the two differ.
    same = ((counts[step, :, level] == values.T) | np.isnan(values.T)).all(axis=1)
    if not same.all():
        raise BadFileError(
            f"has the altitude on line {lines[same.argmin()]} again, with other counts. "
            "If it holds several profiles, add a column of times"
        )
    whole = (counts % 1 == 0).all() and np.abs(counts).max() < 2**53
    return counts.astype("int64") if whole else counts
