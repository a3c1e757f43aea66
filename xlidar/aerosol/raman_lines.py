"""The sliding fits to one profile of a signal, to its variance and to each of its errors."""

import numpy as np

from xlidar.model.sources import COVARIANCE
from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, kernel, step
from xlidar.uncertainty.filtering import filtered_noise
from xlidar.uncertainty.one_profile import Batch, Profile, batch_of, load, new_profile
from xlidar.uncertainty.profiles import Profiles

#: Along the first axis of `lines_of`: the signal, its variance, and the first source of error.
SIGNAL, VARIANCE, SOURCES = range(3)
#: Along the second: a straight line's level and slope for each bin, and the parabolic mean.
LEVEL, SLOPE, MEAN = range(3)
#: The row of the running sums that counts missing values, after those of the five moments.
_GAPS = 5


def window_weights(half: int) -> tuple[Array, Array, Array]:
    """Those of level, slope and mean in one window, on any scale.

    A line's slope is the derivative's mean with parabolic weights, so the two have one resolution.
    """
    j = np.arange(-half, half + 1.0)
    return j**0, j, half * (half + 1) - j**2


def _noise_gains(correlation: Array, half: Array) -> Array:
    """The variances of level, slope and mean in each bin, over those for independent noise."""
    if correlation.size == 1:
        return np.ones((3, half.size))
    halves, which = np.unique(half, return_inverse=True)
    gains = [[filtered_noise(correlation, w)[0] for w in window_weights(one)] for one in halves]
    return np.array(gains)[which].T


def window_scales(correlation: Array, half: Array) -> Array:
    """What turns a window's sums into its level, slope and mean; and into their variances."""
    count, edge = 2 * half + 1.0, half * (half + 1.0)
    scales = np.array([1 / count, 3 / (count * edge), 1.5 / (count * edge)])
    return np.array([scales, scales**2 * _noise_gains(correlation, half)])


def parabolic_means(signal: Profiles, half: Array) -> Profiles:
    """The `MEAN` of many profiles, with their flags unchanged. A covariance is lost."""
    errors = {s: e for s, e in signal.errors.items() if not s.endswith(COVARIANCE) and e.any()}
    batch = batch_of(Profiles(signal.value, signal.variance, errors, signal.flag))
    means = np.empty((SOURCES + len(errors), *signal.value.shape))
    _means(batch, half, window_scales(signal.correlation, half), np.ones(half.size), out=means)
    errors = {s: 0 * e for s, e in signal.errors.items()} | dict(
        zip(errors, means[SOURCES:], strict=True)
    )
    return Profiles(means[SIGNAL], means[VARIANCE], errors, signal.flag)


@kernel
def _means(batch: Batch, half: Array, scales: Array, ones: Array, out: Array) -> None:
    profile = new_profile(batch.roles, batch.correlation, half.size)
    for p in range(len(batch.value)):
        load(batch, p, 0, ones, profile)
        lines = lines_of(profile, half, scales)
        for k in range(len(lines)):
            for i in range(half.size):
                out[k, p, i] = lines[k, MEAN, i]


@step
def lines_of(profile: Profile, half: Array, scales: Array) -> Array:
    """In windows of `half` bins on either side; NaN in one that lacks a value.

    A window's moments are differences of running sums, so its length costs nothing. The sums start
    anew after a few windows, so that rounding cannot pile up. The rows of a covariance are not set.
    """
    size, start = half.size, 0
    lines, sums = np.empty((SOURCES + profile.roles.size, 3, size)), np.empty((_GAPS + 1, size + 1))
    while start < size:
        usual, stop, low, high = half[start], start, start, start
        while stop < min(start + 8 * usual + 8, size) and usual <= 2 * half[stop] <= 4 * usual:
            low, high, stop = (
                min(low, stop - half[stop]),
                max(high, stop + half[stop] + 1),
                stop + 1,
            )
        low, high, centre = max(low, 0), min(high, size), (start + stop) // 2
        for k in range(len(lines)):
            if k < SOURCES or profile.roles[k - SOURCES] < 0:
                values = profile.variance if k == VARIANCE else profile.value
                values = values if k < SOURCES else profile.errors[k - SOURCES]
                _sum_up(values[low:high], low - centre, k == VARIANCE, sums)
                _fit(sums, half, (start, stop, low, centre), scales, k == VARIANCE, lines[k])
        start = stop
    return lines


@step
def _sum_up(values: Array, first: int, is_variance: bool, sums: Array) -> None:
    """The sums of ``j**k values`` before each bin, with j counted from `first`; and of the gaps."""
    s0 = s1 = s2 = s3 = s4 = gaps = 0.0
    for k in range(len(sums)):
        sums[k, 0] = 0.0
    j = float(first)
    for i in range(values.size):
        x, after = values[i], np.uint64(i + 1)
        if not np.isfinite(x):
            x, gaps = 0.0, gaps + 1
        s0, s1, s2 = s0 + x, s1 + x * j, s2 + x * j * j
        sums[0, after], sums[1, after], sums[2, after], sums[_GAPS, after] = s0, s1, s2, gaps
        if is_variance:
            s3, s4 = s3 + x * j * j * j, s4 + x * j * j * j * j
            sums[3, after], sums[4, after] = s3, s4
        j += 1


@step
def _fit(
    sums: Array,
    half: Array,
    limits: tuple[int, int, int, int],
    scales: Array,
    is_variance: bool,
    out: Array,
) -> None:
    """Between the first two `limits`, from sums that start at the third, with j from the last."""
    (start, end, low, centre), scale = limits, scales[int(is_variance)]
    while start < end:
        m, stop = half[start], end
        for i in bins(start, end):
            if half[i] != m:
                stop = i
                break
        first = min(max(start, m), stop)
        last, edge = max(min(stop, half.size - m), first), m * (m + 1.0)
        for k in range(3):
            for i in range(start, first):
                out[k, i] = np.nan
            for i in range(last, stop):
                out[k, i] = np.nan
        of_level, of_slope, of_mean = scale[LEVEL, start], scale[SLOPE, start], scale[MEAN, start]
        # With one length, and indices that cannot be negative, several bins are done at a time.
        for i in range(first, last):
            at, a, b = np.uint64(i), np.uint64(i - m - low), np.uint64(i + m + 1 - low)
            s0, s1, s2 = sums[0, b] - sums[0, a], sums[1, b] - sums[1, a], sums[2, b] - sums[2, a]
            d, s0 = float(i - centre), s0 if sums[_GAPS, a] == sums[_GAPS, b] else np.nan
            second = s2 - d * (2 * s1 - d * s0)
            slope, mean = s1 - d * s0, edge * s0 - second
            if is_variance:
                s3, s4 = sums[3, b] - sums[3, a], sums[4, b] - sums[4, a]
                fourth = s4 - d * (4 * s3 - d * (6 * s2 - d * (4 * s1 - d * s0)))
                slope, mean = second, edge * (mean - second) + fourth
            out[LEVEL, at], out[SLOPE, at] = s0 * of_level, slope * of_slope
            out[MEAN, at] = mean * of_mean
        start = stop
