"""Set temperature or density against a model, a sonde or satellite profiles."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.photometer import optical_depth
from xlidar.atmosphere.sampling import (
    MAX_DISTANCE,
    MAX_PHOTOMETER_TIME,
    MAX_TIME,
    Sampler,
    coincident,
)
from xlidar.engine.blocks import map_profiles, renamed
from xlidar.engine.operation import operation, product
from xlidar.engine.prerequisites import with_one_of
from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_asked, bins_in, in_si, one_of, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError, warn
from xlidar.model.flags import FLAG_DTYPE, Flag, as_bits, flag_where, with_coverage
from xlidar.model.packed import Output
from xlidar.model.recognition import input_name
from xlidar.model.types import Array, Physical, Window
from xlidar.model.variables import VARIABLES
from xlidar.numerics.running import mean_where
from xlidar.statistics.through_kernels import KernelSampler, kernel_inputs
from xlidar.uncertainty.estimates import is_optimal_estimate
from xlidar.uncertainty.filtering import filtering_of
from xlidar.uncertainty.noise import flag_beside, pack
from xlidar.uncertainty.profiles import Profiles, profile_outputs

COMPARED = ("air_temperature", "air_density", "number_density")
_SUMMARY = (
    "mean_difference",
    "mean_absolute_difference",
    "rms_difference",
    "max_absolute_difference",
    "mean_ratio",
    "min_ratio",
    "max_ratio",
)


@operation
def compare(
    data: xr.Dataset,
    reference: Any = None,
    *,
    max_distance: Physical = MAX_DISTANCE,
    max_time: Physical = None,
    altitude: Window | None = None,
    variable: str | None = None,
) -> xr.Dataset:
    """The difference from a reference and the ratio to it, with their summary figures.

    A reference temperature is first brought to the lidar's vertical resolution. For a result of
    `optimal_temperature` it goes through the averaging kernel; if that was not kept, the smoothing
    error joins the uncertainty. The stated uncertainties are the lidar's alone.

    Parameters
    ----------
    reference
        A model's name, such as ``"ussa76"`` or ``"msis00_monthly"``, a sonde, or satellite
        profiles; for an `aod`, a photometer's series. Of these each lidar profile gets the
        nearest in time within both limits, or NaN. By default the model that `density` takes.
    max_distance, max_time
        The limits; the time is by default 12 h, or 1 h for a photometer. One is not applied if
        either side lacks a position or a time. If no profile has a partner, the error says how
        near the nearest came.
    altitude
        The altitudes that the summary figures cover. By default all that both have, less the
        bins flagged as weak.
    variable
        ``"air_temperature"``, ``"air_density"`` or ``"number_density"``. By default the first
        of them that the data hold. But data that hold an `aod` are compared by that.

    Returns
    -------
    xarray.Dataset
        `difference` and `ratio`, with uncertainties and flag, and the `reference`. For each
        profile `mean_difference`, `mean_absolute_difference`, `rms_difference`,
        `max_absolute_difference`, `mean_ratio`, `min_ratio` and `max_ratio`, with their
        `coverage` of `altitude` and their `column_flag`; and, unless the
        reference is a model, its `distance` and `time_offset`. For an `aod` the summary figures
        are over time, without the profiles that show cloud.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h")
    >>> profile = raw.lidar.integrate("night", altitude="1 km").lidar.temperature()
    >>> result = profile.lidar.compare("ussa76", altitude=("30 km", "50 km"))
    >>> print(f"{result.mean_difference.item():+.0f} K from the 1976 standard")
    +1 K from the 1976 standard
    """
    if "aod" in data.data_vars and variable in (None, "aod"):
        if altitude is not None:
            raise LidarError(
                "altitude does not apply to an aod, which is of the whole column. Leave it out."
            )
        return _with_photometer(data, reference, max_distance, max_time or MAX_PHOTOMETER_TIME)
    accepted = COMPARED if variable is None else (one_of(variable, COMPARED, "variable"),)
    data = with_one_of(data, *accepted)
    name = input_name(data, "compare", *accepted)
    z = altitudes(data)
    limits = None if altitude is None else window_in_si(altitude, kinds.ALTITUDE, "altitude")
    summarized = np.zeros(z.size, bool)
    summarized[slice(None) if limits is None else bins_in(limits, z, "altitude")] = True
    reach = {
        "max_distance": in_si(max_distance, kinds.DISTANCE, "max_distance"),
        "max_time": in_si(MAX_TIME if max_time is None else max_time, kinds.DURATION, "max_time"),
    }
    resolved, match = coincident(
        reference, data, "reference", name, reach["max_distance"], reach["max_time"]
    )
    sampler: Sampler | KernelSampler = Sampler.of(data, name, resolved)
    is_estimate, beside = is_optimal_estimate(data, name), {}
    if is_estimate and "averaging_kernel" in data.data_vars:
        beside, sampler = kernel_inputs(data), KernelSampler(z, data["kernel_altitude"].values)
    elif f"{name}_uncertainty_smoothing" in data.data_vars:
        beside = {"smoothing": data.variables[f"{name}_uncertainty_smoothing"]}
    elif is_estimate:
        warn(
            "The data come from optimal_temperature, but without its averaging_kernel or smoothing "
            "error, so the difference includes the pull of the prior. Fit with kernels=True, and "
            "pass the whole Dataset."
        )
    fields = map_profiles(
        functools.partial(_compare, name, sampler, summarized, limits and bins_asked(limits, z)),
        {"lidar": pack(data, name), "column": resolved.column, **beside},
        {
            **profile_outputs("difference", noise=f"{name}_noise" in data),
            **profile_outputs("ratio", noise=f"{name}_noise" in data),
            "reference": Output(),
            "coverage": Output(()),
            "column_flag": Output((), FLAG_DTYPE),
            **dict.fromkeys(_SUMMARY, Output(())),
        },
    )
    if match is not None:
        like = xr.zeros_like(fields["mean_ratio"])
        fields |= {"distance": like + match.distance, "time_offset": like + match.time_offset}
    parameters = {"variable": name, "reference": resolved.label, **reach, "altitude": limits}
    units = VARIABLES[name].units
    attrs = filtering_of(data, name)
    source = name if is_estimate else None  # so that later steps know its noise
    return product(data, source, "compare", fields, attrs=attrs, units=units, parameters=parameters)


def _compare(
    name: str,
    sampler: Sampler | KernelSampler,
    summarized: Array,
    asked: float | None,
    lidar: Profiles,
    column: Column,
    smoothing: Array | None = None,
    **kernels: Array,
) -> dict[str, Array]:
    if smoothing is not None:
        shared = np.hypot(lidar.errors.get("systematic", 0.0), smoothing)
        lidar = replace(lidar, errors={**lidar.errors, "systematic": shared})
    if isinstance(sampler, KernelSampler):
        reference = sampler.temperature(column, lidar.value, **kernels)
    else:
        held = np.flatnonzero(np.isfinite(lidar.value).any(axis=0))
        # A model is costly, so it is asked only where the lidar has values.
        bins = slice(held[0], held[-1] + 1) if held.size else slice(0, 1)
        reference = sampler.sampled(name, column, bins)
    return _against(lidar, np.where(np.isnan(lidar.value), np.nan, reference), summarized, asked)


def _with_photometer(
    data: xr.Dataset, series: Any, max_distance: Physical, max_time: Physical
) -> xr.Dataset:
    if series is None:
        raise LidarError(
            "compare needs a reference for the aod. Read one with xlidar.open_aeronet()."
        )
    depth = optical_depth(series, data, "reference", max_time=max_time, max_distance=max_distance)
    like = data.variables["aod"]
    parts = {
        "value": like,
        "random": data.variables.get("aod_uncertainty_random", 0 * like),
        "combined": data.variables.get("aod_uncertainty", 0 * like),
        "reference": depth.value + xr.zeros_like(like),
        "flag": flag_beside(data, "aod"),
    }
    along = ("_time",) * ("time" in like.dims)
    fields = map_profiles(
        _compare_series,
        {k: renamed(v, "time", "_time") for k, v in parts.items()},
        {
            **profile_outputs("difference", dims=along),
            **profile_outputs("ratio", dims=along),
            "reference": Output(along),
            **dict.fromkeys(_SUMMARY, Output(())),
        },
    )
    fields = {
        k: renamed(v, "_time", "time").transpose(*like.dims, missing_dims="ignore")
        for k, v in fields.items()
    }
    if depth.match is not None:
        fields["time_offset"] = xr.zeros_like(like) + depth.match.time_offset
    parameters = {
        "variable": "aod",
        "reference": depth.label,
        "max_time": in_si(max_time, kinds.DURATION, "max_time"),
    }
    return product(data, None, "compare", fields, units="1", parameters=parameters)


def _compare_series(
    value: Array, random: Array, combined: Array, reference: Array, flag: Array
) -> dict[str, Array]:
    flag = as_bits(flag)
    rest = {"systematic": np.sqrt(np.maximum(combined**2 - random**2, 0))}
    return _against(
        Profiles(value, random**2, rest, flag),
        reference,
        flag & Flag.CLOUD.value == 0,
        value.shape[1],
    )


def _against(
    lidar: Profiles, reference: Array, summarized: Array, asked: float | None
) -> dict[str, Array]:
    flag = lidar.flag | flag_where(
        np.isnan(reference) & np.isfinite(lidar.value), Flag.NO_REFERENCE
    )
    difference = replace(lidar, value=lidar.value - reference, flag=flag)
    ratio = replace(lidar.scaled(1 / reference), flag=flag)
    used = summarized & np.isfinite(difference.value)
    if asked is None:
        used &= flag & Flag.WEAK_SIGNAL.value == 0

    mean = functools.partial(mean_where, used=used)

    def largest(values: Array) -> Array:
        return np.fmax.reduce(np.where(used, values, np.nan), axis=1, keepdims=True)

    return {
        **difference.fields("difference", parts=False),
        **ratio.fields("ratio", parts=False),
        **with_coverage(flag, used, used.sum(axis=1, keepdims=True) if asked is None else asked),
        "reference": reference,
        "mean_difference": mean(difference.value),
        "mean_absolute_difference": mean(np.abs(difference.value)),
        "rms_difference": np.sqrt(mean(difference.value**2)),
        "max_absolute_difference": largest(np.abs(difference.value)),
        "mean_ratio": mean(ratio.value),
        "min_ratio": -largest(-ratio.value),
        "max_ratio": largest(ratio.value),
    }
