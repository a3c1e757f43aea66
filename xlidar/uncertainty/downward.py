"""An integral from the top of a profile downward, which starts from a weighted sum of bins.

The hydrostatic equation and Fernald's inversion both have this form. It is linear in the data,
so a bin that noise has made negative does no harm, and errors follow exactly.
"""

from dataclasses import dataclass

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.caching import cached
from xlidar.numerics.running import sum_from_top
from xlidar.uncertainty.profiles import Profiles


@dataclass(frozen=True)
class DownwardSum:
    """The weight of each bin: for all the bins below it, for itself, and in the starting value."""

    for_below: Array
    for_itself: Array
    for_start: Array

    @classmethod
    def of(cls, layers: Array, factor: Array | float, for_start: Array) -> "DownwardSum":
        """Of `factor` times the data, by trapezoids whose half depths are `layers`."""
        for_itself, from_layer_below = np.zeros((2, *for_start.shape))
        for_itself[:, :-1] = from_layer_below[:, 1:] = layers
        return cls((for_itself + from_layer_below) * factor, for_itself * factor, for_start)

    def start(self, values: Array) -> Array:
        """The starting value, as a column."""
        return np.einsum("ij,ij->i", self.for_start, values)[:, None]

    def __call__(self, values: Array) -> Array:
        """The starting value plus the integral from each bin up."""
        weighted = self.for_below * values
        weighted[:, -1:] += self.start(values)
        total = self._less_own * values
        total += sum_from_top(weighted)
        return total

    @cached
    def _less_own(self) -> Array:
        """A bin's weight for itself, less the one that a sum from the top already gives it."""
        return self.for_itself - self.for_below

    def variances(self, data: Profiles, *own_weights: Array) -> list[tuple[Array, Array]]:
        """For each weight of a bin for itself: the variance that is its own, and that it shares.

        The shared part, which smoothing does not lower, is the covariance with bins nearby.
        """
        variance = data.variance
        with_start = data.covariance_with_sum(self.for_start)
        twice = 2 * with_start
        if data.correlation.size > 1:
            twice += 2 * data.covariance_with_sum(self.for_below, above_only=True)
        with_below = self.for_below * variance + twice
        from_above = _above(self.for_below * with_below) + self.start(with_start)
        results = []
        for own in own_weights:
            total = np.maximum(from_above + own * (own * variance + twice), 0.0)
            shared = np.minimum(np.maximum(from_above + own * with_below, 0.0), total)
            results.append((total - shared, shared))
        return results


def _above(values: Array) -> Array:
    return sum_from_top(values) - values
