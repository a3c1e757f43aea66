"""Lay a kernel's inputs out along its loops, and make the dask tasks that run it on blocks.

A task gives all of a block's results as one bundle, from which a further task picks each. Dask
spends about as long on such a task as a kernel does on a night. So the task of the next kernel
takes its inputs straight from the bundles, and cuts its own part from small arrays.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlidar.model.packed import Output
from xlidar.model.types import Array

Chunks = list[tuple[int, ...]]

#: A task keeps a bundle in memory until it has run, so it must use at least this share of it.
_WORTH_KEEPING = 0.25
#: In bytes: an input that is small enough to go to every task whole.
_SMALL = 2**16
#: A lazy input is as good as small if the largest is so many times its size.
_DWARFED = 64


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
    leading: Sequence[Any] | None = None,
) -> Any:
    """One task a block, which gives all its results.

    `leading` holds a first argument of the function for each block along the last loop.
    """
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task, TaskRef
    from dask.tokenize import tokenize

    inputs = _inputs(variables, loop, chunks)
    run = functools.partial(_on_block, function, tuple(loop), tuple(v.dims for v in variables))
    name = f"{name}-{tokenize(run, chunks, leading, [one.data for one in inputs])}"
    tasks: dict[Any, Task] = {}
    for block in itertools.product(*(range(len(lengths)) for lengths in chunks)):
        places: dict[Any, int] = {}
        parts = [one.part(block, places) for one in inputs]
        first = () if leading is None else (leading[block[-1]],)
        key = (name, *block)
        tasks[key] = Task(key, functools.partial(run, first, parts), *map(TaskRef, places))
    lazy = {one.layer: one.data.dask for one in inputs if one.layer}
    below = HighLevelGraph.merge(*lazy.values()).cull_layers(lazy)
    layers = HighLevelGraph({**below.layers, name: tasks}, {**below.dependencies, name: set(lazy)})
    return da.Array(layers, name, chunks, meta=np.empty((0,) * len(loop), object))


def picked(
    results: Any,
    outputs: Mapping[str, Output],
    sizes: Mapping[Hashable, int],
    lengths: Mapping[str, tuple[int, ...]],
) -> dict[str, Any]:
    """Each output from the `bundles`. With `lengths`, its first dimension is the last loop's."""
    known: dict[Any, int] = {**sizes, **{dim: sum(own) for dim, own in lengths.items()}}
    weights = {
        name: np.dtype(out.dtype).itemsize * math.prod(known[dim] for dim in out.dims)
        for name, out in outputs.items()
    }
    arrays = {}
    for name, out in outputs.items():
        loops = (*results.chunks[:-1], lengths[out.dims[0]]) if lengths else results.chunks
        core = [(sizes[dim],) for dim in (out.dims[1:] if lengths else out.dims)]
        pick = _Pick(
            results.name, results.ndim, name, weights[name] / max(sum(weights.values()), 1)
        )
        arrays[name] = pick.array(results.dask, (*loops, *core), out.dtype)
    return arrays


def in_bins(data: xr.Dataset, bins: slice) -> xr.Dataset:
    """A range of the altitudes. Lazy results of kernels are cut from their bundles, in no task."""
    part, kept = data.isel(altitude=bins), range(data.sizes["altitude"])[bins]
    for name, variable in data.data_vars.variables.items():
        pick = None if variable.chunks is None else _Pick.behind(variable.data)
        is_along = pick and variable.dims[pick.loops :] == ("altitude",)
        if pick and is_along and pick.bins is None and kept.step == 1:
            cut = part.variables[name]
            lazy = replace(pick, bins=kept).array(variable.data.dask, cut.data.chunks, cut.dtype)
            cut.data = lazy
    return part


def kept_from_fusing(data: xr.Dataset) -> xr.Dataset:
    """Hang an empty layer on each lazy variable from which another one is made.

    Else ``dask.compute(data, other)`` may fuse it into that one, and then miss it.
    """
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    lazy = {name: v.data for name, v in data.variables.items() if v.chunks is not None}
    needed = {n for array in lazy.values() for ns in array.dask.dependencies.values() for n in ns}
    inner = {name: array for name, array in lazy.items() if array.name in needed}
    data = data.copy() if inner else data
    for name, array in inner.items():
        layers = HighLevelGraph.from_collections(f"keep-{array.name}", {}, [array])
        data.variables[name].data = da.Array(layers, array.name, array.chunks, meta=array._meta)
    return data


