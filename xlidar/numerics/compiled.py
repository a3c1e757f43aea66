"""Compile loops with numba, when they are first used, and keep the machine code on disk.

A `kernel` is called from Python, and runs free of Python's lock. It may call any `step`. Both stay
plain functions, so dask sends them to workers by name, and importing them does not import numba.

Numba's own cache notices only changes to the file of the kernel. Here the code of every step that
a kernel reaches, their constants and the types of the arguments all go into the name under which it
is kept. So an entry is never stale, and processes that write the same one write the same code.
"""

import contextlib
import enum
import functools
import gc
import hashlib
import os
import pickle
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np

from xlidar.numerics.telling import LOGGER

P = ParamSpec("P")
R = TypeVar("R")

#: A division by zero gives inf or NaN, as in numpy. Nothing is called from C.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

_LOCK = threading.RLock()
#: Each step with its own options, and those that numba has yet to be told of.
_steps: dict[Callable[..., Any], dict[str, Any]] = {}
_unregistered: list[Callable[..., Any]] = []


def step(function: Callable[P, R]) -> Callable[P, R]:
    """Let kernels call this function. Called from Python, it runs as it is written."""
    _steps[function] = {}
    _unregistered.append(function)
    return function


def summing_step(function: Callable[P, R]) -> Callable[P, R]:
    """A `step` whose sums may be added in any order, and so several terms at a time."""
    # Left apart, it could be linked to another kernel's copy, which adds in another order.
    _steps[step(function)] = {"fastmath": {"reassoc"}, "forceinline": True}
    return function


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function of numbers, arrays and named tuples of them.

    Arrays reach it contiguous and read-only, so that one compilation serves all callers. Only
    those in a last argument that is given as ``out=`` can be written.
    """
    compiled: dict[Any, Callable[..., R]] = {}

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        given = (*map(_frozen, args), *kwargs.values())
        kinds = _kind(given)
        if kinds not in compiled:
            with _LOCK:
                if kinds not in compiled:
                    compiled[kinds] = _compiled(function, given)
        return compiled[kinds](*given)

    return call


def bins(low: int, high: int) -> range:
    """The bins from `low` to `high`, and none under 0.

    A compiled loop over these can take several at a time. One over a `range` can only if it starts
    at 0.
    """
    return range(max(low, 0), high)


def bins_down(low: int, high: int) -> range:
    """The same `bins`, from the top."""
    return bins(low, high)[::-1]


@step
def row(values: Any, index: int) -> Any:
    """One profile's row of an array that has a row for each, or one for all."""
    return values[min(index, len(values) - 1)]


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = np.ascontiguousarray(value).view()
        value.flags.writeable = False
    elif isinstance(value, tuple):
        parts = map(_frozen, value)
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    elif isinstance(value, np.generic):
        return value.item()
    return value


def _kind(value: Any) -> Any:
    """What decides numba's type of a value, found faster than numba finds it."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous
    return (type(value), *map(_kind, value)) if isinstance(value, tuple) else type(value)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Numba makes so many objects that looking for garbage would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collecting()
def _compiled(function: Any, arguments: tuple[Any, ...]) -> Any:
    import numba
    from numba.extending import register_jitable

    taught = _iterators()
    while _unregistered:
        called = _unregistered.pop()
        register_jitable(**_OPTIONS, **_steps[called])(called)
    signature = tuple(map(numba.typeof, arguments))
    options = (_OPTIONS, os.environ.get("NUMBA_BOUNDSCHECK"))
    facts = (*_facts((function, taught), set()), signature, options)
    name = f"{function.__name__}_{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}"
    named = types.FunctionType(
        function.__code__, function.__globals__, name, closure=function.__closure__
    )
    named.__qualname__ = name
    jit = functools.partial(numba.njit, nogil=True, **_OPTIONS)
    try:
        dispatcher = jit(cache=True)(named)
    except RuntimeError:  # no folder can be written
        pass
    else:
        # An OSError says that the disk is full, or that the entry is another user's.
        with contextlib.suppress(OSError), _telling(function, ", which is done once."):
            try:
                dispatcher.compile(signature)
            except (EOFError, pickle.UnpicklingError):  # the entry was cut short
                dispatcher.recompile()
                dispatcher.compile(signature)
            return dispatcher
    dispatcher = jit()(named)
    with _telling(function, ". To keep the code, set NUMBA_CACHE_DIR to a folder you can write."):
        dispatcher.compile(signature)
    return dispatcher


@functools.cache
def _iterators() -> tuple[Any, ...]:
    """Teach numba `bins` and `bins_down`. Returns the functions that write their code."""
    from xlidar.numerics import iterators

    iterators.teach(bins, 1)
    iterators.teach(bins_down, -1)
    return iterators.teach, iterators.advance


def _telling(function: Any, remark: str) -> Any:
    """A context that tells if numba compiles the function, and does not just load it."""
    from numba.core import event

    def on_start(_: Any, started: Any) -> None:
        if getattr(started.data["dispatcher"].py_func, "__code__", None) is function.__code__:
            LOGGER.info("Compiling %s%s", function.__name__.strip("_"), remark)

    listener = type("Teller", (event.Listener,), {"on_start": on_start, "on_end": lambda *_: None})
    return event.install_listener("numba:compile", listener())


def _facts(value: Any, seen: set[int]) -> Iterator[Any]:
    """All that the machine code of a function depends on, within this package."""
    if isinstance(value, types.FunctionType):
        if id(value) not in seen and value.__module__.partition(".")[0] not in ("numpy", "numba"):
            seen.add(id(value))
            yield _steps.get(value)
            cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
            yield from _facts((value.__defaults__, cells), seen)
            yield from _facts_of_code(value.__code__, value.__globals__, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        for part in value:
            yield from _facts(part, seen)
    elif isinstance(value, type):
        members = value.__members__ if issubclass(value, enum.Enum) else None
        yield value.__name__, getattr(value, "_fields", None), repr(members)
    elif isinstance(value, int | float | complex | str | np.generic | np.dtype | None):
        yield value


def _facts_of_code(code: types.CodeType, scope: dict[str, Any], seen: set[int]) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _facts_of_code(constant, scope, seen)
        else:
            yield constant
    scopes = [scope]
    for names in scopes:  # which grow by the modules that the code names
        for value in (names[name] for name in code.co_names if name in names):
            if not isinstance(value, types.ModuleType):
                yield from _facts(value, seen)
            elif value is not np and not any(vars(value) is known for known in scopes):
                scopes.append(vars(value))
