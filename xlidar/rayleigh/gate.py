"""Find the altitude from which a gated or chopped channel is fully open."""

from typing import NamedTuple

import numpy as np

from xlidar.atmosphere.standard import standard_density
from xlidar.model.axes import bin_height
from xlidar.model.types import Array
from xlidar.numerics.compiled import bins_down, kernel, row, step
from xlidar.numerics.totals import TOTALS, add_up, around, has_value
from xlidar.uncertainty.profiles import Profiles

#: A gate is sought from this far under the lowest altitude wanted, and up to this altitude.
_UNDER, _HIGHEST = 10e3, 65e3
#: A bin is shut if it has under this share of the echo in each of two slabs of air above it.
#: Two, since a cloud may brighten one.
_SHUT, _SLABS = 0.35, (3e3, 8e3, 13e3)
_SIGNIFICANT = 4.0
#: Fine bins are averaged over this depth.
_DEPTH = 300.0
#: From half open to 80 % is at least this share of the way from there to 0.5 % shut: 0.48 for an
#: error function, and 0.25 for an exponential. Real air would hide any later point of the ramp.
_SHARE_OF_REST = 0.2
#: Neither part of a ramp is followed further than this: real air departs as much from the model.
_LONGEST = 9.5e3
#: A record that starts on a ramp rises by more than this in a metre, and loses at least this depth.
_STEEPEST, _UNSEEN_REST = 3e-5, 3e3


class GateSearch(NamedTuple):
    """Where a gate is sought on one grid. Depths are in bins."""

    start: int
    #: The density of a model atmosphere in the bins that are searched, which may be none.
    air: Array
    half_width: int
    slabs: tuple[int, ...]
    longest: int
    unseen_rest: int
    kilometre: int
    #: The factor by which air may rise over that kilometre.
    steepest: float

    @classmethod
    def on(cls, z: Array, bottom: float, *, is_echo: bool) -> "GateSearch":
        """For a retrieval that starts at `bottom`."""
        start, stop = np.searchsorted(z, [bottom - _UNDER, _HIGHEST + _SLABS[-1]]).tolist()
        height = bin_height(z)
        if not is_echo or stop - start < _SLABS[-1] / height + 2:
            stop = start
        kilometre = max(round(1e3 / height), 1)
        return cls(
            start,
            standard_density(z)[start:stop],
            round(_DEPTH / 2 / height - 0.01),
            tuple(max(round(depth / height), i + 1) for i, depth in enumerate(_SLABS)),
            round(_LONGEST / height),
            round(_UNSEEN_REST / height),
            kilometre,
            1 + _STEEPEST * kilometre * height,
        )


def first_open_bins(search: GateSearch, signal: Profiles, distance: Array) -> Array:
    """Each profile's first fully open bin; 0 where no gate shows."""
    opened, size = np.zeros(len(signal.value), np.int64), search.air.size
    if size:
        distance = distance[:, search.start : search.start + size]
        to_ratio = np.where(distance > 0, distance**2 / search.air, np.nan)
        out = (opened, np.zeros(size + 1, TOTALS), np.empty(size), np.empty(size))
        _find_gates(
            search, signal.value, signal.variance, signal.correlated_bins, to_ratio, out=out
        )
    return opened


