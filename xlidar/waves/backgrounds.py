"""The kernel of `perturbation`: the backgrounds from which waves are told apart.

Each is a least-squares fit along one axis, so gaps and uneven sampling need no special care.
"""

from dataclasses import dataclass, replace

import numpy as np

from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.filters import Butterworth, Polynomial, least_squares, low_pass
from xlidar.numerics.running import longest_run, running_mean
from xlidar.uncertainty.noise import scatter_variance
from xlidar.uncertainty.profiles import Profiles
from xlidar.uncertainty.windows import Windows

BACKGROUNDS = ("nightly_mean", "exponential", "polynomial", "butterworth")

#: About how large waves are. Fits weigh bins alike until their noise exceeds it.
_WAVE_SIZE = 0.01
#: A profile ends where its relative noise, judged over this depth, reaches this.
_MOST_NOISE, _NOISE_DEPTH = 0.2, 4e3
#: A stationary wave that is deeper than this cannot be told from the misfit of a background.
DEEPEST_SAFE = 9e3
#: Judged over this depth, such a swing is flagged from this rms and this share of the rest on.
_MISFIT_DEPTH, _LEAST_MISFIT, _MISFIT_SHARE = 12e3, 0.0012, 0.25


@dataclass(frozen=True)
class Settings:
    """The arguments of `perturbation`, in SI units."""

    altitude: Array
    bins: slice
    background: str
    is_density: bool
    order: int
    cutoff: float
    #: Whether the background is fitted along time, at each altitude by itself.
    in_time: bool
    noise_is_stated: bool
    min_profiles: int


def departures(settings: Settings, profiles: Profiles, windows: Windows) -> dict[str, Array]:
    """The relative perturbation of one night, and its background."""
    z, value = settings.altitude, profiles.value
    if not settings.noise_is_stated:
        # In coarse bins waves scatter as noise does; along time they may not.
        along_time = scatter_variance(value.T, np.ones(1)).T
        smoother = np.nansum(along_time, axis=0) < np.nansum(profiles.variance, axis=0) / 2
        variance = np.where(smoother & np.isfinite(along_time), along_time, profiles.variance)
        profiles = replace(profiles, variance=variance)
    random = np.broadcast_to(profiles.variances()[0], value.shape)
    measured = np.isfinite(value)
    asked = np.zeros(z.size, bool)
    asked[settings.bins] = True
    present = measured & asked & _has_signal(value, random, z)
    count = present.sum(axis=0)
    mean = np.where(present, value, 0.0).sum(axis=0) / count
    # What the fit is relative to: a level, or for density an exponential, which no filter follows.
    scale = np.full(z.size, np.nanmax(np.r_[mean, 0.0]))
    if settings.is_density or settings.background == "exponential":
        scale = _exponential(mean, np.where(present, random, 0).sum(axis=0) / count**2, z)
    if settings.in_time:
        enough = count >= max(settings.min_profiles, present.any(axis=1).sum() / 2)
        found = _fitted(
            settings,
            (value / scale).T,
            (present & enough).T,
            windows.seconds,
            None,
            windows.correlation,
        )
        fit, kept = (array.T for array in found)
    elif settings.background == "exponential":
        fit, kept = np.where(present, 1.0, np.nan), np.ones((1, 1))
    else:
        weights = present * 1.0
        if settings.background == "polynomial":
            weights = np.where(
                present, 1 / (1 + np.nan_to_num(random / mean**2) / _WAVE_SIZE**2), 0
            )
        noise = np.where(present, profiles.variance, 0).sum(axis=0) / count / scale**2
        fit, kept = _fitted(settings, value / scale, weights, z, noise)
        kept = np.maximum(1 - (1 - kept) * profiles.correlated_bins, kept / 4)
    background = np.where(fit > 0, fit * scale, np.nan)

    flag = profiles.flag | windows.flag | flag_where(measured & ~asked, Flag.OUTSIDE_RANGE)
    flag = flag | flag_where(measured & asked & ~present, Flag.ABOVE_TOP)
    flag |= flag_where(np.isnan(background) & (flag & EXPLAINS_NAN == 0), Flag.TOO_FEW_PROFILES)
    if not settings.in_time:
        misfit = _may_be_misfit(value / background - 1, profiles.variance / background**2, z)
        flag |= flag_where(misfit & (background > 0), Flag.POOR_FIT)
    # Noise that many bins share goes with a background that is fitted along altitude.
    shares = settings.in_time or settings.background == "exponential"
    shared = np.sqrt(np.maximum(random - profiles.variance, 0) * kept * shares) / background
    own = np.minimum(profiles.variance, random) * kept / background**2
    result = Profiles(value / background - 1, own, {"shared_noise": shared}, flag)
    return {**result.fields("perturbation", parts=False), "background_profile": background}


