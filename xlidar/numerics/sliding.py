"""Sliding straight-line fits and parabolic means, at a cost that does not grow with the window."""

from dataclasses import dataclass

import numpy as np

from xlidar.numerics import Array
from xlidar.numerics.compiled import kernel


@dataclass(frozen=True)
class Sliding:
    """Windows of `half` bins on either side of each bin. One that lacks a value gives NaN.

    The slope of a straight line is the mean of the derivative with parabolic weights. So `slope`
    and `mean` have the same resolution.
    """

    half: Array

    def line(self, values: Array) -> tuple[Array, Array, Array]:
        """The fitted line's level and its slope for each bin; and the parabolic mean."""
        m = self.half.astype(float)
        count, edge = 2 * m + 1, m * (m + 1)
        weights = np.zeros((3, 5, m.size))
        weights[0, 0], weights[1, 1] = 1 / count, 3 / (count * edge)
        weights[2, 0], weights[2, 2] = 1.5 / count, -1.5 / (count * edge)
        level, slope, mean = _filtered(np.asarray(values, float), self.half, weights)
        return level, slope, mean

    def variances(self, variance: Array) -> tuple[Array, Array, Array]:
        """Those of the results of `line`, for independent noise."""
        m = self.half.astype(float)
        count, edge = 2 * m + 1, m * (m + 1)
        weights = np.zeros((3, 5, m.size))
        weights[0, 0], weights[1, 2] = count**-2, (3 / (count * edge)) ** 2
        weights[2, ::2] = (1.5 / count) ** 2 * np.array([edge**0, -2 / edge, edge**-2])
        level, slope, mean = _filtered(np.asarray(variance, float), self.half, weights)
        return level, slope, mean

    @staticmethod
    def weights(half: int) -> tuple[Array, Array, Array]:
        """Those of the results of `line` in one window, on any scale."""
        j = np.arange(-half, half + 1.0)
        return j**0, j, half * (half + 1) - j**2


@kernel
def _filtered(values: Array, half: Array, weights: Array) -> Array:
    """Three weighted sums of the moments ``sum of j**k values[i + j]``, for k up to 4."""
    profiles, bins = values.shape
    result = np.full((3, profiles, bins), np.nan)
    for p in range(profiles):
        line, low, high, missing, fresh = values[p], 0, 0, 0, -1
        s0 = s1 = s2 = s3 = s4 = 0.0
        for i in range(bins):
            m = half[i]
            if i - m < 0 or i + m >= bins:
                fresh = -1
                continue
            if i > fresh or i - m < low or i + m + 1 < high:
                # Summed anew once in a window, so that rounding cannot pile up.
                low, high, missing, fresh = i - m, i - m, 0, i + 2 * m
                s0 = s1 = s2 = s3 = s4 = 0.0
            else:  # the same sums, about the next bin
                s4 += -4 * s3 + 6 * s2 - 4 * s1 + s0
                s3 += -3 * s2 + 3 * s1 - s0
                s2 += -2 * s1 + s0
                s1 -= s0
            while low < i - m or high <= i + m:
                if high <= i + m:
                    at, sign, high = high, 1, high + 1
                else:
                    at, sign, low = low, -1, low + 1
                if np.isfinite(line[at]):
                    x, j = sign * line[at], float(at - i)
                    s0, s1, s2 = s0 + x, s1 + x * j, s2 + x * j * j
                    s3, s4 = s3 + x * j * j * j, s4 + x * j * j * j * j
                else:
                    missing += sign
            if not missing:
                for k in range(3):
                    w = weights[k, :, i]
                    result[k, p, i] = w[0] * s0 + w[1] * s1 + w[2] * s2 + w[4] * s4
    return result
