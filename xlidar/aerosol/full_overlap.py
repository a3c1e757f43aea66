"""Judge from a signal how far its overlap is incomplete."""

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row, step
from xlidar.numerics.loops import first_from, median, moving_means, present

#: The overlap is looked for within this range, and judged over this length.
FURTHEST, _LENGTH = 3e3, 60.0
#: It is complete where the signal over that of clean air grows by less than this power of range.
_LEVEL = 0.02
#: Haze too can make it grow, but seldom by this power. So the overlap is taken to be complete at
#: the latest at so many times the range where it has slowed to that.
_STEEP, _PAST_KNEE = 0.5, 1.5
#: The share that a parabola through the end of an overlap function lacks at the lidar.
_TAIL = 0.25


@kernel
def found_overlap(
    distance: Array, signal: Array, factor: Array, first: Array
) -> tuple[Array, Array]:
    """Columns of where the signal times a factor stops rising steeply, and where at all.

    That is the signal over clean air's. Both are its `first` bin unless it starts from under half.
    """
    good, sure = np.empty((len(signal), 1), np.int64), np.empty((len(signal), 1), np.int64)
    for p in range(len(signal)):
        r, scale, corrected = row(distance, p), row(factor, p), np.empty(distance.shape[1])
        for i in range(r.size):
            corrected[i] = signal[p, i] * scale[i]
        good[p, 0], sure[p, 0] = _full_overlap(r, corrected, first[p, 0])
    return good, sure


@step
def _full_overlap(r: Array, corrected: Array, first: int) -> tuple[int, int]:
    size, half = r.size, round(_LENGTH / 2 / (r[1] - r[0]))
    end, stride = min(max(first_from(r, FURTHEST + 1e-9), 3), size), max(size // 50, 1)
    usual = median(present(corrected, (size + stride - 1) // stride // 2 * stride, size, stride))
    early = median(present(corrected, end // 2, end, max(end // 30, 1)))
    # A gate may keep the detector shut for longer than any overlap takes.
    is_gated = early < usual / 3
    near = np.empty(size if is_gated else end)
    for i in range(near.size):
        near[i] = corrected[i] if r[i] > 0 else np.nan
    level = moving_means(near, near, half)[0]
    if is_gated:
        start, least = max(first, _longest_above(level, usual / 3)), -np.inf
    else:  # not in the noise before the overlap has begun
        brightest = -np.inf
        for value in level:
            brightest = value if value > brightest else brightest
        start, least = first, early if early < brightest / 10 else brightest / 10
        least = max(least / 2, brightest / 3000)
    top = knee = level.size - 1
    for i in range(start, level.size):
        later = min(i + 2 * half + 1, level.size - 1)
        if level[i] > least:
            if knee > i and level[later] <= level[i] * (r[later] / r[i]) ** _STEEP:
                knee = i
            if level[later] <= level[i] * (r[later] / r[i]) ** _LEVEL:
                top = i
                break
    rises = corrected[min(first, size - 1)] < level[top] / 2
    sure = max(top + half, first) if rises else first
    return min(max(first_from(r, _PAST_KNEE * r[min(knee, top)]), first), sure), sure


@step
def _longest_above(values: Array, limit: float) -> int:
    """The first bin of the longest run above a limit."""
    best, longest, start = 1, 0, 0
    for i in range(values.size):
        if not values[i] > limit:
            start = i + 1
        elif i + 1 - start > longest:
            best, longest = start, i + 1 - start
    return best


@kernel
def shortfall(distance: Array, signal: Array, factor: Array, first: Array, sure: Array) -> Array:
    """The standard uncertainty, relative, of the signal between its first good and sure bins.

    At the most, all its rise there is the overlap's. Haze that thins with height can hide a rise,
    so the least is what the tail of a usual overlap function lacks.
    """
    found = np.zeros(signal.shape)
    for p in range(len(signal)):
        r, scale = row(distance, p), row(factor, p)
        low, high = first[p, 0], min(sure[p, 0], r.size - 1)
        corrected = np.empty(max(high + 1 - low, 0))
        for i in range(corrected.size):
            corrected[i] = signal[p, low + i] * scale[low + i]
        level = moving_means(corrected, corrected, round(_LENGTH / 2 / (r[1] - r[0])))[0]
        for i in range(level.size):
            if level[i] > 0:
                rise = (level[-1] / level[i] - 1) / np.sqrt(3)
                tail = _TAIL * (1 - r[low + i] / r[high]) ** 2
                found[p, low + i] = rise if rise > tail else tail
    return found
