"""Run two kernels on each batch in turn, so that the first one's results are never held whole."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlidar.engine import graph
from xlidar.engine.blocks import Call, Inputs, Kernel, over_profiles
from xlidar.model.packed import Output, Packed
from xlidar.model.types import Array


class Step(NamedTuple):
    """The arguments of a `map_profiles` that has yet to run."""

    kernel: Kernel
    inputs: Inputs
    outputs: Mapping[str, Output]

    def outline(self) -> dict[str, xr.Variable]:
        """Variables in the shapes of its results, which take no memory and hold no values."""
        call, variables = Call.of(*self, None)
        loop, fields = graph.loop_dims(variables), {}
        for name, out in self.outputs.items():
            dims, is_float = (*loop, *out.dims), np.dtype(out.dtype).kind == "f"
            blank = np.array(np.nan if is_float else -1, out.dtype)
            fields[name] = xr.Variable(dims, np.broadcast_to(blank, [call.sizes[d] for d in dims]))
        return fields


def chained(first: Step, outline: xr.Dataset, second: Step, kept: Sequence[str]) -> Step:
    """Both steps as one, which gives the second's results and those `kept` of the first's.

    The second's first input is packed from `outline`, a product of the first's `Step.outline`.
    """
    call, variables = Call.of(*first, None)
    (argument, packed), *others = second.inputs.items()
    assert isinstance(packed, Packed)
    names = {id(outline.variables[name]): name for name in first.outputs}
    parts = {part: names[id(variable)] for part, variable in packed.parts.items()}
    writes = "out" in inspect.signature(second.kernel).parameters
    link = _Link(argument, packed.build, parts, tuple(kept), writes)
    earlier = Packed(dict, {str(place): variable for place, variable in enumerate(variables)})
    return Step(
        functools.partial(_chain, call, link, second.kernel),
        {"earlier": earlier, **dict(others)},
        {**second.outputs, **{name: first.outputs[name] for name in kept}},
    )


class _Link(NamedTuple):
    """How the second kernel's argument is built, and from which results of the first."""

    argument: str
    build: Callable[..., Any]
    parts: Mapping[str, str]
    kept: tuple[str, ...]
    #: Whether the second kernel writes into its results.
    writes: bool


def _chain(
    first: Call,
    link: _Link,
    second: Kernel,
    earlier: Mapping[str, Array],
    out: Mapping[str, Array],
    **others: Any,
) -> dict[str, Any]:
    found = {
        name: values.reshape(len(values), -1)
        for name, values in over_profiles(first, *earlier.values()).items()
    }
    others[link.argument] = link.build(**{part: found[name] for part, name in link.parts.items()})
    results = second(**others, out=out) if link.writes else second(**others)
    return {**results, **{name: found[name] for name in link.kept}}
