"""Counts in netCDF files and Zarr stores: those that we saved, and CF ones from elsewhere."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.errors import BadFileError, OtherFormatError
from xlidar.io.files.netcdf import as_dataset, if_foreign, travelling_lock
from xlidar.io.files.paths import as_path, files_in, write_id
from xlidar.io.files.urls import Url
from xlidar.io.recorders.request import Request
from xlidar.model.axes import vertical_axis
from xlidar.model.channels import with_channels
from xlidar.model.errors import LidarError
from xlidar.model.types import Array

_CHUNK_BYTES = 16 * 2**20
#: Deflate packs 1032 to 1 at best; a file that claims more than this has not been written.
_MOST_PACKING, _ALWAYS_ALLOWED = 2000, 16 * 2**20


def _read(variable: xr.Variable) -> Array:
    values = variable.values
    if values.dtype.kind != "f":
        return values
    # What was never written holds netCDF's default fill, which xarray does not mask.
    return np.where(np.abs(values) > 1e30, np.nan, values)


@dataclass(frozen=True)
class _OnDisk:
    """A variable that is opened, read and closed in one go, as threads need it."""

    path: str
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    ndim: int
    stamp: object
    lock: Any = field(default_factory=travelling_lock)

    def __getitem__(self, key: Any) -> Array:
        try:
            with if_foreign(self.lock), as_dataset(self.path) as data:
                if _stamp(self.path, self.name) != self.stamp:
                    raise BadFileError("has changed since it was opened")
                return _read(data.variables[self.name][key])
        except BadFileError as error:
            raise LidarError(f"{self.path} {error}. Call open_raw again.") from None


def _stamp(path: str, name: str) -> object:
    place = as_path(path)
    if place.is_dir():
        return write_id(place, name)
    fresh = Url(place, place.fs, place.key, place.secrets) if isinstance(place, Url) else place
    return (status := fresh.stat()).st_size, status.st_mtime_ns


def open_lazily(path: str) -> xr.Dataset:
    """A netCDF file or Zarr store. Coordinates are read, profiles are not; times stay numbers."""
    with warnings.catch_warnings():
        # The libraries remark on every variable that they skip, or that has two fill values.
        warnings.filterwarnings("ignore", "WARNING: .*unsupported|.* has multiple fill values")
        return _described(path)


def _described(path: str) -> xr.Dataset:
    import dask.array

    place = as_path(path)
    size = sum(
        one.stat().st_size for one in (files_in(place).values() if place.is_dir() else [place])
    )
    variables = {}
    with as_dataset(path) as data:
        if data.nbytes > max(_ALWAYS_ALLOWED, _MOST_PACKING * size):
            raise BadFileError(f"claims {data.nbytes} bytes of data, but has only {size}")
        for name, variable in data.variables.items():
            if name in data.coords or variable.ndim < 2 or variable.dtype.kind not in "fiu":
                values = _read(variable)
            else:
                shape, dtype = variable.shape, variable.dtype
                source = _OnDisk(path, str(name), shape, dtype, len(shape), _stamp(path, str(name)))
                timed = ["time" in str(dim).lower() for dim in variable.dims]
                along = timed.index(True) if any(timed) else 0
                step = max(_CHUNK_BYTES * shape[along] // max(variable.nbytes, 1), 1)
                chunks = tuple(step if axis == along else -1 for axis in range(len(shape)))
                meta = np.empty((0,) * len(shape), dtype)
                values = dask.array.from_array(source, chunks, meta=meta, inline_array=True)
            variables[name] = xr.Variable(variable.dims, values, variable.attrs)
        return xr.Dataset(variables, attrs=data.attrs).set_coords(list(data.coords))


def stored_counts(data: xr.Dataset, request: Request) -> xr.Dataset:
    """A stored Dataset, ready for the data model to find its counts."""
    axis = vertical_axis(data)
    if axis is None:
        raise OtherFormatError(
            "has no vertical axis named altitude, height or range; open it with xarray, and name "
            "one so"
        )
    if axis[1] != "altitude" and "station_altitude" not in data.variables:
        others = {"station_height", "site_altitude"} & {str(n).lower() for n in data.variables}
        data = data if others else data.assign_coords(station_altitude=np.nan)
    if "channel" in data.dims and "channel" in data.coords:
        data = data.assign_coords(channel=data.variables["channel"].astype(str))
        labels = data.variables["channel"].values.tolist()
        return data.isel(channel=request.chosen(labels))
    if request.channels is None:
        return data
    # Without a channel dimension, the labels name variables.
    (dim,) = data.variables[axis[0]].dims
    names = [str(n) for n, v in data.data_vars.items() if dim in v.dims and n != axis[0]]
    chosen = [names[index] for index in request.chosen(names)]
    return with_channels(data.drop_vars([n for n in names if n not in chosen]), chosen)
