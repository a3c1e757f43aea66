"""What can make a mean or a trend over many nights other than it seems."""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.errors import warn
from xlidar.model.flags import FLAG_DTYPE, Flag
from xlidar.model.instrument import peek
from xlidar.model.recognition import steps_of
from xlidar.model.types import Array

_SCALED = ("air_density", "number_density", "air_pressure")
_ENERGIES = ("potential_energy", "mean_potential_energy")
#: Energies can be compared if their longest periods lie within this factor.
_ONE_BAND = 1.2
#: A record that spans fewer days is a campaign, whose mean nobody takes for a year's.
_YEAR_ROUND = np.timedelta64(300, "D")
#: The share of an annual and of a semi-annual amplitude that may stay in a mean.
_LEFT_OF_CYCLES = (0.08, 0.25)


def scaled_to_reference(data: xr.Dataset, name: str, result: str) -> dict[str, Any]:
    """Warn if a variable was scaled to a model profile by profile; gives attributes that say so."""
    if name not in _SCALED or "density" not in steps_of(data, name):
        return {}
    middles = peek(data.variables["reference_altitude"]) if "reference_altitude" in data else None
    place = "its reference_altitude"
    if middles is not None and np.isfinite(middles).any():
        place = f"{np.nanmedian(middles) / 1e3:.0f} km"
    note = f"relative to the reference density around {place}, to which each profile was scaled"
    warn(
        f"The {result} of {name!r} is {note}. Real changes at that altitude are missing at all "
        f"others, so even its sign can be wrong. The {result} of .lidar.temperature() is absolute."
    )
    return {"comment": note}


def mixed_bands(data: xr.Dataset, name: str) -> xr.Variable:
    """The flag for wave energies whose nights cover unlike bands of periods; warns if it can."""
    if name not in _ENERGIES or "longest_period" not in data or "night" not in data.dims:
        return xr.Variable((), FLAG_DTYPE(0))
    # The arithmetic of xarray is silent on nights without a value, as its reductions are not.
    longest = data.variables["longest_period"]
    least, most = longest.fillna(np.inf).min("night"), longest.fillna(0).max("night")
    mixed = most > _ONE_BAND * least
    if mixed.chunks is None and mixed.any():
        warn(
            f"The nights hold waves of up to {float(least.min()) / 3600:.1f} to "
            f"{float(most.max()) / 3600:.1f} h, so their energies differ with their length, and "
            "with the season. Give all one band, with gw_energy(segment='3 h')."
        )
    return (mixed * Flag.UNRESOLVED.value).astype(FLAG_DTYPE)


def spans_a_year(dates: Array) -> bool:
    """Whether a mean of all these nights would pass for an annual one."""
    return bool(np.ptp(dates) >= _YEAR_ROUND)


def is_uneven(month: Array, weights: Array, count: Array) -> Array:
    """Whether means with these `weights`, on ``(nights, columns)``, favour some season.

    Nights that fall at random do a little, which their standard error shows.
    """
    uneven = np.zeros(weights.shape[1], bool)
    for harmonic, allowed in enumerate(_LEFT_OF_CYCLES, 1):
        left = np.abs(np.exp(2j * np.pi * harmonic * month / 12) @ weights) / weights.sum(axis=0)
        uneven |= left > np.clip(2.2 / np.sqrt(count), allowed, 0.5 + allowed)
    return uneven
