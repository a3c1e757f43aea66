"""Find each profile's background window, and the bins under it that anchor the echo of air."""

from typing import NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, step

#: A window that starts above this holds no molecular signal worth fitting.
_NO_AIR = 130e3
#: Where the window of a background that changes with altitude starts by default.
_DRIFT_FROM = 100e3
_LEAST_PADDING = 10
#: The most that the fit reaches below the window, to learn how strong the molecular signal is.
ANCHOR_DEPTH = 12e3


class Windows(NamedTuple):
    """Where the background of each profile is fitted."""

    #: The bins that were recorded, outside the sodium layer.
    usable: Array
    #: The first bin of the anchor, the first of the window, and the one after its last. Zeros
    #: where there is no window.
    bins: Array


def windows_of(
    counts: Array, z: Array, sodium: Array, given: Array | None, *, drifts: bool, anchored: bool
) -> Windows:
    """Among the `given` bins, or else at the far end. `sodium` marks the bins to leave out."""
    usable = np.isfinite(counts, order="C")
    if sodium.any():
        usable &= ~sodium
    found = Windows(usable, np.zeros((len(counts), 3), np.int64))
    first, size = (0, z.size) if given is None else (int(given.argmax()), int(given.sum()))
    _find_windows(counts, z, first, first + size, given is None, drifts, anchored, out=found)
    return found


@kernel
def _find_windows(
    counts: Array,
    z: Array,
    lowest: int,
    highest: int,
    at_far_end: bool,
    drifts: bool,
    anchored: bool,
    out: Windows,
) -> None:
    for p in range(len(counts)):
        usable, start, stop = out.usable[p], lowest, highest
        for i in range(_end_of_record(counts[p]), z.size):
            usable[i] = False
        while start < stop and not usable[start]:
            start += 1
        while start < stop and not usable[stop - 1]:
            stop -= 1
        if start == stop:
            continue
        if at_far_end:
            first, last = z[start], z[stop - 1]
            low = last - (last - first) / 5
            if drifts:  # a drift is followed as far down as the echo allows
                low = min(max(_DRIFT_FROM, first), last - (last - first) / 3)
            i = stop - 1
            while i >= 0 and z[i] >= low - 1e-3:
                start, i = i if usable[i] else start, i - 1
        anchor = start
        if anchored and z[start] < _NO_AIR:
            # Up to the window, or up to the sodium layer if the window lies above that.
            i = start - 1
            while i >= 0 and not usable[i]:
                i -= 1
            low = z[i] - min(ANCHOR_DEPTH, z[start] / 4) + 1e-3
            while i >= 0 and z[i] > low:
                anchor, i = i if usable[i] else anchor, i - 1
        out.bins[p, 0], out.bins[p, 1], out.bins[p, 2] = anchor, start, stop


@step
def _end_of_record(counts: Array) -> int:
    """The number of bins, less the zeros with which some stations pad a short record."""
    end = counts.size
    while end > 0 and counts[end - 1] == 0:
        end -= 1
    zeros, width = counts.size - end, max(end // 20, 1)
    if zeros < _LEAST_PADDING or end == 0:
        return counts.size
    earlier = last = 0.0
    for i in range(end - width, end):
        earlier, last = earlier + (counts[i - width] if i >= width else 0.0), last + counts[i]
    # Padding cuts off a level background, and one so high that it could not give these zeros.
    return end if last > earlier / 2 and last / width * zeros > 50 and last > 20 else counts.size
