"""Steps over one row of values, for compiled kernels. NaN counts as absent."""

import numpy as np

from xlidar.numerics import Array
from xlidar.numerics.compiled import step


@step
def moving_means(one: Array, other: Array, half: int) -> tuple[Array, Array, Array]:
    """Of two rows, over `half` bins on either side where both have values; and how many do."""
    size = one.size
    first, second, counts = np.empty(size), np.empty(size), np.empty(size)
    a = b = count = 0.0
    # From the top, where the signal is small, so that rounding in the strong bins spares the weak.
    for i in range(size - 1 + half, -1, -1):
        da = db = 0.0
        entering, leaving = i - half, i + half + 1
        if entering >= 0 and np.isfinite(one[entering] + other[entering]):
            da, db, count = one[entering], other[entering], count + 1
        if leaving < size and np.isfinite(one[leaving] + other[leaving]):
            da, db, count = da - one[leaving], db - other[leaving], count - 1
        a, b = (a + da, b + db) if count else (0.0, 0.0)
        if i < size:
            first[i], second[i], counts[i] = a, b, count
    for i in range(size):
        share = 1 / counts[i]
        first[i], second[i] = first[i] * share, second[i] * share
    return first, second, counts


@step
def moving_least(values: Array, half: int) -> Array:
    """The least of the values within `half` bins on either side. None may be NaN."""
    least, queue, head, tail = np.empty(values.size), np.empty(values.size, np.int64), 0, 0
    for i in range(values.size + half):
        if i < values.size:
            while tail > head and values[queue[tail - 1]] >= values[i]:
                tail -= 1
            queue[tail], tail = i, tail + 1
        if i >= half:
            head += queue[head] < i - 2 * half
            least[i - half] = values[queue[head]]
    return least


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
def ratio_nearby(values: Array, weights: Array, half_width: int) -> Array:
    """The sum of the finite values within `half_width` bins, over that of their weights."""
    size, width = values.size, 2 * half_width + 1
    sums, totals, ratios = np.empty(size + width), np.empty(size + width), np.empty(size)
    of_values = of_weights = 0.0
    # From the top, where the signal is small, so that rounding in the strong bins spares the weak.
    for from_top in range(size + width):
        k = size + width - 1 - from_top
        if half_width <= k < size + half_width:
            j = np.uintp(k - half_width)  # unsigned, which spares a test of each index
            if abs(values[j]) < np.inf:
                of_values, of_weights = of_values + values[j], of_weights + weights[j]
        sums[np.uintp(k)], totals[np.uintp(k)] = of_values, of_weights
    sums_above, totals_above = sums[width:], totals[width:]
    for i in range(size):
        ratios[i] = (sums[i] - sums_above[i]) / (totals[i] - totals_above[i])
    return ratios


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
    for i in range(start, condition.size):
        if condition[i]:
            return i
    return condition.size


@step
def first_clear(condition: Array, start: int) -> int:
    """The first bin from `start` on where a condition fails; the number of bins if none."""
    for i in range(start, condition.size):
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
