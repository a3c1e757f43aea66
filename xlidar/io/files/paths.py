"""Turn files, folders and patterns into a list of files."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

from xlidar.model.errors import LidarError

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

#: The files that make a folder a Zarr group, and that which describes all its arrays.
ZARR_GROUPS, CONSOLIDATED = ("zarr.json", ".zgroup"), ".zmetadata"

_DARK = re.compile(r"(?<![a-z])dark(s|current|files?)?(?![a-z])|暗电流|暗噪声", re.IGNORECASE)
#: What operating systems and file servers keep beside the data, besides names with a dot.
_HOUSEKEEPING = {"__MACOSX", "@eaDir", "#recycle", "$RECYCLE.BIN", "System Volume Information"}


def expanded(path: Any) -> Path:
    """The path of one file, with its ``~`` written out."""
    if not isinstance(path, str | os.PathLike):
        raise LidarError(f"path={path!r} is not a path. Give the name of one file.")
    return Path(os.path.expanduser(path))  # noqa: PTH111, which raises on "~x"


def find_files(paths: Paths, dark: list[str] | None = None) -> dict[str, bool]:
    """The absolute path of each file, and whether the user named that very file.

    Given a list `dark`, the files in dark folders that the user did not name go there instead.
    """
    items = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not items:
        raise LidarError("paths is empty. Give a file, a folder, a pattern or a list of them.")
    files: dict[str, bool] = {}
    for item in items:
        if not isinstance(item, str | os.PathLike) or item == "":
            raise LidarError(f"paths holds {item!r}. Give files, folders or patterns, as text.")
        path = expanded(item).absolute()
        try:
            if path.is_file():
                files[str(path)] = True
                continue
            root = next(folder for folder in (path, *path.parents) if folder.is_dir())
            pattern = str(path.relative_to(root))
            found = _in_folder(root, set()) if root == path else _matching(root, pattern)
        except OSError as error:
            raise LidarError(
                f"{error.filename or item} cannot be read: {error.strerror}."
            ) from None
        if not found:
            raise LidarError(
                f"No files were found at {str(item)!r}. Check the path; for a pattern to look in "
                "subfolders, write it as in 'folder/**/RM*'."
            )
        below = len(str(root))
        for name in found:
            folders = name[below : name.rfind(os.sep)]
            if dark is not None and _DARK.search(folders) and not _DARK.search(pattern):
                dark.append(name)
            else:
                files.setdefault(name, False)
    return files


def _in_folder(folder: Path, seen: set[Path]) -> list[str]:
    """The files in a folder and below it. Links are followed, but to each folder only once."""
    if (real := folder.resolve()) in seen:
        return []
    seen.add(real)
    with os.scandir(folder) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    files = [entry.path for entry in entries if entry.is_file()]
    for entry in entries:
        if entry.is_dir() and not entry.name.startswith(".") and entry.name not in _HOUSEKEEPING:
            files += _in_folder(Path(entry.path), seen)
    return files


def _matching(root: Path, pattern: str) -> list[str]:
    # Folders that exist are meant literally, also with brackets in their names.
    names = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
    matches = [root / name for name in sorted(names)]
    files = [str(match) for match in matches if match.is_file()]
    seen: set[Path] = set()
    return files or [name for one in matches if one.is_dir() for name in _in_folder(one, seen)]


def is_store(path: Path) -> bool:
    """Whether a folder is a Zarr group, of any format."""
    return any((path / name).is_file() for name in ZARR_GROUPS)
