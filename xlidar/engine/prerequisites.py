"""Let one science topic run another's default step without importing it."""

from collections.abc import Callable

import xarray as xr

#: By variable: the operation that makes it from counts. The topic that owns it enters it here.
MADE_FROM_COUNTS: dict[str, Callable[[xr.Dataset], xr.Dataset]] = {}


def with_one_of(data: xr.Dataset, *names: str) -> xr.Dataset:
    """The data if they hold one of these variables; else the first, made from their counts."""
    held = any(name in data.data_vars for name in names)
    if "counts" in data.data_vars and not held and names[0] in MADE_FROM_COUNTS:
        return MADE_FROM_COUNTS[names[0]](data)
    return data
