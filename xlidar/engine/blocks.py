"""Run a numpy kernel over profiles or nights, at once or lazily in dask blocks.

A kernel knows nothing of xarray. Each input reaches it as a two-dimensional array that
broadcasts to ``(profiles, bins)``: ``(profiles, 1)`` if it has no vertical dimension, and
``(1, bins)`` or ``(1, 1)`` if all profiles share it. The kernel returns a mapping of arrays, each
of which broadcasts to its `Output`. In `map_profiles` the first input has a row for every profile.
A kernel of `map_profiles` that has an argument `out` gets the arrays of the results themselves,
on ``(profiles, bins or 1)``, and returns only what it has not written there.
Floating-point warnings are off while a kernel runs: a bad profile becomes NaN and a flag.

`altitude`, and any dimension whose name starts with an underscore, is handed over whole.
"""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xlidar.engine import graph
from xlidar.engine.memory import reusing_memory
from xlidar.model.errors import LidarError
from xlidar.model.nights import Nights
from xlidar.model.packed import Cropped, Output, Packed
from xlidar.model.types import Array

#: Values a kernel sees at once: few enough for its temporary arrays to stay in the cache.
_BATCH_VALUES = 128_000
#: A kernel that writes its results in place has few such arrays, and gets so many batches at once.
_BATCHES_IN_PLACE = 4
#: The bytes of input in nights that a kernel sees together.
_BATCH_BYTES = 10_000_000


Kernel: TypeAlias = Callable[..., Mapping[str, Any]]
Inputs: TypeAlias = Mapping[str, xr.Variable | Packed]


def renamed(variable: xr.Variable, old: str, new: str) -> xr.Variable:
    """A variable with one dimension under another name, as to hand it to a kernel whole."""
    return xr.Variable([new if dim == old else dim for dim in variable.dims], variable.data)


def map_profiles(
    kernel: Kernel,
    inputs: Inputs,
    outputs: Mapping[str, Output],
    sizes: Mapping[str, int] | None = None,
) -> dict[str, xr.Variable]:
    """Apply a kernel that treats each profile by itself.

    `sizes` gives the length of each output dimension that is new or changes.

    Examples
    --------
    >>> import xlidar
    >>> from xlidar.extend import Output, map_profiles
    >>> raw = xlidar.simulate.rayleigh(night_length="15 min")
    >>> fields = map_profiles(
    ...     lambda counts: {"peak": counts.max(axis=1, keepdims=True)},
    ...     {"counts": raw.counts.variable},
    ...     {"peak": Output(())},
    ... )
    >>> dict(fields["peak"].sizes)
    {'time': 5}
    """
    call, variables = Call.of(kernel, inputs, outputs, sizes)
    loop = graph.loop_dims(variables)
    function = functools.partial(over_profiles, call)
    if all(variable.chunks is None for variable in variables):
        results = function(*_in_memory(variables, loop), threads=_threads())
    else:
        lazy = graph.bundles(function, call.name, variables, loop, graph.chunks_of(variables, loop))
        results = graph.picked(lazy, outputs, call.sizes, {})
    return {name: xr.Variable((*loop, *out.dims), results[name]) for name, out in outputs.items()}


