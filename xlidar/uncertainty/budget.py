"""An uncertainty by source: for Rayleigh products, the eight of NDACC (Leblanc et al. 2016)."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xlidar.model.packed import Output
from xlidar.model.sources import SHARED_RATIO_NOISE, is_random
from xlidar.model.types import Array
from xlidar.uncertainty.profiles import Profiles


def stacked(fields: dict[str, xr.Variable], name: str) -> dict[str, list[str]]:
    """Join the kernel's budget fields into one variable, in place; gives its coordinate."""
    keys = [key for key in fields if key.startswith("budget_")]
    if not keys:
        return {}
    fields[f"{name}_budget"] = xr.Variable.concat([fields.pop(key) for key in keys], "source")
    return {"source": [key.removeprefix("budget_") for key in keys]}


_STANDARD = (
    "detection",
    "saturation",
    "background",
    "seed",
    "ozone",
    "extinction",
    "gravity",
    "molar_mass",
)


def _entries(name: str, sources: Iterable[str]) -> list[str]:
    listed = (*_STANDARD, "background_model", *SHARED_RATIO_NOISE)
    further = [s for s in sources if s not in listed and not is_random(s)]
    # In temperature, the reference density acts only through the extinction that it implies.
    return [*_STANDARD, *(s for s in further if (name, s) != ("air_temperature", "reference"))]


def budget_outputs(name: str, sources: Iterable[str]) -> dict[str, Output]:
    """What `budget_fields` returns for a result with these sources."""
    return {f"budget_{entry}": Output() for entry in _entries(name, sources)}


def budget_fields(result: Profiles, name: str) -> dict[str, Array]:
    """The standard uncertainty from each source. Their squares add up to the combined one's."""
    entries = _entries(name, result.errors)
    squares = {entry: result.errors.get(entry, 0.0) ** 2 for entry in entries}
    squares["background"] = squares["background"] + result.errors.get("low_background", 0.0) ** 2
    squares["detection"] = np.maximum(result.variances()[0] - squares["background"], 0.0)
    squares["background"] = squares["background"] + result.errors.get("background_model", 0.0) ** 2
    for part in (part for part in SHARED_RATIO_NOISE if part in result.errors):
        squares["backscatter_ratio"] = squares["backscatter_ratio"] + result.errors[part] ** 2
    if "reference" not in entries:
        squares["extinction"] = squares["extinction"] + result.errors.get("reference", 0.0) ** 2
    return {f"budget_{entry}": np.sqrt(squares[entry]) + 0 * result.value for entry in entries}
