"""Put the shot at range zero: bins before it, a late trigger, and the lag of analog channels."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import with_history
from xlidar.io.archive.settings import by_time_and_channel
from xlidar.model.arguments import Kind, in_si, whole_number
from xlidar.model.axes import with_geometry
from xlidar.model.errors import LidarError
from xlidar.model.instrument import spread
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical
from xlidar.physics.constants import SPEED_OF_LIGHT

_DELAY = Kind("a duration", "s", "250 ns", limits=(-1e-2, 1e-2), doubtful=(1e-2, np.inf))
_PRIMARY_BIN = Kind("a length", "m", "7.5 m", limits=(0.1, 150))
_BINS = Kind("a number of bins", "1", "382", limits=(0, np.inf))


def with_delays(
    data: xr.Dataset, apply_bin_shift: Physical, bins_before_shot: Any, trigger_delay: Physical
) -> xr.Dataset:
    """Move each channel by whole bins, and the ranges of all by the trigger's delay."""
    if apply_bin_shift is False:
        apply_bin_shift = None
    if apply_bin_shift is None and bins_before_shot is None and trigger_delay is None:
        return data
    distance = data["range"].variable
    if distance.size < 2:
        raise LidarError("Profiles of one bin cannot be shifted. Leave the delays out.")
    width = float(distance[1] - distance[0])
    skip = np.zeros((data.sizes["time"], data.sizes["channel"]), int)
    parameters: dict[str, Any] = {}
    if apply_bin_shift is not None:
        parameters["apply_bin_shift"] = primary = _primary_bin(apply_bin_shift, width)
        if "bin_shift" in data.coords:
            lag = np.nan_to_num(by_time_and_channel(data, "bin_shift")) * primary / width
            skip += np.ceil(np.clip(lag, 0, distance.size) - 0.5).astype(int)
            data = data.drop_vars("bin_shift")
    if bins_before_shot is not None:
        if isinstance(bins_before_shot, Mapping):
            labels = data.channel.values.tolist()
            if unknown := [label for label in bins_before_shot if label not in labels]:
                raise LidarError(f"bins_before_shot names {unknown}. Use the channels {labels}.")
            bins_before_shot = {**dict.fromkeys(labels, 0), **bins_before_shot}
        before = spread(data, bins_before_shot, _BINS, "bins_before_shot", along="channel")
        for value in np.unique(before.values):
            whole_number(float(value), "bins_before_shot", least=0, most=distance.size - 1)
        parameters["bins_before_shot"] = before
        skip += by_time_and_channel(data.assign(before=before), "before").astype(int)
    offset = 0.0
    if trigger_delay is not None:
        parameters["trigger_delay"] = delay = in_si(trigger_delay, _DELAY, "trigger_delay")
        offset = SPEED_OF_LIGHT * delay / 2
    bins = distance.size - int(skip.max())
    first = int(np.searchsorted(distance.values + offset, 0, side="right"))
    if first >= bins:
        raise LidarError(
            f"{' and '.join(parameters)} leave none of the {distance.size} bins. Check the values."
        )
    moved = data.isel(altitude=slice(first, bins))
    skipped = xr.Variable(("time", "channel"), skip + first)
    for name in data.data_vars:
        if "altitude" in data[name].dims:
            moved[name] = _shifted(data.variables[name], skipped, bins - first)
    ranges = ("altitude", distance.values[first:bins] + offset, distance.attrs)
    return with_history(with_geometry(moved.assign_coords(range=ranges)), "delays", parameters)


def _primary_bin(given: Physical, width: float) -> float:
    if given is True:
        raise LidarError(
            "The header counts the bin shift in the recorder's primary bins, and does not say how "
            "long they are. Give apply_bin_shift='7.5 m' for a 20 MHz recorder, or '3.75 m' for "
            "a 40 MHz one."
        )
    primary = in_si(given, _PRIMARY_BIN, "apply_bin_shift")
    if primary > 1.01 * width:
        raise LidarError(
            f"apply_bin_shift is {primary:g} m, but a primary bin cannot be longer than the "
            f"files' bins of {width:g} m. Give the recorder's finest bin."
        )
    return primary


def _shifted(variable: xr.Variable, skip: xr.Variable, bins: int) -> xr.Variable:
    kernel, output = functools.partial(_take, bins), Output(dtype=variable.dtype)
    inputs = {"values": variable, "skip": skip}
    moved = map_profiles(kernel, inputs, {"shifted": output}, {"altitude": bins})["shifted"]
    return xr.Variable(moved.dims, moved.data, variable.attrs)


def _take(bins: int, values: Array, skip: Array) -> dict[str, Array]:
    return {"shifted": np.take_along_axis(values, skip + np.arange(bins), axis=1)}
