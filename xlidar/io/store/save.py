"""Save a product so that a failure loses nothing."""

import os
from pathlib import Path

import xarray as xr

from xlidar.io.files.paths import is_store
from xlidar.io.store.append import append_to, as_records
from xlidar.io.store.conventions import storable
from xlidar.io.store.netcdf import write_netcdf
from xlidar.io.store.replacing import replace, workspace
from xlidar.io.store.zarr import require_zarr, write_zarr
from xlidar.model.errors import LidarError
from xlidar.model.types import Data


def save(data: Data, path: str | os.PathLike[str], *, append: bool = False) -> None:
    """Write a product as compressed CF-1.11 netCDF or Zarr, which plain xarray reopens.

    Lazy data are computed and written block by block, so they need not fit in memory. What is
    already at the path stays as it was until the write is complete.

    Parameters
    ----------
    path
        A file that ends in ``.nc``, or a store that ends in ``.zarr``.
    append
        Add to a Zarr store the nights that it lacks, and create it if it is absent. Data of
        another instrument, on other grids or with other variables are refused.
    """
    target, as_zarr = _checked(path, append)
    dataset = _with_plain_text(_with_text_in_memory(storable(data)))
    if append:
        dataset = as_records(dataset)
    try:
        with workspace(target) as scratch:
            if append and is_store(target):
                append_to(target, dataset, scratch)
            else:
                (write_zarr if as_zarr else write_netcdf)(dataset, scratch / "product")
                replace(scratch / "product", target)
    except (AttributeError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        action = "append" if append else "save"
        raise LidarError(f"Cannot {action} to {path}, which is left as it was: {error}") from error


def _checked(path: str | os.PathLike[str], append: bool) -> tuple[Path, bool]:
    """Where to write, and whether as Zarr."""
    if not isinstance(path, str | os.PathLike):
        raise LidarError(f"path={path!r} is not a path. Give a file name such as 'night.nc'.")
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".zarr"):
        raise LidarError(
            f"Cannot save to {path}: it names no format. Give a name that ends in '.nc' or '.zarr'."
        )
    target, as_zarr = Path(path).expanduser().resolve(), suffix == ".zarr"
    if append and not as_zarr:
        raise LidarError(f"Cannot append to {path}: only Zarr grows safely. Use a '.zarr' name.")
    if as_zarr:
        require_zarr()
    if not target.parent.is_dir():
        raise LidarError(f"Cannot save to {path}: there is no folder {target.parent}. Create it.")
    if target.is_dir() and not as_zarr:
        raise LidarError(f"Cannot save to {path}: it is a folder. Give another name.")
    occupied = target.is_file() or (target.is_dir() and any(target.iterdir()))
    if as_zarr and occupied and not is_store(target):
        raise LidarError(
            f"Cannot save to {path}: it exists and is no Zarr store. Give another name."
        )
    return target, as_zarr


def _with_text_in_memory(data: xr.Dataset) -> xr.Dataset:
    """Text cannot be encoded unseen, and an empty variable has no blocks to stream."""
    lazy = {name: v for name, v in data.variables.items() if v.chunks is not None}
    text = {name: v for name, v in lazy.items() if v.dtype.kind in "OSTU" or not v.size}
    return data.assign(xr.Dataset(text).compute().variables) if text else data


def _with_plain_text(data: xr.Dataset) -> xr.Dataset:
    """Text from pandas or netCDF comes as objects, which dask cannot join to a store's."""
    return data.assign(
        {
            name: v.astype(str)
            for name, v in data.variables.items()
            if v.dtype.kind == "O"
            and name not in data.xindexes
            and all(isinstance(item, str) for item in v.values.flat)
        }
    )