def map_nights(
    kernel: Kernel,
    nights: Nights,
    inputs: Inputs,
    outputs: Mapping[str, Output],
    sizes: Mapping[str, int] | None = None,
    *,
    rows: Array | None = None,
    together: bool = False,
) -> dict[str, xr.Variable]:
    """Apply a kernel to one night at a time, of one channel or station at a time.

    The dimensions of each output start with ``"night"``, for one result a night, or with
    ``"time"``, for a row a profile. `rows` gives other numbers of rows for the nights.
    With `together` the kernel gets several nights at once, which spares it many small steps.
    Its argument `nights` then holds the first row of each, and one past the last.

    Examples
    --------
    >>> import xlidar
    >>> from xlidar.extend import Output, in_nights, map_nights
    >>> data, nights = in_nights(xlidar.simulate.rayleigh(nights=2, night_length="1 h"), "total")
    >>> fields = map_nights(
    ...     lambda counts: {"total": counts.sum(axis=0, keepdims=True)},
    ...     nights,
    ...     {"counts": data.counts.variable},
    ...     {"total": Output(("night", "altitude"))},
    ... )
    >>> dict(fields["total"].sizes)
    {'night': 2, 'altitude': 1200}
    """
    call, variables = Call.of(kernel, inputs, outputs, sizes)
    original = graph.loop_dims(variables)
    loop = [*(dim for dim in original if dim != "time"), "time"]
    profiles = np.diff(nights.edges)
    rows = profiles if rows is None else rows
    plan = np.stack([profiles, rows], axis=-1)
    function = functools.partial(_over_nights, call, together)
    if all(variable.chunks is None for variable in variables):
        results = function(plan, *_in_memory(variables, loop))
    else:
        chunks = graph.chunks_of(variables, loop)
        cuts = np.unique(np.r_[0, np.searchsorted(nights.edges, np.cumsum(chunks[-1]))])
        chunks[-1] = _lengths(nights.edges[cuts])
        lengths = {"night": _lengths(cuts), "time": _lengths(np.r_[0, np.cumsum(rows)][cuts])}
        plans = np.split(plan, cuts[1:-1])
        lazy = graph.bundles(function, call.name, variables, loop, chunks, plans)
        results = graph.picked(lazy, outputs, call.sizes, lengths)
    labelled = {}
    for name, out in outputs.items():
        order = [out.dims[0] if dim == "time" else dim for dim in original]
        labelled[name] = xr.Variable((*loop[:-1], *out.dims), results[name]).transpose(*order, ...)
    return labelled


@dataclass(frozen=True)
class Call:
    """A kernel, how to hand it a flat list of arrays, and the shape of what it returns."""

    kernel: Kernel
    #: For each argument: its name, how it is built (None for a plain array), and its parts.
    arguments: tuple[tuple[str, Callable[..., Any] | None, tuple[str, ...]], ...]
    outputs: Mapping[str, Output]
    sizes: Mapping[Hashable, int]
    #: Whether the kernel writes into the results.
    writes: bool

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        inputs: Inputs,
        outputs: Mapping[str, Output],
        sizes: Mapping[str, int] | None,
    ) -> tuple["Call", list[xr.Variable]]:
        """The call, and the variables whose values it takes."""
        arguments: list[tuple[str, Callable[..., Any] | None, tuple[str, ...]]] = []
        variables: list[xr.Variable] = []
        for name, given in inputs.items():
            if isinstance(given, Packed):
                arguments.append((name, given.build, tuple(given.parts)))
                variables.extend(given.parts.values())
            else:
                arguments.append((name, None, ()))
                variables.append(given)
        known = {dim: size for variable in variables for dim, size in variable.sizes.items()}
        known.update((sizes or {}).items())
        writes = "out" in inspect.signature(kernel).parameters
        return cls(kernel, tuple(arguments), dict(outputs), known, writes), variables

    def __call__(
        self, arrays: Sequence[Array], out: Mapping[str, Array] | None = None, **more: Array
    ) -> Mapping[str, Any]:
        """What the kernel returns for one batch."""
        feed = iter(arrays)
        with np.errstate(all="ignore"):
            arguments = {
                name: next(feed) if build is None else build(**{part: next(feed) for part in parts})
                for name, build, parts in self.arguments
            }
            if self.writes:
                return self.kernel(**arguments, out=out)
            results = self.kernel(**arguments, **more)
        # Ours may return more than they are asked for; another's has forgotten to declare it.
        module = str(getattr(self.kernel, "func", self.kernel).__module__)
        extra = () if module.startswith("xlidar.") else results.keys() - self.outputs.keys()
        if lost := sorted(name for name in extra if "_error_" in name):
            raise LidarError(f"The kernel returns {lost[0]!r}. Name its source in profile_outputs.")
        if missing := sorted(self.outputs.keys() - results.keys()):
            raise LidarError(
                f"The kernel returns no {missing[0]!r}. Return it, or do not declare it."
            )
        return results

    @property
    def name(self) -> str:
        """For dask's tasks."""
        return getattr(getattr(self.kernel, "func", self.kernel), "__name__", "kernel").strip("_")

    def shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        """The sizes of these dimensions."""
        return tuple(self.sizes[dim] for dim in dims)


