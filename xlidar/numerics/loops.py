"""Steps over one row of values, for compiled kernels. NaN counts as absent."""

import numpy as np

from xlidar.numerics import Array
from xlidar.numerics.compiled import bins, bins_down, step


@step
def fill(values: Array, low: int, high: int, value: float) -> None:
    """Set the bins from `low` to `high`."""
    for i in bins(low, high):
        values[i] = value


@step
def totals_above(one: Array, other: Array, half: int) -> Array:
    """Rows of the sums of two rows from each bin up, where both have values; and of their number.

    They go on for `half` bins beyond either end. Summed from the top, where the signal is small,
    rounding in the strong bins spares the weak.
    """
    size, half = one.size, max(half, 0)
    totals = np.empty((3, size + 2 * half + 1))
    for i in bins(half + size, totals.shape[1]):
        totals[0, i] = totals[1, i] = totals[2, i] = 0.0
    a = b = count = 0.0
    for i in bins_down(0, size):
        if abs(one[i] + other[i]) < np.inf:
            a, b, count = a + one[i], b + other[i], count + 1
        totals[0, half + i], totals[1, half + i], totals[2, half + i] = a, b, count
    for i in range(half):
        totals[0, i], totals[1, i], totals[2, i] = a, b, count
    return totals


@step
def within(totals: Array, i: int, width: int) -> tuple[float, float, float]:
    """Of `totals_above`, the two means and the number of so many bins from place `i` on."""
    low, high = i, i + max(width, 0)
    count = totals[2, low] - totals[2, high]
    share = 1 / count
    one, other = totals[0, low] - totals[0, high], totals[1, low] - totals[1, high]
    return one * share, other * share, count


@step
def moving_means(one: Array, other: Array, half: int) -> tuple[Array, Array, Array]:
    """Of two rows, over `half` bins on either side where both have values; and how many do."""
    size, half = one.size, min(half, one.size)
    totals = totals_above(one, other, half)
    first, second, counts = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        first[i], second[i], counts[i] = within(totals, i, 2 * half + 1)
    return first, second, counts


@step
def least_of(values: Array, low: int, high: int) -> float:
    """The least in the bins from `low` to `high`, where NaN counts as 0."""
    least = np.inf
    for i in bins(low, high):
        value = or_zero(values[i])
        least = value if value < least else least
    return least


@step
def moving_least(values: Array, half: int) -> Array:
    """The least of the values within `half` bins on either side. None may be NaN."""
    size, half = values.size, max(half, 0)
    least = np.empty(size + 2 * half)
    fill(least, 0, least.size, np.inf)
    for i in range(size):
        least[half + i] = values[i]
    width = 1
    while width <= 2 * half:  # each pass doubles the bins that one stands for
        lag = max(min(width, 2 * half + 1 - width), 0)
        wider = np.empty(least.size - lag)
        for i in range(wider.size):
            wider[i] = least[i] if least[i] < least[i + lag] else least[i + lag]
        least, width = wider, width + lag
    return least


@step
def has_gaps(values: Array) -> bool:
    """Whether any bin lacks a value."""
    missing = 0
    for i in range(values.size):
        missing += not abs(values[i]) < np.inf
    return missing > 0


@step
def present(values: Array, start: int, stop: int, stride: int) -> Array:
    """A copy of those among these bins that have values."""
    kept, count = np.empty(max(stop - start, 0)), 0
    for i in range(start, stop, stride):
        if np.isfinite(values[i]):
            kept[count], count = values[i], count + 1
    return kept[:count]


@step
def ranked(values: Array, rank: int) -> float:
    """The value that has this rank, from 0 for the least. The values are reordered."""
    low, high = 0, values.size - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    return values[rank]


@step
def median(values: Array) -> float:
    """NaN if there are no values. They are reordered."""
    if values.size == 0:
        return np.nan
    return (ranked(values, values.size // 2) + ranked(values, (values.size - 1) // 2)) / 2


@step
def exponential(x: float) -> float:
    """``exp(x)`` by a series, which unlike `np.exp` is worked out for several bins at once.

    Up to 4 in size, `x` gives 12 digits; at 20, five.
    """
    y = x / 32
    square = y * y
    low = 1 + y + square * (1 / 2 + y * (1 / 6))
    high = 1 / 24 + y * (1 / 120) + square * (1 / 720 + y * (1 / 5040) + square * (1 / 40320))
    return (low + square * square * high) ** 32


@step
def or_zero(value: float) -> float:
    """The value, or 0 for NaN."""
    return 0.0 if np.isnan(value) else value


@step
def first_from(values: Array, limit: float) -> int:
    """The first bin of rising values that reaches a limit; the number of bins if none does."""
    i = 0
    while i < values.size and not values[i] >= limit:
        i += 1
    return i


@step
def longest_run_within(values: Array, least: float, most: float) -> tuple[int, int]:
    """The first bin, and the one after the last, of the longest run of values within limits.

    Of equal runs it is the lowest. Where there is none, both are 1.
    """
    start = stop = 1
    first = 0
    for i in range(values.size):
        if not least <= values[i] <= most:
            first = i + 1
        elif i + 1 - first > stop - start:
            start, stop = first, i + 1
    return start, stop


@step
def first_set(condition: Array, start: int) -> int:
    """The first bin from `start` on where a condition holds; the number of bins if none."""
    for i in bins(start, condition.size):
        if condition[i]:
            return i
    return condition.size


@step
def last_set(condition: Array, stop: int) -> int:
    """The last bin before `stop` where a condition holds; -1 if none."""
    last = -1
    for i in range(stop):
        last = max(last, i if condition[i] else -1)
    return last


@step
def first_clear(condition: Array, start: int) -> int:
    """The first bin from `start` on where a condition fails; the number of bins if none."""
    for i in bins(start, condition.size):
        if not condition[i]:
            return i
    return condition.size


@step
def moving_any(condition: Array, half: Array) -> Array:
    """Whether a condition holds within each bin's own `half` bins on either side."""
    size, total = condition.size, 0
    found, counts = np.zeros(size, np.bool_), np.zeros(size + 1, np.int64)
    for i in range(size):
        total += condition[i]
        counts[i + 1] = total
    for i in range(size if total else 0):
        found[i] = counts[min(i + half[i] + 1, size)] > counts[max(i - half[i], 0)]
    return found


@step
def held(values: Array, good: Array, upward: bool) -> Array:
    """The values where they are good; elsewhere the last such on the way, or else the first."""
    size, last = good.size, np.nan
    for k in range(size):
        if good[k if upward else size - 1 - k]:
            last = values[k if upward else size - 1 - k]
            break
    kept = np.empty(size)
    for k in range(size):
        i = k if upward else size - 1 - k
        kept[i] = last = values[i] if good[i] else last
    return kept
