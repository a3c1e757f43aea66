"""Turn files, folders and patterns into a list of files."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from xlidar.model.errors import LidarError

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def find_files(paths: Paths) -> dict[str, bool]:
    """The absolute path of each file, and whether the user named that very file."""
    items = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not items:
        raise LidarError("paths is empty. Give a file, a folder, a pattern or a list of them.")
    files: dict[str, bool] = {}
    for item in items:
        if not isinstance(item, str | os.PathLike) or item == "":
            raise LidarError(f"paths holds {item!r}. Give files, folders or patterns, as text.")
        path = Path(os.path.expanduser(item)).absolute()  # noqa: PTH111, which raises on "~x"
        try:
            if path.is_file():
                files[str(path)] = True
                continue
            found = _in_folder(path) if path.is_dir() else _matching(path)
        except OSError as error:
            raise LidarError(f"{item} cannot be read: {error.strerror}.") from None
        if not found:
            raise LidarError(
                f"No files were found at {str(item)!r}. Check the path; to look in subfolders, "
                "use a pattern such as 'folder/**/*'."
            )
        for name in found:
            files.setdefault(name, False)
    return files


def _in_folder(folder: Path) -> list[str]:
    with os.scandir(folder) as entries:
        return sorted(entry.path for entry in entries if entry.is_file())


def _matching(pattern: Path) -> list[str]:
    # Folders that exist are meant literally, also with brackets in their names.
    root = next(parent for parent in pattern.parents if parent.is_dir())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    matches = [root / name for name in sorted(names)]
    files = [str(match) for match in matches if match.is_file()]
    return files or [name for match in matches if match.is_dir() for name in _in_folder(match)]
