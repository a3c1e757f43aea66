"""Find the most probable state, given the counts and a prior (Rodgers 2000, chapter 5)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.rayleigh.optimal_temperature.forward import Modelled

_MAX_ITERATIONS, _MAX_HALVINGS = 40, 20
#: The fit has converged when its next step is this many standard uncertainties, squared.
_CONVERGED = 1e-4


@dataclass(frozen=True)
class Problem:
    """The counts of all channels, their model, and what is known beforehand."""

    counts: Array
    model: Callable[[Array], Modelled]
    #: The variance of each bin over its expected counts, for a model.
    dispersion: Callable[[Modelled], Array]
    prior: Array
    #: The inverse of the prior's covariance; 0 for what may have any value.
    precision: Array
    #: The elements of the state that are fitted. The others keep their prior values.
    free: Array

    @property
    def floor(self) -> float:
        """Added to all counts, so that a background of zero still has a variance."""
        return 1 / self.counts.size

    def variance(self, model: Modelled) -> Array:
        """From the model's counts. The observed ones would give low bins too much weight."""
        return (model.counts + self.floor) * self.dispersion(model)

    def departure(self, state: Array) -> float:
        """The cost of leaving the prior."""
        return float((state - self.prior) @ self.precision @ (state - self.prior))


class Solution(NamedTuple):
    """The state that was reached, and the model there."""

    state: Array
    model: Modelled
    #: ``K' Sy^-1 K``, with the columns of the parameters, and the covariance of the state.
    information: Array
    covariance: Array
    iterations: int
    converged: bool


def solved(problem: Problem, state: Array) -> Solution:
    """Gauss-Newton steps from a first guess, each halved until it lowers the cost."""
    model, size = problem.model(state), state.size
    for iteration in range(_MAX_ITERATIONS + 1):
        weighted = model.jacobian / problem.variance(model)[:, None]
        information = weighted.T @ model.jacobian
        covariance = _inverse(information[:size, :size] + problem.precision, problem.free)
        gradient = (problem.counts - model.counts) @ weighted[:, :size]
        gradient -= problem.precision @ (state - problem.prior)
        step = covariance @ gradient
        converged = bool(step @ gradient < _CONVERGED)
        if converged or iteration == _MAX_ITERATIONS:
            break
        if (better := _descended(problem, state, model, step)) is None:
            break
        state, model = better
    return Solution(state, model, information, covariance, iteration, converged)


def _descended(
    problem: Problem, state: Array, model: Modelled, step: Array
) -> tuple[Array, Modelled] | None:
    """The first of ever shorter steps that lowers the Poisson deviance plus the prior's cost."""
    dispersion, counts = problem.dispersion(model), problem.counts + problem.floor
    for halvings in range(_MAX_HALVINGS):
        trial = state + step / 2**halvings
        new = problem.model(trial)
        change = new.counts - model.counts
        deviance = change - counts * np.log1p(change / (model.counts + problem.floor))
        gain = (
            problem.departure(state) - problem.departure(trial) - 2 * (deviance / dispersion).sum()
        )
        if gain > 0:  # which NaN, from a negative temperature or count, is not
            return trial, new
    return None


def _inverse(matrix: Array, free: Array) -> Array:
    """Of the free rows and columns, with zeros in the others. NaN if there is none."""
    import scipy.linalg

    chosen, inverse = np.ix_(free, free), np.zeros(matrix.shape)
    scale = np.outer(*[np.diag(matrix)[free] ** -0.5] * 2)
    try:
        factor = scipy.linalg.cho_factor(matrix[chosen] * scale)
    except ValueError:  # not finite, or not positive definite
        return inverse + np.nan
    inverse[chosen] = scipy.linalg.cho_solve(factor, np.eye(len(scale))) * scale
    return inverse
