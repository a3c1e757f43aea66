"""The optical depths of aerosol and cloud. The Raman signal's fall gives them with no integral."""

from typing import NamedTuple

import numpy as np

from xlidar.aerosol.ansmann import Assumed, drift, share_of
from xlidar.aerosol.raman_echoes import Air, Reference
from xlidar.aerosol.raman_estimates import (
    ERROR,
    NOISE,
    SHARED,
    SYSTEMATIC,
    VALUE,
    Estimate,
    added,
    at,
    divided,
    doubted,
    error_of,
    scaled,
    valued,
)
from xlidar.aerosol.raman_near_range import LEAST_RATIO, Found, NearRange
from xlidar.model.flags import EXPLAINS_NAN, Flag
from xlidar.model.types import Array
from xlidar.numerics.compiled import step
from xlidar.numerics.loops import first_clear, first_set, held, median, present
from xlidar.uncertainty.one_profile import Profile, correlated_bins, variances_of_sum

#: For the column under full overlap: the depth above in which a lidar ratio is measured, the usual
#: one that stands in with its spread, and how far that part of the optical depth may be off.
_FILL_DEPTH, _USUAL_RATIO, _RATIO_SPREAD, _FILL_UNCERTAINTY = 500.0, 50.0, 20.0, 0.3
#: A boundary layer can hide under a signal that starts higher than this over the lidar.
_MOST_UNSEEN = 500.0
#: The clear air on either side of a cloud is averaged over at most this depth.
_BESIDE_CLOUD = 3e3


class Depths(NamedTuple):
    """That of aerosol, from the lidar to the reference, and that of cloud."""

    aod: Estimate
    cloud: Estimate
    coverage: float
    flag: int


@step
def optical_depths(
    found: Found,
    near: NearRange,
    air: Air,
    air_depth: Array,
    reference: Reference,
    signal: Profile,
    raman: Array,
    assumed: Assumed,
    flag: Array,
) -> Depths:
    """From the Raman `signal`, and the estimates of its relative mean."""
    size, top, clear = flag.size, reference.stop - 1, np.zeros(flag.size, np.bool_)
    for i in range(size):
        clear[i] = found.valid[i] and not found.clouded[i]
    start, base = first_set(clear, near.sure), first_set(air.cloud, 0)
    bits = 0
    for i in range(start, reference.stop):
        bits |= flag[i] & ~(EXPLAINS_NAN | Flag.WEAK_SIGNAL.value)
    bits |= Flag.CLOUD.value * (base < size)
    missing = Estimate(np.nan, np.nan, np.nan, np.nan)
    if start == size:
        return Depths(missing, missing, 0.0, bits | Flag.NO_SIGNAL.value)

    of_clouds, under_reference = _cloud_falls(found, air, signal, clear, start, reference.bottom)
    # Cloud in the incomplete overlap has no clear air under it to be measured against.
    cloud = scaled(of_clouds, air.cosine / 2) if base > start else missing
    fall = added(
        valued(at(raman, start), np.log(raman[VALUE, start])), scaled(under_reference, -1.0)
    )
    of_air = air_depth[top] - air_depth[start]
    measured = _above_overlap(fall, air, assumed, air.distance[start] - reference.distance, of_air)
    filled = _under_overlap(found, air, clear, start, near.unequal)
    aod = added(measured, filled)
    if not (found.is_calibrated and np.isfinite(aod.value) and start < reference.bottom):
        return Depths(missing, cloud, 0.0, bits | Flag.NO_SIGNAL.value)

    lowest = first_set(found.valid, 0)
    unseen = air.distance[lowest - found.half[lowest]] * air.cosine
    is_guessed = filled.value > max(aod.value / 2, 0.02) or unseen > _MOST_UNSEEN
    bits |= Flag.INCOMPLETE_OVERLAP.value * (is_guessed or near.unequal)
    bits |= Flag.IMPLAUSIBLE.value * (aod.value < -3 * error_of(aod))
    return Depths(aod, cloud, 1 - air.distance[start] / air.distance[top], bits)


@step
def _above_overlap(
    fall: Estimate, air: Air, assumed: Assumed, length: float, air_depth: float
) -> Estimate:
    """The optical depth over which the Raman signal's logarithm falls so much, outside cloud."""
    share, of_density = share_of(air, assumed.angstrom_exponent), assumed.density_uncertainty
    fall = doubted(doubted(fall, of_density), drift(air) * length * air.cosine)
    depth = scaled(fall, air.cosine / (1 + share))
    by_exponent = depth.value * assumed.angstrom_uncertainty * air.shift * share / (1 + share)
    return doubted(doubted(depth, by_exponent), of_density * air.cosine * air_depth)


@step
def _under_overlap(found: Found, air: Air, clear: Array, start: int, unequal: bool) -> Estimate:
    """The optical depth under the bin `start`, as the backscatter times the lidar ratio above."""
    rise, backscatter = air.bin_length * air.cosine, found.backscatter
    stop = min(int(np.ceil(start + _FILL_DEPTH / rise)), clear.size)
    lidar_ratio = _lidar_ratio(found, clear, start, stop)
    # The nearest good value stands in for cloud, and for the air under the first bin.
    lowest = good = first_set(clear, start if unequal else 0)
    integral = error = 0.0
    for i in range(start + 1):
        good = i if i > lowest and clear[i] else good
        length = rise / 2 if i == start else rise
        length += air.distance[0] * air.cosine - rise / 2 if i == 0 else 0.0
        integral += length * backscatter[VALUE, good]
        error += length * backscatter[ERROR, good]
    depth = scaled(lidar_ratio, integral)
    return doubted(doubted(depth, _FILL_UNCERTAINTY * depth.value), lidar_ratio.value * error)


