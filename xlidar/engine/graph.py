"""Lay a kernel's inputs out along its loops, and make the dask tasks that run it on blocks."""

import functools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.packed import Output
from xlidar.model.types import Array

Chunks = list[tuple[int, ...]]


def loop_dims(variables: Sequence[xr.Variable]) -> list[Hashable]:
    """All dimensions but those that a kernel gets whole."""
    return list(dict.fromkeys(d for v in variables for d in v.dims if not _is_core(d)))


def laid_out(values: Array, dims: Sequence[Hashable], loop: Sequence[Hashable]) -> Array:
    """The values with an axis for each loop dimension and one more, of length 1 where absent."""
    order = [*loop, next(filter(_is_core, dims), "_none")]
    values = np.asarray(values).transpose([dims.index(dim) for dim in order if dim in dims])
    return values[tuple(slice(None) if dim in dims else None for dim in order)]


def chunks_of(variables: Sequence[xr.Variable], loop: Sequence[Hashable]) -> Chunks:
    """The chunks along each loop dimension: those of the largest lazy input that has it."""
    chunks: dict[Hashable, tuple[int, ...]] = {}
    for variable in sorted(variables, key=lambda v: (v.chunks is None, -v.size)):
        own = variable.chunks or [(size,) for size in variable.shape]
        for dim, lengths in zip(variable.dims, own, strict=True):
            chunks.setdefault(dim, tuple(length for length in lengths if length))
    return [chunks[dim] for dim in loop]


def bundles(
    function: Callable[..., dict[str, Array]],
    name: str,
    variables: Sequence[xr.Variable],
    loop: Sequence[Hashable],
    chunks: Chunks,
    *leading: Any,
) -> Any:
    """One task a block, which gives all its results. `leading` arrays are laid out already."""
    import dask.array as da

    axes = tuple(range(len(loop)))
    pairs: list[Any] = [item for array in leading for item in (array, (*axes, -1))]
    for core, variable in enumerate(variables, 2):
        index = tuple(loop.index(dim) if dim in loop else -core for dim in variable.dims)
        sizes = zip(index, variable.shape, strict=True)
        wanted = tuple(chunks[axis] if axis >= 0 and size > 1 else -1 for axis, size in sizes)
        if variable.chunks is None:
            pairs += [da.from_array(variable.values, wanted), index]
        else:
            pairs += [variable.data.rechunk(wanted), index]
    return da.blockwise(
        functools.partial(_on_block, function, tuple(loop), tuple(v.dims for v in variables)),
        axes,
        *pairs,
        align_arrays=False,
        adjust_chunks=dict(zip(axes, chunks, strict=True)),
        meta=np.empty((0,) * len(axes), object),
        token=name,
    )


def picked(
    results: Any,
    outputs: Mapping[str, Output],
    sizes: Mapping[Hashable, int],
    lengths: Mapping[str, tuple[int, ...]],
) -> dict[str, Any]:
    """Each output from the `bundles`. With `lengths`, its first dimension is the last loop's."""
    import dask.array as da

    axes, arrays = tuple(range(results.ndim)), {}
    for name, out in outputs.items():
        core = out.dims[1:] if lengths else out.dims
        new_axes = {axis: sizes[dim] for axis, dim in enumerate(core, len(axes))}
        arrays[name] = da.blockwise(
            operator.itemgetter(name),
            (*axes, *new_axes),
            results,
            axes,
            new_axes=new_axes,
            align_arrays=False,
            adjust_chunks={axes[-1]: lengths[out.dims[0]]} if lengths else None,
            meta=np.empty((0,) * (len(axes) + len(new_axes)), out.dtype),
            token=name,
        )
    return arrays


def _is_core(dim: Hashable) -> bool:
    return dim == "altitude" or str(dim).startswith("_")


def _on_block(
    function: Callable[..., dict[str, Array]],
    loop: Sequence[Hashable],
    dims: Sequence[Sequence[Hashable]],
    *blocks: Any,
) -> dict[str, Array]:
    """Blocks are laid out here, for as tasks of their own that would cost more than it takes."""
    # One that has a core dimension comes in a list. Dask's own unwrapping would copy it.
    arrays = [block[0] if isinstance(block, list) else block for block in blocks]
    leading, given = arrays[: -len(dims)], arrays[-len(dims) :]
    return function(*leading, *(laid_out(a, d, loop) for a, d in zip(given, dims, strict=True)))
