"""Steps of a small least-squares fit, for compiled kernels."""

import numpy as np

from xlidar.numerics import Array
from xlidar.numerics.compiled import step, summing_step


@summing_step
def add_products(
    left: Array, right: Array, weights: Array, shift: int | np.int64, into: Array
) -> None:
    """Add to `into` the weighted sum of the products of each row of `left` with each of `right`.

    The sums run over as many bins as there are weights, in `right` from the bin `shift` on.
    NaN counts as 0.
    """
    for a in range(len(left)):
        for b in range(len(right)):
            total = 0.0
            for i in range(weights.size):
                term = left[a, i] * weights[i] * right[b, max(shift, 0) + i]
                total += 0.0 if np.isnan(term) else term
            into[a, b] += total


@step
def solve(normal: Array, size: int) -> None:
    """Turn `size` normal equations into the covariance, and the next column into the solution.

    That column holds their right side. A term on which the data do not depend gets zeros.
    """
    for k in range(size):
        normal[k, k] *= 1 + 1e-12  # a trace more, so that a degenerate term is harmless
    # Gauss-Jordan elimination, which needs no pivoting in a positive definite matrix.
    for k in range(size):
        inverse = 1 / normal[k, k]
        if not np.isfinite(inverse):
            inverse = 0.0
        normal[k, k] = 1.0
        for j in range(size + 1):
            normal[k, j] *= inverse
        for i in range(size):
            if i != k:
                factor, normal[i, k] = normal[i, k], 0.0
                for j in range(size + 1):
                    normal[i, j] -= factor * normal[k, j]