def joined(fields: Mapping[str, xr.Variable], dim: str, count: int) -> dict[str, xr.Variable]:
    """The lazy results of one kernel, with each `count` blocks along a loop made into one."""
    variables = list(fields.values())
    loop = loop_dims(variables)
    chunks = chunks_of(variables, loop)
    own = chunks[loop.index(dim)]
    chunks[loop.index(dim)] = tuple(sum(own[i : i + count]) for i in range(0, len(own), count))
    outputs = {
        name: Output(tuple(str(d) for d in field.dims if d not in loop), field.dtype)
        for name, field in fields.items()
    }
    sizes = {d: size for variable in variables for d, size in variable.sizes.items()}
    lazy = bundles(functools.partial(_as_bundle, outputs), "join", variables, loop, chunks)
    arrays = picked(lazy, outputs, sizes, {})
    return {name: xr.Variable((*loop, *out.dims), arrays[name]) for name, out in outputs.items()}


def _as_bundle(outputs: Mapping[str, Output], *arrays: Array) -> dict[str, Array]:
    pairs = zip(outputs.items(), arrays, strict=True)
    return {name: array if out.dims else array[..., 0] for (name, out), array in pairs}


def _is_core(dim: Hashable) -> bool:
    return dim == "altitude" or str(dim).startswith("_")


@dataclass(frozen=True)
class _Pick:
    """The task that takes one result, which is this `share` of the bytes, from a bundle."""

    layer: str
    loops: int
    name: str
    share: float
    #: The part of its last axis that is taken, if not all.
    bins: range | None = None

    def __call__(self, bundle: Mapping[str, Array]) -> Array:
        return self.view(bundle) if self.bins is None else self.view(bundle).copy()

    def view(self, bundle: Mapping[str, Array]) -> Array:
        whole = bundle[self.name]
        return whole if self.bins is None else whole[..., self.bins.start : self.bins.stop]

    def array(self, graph: Any, chunks: Sequence[tuple[int, ...]], dtype: Any) -> Any:
        """The dask array of this result, given a graph that holds the bundles."""
        import dask.array as da
        from dask.tokenize import tokenize

        layers, axes = graph.cull_layers([self.layer]), tuple(range(len(chunks)))
        results = da.Array(layers, self.layer, chunks[: self.loops], dtype=object)
        return da.blockwise(
            self,
            axes,
            results,
            axes[: self.loops],
            new_axes={axis: chunks[axis][0] for axis in axes[self.loops :]},
            align_arrays=False,
            meta=np.empty((0,) * len(axes), dtype),
            name=f"{self.name or 'value'}-{tokenize(self.layer, self.name, repr(self.bins))}",
        )

    @staticmethod
    def behind(data: Any) -> "_Pick | None":
        """That of a dask array, if it is a kernel's result and has not been changed or computed."""
        task = getattr(data.dask.layers.get(data.name), "task", None)
        pick = getattr(task, "func", None)
        return pick if isinstance(pick, _Pick) and pick.layer in data.dask.layers else None


class _Pieces(NamedTuple):
    """An input of one task, in the results of other tasks."""

    #: How it is taken from them, if they are bundles.
    pick: _Pick | None
    #: For each piece: the place of that result among the task's arguments, and what to cut from it.
    cuts: list[tuple[int, Any]]
    #: How many pieces lie along each axis.
    counts: tuple[int, ...]

    def put_together(self, results: Sequence[Any]) -> Array:
        pieces = [
            np.asarray(self.pick.view(results[place]) if self.pick else results[place])[cut]
            for place, cut in self.cuts
        ]
        for axis, count in reversed(list(enumerate(self.counts))):
            if count > 1:
                starts = range(0, len(pieces), count)
                pieces = [np.concatenate(pieces[i : i + count], axis) for i in starts]
        return pieces[0]


