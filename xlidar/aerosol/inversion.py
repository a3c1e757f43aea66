"""The two-component inversion, from a clean window downward.

With X the range-corrected signal, S the aerosol's lidar ratio and S_m the air's, the total
backscatter is ``Y / (Y_top / beta_top + 2 integral of S Y)``, where
``Y = X exp(2 integral of (S - S_m) beta_m)`` and both integrals run up to the window's top.
"""

from typing import NamedTuple

import numpy as np

from xlidar.aerosol.echo import bridge
from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, bins_down, step, summing_step
from xlidar.numerics.loops import exponential, has_gaps
from xlidar.uncertainty.one_profile import Profile

#: The lidar ratios between which one is sought.
_RATIOS = (3.0, 200.0)
#: The length over which the extinction is averaged to fill in under the overlap; a gap to bridge.
_FILL_LENGTH, _MAX_GAP = 45.0, 300.0


class Air(NamedTuple):
    """What one profile's beam passes through."""

    z: Array
    distance: Array
    cosine: float
    backscatter: Array
    #: The optical depth of the molecules.
    depth: Array
    #: The bins in cloud, and its lidar ratio: NaN where it is to be the aerosol's.
    cloud: Array
    cloud_ratio: Array


class Beam(NamedTuple):
    """What the inversion needs whatever the lidar ratio, up to the window's top."""

    #: Range-corrected, with gaps bridged, and zeros in those that are left.
    echo: Profile
    air: Air
    #: The lowest bin with a signal, and the lowest from which that reaches the window unbroken.
    lowest: int
    first: int
    #: The window's first bin, and which bins were measured.
    bottom: int
    measured: Array
    #: Half the length of the layer under each bin and over the last, where that is integrated.
    layers: Array
    #: Times the extinction and summed, these give the vertical optical depth.
    column: Array


class Solution(NamedTuple):
    """The total backscatter for one lidar ratio, and the terms that its errors need."""

    lidar_ratio: Array
    #: From X to Y; and the exponent's share that is proportional to the lidar ratio.
    gain: Array
    exponent: Array
    #: The weight of a bin in the denominator: for the bins below it, for itself, and in its start.
    for_below: Array
    for_itself: Array
    for_start: Array
    denominator: Array
    backscatter: Array


@step
def beam_of(echo: Profile, air: Air, lowest: int, bottom: int) -> Beam:
    """From the `lowest` good bin of a signal that ends at the window's top."""
    size, first, value = echo.value.size, lowest, echo.value
    measured = np.empty(size, np.bool_)
    for i in range(size):
        measured[i] = abs(value[i]) < np.inf
    if has_gaps(value):
        bridge(echo, air.z, _MAX_GAP)
        for i in range(size):
            # In cloud the signal changes too fast to be guessed, and a gap is mostly its peak.
            if not measured[i] and (air.cloud[i] or not np.isfinite(value[i])):
                first, value[i], echo.variance[i] = max(first, i + 1), 0.0, 0.0
                for source in range(len(echo.errors)):
                    echo.errors[source, i] = 0.0
    layers, column = np.zeros(size + 1), np.empty(size)
    for i in bins(first, size - 1):
        layers[i + 1] = (air.distance[i + 1] - air.distance[i]) / 2
    for i in range(size):
        column[i] = (layers[i] + layers[i + 1]) * air.cosine
    # Under the first good bin, the extinction is taken to be that of the next few.
    few = max(round(_FILL_LENGTH / (air.z[1] - air.z[0])), 1)
    for i in range(first, min(first + few, size)):
        column[i] += air.distance[first] * air.cosine / few * (not air.cloud[i])
    return Beam(echo, air, lowest, first, bottom, measured, layers, column)


@step
def invert(beam: Beam, aerosol_ratio: Array, backscatter_ratio: float) -> Solution:
    """Fernald's solution, for the aerosol's lidar ratio in each bin."""
    air, size, lowest = beam.air, beam.measured.size, beam.lowest
    ratio, exponent, gain = np.empty(size), np.zeros(size), np.zeros(size)
    for i in range(size):
        own, usual = air.cloud_ratio[i], aerosol_ratio[i]
        ratio[i] = own if air.cloud[i] & (abs(own) < np.inf) else usual
    for i in bins(lowest, size - 1):
        both = ratio[i] * air.backscatter[i] + ratio[i + 1] * air.backscatter[i + 1]
        exponent[i] = both * (air.distance[i + 1] - air.distance[i])
    total = 0.0
    for i in bins_down(lowest, size):
        exponent[i] = total = total + exponent[i]
    for i in bins(lowest, size):
        gain[i] = exponential((exponent[i] + 2 * air.depth[i]) / 8) ** 8

    # In the window Y falls as the air does, dimmed as if all had the aerosol's lidar ratio.
    expected, for_start = 0.0, np.zeros(size)
    for i in bins(beam.bottom, size):
        if beam.measured[i]:
            dimming = np.exp(backscatter_ratio * exponent[i])
            expected += backscatter_ratio * air.backscatter[i] * dimming
    for i in bins(beam.bottom, size):
        for_start[i] = gain[i] / expected if beam.measured[i] else 0.0
    for_below, for_itself = np.empty(size), np.empty(size)
    for i in range(size):
        weight = 2 * ratio[i] * gain[i]
        for_itself[i] = beam.layers[i + 1] * weight
        for_below[i] = for_itself[i] + beam.layers[i] * weight
    found = Solution(
        ratio, gain, exponent, for_below, for_itself, for_start, np.zeros(size), np.zeros(size)
    )
    integrate(beam, found, beam.echo.value, found.denominator)
    for i in bins(lowest, size):
        found.backscatter[i] = beam.echo.value[i] * gain[i] / found.denominator[i]
    return found


@step
def integrate(beam: Beam, found: Solution, values: Array, into: Array) -> float:
    """The denominator that these values give, in which it is linear. Returns its start."""
    start, for_itself, for_below = 0.0, found.for_itself, found.for_below
    for i in bins(beam.bottom, values.size):
        start += found.for_start[i] * values[i]
    total = start
    for i in bins_down(beam.lowest, values.size):
        value = values[i]
        into[i] = total + for_itself[i] * value
        total += for_below[i] * value
    return start


@summing_step
def optical_depth(beam: Beam, found: Solution) -> float:
    """Of the aerosol, without cloud."""
    total, column, air = 0.0, beam.column, beam.air
    for i in bins(beam.first, column.size):
        depth = column[i] * found.lidar_ratio[i] * (found.backscatter[i] - air.backscatter[i])
        total += depth if (column[i] != 0) & (not air.cloud[i]) else 0.0
    return total


@step
def solve(beam: Beam, aod: float, backscatter_ratio: float) -> float:
    """The lidar ratio that gives this optical depth; NaN if none between `_RATIOS` does."""
    low, high, now = np.log(_RATIOS[0]), np.log(_RATIOS[1]), np.log(40.0)
    before, missed, missed_before, ratio = np.nan, np.nan, 0.0, np.empty(beam.measured.size)
    for _ in range(40):
        ratio.fill(np.exp(now))
        missed = optical_depth(beam, invert(beam, ratio, backscatter_ratio)) - aod
        if not (abs(missed) > 1e-7 and high - low > 1e-4):
            break
        low, high = (now, high) if missed < 0 else (low, now)
        # By secants, and by halves where a secant would leave what is known to hold the root.
        secant = now - missed * (now - before) / (missed - missed_before)
        before, missed_before = now, missed
        now = secant if low < secant < high else (low + high) / 2
    return np.exp(now) if abs(missed) < 1e-4 else np.nan
