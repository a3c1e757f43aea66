"""Write netCDF files, one thread at a time."""

import threading
from pathlib import Path
from typing import Any

import xarray as xr

from xlidar.io.conventions import time_encoding

#: The netCDF library is not thread-safe. Hold this from opening a file to closing it, and never
#: while dask computes, since a task may need it.
NETCDF_LOCK = threading.RLock()


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    """Write a storable Dataset that is in memory."""
    encoding = {name: _encoding(data, str(name)) for name in data.variables}
    with NETCDF_LOCK:
        data.to_netcdf(path, engine="netcdf4", format="NETCDF4", encoding=encoding)


def _encoding(data: xr.Dataset, name: str) -> dict[str, Any]:
    variable = data.variables[name]
    encoding = time_encoding(variable) if variable.dtype.kind == "M" else {}
    if variable.dtype.kind in "biufmM" and variable.ndim and variable.size:
        encoding |= {"zlib": True, "complevel": 1, "shuffle": True}
    if variable.dtype.kind == "f" and name in data.coords and "_FillValue" not in variable.attrs:
        encoding["_FillValue"] = None
    if name in data.dims and variable.size and all(isinstance(v, str) for v in variable.values):
        # CF allows only numbers in a coordinate variable. As characters, these are labels.
        encoding["dtype"] = "S1"
    return encoding
