"""The first look at each night's scatter, which spares most nights the full audit."""

from typing import NamedTuple

import numpy as np

from xlidar.numerics import Array
from xlidar.numerics.compiled import kernel, step

#: No square counts for more than this many times the expected one: it is a spike or an edge.
CEILING = 12.0
#: A night is judged by so many of its profiles and values, from the top, where noise prevails.
_ROWS, _VALUES = 32, 2600
#: The corner of those that is looked at. Its scatter is known to a tenth; a fault halves it.
_PROFILES, _BINS, _PLAINLY_SOUND = 10, 48, 0.8
#: Types that are looked at as they are. Each is compiled when it is first met.
_AS_THEY_ARE = (np.float64, np.float32, np.int32, np.int64)


class Glances(NamedTuple):
    """Each night's sample, which is the highest bins of some of its profiles, and its looks."""

    #: The first `size` of these are the sample's profiles. An empty night has none.
    rows: Array
    size: Array
    #: Its first bin, and one past its last.
    bins: Array
    #: Whether its noise is stated, or is that of photons.
    is_stated: Array
    #: Whether its values are whole numbers, but for a few that were replaced.
    is_whole: Array
    #: Whether it plainly scatters as much as its noise says.
    is_sound: Array


def glances(
    value: Array, noise: Array | None, nights: Array, photons: Array, is_counts: bool, gain: float
) -> Glances:
    """Look at the nights that start at these rows.

    `photons` says for each whether its values may be their own variance. `gain` is the variance
    of fourth differences of the noise, over that of independent noise.
    """
    count = len(photons)
    numbers = (np.zeros(shape, np.int64) for shape in ((count, _ROWS), count, (count, 2)))
    found = Glances(*numbers, *np.zeros((3, count), bool))
    is_counts = is_counts or value.dtype.kind != "f"
    value = value if value.dtype in _AS_THEY_ARE else value.astype(float)
    noise = np.zeros((0, 0)) if noise is None else noise.astype(float, copy=False)
    work = np.empty((2, _BINS))
    _glance(value, noise, nights, photons, is_counts, gain, out=(found, work))
    return found


@kernel
def _glance(
    value: Array,
    noise: Array,
    nights: Array,
    photons: Array,
    is_counts: bool,
    gain: float,
    out: tuple[Glances, Array],
) -> None:
    found, work = out
    for night in range(len(photons)):
        count = _choose_rows(value, nights[night], nights[night + 1], found.rows[night])
        if count == 0:
            continue
        rows = found.rows[night][:count]
        start, stop = _highest_bins(value, rows, is_counts)
        negative = held = broken = 0
        for i in rows:
            for j in range(start, stop):
                one = np.float64(value[i, j])
                negative += 1 if one < 0 else 0
                held += 1 if abs(one) > 0 else 0
                broken += 1 if abs(one - np.rint(one)) > 1e-3 else 0
        is_stated = len(noise) > 0 or (photons[night] and negative == 0)
        found.size[night], found.bins[night, 0], found.bins[night, 1] = count, start, stop
        found.is_stated[night], found.is_whole[night] = is_stated, broken <= held / 20
        if is_stated and count >= _PROFILES:
            start = max(start, stop - _BINS)
            found.is_sound[night] = _is_sound(value, noise, rows, start, stop, gain, work)


@step
def _is_alive(value: Array, i: int) -> bool:
    for j in range(0, value.shape[1], max(value.shape[1] // 64, 1)):
        if np.isfinite(value[i, j]):
            return True
    return False


@step
def _choose_rows(value: Array, first: int, stop: int, rows: Array) -> int:
    """Note the middle ones of the profiles that have values, and return their number."""
    alive = 0
    for i in range(first, stop):
        alive += _is_alive(value, i)
    place = -(max(alive - _ROWS, 0) // 2)
    for i in range(first, stop):
        if place < _ROWS and _is_alive(value, i):
            rows[max(place, 0)] = i
            place += 1
    return place


@step
def _highest_bins(value: Array, rows: Array, is_counts: bool) -> tuple[int, int]:
    low, high = 0, value.shape[1] - 1
    while high > 0 and not _is_held(value, rows, high, is_counts):
        high -= 1
    while low < high and not _is_held(value, rows, low, is_counts):
        low += 1
    width = min(max((high - low) // 2, _BINS), _VALUES // len(rows))
    return max(high - width, low), high


@step
def _is_held(value: Array, rows: Array, j: int, is_counts: bool) -> bool:
    """Counts may be padded with zeros, and the profiles of a product end at different altitudes."""
    count = 0
    for i in rows:
        one = np.float64(value[i, j])
        count += 1 if (abs(one) > 0 if is_counts else not np.isnan(one)) else 0
    return count > 0 if is_counts else 2 * count > len(rows)


@step
def _is_sound(
    value: Array, noise: Array, rows: Array, start: int, stop: int, gain: float, before: Array
) -> bool:
    """By the mean squares of fourth differences, and of their changes in time."""
    in_altitude = in_time = 0.0
    count = pairs = 0
    for n in range(_PROFILES):
        i = rows[n]
        for j in range(stop - start - 4):
            difference = expected = 0.0
            for k, weight in enumerate((1.0, -4.0, 6.0, -4.0, 1.0)):
                one = variance = np.float64(value[i, start + j + k])
                if len(noise):
                    stated = noise[min(i, len(noise) - 1), min(start + j + k, noise.shape[1] - 1)]
                    variance = stated * stated
                difference += weight * one
                expected += gain * weight * weight * variance
            square = difference * difference / expected
            if np.isfinite(square):
                in_altitude += square if square < CEILING else CEILING
                count += 1
            change = difference - before[0, j]
            square = change * change / (expected + before[1, j])
            if n > 0 and np.isfinite(square):
                in_time += square if square < CEILING else CEILING
                pairs += 1
            before[0, j], before[1, j] = difference, expected
    enough = pairs > _PROFILES * _BINS / 2
    return enough and in_altitude > _PLAINLY_SOUND * count and in_time > _PLAINLY_SOUND * pairs
