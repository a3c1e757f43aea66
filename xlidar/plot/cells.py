"""The edges of the cells of a time-height section."""

import numpy as np

from xlidar.model.types import Array

#: A pause this many times the usual step between profiles is a gap.
_GAP = 1.5
#: No profile is drawn wider, however far apart they are.
_WIDEST = np.timedelta64(1, "D")
#: A profile reaches this share of the record into a long gap, so that it shows among years.
_VISIBLE = 1 / 400


def edges_of(centres: Array) -> Array:
    """The edges of bins with these centres."""
    if centres.size == 1:
        return np.r_[centres - 0.5, centres + 0.5]
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def time_cells(time: Array) -> tuple[Array, Array]:
    """Edges for rising times, months or years, with a spare cell in each gap; and their cells."""
    is_dates = time.dtype.kind == "M"
    time = time.astype("M8[ns]" if is_dates else float)
    steps = np.diff(time)
    usual = min(np.sort(steps)[(steps.size - 1) // 2], _WIDEST) if is_dates else 1.0
    usual = np.array(usual, steps.dtype)
    gap = steps > _GAP * usual
    columns = np.arange(time.size) + np.r_[0, np.cumsum(gap)]
    into_gap = np.maximum(usual / 2, np.minimum(steps / 4, (time[-1] - time[0]) * _VISIBLE))
    reach = np.where(gap, into_gap, steps / 2)
    edges = np.empty(columns[-1] + 2, time.dtype)
    edges[columns] = time - np.append(usual / 2, reach)
    edges[columns + 1] = time + np.append(reach, usual / 2)
    return edges, columns
