"""The calibration law ``ln Q = a / T + b + c / T**2``: its fit, and its inversion."""

from dataclasses import dataclass

import numpy as np

from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.sources import is_random
from xlidar.model.types import Array
from xlidar.numerics.running import longest_run, running_mean
from xlidar.uncertainty.profiles import Profiles

#: The names of the constants, and the powers of 1 / T that they go with.
CONSTANTS = {"a": 1, "b": 0, "c": 2}
LAWS = {"linear": 2, "quadratic": 3}

#: The depth over which a bin's expected signal and noise are judged.
_DEPTH = 300.0
#: No layer of that depth is trusted better than this in ln Q, about 0.4 K. By noise alone the
#: lowest bins would rule the fit, and there overlap and the boundary layer part lidar from sonde.
_FLOOR = 0.005
#: The misfit is that of the means over this many parts of the window.
_PARTS = 12
#: The noise of the ratio above which its logarithm is noticeably biased, and above which useless.
_WEAK, _USELESS = 0.1, 0.35
_PLAUSIBLE = (160.0, 340.0)


@dataclass(frozen=True)
class Constants:
    """On ``(profiles, constants)`` and ``(profiles, constants, constants)``."""

    values: Array
    covariance: Array

    def terms(self, temperature: Array) -> Array:
        """The derivatives of ln Q by the constants, on ``(profiles, constants, bins)``."""
        powers = list(CONSTANTS.values())[: self.values.shape[1]]
        return np.stack([temperature**-power for power in powers], axis=1)

    def log_ratio(self, temperature: Array) -> Array:
        """The ln Q of a temperature."""
        return (self.values[..., None] * self.terms(temperature)).sum(axis=1)

    def temperature(self, log_ratio: Array) -> tuple[Array, Array]:
        """The temperature of an ln Q, and its derivative by ln Q."""
        a, b = self.values[:, :1], self.values[:, 1:2]
        c = self.values[:, 2:] if self.values.shape[1] > 2 else 0.0
        # The root on which Q falls as the air warms, in the form that holds when c is 0.
        slope = np.sqrt(a**2 + 4 * c * (log_ratio - b)) if np.any(c) else a
        temperature = (a + slope) / (2 * (log_ratio - b))
        return temperature, -(temperature**2) / slope

    def spread(self, temperature: Array) -> Array:
        """The uncertainty of ln Q that the covariance means at a temperature."""
        terms = self.terms(temperature)
        return np.sqrt(np.maximum((self.covariance @ terms * terms).sum(axis=1), 0.0))


def half_width(z: Array) -> int:
    """The bins on either side over which the expected signal is judged."""
    return max(round(_DEPTH / 2 / (z[1] - z[0])), 1)


@dataclass(frozen=True)
class Fit:
    """The constants with their covariance from photon noise, and columns that describe the fit."""

    constants: Constants
    misfit: Array
    freedom: Array
    rms_difference: Array
    mean_temperature: Array
    flag: Array


def fit(
    low: Profiles,
    high: Profiles,
    sonde: Array,
    z: Array,
    bins: slice,
    size: int,
    least_range: float,
) -> Fit:
    """Fit the first `size` constants to a sonde's temperatures, in a window of bins.

    The residual is ``low - Q high``, which is linear in the counts. The logarithm of a noisy
    ratio is biased, the more the higher up, and would tilt the fit.
    """
    smooth = [
        running_mean(a, half_width(z))[:, bins] for a in (high.value, low.variance, high.variance)
    ]
    low, high = low.cropped(bins), high.cropped(bins)
    sonde = np.broadcast_to(sonde[:, bins], low.value.shape)
    used = np.isfinite(low.value + high.value + sonde + sum(smooth)) & (smooth[0] > 0)
    level, low_variance, high_variance, ours, theirs = (
        np.where(used, a, 0.0) for a in (*smooth, low.value, high.value)
    )
    count = used.sum(axis=1, keepdims=True)
    middle = np.where(used, sonde, 0.0).sum(axis=1, keepdims=True) / count
    # About the window's own temperature, where the constants are nearly independent.
    x = np.where(used, middle / sonde - 1, 0.0)
    terms = np.stack([x**power for power in range(size)], axis=1)
    p = np.zeros((len(x), size, 1))
    p[:, 0] = np.log(ours.sum(axis=1, keepdims=True) / theirs.sum(axis=1, keepdims=True))
    floor = _FLOOR**2 * _DEPTH / (z[1] - z[0]) / low.correlated_bins
    for _ in range(10):
        ratio = np.exp(np.clip((p * terms).sum(axis=1), -30, 30))
        variance = low_variance + ratio**2 * (high_variance + floor * level**2)
        weights = np.nan_to_num(ratio * level / variance, posinf=0)
        normal = (terms * (weights * ratio * theirs)[:, None]) @ terms.transpose(0, 2, 1)
        solver = np.linalg.pinv(np.nan_to_num(normal)) @ (terms * weights[:, None])
        residual = ours - ratio * theirs
        p = p + solver @ residual[..., None]

    covariance = _covariance(low, high, solver, ratio)
    part = (np.cumsum(used, axis=1) - 1) * _PARTS // np.maximum(count, 1)
    sums = (part[:, None] == np.arange(_PARTS)[:, None]) * weights[:, None]
    missed = (sums @ residual[..., None])[..., 0]
    variance = _covariance(low, high, sums, ratio, background=False).diagonal(axis1=1, axis2=2)
    freedom = np.maximum((variance > 0).sum(axis=1, keepdims=True) - size, 1)
    misfit = np.nansum(missed**2 / variance, axis=1, keepdims=True) / freedom
    kelvin = missed / (sums @ (ratio * level)[..., None])[..., 0] * middle / p[:, 1]
    rms = np.sqrt(np.nansum(kelvin**2, axis=1, keepdims=True) / (freedom + size))

    slope, slope_noise = p[:, 1], np.sqrt(covariance[:, 1, 1:2])
    extent = np.ptp(np.where(used, sonde, np.nan_to_num(middle)), axis=1, keepdims=True)
    known = np.isfinite(sonde).sum(axis=1, keepdims=True) > size
    flag = np.select(
        [~known, slope < -3 * slope_noise, ~(slope > 3 * slope_noise) | (extent < least_range)],
        [Flag.NO_REFERENCE.value, Flag.CHANNELS_SWAPPED.value, Flag.NO_SIGNAL.value],
    )
    change = _to_constants(np.where(flag == 0, middle, np.nan)[:, 0])[:, :size, :size]
    constants = Constants((change @ p)[..., 0], change @ covariance @ change.transpose(0, 2, 1))
    misfit, rms, middle = (np.where(flag == 0, a, np.nan) for a in (misfit, rms, middle))
    return Fit(constants, misfit, freedom, rms, middle, flag)


