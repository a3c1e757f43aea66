"""Write Zarr stores, and lengthen them in place.

The stores are of Zarr format 2, in which text labels and consolidated metadata are standard.
Readers learn the length of every array from the one file of consolidated metadata. So rows written
beyond that length are unseen until the file is replaced, which commits an append in one step.
"""

import json
import re
import uuid
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from xlidar.io.files.paths import CONSOLIDATED, WRITTEN, ZARR_GROUPS, files_in, for_zarr
from xlidar.io.files.urls import Url
from xlidar.io.store import remote
from xlidar.io.store.chunking import RECORDS, chunk_lengths, in_chunks
from xlidar.io.store.conventions import TIME_UNITS, cf_encoding
from xlidar.io.store.following import with_progress
from xlidar.io.store.foreign import carry_over, described, foreign_files
from xlidar.io.store.replacing import flush, replace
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


def rewrite(target: Any, data: xr.Dataset, scratch: Any) -> None:
    """Make a store hold a storable Dataset, and beside it what others have put there."""
    files = {k: v for k, v in files_in(target).items() if not k.startswith(remote.WORK)}
    if target.is_file() or (files and files.keys().isdisjoint(ZARR_GROUPS)):
        raise LidarError("it exists and is no Zarr store. Give another name.")
    kept, new = foreign_files(files, data), scratch / "product"
    _write(data, new, _new_encoding(data))
    # Zarr sorts the variables by name, but a product lists its main one first.
    document = json.loads((new / CONSOLIDATED).read_bytes())
    rank = {str(name): index for index, name in enumerate(data.variables)}
    entries = sorted(document["metadata"].items(), key=lambda e: rank.get(e[0].split("/")[0], -1))
    document["metadata"] = dict(entries) | described(kept)
    (new / CONSOLIDATED).write_bytes(json.dumps(document).encode())
    if isinstance(target, Url):
        remote.replace(scratch, target, [key for key in files if key not in kept])
    else:
        flush(new)
        carry_over(kept, new)
        replace(new, target, flushed=True)


def _new_encoding(data: xr.Dataset) -> dict[Hashable, dict[str, Any]]:
    blosc = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}
    lengths = chunk_lengths(data, _CHUNK_VALUES, grows=True)
    encoding = {}
    for name, variable in data.variables.items():
        chunks = tuple(lengths[dim] for dim in variable.dims)
        if variable.dims == (name,):
            chunks = (_INDEX_CHUNK if name in RECORDS else max(variable.size, 1),)
        encoding[name] = cf_encoding(data, str(name)) | {"chunks": chunks, "compressors": [blosc]}
    return encoding


def _write(data: xr.Dataset, path: Path | Url, encoding: Mapping[Hashable, dict[str, Any]]) -> None:
    lazy = {
        name: in_chunks(variable, encoding[name]["chunks"])
        for name, variable in data.variables.items()
        if variable.chunks is not None
    }
    data, written = data.assign(lazy).copy(), uuid.uuid4().hex
    for variable in data.variables.values():
        variable.attrs[WRITTEN] = written
    data.to_zarr(
        for_zarr(path),
        mode="w-",
        zarr_format=2,
        consolidated=True,
        encoding={name: encoding[name] for name in data.variables},
        write_empty_chunks=True,
        chunkmanager_store_kwargs=with_progress(),
    )


