"""Running sums and gap filling along the bins of ``(profiles, bins)`` arrays."""

import numpy as np

from xlidar.numerics import Array


def sum_from_top(values: Array) -> Array:
    """The sum of each bin and all above it."""
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def running_sum(values: Array, half_width: int) -> Array:
    """The sum over `half_width` bins on either side, as far as the profile goes."""
    profiles, bins = values.shape
    width = 2 * half_width + 1
    padded = np.zeros((profiles, bins + width))
    padded[:, half_width : half_width + bins] = values
    # From the top, where the signal is small, so that rounding in the strong bins spares the weak.
    above = sum_from_top(padded)
    return above[:, :bins] - above[:, width:]


def running_mean(values: Array, half_width: int) -> Array:
    """The mean of the values that are not NaN within `half_width` bins on either side."""
    present = np.isfinite(values)
    if present.all():
        return running_sum(values, half_width) / running_sum(present[:1], half_width)
    total = running_sum(np.where(present, values, 0.0), half_width)
    return total / running_sum(present, half_width)


def nearest_present(present: Array) -> tuple[Array, Array]:
    """For each bin, the nearest present one at or below it (else -1) and above (else bins)."""
    bins = present.shape[1]
    index = np.arange(bins)
    below = np.maximum.accumulate(np.where(present, index, -1), axis=1)
    above = np.minimum.accumulate(np.where(present, index, bins)[:, ::-1], axis=1)[:, ::-1]
    return below, above


def first_true(condition: Array) -> Array:
    """The first bin of each profile that meets a condition, as a column; `bins` if none does."""
    found = condition.any(axis=1, keepdims=True)
    return np.where(found, condition.argmax(axis=1, keepdims=True), condition.shape[1])


def last_true(condition: Array) -> Array:
    """The last bin of each profile that meets a condition, as a column; -1 if none does."""
    return condition.shape[1] - 1 - first_true(condition[:, ::-1])


def longest_run(condition: Array) -> tuple[Array, Array]:
    """Columns of the first bin and the bin after the last in each profile's longest true run.

    Where nothing is true, both are 1.
    """
    padded = np.zeros((len(condition), condition.shape[1] + 2), bool)
    padded[:, 1:-1] = condition
    edges = np.flatnonzero(padded[:, 1:] != padded[:, :-1])
    (row, _), (starts, stops) = np.divmod(edges.reshape(-1, 2).T, condition.shape[1] + 1)
    # By row, the longest first, and of equal ones the lowest.
    order = np.lexsort((starts - stops, row))
    best = order[np.diff(row, prepend=-1) > 0]
    start, stop = np.ones((2, len(condition), 1), int)
    start[row[best], 0], stop[row[best], 0] = starts[best], stops[best]
    return start, stop


def cumulative_trapezoid(values: Array, coordinate: Array) -> Array:
    """The integral from the first bin to each."""
    layers = (values[:, 1:] + values[:, :-1]) * (np.diff(coordinate) / 2)
    integral = np.zeros((len(layers), values.shape[1]))
    np.cumsum(layers, axis=1, out=integral[:, 1:])
    return integral


def median(values: Array) -> float:
    """Of a short series without NaN, on which np.median takes several times as long."""
    ordered = np.sort(values)
    return float(ordered[ordered.size // 2] + ordered[(ordered.size - 1) // 2]) / 2


def median_of_present(values: Array) -> Array:
    """The median along the first axis of what is not NaN; NaN, and no warning, if nothing is."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0, keepdims=True)
    middle = [np.take_along_axis(ordered, np.maximum(count - i, 0) // 2, axis=0) for i in (0, 1)]
    return (middle[0][0] + middle[1][0]) / 2


def weighted_sum(weights: Array, values: Array) -> Array:
    """The sum of weights times values in each profile. NaN counts only where it has weight."""
    weights, values = np.broadcast_arrays(weights, values)
    used = np.flatnonzero(weights.any(axis=0))
    bins = slice(used[0], used[-1] + 1) if used.size else slice(0, 0)
    weights, values = weights[:, bins], values[:, bins]
    sums = np.einsum("ij,ij->i", weights, values, dtype=float)
    if (spoilt := np.isnan(sums)).any():
        weights, values = weights[spoilt], np.where(weights[spoilt] == 0, 0.0, values[spoilt])
        sums[spoilt] = np.einsum("ij,ij->i", weights, values, dtype=float)
    return sums[:, None]


def mean_where(values: Array, used: Array) -> Array:
    """The mean of each profile's `used` bins, as a column."""
    return np.where(used, values, 0.0).sum(axis=1, keepdims=True) / used.sum(axis=1, keepdims=True)
