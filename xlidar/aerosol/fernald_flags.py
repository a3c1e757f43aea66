"""The flags of one profile of `fernald`, and of its optical depth."""

from typing import NamedTuple

import numpy as np

from xlidar.aerosol.full_overlap import FURTHEST
from xlidar.aerosol.inversion import Air
from xlidar.model.flags import EXPLAINS_NAN, Flag
from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, step
from xlidar.numerics.loops import last_set, moving_means

#: Haze often reaches up to a cloud under this height, and can then pass for clean air.
_HAZE_TOP = 6e3
#: A reference whose noise could hide so much aerosol, relative to the air, is flagged.
_MOST_HIDDEN = 0.15
#: A lidar that is blind up to this height may miss the whole boundary layer.
_BOUNDARY_LAYER = 1e3
_FAULTS = int(Flag.POOR_FIT | Flag.IMPLAUSIBLE | Flag.INCOMPLETE_OVERLAP | Flag.BACKGROUND_SUSPECT)


class Extent(NamedTuple):
    """How far the inversion has reached, and what was found on the way."""

    #: The first bin in full overlap, and the first from which the signal is unbroken.
    first: int
    unbroken: int
    #: The reference's ends; the cloud next above it; and the end of a window over that, or 0.
    bottom: int
    stop: int
    next_cloud: int
    upper_stop: int
    hidden: float
    started: bool
    is_clean: bool
    in_cloud: bool
    is_cloudy: bool
    #: Whether the lidar ratio or the air is unknown, and whether the ratio was to be solved for.
    is_unsolved: bool
    solves: bool


@step
def flag_bins(
    air: Air, extent: Extent, signal: Array, given: Array, value: Array, error: Array, flag: Array
) -> None:
    """From the flag that was `given`, for the backscatter's `value` and its `error`."""
    size, stop = signal.size, extent.stop
    last_cloud = last_set(air.cloud, stop)
    upper_cloud, last_gap, highest = last_set(air.cloud, extent.upper_stop), -1, stop - 1
    for i in range(extent.bottom):
        last_gap = max(last_gap, -1 if abs(signal[i]) < np.inf else i)
    for i in bins(stop, extent.upper_stop):
        highest = i if np.isfinite(value[i]) else highest
    cautions = Flag.POOR_FIT.value * (not extent.is_clean)
    cautions |= Flag.WEAK_SIGNAL.value * (extent.hidden > _MOST_HIDDEN)
    capped = extent.next_cloud < size and air.distance[extent.next_cloud] * air.cosine < _HAZE_TOP
    cautions |= Flag.CLOUD.value * (capped or extent.in_cloud)
    for i in range(size):
        bits = given[i] & ~Flag.DIMMED.value
        lost = bits | _reason(extent, i, highest) * (abs(signal[i]) < np.inf)
        lost |= Flag.NO_SIGNAL.value * (lost & EXPLAINS_NAN == 0)
        under = cautions | Flag.CLOUD.value * (i <= last_cloud)
        under |= Flag.GAP_FILLED.value * (i < last_gap)
        over = Flag.CLOUD.value * (i <= upper_cloud)
        flag[i] = lost if np.isnan(value[i]) else bits | (under if i < stop else over)
    for i in bins(size, flag.size):
        flag[i] = Flag.ABOVE_TOP.value
    _flag_too_low(value[: highest + 1], error, air.z[1] - air.z[0], flag)


@step
def _reason(extent: Extent, i: int, highest: int) -> int:
    """Why a bin that has a signal has no result."""
    if extent.stop and extent.is_unsolved:
        return Flag.NO_REFERENCE.value | Flag.POOR_FIT.value * extent.solves
    if extent.stop and i > highest:
        return Flag.ABOVE_TOP.value
    if i < extent.first:
        return Flag.OUTSIDE_RANGE.value | Flag.INCOMPLETE_OVERLAP.value
    reason = Flag.MISSING_DATA.value if i < extent.unbroken else Flag.NO_SIGNAL.value
    return reason | Flag.CLOUD.value * (extent.is_cloudy and not extent.started)


@step
def _flag_too_low(value: Array, error: Array, step: float, flag: Array) -> None:
    """Where backscatter is well below zero, and so is its mean over the bins around.

    One bin alone proves nothing: a count that is low by chance also understates its noise.
    """
    variance, is_low = np.empty(value.size), False
    for i in range(value.size):
        variance[i] = error[i] ** 2
        is_low |= value[i] < -4 * error[i]
    if is_low:
        mean, variance, _ = moving_means(value, variance, max(round(75 / step), 2))
        for i in range(value.size):
            if value[i] < -4 * error[i] and mean[i] < -2 * np.sqrt(variance[i]):
                flag[i] |= Flag.IMPLAUSIBLE.value


@step
def column_flag(
    air: Air, extent: Extent, flag: Array, aod: float, uncertainty: float, filled: float
) -> tuple[int, bool]:
    """The flag of an optical depth of which so much was `filled` in; and whether it is kept."""
    bits = swapped = 0
    for i in bins(extent.first, extent.stop):
        bits |= flag[i]
    for i in range(air.z.size):
        swapped |= flag[i] & Flag.CHANNELS_SWAPPED.value
    lowest = air.distance[min(extent.first, air.z.size - 1)] * air.cosine
    is_high, started = lowest > _BOUNDARY_LAYER, extent.started
    # Noise can make a small optical depth negative, but not together with a sign of a fault.
    is_negative = aod < (0.0 if is_high or bits & _FAULTS else -3 * uncertainty)
    is_unbroken = extent.unbroken == extent.first and lowest <= FURTHEST
    is_whole = started and is_unbroken and not is_negative and np.isfinite(aod)
    if is_whole:
        bits &= ~EXPLAINS_NAN
    else:
        bits |= swapped | (Flag.MISSING_DATA.value if started else Flag.NO_SIGNAL.value)
        bits |= Flag.IMPLAUSIBLE.value * (started and is_negative)
    is_guessed = started and (is_high or (filled > aod / 2 and filled > 0.02))
    bits |= Flag.INCOMPLETE_OVERLAP.value * is_guessed | Flag.CLOUD.value * extent.is_cloudy
    return bits, is_whole
