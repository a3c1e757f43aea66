"""A least-squares model of the far end of a record: background, and what is left of the echo.

The parameters are the background's offset, drift and decay, as many as its model has; then, if it
is fitted, the echo's amplitude, slope and curvature. Those that are not amplitudes are scaled so
that 0 +- 1 is expected of them. Altitudes `x` are counted from the start of the window.
"""

from typing import NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import step
from xlidar.numerics.least_squares import solve

#: Each has one parameter more than the one before.
MODELS = ("constant", "linear", "exponential")
CONSTANT, LINEAR, EXPONENTIAL = 1, 2, 3
MOST_PARAMETERS = 6
_OFFSET, _DRIFT, _DECAY = range(3)
#: The rows of the `part` of a profile that is fitted. Bins that are not usable have no weight.
X, VALUE, AIR, WEIGHT = range(4)

#: How far the logarithm of real air's echo departs from the standard atmosphere's: its slope and
#: curvature over `_AIR_SCALE`. The slope allows for a mesopause between 130 and 240 K.
_AIR_SCALE, _AIR_SLOPE, _AIR_CURVATURE = 10e3, 0.3, 0.06
#: And the level of the echo, relative to what the stratopause implies.
_AIR_LEVEL = 2.0


class FarEnd(NamedTuple):
    """The model of one profile."""

    #: The number of the background's parameters, and of all.
    kind: int
    size: int
    #: The decay length that is expected, and the uncertainty of its logarithm.
    length: float
    length_spread: float
    #: The echo's amplitude: a guess, and what the signal further down implies, or NaN.
    echo: float
    expected: float
    #: The mean of the echo's shape in the window, which tells how much that shape matters.
    inside: float


@step
def drift_at(kind: int, scaled: float) -> float:
    """The shape of the background's drift, so many decay lengths from the window's start."""
    # Far under the window the echo drowns any background; keep the numbers finite there.
    return scaled if kind == LINEAR else np.exp(12.0 if scaled < -12 else -scaled)


@step
def bend(x: float) -> float:
    """The shape of a curvature of the echo, which is not followed far."""
    square = x * x * (1 / _AIR_SCALE**2)
    return square if square < 9 else 9.0


@step
def linearize(model: FarEnd, part: Array, bins: int, parameters: Array, terms: Array) -> None:
    """Write rows of the model's derivatives, and after them one of the residuals."""
    first, size, spread = model.kind, model.size, model.length_spread
    offset, drift = parameters[_OFFSET], parameters[_DRIFT]
    rate = 1 / (model.length * np.exp(spread * parameters[_DECAY] * (first == EXPONENTIAL)))
    amplitude, tilt, curve = parameters[first], parameters[first + 1], parameters[first + 2]
    for i in range(bins):
        x, residual = part[X, i], part[VALUE, i] - offset
        if first != CONSTANT:
            shape = drift_at(first, x * rate)
            terms[_DRIFT, i], terms[_DECAY, i] = shape, drift * shape * x * rate * spread
            residual -= drift * shape
        if size > first:
            slope, curvature = _AIR_SLOPE / _AIR_SCALE * x, _AIR_CURVATURE * bend(x)
            exponent = tilt * slope + curve * curvature
            shape = part[AIR, i] * (np.exp(exponent) if exponent != 0 else 1.0)
            echo = amplitude * shape
            terms[first, i], terms[first + 1, i] = shape, echo * slope
            terms[first + 2, i] = echo * curvature
            residual -= echo
        terms[_OFFSET, i], terms[size, i] = 1.0, residual


@step
def advance(model: FarEnd, normal: Array, parameters: Array) -> bool:
    """Take a Gauss-Newton step, and tell whether another could move the background.

    The `normal` equations become the covariance, and their right side the step.
    """
    first, size = model.kind, model.size
    for a in range(size):
        stiffness, centre = 1.0 if a > first or _DECAY == a < first else 0.0, 0.0
        if a == first and model.expected > 0:
            stiffness, centre = 1 / (_AIR_LEVEL * model.expected) ** 2, model.expected
        normal[a, a] += stiffness
        normal[a, size] += stiffness * (centre - parameters[a])
    solve(normal, size)
    largest = 0.0
    for a in range(size):
        if (a > first or _DECAY == a < first) and abs(normal[a, size]) > largest:
            largest = abs(normal[a, size])
    for a in range(size):
        normal[a, size] /= largest if largest > 1 else 1.0
        parameters[a] += normal[a, size]
    left = abs(parameters[first] * model.inside) * (_AIR_SLOPE * largest) ** 2
    decays = first == EXPONENTIAL and abs(normal[_DECAY, size]) > 0.01
    return decays or left > 0.02 * np.sqrt(normal[_OFFSET, _OFFSET])
