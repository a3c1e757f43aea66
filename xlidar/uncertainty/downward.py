"""An integral from the top of one profile downward, which starts from a weighted sum of bins.

It is linear in the data, so a bin that noise has made negative does no harm, and errors follow
exactly.
"""

from typing import NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, bins_down, step
from xlidar.numerics.loops import or_zero


class DownwardSum(NamedTuple):
    """The weight of each bin: for all the bins below it, for itself, and in the starting value."""

    for_below: Array
    for_itself: Array
    for_start: Array
    #: The lowest bin that has a part in the starting value.
    first: int


@step
def integrate(weights: DownwardSum, values: Array, into: Array) -> float:
    """Write the starting value plus the integral from each bin up. Returns the starting value."""
    for_below, for_itself, for_start, first = weights
    start = 0.0
    for i in bins(first, for_start.size):
        start += for_start[i] * values[i]
    above = start
    for i in bins_down(0, for_below.size):
        value = values[i]
        into[i] = above + for_itself[i] * value
        above += for_below[i] * value
    return start


@step
def noise_from_above(
    weights: DownwardSum, variance: Array, correlation: Array
) -> tuple[Array, Array]:
    """The variance of the sum without each bin's own part, and twice its covariance with it."""
    for_below, _, for_start, first = weights
    size = for_below.size
    from_above, twice = np.empty(size), np.empty(size)
    for i in range(size):
        twice[i] = 2 * for_start[i] * variance[i] if for_start[i] != 0 else 0.0
    if correlation.size > 1:
        _add_neighbours(for_start, variance, correlation, True, twice)
    above = 0.0
    for i in bins(first, size):
        above += for_start[i] * twice[i] / 2
    if correlation.size > 1:
        _add_neighbours(for_below, variance, correlation, False, twice)
    for i in bins_down(0, size):
        from_above[i] = above
        above += for_below[i] * (for_below[i] * variance[i] + twice[i])
    return from_above, twice


@step
def _add_neighbours(
    weights: Array, variance: Array, correlation: Array, below_too: bool, twice: Array
) -> None:
    """Add twice the covariance of each bin with the weighted sum of the others above it."""
    noise = np.empty(twice.size)
    for i in range(twice.size):
        noise[i] = np.sqrt(or_zero(variance[i]))
    for lag in range(1, min(correlation.size, twice.size)):
        upper, upper_weights, upper_twice = noise[lag:], weights[lag:], twice[lag:]
        both = 2 * correlation[lag]
        for i in range(upper.size):
            twice[i] += both * noise[i] * upper[i] * upper_weights[i]
        if below_too:
            for i in range(upper.size):
                upper_twice[i] += both * noise[i] * upper[i] * weights[i]


@step
def own_and_shared(
    weight: float, for_below: float, variance: float, from_above: float, twice: float
) -> tuple[float, float]:
    """With this weight of a bin for itself: the variance that is its own, and that it shares.

    The shared part, which smoothing does not lower, is the covariance with bins nearby.
    """
    total = from_above + weight * (weight * variance + twice)
    shared = from_above + weight * (for_below * variance + twice)
    total, shared = 0.0 if total < 0 else total, 0.0 if shared < 0 else shared
    shared = total if shared > total else shared
    return total - shared, shared
