"""The edges of the cells of a time-height section."""

import numpy as np

from xlidar.model.types import Array

#: A pause this many times the usual step between profiles is a gap.
_GAP = 1.5
#: No profile is drawn wider, however far apart they are.
_WIDEST = np.timedelta64(1, "D")


def altitude_edges(altitude: Array) -> Array:
    """The edges of bins with these centres."""
    middles = (altitude[1:] + altitude[:-1]) / 2
    return np.r_[2 * altitude[0] - middles[0], middles, 2 * altitude[-1] - middles[-1]]


def time_cells(time: Array) -> tuple[Array, Array]:
    """Edges for rising times, with a spare cell in each gap; and the cell of each time."""
    steps = np.diff(time)
    usual = min(np.sort(steps)[(steps.size - 1) // 2], _WIDEST)
    gap = steps > _GAP * usual
    columns = np.arange(time.size) + np.r_[0, np.cumsum(gap)]
    reach = np.where(gap, usual, steps) / 2
    edges = np.empty(columns[-1] + 2, time.dtype)
    edges[columns] = time - np.append(usual / 2, reach)
    edges[columns + 1] = time + np.append(reach, usual / 2)
    return edges, columns
