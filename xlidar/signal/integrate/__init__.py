"""Gather data in coarser bins of time and altitude: sums of counts, and means of products."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine import graph
from xlidar.engine.blocks import map_nights, map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import as_variable, in_si
from xlidar.model.axes import OFFSETS, altitudes, even_bin_height
from xlidar.model.errors import LidarError, warn
from xlidar.model.flags import Flag, flag_where
from xlidar.model.nights import Nights, in_nights
from xlidar.model.packed import Output, Packed
from xlidar.model.types import Array, Physical
from xlidar.model.units import conversion
from xlidar.model.variables import FINDINGS, attributes
from xlidar.numerics.groups import group_sums
from xlidar.signal.integrate.time_bins import Clock, TimeBins, checked_clock
from xlidar.signal.linear_step import labelled_like, stepped, values_along, with_top
from xlidar.uncertainty import sums
from xlidar.uncertainty.estimates import refuse_other_levels
from xlidar.uncertainty.filtering import Filtering
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs
from xlidar.uncertainty.windows import Windows, windows_of

#: The coordinates that are summed over the profiles that take part.
_SUMMED = ("shots", "estimated_shots", "duration")
#: The most blocks of lazy sums that are joined. With more, a look at one night would read many.
_MOST_JOINED = 4


@dataclass(frozen=True)
class _Settings:
    clock: Clock | None
    #: How many bins make a new one.
    factor: int
    is_sum: bool


@operation
def integrate(
    data: xr.Dataset, time: Physical = None, *, altitude: Physical = None, step: Physical = None
) -> xr.Dataset:
    """Sum counts, or average any product, over time, altitude or both.

    Profiles that are NaN throughout drop out, and their shots with them; so do counts without
    shots. In counts, a hole in one profile is made up for by the others in its time bin, and
    flagged. The mean of a product needs half of its bin's profiles at an altitude. Its photon
    noise averages down, and its other errors do not.

    Parameters
    ----------
    time
        A duration, such as ``"15 min"``, or ``"night"``. Bins start on the clock (UTC) and never
        span two nights. Only those that hold profiles are returned, each at the mean time of its
        profiles. With ``"night"`` a coordinate `night` gives each evening's date.
    altitude
        The height of a bin, which is rounded to a whole number of the present ones. They are
        taken from the lowest on; a remainder at the top is left out.
    step
        A duration shorter than `time`, for sliding windows that start so often. The coordinate
        `window_length` tells later steps that neighbours share their noise.

    Returns
    -------
    xarray.Dataset
        `counts`, or the product's variables, with uncertainties and flags; and the summed
        `shots` and `duration`. `start_offset` and `end_offset` say how far each bin's profiles
        reach from its time, and become the time bounds of a saved file.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h")
    >>> dict(raw.counts.sizes)
    {'time': 20, 'altitude': 1200}
    >>> summed = raw.lidar.integrate(time="15 min", altitude="300 m")
    >>> dict(summed.counts.sizes)
    {'time': 4, 'altitude': 400}
    """
    if time is None and altitude is None:
        raise LidarError("integrate needs time, altitude or both, as in time='15 min'.")
    _refuse_step(step, time)
    factor, height = _bins_to_sum(data, altitude)
    coords: dict[Any, xr.Variable] = {}
    parameters: dict[str, Any] = {"time": None, "altitude": height}
    clock = nights = bins = None
    if time is not None:
        _refuse_without_profiles(data)
        data, nights = in_nights(data, "integrate(time=...)")
        times, clock = data.variables["time"].values, Clock()
        parameters["time"] = time if _is_night(time) else in_si(time, kinds.DURATION, "time")
        if step is not None:
            parameters["step"] = in_si(step, kinds.DURATION, "step")
        if not _is_night(time):
            clock = checked_clock(times, nights, parameters["time"], parameters.get("step"))
        bins = TimeBins.of(times, nights.edges, clock)
        coords |= _coarse_times(data, nights, bins, clock)
    if factor > 1:
        coords |= _coarse_altitudes(data, coords, factor)

    dims = ["time"] * (time is not None) + ["altitude"] * (altitude is not None)
    is_sum = "counts" in data.data_vars
    main = "counts" if is_sum else _main_variable(data, dims)
    if factor > 1:
        refuse_other_levels(data, main, "integrate(altitude=...)")
    windows = None if time is None else windows_of(data)

    def run(name: str, packed: Packed, outputs: Mapping[str, Output]) -> dict[str, xr.Variable]:
        along = packed.parts["value"].dims
        in_time = "time" in along and windows is not None
        settings = _Settings(
            clock if in_time else None, factor if "altitude" in along else 1, is_sum
        )
        beside = _beside(data, name, in_time) if name == main else {}
        outputs = {
            **outputs,
            **{k: Output(("altitude",) * ("altitude" in v.dims)) for k, v in beside.items()},
        }
        kernel = functools.partial(_integrate, settings, name)
        inputs: dict[str, xr.Variable | Packed] = {
            "profiles": packed,
            "beside": Packed(dict, beside),
        }
        sizes = {"altitude": data.sizes.get("altitude", 0) // factor}
        if nights is None or bins is None or windows is None or not in_time:
            return map_profiles(kernel, inputs, outputs, sizes)
        outputs = {key: Output(("time", *out.dims), out.dtype) for key, out in outputs.items()}
        inputs["windows"] = windows
        scale = data.variables.get("millivolts_per_count")
        if is_sum and scale is not None and "time" in scale.dims:
            if scale.chunks is None:
                _refuse_mixed_scales(scale.transpose("time", ...).values, bins)
            else:
                inputs["scale"] = scale
        together = step is None  # sliding windows hold each profile many times over
        return map_nights(kernel, nights, inputs, outputs, sizes, rows=bins.rows, together=together)

    if is_sum:
        counts = pack(data, main, as_float=time is None or "time" not in data[main].dims)
        fields = run(main, counts, profile_outputs(main, sources_of(data, main)))
        fields = _in_fewer_blocks(fields, data.variables[main].size // fields[main].size)
    else:
        fields = stepped(data, dims, run)
    for name in fields.keys() & data.coords.keys():
        summed = fields.pop(name)
        coords[name] = xr.Variable(summed.dims, summed.data, attributes(str(name)))

    attrs = {}
    if factor > 1 and (filtering := Filtering.of(data, main)).is_smoothed:
        filtering = filtering.then(np.ones(factor), keep_every=factor)
        attrs, coords = (
            filtering.attributes(),
            coords | filtering.resolution(coords["altitude"].size),
        )
    if time is not None:
        data = data.drop_vars(FINDINGS, errors="ignore")
    result = product(
        data, main, "integrate", fields, coords=coords, attrs=attrs, parameters=parameters
    )
    return result if is_sum else with_top(labelled_like(data, result), main)


def _integrate(
    settings: _Settings,
    name: str,
    profiles: Profiles,
    beside: dict[str, Array],
    windows: Windows | None = None,
    nights: Array | None = None,
    scale: Array | None = None,
) -> dict[str, Array]:
    if settings.clock is not None and windows is not None:
        nights = np.array([0, len(windows.time)]) if nights is None else nights
        bins = TimeBins.of(windows.time, nights, settings.clock)
        members, edges = bins.members, bins.edges
        if scale is not None:
            _refuse_mixed_scales(scale, bins)
        if settings.is_sum and "shots" in beside:
            profiles = _with_shots(profiles, beside["shots"], nights)
        profiles = sums.gathered(profiles, windows, members, edges, nights)
        if settings.clock.slides:
            beside = {k: v if len(v) == 1 else v[members] for k, v in beside.items()}
        in_time = sums.summed_in_time if settings.is_sum else sums.averaged_in_time
        profiles, used = in_time(profiles, edges)
        shots = np.where(used, beside.get("shots", 1.0), 0.0)
        energy = beside.get("pulse_energy")
        beside = {k: group_sums(np.where(used, v, 0.0), edges) for k, v in beside.items()}
        if energy is not None:
            fired = np.where(shots > 0, energy * shots, 0.0)
            beside["pulse_energy"] = group_sums(fired, edges) / group_sums(shots, edges)
    factor = settings.factor
    if (background := beside.get("background")) is not None:
        varies = background.shape[1] > 1
        beside["background"] = sums.bin_sums(background, factor) if varies else background * factor
    profiles = sums.summed_in_altitude(profiles, factor)
    return {**beside, **(profiles if settings.is_sum else profiles.scaled(1 / factor)).fields(name)}


def _with_shots(counts: Profiles, shots: Array, nights: Array) -> Profiles:
    """Counts without shots would spoil the rate of a sum. In a night with none, they may stay."""
    fired = shots > 0
    if not fired.all():
        fired = fired | np.repeat(group_sums(fired, nights) == 0, np.diff(nights), axis=0)
    if fired.all():
        return counts
    flag = counts.flag | flag_where(~fired, Flag.MISSING_DATA)
    return replace(counts, value=np.where(fired, counts.value, np.nan), flag=flag)


def _beside(data: xr.Dataset, name: str, in_time: bool) -> dict[str, xr.Variable]:
    """What goes through the kernel with the main variable."""
    names = [*_SUMMED] if in_time else []
    if in_time and "pulse_energy" in data.coords and "time" in data["pulse_energy"].dims:
        names.append("pulse_energy")
    names += ["background"] * (name == "counts")
    return {key: data.variables[key] for key in names if key in data.variables}


def _is_night(time: Physical) -> bool:
    return isinstance(time, str) and time == "night"


def _main_variable(data: xr.Dataset, dims: list[str]) -> str:
    names = values_along(data, dims)
    if not names or not set(dims) <= set(data[names[0]].dims):
        raise LidarError(
            f"integrate needs values along {' and '.join(dims)}, but the data hold "
            f"{', '.join(map(repr, data.data_vars)) or 'no variables'}. Call it on profiles."
        )
    if "ab_covariance" in data and "a" in names and "air_temperature" not in data:
        raise LidarError(
            "Calibrations are not averaged by integrate. Give them all to raman_temperature, which "
            "takes each night's mean, or fit summed counts with raman_calibration(pool='1 h')."
        )
    return names[0]


def _refuse_step(step: Physical, time: Physical) -> None:
    if step is None:
        return
    if conversion(str(as_variable(step, "step").attrs.get("units", "s")), "m") is not None:
        raise LidarError(
            "step is for sliding windows in time. For a running mean in altitude leave it out, "
            "and use .lidar.smooth('1 km')."
        )
    if time is None or _is_night(time):
        raise LidarError("step needs the length of the windows, as in time='1 h', step='10 min'.")


def _refuse_without_profiles(data: xr.Dataset) -> None:
    if "time" not in data.coords and {"night", "month", "season", "year"} & set(data.coords):
        raise LidarError(
            "integrate(time=...) works within a night, but these values are each of a night or "
            "more. For means over nights use .lidar.climatology() on the nightly ones."
        )


def _in_fewer_blocks(fields: dict[str, xr.Variable], shrunk: int) -> dict[str, xr.Variable]:
    """Join blocks that the sums have made small, on which dask would spend more than the work."""
    # Later steps hold each value several times over, as its errors.
    joined = min(shrunk // 3, _MOST_JOINED)
    lengths = fields["counts"].chunksizes.get("time", ())
    if joined < 2 or len(lengths) < 4 * joined:  # few blocks are better left to as many cores
        return fields
    return graph.joined(fields, "time", joined)


def _bins_to_sum(data: xr.Dataset, wanted: Physical) -> tuple[int, float | None]:
    """How many bins make a new one, and its height."""
    if wanted is None:
        return 1, None
    altitude, height = altitudes(data), in_si(wanted, kinds.LENGTH, "altitude")
    step = even_bin_height(altitude, "integrate(altitude=...)")
    factor = round(height / step)
    if not 1 <= factor <= altitude.size // 2:
        raise LidarError(
            f"altitude is {height:g} m, but the data have {altitude.size} bins of {step:g} m. "
            f"Give a height from {step:g} m to {altitude.size // 2 * step:g} m, with its units."
        )
    if abs(factor * step / height - 1) > 0.05:
        warn(f"Bins of {step:g} m cannot make {height:g} m; the new ones are {factor * step:g} m.")
    return factor, factor * step


def _refuse_mixed_scales(scale: Array, bins: TimeBins) -> None:
    values, starts = scale[bins.members], bins.edges[:-1]
    if (np.fmax.reduceat(values, starts) > 1.001 * np.fmin.reduceat(values, starts)).any():
        raise LidarError(
            "The input range of an analog channel changes within a time bin, so its counts do "
            "not add. Sum each part alone, or open the recorder's own files with "
            "open_raw(rescale_analog=True)."
        )


def _coarse_times(
    data: xr.Dataset, nights: Nights, bins: TimeBins, clock: Clock
) -> dict[Hashable, xr.Variable]:
    """The coordinates along time, but for those that the kernel sums."""
    coords = {
        name: bins.coordinate(data, name, nights, clock)
        for name in data.coords
        if "time" in data[name].dims and name not in (*_SUMMED, *FINDINGS, *OFFSETS)
    }
    coords |= bins.offsets(data, coords["time"].values)
    if clock.length is None and "night" not in data.dims:
        coords["night"] = xr.Variable("time", nights.dates, attributes("night"))
    before = data.variables.get("window_length")
    if clock.slides or before is not None:
        length = bins.window_length(data.variables["time"].values, nights, before)
        coords["window_length"] = xr.Variable(length.dims, length.data, attributes("window_length"))
    return coords


def _coarse_altitudes(
    data: xr.Dataset, in_time: Mapping[Hashable, xr.Variable], factor: int
) -> dict[Hashable, xr.Variable]:
    """`altitude` and `range` at the middle of the new bins, and their length if it is stated.

    Those that change from profile to profile are taken from the coordinates `in_time`, if there.
    """
    given = {**data.variables, **in_time}
    coords: dict[Hashable, xr.Variable] = {}
    for name in data.coords.keys() & {"altitude", "range"}:
        variable = given[name].to_base_variable().transpose(..., "altitude")
        stop = variable.shape[-1] // factor * factor
        middle = (
            variable.data[..., :stop:factor] + variable.data[..., factor - 1 : stop : factor]
        ) / 2
        coords[name] = xr.Variable(variable.dims, middle, variable.attrs)
    if "bin_length" in data.coords and "counts" in data.data_vars:
        length = given["bin_length"]
        coords["bin_length"] = length.copy(data=length.data * factor)
    return coords
