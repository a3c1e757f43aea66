"""Find the profiles that cloud, stray light or a failing laser have spoiled."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, one_of, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.blocks import Output, Packed, map_nights, map_profiles
from xlidar.model.errors import LidarError
from xlidar.model.flags import Flag, flag_where
from xlidar.model.instrument import aligned, coordinate_or
from xlidar.model.nights import Nights, in_nights
from xlidar.model.noise import pack, sources_of
from xlidar.model.operation import operation, product, standardize
from xlidar.model.profiles import Profiles, profile_outputs
from xlidar.model.recognition import input_name, refuse_after
from xlidar.model.running import median_of_present
from xlidar.model.types import Array, Physical, Window
from xlidar.signal.background import without_background

#: A profile is judged by its mean signal in this many parts of the window, and its background.
_PARTS = 6
#: A departure counts only beyond this many standard deviations of its noise.
_SIGNIFICANT = 4.0
#: How far waves and tides move the density of one part.
_NATURAL = 0.02


@dataclass(frozen=True)
class _Limits:
    max_slope_error: float
    max_shape_error: float
    min_level: float
    dimmed_level: float
    max_background: float


@operation
def screen(
    data: xr.Dataset,
    window: Window = ("30 km", "60 km"),
    *,
    reference: Any = "night",
    max_slope_error: Physical = 0.05,
    max_shape_error: Physical = 0.15,
    min_level: Physical = 1 / 3,
    dimmed_level: Physical = 0.7,
    max_background: float = 3.0,
) -> xr.Dataset:
    """Mask the profiles whose shape, level or background is unlike that of good ones.

    The slope test is that of Gong et al. (2023, section 2.3). Each test allows for the
    profile's noise, and each channel is judged by itself.

    Parameters
    ----------
    window
        The altitudes in which the signal is judged.
    reference
        What good profiles look like: ``"night"`` for the median of the same night; a number for
        the median of that many earlier nights, which also finds a night that is bad throughout;
        or other counts that are known to be good.
    max_slope_error
        By how much the logarithmic slope may differ, as a fraction of it.
    max_shape_error
        By how much any sixth of the window may depart from the reference, once level and slope
        are taken out.
    min_level, dimmed_level
        A profile with less signal a shot than the first fraction is masked. One with less than
        the second is flagged as dimmed, and kept.
    max_background
        The factor by which the background may exceed the reference's.

    Returns
    -------
    xarray.Dataset
        `counts`, NaN in masked profiles, with the reason in the flag; `profile_valid`; and the
        `relative_level`, `relative_slope` and `relative_background` of each profile.
    """
    input_name(data, "screen", "counts")
    refuse_after(data, "counts", "screen")
    single = "time" not in data.dims
    data, nights = in_nights(data, None)
    limits = window_in_si(window, kinds.ALTITUDE, "window")
    numbers = {
        name: in_si(value, kind, name)
        for name, value, kind in (
            ("max_slope_error", max_slope_error, kinds.FRACTION),
            ("max_shape_error", max_shape_error, kinds.FRACTION),
            ("min_level", min_level, kinds.FRACTION),
            ("dimmed_level", dimmed_level, kinds.FRACTION),
            ("max_background", max_background, kinds.NUMBER),
        )
    }
    measures = _measures(data, limits)
    good, label = _reference(data, nights, measures, reference, limits)
    per_profile = ("relative_level", "relative_slope", "relative_background")
    fields = map_profiles(
        functools.partial(_judge, _Limits(**numbers)),
        {"counts": pack(data, "counts"), "measures": Packed(dict, measures), "good": good},
        {
            **profile_outputs("counts", sources_of(data, "counts")),
            "profile_valid": Output((), bool),
            **dict.fromkeys(per_profile, Output(())),
        },
    )
    if "background" in data.data_vars:
        fields["background"] = data.variables["background"]
    parameters = {"window": limits, "reference": label, **numbers}
    result = product(data, "counts", "screen", fields, parameters=parameters)
    return result.isel(time=0) if single else result


def _measures(data: xr.Dataset, window: tuple[float, float]) -> dict[str, xr.Variable]:
    """Counts a shot and bin in each part of the window, then the background; and their noise."""
    bins = bins_in(window, altitudes(data), "window", least=_PARTS)
    signal = without_background(data, "screen")
    return map_profiles(
        functools.partial(_measure, np.linspace(bins.start, bins.stop, _PARTS + 1).astype(int)),
        {
            "signal": pack(signal, "counts"),
            "background": signal.variables.get("background", xr.Variable((), np.nan)),
            "shots": coordinate_or(data, "shots", 1.0),
        },
        dict.fromkeys(("mean", "noise"), Output(("_part",))),
        {"_part": _PARTS + 1},
    )


def _measure(edges: Array, signal: Profiles, background: Array, shots: Array) -> dict[str, Array]:
    part = signal.cropped(slice(0, edges[-1])).bridged(np.arange(edges[-1]), np.inf)
    count = np.diff(edges)
    value, variance = (
        np.add.reduceat(a, edges[:-1], axis=1) / count for a in (part.value, part.variance)
    )
    sky = np.broadcast_to(background, signal.value.shape)[:, edges[-1] - 1]
    sky_noise = np.abs(part.errors.get("background", 0 * part.value)[:, -1:])
    noise = np.sqrt(variance / count * (2 * signal.correlation.sum() - 1) + sky_noise**2)
    fired = np.where(shots > 0, shots, np.nan)
    return {"mean": np.c_[value, sky] / fired, "noise": np.c_[noise, sky_noise] / fired}


def _reference(
    data: xr.Dataset,
    nights: Nights,
    measures: Mapping[str, xr.Variable],
    reference: Any,
    window: tuple[float, float],
) -> tuple[xr.Variable, Any]:
    """The measures of a good profile, for each profile; and what the history says of them."""
    if isinstance(reference, xr.Dataset | xr.DataArray):
        other = aligned(data, standardize(reference), "reference", but="time")
        other = other if "time" in other.dims else other.expand_dims("time")
        if not np.array_equal(altitudes(other), altitudes(data)):
            raise LidarError(
                "reference must have the data's altitudes. Sum both alike, or neither."
            )
        whole = Nights(nights.dates[:1], np.array([0, other.sizes["time"]]))
        good = _typical(whole, _measures(other, window)).isel(night=0)
        if extra := set(good.dims) - {*data.dims, "_part"}:
            raise LidarError(f"reference has dimensions that the data lack: {extra}. Select one.")
        return good, "other counts"
    good = _typical(nights, measures)
    if isinstance(reference, str):
        one_of(reference, ["night"], "reference")
    else:
        earlier = round(in_si(reference, kinds.NUMBER, "reference"))
        dims = ["_night" if d == "night" else "part" if d == "_part" else d for d in good.dims]
        recent = map_profiles(
            functools.partial(_recent, earlier),
            {"nightly": xr.Variable(dims, good.data)},
            {"recent": Output(("_night",))},
        )["recent"].transpose(*dims)
        good = xr.Variable(good.dims, recent.data)
    return good.isel(night=xr.Variable("time", nights.of_profiles)), reference


def _typical(nights: Nights, measures: Mapping[str, xr.Variable]) -> xr.Variable:
    return map_nights(_median_profile, nights, measures, {"good": Output(("night", "_part"))})[
        "good"
    ]


def _median_profile(mean: Array, noise: Array) -> dict[str, Array]:
    """The median level, shape and background of the profiles that have a signal."""
    level = mean[:, :-1].sum(axis=1, keepdims=True)
    alive = level > _SIGNIFICANT * np.sqrt((noise[:, :-1] ** 2).sum(axis=1, keepdims=True))
    if alive.any():  # so that a night that is mostly overcast is judged by its clear part
        alive &= level > np.quantile(level[alive], 0.9) / 5
    level, mean = np.where(alive, level, np.nan), np.where(alive, mean, np.nan)
    shape = median_of_present(mean[:, :-1] / level)
    return {"good": np.r_[shape * median_of_present(level), median_of_present(mean[:, -1:])]}


def _recent(count: int, nightly: Array) -> dict[str, Array]:
    """The median of the nights before each; a night's own value where there are none."""
    padded = np.pad(nightly, ((0, 0), (count, 0)), constant_values=np.nan)
    earlier = np.array([padded[:, i : i + nightly.shape[1]] for i in range(max(count, 1))])
    median = median_of_present(earlier)
    return {"recent": np.where(np.isnan(median), nightly, median)}