def _to_constants(middle: Array) -> Array:
    """From the coefficients of the powers of ``middle / T - 1`` to a, b and c."""
    zero, one = 0 * middle, 0 * middle + 1
    rows = [[zero, middle, -2 * middle], [one, -one, one], [zero, zero, middle**2]]
    return np.array(rows).transpose(2, 0, 1)


def _covariance(
    low: Profiles, high: Profiles, rows: Array, ratio: Array, *, background: bool = True
) -> Array:
    """Of the sums of ``rows * (low - ratio * high)``, from correlated noise and random errors."""
    total = np.zeros((len(rows), rows.shape[1], rows.shape[1]))
    for signal, weights in ((low, rows), (high, rows * ratio[:, None])):
        spread = np.stack(
            [signal.covariance_with_sum(w) for w in weights.transpose(1, 0, 2)], axis=2
        )
        total += weights @ np.nan_to_num(spread)
        if background and "background" in signal.errors:
            shift = weights @ np.nan_to_num(signal.errors["background"])[..., None]
            total += shift @ shift.transpose(0, 2, 1)
    return total


def invert(low: Profiles, high: Profiles, constants: Constants, z: Array) -> tuple[Profiles, Array]:
    """The temperature, and its expected noise, which is free of each bin's own luck."""
    temperature, slope = constants.temperature(np.log(low.value / high.value))
    levels = [running_mean(signal.value, half_width(z)) for signal in (low, high)]
    noise = np.sqrt(
        sum(
            running_mean(s.variance, half_width(z)) / m**2
            for s, m in zip((low, high), levels, strict=True)
        )
    )
    measured, index = np.isfinite(low.value + high.value), np.arange(z.size)
    start, stop = longest_run((noise < _USELESS) & (levels[0] > 0) & (levels[1] > 0))
    valid = (
        (index >= start)
        & (index < stop)
        & (low.value > 0)
        & (temperature > 0)
        & (temperature < 1e3)
    )

    variance = (low.variance / low.value**2 + high.variance / high.value**2) * slope**2
    shared, errors = np.zeros((1, 1)), {"calibration": slope * constants.spread(temperature)}
    for signal, sign in ((low, 1), (high, -1)):
        for source, error in signal.errors.items():
            if source == "background_model":
                # It takes the echo at the far end to fall as air does. These two fall faster and
                # slower with the temperature, so their errors are larger, and add up in the ratio.
                errors[source] = errors.get(source, 0.0) + 2 * np.abs(slope * error / signal.value)
            elif not is_random(source):
                errors[source] = errors.get(source, 0.0) + sign * slope * error / signal.value
        shared = shared + (signal.variances()[0] - signal.variance) / signal.value**2
    errors["shared_noise"] = np.sqrt(np.maximum(shared, 0)) * slope

    flag = np.zeros(valid.shape, np.int32) | low.flag | high.flag
    reason = np.where((index >= stop) & (stop > start), Flag.ABOVE_TOP.value, Flag.NO_SIGNAL.value)
    reason = np.where(np.isnan(constants.values[:, :1]), Flag.NO_REFERENCE.value, reason)
    flag |= np.where(~valid & (measured | (flag & EXPLAINS_NAN == 0)), reason, 0)
    flag |= flag_where(valid & (noise > _WEAK), Flag.WEAK_SIGNAL)
    outside = (temperature < _PLAUSIBLE[0]) | (temperature > _PLAUSIBLE[1])
    flag |= flag_where(valid & outside, Flag.IMPLAUSIBLE)
    result = Profiles(np.where(valid, temperature, np.nan), variance, errors, flag, low.correlation)
    expected = noise * np.abs(constants.temperature(np.log(levels[0] / levels[1]))[1])
    return result, np.where((index >= start) & (index < stop), expected, np.nan)
