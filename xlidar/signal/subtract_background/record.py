"""Profiles as the background's kernels take them, and sums over a stretch of one."""

from typing import NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, step, summing_step

#: The signal between these tells what echo to expect in a window far above.
STRATOPAUSE = (45e3, 55e3)
#: That between these tells it where a gate is still shut there.
OVER_GATE = (60e3, 66e3)


class Records(NamedTuple):
    """Counts and their `Windows`."""

    value: Array
    variance: Array
    usable: Array
    bins: Array
    #: The echo of the standard atmosphere on any scale, with a row for each profile or for all.
    air: Array
    z: Array
    correlated_bins: float


@summing_step
def sums(
    value: Array, variance: Array, air: Array, other: Array, usable: Array, low: int, high: int
) -> tuple[float, float, float, float, float]:
    """How many bins from `low` to `high` are usable, and the sums of four rows over them."""
    count = first = second = third = fourth = 0.0
    for i in bins(low, high):
        a, b, c, d, used = value[i], variance[i], air[i], other[i], usable[i]
        count += 1.0 if used else 0.0
        first += a if used else 0.0
        second += b if used else 0.0
        third += c if used else 0.0
        fourth += d if used else 0.0
    return count, first, second, third, fourth


@step
def implied_echo(
    value: Array, variance: Array, air: Array, usable: Array, layers: Array, sky: float
) -> float:
    """The signal at the stratopause over `air` there, with its noise on top.

    `layers` are the bins at the ends of `STRATOPAUSE` and `OVER_GATE`.
    """
    implied = np.nan
    for k in range(2):
        low, high = layers[2 * k], layers[2 * k + 1]
        count, total, noise, shape, _ = sums(value, variance, air, air, usable, low, high)
        signal, noise = max(total - count * sky, 0.0) / shape, np.sqrt(noise) / shape
        if k == 0:
            implied = signal + noise
        elif signal - 5 * noise > 2 * implied:
            implied = signal
    return implied
