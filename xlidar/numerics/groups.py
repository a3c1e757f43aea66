"""Sums over groups of rows, which lie between each two `edges`. No group is empty."""

import numpy as np

from xlidar.numerics import Array
from xlidar.numerics.compiled import kernel

#: Types that are summed as they are. Each is compiled when it is first met.
_AS_THEY_ARE = (np.float64, np.int32, np.int64, np.bool_)
_ALL = np.zeros((0, 0), bool)


def group_sums(values: Array, edges: Array, used: Array | None = None) -> Array:
    """The sums, as floats; of the `used` values only, if that is given."""
    values, used = _filled(values, edges, used)
    if values.shape[1] == 1:
        values = values if used is _ALL else np.where(used, values, 0)
        return np.add.reduceat(values, edges[:-1], dtype=float)
    sums = np.zeros((edges.size - 1, values.shape[1]))
    _add(values if values.dtype in _AS_THEY_ARE else values.astype(float), used, edges, out=sums)
    return sums


def group_bits(flags: Array, edges: Array, used: Array | None = None) -> Array:
    """The bits that are set in any row of each group; in any `used` value, if that is given."""
    flags, used = _filled(flags, edges, used)
    flags = flags if used is _ALL else flags * used
    if flags.shape[1] == 1:
        return np.bitwise_or.reduceat(flags, edges[:-1])
    bits = np.zeros((edges.size - 1, flags.shape[1]), flags.dtype)
    _join(flags, edges, out=bits)
    return bits


def _filled(values: Array, edges: Array, used: Array | None) -> tuple[Array, Array]:
    if used is None:
        return np.broadcast_to(values, (edges[-1], values.shape[1])), _ALL
    return np.broadcast_to(values, used.shape), used


@kernel
def _add(values: Array, used: Array, edges: Array, out: Array) -> None:
    for group in range(len(out)):
        for i in range(edges[group], edges[group + 1]):
            if len(used) == 0:
                for j in range(out.shape[1]):
                    out[group, j] += values[i, j]
            else:
                for j in range(out.shape[1]):
                    out[group, j] += values[i, j] if used[i, j] else 0.0


@kernel
def _join(flags: Array, edges: Array, out: Array) -> None:
    for group in range(len(out)):
        for i in range(edges[group], edges[group + 1]):
            for j in range(out.shape[1]):
                out[group, j] |= flags[i, j]