@step
def _lidar_ratio(found: Found, clear: Array, start: int, stop: int) -> Estimate:
    """That of some clear bins; or the usual one, if they hold too little aerosol to tell."""
    windows = 0.0
    for i in range(start, stop):
        windows += clear[i] / (2 * found.half[i] + 1)
    # A mean of slopes is the difference between its two ends, so its noise falls faster.
    extinction = _mean(found.extinction, clear, start, stop, 1 + 5 * windows**2)
    backscatter = _mean(found.backscatter, clear, start, stop, max(windows, 1.0))
    measured = divided(extinction, backscatter)
    # Judged at the usual ratio, so that a low value does not pass for a precise one.
    spread = (
        np.hypot(error_of(extinction), _USUAL_RATIO * error_of(backscatter)) / backscatter.value
    )
    if 0 < spread < _RATIO_SPREAD and measured.value > LEAST_RATIO:
        return measured
    return Estimate(_USUAL_RATIO, 0.0, 0.0, _RATIO_SPREAD**2)


@step
def _mean(profile: Array, used: Array, start: int, stop: int, independent: float) -> Estimate:
    """Over some bins, which are worth so many `independent` ones."""
    count = value = noise = shared = systematic = 0.0
    for i in range(start, stop):
        if used[i]:
            count, value = count + 1, value + profile[VALUE, i]
            noise, shared = noise + np.sqrt(profile[NOISE, i]), shared + np.sqrt(profile[SHARED, i])
            systematic += np.sqrt(profile[SYSTEMATIC, i])
    return scaled(Estimate(value, noise**2 / independent, shared**2, systematic**2), 1 / count)


@step
def _cloud_falls(
    found: Found, air: Air, signal: Profile, clear: Array, start: int, bottom: int
) -> tuple[Estimate, Estimate]:
    """The fall of the log of the Raman signal across all clouds, and those under `bottom`."""
    size, cloud, base = clear.size, air.cloud, first_set(air.cloud, start)
    total = under = Estimate(0.0, 0.0, 0.0, 0.0)
    if base == size:
        return total, under
    haze, good, usable = np.empty(size), np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    for i in range(start, size):
        haze[i] = _USUAL_RATIO * found.backscatter[VALUE, i]
        haze[i] = (
            2 * air.bin_length * (haze[i] if found.is_calibrated else found.extinction[VALUE, i])
        )
        good[i], usable[i] = clear[i], not cloud[i] and np.isfinite(signal.value[i])
    rise = air.bin_length * air.cosine
    tilt, most, weights = found.false_slope * rise, round(_BESIDE_CLOUD / rise), np.zeros(size)
    # The dimming in each bin, with that of the nearest clear bin under and over a cloud.
    below, above = held(haze, good, True), held(haze, good, False)
    fall = doubt = 0.0
    while base < size:
        stop, beside = first_clear(cloud, base), 0.0
        for way in range(-1, 2, 2):
            edge, dimming, count = (base - 1, below, 0) if way < 0 else (stop, above, 0)
            while count < most and 0 <= edge + way * count < size and usable[edge + way * count]:
                count += 1
            level, used, error = _level_beside(signal, dimming, edge, way, count, tilt)
            fall, doubt = fall - way * np.log(level), doubt + error**2
            for k in range(used):
                weights[edge + way * k] -= way / (used * level)
            few = min(count, most // 3 + 1)
            low = edge if way > 0 else edge + 1 - few
            beside += median(present(dimming, low, low + few, 1)) / 2 if few else 0.0
        # Aerosol within the cloud counts as cloud. It may be as dense as in the air beside it.
        doubt += (np.hypot(tilt, beside) * (stop - base)) ** 2
        is_under, base = base < bottom, first_set(cloud, stop)
        if base == size or (is_under and base >= bottom):
            random, systematic = variances_of_sum(signal, weights, start, size)
            total = Estimate(fall, random + 0 * fall, 0.0, systematic + doubt)
            under = total if is_under else under
    return total, under


@step
def _level_beside(
    signal: Profile, dimming: Array, edge: int, way: int, bins: int, tilt: float
) -> tuple[float, int, float]:
    """The signal's mean outward from a cloud's edge, its number of bins, and its relative bias.

    More bins lower the noise, but take in dimming by aerosol and the error of the air's density.
    The mean ends where the two together are least. It is NaN if the beam does not get through.
    """
    whole = variance = 0.0
    correlated = correlated_bins(signal.correlation)
    for i in range(edge, edge + way * bins, way):
        whole, variance = whole + signal.value[i], variance + signal.variance[i] * correlated
    level, used, error, least = np.nan, 0, np.nan, np.inf
    if whole > 5 * np.sqrt(variance):
        total = variance = dimmed = lost = 0.0
        for count in range(1, bins + 1):
            i = edge + way * (count - 1)
            total, variance = total + signal.value[i], variance + signal.variance[i] * correlated
            dimmed += dimming[i]
            lost += 0.0 if dimmed < 0 else dimmed
            bias = (lost / count) ** 2 + (tilt * count / 2) ** 2
            both = variance * (bins / (count * whole)) ** 2 + bias
            if both < least:
                level, used, error, least = total / count, count, np.sqrt(bias), both
    return level, used, error
