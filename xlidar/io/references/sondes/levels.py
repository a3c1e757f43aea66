"""From three columns of numbers, in a table or a netCDF file, to a sounding in SI units."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.io.references.sondes.columns import UNITS, in_units, possible_units
from xlidar.io.references.sondes.fills import bounded, unmarked, without_fills
from xlidar.io.references.sondes.hints import Hints
from xlidar.io.references.sondes.sounding import Sounding, rough_altitude
from xlidar.model.types import Array


class Column(NamedTuple):
    """One quantity as its file gives it."""

    values: Array
    #: Empty if the file does not tell them.
    units: str
    label: str
    #: Says for a message what a row holds and where, as in "'175' on line 3".
    cite: Callable[[int], str]


def sounding_of(title: str, columns: Mapping[str, Column], hints: Hints) -> Sounding:
    """The levels without their fills, in units that the values bear out. Heights are `altitude`."""
    size = columns["temperature"].values.size
    raw = {
        quantity: bounded(columns[quantity].values)
        if quantity in columns
        else np.full(size, np.nan)
        for quantity in UNITS
    }
    raw["temperature"] = unmarked(raw["temperature"])
    raw["pressure"][raw["pressure"] <= 0] = np.nan
    if np.isfinite(raw["temperature"]).sum() < 2:
        return Sounding(title, raw["temperature"], raw["pressure"], raw["altitude"])

    sure = {"raw pressure": unmarked(raw["pressure"])}
    choices: dict[str, object] = {}
    si = {}
    for quantity in ("temperature", "altitude", "pressure"):
        sure[quantity] = si[quantity] = unmarked(raw[quantity])
        if np.isfinite(sure[quantity]).any():
            units = _units(columns[quantity], quantity, sure[quantity], sure, hints)
            sure[quantity] = in_units(sure[quantity], quantity, units)
            si[quantity] = in_units(raw[quantity], quantity, units)
            choices[f"{quantity}_units"] = units
    # Before the fills go, since they take with them whatever is far out of range.
    _refuse("temperature", (si["temperature"] < 120) | (si["temperature"] > 345), columns)
    away = np.abs(rough_altitude(sure["pressure"]) - sure["altitude"])
    _refuse("pressure", away > 5e3 + sure["altitude"] / 8, columns)
    given = Sounding(title, si["temperature"], si["pressure"], si["altitude"], choices=choices)
    return without_fills(given)


def _refuse(quantity: str, wrong: Array, columns: Mapping[str, Column]) -> None:
    if wrong.any():
        raise BadFileError(
            f"has the {quantity} {columns[quantity].cite(int(wrong.argmax()))}, which air at that "
            "height cannot have. Correct it"
        )


def _units(
    column: Column, quantity: str, values: Array, known: Mapping[str, Array], hints: Hints
) -> str:
    """Stated units if the values bear them out, else the only metric ones that they allow."""
    stated = hints.units.get(quantity, column.units)
    possible = possible_units(quantity, values, known)
    if stated in possible:
        return stated
    metric = [units for units in possible if units not in ("degF", "ft")]
    if not stated and len(metric) == 1:
        return metric[0]
    cause = (
        f"which does not fit a sounding in {stated!r}" if stated else "in units it does not tell"
    )
    options = " or ".join(f"units={{{quantity!r}: {units!r}}}" for units in possible)
    raise BadFileError(
        f"has {column.cite(int(np.nanargmax(values)))} under {column.label!r}, {cause}. "
        + (f"Pass {options}" if options else f"Give the {quantity} in {list(UNITS[quantity])}")
    )


def above_sea(
    sounding: Sounding, label: str, *, geopotential: bool, above: str, ground: float | None
) -> Sounding:
    """A sounding from `sounding_of` with heights of the right kind, counted from the sea."""
    height, choices = sounding.altitude, dict(sounding.choices)
    assert height is not None
    if np.isfinite(sounding.temperature).sum() < 2:
        return sounding
    if np.isfinite(height).any():
        choices["above"] = above
        if above == "ground":
            height = height + _station(ground, f"counts {label!r} from the ground")
    else:
        geopotential, height = True, height.copy()
        base = _station(ground, "has no heights, so they must be counted from its base")
        pressure = np.nan_to_num(sounding.pressure + 0 * sounding.temperature)
        height[pressure.argmax()] = base
        if pressure.any() and abs(rough_altitude(pressure.max()) - base) > 800 + base / 8:
            raise BadFileError(
                f"has no heights, and its lowest temperature is at {pressure.max() / 100:g} hPa, "
                f"far from {base:g} m. Give the altitude of that level as station_altitude="
            )
    return replace(
        sounding,
        altitude=None if geopotential else height,
        geopotential_height=height if geopotential else None,
        choices=choices | {"geopotential": geopotential},
    )


def _station(ground: float | None, cause: str) -> float:
    if ground is None:
        raise BadFileError(f"{cause}. Pass station_altitude=, or name a column with columns=")
    return ground
