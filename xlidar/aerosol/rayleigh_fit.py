"""Test a window of clean air as the networks do: by slope, residuals and the signal around."""

from dataclasses import dataclass

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.running import mean_where, running_mean, running_sum, weighted_sum
from xlidar.uncertainty.profiles import Profiles

#: What real air may differ by from a model's: in slope, in m-1; about that slope; and in level.
_SLOPE, _WIGGLE, _DEFICIT = 3e-5, 0.015, 0.05
_MOST_MISFIT, _SIGNIFICANT = 4.0, 4.0
#: The depths over which residuals, and the signal under the window, are averaged.
_RESIDUAL_DEPTH, _DEFICIT_DEPTH = 250.0, 500.0
#: The signal is followed this far over the window, where thin layers may dim it by this share.
_BEYOND, _DIMMING = 4e3, 0.1


@dataclass(frozen=True)
class RayleighFit:
    """Columns that describe the signal over that of clean air, in a window."""

    level: Array
    #: Relative, from photon noise and from all sources.
    noise: Array
    error: Array
    #: Relative to the level, in m-1.
    slope: Array
    misfit: Array
    #: Whether neither slope nor misfit is more than noise and real air explain.
    is_level: Array

    @classmethod
    def of(cls, ratio: Profiles, window: Array, z: Array) -> "RayleighFit":
        """Fit a straight line to the `ratio` in the bins of a `window`."""
        used = np.flatnonzero(window.any(axis=0))
        bins = slice(used[0], used[-1] + 1) if used.size else slice(0, 2)
        half = int(_RESIDUAL_DEPTH / 2 / (z[1] - z[0]))
        ratio, z = ratio.cropped(bins), z[bins]
        window = window[:, bins] & np.isfinite(ratio.value)
        level = mean_where(ratio.value, window)
        count = window.sum(axis=1, keepdims=True)
        random, systematic = ratio.variances_of_sum(window / (count * level))
        x = np.where(window, z - mean_where(np.broadcast_to(z, window.shape), window), 0.0)
        weights = np.nan_to_num(x / ((x**2).sum(axis=1, keepdims=True) * level))
        slope = weighted_sum(weights, ratio.value)
        slope_noise = np.sqrt(ratio.variances_of_sum(weights)[0])
        residual = running_mean(np.where(window, ratio.value / level - 1 - slope * x, np.nan), half)
        averaged = np.maximum(running_sum(window, half) / ratio.correlated_bins, 1)
        variance = mean_where(ratio.variance, window) / level**2 / averaged
        misfit = mean_where(residual**2 / (variance + _WIGGLE**2), window)
        is_level = (level > 0) & (np.abs(slope) <= np.hypot(_SLOPE, _SIGNIFICANT * slope_noise))
        error = np.sqrt(random + systematic)
        return cls(level, np.sqrt(random), error, slope, misfit, is_level & (misfit < _MOST_MISFIT))

    def deficit(self, ratio: Profiles, beneath: Array, z: Array) -> Array:
        """The share by which the signal in the bins `beneath` is lower, beyond its noise.

        Aerosol only adds to the signal under clean air, so any is a sign of aerosol in the window.
        """
        mean, noise = self._smoothed(ratio, beneath, z)
        lacking = 1 - mean - _SIGNIFICANT * noise
        return np.where(lacking > 0, lacking, 0).max(axis=1, keepdims=True)

    def excess(self, ratio: Profiles, above: Array, z: Array) -> Array:
        """The backscatter, relative to the air's, of layers that stand out in the bins `above`."""
        mean, noise = self._smoothed(ratio, above, z)
        noise = np.hypot(noise, _offset(ratio) / self.level)
        return np.where(mean - 1 > _DIMMING + _SIGNIFICANT * noise, mean - 1, 0)

    def _smoothed(self, ratio: Profiles, bins: Array, z: Array) -> tuple[Array, Array]:
        """A running mean of some bins over the window's level, and its noise; NaN elsewhere."""
        half = int(_DEFICIT_DEPTH / 2 / (z[1] - z[0]))
        bins = bins & np.isfinite(ratio.value)
        mean, variance = (
            running_mean(np.where(bins, values, np.nan), half) / self.level**power
            for values, power in ((ratio.value, 1), (ratio.variance, 2))
        )
        variance = variance / np.maximum(running_sum(bins, half) / ratio.correlated_bins, 1)
        return np.where(bins, mean, np.nan), np.sqrt(variance + self.noise**2)

    def drop(self, ratio: Profiles, above: Array, z: Array) -> Array:
        """The share by which the signal in the first bins `above` is lower, beyond its noise.

        A window in even haze is level too. The air over the haze shows that, even if it is too
        noisy to be the reference itself.
        """
        above = above & np.isfinite(ratio.value)
        count = above.cumsum(axis=1)
        mean, variance, shift = (
            np.where(above, values, 0.0).cumsum(axis=1) / count
            for values in (ratio.value, ratio.variance, _offset(ratio))
        )
        noise = np.sqrt(variance * ratio.correlated_bins / count + shift**2) / self.level
        lacking = 1 - _DIMMING - mean / self.level - 3 * np.hypot(noise, self.noise)
        depth = count * (z[1] - z[0])
        judged = (depth >= _DEFICIT_DEPTH) & (depth <= _BEYOND) & (lacking > 0)
        return np.where(judged, lacking, 0).max(axis=1, keepdims=True)

    def fields(self, deficit: Array) -> dict[str, Array]:
        """The outcome of the tests, as a product holds it."""
        return {
            "reference_valid": self.is_level & (deficit < _DEFICIT),
            "reference_slope": self.slope + 0 * self.level,
            "reference_misfit": self.misfit,
            "reference_deficit": deficit + 0 * self.level,
        }


def _offset(ratio: Profiles) -> Array:
    """By how much the background that was subtracted may be wrong."""
    errors = (error**2 for source, error in ratio.errors.items() if "background" in source)
    return np.sqrt(sum(errors, np.zeros((1, 1))))
