"""Write netCDF files, from one process and one thread at a time."""

import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.netcdf import netcdf_lock
from xlidar.io.files.progress import counted
from xlidar.io.store.chunking import RECORDS, chunk_lengths, in_chunks
from xlidar.io.store.conventions import cf_encoding
from xlidar.io.store.following import with_progress
from xlidar.model.types import Array

_CHUNK_VALUES = 2**19
#: The library would keep 16 MB or more of each variable; we write each chunk once, and whole.
_CACHE_BYTES = 2**16


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    """Write a storable Dataset, block by block if it is lazy. The folder serves as scratch."""
    try:
        _write(data, path)
    except (OSError, RuntimeError):
        # The library calls a full disk an "HDF error", or denied permission. The system says more.
        with path.open("ab") as ruined:
            ruined.write(bytes(_CHUNK_VALUES * 8))
        raise


def _write(data: xr.Dataset, path: Path) -> None:
    import netCDF4

    lengths = chunk_lengths(data, _CHUNK_VALUES, grows=False)
    chunks = {name: tuple(lengths[d] for d in v.dims) for name, v in data.variables.items()}
    encoding = {name: _encoding(data, str(name), chunks[name]) for name in data.variables}
    # What xarray has yet to read from a file is read now, since that takes the lock.
    data = data.assign(
        {
            name: v.compute() if v.chunks is None else in_chunks(v, chunks[name])
            for name, v in data.variables.items()
            if name not in data.xindexes
        }
    )
    pending = _Pending()
    # As record dimensions they may stand before `channel`, and other tools can join files on them.
    records = [dim for dim in RECORDS if dim in data.dims]
    if any("altitude" in variable.dims[:-1] for variable in data.variables.values()):
        records.append("altitude")  # CF would have it last, and checkers excuse a record dimension
    with netcdf_lock():
        file = netCDF4.Dataset(path, "w", format="NETCDF4")
    try:
        with netcdf_lock():
            store = xr.backends.NetCDF4DataStore(file, mode="w", lock=False)
            data.dump_to_store(store, writer=pending, encoding=encoding, unlimited_dims=records)
        _stream(pending.arrays, file, path.parent)
    finally:
        with netcdf_lock():
            file.close()


@dataclass
class _Pending:
    """Takes xarray's encoded variables: writes those in memory, and keeps the lazy ones."""

    arrays: dict[str, Any] = field(default_factory=dict)

    def add(self, source: Any, target: Any) -> None:
        if hasattr(source, "dask"):
            self.arrays[target.variable_name] = source
        else:
            target[...] = source


@dataclass(eq=False)
class _InFile:
    """A variable of an open file, for the threads of this process to write to."""

    file: Any
    name: str

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex

    def __setitem__(self, region: tuple[slice, ...], block: Array) -> None:
        with netcdf_lock():
            # After one task has failed, others may finish when the file is already closed.
            if self.file.isopen():
                self.file[self.name][region] = block


@dataclass(frozen=True)
class _Spool:
    """A folder in which other processes leave the blocks of a variable, named by their corner."""

    folder: Path

    def __setitem__(self, region: tuple[slice, ...], block: Array) -> None:
        partial = self.folder / f"{uuid.uuid4().hex}.partial"
        with partial.open("wb") as file:
            np.save(file, block)
        partial.replace(self._path(region))

    def take(self, region: tuple[slice, ...]) -> Array:
        block = np.load(self._path(region))
        self._path(region).unlink()
        return block

    def _path(self, region: tuple[slice, ...]) -> Path:
        return self.folder / "_".join(["block", *(str(part.start) for part in region)])


def _stream(arrays: dict[str, Any], file: Any, scratch: Path) -> None:
    """Compute all variables in one graph, so that what they share is computed once."""
    if not arrays:
        return
    import dask.array as da
    from dask import base, local, threaded

    with netcdf_lock():
        for name in arrays:
            file[name].set_auto_maskandscale(False)
            file[name].set_var_chunk_cache(_CACHE_BYTES)
    sources = list(arrays.values())
    targets: list[Any] = [_InFile(file, name) for name in arrays]
    if base.get_scheduler(collections=sources) in (threaded.get, local.get_sync):
        da.store(sources, targets, lock=False, **with_progress())
        return
    # netCDF written by the workers of a cluster can hang or come out wrong.
    spools: list[Any] = [_Spool(scratch / f"blocks-{index}") for index in range(len(sources))]
    for spool in spools:
        spool.folder.mkdir()
    da.store(sources, spools, lock=False, **with_progress())
    blocks = [
        (region, spool, target)
        for source, spool, target in zip(sources, spools, targets, strict=True)
        for region in da.core.slices_from_chunks(source.chunks)
    ]
    with counted(blocks, len(blocks), "Writing netCDF", "blocks") as each:
        for region, spool, target in each:
            target[region] = spool.take(region)


def _encoding(data: xr.Dataset, name: str, chunks: tuple[int, ...]) -> dict[str, Any]:
    variable, encoding = data.variables[name], cf_encoding(data, name)
    if variable.dtype.kind in "biufmM" and variable.ndim and variable.size:
        encoding |= {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunks}
    is_text = variable.dtype.kind in "OU" and variable.size > 0
    if is_text and all(isinstance(one, str) for one in variable.values.flat):
        # As characters: a file with strings of any length crashes HDF5 when it is opened twice.
        encoding["dtype"] = "S1"
    return encoding
