"""Tell what xlidar wrote in a Zarr store from what others have put there, which must stay."""

import json
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from xlidar.io.files.paths import CONSOLIDATED, WRITTEN
from xlidar.model.errors import LidarError
from xlidar.model.variables import FLAGS, spec_of

_DOCUMENTS = (".zarray", ".zattrs", ".zgroup")
_OF_THE_ROOT = (".zattrs", ".zgroup", CONSOLIDATED, "zarr.json")
_OF_AN_ARRAY = re.compile(r"\.zarray|\.zattrs|zarr\.json|(c[./]?)?[\d./]*(\.\w+\.partial)?")
_FIX = "Save to another store, or delete that yourself."


def foreign_files(files: Mapping[str, Any], data: xr.Dataset) -> dict[str, Any]:
    """Of a store's files, those to keep beside `data`. Refuses what could not be kept."""
    root = _attributes(files, "")
    folders = {key.split("/")[0] for key in files if "/" in key}
    arrays = {name: _attributes(files, f"{name}/") for name in folders if _is_array(files, name)}
    is_ours = "xlidar_format_version" in root
    # The first release did not sign its arrays, so they are known by their names.
    is_old = is_ours and not any(
        WRITTEN in arrays.get(str(dim), {}) for dim in ("time", *data.dims)
    )
    lost = [
        name
        for name, attrs in sorted(arrays.items())
        if name not in data.variables
        and WRITTEN not in attrs
        and not (is_old and (name in FLAGS or spec_of(name)))
    ]
    if not is_ours:
        lost += sorted(root.keys() - data.attrs.keys() - {"coordinates"})
    if lost:
        raise LidarError(f"it holds {', '.join(lost)}, which xlidar did not write. {_FIX}")
    kept = {}
    for key, file in files.items():
        name, _, rest = key.partition("/")
        if key in _OF_THE_ROOT or (name in arrays and _OF_AN_ARRAY.fullmatch(rest)):
            continue
        if name in data.variables and name not in arrays:
            raise LidarError(f"it holds a group or file {name!r}, as a variable is named. {_FIX}")
        if "zarr.json" in files and key.endswith("/zarr.json"):
            raise LidarError(f"it holds a group {name!r} of Zarr 3, and xlidar writes 2. {_FIX}")
        kept[key] = file
    return kept


def _read(files: Mapping[str, Any], key: str) -> dict[str, Any]:
    try:
        return dict(json.loads(files[key].read_bytes()))
    except (KeyError, TypeError, ValueError):
        return {}


def _is_array(files: Mapping[str, Any], name: str) -> bool:
    newer = _read(files, f"{name}/zarr.json")
    return f"{name}/.zarray" in files or newer.get("node_type") == "array"


def _attributes(files: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    newer = _read(files, f"{prefix}zarr.json")
    return _read(files, f"{prefix}.zattrs") or newer.get("attributes", {})


def described(kept: Mapping[str, Any]) -> dict[str, Any]:
    """The kept groups' entries in the consolidated metadata, without which they are hidden."""
    groups = {key.removesuffix("/.zgroup") for key in kept if key.endswith("/.zgroup")}
    documents = (key for key in kept if key.endswith(_DOCUMENTS) and key.split("/")[0] in groups)
    return {key: _read(kept, key) for key in documents}


def carry_over(kept: Mapping[str, Path], folder: Path) -> None:
    """Give a new store the kept files of the old one, as links where the system has them."""
    for key, file in kept.items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(file, folder / key, follow_symlinks=False)
        except (NotImplementedError, OSError):
            shutil.copy2(file, folder / key, follow_symlinks=False)