def _judge(
    limits: _Limits, counts: Profiles, measures: Mapping[str, Array], good: Array
) -> dict[str, Array]:
    signal, noise, usual = measures["mean"][:, :-1], measures["noise"][:, :-1], good[:, :-1]

    def total(values: Array) -> Array:
        return values.sum(axis=1, keepdims=True)

    level, level_noise = total(signal) / total(usual), np.sqrt(total(noise**2)) / total(usual)
    has_signal = level > _SIGNIFICANT * level_noise
    # Straight lines through the parts: of the departure from the reference, and of its logarithm.
    known = usual > 0
    departure = np.where(known, signal / (level * usual) - 1, 0.0)
    scatter = np.where(known, noise / (level * usual), np.inf)
    weights = 1 / (scatter**2 + _NATURAL**2)
    x = np.arange(_PARTS) - total(weights * np.arange(_PARTS)) / total(weights)
    lever = weights * x / total(weights * x**2)
    tilt, tilt_noise = (
        total(lever * departure),
        np.sqrt(total(np.where(known, lever * scatter, 0) ** 2)),
    )
    slope = total(lever * np.log(np.where(known, usual, 1.0)))
    rest = departure - tilt * x - total(weights * departure) / total(weights)
    bad_slope = np.abs(tilt) > np.hypot(limits.max_slope_error * slope, _SIGNIFICANT * tilt_noise)
    bad_part = np.abs(rest) > np.hypot(limits.max_shape_error, _SIGNIFICANT * scatter)

    sky, usual_sky = measures["mean"][:, -1:], good[:, -1:]
    # Against the weakest part's signal too: a background that is nothing beside it harms nothing.
    allowed = np.maximum(limits.max_background * np.abs(usual_sky), 1e-3 * usual[:, -1:])
    reasons = (
        flag_where(has_signal & (bad_slope | (total(bad_part) > 0)), Flag.BAD_SHAPE)
        | flag_where(~has_signal | (level < limits.min_level), Flag.LOW_LEVEL)
        | flag_where(sky - _SIGNIFICANT * measures["noise"][:, -1:] > allowed, Flag.HIGH_BACKGROUND)
    )
    valid = reasons == 0
    flag = counts.flag | reasons | flag_where(valid & (level < limits.dimmed_level), Flag.DIMMED)
    screened = replace(counts, value=np.where(valid, counts.value, np.nan), flag=flag)
    return {
        **screened.fields("counts"),
        "profile_valid": valid,
        "relative_level": level,
        "relative_slope": np.where(has_signal, 1 + tilt / slope, np.nan),
        "relative_background": np.where(usual_sky != 0, sky / usual_sky, np.nan),
    }