class _Input:
    """A variable's values or dask array, and where in that each block's part lies."""

    def __init__(self, data: Any, axes: Sequence[int | None], wanted: Chunks, pick: _Pick | None):
        self.data, self.axes, self.pick = data, axes, pick
        is_lazy = not isinstance(data, np.ndarray)
        self.layer: str = pick.layer if pick else data.name if is_lazy else ""
        own = data.chunks if is_lazy else [(size,) for size in data.shape]
        self.spans = [_spans(*pair) for pair in zip(own, wanted, strict=True)]

    def part(self, block: tuple[int, ...], places: dict[Any, int]) -> Array | _Pieces:
        """That of one block. The keys of the tasks that it needs are added to `places`."""
        pairs = zip(self.axes, self.spans, strict=True)
        along = [spans[0 if axis is None else block[axis]] for axis, spans in pairs]
        if not self.layer:
            return self.data[(*(spans[0][1] for spans in along), ...)]
        cuts, axes = [], self.pick.loops if self.pick else len(along)
        for piece in itertools.product(*along):
            key = (self.layer, *(chunk for chunk, _ in piece[:axes]))
            cuts.append((places.setdefault(key, len(places)), (*(cut for _, cut in piece), ...)))
        return _Pieces(self.pick, cuts, tuple(map(len, along)))


def _spans(own: tuple[int, ...], wanted: tuple[int, ...]) -> list[list[tuple[int, slice]]]:
    """For each wanted chunk along an axis: the present ones that it overlaps, and where."""
    if own == wanted:
        return [[(chunk, slice(None))] for chunk in range(len(own))]
    edges = [0, *itertools.accumulate(own)]
    return [
        [
            (chunk, slice(max(start - edges[chunk], 0), stop - edges[chunk]))
            for chunk in range(bisect.bisect(edges, start) - 1, bisect.bisect_left(edges, stop))
        ]
        for start, stop in itertools.pairwise([0, *itertools.accumulate(wanted)])
    ]


def _inputs(
    variables: Sequence[xr.Variable], loop: Sequence[Hashable], chunks: Chunks
) -> list[_Input]:
    """What is large and must be cut anew is left to dask, which then moves only the pieces."""
    import dask.array as da

    picks = [None if v.chunks is None else _Pick.behind(v.data) for v in variables]
    is_alone = sum(variable.chunks is not None for variable in variables) == 1
    small = max(_SMALL, max(variable.nbytes for variable in variables) // _DWARFED)
    inputs = []
    for variable, pick in zip(variables, picks, strict=True):
        sizes = variable.sizes.items()
        axes = [loop.index(dim) if dim in loop and size > 1 else None for dim, size in sizes]
        pairs = zip(axes, variable.shape, strict=True)
        wanted = [(size,) if axis is None else chunks[axis] for axis, size in pairs]
        if variable.chunks is None:
            is_shared = any(len(own) > 1 and axis not in axes for axis, own in enumerate(chunks))
            data = variable.values
            data = (
                da.from_array(data, wanted) if is_shared and data.nbytes > _SMALL else data.copy()
            )
        else:
            data = variable.data
            is_cut = any(
                not set(itertools.accumulate(new)) <= set(itertools.accumulate(old))
                for old, new in zip(data.chunks, wanted, strict=True)
            )
            taken = sum(one.share for one in set(picks) if one and pick and one.layer == pick.layer)
            # A task that waits for nothing else runs as soon as the one that picks would.
            at_once = is_alone and data.chunks == tuple(wanted)
            pick = None if is_cut or (taken < _WORTH_KEEPING and not at_once) else pick
            if not pick and variable.nbytes > small:
                data = data.rechunk(tuple(wanted))
        inputs.append(_Input(data, axes, wanted, pick))
    return inputs


def _on_block(
    function: Callable[..., dict[str, Array]],
    loop: Sequence[Hashable],
    dims: Sequence[Sequence[Hashable]],
    leading: tuple[Any, ...],
    parts: Sequence[Array | _Pieces],
    *results: Any,
) -> dict[str, Array]:
    given = (part.put_together(results) if isinstance(part, _Pieces) else part for part in parts)
    return function(*leading, *(laid_out(a, d, loop) for a, d in zip(given, dims, strict=True)))
