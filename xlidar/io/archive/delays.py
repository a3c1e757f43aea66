"""Put the shot at range zero: bins before it, a late trigger, and the lag of analog channels."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import with_history
from xlidar.model.arguments import Kind, in_si, whole_number
from xlidar.model.axes import even_bin_height, is_ranged, with_geometry
from xlidar.model.errors import LidarError, warn
from xlidar.model.instrument import coordinate_or, spread
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical
from xlidar.physics.constants import SPEED_OF_LIGHT

#: Coordinates in which a reader hands on what its file says of these two arguments.
DELAYS = {"bins_before_shot", "trigger_delay"}

_DELAY = Kind("a duration", "s", "250 ns", limits=(-1e-2, 1e-2), doubtful=(1e-2, np.inf))
_PRIMARY_BIN = Kind("a length", "m", "7.5 m", limits=(0.1, 150))
_BINS = Kind("a number of bins", "1", "382", limits=(0, np.inf))
#: Recorders take light to cover 3e8 m/s, and their bins to be multiples of one of these lengths.
_NOMINAL_SPEED, _NOMINAL_STEPS = 3e8, (0.15, 7.5 / 80)


def with_true_bin_length(data: xr.Dataset) -> xr.Dataset:
    """Stretch the ranges from the nominal bin width, which headers round to centimetres."""
    if not is_ranged(data):
        raise LidarError("true_bin_length needs ranges, which the files do not give. Leave it out.")
    distance = data.variables["range"]
    width = even_bin_height(distance.values, "true_bin_length") if distance.size > 1 else np.nan
    nominal = min((np.rint(width / s) * s for s in _NOMINAL_STEPS), key=lambda w: abs(w - width))
    if not abs(nominal - width) < 0.00501:
        warn(f"Bins of {width:g} m are no nominal ones, so they stay. Leave true_bin_length out.")
        return data
    true = nominal * SPEED_OF_LIGHT / _NOMINAL_SPEED
    data = with_geometry(
        data.assign_coords(range=distance.copy(data=distance.values * true / width))
    )
    return with_history(data, "true_bin_length", {"bin_length": float(true)})


def with_delays(
    data: xr.Dataset, apply_bin_shift: Physical, bins_before_shot: Any, trigger_delay: Physical
) -> xr.Dataset:
    """Move each channel by whole bins, and the ranges of all by the longest delay of a trigger."""
    given = {
        "bins_before_shot": _stated(data, bins_before_shot, _BINS, "bins_before_shot"),
        "trigger_delay": _stated(data, trigger_delay, _DELAY, "trigger_delay"),
    }
    parameters: dict[str, Any] = {name: v for name, v in given.items() if v is not None}
    data = data.drop_vars(DELAYS, errors="ignore")
    if not parameters and (apply_bin_shift is None or apply_bin_shift is False):
        return data
    dim = "bin" if "bin" in data.dims else "altitude"
    size = data.sizes[dim]
    if size < 2:
        raise LidarError("Profiles of one bin cannot be shifted. Leave the delays out.")
    before, delay = (xr.Variable((), 0.0) if v is None else v for v in given.values())
    for value in np.unique(before.values):
        whole_number(abs(float(value)), "bins_before_shot", least=0, most=size - 1)
    skip = before.clip(min=0)
    if dim == "bin":
        if delay.any() or (before < 0).any():
            raise LidarError("A trigger delay needs the width of the bins. Give bin_width=.")
        moved = _moved(data, skip, dim, 0, size - int(skip.max()))
        return with_history(moved, "delays", parameters)

    cosine = np.cos(np.radians(np.nan_to_num(coordinate_or(data, "zenith_angle", 0.0).values)))
    width = even_bin_height(data.variables[dim].values, "A delay") / float(np.mean(cosine))
    if apply_bin_shift is not None and apply_bin_shift is not False:
        parameters["apply_bin_shift"] = primary = _primary_bin(apply_bin_shift, width)
        lag = coordinate_or(data, "bin_shift", 0.0).fillna(0) * primary / width
        skip = skip + np.ceil(lag.clip(0, size) - 0.5 - 1e-9)
        data = data.drop_vars("bin_shift", errors="ignore")
    late = SPEED_OF_LIGHT * delay / 2 - before.clip(max=0) * width
    if bins_before_shot is None and ((before > 0) & (late < -2 * width)).any():
        warn(
            "The files give a first signal bin, and the trigger delay is negative. Both are "
            "applied, though they may tell of the same pre-trigger. If so, pass trigger_delay=0 "
            "or bins_before_shot=0; if not, give the first bin as bins_before_shot=."
        )
    offset = float(late.max())
    skip = skip + ((offset - late) / width).round()
    bins, first = size - int(skip.max()), 0
    if is_ranged(data):
        first = int(np.searchsorted(data.variables["range"].values + offset, 0, side="right"))
    if first >= bins:
        raise LidarError(
            f"{' and '.join(parameters)} leave none of the {size} bins. Check the values."
        )
    moved = _moved(data, skip, dim, first, bins)
    name, by = ("range", offset) if is_ranged(data) else (dim, offset * float(np.mean(cosine)))
    axis = moved.variables[name]
    moved = with_geometry(moved.assign_coords({name: (dim, axis.values + by, axis.attrs)}))
    return with_history(moved, "delays", parameters)


def _stated(data: xr.Dataset, value: Any, kind: Kind, name: str) -> xr.Variable | None:
    """An argument for each channel. For those that it leaves out, the file's value holds."""
    own = data.variables[name].fillna(0) if name in data.coords else None
    if not isinstance(value, Mapping):
        return own if value is None else spread(data, value, kind, name, along="channel")
    labels = np.ravel(coordinate_or(data, "channel", "").values).tolist()
    if unknown := [label for label in value if label not in labels]:
        raise LidarError(f"{name} names {unknown}. Use the channels {labels}.")
    given = spread(data, {**dict.fromkeys(labels, 0), **value}, kind, name, along="channel")
    return given if own is None else given.where(data["channel"].isin(list(value)).variable, own)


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


def _moved(data: xr.Dataset, skip: xr.Variable, dim: str, first: int, stop: int) -> xr.Dataset:
    """The bins from `first` to `stop`, with the values that lay `skip` bins farther out."""
    moved, skip = data.isel({dim: slice(first, stop)}), (skip + first).astype(int)
    for name, variable in data.data_vars.variables.items():
        if dim in variable.dims:
            moved[name] = _shifted(variable, skip, dim, stop - first)
    return moved


def _shifted(variable: xr.Variable, skip: xr.Variable, dim: str, bins: int) -> xr.Variable:
    dims = ["altitude" if one == dim else one for one in variable.dims]
    inputs = {"values": xr.Variable(dims, variable.data), "skip": skip}
    kernel, outputs = functools.partial(_take, bins), {"shifted": Output(dtype=variable.dtype)}
    moved = map_profiles(kernel, inputs, outputs, {"altitude": bins})["shifted"]
    dims = [dim if one == "altitude" else one for one in moved.dims]
    return xr.Variable(dims, moved.data, variable.attrs)


def _take(bins: int, values: Array, skip: Array) -> dict[str, Array]:
    return {"shifted": np.take_along_axis(values, skip + np.arange(bins), axis=1)}
