"""Cut data down to what one figure shows."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.recognition import input_name
from xlidar.model.types import Array
from xlidar.model.variables import FLAGS
from xlidar.plot.labels import selection_label
from xlidar.uncertainty.noise import bits_of, flag_of

#: What a product can run along, besides altitude.
ALONG = ("time", "night", "month", "year")


def selected(
    data: xr.Dataset, names: list[str], dims: Collection[str], whole: Collection[str] = ()
) -> xr.Dataset:
    """The first variable and whichever others exist, in memory, on no dimensions but these.

    Their flags come with them. The dimensions of `whole` stay even if they hold one value.
    """
    input_name(data.drop_vars({"counts"} - {names[0]}, errors="ignore"), "This figure", names[0])
    names = [name for name in names if name in data.data_vars]
    own = [flag_of(data, name, unlabelled=True) for name in names]
    data = data[
        names + [key for key in FLAGS if any(data.variables.get(key) is f is not None for f in own)]
    ]
    for dim, size in data.sizes.items():
        if size == 0:
            raise LidarError(f"The data are empty along {dim!r}. Check what you selected.")
    data = data.squeeze([d for d, n in data.sizes.items() if n == 1 and d not in whole])
    extra = [str(dim) for dim in data.dims if dim not in (*dims, *whole)]
    if extra:
        sizes = " and ".join(f"{data.sizes[dim]} values of {dim!r}" for dim in extra)
        choice = ", ".join(f"{dim}=0" for dim in extra)
        raise LidarError(
            f"The data hold {sizes}, but this figure shows one. "
            f"Select it first, as in data.isel({choice})."
        )
    return data.compute()


def parts(data: xr.Dataset, dims: Collection[str]) -> list[tuple[str, xr.Dataset]]:
    """Each combination along those of `dims` that exist, with a label; empty if none does."""
    held = [dim for dim in dims if dim in data.dims]
    places = np.ndindex(*(data.sizes[dim] for dim in held))
    chosen = [data.isel(dict(zip(held, place, strict=True))) for place in places]
    return [(selection_label(part, held), part) for part in chosen]


def along(data: xr.Dataset, name: str) -> str | None:
    """The dimension of dates, months or years along which a variable has several values."""
    for dim in ALONG:
        if data[name].sizes.get(dim, 1) > 1 and dim in data.coords:
            return dim if data[dim].dtype.kind == "M" or dim in ("month", "year") else None
    return None


def in_order(data: xr.Dataset, dim: str) -> Array:
    """The positions along a dimension in rising order."""
    if data[dim].isnull().any() or np.unique(data[dim]).size < data.sizes[dim]:
        raise LidarError(
            f"A section needs each profile at a {dim} of its own, but some are missing or repeat. "
            f"Use data.sel({dim}=data.{dim}.notnull()).drop_duplicates({dim!r})."
        )
    return np.argsort(data[dim].values)


def averaged(data: xr.Dataset, dim: str, things: str) -> tuple[xr.Dataset, str]:
    """The mean along a dimension, if the data have it, and a note that says so."""
    if dim not in data.dims:
        return data, ""
    flags = {
        key: bits_of(flag).reduce(np.bitwise_or.reduce, dim) if dim in flag.dims else flag
        for key, flag in data.data_vars.variables.items()
        if key in FLAGS
    }
    mean = data.sum(dim, min_count=1) / data.count(dim)
    return mean.assign(flags), f"mean of {data.sizes[dim]} {things}"


def drawable(values: Array, *, log: bool = False) -> Array:
    """The values as floats, with NaN for those that have no place on the scale."""
    return np.where(np.isfinite(values) & ((values > 0) | (not log)), values, np.nan)
