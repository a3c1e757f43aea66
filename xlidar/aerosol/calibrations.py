"""The mean of repeated calibrations, and a constant as the kernels take it."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles, renamed
from xlidar.engine.operation import standardize
from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, in_si
from xlidar.model.errors import LidarError, warn
from xlidar.model.flags import Flag, as_bits
from xlidar.model.instrument import aligned, knows, refuse_other_dims, spread
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical
from xlidar.numerics.running import mean_where
from xlidar.signal.counter import bin_length
from xlidar.uncertainty.windows import in_mean, overlap_of

_CONSTANT = Kind("a lidar constant", "m3 sr J-1", "1.6e15 m3 sr J-1", limits=(1e-30, np.inf))
_SUMMARY = (
    "mean_lidar_constant",
    "mean_lidar_constant_uncertainty",
    "lidar_constant_spread",
    "calibration_count",
)


def summary(fields: Any, overlap: xr.Variable) -> dict[str, xr.Variable]:
    """The mean and spread over time."""
    names = {"value": "", "combined": "_uncertainty", "random": "_uncertainty_random"}
    like = fields["lidar_constant"]
    parts = {
        k: fields.get(f"lidar_constant{role}", xr.zeros_like(like)) for k, role in names.items()
    }
    parts["flag"] = fields.get("quality_flag", xr.zeros_like(like, int))
    parts["overlap"] = overlap
    inputs = {key: renamed(part, "time", "_time") for key, part in parts.items()}
    return map_profiles(_mean, inputs, dict.fromkeys(_SUMMARY, Output(())))


def _mean(
    value: Array, combined: Array, random: Array, flag: Array, overlap: Array
) -> dict[str, Array]:
    used = np.isfinite(value)
    clear = used & (as_bits(flag) & Flag.CLOUD.value == 0)
    used = np.where(clear.any(axis=1, keepdims=True), clear, used)
    count = used.sum(axis=1, keepdims=True)
    mean = functools.partial(mean_where, used=used)
    spread = np.sqrt(mean((value - mean(value)) ** 2) * count / (count - 1))
    # The other errors are taken to be the same in all, and do not average down.
    worth = count / in_mean(mean(overlap), count)
    variance = np.fmax(spread**2, mean(random**2)) / worth + mean(combined**2 - random**2)
    return dict(zip(_SUMMARY, (mean(value), np.sqrt(variance), spread, count), strict=True))


def for_profiles(data: xr.Dataset, given: Any, uncertainty: Physical) -> dict[str, Any]:
    """The kernel's inputs `constant`, for the data's bins, and its relative `constant_error`."""
    cloudy = xr.Variable((), False)
    if isinstance(given, xr.DataArray) and {"time", "bin_length"} & {*given.dims, *given.coords}:
        if uncertainty is None:
            warn("constant comes without its uncertainty. Pass the whole Dataset to keep it.")
        given = given.to_dataset(name="lidar_constant")
    if isinstance(given, xr.Dataset):
        held = aligned(data, standardize(given), "constant", but="time")
        if "lidar_constant" not in held:
            raise LidarError("constant must be the result of lidar_constant, or a number.")
        if knows(held, "wavelength") and knows(data, "wavelength"):
            ratio = held.variables["wavelength"] / data.variables["wavelength"]
            if ratio.chunks is None and (abs(ratio - 1) > 0.01).any():
                raise LidarError("constant is for another wavelength. Calibrate this channel.")
        # Worked out anew, since the user may have selected or joined calibrations.
        mean, spread_of_mean, scatter, _ = summary(held.variables, overlap_of(held)).values()
        error = spread_of_mean.where(~(scatter > spread_of_mean), scatter) / mean
        if "quality_flag" in held:
            flag = held.variables["quality_flag"].fillna(0).astype(int) & Flag.CLOUD.value
            clear = (flag == 0) & held.variables["lidar_constant"].notnull()
            cloudy = ~clear.any([dim for dim in clear.dims if dim == "time"])
        own = held.variables.get("bin_length", bin_length(data))
        value = mean * (bin_length(data) / (own.mean("time") if "time" in own.dims else own))
        refuse_other_dims(data, value, "constant")
    else:
        value, error = (
            spread(data, given, _CONSTANT, "constant", along="channel"),
            xr.Variable((), 0.0),
        )
    if uncertainty is not None:
        error = xr.Variable((), in_si(uncertainty, kinds.FRACTION, "constant_uncertainty"))
    return {"constant": value, "constant_error": error, "constant_flag": cloudy * Flag.CLOUD.value}
