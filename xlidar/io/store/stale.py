"""Notice lazy data whose file or store has been replaced since xarray opened it."""

import json
from collections.abc import Iterator
from typing import Any

import xarray as xr
from xarray.backends import BackendArray

from xlidar.io.files.paths import WRITTEN
from xlidar.model.errors import LidarError


def refuse_stale_sources(data: xr.Dataset) -> None:
    """Such data would be read from the new content, at the places that they had in the old."""
    for source in _sources(data):
        if _has_changed(source):
            raise LidarError(
                "the data are lazy, and the file or store that they come from has been written "
                "again since it was opened, so they would be other values. Open it again."
            )


def _sources(data: xr.Dataset) -> Iterator[BackendArray]:
    layers = getattr(data.__dask_graph__(), "layers", {})
    found = [
        one for name in layers if name.startswith("original-") for one in layers[name].values()
    ]
    for wrapped in (*found, *(v._data for v in data.variables.values() if not v._in_memory)):
        inner = getattr(wrapped, "value", wrapped)
        while hasattr(inner, "array"):
            inner = inner.array
        if isinstance(inner, BackendArray):
            yield inner


def _has_changed(source: Any) -> bool:
    if type(source).__name__ == "NetCDF4ArrayWrapper":
        try:  # an open file keeps its content, but a closed one is opened again by its name
            with source.datastore.lock:
                return bool(source.get_array(needs_lock=False).shape != source.shape)
        except KeyError:
            return True
    array: Any = getattr(source, "_array", None)
    if not hasattr(array, "store_path"):
        return False
    from zarr.core.sync import sync

    now = sync((array.store_path / ".zattrs").get())
    written = None if now is None else json.loads(now.to_bytes()).get(WRITTEN)
    return bool(written != array.attrs.get(WRITTEN))
