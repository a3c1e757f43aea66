"""The units that quantities are shown in, and the words on axes and in titles."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.model.instrument import coordinate_or
from xlidar.model.units import conversion
from xlidar.model.variables import spec_of

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
#: Units that read better than those in the data, with the factor that leads to them.
_BY_UNITS = {"m": ("km", 1e-3), "m-1": ("km-1", 1e3), "m-1 sr-1": ("Mm-1 sr-1", 1e6)}
_BY_NAME = {
    **dict.fromkeys(("perturbation", "relative_anomaly", "a_change", "b_change"), ("%", 100.0)),
    "relative_trend": ("%", 100.0),
    "dead_time": ("ns", 1e9),
    **dict.fromkeys(("period", "tide_phase"), ("h", 1 / 3600)),
}
_OPTICAL = re.compile(
    "range_corrected|backscatter|extinction|aod|lidar_ratio|cloud|depolarization|gain_ratio"
)
_SHORTER = {
    "a": "constant a",
    "b": "constant b",
    "c": "constant c",
    "a_change": "change of a",
    "b_change": "change of b",
    "misfit": "reduced chi-square",
    "relative_level": "relative signal",
    "relative_slope": "relative slope",
    "relative_background": "relative background",
    "potential_energy": "potential energy",
    "lidar_constant": "lidar constant",
    "backscatter_ratio": "backscatter ratio",
    "overlap": "overlap",
    "volume_depolarization": "volume depolarization ratio",
    "particle_depolarization": "particle depolarization ratio",
    "gain_ratio": "gain ratio, cross over parallel",
    "effective_lidar_ratio": "effective lidar ratio",
}


def held_units(data: xr.Dataset, name: str) -> str:
    """The units of a variable that borrows them, in our spelling however pint has spelt them."""
    units = str(data[name].attrs.get("units") or "1")
    ours = ("1", "K", "kg m-3", "m-3", "K dekayear-1", "kg m-3 dekayear-1", "dekayear-1")
    return units if units in ours else next((u for u in ours if _same(units, u)), units)


def _same(units: str, other: str) -> bool:
    found = conversion(units, other)
    return found is not None and bool(np.allclose(found, (1, 0)))


def shown_as(data: xr.Dataset, name: str) -> tuple[float, str]:
    """The factor to the units that a variable is shown in, and the label of its axis."""
    spec = spec_of(name)
    assert spec is not None
    held = spec.units or held_units(data, name)
    held = held.removesuffix("dekayear-1").strip() or "1"  # the name says "per decade"
    units, factor = _BY_NAME.get(name) or _BY_UNITS.get(held, (held, 1.0))
    quantity = _SHORTER.get(name, spec.long_name)
    quantity = re.sub("departure of (.*) from its climatology", r"\1 anomaly", quantity)
    quantity = re.sub("response of (.*) to a unit of the regressor", r"response of \1", quantity)
    label = quantity[0].upper() + quantity[1:]
    if units in ("1", quantity.removesuffix("s")):
        return factor, label
    raised = re.sub(r"-?\d+", lambda power: power[0].translate(_SUPERSCRIPTS), units)
    return factor, f"{label} ({raised})"


def title_of(data: xr.Dataset) -> str:
    """What has been selected, with the wavelength if the quantity depends on it."""
    optical = any(_OPTICAL.search(str(name)) for name in data.data_vars)
    names = ["year", "season", "month", "night", "time", "channel"]
    return selection_label(data, names + ["wavelength"] * optical)


def selection_label(data: xr.Dataset, names: Collection[str]) -> str:
    """The values of those of these coordinates that have a single one."""
    held = [name for name in names if name in data.coords and data[name].ndim == 0]
    words = {name: _described(name, data[name], run_of(data)) for name in held}
    if words.get("time"):
        words.pop("night", None)
    return ", ".join(filter(None, words.values()))


def run_of(data: xr.Dataset) -> str:
    """What a run of these data is called: a day if they are divided at midnight, else a night."""
    return "day" if (coordinate_or(data, "divide_at", "noon") == "midnight").all() else "night"


def _described(name: str, value: xr.DataArray, run: str) -> str:
    if value.dtype.kind == "M":
        form = f"{run} of %Y-%m-%d" if name == "night" else "%Y-%m-%d %H:%M UTC"
        return "" if np.isnat(value.values) else pd.Timestamp(str(value.values)).strftime(form)
    if name == "wavelength":
        return f"{value.item() * 1e9:.0f} nm" if value.item() > 0 else ""
    return str(value.values) if name in ("season", "year") else f"{name} {value.values}"
