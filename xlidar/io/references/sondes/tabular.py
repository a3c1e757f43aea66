"""Soundings in a table with a header: anybody's own, and the University of Wyoming's CSV."""

import functools
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xlidar.io.files.cells import ABOVE_GROUND, Heading, known_units
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.table import Table, find_table
from xlidar.io.references.sondes.columns import (
    NAMES,
    UNITS,
    candidates,
    in_units,
    only,
    possible_units,
)
from xlidar.io.references.sondes.sounding import NO_TIME, Launch, Sounding, rough_altitude
from xlidar.model.arguments import utc
from xlidar.model.errors import LidarError
from xlidar.model.types import Array

_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d.*")
_GEOPOTENTIAL = re.compile(r"geopot|gp[mh]|gpkm|hght|位势", re.IGNORECASE)
_ABOVE_SEA = re.compile(r"alt|[am]\.?s\.?l|sea|海拔", re.IGNORECASE)
_BETWEEN_FLIGHTS = np.timedelta64(45, "m")
#: Marks of a missing value that only some quantities can be told from.
_FILLS = {
    "temperature": (-99.9, -99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999),
    "altitude": (99999, 999999),
    "pressure": (0, -99.9, -99.99, 999999),
}


@dataclass(frozen=True)
class Hints:
    """What the user says about a table; `open_sonde` describes each."""

    columns: Mapping[str, str]
    units: Mapping[str, str]
    decimal: str | None
    geopotential: bool | None
    above: str | None
    station_altitude: float | None


def launches(lines: Sequence[str], name: str, hints: Hints) -> list[Launch]:
    """The soundings in a table, split where its times jump; none if there is no table."""

    def is_header(headings: Sequence[Heading]) -> bool:
        has = {quantity: bool(candidates(headings, quantity, hints.columns)) for quantity in UNITS}
        return has["temperature"] and (has["altitude"] or has["pressure"])

    table = find_table(lines, is_header)
    if table is None:
        return []
    columns = {}
    for quantity in NAMES:
        found = candidates(table.headings, quantity, hints.columns)
        if found:
            columns[quantity] = only(found, table.headings, quantity)
        elif quantity in hints.columns:
            texts = [one.text for one in table.headings]
            raise BadFileError(f"has no column {hints.columns[quantity]!r}. Choose from {texts}")
    times = _times(table, columns.get("time"))
    jumps = np.flatnonzero(np.abs(np.diff(times)) > _BETWEEN_FLIGHTS) + 1
    found_launches = []
    for start, stop in itertools.pairwise([0, *jumps, times.size]):
        part = replace(table, rows=table.rows[start:stop], lines=table.lines[start:stop])
        read = functools.partial(_sounding, part, columns, name, hints)
        found_launches.append(Launch(times[start:stop].min(), read))
    return found_launches


def _times(table: Table, column: int | None) -> Array:
    """Only ISO dates count: seconds of flight tell no date, and 01/02/2024 no certain one."""
    if column is not None and table.headings[column].units.lower() in ("", "utc"):
        cells = table.cells(column)
        if cells and all(map(_ISO_TIME.fullmatch, cells)):
            try:
                return utc(cells, "time").astype("datetime64[ms]")
            except LidarError:
                raise BadFileError(
                    f"has an impossible date under {table.headings[column].text!r}. Correct it"
                ) from None
    return np.full(len(table.rows), NO_TIME)