@kernel
def _find_gates(
    search: GateSearch,
    signal: Array,
    variance: Array,
    correlated: float,
    to_ratio: Array,
    out: tuple[Array, Array, Array, Array],
) -> None:
    """`to_ratio` makes of the signal its ratio to the model's echo."""
    found, totals, value, noise = out
    size, half = value.size, search.half_width
    share = min(correlated / (2 * half + 1), 1.0) if half else 1.0
    for p in range(found.size):
        factor = row(to_ratio, p)
        add_up(signal[p], variance[p], search.start, factor, totals)
        shut = _last_shut(totals, search.slabs, half, share, correlated)
        first = shut + 1
        while first < size and not has_value(totals, first):
            first += 1
        lag, steepest = search.kilometre, search.steepest
        if shut < 0 and not _starts_on_ramp(totals, half, share, first, lag, steepest):
            continue
        for i in range(size):
            value[i], noise[i] = _smoothed(totals, i, half, share)
        # The signal peaks while the last of the ramp still balances the fall of the air.
        peak, highest = 0, -np.inf
        for i in range(first, size):
            if value[i] / factor[i] > highest:
                peak, highest = i, value[i] / factor[i]
        limit = min(first + search.longest, size - 2)
        opened = plateau = max(peak + 2 * (peak - first) + 2 * half + 1, 0)
        for _ in range(2):  # again if that level was still on the ramp
            plateau = min(max(plateau, opened), limit)
            opened = _end_of_ramp(value, noise, first, plateau, search.longest)
        if shut < 0:
            opened = max(opened, min(first + search.unseen_rest, size - 2))
        # A sharp gate may cut through one bin.
        is_cut = value[opened] + 2 * noise[opened] < 0.992 * value[opened + 1]
        found[p] = search.start + opened + is_cut


@step
def _smoothed(totals: Array, i: int, half: int, share: float) -> tuple[float, float]:
    """A bin's mean with its neighbours, and the noise of that. NaN if the bin is missing."""
    total, count, variance, variances = around(totals, i, half)
    return total / count if has_value(totals, i) else np.nan, np.sqrt(variance / variances * share)


@step
def _last_shut(
    totals: Array, slabs: tuple[int, ...], half: int, share: float, correlated: float
) -> int:
    """Of the bins that have both slabs above them; -1 if none is shut."""
    for i in bins_down(0, totals.size - slabs[2] - 1):
        own, count, _, _ = around(totals, i, half)
        for slab in range(2):
            low, high = totals[i + 1 + slabs[slab]], totals[i + 1 + slabs[slab + 1]]
            total, depth = high["value"] - low["value"], slabs[slab + 1] - slabs[slab]
            if not own * depth < _SHUT * total * count:  # open, whatever the noise is
                break
            total -= _SIGNIFICANT * np.sqrt((high["variance"] - low["variance"]) * correlated)
            value, noise = _smoothed(totals, i, half, share)
            if not (total > 0 and (value + _SIGNIFICANT * noise) * depth < _SHUT * total):
                break
        else:
            return i
    return -1


@step
def _starts_on_ramp(
    totals: Array, half: int, share: float, first: int, kilometre: int, steepest: float
) -> bool:
    """Whether the first kilometre rises as air does not, to a level that lasts."""
    start = needed = 0.0
    for kilometres in (0, 1, 3, 5):
        i = min(first + kilometres * kilometre, totals.size - 2)
        value, noise = _smoothed(totals, i, half, share)
        least = value - _SIGNIFICANT * noise
        if kilometres == 0:
            start = value + _SIGNIFICANT * noise
            needed = start * steepest
        elif not least > needed:
            return False
        elif kilometres == 1:
            needed = (start + least) / 2
    return True


@step
def _end_of_ramp(value: Array, noise: Array, first: int, plateau: int, longest: int) -> int:
    """The bin from which the gate is open, by how the echo rises to its best up to `plateau`."""
    best, level = 0, 0.0
    for i in range(first, plateau + 1):
        at_least = value[i] if i == plateau else value[i] - _SIGNIFICANT * noise[i]
        if at_least > level:
            best, level = i, at_least
    half = most = nearly = first
    for i in range(first, best):
        at_most = value[i] + _SIGNIFICANT * noise[i]
        half = i + 1 if at_most < 0.5 * level else half
        most = i + 1 if at_most < 0.8 * level else most
        nearly = i + 1 if at_most < 0.9 * level else nearly
    width = most - half + 0.6 if most > half else 0.0  # each end is known only to a bin
    rest = min(int(width / _SHARE_OF_REST), longest)
    return min(max(most + rest, min(nearly, most + 1)), value.size - 2)
