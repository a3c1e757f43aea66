"""The errors of a density whose sum over the reference window is held fixed, and its flags."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xlidar.model.flags import Flag
from xlidar.model.sources import COVARIANCE, is_random
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row
from xlidar.rayleigh.scaling import Scaled, Weights, over_window
from xlidar.uncertainty.profiles import Profiles

#: The sources of error that the scaling adds.
SOURCES = ("normalization", f"normalization{COVARIANCE}", "reference", "ozone", "extinction")

_OUTSIDE, _DIMMED = Flag.OUTSIDE_RANGE.value, Flag.DIMMED.value
_OF_VALUES = (Flag.WEAK_SIGNAL | Flag.CLOUD).value


class Doubts(NamedTuple):
    """Relative standard uncertainties."""

    ref: float
    ozone: float
    extinction: float


def write_errors(
    signal: Profiles,
    bins: slice,
    found: Scaled,
    weights: Weights,
    ozone_depth: Array,
    doubts: Doubts,
    errors: Mapping[str, Array],
) -> tuple[Array, Array]:
    """Fill the `errors` of the density, on all bins.

    Returns the variances that they add to the retrieved bins, the random and the systematic; and
    the signal-to-noise ratio of each reference window.
    """
    density, start = found.density, int(bins.start)
    sums, none = np.zeros((2, *density.shape)), np.zeros(len(density))

    def pass_on(source: str, error: Array, base: Array, times: float, whole: Array) -> Array:
        shift = np.empty(len(density))
        # A covariance is no error, so its square goes nowhere.
        into = np.zeros(density.shape) if COVARIANCE in source else sums[1 - is_random(source)]
        out = (errors[source], into, shift)
        _normalize(error, base, times, whole, density, weights, start, out=out)
        return shift

    background = none
    for source, error in signal.errors.items():
        if source not in SOURCES:
            given = np.asarray(error if error.shape[1] == 1 else error[:, bins], float)
            shift = pass_on(source, given, found.factor, 1.0, none)
            background = shift if source == "background" else background
    for source in signal.errors:
        if source.endswith(COVARIANCE) and source not in SOURCES:
            sums[0] += (
                2 * errors[source][:, bins] * errors[source.removesuffix(COVARIANCE)][:, bins]
            )
    pass_on("reference", found.depth, density, 2 * doubts.ref, none + doubts.ref)
    pass_on("ozone", ozone_depth, density, 2 * doubts.ozone, none)
    pass_on("extinction", found.depth, density, 2 * doubts.extinction, none)

    near, covariance, noise = _noise_of_window(signal, bins, found, weights)
    pass_on("normalization", none[:, None], density, 0.0, -noise)
    shared = errors[f"normalization{COVARIANCE}"]
    shared[:, :start], shared[:, bins], shared[:, bins.stop :] = np.nan, 0.0, np.nan
    shared[:, bins][:, near] = covariance
    sums[0][:, near] += 2 * covariance * errors["normalization"][:, bins][:, near]
    return sums, 1 / np.hypot(noise, background)


def _noise_of_window(
    signal: Profiles, bins: slice, found: Scaled, weights: Weights
) -> tuple[slice, Array, Array]:
    """The bins that share in it, their covariance with a unit error of it, and that noise."""
    reach, first, stop = signal.correlation.size - 1, weights.first, weights.values.shape[1]
    near = slice(max(first - reach, 0), min(first + stop + reach, found.density.shape[1]))
    variance = signal.variance[:, bins][:, near] * found.factor[:, near] ** 2
    padded = np.zeros(variance.shape)
    padded[:, first - near.start :][:, :stop] = weights.values
    covariance = replace(signal, variance=variance).covariance_with_sum(padded)
    noise = np.sqrt((padded * covariance).sum(axis=1))
    return near, covariance * np.where(noise > 0, 1 / noise, 0.0)[:, None], noise


@kernel
def _normalize(
    error: Array,
    base: Array,
    times: float,
    whole: Array,
    density: Array,
    weights: Weights,
    start: int,
    out: tuple[Array, Array, Array],
) -> None:
    """The change ``times * error * base``, less what it does to the window's sum.

    `whole` is a share by which the density changes all the same. Gives that error on all bins,
    adds its square to a sum, and gives the share by which it would have moved the window.
    """
    result, squares, shift = out
    size, start = density.shape[1], max(start, 0)
    spread = np.empty(size)
    for p in range(len(density)):
        given = row(error, p)
        if given.size == 1:
            value, given = given[0], spread
            for i in range(size):
                spread[i] = value
        shift[p] = times * over_window(weights, p, given, base[p])
        share = whole[p] - shift[p]
        for i in range(start):
            result[p, i] = np.nan
        for i in range(size):
            change = times * given[i] * base[p, i] + share * density[p, i]
            result[p, start + i] = change
            squares[p, i] += change * change
        for i in range(start + size, result.shape[1]):
            result[p, i] = np.nan


def write_density(
    signal: Profiles,
    start: int,
    found: Scaled,
    sums: Array,
    marks: Array,
    failure: Array,
    density: tuple[Array, ...],
    flag: Array,
) -> None:
    """Fill the density, its uncertainty, the random part of that, its own noise, and its flag.

    `marks` are flags of the retrieved bins, and a `failure` is one that makes a profile NaN.
    """
    stop = start + marks.shape[1]
    for array in density:
        array[:, :start] = array[:, stop:] = np.nan
    given = (signal.variance, signal.flag, start, found.density, found.factor, sums, marks, failure)
    _combine(*given, out=(density, flag))


@kernel
def _combine(
    variance: Array,
    given: Array,
    start: int,
    density: Array,
    factor: Array,
    sums: Array,
    marks: Array,
    failure: Array,
    out: tuple[tuple[Array, ...], Array],
) -> None:
    (value, total, random, noise), flag = out
    size, start = density.shape[1], max(start, 0)
    for p in range(len(density)):
        failed, old = failure[p], row(given, p)
        blank = np.nan if failed else 0.0
        for i in range(size):
            value[p, start + i] = density[p, i] + blank
        for i in range(size):
            own = variance[p, start + i] * factor[p, i] ** 2 + 0 * value[p, start + i]
            squared = 0.0 if own + sums[0, p, i] < 0 else own + sums[0, p, i]
            noise[p, start + i], random[p, start + i] = np.sqrt(own), np.sqrt(squared)
            total[p, start + i] = np.sqrt(squared + sums[1, p, i])
        for i in range(old.size):
            flag[p, i] = old[i] & ~_DIMMED | _OUTSIDE  # the scaling has undone the dimming
        for i in range(size):
            kept = marks[p, i] & (-1 if abs(value[p, start + i]) < np.inf else ~_OF_VALUES)
            flag[p, start + i] = old[start + i] & ~_DIMMED | kept | failed
