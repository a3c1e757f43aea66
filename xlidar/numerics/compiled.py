"""Compile loops with numba, when they are first used, and keep the machine code on disk.

A `kernel` is called from Python, and runs free of Python's lock. It may call any `step`. Both stay
plain functions, so dask sends them to workers by name, and importing them does not import numba.

Numba's own cache notices only changes to the file of the kernel. Here the code of every step that
a kernel reaches, their constants and the types of the arguments all go into the name under which it
is kept. So an entry is never stale, and processes that write the same one write the same code.
"""

import enum
import functools
import hashlib
import logging
import os
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

#: Told, at the level INFO, before a kernel is compiled.
LOGGER = logging.getLogger("xlidar.compiling")
#: A division by zero gives inf or NaN, as in numpy.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}

_LOCK = threading.RLock()
_unregistered: list[tuple[Callable[..., Any], dict[str, Any]]] = []


def step(function: Callable[P, R]) -> Callable[P, R]:
    """Let kernels call this function. Called from Python, it runs as it is written."""
    _unregistered.append((function, {}))
    return function


def summing_step(function: Callable[P, R]) -> Callable[P, R]:
    """A `step` whose sums may be added in any order, and so several terms at a time."""
    _unregistered.append((function, {"fastmath": {"reassoc"}}))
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


def _compiled(function: Any, arguments: tuple[Any, ...]) -> Any:
    import numba
    from numba.extending import register_jitable

    while _unregistered:
        called, options = _unregistered.pop()
        register_jitable(**_OPTIONS, **options)(called)
    signature = tuple(map(numba.typeof, arguments))
    facts = (*_facts(function, set()), signature, _OPTIONS, os.environ.get("NUMBA_BOUNDSCHECK"))
    name = f"{function.__name__}_{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}"
    named = types.FunctionType(function.__code__, function.__globals__, name)
    named.__qualname__ = name
    try:
        dispatcher = numba.njit(nogil=True, cache=True, **_OPTIONS)(named)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(named)
    folder = dispatcher.stats.cache_path
    if folder is None or not any(name in file for file in _listed(folder)):
        LOGGER.info("Compiling %s, which is done once.", function.__name__.strip("_"))
    try:
        dispatcher.compile(signature)
    except OSError:  # the disk is full, or the entry is another user's
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(named)
        dispatcher.compile(signature)
    return dispatcher


def _listed(folder: str) -> list[str]:
    try:
        return os.listdir(folder)  # noqa: PTH208
    except OSError:
        return []


def _facts(value: Any, seen: set[int]) -> Iterator[Any]:
    """All that the machine code of a function depends on, within this package."""
    if isinstance(value, types.FunctionType):
        if id(value) not in seen and value.__module__.partition(".")[0] not in ("numpy", "numba"):
            seen.add(id(value))
            yield value.__defaults__
            yield from _facts_of_code(value.__code__, value.__globals__, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        for part in value:
            yield from _facts(part, seen)
    elif isinstance(value, type):
        members = value.__members__ if issubclass(value, enum.Enum) else None
        yield value.__name__, getattr(value, "_fields", None), repr(members)
    elif isinstance(value, int | float | str | np.generic):
        yield value


def _facts_of_code(code: types.CodeType, scope: dict[str, Any], seen: set[int]) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _facts_of_code(constant, scope, seen)
        else:
            yield constant
    for value in (scope[name] for name in code.co_names if name in scope):
        if isinstance(value, types.ModuleType) and value is not np:
            for name in code.co_names:
                yield from _facts(vars(value).get(name), seen)
        else:
            yield from _facts(value, seen)
