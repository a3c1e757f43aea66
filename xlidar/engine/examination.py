"""Find out, before a step, what xarray's own operations have left stale in its input.

The findings travel as private coordinates: `pack` restates the noise by them, and steps that use
shots or combine profiles ask for theirs.
"""

import functools
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_nights, map_profiles
from xlidar.model import arguments as kinds
from xlidar.model import witness
from xlidar.model.arguments import variable_in_si
from xlidar.model.axes import bin_spacing, has_dates
from xlidar.model.errors import warn
from xlidar.model.flags import FLAG_DTYPE, Flag
from xlidar.model.instrument import coordinate_or, is_analog, peek
from xlidar.model.nights import Nights
from xlidar.model.packed import Output
from xlidar.model.recognition import steps_of
from xlidar.model.types import Array
from xlidar.model.variables import FLAGS, LEVEL, OVERLAP, SUMMED, attributes, parent_of
from xlidar.model.witness import Testimony
from xlidar.uncertainty.estimates import is_optimal_estimate
from xlidar.uncertainty.filtering import Filtering, filtering_of
from xlidar.uncertainty.noise import bits_of, flag_of, is_poisson, noise_of
from xlidar.uncertainty.scatter import Expectation, audit
from xlidar.uncertainty.windows import overlap_of

#: Profiles are judged together up to a pause of this many seconds, and no more than so many.
_PAUSE, _MOST_PROFILES = 6 * 3600, 256


def examined(data: xr.Dataset) -> xr.Dataset:
    """Data in our model, with the findings in place of their witnesses."""
    data, name = _with_window_in_seconds(data), _audited_name(data)
    testimony = Testimony.of(data)
    findings = {} if name is None else _audited(data, name, testimony)
    stated = any(parent_of(str(other)) for other in data.data_vars)
    stale = stated and (testimony.mixed or (name is not None and _lost_its_filters(data, name)))
    if stale:
        findings[LEVEL] = findings.get(LEVEL, xr.Variable((), np.nan)).fillna(1.0)
    level = peek(findings[LEVEL]) if LEVEL in findings else None
    if stale or (level is not None and np.isfinite(level).any()):
        warn(
            "The data have been averaged, summed or interpolated outside xlidar, so their "
            "uncertainties no longer hold. The noise is estimated from the scatter where that "
            "tells it, and the result is flagged RESAMPLED. Go back to the data before that step, "
            "and use .lidar.integrate() for sums, means and sliding windows, .lidar.regrid() for "
            "other altitudes, and .lidar.smooth() for running means in altitude."
        )
    if name == "counts":
        summed = findings.pop("summed")
        findings |= _exposure(data, testimony, summed)
        findings[SUMMED] = _rolled_shots(data, summed, findings[OVERLAP])
    findings.pop("summed", None)
    data = data.drop_vars(witness.WITNESSES, errors="ignore").assign_coords(findings)
    if stale:
        data = data.assign({n: _marked(data.variables[n]) for n in FLAGS if n in data.data_vars})
    return data


def _with_window_in_seconds(data: xr.Dataset) -> xr.Dataset:
    given = data.variables.get("window_length")
    if given is None or (
        given.attrs == attributes("window_length") and "window_length" in data.coords
    ):
        return data
    value = given.values.item() if given.dtype.kind in "OU" and given.size == 1 else given
    seconds = variable_in_si(value, kinds.PERIOD, "window_length")
    return data.assign_coords(
        window_length=(seconds.dims, seconds.data, attributes("window_length"))
    )


def _lost_its_filters(data: xr.Dataset, name: str) -> bool:
    """Whether the attributes that say how the noise was smoothed are gone, or of one part only."""
    if is_optimal_estimate(data, name):  # its resolution comes from no filter
        return False
    resolution = data.variables.get("vertical_resolution")
    if resolution is None or not filtering_of(data, name):
        return resolution is not None
    if resolution.ndim < 2 or (values := peek(resolution)) is None:
        return resolution.ndim > 1
    return bool(np.fmax.reduce(values, axis=None) > 1.01 * np.fmin.reduce(values, axis=None))


def _audited_name(data: xr.Dataset) -> str | None:
    """The main profile, if it is counts or our product. Another's noise is its maker's affair."""
    for name in witness.PROFILES:
        if name in data.data_vars and "altitude" in data[name].dims:
            ours = name == "counts" or f"{name}_uncertainty_random" in data.data_vars
            return (
                name if ours and "altitude" in data.indexes and data.sizes["altitude"] > 1 else None
            )
    return None


