"""The first look at a night's scatter, which spares most nights the full audit."""

import numpy as np

from xlidar.numerics import Array
from xlidar.numerics.compiled import kernel

#: No square counts for more than this many times the expected one: it is a spike or an edge.
CEILING = 12.0
#: The profiles and bins that are looked at. Their scatter is known to a tenth; a fault halves it.
_PROFILES, _BINS, _PLAINLY_SOUND = 10, 48, 0.8


def is_sound_at_a_glance(value: Array, variance: Array, gain: float) -> bool:
    """Whether the highest bins of the first profiles scatter as much as their variance says.

    `gain` is the variance of fourth differences of this noise, over that of independent noise.
    """
    if len(value) < _PROFILES:
        return False
    corner = np.s_[:_PROFILES, -_BINS:]
    sums = np.zeros((2, 2))
    work = np.full((2, _BINS), np.nan)
    _add_squares(value[corner], variance[corner].astype(float), gain, out=(sums, work))
    (in_altitude, count), (in_time, pairs) = sums.tolist()
    enough = pairs > _PROFILES * _BINS / 2
    return enough and min(in_altitude / count, in_time / pairs) > _PLAINLY_SOUND


@kernel
def _add_squares(value: Array, variance: Array, gain: float, out: tuple[Array, Array]) -> None:
    """Of fourth differences, and of their changes in time: the sum of squares, and their number."""
    sums, before = out
    for i in range(value.shape[0]):
        for j in range(value.shape[1] - 4):
            difference = expected = 0.0
            for k, weight in enumerate((1.0, -4.0, 6.0, -4.0, 1.0)):
                difference += weight * value[i, j + k]
                expected += gain * weight * weight * variance[i, j + k]
            change = difference - before[0, j]
            squares = (
                difference * difference / expected,
                change * change / (expected + before[1, j]),
            )
            before[0, j], before[1, j] = difference, expected
            for k in range(2):
                if np.isfinite(squares[k]):
                    sums[k, 0] += squares[k] if squares[k] < CEILING else CEILING
                    sums[k, 1] += 1
