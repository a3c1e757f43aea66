"""What a solution is worth: its averaging kernel, its errors, and how well it fits."""

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.running import running_sum
from xlidar.rayleigh.optimal_temperature.forward import BACKGROUND, DEAD_TIME, PARAMETERS
from xlidar.rayleigh.optimal_temperature.solver import Problem, Solution

#: Standard deviations by which residuals must stand out.
_SIGNIFICANT = 5.0
#: A fitted dead time contradicts its prior from this many.
_CONFLICT = 3.0
#: Air has structure that is finer than the grid. It may leave this share of the echo in a bin, and
#: half of it in a sum of bins, which strong channels can see.
_UNRESOLVED = 2e-3
#: Residuals are summed over these depths.
_DEPTHS = (1e3, 4e3, 16e3, 64e3)
#: The scatter of residuals is judged over this distance, and so many bins, to either side; in bins
#: with so many counts. It is excessive from this many times the variance.
_REACH, _LEAST_BINS, _LEAST_COUNTS, _EXCESSIVE = 2e3, 4, 30, 4.0


def averaging_kernel(solution: Solution, precision: Array, nodes: int) -> Array:
    """How the temperature at each node, in a row, follows the true one at each, in a column."""
    return np.eye(nodes) - solution.covariance[:nodes, :nodes] @ precision[:nodes, :nodes]


def noise_covariance(solution: Solution, precision: Array) -> Array:
    """Of the state, from photon noise alone."""
    return solution.covariance - solution.covariance @ precision @ solution.covariance


def parameter_errors(solution: Solution) -> dict[str, Array]:
    """The change of the state for a relative change of each parameter that is not fitted."""
    size = solution.state.size
    changes = solution.covariance @ solution.information[:size, size:]
    return dict(zip(PARAMETERS, changes.T, strict=True))


def instrument_variances(
    solution: Solution, precision: Array, noise: Array, nodes: int
) -> dict[str, Array]:
    """Of the temperature: the noise, apart from and through the backgrounds; and the dead times."""
    backgrounds, dead_times = slice(nodes + BACKGROUND, None, 3), slice(nodes + DEAD_TIME, None, 3)
    shared = noise[:nodes, backgrounds]
    through = np.linalg.lstsq(noise[backgrounds, backgrounds], shared.T)[0].T
    background = (shared * through).sum(axis=1)
    return {
        "detection": np.maximum(np.diag(noise)[:nodes] - background, 0),
        "saturation": solution.covariance[:nodes, dead_times] ** 2 @ np.diag(precision)[dead_times],
        "background": background,
    }


def prior_conflict(problem: Problem, solution: Solution, nodes: int) -> Array:
    """The variance of the state that is added if the counts contradict a dead time's prior.

    The priors of all dead times are then taken to be as far off as that one, for the counts cannot
    test that of a weak channel.
    """
    dead_times = slice(nodes + DEAD_TIME, None, 3)
    precision = np.diag(problem.precision)[dead_times]
    off = ((solution.state - problem.prior)[dead_times] ** 2 * precision).max()
    stated = solution.covariance[:, dead_times] ** 2 @ precision
    return stated * (off - 1 if off > _CONFLICT**2 else 0)


def smoothing_variance(
    kernel: Array, prior_covariance: Array, columns: Array | None = None
) -> Array:
    """What the prior's error leaves at each node: from all nodes, or from some."""
    missed = (np.eye(len(kernel)) - kernel) * (1 if columns is None else columns)
    return np.maximum(((missed @ prior_covariance) * missed).sum(axis=1), 0)


def widths(kernel: Array, nodes: Array) -> Array:
    """The full width at half maximum of each row."""
    rows = np.pad(kernel, ((0, 0), (1, 1)))
    z = np.r_[2 * nodes[0] - nodes[1], nodes, 2 * nodes[-1] - nodes[-2]]
    row, column = np.arange(len(rows)), np.arange(z.size)
    peak = kernel.argmax(axis=1) + 1
    half = rows[row, peak] / 2
    low = rows < half[:, None]
    above = np.where(low & (column > peak[:, None]), column, z.size - 1).min(axis=1)
    below = np.where(low & (column < peak[:, None]), column, 0).max(axis=1)

    def crossing(outer: Array, inner: Array) -> Array:
        share = (rows[row, inner] - half) / (rows[row, inner] - rows[row, outer])
        return z[inner] + share * (z[outer] - z[inner])

    return crossing(above, above - 1) - crossing(below, below + 1)


def excess(z: Array, residuals: Array, expected: Array) -> Array:
    """The mean square of a channel's residuals around each bin if that is far over 1, or else 1."""
    half = max(round(_REACH / float(np.diff(z).min())), _LEAST_BINS)
    squares = np.where(expected > _LEAST_COUNTS, residuals**2, 1.0)
    total, count = running_sum(np.stack([squares, np.ones(z.size)]), half)
    limit = np.maximum(_EXCESSIVE, 1 + 8 * np.sqrt(2 / count))
    return np.where(total / count > limit, total / count, 1.0)


def misses(z: Array, counts: Array, expected: Array, echo: Array, variance: Array) -> bool:
    """Whether a channel's residuals exceed their noise: bin by bin, or in sums over some depth."""
    residual = counts - expected
    # The square of a count that is seldom above zero scatters more than a normal one does.
    squares = residual**2 / (variance + (_UNRESOLVED * echo) ** 2)
    weights = 1 / (2 + variance / np.maximum(expected, 1e-12) ** 2)
    if weights @ (squares - 1.1) > _SIGNIFICANT * (np.sqrt(weights.sum()) + 1):
        return True
    for depth in _DEPTHS:
        for shift in (0, 0.5):
            block = ((z - z[0]) / depth + shift).astype(int)
            excess, mean, noise, signal = (
                np.bincount(block, one) for one in (residual, expected, variance, echo)
            )
            # The signed root of the deviance is normal for few counts too.
            ratio = np.maximum(1 + excess / mean, 1e-300)
            deviance = 2 * mean * (ratio * np.log(ratio) - ratio + 1)
            allowed = (noise + (_UNRESOLVED / 2 * signal) ** 2) / mean
            if (deviance > _SIGNIFICANT**2 * allowed).any():
                return True
    return False
