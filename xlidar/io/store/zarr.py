"""Write Zarr stores, and lengthen them in place.

The stores are of Zarr format 2, in which text labels and consolidated metadata are standard.
Readers learn the length of every array from the one file of consolidated metadata. So rows written
beyond that length are unseen until the file is replaced, which commits an append in one step.
"""

import json
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from xlidar.io.files.paths import CONSOLIDATED
from xlidar.io.store.chunking import RECORDS, chunk_lengths, in_chunks
from xlidar.io.store.conventions import cf_encoding
from xlidar.io.store.replacing import flush
from xlidar.model.errors import LidarError

_CHUNK_VALUES = 2**20
#: Times are read whole whenever a store is opened, so they lie in few files.
_INDEX_CHUNK = 2**16
_NOT_LAYOUT = ("preferred_chunks", "coordinates", "serializer", "shards")


def require_zarr() -> None:
    """Say how to get the optional package, if it is missing."""
    try:
        import zarr  # noqa: F401
    except ImportError:
        raise LidarError(
            "Saving to Zarr needs the zarr package. Install it with "
            "pip install 'xlidar[cluster]', or save to a name that ends in '.nc'."
        ) from None


def write_zarr(data: xr.Dataset, path: Path) -> None:
    """Write a storable Dataset as a new store, block by block if it is lazy."""
    blosc = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}
    lengths = chunk_lengths(data, _CHUNK_VALUES, grows=True)
    encoding = {}
    for name, variable in data.variables.items():
        chunks = tuple(lengths[dim] for dim in variable.dims)
        if variable.dims == (name,):
            chunks = (_INDEX_CHUNK if name in RECORDS else max(variable.size, 1),)
        encoding[name] = cf_encoding(data, str(name)) | {"chunks": chunks, "compressors": [blosc]}
    _write(data, path, encoding)
    # Zarr sorts the variables by name, but a product lists its main one first.
    described = json.loads((path / CONSOLIDATED).read_bytes())
    rank = {str(name): index for index, name in enumerate(data.variables)}
    entries = sorted(described["metadata"].items(), key=lambda e: rank.get(e[0].split("/")[0], -1))
    (path / CONSOLIDATED).write_text(json.dumps(described | {"metadata": dict(entries)}))


def _write(data: xr.Dataset, path: Path, encoding: Mapping[Hashable, dict[str, Any]]) -> None:
    lazy = {
        name: in_chunks(variable, encoding[name]["chunks"])
        for name, variable in data.variables.items()
        if variable.chunks is not None
    }
    data.assign(lazy).to_zarr(
        path,
        mode="w-",
        zarr_format=2,
        consolidated=True,
        encoding=encoding,
        write_empty_chunks=True,
    )


def lengthen(target: Path, stored: xr.Dataset, whole: xr.Dataset, scratch: Path) -> bool:
    """Turn a store into `whole`, which starts with what is `stored` and has the same grids.

    Returns False, with the store untouched, if the new rows need another layout.
    """
    described = json.loads((target / CONSOLIDATED).read_bytes())
    metadata = described["metadata"]
    tails, encoding, skipped = {}, dict[Hashable, dict[str, Any]](), {}
    if set(whole.variables) != set(stored.variables):
        return False
    for name, variable in whole.variables.items():
        old = stored.variables[name]
        grown = [dim for dim in old.dims if old.sizes[dim] != variable.sizes[dim]]
        if variable.dims != old.dims or variable.dtype != old.dtype or len(grown) > 1:
            return False
        if not grown:
            continue
        layout = metadata[f"{name}/.zarray"]
        units = metadata[f"{name}/.zattrs"].get("units")
        if layout.get("dimension_separator", ".") != "." or not _fits(whole, name, units):
            return False
        # The last chunk, if it is not full, is written again with its old rows and new ones.
        axis = old.get_axis_num(grown[0])
        full = old.shape[axis] // layout["chunks"][axis]
        tail = variable.isel({grown[0]: slice(full * layout["chunks"][axis], None)})
        # The tails differ in length, so each has dimensions of its own.
        tails[name] = xr.Variable([f"{name}/{dim}" for dim in tail.dims], tail.data)
        encoding[name] = {k: v for k, v in old.encoding.items() if k not in _NOT_LAYOUT}
        encoding[name].setdefault("_FillValue", None)
        skipped[name] = axis, full
        layout["shape"] = variable.shape
    staged = scratch / "tails"
    _write(xr.Dataset(tails), staged, encoding)
    for name in tails:
        layout = json.loads((staged / f"{name}/.zarray").read_bytes())
        if layout | {"shape": whole.variables[name].shape} != metadata[f"{name}/.zarray"]:
            return False
    metadata[".zattrs"] = {k: v for k, v in metadata[".zattrs"].items() if k == "coordinates"}
    metadata[".zattrs"] |= whole.attrs
    documents = {key: metadata[key] for key in (*(f"{name}/.zarray" for name in tails), ".zattrs")}
    documents[CONSOLIDATED] = described
    for key, document in documents.items():
        (staged / key).write_text(json.dumps(document, default=lambda value: value.tolist()))
    flush(staged)
    for name, (axis, full) in skipped.items():
        for chunk in sorted((staged / str(name)).glob("[0-9]*")):
            index = [int(number) for number in chunk.name.split(".")]
            index[axis] += full
            chunk.replace(target / str(name) / ".".join(map(str, index)))
    for key in documents:
        (staged / key).replace(target / key)
    return True


def _fits(data: xr.Dataset, name: Hashable, units: str | None) -> bool:
    """Whether times are no finer than the unit in which they are stored."""
    needed = cf_encoding(data, str(name)).get("units")
    return needed is None or units == needed or str(units).startswith("nanoseconds")
