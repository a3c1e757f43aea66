"""Profiles in any netCDF file whose variables have the standard names of the CF conventions."""

import functools
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.cells import known_units
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.netcdf import as_dataset, number
from xlidar.io.references.sondes.cf_layout import flattened, spread
from xlidar.io.references.sondes.cf_times import launch_time
from xlidar.io.references.sondes.fills import unmarked
from xlidar.io.references.sondes.hints import Hints
from xlidar.io.references.sondes.levels import Column, above_sea, sounding_of
from xlidar.io.references.sondes.position import (
    AXES,
    degrees,
    refuse_bare_radians,
    release_point,
    written,
)
from xlidar.io.references.sondes.sounding import Launch, Sounding
from xlidar.model.types import Array
from xlidar.model.units import conversion
from xlidar.physics.constants import STANDARD_GRAVITY

_GEOPOTENTIAL = ("geopotential_height", "geopotential")
#: Standard names, the better ones first.
_NAMES = {
    "temperature": ("air_temperature",),
    "pressure": ("air_pressure",),
    "altitude": ("altitude", "height_above_mean_sea_level", *_GEOPOTENTIAL, "height"),
    "geopotential": _GEOPOTENTIAL,
    "uncertainty": ("air_temperature standard_error",),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon"),
    "ground": ("surface_altitude", "station_altitude", "platform_altitude", "altitude"),
    "time": ("launch_time", "release_time", "time"),
}
_ON_LEVELS = ("temperature", "pressure", "altitude", "geopotential", "uncertainty")
_SI = {"temperature": "K", "pressure": "Pa", "altitude": "m"}


def launches(path: str, name: str, hints: Hints) -> list[Launch]:
    """The profiles in a file, in any of CF's layouts."""
    with warnings.catch_warnings():
        # That a variable has two marks for what is missing; both are applied.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        with as_dataset(path) as file:
            attrs = dict(file.attrs)
            variables, owner = spread(file)
            names = _chosen(variables, hints.columns)
            found = {role: variables[one].load() for role, one in names.items()}
            written_time = _time_as_text(variables)
    columns, profiles = flattened(found, owner)
    if len(profiles) == 1 and written_time:
        attrs["launch_time"] = written_time
    variables = {role: xr.Variable("row", columns[role], found[role].attrs) for role in found}
    found_launches = []
    for rows in profiles:
        part = {role: variable[rows] for role, variable in variables.items()}
        time, lost = launch_time(part.get("time"), attrs)
        read = functools.partial(_sounding, f"Radiosonde {name}", part, names, attrs, hints)
        found_launches.append(Launch(time, read, lost=lost))
    times = [launch.time for launch in found_launches if not np.isnat(launch.time)]
    if len(set(times)) < len(times):
        raise BadFileError(
            "holds several profiles of the same time, as a grid or a network does. "
            "Select one place with xarray, and save that"
        )
    return found_launches


def _time_as_text(variables: Mapping[str, xr.Variable]) -> str:
    """The first text of a time variable that holds no numbers; empty if there is none."""
    texts = {name: one for name, one in variables.items() if one.dtype.kind in "SUO" and one.size}
    for name in _claimants("time", _NAMES["time"], texts):
        first = texts[name].values.flat[0]
        return first.decode("latin-1") if isinstance(first, bytes) else str(first)
    return ""


def _kind(name: str, variable: xr.Variable) -> str:
    return " ".join(str(variable.attrs.get("standard_name", name)).lower().split())


def _chosen(variables: Mapping[str, xr.Variable], named: Mapping[str, str]) -> dict[str, str]:
    """The name of the variable for each role."""
    numeric = {name: one for name, one in variables.items() if one.dtype.kind in "fiu"}
    for name in named.values():
        if name not in numeric:
            raise BadFileError(f"has no numbers in {name!r}. Choose from {list(numeric)[:40]}")
    chosen: dict[str, str] = {}
    for role, kinds in _NAMES.items():
        fitting = _fitting(role, numeric, chosen)
        found = [named[role]] if role in named else _claimants(role, kinds, fitting)
        if len(found) > 1 and role in _SI:
            raise BadFileError(
                f"has several variables for the {role}, {found}. "
                f"Choose one, as in columns={{{role!r}: {found[0]!r}}}"
            )
        if found and found[0] not in fitting:
            raise BadFileError(f"has {found[0]!r} off the levels of a profile. Name another")
        if found:
            chosen[role] = found[0]
        elif role == "temperature" or (role == "altitude" and "pressure" not in chosen):
            raise BadFileError(
                "is netCDF, but has no profile with the standard name air_temperature beside "
                "altitude, geopotential_height or air_pressure. Name its variables, as in "
                f"columns={{'temperature': 'T2', 'altitude': 'Z2'}}, from {list(numeric)[:40]}"
            )
    return chosen


def _fitting(
    role: str, variables: Mapping[str, xr.Variable], chosen: Mapping[str, str]
) -> dict[str, xr.Variable]:
    """The variables whose dimensions suit a role."""
    dims = set(variables[chosen["temperature"]].squeeze().dims) if chosen else None
    return {
        name: one
        for name, one in variables.items()
        if (dims is None or set(one.squeeze().dims) <= dims)
        and (one.size > 1 or role not in _ON_LEVELS)
        and (role != "ground" or name != chosen.get("altitude"))
    }


