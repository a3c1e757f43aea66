"""Teach numba `bins` and `bins_down`. Importing this imports numba.

Numba tests each index for a negative sign, unless the optimiser can prove that it has none. With
that test, a loop takes one bin at a time. These iterators count so that the proof succeeds.
"""

from collections.abc import Callable
from typing import Any

from numba import extending
from numba.core import cgutils, imputils, types
from numba.core.types.common import SimpleIteratorType

_NO_OVERFLOW = ["nsw"]


class _Bins(SimpleIteratorType):
    def __init__(self, direction: int) -> None:
        self.direction = direction
        super().__init__(f"bins({direction})", types.intp)


@extending.register_model(_Bins)
class _Model(extending.models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("next", types.EphemeralPointer(types.intp)), ("end", types.intp)]
        super().__init__(manager, kind, members)  # type: ignore[no-untyped-call]


def teach(function: Callable[[int, int], range], direction: int) -> None:
    """Compile a function as the bins between its two arguments: upward for 1, downward for -1."""
    kind = _Bins(direction)

    def start(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low, high = (
            context.cast(builder, value, of, types.intp)
            for value, of in zip(arguments, signature.args, strict=True)
        )
        zero, state = low.type(0), context.make_helper(builder, kind)
        low = builder.select(builder.icmp_signed("<", low, zero), zero, low)
        top = builder.sub(high, low.type(1), flags=_NO_OVERFLOW)
        first, state.end = (low, high) if direction > 0 else (top, low)
        state.next = cgutils.alloca_once_value(builder, first)
        return state._getvalue()

    extending.type_callable(function)(lambda _: lambda low, high: kind)
    extending.lower_builtin(function, types.Integer, types.Integer)(start)


def advance(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    """Write the code that gives the next bin."""
    (kind,) = signature.args
    state = context.make_helper(builder, kind, arguments[0])
    index = builder.load(state.next)
    result.set_valid(builder.icmp_signed("<" if kind.direction > 0 else ">=", index, state.end))
    result.yield_(index)
    builder.store(builder.add(index, index.type(kind.direction), flags=_NO_OVERFLOW), state.next)


extending.lower_builtin("iternext", _Bins)(
    imputils.iternext_impl(imputils.RefType.UNTRACKED)(advance)
)