def _sounding(table: Table, columns: Mapping[str, int], name: str, hints: Hints) -> Sounding:
    raw = {}
    for quantity, fills in _FILLS.items():
        raw[quantity] = np.full(len(table.rows), np.nan)
        if quantity in columns:
            values = table.numbers(columns[quantity], hints.decimal)
            raw[quantity] = np.where(np.isin(values, fills) | (abs(values) > 1e9), np.nan, values)
    raw["pressure"][raw["pressure"] < 0] = np.nan
    title = f"Radiosonde {name}"
    if np.isfinite(raw["temperature"]).sum() < 2:
        return Sounding(title, raw["temperature"], raw["pressure"], raw["altitude"])

    known = {"raw pressure": raw["pressure"]}
    choices: dict[str, object] = {}
    for quantity, values in raw.items():
        known[quantity] = values
        if np.isfinite(values).any():
            units = _units(table, columns[quantity], quantity, values, known, hints)
            known[quantity], choices[f"{quantity}_units"] = in_units(values, quantity, units), units
    temperature, height, pressure = (known[quantity] for quantity in _FILLS)
    odd = {
        "temperature": (temperature < 120) | (temperature > 345),
        "pressure": np.abs(rough_altitude(pressure) - height) > 5e3 + height / 8,
    }
    for quantity, wrong in odd.items():
        if wrong.any():
            row = int(wrong.argmax())
            raise BadFileError(
                f"has the {quantity} {table.rows[row][columns[quantity]]!r} on line "
                f"{table.lines[row]}, which air at that height cannot have. Correct the line"
            )

    if np.isfinite(height).any():
        label = table.headings[columns["altitude"]].text
        geopotential = hints.geopotential
        if geopotential is None:
            geopotential = bool(_GEOPOTENTIAL.search(label))
        choices["above"] = hints.above or _datum(label, height, pressure, table)
        if choices["above"] == "ground":
            height = height + _station(hints, f"counts {label!r} from the ground")
    else:
        geopotential, height = True, height.copy()
        lowest = np.nan_to_num(pressure + 0 * temperature).argmax()
        height[lowest] = _station(hints, "has no heights, so they must be counted from its base")
    position = {
        quantity: _first_number(table, columns[quantity], hints)
        for quantity in ("latitude", "longitude")
        if quantity in columns
    }
    return Sounding(
        title,
        temperature,
        pressure,
        altitude=None if geopotential else height,
        geopotential_height=height if geopotential else None,
        latitude=position.get("latitude", np.nan),
        longitude=position.get("longitude", np.nan),
        choices=choices | {"geopotential": geopotential},
    )


def _units(
    table: Table,
    column: int,
    quantity: str,
    values: Array,
    known: Mapping[str, Array],
    hints: Hints,
) -> str:
    """Stated units if the values bear them out, else the only metric ones that they allow."""
    one = table.headings[column]
    stated = hints.units.get(quantity, one.units)
    if quantity == "altitude" and not known_units(stated) and re.search("[am]sl|agl", stated, re.I):
        stated = ""
    possible = possible_units(quantity, values, known)
    if stated in possible:
        return stated
    metric = [units for units in possible if units not in ("degF", "ft")]
    if not stated and len(metric) == 1:
        return metric[0]
    row = int(np.nanargmax(values))
    cause = (
        f"which does not fit a sounding in {stated!r}" if stated else "in units it does not tell"
    )
    options = " or ".join(f"units={{{quantity!r}: {units!r}}}" for units in possible)
    raise BadFileError(
        f"has {table.rows[row][column]!r} on line {table.lines[row]} under {one.text!r}, {cause}. "
        + (f"Pass {options}" if options else f"Give the {quantity} in {list(UNITS[quantity])}")
    )


def _datum(label: str, height: Array, pressure: Array, table: Table) -> str:
    """Heights count from the sea, unless the heading or the lowest level casts doubt on it."""
    if ABOVE_GROUND.search(label):
        return "ground"
    row = int(np.nanargmin(height))
    named = _ABOVE_SEA.search(label) or _GEOPOTENTIAL.search(label)
    if (height[row] < 100 and pressure[row] < 93e3) or (abs(height[row]) <= 2 and not named):
        raise BadFileError(
            f"starts at {height[row]:g} m on line {table.lines[row]}, so {label!r} may count from "
            "the ground. Pass above='sea', or above='ground' with station_altitude="
        )
    return "sea"


def _station(hints: Hints, cause: str) -> float:
    if hints.station_altitude is None:
        raise BadFileError(f"{cause}. Pass station_altitude=, or name a column with columns=")
    return hints.station_altitude


def _first_number(table: Table, column: int, hints: Hints) -> float:
    values = table.numbers(column, hints.decimal)
    return float(values[np.isfinite(values).argmax()])
