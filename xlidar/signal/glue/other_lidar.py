"""Bring another lidar's signal to the altitudes and times of the data."""

import functools
from dataclasses import replace

import numpy as np
import xarray as xr

from xlidar.atmosphere.coincidence import nearest
from xlidar.engine.blocks import map_profiles, renamed
from xlidar.engine.operation import product
from xlidar.model.axes import altitudes, bin_height
from xlidar.model.instrument import aligned, refuse_other_dims
from xlidar.model.types import Array
from xlidar.signal.counter import bin_length
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs

_SCALE_HEIGHT = 7e3


def extended(data: xr.Dataset, top: float) -> xr.Dataset:
    """The data with their altitudes continued up to `top`, where they are NaN."""
    z = altitudes(data)
    step = z[-1] - z[-2]
    added = z[-1] + step * np.arange(1, int((top - z[-1]) / step + 1e-6) + 1)
    if added.size == 0:
        return data
    distance = data.variables["range"].to_base_variable()
    last, before = distance.isel(altitude=-1), distance.isel(altitude=-2)
    further = last + (last - before) * xr.Variable("altitude", np.arange(1, added.size + 1))
    longer = data.reindex(altitude=np.r_[z, added], fill_value={"quality_flag": 0})
    joined = xr.Variable.concat([distance, further.transpose(*distance.dims)], "altitude")
    return longer.assign_coords(range=(joined.dims, joined.data, distance.attrs))


def brought_to(data: xr.Dataset, other: xr.Dataset, max_time: float) -> xr.Dataset:
    """Another lidar's counts, free of background, as the data's own lidar would place them.

    The noise is restated so that sums over many bins have the right variance.
    """
    target, source = altitudes(data), altitudes(other)
    match = nearest(data, other, "high", max_time=max_time)
    # As data variables, so that they follow the profiles to their new times.
    moved = [
        name for name in ("shots", "wavelength", "corrected_dead_time") if name in other.coords
    ]
    timed = [name for name in moved if "time" in other[name].dims]
    other = aligned(data, match.picked(other.reset_coords(timed)).set_coords(timed), "high")
    refuse_other_dims(data, other.variables["counts"], "high", "altitude")
    new_range = data.variables["range"]
    fields = map_profiles(
        functools.partial(_regrid, source, target),
        {
            "signal": pack(other, "counts"),
            "old_range": other.variables["range"],
            "new_range": renamed(new_range, "altitude", "_new"),
        },
        profile_outputs("counts", sources_of(other, "counts")),
        {"altitude": target.size},
    )
    result = product(other, "counts", "regrid", fields, coords={"altitude": target}, parameters={})
    # The counts keep the size of their own bins, and so their count rate.
    spaced = bin_length(other) * xr.Variable("altitude", np.arange(target.size))
    return result.assign_coords(range=(spaced.dims, spaced.data))


def _regrid(
    source: Array,
    target: Array,
    signal: Profiles,
    old_range: Array,
    new_range: Array,
) -> dict[str, Array]:
    """The mean over each new bin, linear between the old once range and density are taken out."""
    ratio = bin_height(target) / bin_height(source)
    samples = max(round(ratio), 1)
    position = np.interp(
        target[:, None] + bin_height(target) * ((np.arange(samples) + 0.5) / samples - 0.5),
        source,
        np.arange(source.size),
        left=np.nan,
        right=np.nan,
    )
    below = np.minimum(np.nan_to_num(position).astype(int), source.size - 2)
    share = position - below

    def averaged(values: Array) -> Array:
        return (values[:, below] * (1 - share) + values[:, below + 1] * share).mean(axis=-1)

    def flattening(distance: Array, z: Array) -> Array:
        return np.where(distance > 0, distance**2 * np.exp(z / _SCALE_HEIGHT), np.nan)

    level = signal.scaled(flattening(old_range, source)).rearranged(averaged, flag=False)
    level = level.scaled(1 / flattening(new_range, target))
    flags = np.broadcast_to(signal.flag, signal.value.shape)
    flag = np.bitwise_or.reduce(flags[:, below] | flags[:, below + 1], axis=-1)
    return replace(level, variance=level.variance / ratio, flag=flag).fields("counts")