def _audited(data: xr.Dataset, name: str, testimony: Testimony) -> dict[Hashable, xr.Variable]:
    value = data.variables[name]
    seconds = _seconds(data) if "time" in data.dims else np.zeros(1)
    inputs = {
        "value": value,
        "seconds": xr.Variable("time", seconds),
        "analog": is_analog(data),
        "window": coordinate_or(data, "window_length", 0.0),
        "noise": noise_of(data, name),
        "flag": flag_of(data, name),
        **{key: data.variables[key] for key in testimony.unheard if value.chunks is not None},
    }
    bins = 0
    if testimony.in_altitude:
        ratio = witness.bins_in_one(data, mixed=True)
        bins = 1 if ratio is None else max(round(float(ratio)), 1)
        inputs[witness.OF_ALTITUDE] = data.variables.get(witness.OF_ALTITUDE)
    given = {key: variable for key, variable in inputs.items() if variable is not None}
    order = None if (np.diff(seconds) >= 0).all() else np.argsort(seconds, kind="stable")
    if order is not None:
        given = {key: v.isel(time=order, missing_dims="ignore") for key, v in given.items()}
    expected = Expectation(
        tuple(Filtering.of(data, name).correlation.tolist()),
        is_counts=name == "counts",
        is_poisson=is_poisson(data, name),
        is_weak="density" in steps_of(data, name),
        is_fitted=is_optimal_estimate(data, name),
        mixed=testimony.mixed,
        bins_mixed=bins,
        is_even=witness.is_even(data),
    )
    edges = _groups(np.sort(seconds))
    found = map_nights(
        functools.partial(audit, expected),
        Nights(np.zeros(edges.size - 1, "datetime64[ns]"), edges),
        given,
        dict.fromkeys(("level", "overlap", "summed"), Output(("time",), np.float32)),
        together=True,
    )
    back = 0 if "time" not in data.dims else slice(None) if order is None else np.argsort(order)
    return {
        key: v.isel(time=back)
        for key, v in zip((LEVEL, OVERLAP, "summed"), found.values(), strict=True)
    }


def _seconds(data: xr.Dataset) -> Array:
    if has_dates(data) and not np.isnat(time := data.variables["time"].values).any():
        return (time - time[0]) / np.timedelta64(1, "s")
    return np.arange(data.sizes["time"], dtype=float)


def _groups(seconds: Array) -> Array:
    """The first profile of each group, and one past the last."""
    starts = np.flatnonzero(np.r_[True, np.diff(seconds) >= _PAUSE])
    sizes = np.diff(np.r_[starts, seconds.size])
    size = np.repeat(sizes, sizes)
    part = (np.arange(seconds.size) - np.repeat(starts, sizes)) * -(-size // _MOST_PROFILES) // size
    return np.union1d(np.r_[starts, seconds.size], np.flatnonzero(np.diff(part)) + 1)


def _marked(flag: xr.Variable) -> xr.Variable:
    """A flag that has been summed or averaged, as whole bits. A sum of bits means nothing."""
    bits = bits_of(flag) if flag.dtype.kind == "f" or flag.dtype == FLAG_DTYPE else 0 * flag
    marked = bits.astype(FLAG_DTYPE) | Flag.RESAMPLED.value
    return xr.Variable(flag.dims, marked.data, attributes("quality_flag"))


def _exposure(
    data: xr.Dataset, testimony: Testimony, summed: xr.Variable
) -> dict[Hashable, xr.Variable]:
    """The shots and the length of a bin, where they are no longer what the coordinates imply."""
    coords = {}
    if (bins := witness.bins_in_one(data, testimony.in_altitude)) is not None:
        length = data.variables["bin_length"] if "bin_length" in data.coords else None
        length = bin_spacing(data) / bins if length is None else length
        # A sum of bins is as long as they are together; a mean or a selection is not.
        grown = bins + (1 - bins) * (summed == 0) if testimony.in_altitude else None
        if (
            grown is None
            or "bin_length" in data.coords
            or peek(summed) is None
            or (summed == 0).any()
        ):
            coords["bin_length"] = length if grown is None else length * grown
    if testimony.in_time and (shots := _estimated_shots(data, summed)) is not None:
        coords["estimated_shots"] = shots
    return {name: xr.Variable(v.dims, v.data, attributes(name)) for name, v in coords.items()}


def _rolled_shots(data: xr.Dataset, summed: xr.Variable, overlap: xr.Variable) -> xr.Variable:
    """How many times its `shots` a profile holds after a running window; NaN if that is unknown."""
    record = witness.recorded(data)
    # `rolling` makes floats and drops the encoding, which shows that it came after the shots did.
    came_after = bool(record.get("first_integer")) and data["counts"].dtype.kind == "f"
    came_after |= "first_shots" in record and not data.variables["counts"].encoding
    ours = "integrate" in steps_of(data, "counts")
    if came_after and not ours:
        overlap = overlap_of(data.assign_coords({OVERLAP: overlap}))
    inputs = {"summed": summed, "overlap": overlap, "shots": coordinate_or(data, "shots", np.nan)}
    kernel = functools.partial(_rolled, came_after, record.get("first_shots", np.nan))
    return map_profiles(kernel, inputs, {SUMMED: Output(())})[SUMMED]


def _rolled(
    came_after: bool, first_shots: float, summed: Array, overlap: Array, shots: Array
) -> dict[str, Array]:
    is_stale = (overlap > 1.2) & ~(abs(shots / (overlap * first_shots) - 1) < 0.25)
    guess = np.where((summed == 1) & came_after, np.rint(overlap), np.nan)
    return {SUMMED: np.where(is_stale, guess, 1.0)}


def _estimated_shots(data: xr.Dataset, summed: xr.Variable) -> xr.Variable | None:
    """The shots of profiles that xarray has combined; None if the user has seen to them."""
    most, count = witness.recorded(data).get("shots", np.nan), witness.profiles_in_one(data)
    factor = 1 + (count - 1) * (summed == 1)
    if "estimated_shots" in data.coords:
        return data.variables["estimated_shots"] * factor
    if "shots" not in data.coords:
        return most * factor if most > 0 else None
    shots = data.variables["shots"]
    restated = (shots > 0.75 * count * most) & (shots < 1.25 * count * most) & (count > 1)
    if restated.chunks is None and 2 * restated.sum() > restated.size:
        return None
    return shots * (1 + (factor - 1) * ~restated)
