"""Matrices that take a smooth curve from one grid to another."""

from typing import Any

import numpy as np

from xlidar.numerics import Array


def spline_matrix(nodes: Array, points: Array) -> Array:
    """From values at the nodes to the cubic spline through them, on ``(points, nodes)``."""
    import scipy.interpolate

    return scipy.interpolate.CubicSpline(nodes, np.eye(nodes.size))(points)


def bin_mean_matrix(grid: Array, middles: Array, widths: Array) -> Any:
    """From values on an even grid to their means over bins, as a sparse matrix.

    A bin that does not lie within the grid gets a row of zeros.
    """
    import scipy.sparse

    step = grid[1] - grid[0]
    offsets, shares = np.polynomial.legendre.leggauss(2 + int(widths.max() / step / 2))
    rows = np.flatnonzero((middles - widths / 2 >= grid[0]) & (middles + widths / 2 <= grid[-1]))
    places = (middles[rows, None] + widths[rows, None] / 2 * offsets - grid[0]) / step
    first = np.clip(np.floor(places).astype(int) - 1, 0, grid.size - 4)
    x = places - first
    # Lagrange's cubic through four points.
    weights = (
        shares
        / 2
        * np.array(
            [
                -(x - 1) * (x - 2) * (x - 3) / 6,
                x * (x - 2) * (x - 3) / 2,
                -x * (x - 1) * (x - 3) / 2,
                x * (x - 1) * (x - 2) / 6,
            ]
        )
    )
    columns = first + np.arange(4)[:, None, None]
    entries = (np.broadcast_to(rows[:, None], columns.shape).ravel(), columns.ravel())
    return scipy.sparse.csr_array((weights.ravel(), entries), (middles.size, grid.size))
