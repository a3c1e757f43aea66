"""Find, in each profile, a window of clean air above the aerosol and clear of cloud."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlidar.aerosol.clouds import Clouds
from xlidar.aerosol.echo import Echo, echo_of, offset_of, profile_of
from xlidar.aerosol.rayleigh_fit import fitted
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row, step
from xlidar.numerics.loops import moving_means
from xlidar.uncertainty.one_profile import Profile, correlated_bins
from xlidar.uncertainty.profiles import Profiles

#: The most noise that a window may have.
_WORST = 0.15
#: Windows start at least this high over the lidar, clear of the overlap.
_LOWEST = 1.5e3
#: They keep this far under a cloud, and over it, where light that was scattered twice lingers.
_UNDER_CLOUD, _OVER_CLOUD = 150.0, 300.0
#: From this height up, a window must be lower by so much for each metre to count as cleaner: a
#: share, since real air departs from a model's; and in noises, since a baseline may sag unseen.
_UPPER_AIR, _DEPARTURE, _SAG = 10e3, 5e-6, 1e-3


@dataclass(frozen=True)
class Window:
    """Columns of the first bin of each window and the one after its last; both 0 if none."""

    low: Array
    high: Array
    #: The backscatter, relative to the air's, that the noise could have hidden.
    hidden: Array


def clean_windows(
    signal: Profiles,
    z: Array,
    height: Array,
    depth: float,
    clouds: Clouds,
    factor: Array | float = 1.0,
) -> tuple[Window, Window]:
    """The reference of each profile; and where cloud lies above that, a window over all of it.

    The signal times the factor is that over clean air's. The reference lies in the lowest stretch
    between clouds that has a window which looks like clean air, and else under the lowest cloud.
    """
    ratio, half = echo_of(signal, factor, z.size), max(round(depth / (z[1] - z[0])) // 4, 1)
    found = _clean_windows(ratio, z, height, half, clouds.inside).transpose(1, 2, 0)[..., None]
    reference, over = (Window(a.astype(int), b.astype(int), hidden) for a, b, hidden in found)
    return reference, over


class _Candidates(NamedTuple):
    """The window around each bin: the signal's level against clean air, and how good it is."""

    half: int
    #: NaN where too much of the window is missing.
    level: Array
    noise: Array
    #: The logarithm of the level, and more if it is tilted; infinite if it cannot serve.
    cost: Array
    departure: Array


@kernel
def _clean_windows(echo: Echo, z: Array, height: Array, half: int, cloud: Array) -> Array:
    found, step, bins = np.zeros((len(cloud), 2, 3)), z[1] - z[0], cloud.shape[1]
    for p in range(len(cloud)):
        ratio = profile_of(echo, p, z.size)
        candidates = _candidates(ratio, offset_of(ratio, echo.of_background), row(height, p), half)
        top, settled = 0, False
        for base in range(bins + 1):
            if base < bins and not (cloud[p, base] and base >= top):
                continue
            start = top + int(np.ceil(_OVER_CLOUD / step)) if top else 0
            stop = base - int(np.ceil(_UNDER_CLOUD / step)) if base < bins else z.size
            low, high, hidden = _best(candidates, start, stop)
            is_clean = (top > 0 or base < bins) and fitted(ratio, low, high, z).is_level
            if top == 0 or (is_clean and (base == bins or not settled)):
                which = int(settled)
                found[p, which, 0], found[p, which, 1], found[p, which, 2] = low, high, hidden
            settled, top = settled or is_clean, base
            while top < bins and cloud[p, top]:
                top += 1
    return found


@step
def _candidates(ratio: Profile, offset: Array, height: Array, half: int) -> _Candidates:
    """Each window has two halves, whose difference is its tilt."""
    size, correlated = ratio.value.size, correlated_bins(ratio.correlation)
    mean, variance, count = moving_means(ratio.value, ratio.variance, half)
    level, noise, cost, departure = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        under, over = max(i - half, 0), min(i + half + 1, size - 1)
        bins = count[under] + count[over]
        total = mean[under] * count[under] + mean[over] * count[over]
        spread = (variance[under] * count[under] + variance[over] * count[over]) * correlated
        level[i] = total / bins if bins > 3.6 * half and total > 0 else np.nan
        noise[i] = np.sqrt(spread + offset[i] * bins**2) / total
        departure[i] = (_DEPARTURE + _SAG * noise[i]) * max(height[i] - _UPPER_AIR, 0.0)
        cost[i] = np.inf
        if level[i] > 0 and noise[i] < _WORST and height[max(i - 2 * half, 0)] > _LOWEST:
            # A slope beyond the noise's own is the edge of a layer.
            tilt = abs(mean[over] - mean[under]) / level[i]
            cost[i] = np.log(level[i]) + 3 * max(tilt - 4 * noise[i], 0.0)
    return _Candidates(half, level, noise, cost, departure)


@step
def _best(candidates: _Candidates, low: int, high: int) -> tuple[int, int, float]:
    """The best window between two bins, and the aerosol that it may hide; zeros if there is none.

    Over all aerosol the signal is level against that of clean air, and lowest, since all of the
    aerosol has dimmed it. Of the windows that the noise cannot tell from that, the lowest wins.
    """
    half, level, noise, cost, departure = candidates
    first, stop = low + 2 * half if low else 0, min(high, level.size) - 2 * half - 1
    strongest, last = first, -1
    most = -np.inf
    for i in range(first, stop):
        surely = level[i] * (1 - 3 * noise[i] - departure[i])
        if surely > most:
            strongest, most = i, surely
        last = i if cost[i] < np.inf else last
    if last < 0:
        return 0, 0, 0.0
    # Above the strongest layer, if the beam gets through it.
    middle = strongest if last >= strongest else first
    bound, hidden = np.inf, 0.0
    for i in range(middle, stop):
        at_most = cost[i] + 3 * noise[i] + departure[i]
        if at_most < bound:
            bound, hidden = at_most, 2 * noise[i]
    while cost[middle] > bound + 1e-4:
        middle += 1
    # That one may still touch the layer's edge, so move up by half a window if there is room.
    higher = middle + 2 * half
    has_room = higher < stop and noise[higher] < _WORST
    if has_room and np.log(level[higher]) - 4 * noise[higher] <= cost[middle]:
        middle = higher
    return max(middle - 2 * half, 0), middle + 2 * half + 2, hidden
