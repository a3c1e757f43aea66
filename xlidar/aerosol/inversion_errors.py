"""How noise and errors pass through Fernald's inversion, to each bin and to the optical depth."""

from typing import NamedTuple

import numpy as np

from xlidar.aerosol.inversion import Beam, Solution, integrate, invert, optical_depth
from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, bins_down, step
from xlidar.numerics.loops import fill, or_zero
from xlidar.uncertainty.downward import own_and_shared
from xlidar.uncertainty.one_profile import (
    RANDOM,
    SYSTEMATIC,
    covariance_with_sum,
    covariances_with_sum,
    variances_of_sum,
    weighted_sum,
)

#: How far the optical depth that is filled in under the overlap may be off.
_FILL_UNCERTAINTY = 0.25
#: The lidar ratio of most cirrus. What it would change is the doubt of another that was assumed.
_CIRRUS_RATIO = 25.0
#: The errors that the inversion adds, counted from the last of the signal's. With a lidar ratio
#: that was solved for, the noise of the optical depth is one, and has a covariance with each bin's.
_REFERENCE, _CLOUD, _RATIO, _NOISE, _COVARIANCE = range(5)


class Doubts(NamedTuple):
    """Standard uncertainties: relative ones, and that of a given optical depth, or NaN."""

    reference: float
    lidar_ratio: float
    aod: float


class Errors(NamedTuple):
    """Of the total backscatter in each bin."""

    #: The variances from noise that is a bin's own, and that it shares with others.
    own: Array
    shared: Array
    #: For each source: the change at a fixed lidar ratio, how it adds, and how it moves the ratio.
    changes: Array
    roles: Array
    of_ratio: Array
    #: The change for each relative change of the lidar ratio.
    by_ratio: Array


class Column(NamedTuple):
    """The optical depth, and the uncertainties of it and, relative, of the lidar ratio."""

    aod: float
    aod_uncertainty: float
    aod_noise: float
    ratio_uncertainty: float
    ratio_noise: float


@step
def errors_of(
    beam: Beam, found: Solution, aerosol_ratio: Array, backscatter_ratio: float, doubts: Doubts
) -> Errors:
    """All but what follows from the lidar ratio's own uncertainty, which `close` adds."""
    echo, size, sources = beam.echo, beam.measured.size, len(beam.echo.errors)
    count = sources + (_RATIO if np.isnan(doubts.aod) else _COVARIANCE) + 1
    changes, roles = np.zeros((count, size)), np.empty(count, np.int64)
    fill(roles, 0, count, SYSTEMATIC)
    if not np.isnan(doubts.aod):
        roles[sources + _NOISE], roles[sources + _COVARIANCE] = RANDOM, sources + _NOISE
    for source in range(sources):
        roles[source] = echo.roles[source]
        _passed_on(beam, found, echo.errors[source], changes[source])

    # The lidar ratio acts through Y and through the integral.
    grown, by_ratio = np.zeros(size), np.zeros(size)
    start = weighted_sum(found.for_start, echo.value, beam.bottom, size)
    for i in bins(beam.lowest, size):
        grown[i] = echo.value[i] * found.exponent[i]
    grown_start = integrate(beam, found, grown, by_ratio)
    for i in bins(beam.lowest, size):
        through = found.backscatter[i] / found.denominator[i]
        moved = found.denominator[i] - start + by_ratio[i] - grown_start
        by_ratio[i] = found.backscatter[i] * found.exponent[i] - through * moved
        changes[sources + _REFERENCE, i] = through * start * doubts.reference

    other, assumed = np.empty(size), 0
    for i in range(size):
        is_assumed, usual = beam.air.cloud[i] & np.isnan(beam.air.cloud_ratio[i]), aerosol_ratio[i]
        other[i], assumed = _CIRRUS_RATIO if is_assumed else usual, assumed + is_assumed
    if assumed:
        as_cirrus = invert(beam, other, backscatter_ratio).backscatter
        for i in range(size):
            changes[sources + _CLOUD, i] = as_cirrus[i] - found.backscatter[i]
    own, shared = _noise(beam, found)
    return Errors(own, shared, changes, roles, np.zeros(count), by_ratio)


@step
def _passed_on(beam: Beam, found: Solution, change: Array, into: Array) -> None:
    """What a small change of the signal does to the backscatter."""
    integrate(beam, found, change, into)
    for i in bins(beam.lowest, into.size):
        moved = change[i] * found.gain[i] - found.backscatter[i] * into[i]
        into[i] = moved / found.denominator[i]


