"""Correct each echo for its transmission, and scale it to a reference."""

from typing import NamedTuple

import numpy as np

from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.standard import standard_density
from xlidar.model.axes import bin_height
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row, step
from xlidar.numerics.loops import exponential

_MAX_ITERATIONS = 30
#: No optical depth counts for more than this, so that noise cannot make the iteration overflow.
_DEEPEST = 3.0
#: No bin dims the beam more than so many times the standard air does. More is a spike, and no air.
_DENSEST = 10.0


class Scaling(NamedTuple):
    """The bins to retrieve, and how they are scaled."""

    start: int
    z: Array
    edges: Array
    #: The density that stands in for a missing bin in the optical depth.
    standard: Array
    #: Half the depth of the reference window.
    half: float
    ref_is_point: bool
    tolerance: float

    @classmethod
    def on(
        cls, altitude: Array, bins: slice, depth: float, tolerance: float, *, is_point: bool
    ) -> "Scaling":
        """For a reference window of this depth."""
        z = altitude[bins].astype(float)
        middles = (z[1:] + z[:-1]) / 2
        edges = np.r_[2 * z[0] - middles[0], middles, 2 * z[-1] - middles[-1]]
        standard, half = np.nan_to_num(standard_density(z)), max(depth, bin_height(z)) / 2
        return cls(int(bins.start), z, edges, standard, half, is_point, tolerance)

    @property
    def bins(self) -> slice:
        """Among all bins."""
        return slice(self.start, self.start + self.z.size)


class Weights(NamedTuple):
    """Those with which the reference sums to 1, for the retrieved bins from `first` on."""

    first: int
    values: Array


def window_of(
    scaling: Scaling, signal: Array, to_echo: Array, reference: Column, middle: Array
) -> tuple[Weights, Array]:
    """The weights of the windows with these middles, and whether the reference is known in each."""
    low, high = middle[:, None] - scaling.half, middle[:, None] + scaling.half
    first = int(np.searchsorted(scaling.edges[1:], low.min(), "right"))
    stop = int(np.searchsorted(scaling.edges[:-1], high.max()))
    edges, expected = (
        scaling.edges[first : stop + 1],
        reference.density(scaling.z[None, first:stop]),
    )
    shares = (np.minimum(edges[1:], high) - np.maximum(edges[:-1], low)) / np.diff(edges)
    known = (shares > 0) & np.isfinite(expected)
    used = known & np.isfinite(signal[:, scaling.bins][:, first:stop] * to_echo[:, first:stop])
    # A single value says nothing of the slope; level weights make an error in the slope cancel.
    weights = shares / expected if scaling.ref_is_point else shares
    target = np.where(used, weights * expected, 0.0).sum(axis=1, keepdims=True)
    return Weights(first, np.where(used, weights / target, 0.0)), known.any(axis=1)


@step
def over_window(weights: Weights, p: int, one: Array, other: Array) -> float:
    """The weighted sum of a product. NaN counts only where it has weight."""
    total = 0.0
    for k in range(weights.values.shape[1]):
        if weights.values[p, k]:
            total += weights.values[p, k] * one[weights.first + k] * other[weights.first + k]
    return total


class Scaled(NamedTuple):
    """For the retrieved bins of each profile."""

    density: Array
    #: From signal to density.
    factor: Array
    #: The molecular optical depth.
    depth: Array
    #: For each profile: from echo to density, in the lowest bin.
    level: Array


def scaled(
    scaling: Scaling, signal: Array, to_echo: Array, path: Array, weights: Weights
) -> Scaled:
    """The density of signals. `path` is the optical depth of a unit density from bin to bin."""
    count, size = len(signal), scaling.z.size
    result = Scaled._make([*np.empty((3, count, size)), np.empty(count)])
    given = (scaling.start, scaling.standard, scaling.tolerance, signal, to_echo, path, weights)
    _iterate(*given, out=(result, np.empty((3, size))))
    return result


@kernel
def _iterate(
    start: int,
    standard: Array,
    tolerance: float,
    signal: Array,
    to_echo: Array,
    path: Array,
    weights: Weights,
    out: tuple[Scaled, Array],
) -> None:
    """Find the density and the transmission that it implies in turn (Chen 2015, section 2.2)."""
    result, room = out
    echo, gain, scale = room[0], room[1], room[2]
    start = max(start, 0)  # which spares each bin the test for a negative index
    for p in range(len(signal)):
        density, depth = result.density[p], result.depth[p]
        factor, steps = row(to_echo, p), row(path, p)
        for i in range(echo.size):
            echo[i], gain[i], depth[i], scale[i] = signal[p, start + i] * factor[i], 1.0, 0.0, 0.0
        for passes in range(_MAX_ITERATIONS + 1):
            level, moved = 1 / over_window(weights, p, echo, gain), 0
            level += 0 * level  # NaN for a window without signal
            for i in range(echo.size):
                moved += abs(gain[i] * level - scale[i]) > tolerance * abs(scale[i])
                scale[i] = gain[i] * level
            is_hopeless = not passes and not (level > 0 and steps[0] > 0)
            if is_hopeless or not moved or passes == _MAX_ITERATIONS:
                break
            for i in range(echo.size):
                measured, instead = echo[i] * scale[i], standard[i]
                most = _DENSEST * instead
                measured = most if measured > most else -most if measured < -most else measured
                density[i] = instead if np.isnan(echo[i]) else measured
            for i in range(steps.size):
                depth[i + 1] = (density[i] + density[i + 1]) * steps[i] / 2
            total = 0.0
            for i in range(depth.size):
                depth[i] = total = total + depth[i]
            for i in range(echo.size):
                deep = -_DEEPEST if depth[i] < -_DEEPEST else depth[i]
                gain[i] = exponential(2 * (_DEEPEST if deep > _DEEPEST else deep))
        for i in range(echo.size):
            density[i], result.factor[p, i] = echo[i] * scale[i], factor[i] * scale[i]
        result.level[p] = scale[0]
