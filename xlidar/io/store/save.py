"""Save a product so that a failure loses nothing."""

import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

from xlidar.io.files.paths import ZARR_GROUPS, Options, located
from xlidar.io.files.urls import Url
from xlidar.io.store import remote
from xlidar.io.store.append import append_to, as_records
from xlidar.io.store.cells import with_cells
from xlidar.io.store.conventions import storable
from xlidar.io.store.netcdf import write_netcdf
from xlidar.io.store.replacing import replace, workspace
from xlidar.io.store.stale import refuse_stale_sources
from xlidar.io.store.zarr import require_zarr, rewrite
from xlidar.model.axes import without_bounds
from xlidar.model.errors import LidarError
from xlidar.model.types import Data

_EXPECTED = (AttributeError, KeyError, OSError, RuntimeError, TypeError, ValueError)


def save(data: Data, path: Any, *, append: bool = False, storage_options: Options = None) -> None:
    """Write a product as compressed CF-1.11 netCDF or Zarr, which plain xarray reopens.

    Lazy data are computed and written block by block, so they need not fit in memory. What is
    already at the path stays as it was until the write is complete. Groups and files that others
    have put in a store are kept.

    Parameters
    ----------
    path
        A file that ends in ``.nc`` or a store that ends in ``.zarr``, on the disk or at an fsspec
        URL; or a Zarr store object.
    append
        Add to a Zarr store the nights that it lacks, and create it if it is absent. Data of
        another instrument, on other grids or with other variables are refused.
    storage_options
        For the driver of a URL, such as its endpoint and keys.

    Examples
    --------
    >>> import xarray as xr
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h")
    >>> raw.lidar.integrate("night").lidar.temperature().lidar.save("night.nc")
    >>> xr.load_dataset("night.nc").air_temperature.attrs["units"]
    'K'
    """
    target, as_zarr = _checked(path, append, storage_options)
    dataset = without_bounds(storable(data))
    failure = f"Cannot {'append' if append else 'save'} to {target}, which is left as it was"
    try:
        refuse_stale_sources(dataset)
    except (LidarError, OSError) as error:
        raise LidarError(f"{failure}: {error}") from None
    dataset = _with_plain_text(_with_text_in_memory(dataset))
    dataset = with_cells(as_records(dataset) if append else dataset)
    try:
        if as_zarr:
            _to_store(dataset, target, append=append)
        else:
            _to_file(dataset, target)
    except remote.HalfReplacedError as error:
        raise LidarError(
            f"The replacement of {target} was cut short: {error}. The store cannot be opened until "
            "the next save to it has finished that."
        ) from None
    except Exception as error:
        if isinstance(target, Url):  # whose driver raises anything, and may quote credentials
            raise LidarError(f"{failure}: {target.hidden(str(error))}") from None
        if not isinstance(error, _EXPECTED):
            raise
        raise LidarError(f"{failure}: {error}") from error


def _to_file(data: xr.Dataset, target: Path | Url) -> None:
    if isinstance(target, Url):
        with tempfile.TemporaryDirectory() as folder:
            write_netcdf(data, Path(folder, "product"))
            target.upload(Path(folder, "product"))
        return
    with workspace(target) as scratch:
        write_netcdf(data, scratch / "product")
        replace(scratch / "product", target)


def _to_store(data: xr.Dataset, target: Any, *, append: bool) -> None:
    with remote.workspace(target) if isinstance(target, Url) else workspace(target) as scratch:
        if all((target / name).is_file() for name in ZARR_GROUPS):
            raise LidarError(
                "its zarr.json hides its data from xarray, as after to_zarr(group=) without "
                "zarr_format=2. Delete that one file, and write your groups with zarr_format=2."
            )
        refuse_stale_sources(data)  # again, since another writer may have come first
        if append and any((target / name).is_file() for name in ZARR_GROUPS):
            append_to(target, data, scratch)
        else:
            rewrite(target, data, scratch)


def _checked(path: Any, append: bool, storage_options: Options) -> tuple[Path | Url, bool]:
    """Where to write, and whether as Zarr."""
    try:
        target = located(path, storage_options)
    except LidarError as error:
        raise LidarError(f"path: {error}") from None
    is_object = not isinstance(path, str) and not hasattr(path, "__fspath__")
    suffix = ".zarr" if is_object else Path(target.name).suffix.lower()
    if suffix not in (".nc", ".zarr"):
        raise LidarError(
            f"Cannot save to {target}: it names no format. "
            "Give a name that ends in '.nc' or '.zarr'."
        )
    as_zarr = suffix == ".zarr"
    if append and not as_zarr:
        raise LidarError(f"Cannot append to {target}: only Zarr grows safely. Use a '.zarr' name.")
    if as_zarr:
        require_zarr()
    if is_object and getattr(path, "read_only", False):
        raise LidarError(f"Cannot save to {target}: the store is read-only. Open it for writing.")
    if isinstance(target, Url):
        return target, as_zarr
    target = target.resolve()
    if not target.parent.is_dir():
        raise LidarError(f"Cannot save to {target}: there is no folder {target.parent}. Create it.")
    if target.is_dir() and not as_zarr:
        raise LidarError(f"Cannot save to {target}: it is a folder. Give another name.")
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
