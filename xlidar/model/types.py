"""Type aliases shared across the package."""

from typing import Any, TypeAlias, TypeVar

import xarray as xr

from xlidar.numerics import Array as Array

Data: TypeAlias = xr.DataArray | xr.Dataset
D = TypeVar("D", xr.DataArray, xr.Dataset)

#: A string such as "40 km", a pint Quantity of any registry, or a number in SI units.
Physical: TypeAlias = Any

#: The lower and upper end of an interval.
Window: TypeAlias = tuple[Physical, Physical] | list[Physical]
