"""The kernels of `screen`: measure each profile, find what a good one is like, and judge."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from xlidar.model.flags import Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.running import median_of_present, running_sum
from xlidar.uncertainty.profiles import Profiles

#: A profile is judged by its mean signal in this many parts of the window, and its background.
PARTS = 6
#: A departure counts only beyond this many standard deviations of its noise.
_SIGNIFICANT = 4.0
#: An echo somewhere in the profile, in standard deviations, shows that the laser fired.
_CLEAR_ECHO = 30.0
#: How far waves and tides move the density of one part.
_NATURAL = 0.02
#: How far a sudden warming, and the cooling after it, move the slope and any part of the window;
#: and the days for which they last at least.
_WARMEST, _COLDEST, _NATURAL_SHAPE, _SHORTEST_CHANGE = 0.7, 1.15, 0.25, 3


@dataclass(frozen=True)
class Limits:
    """The arguments of `screen`."""

    max_slope_error: float
    max_shape_error: float
    min_level: float
    dimmed_level: float
    max_background: float


def measure(edges: Array, signal: Profiles, background: Array, shots: Array) -> dict[str, Array]:
    """Counts a shot and bin in each part of the window, then the background; and their noise."""
    part = signal.cropped(slice(0, edges[-1])).bridged(np.arange(edges[-1]), np.inf)
    count = np.diff(edges)
    value, variance = (
        np.add.reduceat(a, edges[:-1], axis=1) / count for a in (part.value, part.variance)
    )
    sky = np.broadcast_to(background, signal.value.shape)[:, edges[-1] - 1]
    sky_noise = np.abs(part.errors.get("background", 0 * part.value)[:, -1:])
    noise = np.sqrt(variance / count * signal.correlated_bins + sky_noise**2)
    fired = np.where(shots > 0, shots, np.nan)
    summed = [running_sum(np.nan_to_num(a), 2) for a in (signal.value, signal.variance)]
    return {
        "mean": np.c_[value, sky] / fired,
        "noise": np.c_[noise, sky_noise] / fired,
        "has_echo": np.any(summed[0] > _CLEAR_ECHO * np.sqrt(summed[1]), axis=1, keepdims=True),
    }


def median_profile(mean: Array, noise: Array) -> dict[str, Array]:
    """The median level, shape and background of the profiles that have a signal."""
    level = mean[:, :-1].sum(axis=1, keepdims=True)
    alive = level > _SIGNIFICANT * np.sqrt((noise[:, :-1] ** 2).sum(axis=1, keepdims=True))
    dark = alive
    if alive.any():  # so that a night that is mostly overcast or lit is judged by its good part
        alive = alive & (level > np.quantile(level[alive], 0.9) / 2.5)
        sky, spread = mean[:, -1:], noise[:, -1:]
        dark = alive & ~(sky - _SIGNIFICANT * spread > 3 * abs(np.quantile(sky[alive], 0.1)))
    shape = median_of_present(np.where(alive, mean[:, :-1] / level, np.nan))
    level = median_of_present(np.where(alive, level, np.nan))
    sky = median_of_present(np.where(dark, mean[:, -1:], np.nan))
    return {"good": np.r_[shape * level, sky]}


def recent(limits: Limits, count: int, days: Array, nightly: Array) -> dict[str, Array]:
    """For each night, the median of the last good nights before it; its own if there are none.

    A night whose shape has changed as that of air can, and not for this night alone, keeps its own
    shape, and has its relative slope as `changed`. It stays out of the reference all the same.
    """
    nightly = nightly.reshape(len(nightly), -1, PARTS + 1)
    result, changed = nightly.copy(), np.zeros(nightly.shape)
    natural = replace(limits, max_slope_error=np.inf, max_shape_error=_NATURAL_SHAPE)
    for nights, references, marks in zip(nightly, result, changed, strict=True):
        good: list[Array] = []
        rejected, before = 0, None
        for i, (night, reference) in enumerate(zip(nights, references, strict=True)):
            if good:
                reference[:] = np.median(good[-count:], axis=0)
            if not np.isfinite(night[:-1]).all():
                continue
            bad = _unlike(limits, night, reference)["reasons"].item()
            if bad == Flag.BAD_SHAPE:
                figures = _unlike(natural, night, reference)
                slope = figures["relative_slope"].item()
                is_air = not figures["reasons"].any() and _WARMEST < slope < _COLDEST
                followed = i + 1 < len(nights) and days[i + 1] - days[i] <= _SHORTEST_CHANGE
                passes = followed and not _unlike(limits, nights[i + 1], reference)["reasons"].any()
                is_over = before is not None and not _unlike(limits, night, before)["reasons"].any()
                if is_over or (is_air and (not passes or (i and marks[i - 1, 0]))):
                    reference[:-1] = night[:-1] / figures["relative_level"].item()
                    marks[i] = slope
            rejected = rejected + 1 if bad else 0
            # What goes on for so long is a change of the instrument, and no spell of weather.
            if rejected > 2 * count:
                good, rejected, before = [], 0, np.median(good[-count:], axis=0)
            if not rejected:
                good.append(night)
    return {"recent": result.reshape(len(result), -1), "changed": changed.reshape(len(result), -1)}


def _unlike(limits: Limits, night: Array, reference: Array) -> dict[str, Array]:
    return _reasons(limits, night[None], 0 * night[None], reference[None])


def judge(
    limits: Limits,
    counts: Profiles,
    measures: Mapping[str, Array],
    good: Array,
    changed: Array,
    out_of_reach: Array,
) -> dict[str, Array]:
    """The counts without the profiles that fail, and the figures that they were judged by."""
    figures = _reasons(limits, measures["mean"], measures["noise"], good)
    unjudged = (out_of_reach | np.isnan(good[:, :1])) & measures["has_echo"]
    reasons = figures.pop("reasons") * ~unjudged
    figures["relative_slope"] = figures["relative_slope"] * np.where(changed > 0, changed, 1)
    valid = reasons == 0
    dimmed = valid & ~unjudged & (figures["relative_level"] < limits.dimmed_level)
    flag = (
        counts.flag
        | reasons
        | flag_where(dimmed, Flag.DIMMED)
        | flag_where(valid & ~unjudged & (changed > 0), Flag.DISAGREES)
        | flag_where(unjudged, Flag.UNSCREENED)
    )
    screened = replace(counts, value=np.where(valid, counts.value, np.nan), flag=flag)
    return {**screened.fields("counts"), "profile_valid": valid, **figures}


def _reasons(limits: Limits, mean: Array, noises: Array, good: Array) -> dict[str, Array]:
    signal, noise, usual = mean[:, :-1], noises[:, :-1], good[:, :-1]

    def total(values: Array) -> Array:
        return values.sum(axis=1, keepdims=True)

    level, level_noise = total(signal) / total(usual), np.sqrt(total(noise**2)) / total(usual)
    has_signal = level > _SIGNIFICANT * level_noise
    # Straight lines through the parts: of the departure from the reference, and of its logarithm.
    known = usual > 0
    departure = np.where(known, signal / (level * usual) - 1, 0.0)
    scatter = np.where(known, noise / (level * usual), np.inf)
    weights = 1 / (scatter**2 + _NATURAL**2)
    x = np.arange(PARTS) - total(weights * np.arange(PARTS)) / total(weights)
    lever = weights * x / total(weights * x**2)
    tilt, tilt_noise = (
        total(lever * departure),
        np.sqrt(total(np.where(known, lever * scatter, 0) ** 2)),
    )
    slope = total(lever * np.log(np.where(known, usual, 1.0)))
    rest = departure - tilt * x - total(weights * departure) / total(weights)
    bad_slope = np.abs(tilt) > np.hypot(limits.max_slope_error * slope, _SIGNIFICANT * tilt_noise)
    bad_part = np.abs(rest) > np.hypot(limits.max_shape_error, _SIGNIFICANT * scatter)

    sky, usual_sky = mean[:, -1:], good[:, -1:]
    # Against the weakest part's signal too: a background that is nothing beside it harms nothing.
    allowed = np.maximum(limits.max_background * np.abs(usual_sky), 1e-3 * usual[:, -1:])
    reasons = (
        flag_where(has_signal & (bad_slope | (total(bad_part) > 0)), Flag.BAD_SHAPE)
        | flag_where(~has_signal | (level < limits.min_level), Flag.LOW_LEVEL)
        | flag_where(sky - _SIGNIFICANT * noises[:, -1:] > allowed, Flag.HIGH_BACKGROUND)
    )
    return {
        "reasons": reasons,
        "relative_level": level,
        "relative_slope": np.where(has_signal, 1 + tilt / slope, np.nan),
        "relative_background": np.where(usual_sky != 0, sky / usual_sky, np.nan),
    }
