"""Test a window of clean air as the networks do: by slope, residuals and the signal around."""

from typing import NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, step
from xlidar.numerics.loops import moving_means
from xlidar.uncertainty.one_profile import Profile, correlated_bins, variances_of_sum

#: What real air may differ by from a model's: in slope, in m-1; about that slope; and in level.
_SLOPE, _WIGGLE, DEFICIT = 3e-5, 0.015, 0.05
_MOST_MISFIT, _SIGNIFICANT = 4.0, 4.0
#: The depths over which residuals, and the signal under the window, are averaged.
_RESIDUAL_DEPTH, _DEPTH = 250.0, 500.0
#: The signal is followed this far over the window, where thin layers may dim it by this share.
_BEYOND, _DIMMING = 4e3, 0.1


class Fit(NamedTuple):
    """The signal over that of clean air, in a window."""

    level: float
    #: Relative, from photon noise and from all sources.
    noise: float
    error: float
    #: Relative to the level, in m-1.
    slope: float
    misfit: float
    #: Whether neither slope nor misfit is more than noise and real air explain.
    is_level: bool


@step
def fitted(ratio: Profile, low: int, high: int, z: Array) -> Fit:
    """Fit a straight line to the `ratio` in the bins from `low` to `high`."""
    value, count, level, middle, variance = ratio.value, 0.0, 0.0, 0.0, 0.0
    for i in bins(low, high):
        if np.isfinite(value[i]):
            count, level, middle = count + 1, level + value[i], middle + z[i]
            variance += ratio.variance[i]
    level, middle, variance = level / count, middle / count, variance / count
    for_level, for_slope, spread, slope = np.zeros(high), np.zeros(high), 0.0, 0.0
    for i in bins(low, high):
        if np.isfinite(value[i]):
            for_level[i], for_slope[i] = 1 / (count * level), z[i] - middle
            spread, slope = spread + for_slope[i] ** 2, slope + for_slope[i] * value[i]
    scale = 1 / (spread * level) if spread else 0.0
    slope *= scale
    random, systematic = variances_of_sum(ratio, for_level, low, high)
    slope_noise = np.sqrt(variances_of_sum(ratio, for_slope, low, high)[0]) * abs(scale)

    residuals = np.empty(max(high - low, 0))
    for i in bins(low, high):
        residuals[i - low] = value[i] / level - 1 - slope * for_slope[i]
    means, _, counts = moving_means(residuals, residuals, int(_RESIDUAL_DEPTH / 2 / (z[1] - z[0])))
    misfit, correlated = 0.0, correlated_bins(ratio.correlation)
    for i in range(means.size):
        if np.isfinite(value[low + i]):
            noise = variance / level**2 / max(counts[i] / correlated, 1.0)
            misfit += means[i] ** 2 / (noise + _WIGGLE**2)
    misfit /= count
    is_flat = abs(slope) <= np.hypot(_SLOPE, _SIGNIFICANT * slope_noise)
    is_level = level > 0 and is_flat and misfit < _MOST_MISFIT
    return Fit(level, np.sqrt(random), np.sqrt(random + systematic), slope, misfit, is_level)


@step
def _smoothed(fit: Fit, ratio: Profile, low: int, high: int, step: float) -> tuple[Array, Array]:
    """A running mean of some bins over the window's level, and its variance; NaN where they are."""
    value, correlated = ratio.value[low:high], correlated_bins(ratio.correlation)
    mean, variance, counts = moving_means(value, ratio.variance[low:high], int(_DEPTH / 2 / step))
    inverse = 1 / fit.level
    for i in range(mean.size):
        mean[i] = mean[i] * inverse + 0 * value[i]
        variance[i] = variance[i] * inverse**2 * min(correlated / counts[i], 1.0) + fit.noise**2
    return mean, variance


@step
def deficit(fit: Fit, ratio: Profile, low: int, high: int, step: float) -> float:
    """The share by which the signal in some bins beneath is lower, beyond its noise.

    Aerosol only adds to the signal under clean air, so any is a sign of aerosol in the window.
    """
    (mean, variance), most = _smoothed(fit, ratio, low, high, step), 0.0
    for i in range(mean.size):
        mean[i] = 1 - mean[i] - _SIGNIFICANT * np.sqrt(variance[i])
    for i in range(mean.size):
        most = mean[i] if mean[i] > most else most
    return most


@step
def drop(fit: Fit, ratio: Profile, offset: Array, low: int, high: int, step: float) -> float:
    """The share by which the signal in the first bins above is lower, beyond its noise.

    A window in even haze is level too. The air over the haze shows that, even if it is too noisy
    to be the reference itself.
    """
    count = total = variance = shift = most = 0.0
    correlated = correlated_bins(ratio.correlation)
    for i in bins(low, high):
        if np.isfinite(ratio.value[i]):
            count, total, variance = count + 1, total + ratio.value[i], variance + ratio.variance[i]
            shift += np.sqrt(offset[i])
            if count * step > _BEYOND:
                break
            lacking = 1 - _DIMMING - total / (count * fit.level)
            if count * step >= _DEPTH and lacking > most:
                noise = np.sqrt(variance * correlated + shift**2) / (count * fit.level)
                lacking -= 3 * np.hypot(noise, fit.noise)
                most = lacking if lacking > most else most
    return most


@step
def excess(fit: Fit, ratio: Profile, offset: Array, low: int, high: int, step: float) -> Array:
    """The backscatter, relative to the air's, of layers that stand out in some bins above."""
    mean, variance = _smoothed(fit, ratio, low, high, step)
    for i in range(mean.size):
        noise = np.sqrt(variance[i] + offset[low + i] / fit.level**2)
        mean[i] = mean[i] - 1 if mean[i] - 1 > _DIMMING + _SIGNIFICANT * noise else 0.0
    return mean
