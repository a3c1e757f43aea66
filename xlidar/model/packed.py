"""What goes into a kernel as one object, and the shape of what comes out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.types import Array


@dataclass(frozen=True)
class Packed:
    """Several variables that reach the kernel as one object, ``build(**arrays)``."""

    build: Callable[..., Any]
    parts: Mapping[str, xr.Variable]


@dataclass(frozen=True)
class Output:
    """The dimensions that a kernel's result has for each profile or night, and its type.

    Examples
    --------
    >>> from xlidar.extend import Output
    >>> Output().dims
    ('altitude',)
    >>> Output((), bool).dims  # one truth value for each profile
    ()
    """

    dims: tuple[str, ...] = ("altitude",)
    dtype: Any = np.float64


@dataclass(frozen=True)
class Cropped:
    """A kernel's result for a range of bins only; the others are NaN."""

    values: Array
    bins: slice
