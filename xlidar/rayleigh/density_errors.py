"""The errors of a density whose sum over the reference window is held fixed, and its flags."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xlidar.model.flags import Flag
from xlidar.model.sources import COVARIANCE
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row
from xlidar.numerics.loops import fill
from xlidar.rayleigh.scaling import Scaled, Weights, over_window
from xlidar.uncertainty.one_profile import new_profile, padded, roles_of, uncertainties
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
) -> Array:
    """Fill the retrieved bins of the density's `errors`.

    Returns the signal-to-noise ratio of each reference window.
    """
    density, start, none = found.density, int(bins.start), np.zeros(len(found.density))

    def pass_on(source: str, error: Array, base: Array, times: float, whole: Array) -> Array:
        shift = np.empty(len(density))
        _normalize(error, base, times, whole, density, weights, start, out=(errors[source], shift))
        return shift

    background = none
    for source, error in signal.errors.items():
        if source not in SOURCES:
            given = np.asarray(error if error.shape[1] == 1 else error[:, bins], float)
            shift = pass_on(source, given, found.factor, 1.0, none)
            background = shift if source == "background" else background
    pass_on("reference", found.depth, density, 2 * doubts.ref, none + doubts.ref)
    pass_on("ozone", ozone_depth, density, 2 * doubts.ozone, none)
    pass_on("extinction", found.depth, density, 2 * doubts.extinction, none)

    near, covariance, noise = _noise_of_window(signal, bins, found, weights)
    pass_on("normalization", none[:, None], density, 0.0, -noise)
    shared = errors[f"normalization{COVARIANCE}"][:, bins]
    shared[...] = 0.0
    shared[:, near] = covariance
    return 1 / np.hypot(noise, background)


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
    out: tuple[Array, Array],
) -> None:
    """The change ``times * error * base``, less what it does to the window's sum.

    `whole` is a share by which the density changes all the same. Gives that error from the bin
    `start` on, and the share by which it would have moved the window.
    """
    (result, shift), size, start = out, density.shape[1], max(start, 0)
    spread = np.empty(size)
    for p in range(len(density)):
        given = row(error, p)
        if given.size == 1:
            fill(spread, 0, size, given[0])
            given = spread
        shift[p] = times * over_window(weights, p, given, base[p])
        share = whole[p] - shift[p]
        for i in range(size):
            result[p, start + i] = times * given[i] * base[p, i] + share * density[p, i]


@kernel
def write_density(
    variance: Array,
    given: Array,
    start: int,
    found: Scaled,
    marks: Array,
    failure: Array,
    out: tuple[Array, Array, Array],
) -> None:
    """Write the density, its own noise and its flag, from the signal's variance and flag.

    `marks` are flags of the retrieved bins, and a `failure` is one that makes a profile NaN.
    """
    (value, noise, flag), size, start = out, marks.shape[1], max(start, 0)
    for p in range(len(value)):
        failed, old = failure[p], row(given, p)
        blank = np.nan if failed else 0.0
        for array in (value, noise):
            fill(array[p], 0, start, np.nan)
            fill(array[p], start + size, old.size, np.nan)
        for i in range(size):
            density = found.density[p, i] + blank
            own = variance[p, start + i] * found.factor[p, i] ** 2 + 0 * density
            value[p, start + i], noise[p, start + i] = density, np.sqrt(own)
        for i in range(old.size):
            flag[p, i] = old[i] & ~_DIMMED | _OUTSIDE  # the scaling has undone the dimming
        for i in range(size):
            kept = marks[p, i] & (-1 if abs(value[p, start + i]) < np.inf else ~_OF_VALUES)
            flag[p, start + i] = old[start + i] & ~_DIMMED | kept | failed


def complete(
    noise: Array, errors: Mapping[str, Array], bins: slice, random: Array, combined: Array
) -> None:
    """Write the two uncertainties, and make them and the errors NaN outside the retrieved bins."""
    arrays = (random, combined, *errors.values())
    _complete(noise, roles_of(errors), int(bins.start), int(bins.stop), out=padded(arrays))


@kernel
def _complete(noise: Array, roles: Array, start: int, stop: int, out: tuple[Array, ...]) -> None:
    size = stop - start
    profile = new_profile(roles, np.ones(1), size)
    for p in range(len(noise)):
        own = noise[p, start:]
        for i in range(size):
            profile.variance[i] = own[i] * own[i]
        for source in range(roles.size):
            error = out[2 + source][p, start:]
            for i in range(size):
                profile.errors[source, i] = error[i]
        uncertainties(profile, out[0][p, start:stop], out[1][p, start:stop])
        for k in range(2 + roles.size):
            fill(out[k][p], 0, start, np.nan)
            fill(out[k][p], stop, noise.shape[1], np.nan)