def _threads() -> int:
    """How many threads eager work may use: as many as dask's own would, up to four."""
    import dask.config
    import dask.system

    return int(dask.config.get("num_workers", None) or min(dask.system.CPU_COUNT, 4))


def _in_memory(variables: Sequence[xr.Variable], loop: Sequence[Hashable]) -> list[Array]:
    return [graph.laid_out(variable.values, variable.dims, loop) for variable in variables]


@reusing_memory()
def over_profiles(call: Call, *arrays: Array, threads: int = 1) -> dict[str, Array]:
    """The results of a call on arrays in memory, whose last axis is handed over whole."""
    loop = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    count = math.prod(loop)
    flat = [
        array.reshape(1, -1)
        if array.size == array.shape[-1]
        else np.broadcast_to(array, (*loop, array.shape[-1])).reshape(count, array.shape[-1])
        for array in arrays
    ]
    flat[0] = np.broadcast_to(flat[0], (count, flat[0].shape[1]))
    results = {
        name: np.empty((count, *(call.shape(out.dims) or (1,))), out.dtype)
        for name, out in call.outputs.items()
    }
    # Of equal size, for a small remainder would cost as many calls as a full batch.
    batches = max(round(count * max(array.shape[-1] for array in arrays) / _BATCH_VALUES), 1)
    threads = threads if batches > 2 * threads else 1
    if call.writes:
        batches = threads * math.ceil(batches / _BATCHES_IN_PLACE / threads)
    step = max(math.ceil(count / batches), 1)

    def run(start: int) -> None:
        batch = slice(start, start + step)
        out = {name: result[batch] for name, result in results.items()}
        returned = call([array if len(array) == 1 else array[batch] for array in flat], out)
        for name in out.keys() & returned.keys():
            _store(out[name], returned[name])

    starts = range(0, count, step)
    if threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, starts))
    else:
        for start in starts:
            run(start)
    return {
        name: results[name].reshape((*loop, *call.shape(out.dims)))
        for name, out in call.outputs.items()
    }


def _store(target: Array, result: Array | Cropped) -> None:
    if isinstance(result, Cropped):
        target[:, : result.bins.start] = target[:, result.bins.stop :] = np.nan
        target[:, result.bins] = result.values
    else:
        target[...] = result


@reusing_memory()
def _over_nights(call: Call, together: bool, plan: Array, *arrays: Array) -> dict[str, Array]:
    loop = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
    edges = np.zeros((2, len(plan) + 1), np.int64)
    np.cumsum(plan.T, axis=1, out=edges[:, 1:])
    profile_edges, row_edges = edges.tolist()
    lengths = {"night": len(row_edges) - 1, "time": row_edges[-1]}
    results = {
        name: np.empty(
            (*loop, lengths[out.dims[0]], *(call.shape(out.dims[1:]) or (1,))), out.dtype
        )
        for name, out in call.outputs.items()
    }
    full = [np.broadcast_to(array, (*loop, *array.shape[-2:])) for array in arrays]
    cuts = list(range(len(row_edges)))
    if together:
        row_bytes = sum(array.shape[-1] * array.itemsize for array in arrays)
        batch = edges[0, :-1] * row_bytes // _BATCH_BYTES
        cuts = [0, *(np.flatnonzero(np.diff(batch)) + 1).tolist(), cuts[-1]]
    for index in np.ndindex(loop):
        given = [array[index] for array in full]
        targets = [(name, results[name][index], out.dims[0]) for name, out in call.outputs.items()]
        for first, stop in itertools.pairwise(cuts):
            profiles = slice(profile_edges[first], profile_edges[stop])
            spans = {"night": slice(first, stop), "time": slice(row_edges[first], row_edges[stop])}
            more = {"nights": edges[0, first : stop + 1] - profiles.start} if together else {}
            returned = call([a if len(a) == 1 else a[profiles] for a in given], None, **more)
            for name, target, dim in targets:
                target[spans[dim]] = returned[name]
    return {
        name: results[name] if out.dims[1:] else results[name][..., 0]
        for name, out in call.outputs.items()
    }


def _lengths(edges: Array) -> tuple[int, ...]:
    return tuple(np.diff(edges).tolist())
