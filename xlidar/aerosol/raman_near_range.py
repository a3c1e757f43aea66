"""Where a Raman lidar's overlap is complete, as its extinction and backscatter show it."""

from typing import NamedTuple

import numpy as np

from xlidar.aerosol.raman_echoes import Air
from xlidar.aerosol.raman_estimates import ERROR, NOISE, SHARED, VALUE, at, doubted, put
from xlidar.model.types import Array
from xlidar.numerics.compiled import step
from xlidar.numerics.loops import first_from, first_set, moving_means

#: Backscatter is used from this share of the Raman signal's greatest, relative to clean air's.
LEAST_OVERLAP = 0.2
#: Less extinction than this lidar ratio gives shows an overlap that still rises, within this range.
LEAST_RATIO, _FURTHEST = 10.0, 8e3
#: So does less than this share of the lidar ratio further out.
_LEAST_SHARE = 0.8
#: Its tail is doubted for as far again, but at most for this length.
_LONGEST_TAIL = 1.5e3


class Found(NamedTuple):
    """One profile's estimates, the bins that have them, and those whose window holds cloud."""

    half: Array
    extinction: Array
    backscatter: Array
    valid: Array
    clouded: Array
    is_calibrated: bool
    false_slope: float


class NearRange(NamedTuple):
    """The first bin whose window has full overlap, and the first that is sure."""

    first: int
    sure: int
    #: Whether the elastic channel's overlap is seen to be complete later than the Raman one's.
    unequal: bool


@step
def rise_of(mean: Array, strong: Array, received: Array, distance: Array) -> tuple[int, int]:
    """The bin from which the telescope sees enough of the beam, and that where any rise has ended.

    `received` is what clean air would send. Behind a gate, the rise ends further out.
    """
    peak, most = 0, 0.0
    for i in range(mean.size):
        if strong[i] and mean[i] * received[i] > most:
            peak, most = i, mean[i] * received[i]
    end = first_from(distance, max(_FURTHEST, distance[peak] + _FURTHEST / 2))
    return _first_above(mean, strong, LEAST_OVERLAP, end), end


@step
def _first_above(mean: Array, used: Array, share: float, end: int) -> int:
    """The first bin under `end` with more than a share of the greatest mean there."""
    most = 0.0
    for i in range(end):
        most = mean[i] if used[i] and mean[i] > most else most
    for i in range(end):
        if used[i] and mean[i] > share * most:
            return i
    return mean.size


@step
def near_range(found: Found, mean: Array, air: Air, end: int, stated: Array) -> NearRange:
    """From the `Overlap`'s `full`, `further` and `nearest`; and where NaN, from the profiles."""
    half, valid, distance, last = found.half, found.valid, air.distance, mean.size - 1
    lowest, further = first_set(valid, 0), 0.0
    shared_from = _end_of_negative(found, lowest, end)
    if np.isnan(stated[0]):
        first = _end_of_rise(found, mean, end)
        if lowest < first <= last:
            # The window itself smears the end of the rise by half its length.
            in_haze = _end_in_haze(found, air, first, end)
            in_haze = in_haze if in_haze > first + half[first] else first
            first = max(in_haze, _end_of_tail(found, air.bin_length, first, end))
        first = max(first, shared_from)
        further = min(distance[min(first, last)], _LONGEST_TAIL) if first > lowest else 0.0
    else:
        first = lowest
        while first <= last and not (
            valid[first] and distance[max(first - half[first], 0)] >= stated[0] - 1e-3
        ):
            first += 1
    nearest = 0
    while nearest <= last and not distance[max(nearest - half[nearest], 0)] >= stated[2]:
        nearest += 1
    first, further = max(first, nearest), further if np.isnan(stated[1]) else stated[1]
    sure = first_from(distance, distance[min(first, last)] + further - 1e-3)
    return NearRange(first, max(sure, first), shared_from > 0)


@step
def doubt_extinction(extinction: Array, near: NearRange, air: Air, share: float) -> None:
    """Add what the overlap may take from it: a tail, and all that is negative under that."""
    reach = air.distance[min(near.sure, air.distance.size - 1)]
    for i in range(near.sure):
        tail = (1 - air.distance[i] / reach) / reach / 2 / (2.0 if air.cloud[i] else 1 + share)
        one = doubted(at(extinction, i), tail)
        put(extinction, i, doubted(one, one.value if i < near.first and one.value < 0 else 0.0))


@step
def _least_extinction(backscatter: float) -> float:
    return LEAST_RATIO * backscatter if backscatter > 0 else 0.0


@step
def _end_of_rise(found: Found, mean: Array, end: int) -> int:
    """The first bin with the least extinction that its backscatter asks for."""
    extinction, backscatter = found.extinction, found.backscatter
    # Not under the peak: a signal that is still to rise has not had its full overlap.
    for i in range(_first_above(mean, found.valid, 0.9, end), mean.size):
        most = extinction[VALUE, i] + 2 * extinction[ERROR, i]
        if most > _least_extinction(backscatter[VALUE, i]):
            return i
    return mean.size


@step
def _end_in_haze(found: Found, air: Air, first: int, end: int) -> int:
    """In haze the signal falls while the overlap still rises. The lidar ratio then rises too."""
    extinction, backscatter = found.extinction, found.backscatter
    for i in range(first, end):
        if not found.valid[i] or found.clouded[i]:
            return i
        j, surely = i + int(min(air.distance[i], _LONGEST_TAIL) / air.bin_length), 0.0
        if j < end and not found.clouded[j] and backscatter[VALUE, j] > 5 * backscatter[ERROR, j]:
            surely = extinction[VALUE, j] - 2 * extinction[ERROR, j]
            surely /= backscatter[VALUE, j] + 2 * backscatter[ERROR, j]
        least = _LEAST_SHARE * surely * (backscatter[VALUE, i] - 2 * backscatter[ERROR, i])
        if not extinction[VALUE, i] + 2 * extinction[ERROR, i] < least:
            return i
    return max(first, end)


@step
def _end_of_tail(found: Found, bin_length: float, first: int, end: int) -> int:
    """A slow tail shows only in the mean extinction over a greater depth."""
    extinction, excess, noise = found.extinction, np.empty(end), np.empty(end)
    for i in range(end):
        excess[i] = extinction[VALUE, i] - _least_extinction(found.backscatter[VALUE, i])
        is_judged = i >= first and not found.clouded[i]
        noise[i] = extinction[NOISE, i] + extinction[SHARED, i] if is_judged else np.nan
    mean, variance, count = moving_means(excess, noise, round(_LONGEST_TAIL / 2 / bin_length))
    for i in range(end - 1, first, -1):
        spread = np.sqrt(variance[i] * min(2 * found.half[i] / count[i], 1.0))
        if np.isfinite(noise[i]) and mean[i] + 4 * spread + found.false_slope < 0:
            return i
    return first


@step
def _end_of_negative(found: Found, lowest: int, end: int) -> int:
    """The end of a negative backscatter that starts at the lidar; 0 if there is none."""
    value, error = found.backscatter[VALUE], found.backscatter[ERROR]
    if found.is_calibrated and lowest < end and value[lowest] + 4 * error[lowest] < 0:
        for i in range(lowest, end):
            if value[i] > -error[i]:
                return i
    return 0