def _claimants(role: str, kinds: Sequence[str], variables: Mapping[str, xr.Variable]) -> list[str]:
    """Those with the best standard name. Of these, a value for each profile gives way to levels."""
    for kind in kinds:
        found = [name for name, one in variables.items() if kind == _kind(name, one)]
        if role not in _ON_LEVELS:
            found += [name for name in variables if name.lower() == kind and name not in found]
        if found and role in _ON_LEVELS:
            most = max(variables[name].size for name in found)
            return [name for name in found if variables[name].size == most]
        if found:
            return found
    # CF also tells these by their units alone.
    rule = {"time": r" since ", "latitude": r"degrees?_?n", "longitude": r"degrees?_?e"}.get(role)
    return [
        name
        for name, one in variables.items()
        if rule and re.search(rule, _units(one), re.IGNORECASE)
    ]


def _units(variable: xr.Variable) -> str:
    return str(variable.attrs.get("units", "")).strip()


def _column(quantity: str, name: str, variable: xr.Variable, hints: Hints) -> Column:
    """In the file's units if they are usual ones, else in SI units."""
    values, units = variable.values, _units(variable)
    if quantity in hints.units or known_units(units) or not units:
        units = known_units(units) or ""
    elif found := conversion(units, _SI[quantity]):
        values, units = unmarked(values) * found[0] + found[1], _SI[quantity]
    elif quantity == "altitude" and (found := conversion(units, "m2 s-2")):
        values, units = unmarked(values) * found[0] / STANDARD_GRAVITY, "m"
    return Column(values, units, name, lambda row: f"{variable.values[row]:g} at level {row}")


def _sounding(
    title: str,
    part: Mapping[str, xr.Variable],
    names: Mapping[str, str],
    attrs: Mapping[str, Any],
    hints: Hints,
) -> Sounding:
    def levels(height: str) -> Sounding:
        roles = {"temperature": "temperature", "pressure": "pressure", "altitude": height}
        columns = {q: _column(q, names[r], part[r], hints) for q, r in roles.items() if r in part}
        return sounding_of(title, columns, hints)

    def has(role: str) -> bool:
        return role in part and bool(np.isfinite(unmarked(part[role].values)).any())

    height = "altitude" if has("altitude") or not has("geopotential") else "geopotential"
    kind = _kind(names[height], part[height]) if height in part else ""
    geopotential = kind in _GEOPOTENTIAL or (height in part and "gp" in _units(part[height]))
    sounding = above_sea(
        levels(height),
        names.get(height, ""),
        geopotential=geopotential if hints.geopotential is None else hints.geopotential,
        above=hints.above or _datum(kind, part.get(height)),
        ground=_ground(part.get("ground"), hints),
    )
    beside = has("geopotential") and names["geopotential"] != names[height]
    if beside and sounding.altitude is not None and "altitude" not in hints.units:
        sounding = replace(sounding, geopotential_height=levels("geopotential").altitude)
    if has("uncertainty"):
        sounding = replace(sounding, uncertainty=_uncertainty(part["uncertainty"]))
    if len(hints.place) == len(AXES):
        return sounding
    latitude, longitude = _place(part, attrs, sounding.heights)
    return replace(sounding, latitude=latitude, longitude=longitude)


def _datum(kind: str, variable: xr.Variable | None) -> str:
    """CF's `height` counts from the ground, but some files give that name to an altitude."""
    if variable is None:
        return "sea"
    words = f"{variable.attrs.get('long_name', '')} {_units(variable)}".lower()
    if kind == "height" and re.search(r"sea|[am]sl", words):
        raise BadFileError(
            f"has the standard name 'height', which counts from the ground, for {words.strip()!r}. "
            "Pass above='sea', or above='ground' with station_altitude="
        )
    return "ground" if kind == "height" or re.search(r"above ground|\bagl", words) else "sea"


def _ground(variable: xr.Variable | None, hints: Hints) -> float | None:
    if hints.station_altitude is not None or variable is None:
        return hints.station_altitude
    values = np.unique(variable.values[(variable.values > -500) & (variable.values < 9000)])
    found = conversion(_units(variable), "m")
    return float(values[0] * found[0]) if found and values.size == 1 else None


def _uncertainty(variable: xr.Variable) -> Array | None:
    """At k = 1."""
    found = conversion(_units(variable) or "K", "K")
    keys = ("standard_error_multiplier", "coverage_factor", "g_coverage_factor")
    factor = next((number(variable.attrs[key]) for key in keys if key in variable.attrs), 1.0)
    return unmarked(variable.values) * found[0] / factor if found and factor > 0 else None


def _place(
    part: Mapping[str, xr.Variable], attrs: Mapping[str, Any], height: Array
) -> tuple[float, float]:
    """From variables, else from global attributes."""
    angles, words = {}, ""
    for axis in AXES:
        rule = rf"((station|site|launch|release)_)?({axis}|{axis[:3]})"
        texts = [str(value) for key, value in attrs.items() if re.fullmatch(rule, key.lower())]
        values: Array | float
        if axis in part:
            values, units = part[axis].values, _units(part[axis])
        else:
            values, units = written(texts[0] if texts else "")
        angles[axis], words = degrees(values, units), f"{words} {units}"
    place = release_point(angles, height)
    refuse_bare_radians(place, words)
    return place
