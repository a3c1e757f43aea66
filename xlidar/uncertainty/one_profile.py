"""`Profiles` as compiled kernels take them, and the steps that pass one profile's errors on."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from xlidar.model.sources import COVARIANCE, is_random
from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, row, step, summing_step
from xlidar.uncertainty.profiles import Profiles

#: The role of a source. That of a covariance is the index of the source that it belongs to.
RANDOM, SYSTEMATIC = -1, -2
#: Tuples of errors are padded to a multiple of this, so that one compilation serves all.
_SLOTS = 12


class Batch(NamedTuple):
    """Profiles. An error or a flag may have one row for all, and one column for all bins."""

    value: Array
    variance: Array
    errors: tuple[Array, ...]
    roles: Array
    flag: Array
    correlation: Array


class Profile(NamedTuple):
    """One profile that a kernel works on, with its errors on ``(sources, bins)``."""

    value: Array
    variance: Array
    errors: Array
    roles: Array
    correlation: Array


def roles_of(sources: Iterable[str]) -> Array:
    """How each of these sources enters the variance."""
    names = list(sources)
    roles = [
        names.index(name.removesuffix(COVARIANCE))
        if name.endswith(COVARIANCE)
        else (RANDOM if is_random(name) else SYSTEMATIC)
        for name in names
    ]
    return np.array(roles, np.int64)


def padded(arrays: Iterable[Array]) -> tuple[Array, ...]:
    """Two-dimensional arrays of floats, with empty ones added to a usual number."""
    given = tuple(arrays)
    return given + (np.empty((0, 0)),) * (-len(given) % _SLOTS or _SLOTS * (not given))


def batch_of(profiles: Profiles) -> Batch:
    """The same arrays, with the sources in their order."""
    errors = padded(np.atleast_2d(np.asarray(e, float)) for e in profiles.errors.values())
    variance = np.broadcast_to(profiles.variance, profiles.value.shape)
    roles = roles_of(profiles.errors)
    return Batch(profiles.value, variance, errors, roles, profiles.flag, profiles.correlation)


@step
def new_profile(roles: Array, correlation: Array, size: int) -> Profile:
    """Room for a profile, all zeros."""
    return Profile(np.zeros(size), np.zeros(size), np.zeros((roles.size, size)), roles, correlation)


@step
def load(batch: Batch, index: int, start: int, factor: Array, into: Profile) -> None:
    """Copy one profile from the bin `start` on, times a factor for each bin that is copied."""
    value, variance = batch.value[index, start:], batch.variance[index, start:]
    for i in range(factor.size):
        into.value[i], into.variance[i] = value[i] * factor[i], variance[i] * factor[i] ** 2
    for source in range(batch.roles.size):
        error, target = row(batch.errors[source], index), into.errors[source]
        if error.size == 1:
            for i in range(factor.size):
                target[i] = error[0] * factor[i]
        else:
            error = error[start:]
            for i in range(factor.size):
                target[i] = error[i] * factor[i]


@step
def correlated_bins(correlation: Array) -> float:
    """How many bins are worth one of independent noise, in a sum over many."""
    total = -1.0
    for value in correlation:
        total += 2 * value
    return total


@step
def covariance_with_sum(profile: Profile, weights: Array, low: int, high: int, i: int) -> float:
    """Of bin `i`'s noise with the weighted sum of the noise in the bins from `low` to `high`."""
    reach, total = profile.correlation.size - 1, 0.0
    for j in range(max(i - reach, low), min(i + reach + 1, high)):
        both = profile.variance[i] if i == j else np.sqrt(profile.variance[i] * profile.variance[j])
        if weights[j] != 0 and (reach == 0 or not np.isnan(both)):
            total += weights[j] * profile.correlation[abs(i - j)] * both
    return total


@summing_step
def weighted_sum(weights: Array, values: Array, low: int, high: int) -> float:
    """Over the bins from `low` to `high`. NaN counts only where it has weight."""
    total = 0.0
    for i in bins(low, high):
        term = weights[i] * values[i]
        total += term if weights[i] != 0 else 0.0
    return total


@step
def covariances_with_sum(profile: Profile, weights: Array, low: int, high: int) -> Array:
    """`covariance_with_sum` of each bin up to `high`."""
    found, reach = np.zeros(high), profile.correlation.size - 1
    if reach:
        for i in bins(low - reach, high):
            found[i] = covariance_with_sum(profile, weights, low, high, i)
    else:
        for i in bins(low, high):
            term = weights[i] * profile.variance[i]
            found[i] = term if weights[i] != 0 else 0.0
    return found


@step
def variances_of_sum(profile: Profile, weights: Array, low: int, high: int) -> tuple[float, float]:
    """Of a weighted sum of those bins: the variance from photon noise, and from the rest."""
    covariances = covariances_with_sum(profile, weights, low, high)
    random, systematic = weighted_sum(weights, covariances, low, high), 0.0
    for source, role in enumerate(profile.roles):
        error = weighted_sum(weights, profile.errors[source], low, high)
        if role == SYSTEMATIC:
            systematic += error * error
        elif role == RANDOM:
            random += error * error
        else:
            random += 2 * error * weighted_sum(weights, profile.errors[role], low, high)
    return (0.0 if random < 0 else random), systematic


@step
def uncertainties(profile: Profile, random: Array, combined: Array) -> None:
    """Write the standard uncertainty from photon noise, and from all sources, of the first bins."""
    for i in range(random.size):
        random[i], combined[i] = profile.variance[i], 0.0
    for source in range(profile.roles.size):
        role, error = profile.roles[source], profile.errors[source]
        other, times = profile.errors[source if role < 0 else role], 1.0 if role < 0 else 2.0
        total = combined if role == SYSTEMATIC else random
        for i in range(total.size):
            total[i] += times * error[i] * other[i]
    for i in range(random.size):
        variance = 0.0 if random[i] < 0 else random[i]
        random[i], combined[i] = np.sqrt(variance), np.sqrt(variance + combined[i])
