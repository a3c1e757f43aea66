"""Type aliases shared across the package."""

from typing import Any, TypeAlias, TypeVar

import numpy.typing as npt
import xarray as xr

Array: TypeAlias = npt.NDArray[Any]
Data: TypeAlias = xr.DataArray | xr.Dataset
D = TypeVar("D", xr.DataArray, xr.Dataset)

#: A string such as "40 km", a pint Quantity of any registry, or a number in SI units.
Physical: TypeAlias = Any

#: The lower and upper end of an interval.
Window: TypeAlias = tuple[Physical, Physical] | list[Physical]