def _may_be_misfit(perturbation: Array, variance: Array, z: Array) -> Array:
    """The altitudes at which much of the perturbation is deep and stationary.

    A background along altitude leaves such a swing around a stratopause that it cannot follow.
    """
    present = np.isfinite(perturbation)
    count = present.sum(axis=0)
    mean = np.where(present, perturbation, 0.0).sum(axis=0) / count
    mean = np.where(2 * count >= count.max(), mean, np.nan)
    deep = low_pass(mean, z, DEEPEST_SAFE, 4)
    moving = np.where(present, perturbation - mean, 0.0) ** 2
    shallow = (mean - deep) ** 2 + moving.sum(axis=0) / count
    half_width = round(_MISFIT_DEPTH / 2 / (z[1] - z[0]))
    noise = np.where(present, variance, 0.0).sum(axis=0) / count
    left, rest, noise = running_mean(np.array([deep**2, shallow, noise]), half_width)
    by_chance = 8 * noise / count * 2 * (z[1] - z[0]) / DEEPEST_SAFE
    return left > np.fmax(np.fmax(_MISFIT_SHARE * (rest - noise), by_chance), _LEAST_MISFIT**2)


def _has_signal(value: Array, variance: Array, z: Array) -> Array:
    if not (variance > (_MOST_NOISE * np.maximum(value, 0)) ** 2 / 2).any():
        return np.ones((1, 1), bool)
    half_width = max(round(_NOISE_DEPTH / 2 / (z[1] - z[0])), 1)
    level, noise = running_mean(value, half_width), np.sqrt(running_mean(variance, half_width))
    start, stop = longest_run((level > 0) & ~(noise > _MOST_NOISE * level))
    return (np.arange(z.size) >= start) & (np.arange(z.size) < stop)


def _exponential(mean: Array, variance: Array, z: Array) -> Array:
    used = mean > 0
    if used.sum() < 3:
        return np.full(z.size, np.nan)
    weights = (np.nan_to_num(variance / mean**2)[used] + _WAVE_SIZE**2) ** -0.5
    return np.exp(np.polynomial.Polynomial.fit(z[used], np.log(mean[used]), 1, w=weights)(z))


def _fitted(
    settings: Settings,
    values: Array,
    weights: Array,
    x: Array,
    noise: Array | None = None,
    correlation: Array | None = None,
) -> tuple[Array, Array]:
    """The background of each row, and the share of the noise variance that it leaves.

    `noise` is how that variance changes along the rows, if it does; and `correlation` that of the
    noise along them, if there is any.
    """
    if settings.background == "nightly_mean":
        count = weights.sum(axis=1, keepdims=True)
        mean = np.where(weights, values, 0.0).sum(axis=1, keepdims=True) / count
        shared = 1.0 if correlation is None else weights @ correlation
        between = (weights * shared).sum(axis=1, keepdims=True) / count
        return np.where(weights, mean, np.nan), np.maximum(1 - (2 * shared - between) / count, 0)
    is_polynomial = settings.background == "polynomial"
    basis = (
        Polynomial(settings.order)
        if is_polynomial
        else Butterworth(settings.order, settings.cutoff)
    )
    return least_squares(values, weights, x, basis, noise, correlation)