def lengthen(target: Any, stored: xr.Dataset, whole: xr.Dataset, scratch: Any) -> bool:
    """Turn a store into `whole`, which starts with what is `stored` and has the same grids.

    Returns False, with the store untouched, if the new rows need another layout.
    """
    before = (target / CONSOLIDATED).read_bytes()
    document = json.loads(before)
    metadata, as_it_was = document["metadata"], json.loads(before)["metadata"]
    tails, encoding, skipped = {}, _new_encoding(whole), {}
    gained = [name for name in whole.variables if name not in stored.variables]
    if not set(stored.variables) <= set(whole.variables):
        return False
    if any(_is_taken(target / str(name)) for name in gained):
        return False
    for name, old in stored.variables.items():
        variable = whole.variables[name]
        if variable.dims != old.dims or variable.dtype != old.dtype:
            return False
        grown = [dim for dim in old.dims if old.sizes[dim] != variable.sizes[dim]]
        metadata[f"{name}/.zattrs"] |= json.loads(_as_json(variable.attrs))
        if not grown:
            continue
        layout = metadata[f"{name}/.zarray"]
        is_flat = layout.get("dimension_separator", ".") == "."
        if len(grown) > 1 or not is_flat or not _fits(whole, name, old.encoding.get("units")):
            return False
        # The last chunk, if it is not full, is written again with its old rows and new ones.
        axis = old.get_axis_num(grown[0])
        full = old.shape[axis] // layout["chunks"][axis]
        tail = variable.isel({grown[0]: slice(full * layout["chunks"][axis], None)})
        # The tails differ in length, so each has dimensions of its own.
        tails[name] = xr.Variable([f"{name}/{dim}" for dim in tail.dims], tail.data)
        encoding[name] = {k: v for k, v in old.encoding.items() if k not in _NOT_LAYOUT}
        encoding[name].setdefault("_FillValue", None)
        skipped[str(name)] = axis, full
        layout["shape"] = list(variable.shape)
    staged = scratch / "tails"
    _write(xr.Dataset(tails | {name: whole.variables[name] for name in gained}), staged, encoding)
    written = json.loads((staged / CONSOLIDATED).read_bytes())["metadata"]
    for key in (f"{name}/.zarray" for name in tails):
        if written[key] | {"shape": metadata[key]["shape"]} != metadata[key]:
            return False
    metadata |= {key: one for key, one in written.items() if key.split("/")[0] in gained}
    coords = metadata[".zattrs"].get("coordinates", "").split()
    coords += [str(name) for name in gained if name in whole.coords]
    metadata[".zattrs"] = whole.attrs | ({"coordinates": " ".join(coords)} if coords else {})
    changed = {k: v for k, v in metadata.items() if _as_json(v) != _as_json(as_it_was.get(k))}
    chunks = {
        file: target / _key_in_store(key, skipped)
        for key, file in files_in(staged).items()
        if re.fullmatch(r".+/[\d.]+", key)
    }
    _commit(target, scratch, chunks, changed | {CONSOLIDATED: document})
    return True


def _is_taken(folder: Any) -> bool:
    """Whether a name is another's. What a killed append left there has our signature, or none."""
    files = files_in(folder)
    if ".zattrs" in files:
        return WRITTEN not in json.loads(files[".zattrs"].read_bytes())
    return folder.is_file() or not all(re.fullmatch(r"[\d.]+|\.zarray", key) for key in files)


def _key_in_store(key: str, skipped: Mapping[str, tuple[int, int]]) -> str:
    """Where a chunk of a tail belongs."""
    name, _, chunk = key.rpartition("/")
    index = [int(number) for number in chunk.split(".")]
    axis, full = skipped.get(name, (0, 0))
    index[axis] += full
    return f"{name}/{'.'.join(map(str, index))}"


def _commit(target: Any, scratch: Any, chunks: dict[Any, Any], documents: dict[str, Any]) -> None:
    """Put the chunks in their places, and then the documents in their order."""
    if isinstance(target, Url):
        remote.require_undisturbed(scratch)
        remote.copy(chunks)
        remote.require_undisturbed(scratch)
        for key, document in documents.items():
            (target / key).write_bytes(_as_json(document))
        return
    for index, (key, document) in enumerate(documents.items()):
        (scratch / str(index)).write_bytes(_as_json(document))
        chunks[scratch / str(index)] = target / key
    flush(scratch)
    for file, place in chunks.items():
        place.parent.mkdir(exist_ok=True)
        file.replace(place)


def _as_json(document: Any) -> bytes:
    return json.dumps(document, default=lambda value: value.tolist()).encode()


def _fits(data: xr.Dataset, name: Hashable, units: str | None) -> bool:
    """Whether times are no finer than the unit in which they are stored."""
    needed = cf_encoding(data, str(name)).get("units")
    if needed is None:
        return True
    order, have = list(TIME_UNITS.values()), str(units).split()[0]
    return have in order and order.index(have) >= order.index(needed.split()[0])
