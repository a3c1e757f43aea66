"""Relative departures of temperature or density from their background."""

import functools

import numpy as np
import xarray as xr

from xlidar.model.arguments import one_of
from xlidar.model.blocks import map_nights
from xlidar.model.flags import Flag, flag_where
from xlidar.model.nights import in_nights
from xlidar.model.noise import pack
from xlidar.model.operation import operation, product
from xlidar.model.prerequisites import with_one_of
from xlidar.model.profiles import Profiles, profile_outputs
from xlidar.model.recognition import input_name
from xlidar.model.types import Array


@operation
def perturbation(
    data: xr.Dataset, background: str = "nightly_mean", *, min_profiles: int = 3
) -> xr.Dataset:
    """The relative perturbation of temperature, else of density: ``x / background - 1``."""
    accepted = ("air_temperature", "air_density", "number_density", "relative_density")
    data = with_one_of(data, *accepted)
    name = input_name(data, "perturbation", *accepted)
    one_of(background, ["nightly_mean"], "background")
    data, nights = in_nights(data, "perturbation")
    fields = map_nights(
        functools.partial(_departures, min_profiles),
        nights,
        {"profiles": pack(data, name)},
        profile_outputs("perturbation", dims=("time", "altitude")),
    )
    parameters = {"of": name, "background": background, "min_profiles": min_profiles}
    return product(data, name, "perturbation", fields, parameters=parameters)


def _departures(min_profiles: int, profiles: Profiles) -> dict[str, Array]:
    present = np.isfinite(profiles.value)
    count = present.sum(axis=0)
    enough = count >= max(min_profiles, present.any(axis=1).sum() / 2)
    mean = np.where(enough, np.nansum(profiles.value, axis=0) / count, np.nan)
    flag = profiles.flag | flag_where(present & ~enough, Flag.TOO_FEW_PROFILES)
    variance = profiles.variances()[0] / mean**2
    return Profiles(profiles.value / mean - 1, variance, {}, flag).fields("perturbation")
