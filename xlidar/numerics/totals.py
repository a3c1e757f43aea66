"""Running totals of a profile and its variance, from which kernels get the mean over any depth."""

import numpy as np

from xlidar.numerics import Array
from xlidar.numerics.compiled import step

#: Under one edge of the bins: the sums of the values and the variances, and how many there are.
TOTALS = np.dtype([(name, float) for name in ("value", "values", "variance", "variances")])


@step
def add_up(value: Array, variance: Array, start: int, factor: Array, totals: Array) -> None:
    """From the bin `start` on, times a factor for each bin that is taken. NaN counts as absent.

    `totals` has one place more than that, and zeros in its first.
    """
    total = values = spread = variances = 0.0
    start = max(start, 0)  # which spares each bin the test for a negative index
    for i in range(factor.size):
        one, other = value[start + i] * factor[i], variance[start + i] * factor[i] * factor[i]
        if abs(one) < np.inf:
            total, values = total + one, values + 1
        if abs(other) < np.inf:
            spread, variances = spread + other, variances + 1
        edge = totals[i + 1]
        edge["value"], edge["values"] = total, values
        edge["variance"], edge["variances"] = spread, variances


@step
def around(totals: Array, i: int, half: int) -> tuple[float, float, float, float]:
    """The totals of the bins within `half` of one, in the order of `TOTALS`."""
    low, high = totals[max(i - half, 0)], totals[max(min(i + half + 1, totals.size - 1), 0)]
    return (
        high["value"] - low["value"],
        high["values"] - low["values"],
        high["variance"] - low["variance"],
        high["variances"] - low["variances"],
    )


@step
def has_value(totals: Array, i: int) -> bool:
    """Whether that bin is present."""
    return totals[i + 1]["values"] > totals[i]["values"]
