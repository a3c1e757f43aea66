"""What vertical filters have done to a variable: to its resolution, and to its noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.axes import altitudes, bin_height
from xlidar.model.types import Array
from xlidar.model.variables import attributes

#: The attributes that hold it: two arrays, each with the distance between its values in metres.
FILTERING = (
    "noise_correlation",
    "noise_correlation_step",
    "impulse_response",
    "impulse_response_step",
)


def filtering_of(data: xr.Dataset, name: str) -> dict[str, Any]:
    """Those attributes of a variable, for a result whose noise is correlated as its own is."""
    return {key: value for key, value in data.variables[name].attrs.items() if key in FILTERING}


def filtered_noise(correlation: Array, weights: Array, keep_every: int = 1) -> tuple[float, Array]:
    """What a filter does to correlated noise.

    Gives the factor by which the variance exceeds that of independent noise under the same
    filter, and the new correlation.
    """
    both_sides = np.r_[correlation[:0:-1], correlation]
    covariance = np.convolve(both_sides, np.correlate(weights, weights, "full"))
    at_lags = covariance[covariance.size // 2 :: keep_every]
    return float(at_lags[0] / np.sum(weights**2)), at_lags / at_lags[0]


@dataclass(frozen=True)
class Filtering:
    """All the filters so far, taken together."""

    step: float
    #: Of the noise, at a distance of 0, 1, 2, ... of the present bins.
    correlation: Array
    #: On the bins that the first filter saw, which are `fine_step` apart.
    response: Array
    fine_step: float

    @classmethod
    def of(cls, data: xr.Dataset, name: str) -> "Filtering":
        """Read it from a variable's attributes."""
        attrs, step = data.variables[name].attrs, bin_height(altitudes(data))
        if "noise_correlation" not in attrs:
            return cls(step, np.ones(1), np.ones(1), step)
        correlation, stored_step, response, fine_step = (
            np.atleast_1d(np.asarray(attrs[key], float)) for key in FILTERING
        )
        # The user may have kept only every n-th bin since.
        stride = max(round(step / stored_step[0]), 1)
        return cls(step, correlation[::stride], response, float(fine_step[0]))

    @property
    def is_smoothed(self) -> bool:
        """Whether any filter has been applied."""
        return self.response.size > 1

    def then(self, weights: Array, keep_every: int = 1) -> "Filtering":
        """With one more filter, after which every n-th bin is kept."""
        stride = max(round(self.step / self.fine_step), 1)
        spaced = np.zeros((weights.size - 1) * stride + 1)
        spaced[::stride] = weights / weights.sum()
        _, correlation = filtered_noise(self.correlation, weights, keep_every)
        response = np.convolve(self.response, spaced)
        return Filtering(self.step * keep_every, correlation, response, self.fine_step)

    def attributes(self) -> dict[str, Any]:
        """The attributes from which `of` reads it again."""
        values = (self.correlation, self.step, self.response, self.fine_step)
        return dict(zip(FILTERING, values, strict=True))

    @property
    def width(self) -> float:
        """The full width at half maximum of the impulse response, in metres."""
        response = np.r_[0.0, self.response, 0.0]
        peak = int(response.argmax())
        return (_half_way(response[peak:]) + _half_way(response[peak::-1])) * self.fine_step

    def resolution(self, bins: int) -> dict[str, xr.Variable]:
        """Coordinates with the resolution by both NDACC definitions (Leblanc et al. 2016)."""
        points = 64 * (self.response.size + 2)
        cutoff = min(_half_way(np.abs(np.fft.rfft(self.response, points))) / points, 0.5)
        widths = {
            "vertical_resolution": self.width,
            "vertical_resolution_cutoff": self.fine_step / (2 * cutoff),
        }
        return {
            name: xr.Variable("altitude", np.full(bins, value), attributes(name))
            for name, value in widths.items()
        }


def _half_way(curve: Array) -> float:
    """The index, between whole ones, at which a curve first falls to half its first value."""
    under = np.flatnonzero(curve < curve[0] / 2)
    if under.size == 0:
        return np.inf
    i = under[0]
    return float(i - (curve[0] / 2 - curve[i]) / (curve[i - 1] - curve[i]))
