"""A least-squares model of the far end of a record: background, and what is left of the echo."""

from dataclasses import dataclass

import numpy as np

from xlidar.model.types import Array

MODELS = ("constant", "linear", "exponential")

#: How far the logarithm of real air's echo departs from the standard atmosphere's: its slope and
#: curvature over `_AIR_SCALE`. The slope allows for a mesopause between 130 and 240 K.
_AIR_SCALE, _AIR_SLOPE, _AIR_CURVATURE = 10e3, 0.3, 0.06
#: And the level of the echo, relative to what the stratopause implies.
_AIR_LEVEL = 2.0
_MAX_ITERATIONS = 12

# The parameters. Those that are not amplitudes are scaled so that 0 +- 1 is expected of them.
_OFFSET, _AIR, _SLOPE, _CURVATURE, _DRIFT, _DECAY = range(6)


@dataclass(frozen=True)
class FarEnd:
    """The model. Altitudes `x` are counted from the start of each profile's window."""

    kind: str
    #: The decay length that is expected, and the uncertainty of its logarithm.
    length: Array
    length_spread: float

    @property
    def size(self) -> int:
        """The number of parameters."""
        return 4 + MODELS.index(self.kind)

    def background(self, parameters: Array, x: Array, rows: Array | slice) -> tuple[Array, Array]:
        """The background, and its derivatives on ``(profiles, parameters, bins)``."""
        p = parameters.T[..., None]
        slopes = np.zeros(
            (len(parameters), self.size, 1 if self.kind == "constant" else x.shape[1])
        )
        slopes[:, _OFFSET] = 1
        if self.kind == "constant":
            return p[_OFFSET], slopes
        if self.kind == "linear":
            slopes[:, _DRIFT] = x / self.length[rows]
        else:
            scaled = x / (self.length[rows] * np.exp(self.length_spread * p[_DECAY]))
            # Far under the window the echo drowns any background; keep the numbers finite there.
            slopes[:, _DRIFT] = np.exp(np.minimum(-scaled, 12))
            slopes[:, _DECAY] = p[_DRIFT] * slopes[:, _DRIFT] * scaled * self.length_spread
        return p[_OFFSET] + p[_DRIFT] * slopes[:, _DRIFT], slopes

    def total(
        self, parameters: Array, x: Array, air: Array, rows: Array | slice
    ) -> tuple[Array, Array]:
        """Background and echo together, and their derivatives."""
        background, of_background = self.background(parameters, x, rows)
        p = parameters.T[..., None]
        slope = _AIR_SLOPE * x / _AIR_SCALE
        curvature = _AIR_CURVATURE * np.minimum((x / _AIR_SCALE) ** 2, 9)
        slopes = np.array(np.broadcast_to(of_background, (len(parameters), self.size, x.shape[1])))
        bent = parameters[:, [_SLOPE, _CURVATURE]].any()
        slopes[:, _AIR] = (
            air * np.exp(p[_SLOPE] * slope + p[_CURVATURE] * curvature) if bent else air
        )
        echo = p[_AIR] * slopes[:, _AIR]
        slopes[:, _SLOPE], slopes[:, _CURVATURE] = echo * slope, echo * curvature
        return background + echo, slopes


@dataclass(frozen=True)
class Solution:
    """A fitted `FarEnd`."""

    parameters: Array
    covariance: Array
    #: Takes a small change of the data to the change of the parameters.
    solver: Array
    fitted: Array


def solve(
    model: FarEnd,
    values: Array,
    weights: Array,
    x: Array,
    air: Array,
    echo: Array,
    inside: Array,
    expected: Array,
) -> Solution:
    """Fit by Gauss-Newton steps, from a guess of the `echo`'s amplitude.

    `inside` is the mean of `air` in the window, and tells how much the echo's shape matters.
    `expected` is the amplitude that the signal further down implies, or NaN.
    """
    count, size = len(values), model.size
    bound = np.isin(np.arange(size), (_SLOPE, _CURVATURE, _DECAY)).astype(float)
    stiffness, centre = np.tile(bound, (count, 1)), np.zeros((count, size))
    tied = expected[:, 0] > 0
    stiffness[tied, _AIR], centre[tied, _AIR] = (
        (_AIR_LEVEL * expected[tied, 0]) ** -2,
        expected[tied, 0],
    )
    result = Solution(
        np.zeros((count, size)),
        np.zeros((count, size, size)),
        np.zeros((count, size, values.shape[1])),
        np.zeros(values.shape),
    )
    result.parameters[:, _AIR] = echo[:, 0]
    result.parameters[:, _OFFSET] = np.nan_to_num(
        np.sum(weights * (values - echo * air), axis=1) / weights.sum(axis=1)
    )
    rows: Array | slice = slice(None)
    for iteration in range(_MAX_ITERATIONS):
        now = result.parameters[rows]
        modelled, slopes = model.total(now, x[rows], air[rows], rows)
        weighted = slopes * weights[rows, None]
        normal = weighted @ slopes.transpose(0, 2, 1) + stiffness[rows, None] * np.eye(size)
        # To a unit diagonal, with a trace more so that an unused or degenerate term is harmless.
        scale = 1 / np.sqrt(normal.diagonal(axis1=1, axis2=2))
        scale = np.where(np.isfinite(scale), scale, 0.0)
        outer = scale[:, :, None] * scale[:, None]
        covariance = np.linalg.inv(np.nan_to_num(normal * outer) + 1e-12 * np.eye(size)) * outer
        solver = covariance @ weighted
        pull = stiffness[rows] * (centre[rows] - now)
        step = solver @ (values[rows] - modelled)[..., None] + covariance @ pull[..., None]
        step = np.nan_to_num(step[..., 0])
        bend = np.abs(step * bound).max(axis=1, keepdims=True)
        step /= np.maximum(bend, 1.0)
        result.parameters[rows] = now + step
        result.covariance[rows], result.solver[rows] = covariance, solver
        result.fitted[rows] = modelled + (step[:, None] @ slopes)[:, 0]
        # Only profiles in which another step could move the background go on, each by itself.
        left = (
            np.abs(result.parameters[rows, _AIR] * inside[rows, 0]) * (_AIR_SLOPE * bend[:, 0]) ** 2
        )
        moving = left > 0.02 * np.sqrt(covariance[:, _OFFSET, _OFFSET])
        if model.kind == "exponential":
            moving |= (iteration == 0) | (np.abs(step[:, _DECAY]) > 0.01)
        rows = np.arange(count)[rows][moving]
        if rows.size == 0:
            break
    return result
