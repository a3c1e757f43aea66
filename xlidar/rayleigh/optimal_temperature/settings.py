"""What all profiles of a call share."""

from dataclasses import dataclass

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.caching import cached
from xlidar.rayleigh.optimal_temperature import forward


@dataclass(frozen=True)
class Settings:
    """The arguments of `optimal_temperature`, in SI units."""

    nodes: Array
    altitude: Array
    #: The first bin that any channel may use.
    first: int
    prior_uncertainty: float
    prior_correlation_length: float
    min_response: float
    counter: str
    ideal_counter: bool
    #: Relative standard uncertainties, by entry of the budget.
    uncertainties: dict[str, float]

    @cached
    def grid(self) -> forward.Grid:
        """The grid of the forward model."""
        return forward.Grid.of(self.nodes, self.altitude[self.first :])

    @cached
    def prior_covariance(self) -> Array:
        """The usual tent function is nearly singular, and would forbid some wavelengths."""
        distance = np.abs(np.subtract.outer(self.nodes, self.nodes))
        return self.prior_uncertainty**2 * np.exp(-distance / self.prior_correlation_length)

    @cached
    def prior_precision(self) -> Array:
        """The inverse of that."""
        return np.linalg.inv(self.prior_covariance)
