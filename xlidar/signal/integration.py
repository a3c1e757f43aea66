"""Sum counts into coarser bins of time and altitude."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si
from xlidar.model.axes import altitudes, even_bin_height
from xlidar.model.blocks import Output, Packed, map_nights, map_profiles
from xlidar.model.errors import LidarError, warn
from xlidar.model.filtering import Filtering
from xlidar.model.nights import Nights, in_nights
from xlidar.model.noise import pack, sources_of
from xlidar.model.operation import operation, product
from xlidar.model.profiles import Profiles, profile_outputs
from xlidar.model.recognition import input_name
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes
from xlidar.signal import sums

#: What is summed over the profiles that take part, besides the counts.
_SUMMED = ("shots", "duration", "background")
#: The most blocks of lazy sums that are joined. With more, a look at one night would read many.
_MOST_JOINED = 4


@operation
def integrate(data: xr.Dataset, time: Physical = None, *, altitude: Physical = None) -> xr.Dataset:
    """Sum counts over time, altitude or both.

    Profiles that are NaN throughout drop out of the sums, and their shots with them. A hole in
    one profile is made up for by the others in its time bin, and flagged.

    Parameters
    ----------
    time
        A duration, such as ``"15 min"``, or ``"night"``. Bins start on the clock (UTC) and never
        span two nights. Only those that hold profiles are returned, each at the mean time of its
        profiles. With ``"night"`` a coordinate `night` gives each evening's date.
    altitude
        The height of a bin, which is rounded to a whole number of the present ones. They are
        taken from the lowest on; a remainder at the top is left out.

    Returns
    -------
    xarray.Dataset
        `counts`, with its uncertainties and flag, and the summed `shots` and `duration`.
    """
    input_name(data, "integrate", "counts")
    if time is None and altitude is None:
        raise LidarError("integrate needs time, altitude or both, as in time='15 min'.")
    factor, step = _bins_to_sum(altitudes(data), altitude)
    coords: dict[Any, xr.Variable] = {}
    parameters: dict[str, Any] = {"time": None, "altitude": step and factor * step}
    if time is not None:
        data, nights = in_nights(data, "integrate(time=...)")
        by_night = isinstance(time, str) and time == "night"
        parameters["time"] = time if by_night else in_si(time, kinds.DURATION, "time")
        edges = nights.edges if by_night else _clock_edges(data, nights, parameters["time"])
        _refuse_mixed_scales(data, edges)
        coords |= _coarse_times(data, edges)
        if by_night:
            coords["night"] = xr.Variable("time", nights.dates, attributes("night"))
    if factor > 1:
        coords |= _coarse_altitudes(data, factor)

    beside = {name: data.variables[name] for name in _SUMMED if name in data.variables}
    if "pulse_energy" in data.coords and "time" in data["pulse_energy"].dims:
        beside["pulse_energy"] = data.variables["pulse_energy"]
    inputs = {"counts": pack(data, "counts"), "beside": Packed(dict, beside)}
    sizes = {"altitude": data.sizes["altitude"] // factor}
    lead = () if time is None else ("time",)
    outputs = profile_outputs("counts", sources_of(data, "counts"), (*lead, "altitude"))
    for name, variable in beside.items():
        if time is not None or name == "background":
            outputs[name] = Output((*lead, "altitude") if "altitude" in variable.dims else lead)
    kernel = functools.partial(_integrate, factor)
    if time is None:
        fields = map_profiles(kernel, inputs, outputs, sizes)
    else:
        group = xr.Variable("time", np.repeat(np.arange(edges.size - 1), np.diff(edges)))
        rows = np.diff(np.searchsorted(edges, nights.edges))
        fields = map_nights(kernel, nights, {**inputs, "group": group}, outputs, sizes, rows=rows)
    fields = _in_fewer_blocks(fields, data.variables["counts"].size // fields["counts"].size)
    for name in beside.keys() & fields.keys() & data.coords.keys():
        summed = fields.pop(name)
        coords[name] = xr.Variable(summed.dims, summed.data, attributes(name))

    attrs = {}
    if factor > 1 and (filtering := Filtering.of(data, "counts")).is_smoothed:
        filtering = filtering.then(np.ones(factor), keep_every=factor)
        attrs, coords = filtering.attributes(), coords | filtering.resolution(sizes["altitude"])
    return product(
        data, "counts", "integrate", fields, coords=coords, attrs=attrs, parameters=parameters
    )


def _integrate(
    factor: int, counts: Profiles, beside: dict[str, Array], group: Array | None = None
) -> dict[str, Array]:
    if group is not None:
        edges = np.r_[0, np.flatnonzero(np.diff(group[:, 0])) + 1, len(group)]
        counts, used = sums.summed_in_time(counts, edges)
        shots = np.where(used, beside.get("shots", 1.0), 0.0)
        energy = beside.get("pulse_energy")
        beside = {k: sums.group_sums(np.where(used, v, 0.0), edges) for k, v in beside.items()}
        if energy is not None:
            fired = np.where(shots > 0, energy * shots, 0.0)
            beside["pulse_energy"] = sums.group_sums(fired, edges) / sums.group_sums(shots, edges)
    if (background := beside.get("background")) is not None:
        varies = background.shape[1] > 1
        beside["background"] = sums.bin_sums(background, factor) if varies else background * factor
    return {**beside, **sums.summed_in_altitude(counts, factor).fields("counts")}


def _in_fewer_blocks(fields: dict[str, xr.Variable], shrunk: int) -> dict[str, xr.Variable]:
    """Join blocks that the sums have made small, on which dask would spend more than the work."""
    # Later steps hold each value several times over, as its errors.
    joined = min(shrunk // 3, _MOST_JOINED)
    lengths = fields["counts"].chunksizes.get("time", ())
    if joined < 2 or len(lengths) < 4 * joined:  # few blocks are better left to as many cores
        return fields
    longer = tuple(sum(lengths[i : i + joined]) for i in range(0, len(lengths), joined))
    return {name: field.chunk({"time": longer}) for name, field in fields.items()}


def _bins_to_sum(altitude: Array, wanted: Physical) -> tuple[int, float | None]:
    """How many bins make a new one, and their height."""
    if wanted is None:
        return 1, None
    height = in_si(wanted, kinds.LENGTH, "altitude")
    step = even_bin_height(altitude, "integrate(altitude=...)")
    factor = round(height / step)
    if not 1 <= factor <= altitude.size // 2:
        raise LidarError(
            f"altitude is {height:g} m, but the data have {altitude.size} bins of {step:g} m. "
            f"Give a height from {step:g} m to {altitude.size // 2 * step:g} m, with its units."
        )
    if abs(factor * step / height - 1) > 0.05:
        warn(f"Bins of {step:g} m cannot make {height:g} m; the new ones are {factor * step:g} m.")
    return factor, step


def _clock_edges(data: xr.Dataset, nights: Nights, seconds: float) -> Array:
    """The first profile of each time bin, and one past the last."""
    time = data.variables["time"].values.astype(np.int64)
    steps = np.diff(time)[np.diff(nights.of_profiles) == 0] / 1e9
    spacing = float(steps.min()) if steps.size else 0.0
    if seconds < max(spacing / 2, 1e-3):
        raise LidarError(
            f"time is {seconds:g} s, but the profiles are {spacing:g} s apart or more. "
            "Give a longer duration, with its units, as in time='15 min'."
        )
    slot = time // round(seconds * 1e9)
    return np.union1d(np.flatnonzero(np.diff(slot)) + 1, nights.edges)


def _refuse_mixed_scales(data: xr.Dataset, edges: Array) -> None:
    scale = data.variables.get("millivolts_per_count")
    if scale is None or "time" not in scale.dims or scale.chunks is not None:
        return
    values = scale.transpose("time", ...).values
    if (np.fmax.reduceat(values, edges[:-1]) > 1.001 * np.fmin.reduceat(values, edges[:-1])).any():
        raise LidarError(
            "The input range of an analog channel changes within a time bin, so its counts do "
            "not add. Open the files with open_raw(rescale_analog=True), or sum each part alone."
        )


def _coarse_times(data: xr.Dataset, edges: Array) -> dict[Hashable, xr.Variable]:
    """Coordinates along time: the mean of numbers and times in each bin, the first of the rest."""
    starts, counts = edges[:-1], np.diff(edges)
    coords = {}
    for name in data.coords:
        variable = data.variables[name].to_base_variable()
        if "time" not in variable.dims or name in _SUMMED:
            continue
        first = variable.isel(time=starts)
        averaged = name == "time" or (variable.dtype.kind == "f" and name != "longitude")
        if averaged and variable.chunks is None:
            axis = variable.get_axis_num("time")
            offsets = variable.values - np.repeat(first.values, counts, axis)
            shift = xr.Variable(first.dims, np.add.reduceat(offsets, starts, axis))
            shift = shift / xr.Variable("time", counts)
            # Whole milliseconds, which is how times are saved.
            values = shift.values.astype("timedelta64[ms]") if name == "time" else shift.values
            first = first.copy(data=first.values + values)
        coords[name] = first
    return coords


def _coarse_altitudes(data: xr.Dataset, factor: int) -> dict[Hashable, xr.Variable]:
    """`altitude` and `range` at the middle of the new bins."""
    coords: dict[Hashable, xr.Variable] = {}
    for name in data.coords.keys() & {"altitude", "range"}:
        variable = data.variables[name].to_base_variable().transpose(..., "altitude")
        stop = variable.shape[-1] // factor * factor
        middle = (
            variable.data[..., :stop:factor] + variable.data[..., factor - 1 : stop : factor]
        ) / 2
        coords[name] = xr.Variable(variable.dims, middle, variable.attrs)
    return coords
