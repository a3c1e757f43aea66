"""Keep linear algebra on one thread: the wave fits are small, and more threads only spin."""

import contextlib
import ctypes
import importlib
import os

#: A compiled module of numpy and one of scipy, whose wheels each bring their own OpenBLAS.
_LINKED = ("numpy.linalg.lapack_lite", "scipy.linalg.cython_blas")
_SETTERS = (
    "scipy_openblas_set_num_threads64_",
    "scipy_openblas_set_num_threads",
    "openblas_set_num_threads",
)


def limit_blas_threads() -> None:
    """Set OpenBLAS to one thread, unless the user has chosen a number. Other libraries are left.

    The variables of the environment come too late here: importing xlidar has loaded numpy.
    """
    if os.environ.get("OMP_NUM_THREADS") or os.environ.get("OPENBLAS_NUM_THREADS"):
        return
    for module in _LINKED:
        with contextlib.suppress(ImportError, OSError):
            library = ctypes.CDLL(importlib.import_module(module).__file__)
            for name in _SETTERS:
                if hasattr(library, name):
                    getattr(library, name)(1)
