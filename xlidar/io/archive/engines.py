"""The xarray engines ``licel`` and ``mcs``. xarray finds them by their entry points."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from xlidar.io.archive.open_raw import open_raw
from xlidar.io.recorders.format import HEAD_BYTES, Format
from xlidar.io.recorders.licel import LICEL
from xlidar.io.recorders.mcs import MCS
from xlidar.model.errors import LidarError
from xlidar.model.types import Array

#: These differ from file to file. Without `time`, concatenation may keep only the first file's.
_OF_EACH_FILE = ("duration", "millivolts_per_count")
#: xarray hands these on to any engine. The files hold nothing that is encoded by CF's rules.
_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "use_cftime")


class _OnDemand(BackendArray):
    """A dask array as xarray wants it from an engine: read when indexed, and chunked by xarray."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        return self.array[key].compute(scheduler="synchronous")


def _nothing_to_close() -> None:
    """No file stays open, but `open_mfdataset` calls a closer for each."""


class _Engine(BackendEntrypoint):
    form: ClassVar[Format]
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Open a file; `options` are those of `open_raw`."""
        if not isinstance(filename_or_obj, str | os.PathLike):
            raise LidarError(f"The engine {self.form.name!r} reads from disk. Give it a path.")
        options = {name: value for name, value in options.items() if name not in _DECODERS}
        data = open_raw(filename_or_obj, format=self.form.name, **options)
        for name in _OF_EACH_FILE:
            if name in data.coords and "time" not in data[name].dims:
                variable = data.variables[name]
                data.coords[name] = variable.set_dims(
                    {"time": data.sizes["time"], **variable.sizes}
                )
        for key in list(data.data_vars):
            variable = data.variables[key]
            if variable.chunks is not None:
                lazy = indexing.LazilyIndexedArray(_OnDemand(variable.data))
                data[key] = xr.Variable(variable.dims, lazy, variable.attrs)
        data = data.drop_vars(drop_variables or (), errors="ignore")
        data.set_close(_nothing_to_close)
        return data

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Whether this is the path of a file that starts as those of the format do."""
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        try:
            path = Path(filename_or_obj).expanduser()
            if not path.is_file():
                return False
            with path.open("rb") as file:
                return self.form.recognises(file.read(HEAD_BYTES))
        except (OSError, ValueError, RuntimeError):
            return False


class LicelEngine(_Engine):
    """``xr.open_dataset(path, engine="licel")``."""

    form = LICEL
    description = "Open binary files of Licel transient recorders"


class McsEngine(_Engine):
    """``xr.open_dataset(path, engine="mcs")``."""

    form = MCS
    description = "Open files of Ortec multichannel scalers"