@step
def _noise(beam: Beam, found: Solution) -> tuple[Array, Array]:
    """The variance that is each bin's own, and that which it shares with the bins nearby."""
    echo, size = beam.echo, beam.measured.size
    own, shared, above = np.zeros(size), np.zeros(size), np.empty(size)
    twice = covariances_with_sum(echo, found.for_start, beam.bottom, size)
    total = weighted_sum(found.for_start, twice, beam.bottom, size)
    if echo.correlation.size > 1:
        for i in bins(beam.lowest, size):
            twice[i] += covariance_with_sum(echo, found.for_below, i + 1, size, i)
    for_below, variance = found.for_below, echo.variance
    for i in bins_down(beam.lowest, size):
        above[i], twice[i] = total, 2 * twice[i]
        total += for_below[i] * (for_below[i] * variance[i] + twice[i])
    for i in bins(beam.lowest, size):
        backscatter = 1e-30 if found.backscatter[i] < 1e-30 else found.backscatter[i]
        weight = found.for_itself[i] - found.gain[i] / backscatter
        own[i], shared[i] = own_and_shared(weight, for_below[i], variance[i], above[i], twice[i])
    for i in bins(beam.lowest, size):
        backscatter, inverse = found.backscatter[i], 1 / found.denominator[i]
        through, direct = (backscatter * inverse) ** 2, variance[i] * (found.gain[i] * inverse) ** 2
        shared[i], indirect = shared[i] * through, own[i] * through
        own[i] = indirect if backscatter > 1e-30 else direct
    return own, shared


@step
def close(
    beam: Beam, found: Solution, errors: Errors, doubts: Doubts, first_aerosol: float
) -> Column:
    """The optical depth with its errors. Also sets how each source moves the lidar ratio."""
    echo, size, sources, low = beam.echo, beam.measured.size, len(beam.echo.errors), beam.lowest
    weights, of_echo, pulls, pulled = np.zeros(size), np.zeros(size), np.empty(size), 0.0
    for i in bins(low, size):
        weight = or_zero(beam.column[i] * found.lidar_ratio[i])
        weights[i] = 0.0 if beam.air.cloud[i] else weight
    for i in bins(low, size):
        inverse = 1 / found.denominator[i]
        pulls[i] = weights[i] * or_zero(found.backscatter[i] * inverse)
        of_echo[i] = weights[i] * or_zero(found.gain[i] * inverse)
    for i in bins(low, size):
        of_echo[i] -= found.for_itself[i] * pulls[i] + found.for_below[i] * pulled
        pulled += pulls[i]
    for i in bins(beam.bottom, size):
        of_echo[i] -= found.for_start[i] * pulled
    random, systematic = variances_of_sum(echo, of_echo, low, size)
    first = min(beam.first, size - 1)
    filled = first_aerosol * found.lidar_ratio[first] * beam.air.distance[first] * beam.air.cosine
    unseen = or_zero(_FILL_UNCERTAINTY * filled) * (not beam.air.cloud[first])
    for source in (sources + _REFERENCE, sources + _CLOUD):
        systematic += weighted_sum(weights, errors.changes[source], low, size) ** 2
    variance, aod = random + systematic + unseen**2, optical_depth(beam, found)
    by_ratio = aod + weighted_sum(weights, errors.by_ratio, low, size)
    if np.isnan(doubts.aod):
        errors.of_ratio[sources + _RATIO] = doubts.lidar_ratio
        total = np.sqrt(variance + (by_ratio * doubts.lidar_ratio) ** 2)
        return Column(aod, total, np.sqrt(random), doubts.lidar_ratio, 0.0)

    # The ratio moves so as to undo whatever an error, or the noise, does to the optical depth.
    for source in range(sources + _RATIO):
        errors.of_ratio[source] = (
            -weighted_sum(weights, errors.changes[source], low, size) / by_ratio
        )
    covariance = covariances_with_sum(echo, of_echo, low, size)
    noise = np.sqrt(weighted_sum(of_echo, covariance, low, size))
    for i in bins(low, size):
        covariance[i] /= noise
    _passed_on(beam, found, covariance, errors.changes[sources + _COVARIANCE])
    errors.of_ratio[sources + _RATIO] = -np.hypot(doubts.aod, unseen) / by_ratio
    errors.of_ratio[sources + _NOISE] = -noise / by_ratio
    spreads = np.sqrt(variance + doubts.aod**2) / abs(by_ratio), np.sqrt(random) / abs(by_ratio)
    return Column(aod, doubts.aod + 0 * random, 0 * random, spreads[0], spreads[1])


@step
def variances(errors: Errors, sensitivity: Array) -> tuple[Array, Array]:
    """From noise and from the rest, of what moves so much with the lidar ratio."""
    random, systematic = np.empty(sensitivity.size), np.zeros(sensitivity.size)
    for i in range(random.size):
        random[i] = errors.own[i] + errors.shared[i]
    for source, role in enumerate(errors.roles):
        other = role if role >= 0 else source
        change, its = errors.changes[source], errors.changes[other]
        move, its_move = errors.of_ratio[source], errors.of_ratio[other]
        total, times = systematic if role == SYSTEMATIC else random, 2.0 if role >= 0 else 1.0
        for i in range(total.size):
            one = change[i] + sensitivity[i] * move
            total[i] += times * one * (its[i] + sensitivity[i] * its_move)
    return random, systematic
