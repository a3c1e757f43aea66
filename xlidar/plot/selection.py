"""Cut data down to what one figure shows."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.types import Array


def selected(data: xr.Dataset, names: list[str], dims: Collection[str]) -> xr.Dataset:
    """The first variable and whichever others exist, in memory, on no dimensions but `dims`."""
    data = data[[name for name in names if name in data.data_vars]]
    for dim, size in data.sizes.items():
        if size == 0:
            raise LidarError(f"The data are empty along {dim!r}. Check what you selected.")
    data = data.squeeze()
    extra = [str(dim) for dim in data.dims if dim not in dims]
    if extra:
        sizes = " and ".join(f"{data.sizes[dim]} values of {dim!r}" for dim in extra)
        choice = ", ".join(f"{dim}=0" for dim in extra)
        raise LidarError(
            f"The data hold {sizes}, but this figure shows one. "
            f"Select it first, as in data.isel({choice})."
        )
    return data.compute()


def channels(data: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """Each channel with a label for the legend, which is empty if there is only one."""
    if "channel" not in data.dims:
        return [("", data)]
    labels = data["channel"].values
    return [(f"channel {label}", data.isel(channel=i)) for i, label in enumerate(labels)]


def drawable(values: Array, *, log: bool) -> Array:
    """The values as floats, with NaN for those that have no place on the scale."""
    return np.where(np.isfinite(values) & ((values > 0) | (not log)), values, np.nan)
