"""The kernel of `perturbation`: the backgrounds from which waves are told apart.

Each is a least-squares fit along one axis, so gaps and uneven sampling need no special care.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.filters import Butterworth, Polynomial, least_squares, low_pass
from xlidar.numerics.groups import group_sums
from xlidar.numerics.running import longest_run, running_mean
from xlidar.uncertainty.noise import scatter_variance
from xlidar.uncertainty.profiles import Profiles
from xlidar.uncertainty.windows import Windows

BACKGROUNDS = ("nightly_mean", "exponential", "polynomial", "butterworth")

#: About how large waves are. Fits weigh bins alike until their noise exceeds it.
_WAVE_SIZE = 0.01
#: A profile ends where its relative noise, judged over this depth, reaches this.
_MOST_NOISE, _NOISE_DEPTH = 0.2, 4e3
#: A night's density needs so many altitudes.
_LEAST_BINS = 3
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


def departures(
    settings: Settings, profiles: Profiles, windows: Windows, nights: Array
) -> dict[str, Array]:
    """The relative perturbation of the nights that start at these rows, and its background."""
    z, value = settings.altitude, profiles.value
    each = [slice(*ends) for ends in itertools.pairwise(nights.tolist())]
    if not settings.noise_is_stated:
        least = [_least_scatter(value[own], profiles.variance[own]) for own in each]
        profiles = replace(profiles, variance=np.concatenate(least))
    variance, random = profiles.variance, np.broadcast_to(profiles.variances()[0], value.shape)
    measured = np.isfinite(value)
    asked = np.zeros(z.size, bool)
    asked[settings.bins] = True
    present = measured & asked & _has_signal(value, random, z, nights)
    if settings.background == "nightly_mean":
        background, kept = _nightly_means(settings, value, present, windows, nights)
    else:
        background, kept = np.empty((2, *value.shape))
        for own in each:
            night = Profiles(value[own], variance[own], {}, profiles.flag, profiles.correlation)
            background[own], kept[own] = _fitted(
                settings, night, random[own], present[own], windows.between(own.start, own.stop)
            )
    perturbation = value / background - 1

    flag = profiles.flag | windows.flag | flag_where(measured & ~asked, Flag.OUTSIDE_RANGE)
    flag = flag | flag_where(measured & asked & ~present, Flag.ABOVE_TOP)
    flag |= flag_where(np.isnan(background) & (flag & EXPLAINS_NAN == 0), Flag.TOO_FEW_PROFILES)
    if not settings.in_time:
        for own in each:
            misfit = _may_be_misfit(perturbation[own], variance[own] / background[own] ** 2, z)
            flag[own] |= flag_where(misfit & (background[own] > 0), Flag.POOR_FIT)
    # Noise that many bins share goes with a background that is fitted along altitude.
    shares = settings.in_time or settings.background == "exponential"
    relative = kept / background**2 + 0 * perturbation
    noise = np.sqrt(np.minimum(variance, random) * relative)
    uncertainty = np.sqrt(random * relative) if shares else noise + 0 * random
    return {
        "perturbation": perturbation,
        "perturbation_noise": noise,
        "perturbation_uncertainty_random": uncertainty,
        "perturbation_uncertainty": uncertainty,
        "quality_flag": flag,
        "background_profile": background,
    }


def _least_scatter(value: Array, variance: Array) -> Array:
    """Of one night. In coarse bins waves scatter as noise does; along time they may not."""
    along_time = scatter_variance(value.T, np.ones(1)).T
    smoother = np.nansum(along_time, axis=0) < np.nansum(variance, axis=0) / 2
    return np.where(smoother & np.isfinite(along_time), along_time, variance)


def _enough(settings: Settings, present: Array, count: Array, nights: Array) -> Array:
    """For each night, the altitudes whose `count` of profiles allows a background along time."""
    profiles = group_sums(np.asarray(present.any(axis=1, keepdims=True)), nights)
    return count >= np.maximum(settings.min_profiles, profiles / 2)


def _nightly_means(
    settings: Settings, value: Array, present: Array, windows: Windows, nights: Array
) -> tuple[Array, Array]:
    """The background of each bin, and the share of the noise variance that it leaves."""
    count, sizes = group_sums(present, nights), np.diff(nights)
    mean = group_sums(value, nights, present) / count
    usable = (mean > 0) & _enough(settings, present, count, nights)
    if settings.is_density:
        usable &= (mean > 0).sum(axis=1, keepdims=True) >= _LEAST_BINS
    background = np.repeat(np.where(usable, mean, np.nan), sizes, axis=0)
    np.copyto(background, np.nan, where=~present)
    kept = np.repeat(1 - 1 / count, sizes, axis=0)
    for night, one in windows.overlapping(nights).items():
        own = slice(*nights[night : night + 2])
        shared = one.shared(present[own])
        between = (present[own] * shared).sum(axis=0) / count[night]
        kept[own] = np.maximum(1 - (2 * shared - between) / count[night], 0)
    return background, kept


def _fitted(
    settings: Settings, night: Profiles, random: Array, present: Array, windows: Windows
) -> tuple[Array, Array]:
    """As `_nightly_means`, for any other background of one night."""
    z, value, count = settings.altitude, night.value, present.sum(axis=0)
    mean = np.where(present, value, 0.0).sum(axis=0) / count
    # What the fit is relative to: a level, or for density an exponential, which no filter follows.
    scale = np.full(z.size, np.nanmax(np.r_[mean, 0.0]))
    if settings.is_density or settings.background == "exponential":
        scale = _exponential(mean, np.where(present, random, 0).sum(axis=0) / count**2, z)
    is_polynomial = settings.background == "polynomial"
    basis = (
        Polynomial(settings.order)
        if is_polynomial
        else Butterworth(settings.order, settings.cutoff)
    )
    if settings.in_time:
        used = present & _enough(settings, present, count, np.array([0, len(value)]))
        found = least_squares(
            (value / scale).T, used.T, windows.seconds, basis, None, windows.correlation
        )
        fit, kept = (array.T for array in found)
    elif settings.background == "exponential":
        fit, kept = np.where(present, 1.0, np.nan), np.ones((1, 1))
    else:
        weights = present * 1.0
        if is_polynomial:
            weights = np.where(
                present, 1 / (1 + np.nan_to_num(random / mean**2) / _WAVE_SIZE**2), 0
            )
        noise = np.where(present, night.variance, 0).sum(axis=0) / count / scale**2
        fit, kept = least_squares(value / scale, weights, z, basis, noise, None)
        kept = np.maximum(1 - (1 - kept) * night.correlated_bins, kept / 4)
    return np.where(fit > 0, fit * scale, np.nan), kept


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


def _has_signal(value: Array, variance: Array, z: Array, nights: Array) -> Array:
    noisy = (variance > (_MOST_NOISE * np.maximum(value, 0)) ** 2 / 2).any(axis=1)
    if not noisy.any():
        return np.ones((1, 1), bool)
    rows = np.repeat(np.logical_or.reduceat(noisy, nights[:-1]), np.diff(nights))
    half_width = max(round(_NOISE_DEPTH / 2 / (z[1] - z[0])), 1)
    level = running_mean(value[rows], half_width)
    noise = np.sqrt(running_mean(variance[rows], half_width))
    start, stop = longest_run((level > 0) & ~(noise > _MOST_NOISE * level))
    has_signal = np.ones(value.shape, bool)
    has_signal[rows] = (np.arange(z.size) >= start) & (np.arange(z.size) < stop)
    return has_signal


def _exponential(mean: Array, variance: Array, z: Array) -> Array:
    used = mean > 0
    if used.sum() < _LEAST_BINS:
        return np.full(z.size, np.nan)
    weights = (np.nan_to_num(variance / mean**2)[used] + _WAVE_SIZE**2) ** -0.5
    return np.exp(np.polynomial.Polynomial.fit(z[used], np.log(mean[used]), 1, w=weights)(z))
