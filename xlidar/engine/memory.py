"""Let a kernel's temporary arrays reuse the memory of the batch before.

The C library of Linux hands freed memory back to the system, which clears it page by page when it
is next needed. That can take as long as the kernels do.
"""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator

import numpy as np

#: In bytes: the largest array that is to be reused. Twice as much may stay free.
_LARGEST = 30 * 2**20
#: For `mallopt`: its codes for those two limits, and the first one's value in a dask worker.
_ARRAY_LIMIT, _FREE_LIMIT, _USUAL_ARRAY_LIMIT = -3, -1, 128 * 2**10

_LOCK = threading.Lock()
_running = 0


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep freed memory while kernels run. A dask worker gets its own setting back afterwards."""
    global _running
    set_limits = _setter()
    with _LOCK:
        _running += 1
        if set_limits and _running == 1:
            set_limits(True)
    try:
        yield
    finally:
        with _LOCK:
            _running -= 1
            if set_limits and _running == 0:
                set_limits(False)


@functools.cache
def _setter() -> Callable[[bool], None] | None:
    """What raises and restores the limits, if the environment has fixed them as dask does."""
    fixed = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not fixed.isdecimal() or "MALLOC_MMAP_THRESHOLD_" in os.environ or os.name != "posix":
        # Left alone, the library raises its limits to the largest array that has been freed.
        np.empty(_LARGEST, np.uint8)
        return None
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is None or int(fixed) >= 2 * _LARGEST:
        return None

    def set_limits(raised: bool) -> None:
        mallopt(_ARRAY_LIMIT, _LARGEST if raised else _USUAL_ARRAY_LIMIT)
        mallopt(_FREE_LIMIT, 2 * _LARGEST if raised else int(fixed))

    return set_limits
