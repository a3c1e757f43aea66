"""Values with the three parts of their variance, as the compiled Raman retrieval passes them on.

A profile of them is an array with a row for each part, and one for the standard uncertainty.
"""

from typing import NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import step

VALUE, NOISE, SHARED, SYSTEMATIC, ERROR = range(5)
#: The variables of a result, in the order in which `write` takes their arrays.
ROLES = ("", "_uncertainty", "_uncertainty_random", "_noise")


class Estimate(NamedTuple):
    """A value, the variance of its bin-to-bin noise, and those that many bins share."""

    value: float
    noise: float
    shared: float
    systematic: float


@step
def error_of(one: Estimate) -> float:
    """The standard uncertainty from all sources."""
    return np.sqrt(one.noise + one.shared + one.systematic)


@step
def scaled(one: Estimate, factor: float) -> Estimate:
    """Times a factor that has no error."""
    square = factor * factor
    return Estimate(
        one.value * factor, one.noise * square, one.shared * square, one.systematic * square
    )


@step
def doubted(one: Estimate, error: float) -> Estimate:
    """With a further systematic error."""
    return Estimate(one.value, one.noise, one.shared, one.systematic + error * error)


@step
def valued(one: Estimate, value: float) -> Estimate:
    """Another value with the same errors."""
    return Estimate(value, one.noise, one.shared, one.systematic)


@step
def added(one: Estimate, other: Estimate) -> Estimate:
    """The sum of two whose errors are independent."""
    noise, shared = one.noise + other.noise, one.shared + other.shared
    return Estimate(one.value + other.value, noise, shared, one.systematic + other.systematic)


@step
def divided(one: Estimate, other: Estimate) -> Estimate:
    """The ratio of two whose errors are independent, as those of a window's slope and mean are."""
    inverse = 1 / other.value
    value = one.value * inverse
    return valued(added(scaled(one, inverse), scaled(other, value * inverse)), value)


@step
def unknown(bins: int) -> Array:
    """A profile of estimates, all NaN."""
    profile = np.empty((ERROR + 1, bins))
    profile.fill(np.nan)
    return profile


@step
def at(profile: Array, i: int) -> Estimate:
    """The estimate in one bin."""
    return Estimate(
        profile[VALUE, i], profile[NOISE, i], profile[SHARED, i], profile[SYSTEMATIC, i]
    )


@step
def put(profile: Array, i: int, one: Estimate) -> None:
    """Set the estimate in one bin."""
    profile[VALUE, i], profile[NOISE, i], profile[SHARED, i] = one.value, one.noise, one.shared
    profile[SYSTEMATIC, i], profile[ERROR, i] = one.systematic, error_of(one)


@step
def write(profile: Array, is_known: bool, arrays: tuple[Array, ...], p: int) -> None:
    """Into one row of a result's arrays. Where the value or its error is missing, all are."""
    value, total, random, own = arrays[0][p], arrays[1][p], arrays[2][p], arrays[3][p]
    zero = 0.0 if is_known else np.nan
    for i in range(value.size):
        blank = zero * profile[VALUE, i] * profile[ERROR, i]
        value[i], total[i] = profile[VALUE, i] + blank, profile[ERROR, i] + blank
    for i in range(value.size):
        noise = profile[NOISE, i] + 0 * value[i]
        own[i], random[i] = np.sqrt(noise), np.sqrt(noise + profile[SHARED, i])
