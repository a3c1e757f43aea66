"""Open other people's netCDF files, which may be gzipped, cut short or damaged; and Zarr stores."""

import contextlib
import functools
import gzip
import io
import mmap
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.errors import BadFileError, OtherFormatError
from xlidar.io.files.paths import CONSOLIDATED, as_path, for_zarr
from xlidar.io.files.text import read_bytes
from xlidar.io.files.urls import Status, Url
from xlidar.model.errors import LidarError
from xlidar.model.types import Array

NETCDF_HEADS = (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")

_CLASSIC, _GZIP = b"CDF", b"\x1f\x8b"
# The library reads a classic header in blocks, and in memory refuses to run past the end.
_PADDING = bytes(1 << 16)
_OURS = threading.Lock()


@contextlib.contextmanager
def netcdf_lock() -> Iterator[None]:
    """The lock under which xarray calls the netCDF library, which is not thread-safe.

    Hold it for every call of that library, and never while dask computes, since a task may need it.
    """
    # xarray's lock is made of two; the threads that share ours queue up before them.
    with _OURS, travelling_lock():
        yield


def travelling_lock() -> Any:
    """The lock that xarray sends along with the tasks of this process, for ours to take too."""
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    return NETCDF4_PYTHON_LOCK


def if_foreign(lock: Any) -> Any:
    """On a worker, a `travelling_lock` is another than the worker's own. At home it is that."""
    theirs, own = ({part.token for part in one.locks} for one in (lock, travelling_lock()))
    return contextlib.nullcontext() if theirs == own else lock


class NetcdfInput:
    """An open file. Names of variables match in any case."""

    def __init__(self, dataset: Any) -> None:
        self.attrs: dict[str, Any] = dataset.__dict__
        self._variables = {name.lower(): v for name, v in dataset.variables.items()}

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._variables

    def units(self, name: str) -> str:
        """What a variable says its units are."""
        return str(self._variables[name.lower()].__dict__.get("units", "")).strip()

    def values(self, name: str, shape: tuple[int, ...] | None = None) -> Array:
        """A variable as floats, with NaN for every kind of fill value."""
        if name not in self:
            raise BadFileError(f"has no variable {name!r}")
        variable = self._variables[name.lower()]
        variable.set_auto_maskandscale(False)
        stored, attrs = np.asarray(variable[...]), variable.__dict__
        if stored.dtype.kind not in "fiu":
            raise BadFileError(f"holds no numbers in {name!r}")
        if shape is not None and stored.shape != shape:
            raise BadFileError(f"has {name!r} in the shape {stored.shape}, where {shape} is due")
        values = stored if stored.dtype.kind == "f" else stored.astype(float)
        # Beside the declared ones: the missions' own, and netCDF's for what was never written.
        fills = [number(attrs.get(key)) for key in ("_FillValue", "missing_value", "FILLVAL")]
        missing = np.isin(values, [*fills, -999.0, -2147483647.0]) | (np.abs(values) > 1e30)
        values[missing] = np.nan
        if "scale_factor" in attrs or "add_offset" in attrs:
            return values * number(attrs.get("scale_factor", 1)) + number(
                attrs.get("add_offset", 0)
            )
        return values


def number(attribute: Any) -> float:
    """An attribute that is one number, perhaps written as text; else NaN."""
    try:
        return float(np.asarray(attribute).item())
    except (TypeError, ValueError):
        return np.nan


@contextlib.contextmanager
def opened(path: str) -> Iterator[NetcdfInput]:
    """Hold a file open under the lock. Whatever is wrong with it is a `BadFileError`."""
    with _netcdf(path) as dataset:
        yield NetcdfInput(dataset)


@contextlib.contextmanager
def _netcdf(path: str) -> Iterator[Any]:
    import netCDF4

    with _blaming_the_file(), _content(as_path(path)) as (size, memory):
        # The library would take a URL for the address of a server.
        name = path if memory is None else "in memory"
        with netcdf_lock(), netCDF4.Dataset(name, memory=memory) as dataset:
            # It would read zeros beyond the end.
            if dataset.data_model.startswith("NETCDF3") and size < _least_size(dataset):
                raise BadFileError("is cut short")
            yield dataset


@contextlib.contextmanager
def hdf5_in_memory(content: bytes) -> Iterator[Any]:
    """The root group of any HDF5 file, under the lock. What is wrong is a `BadFileError`."""
    import netCDF4

    with _blaming_the_file(), netcdf_lock(), netCDF4.Dataset("in memory", memory=content) as root:
        yield root


@contextlib.contextmanager
def _blaming_the_file() -> Iterator[None]:
    try:
        yield
    except LidarError:
        raise
    except (OSError, EOFError, RuntimeError, UnicodeError, zlib.error) as error:
        raise BadFileError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    except Exception as error:  # the libraries answer damage with exceptions of every kind
        raise BadFileError(f"is damaged: {str(error)[:200] or type(error).__name__}") from None


@contextlib.contextmanager
def _content(path: Path | Url) -> Iterator[tuple[int, Any]]:
    """The size of the netCDF file, and unless it is a classic one on the disk, its bytes.

    HDF5 crashes on a file with strings that it has open already, and does not know it in memory.
    """
    with _fetched(path, path.stat()) if isinstance(path, Url) else path.open("rb") as file:
        head = file.read(4)
        file.seek(0)
        packed = head.startswith(_GZIP)
        if packed:
            with gzip.open(file) as unpacked:
                head = unpacked.read(4)
        if not head.startswith(NETCDF_HEADS):
            raise OtherFormatError("is not a netCDF file" if head else "is empty")
        if packed or isinstance(path, Url):
            content = read_bytes(path) if packed else file.read()
            yield len(content), content + _PADDING if head.startswith(_CLASSIC) else content
        elif head.startswith(_CLASSIC):
            yield path.stat().st_size, None
        else:  # closed as it is collected, since the library may hold on to it after an error
            yield path.stat().st_size, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _fetched(url: Url, status: Status) -> io.BytesIO:
    return io.BytesIO(_latest(url, id(url.fs), status))


@functools.lru_cache(maxsize=1)
def _latest(url: Url, *version: object) -> bytes:
    """Kept, since the chunks of one file are read one after the other."""
    return url.read_bytes()


def _least_size(dataset: Any) -> int:
    """The bytes that the header and data of a classic file need, by the format's grammar."""

    def counted(length: int) -> int:
        return 4 + -(-length // 4) * 4

    def attributes(owner: Any) -> int:
        return 8 + sum(
            counted(len(key)) + 4 + counted(len(value) if isinstance(value, str) else value.nbytes)
            for key, value in owner.__dict__.items()
            if isinstance(value, str | np.ndarray | np.generic)
        )

    size = 24 + attributes(dataset) + sum(counted(len(name)) + 4 for name in dataset.dimensions)
    for name, variable in dataset.variables.items():
        size += counted(len(name)) + counted(4 * variable.ndim) + attributes(variable) + 12
        size += int(variable.size) * variable.dtype.itemsize
    return size


@contextlib.contextmanager
def as_dataset(path: str, *, decode_times: bool = False) -> Iterator[xr.Dataset]:
    """The decoded file or store, of which nothing has been read but the description."""
    options: dict[str, Any] = {"decode_timedelta": False, "cache": False}
    options |= {"decode_times": decode_times, "create_default_indexes": decode_times}
    with contextlib.ExitStack() as stack:
        stack.enter_context(_blaming_the_file())
        place = as_path(path)
        if place.is_dir() or (place.name.endswith(".zarr") and (place / CONSOLIDATED).is_file()):
            if isinstance(place, Url):
                stack.enter_context(place.asking())
            # After an append that was cut short, only the consolidated description is whole.
            whole = (place / CONSOLIDATED).is_file()
            options |= {"consolidated": whole, "zarr_format": 2 if whole else None}
            yield xr.open_dataset(for_zarr(place), engine="zarr", **options)
        else:
            store = xr.backends.NetCDF4DataStore(stack.enter_context(_netcdf(path)), lock=False)
            yield xr.open_dataset(store, **options)
