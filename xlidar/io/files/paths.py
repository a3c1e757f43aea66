"""Turn files, folders, patterns and URLs into a list of files."""

import glob
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from xlidar.io.files.urls import Ranges, Url, as_url, is_url
from xlidar.model.errors import LidarError, warn

#: Files, folders, patterns or URLs; one of them or several; or a Zarr store object.
Paths: TypeAlias = Any
Options: TypeAlias = Mapping[str, Any] | None

#: The files that make a folder a Zarr group, and that which describes all its arrays.
ZARR_GROUPS, CONSOLIDATED = ("zarr.json", ".zgroup"), ".zmetadata"
#: An attribute of each array that `save` writes, and new each time that it writes a store anew.
#: By the first letters, xarray leaves it out of the data.
WRITTEN = "_nc_xlidar_written"

_DARK = re.compile(r"(?<![a-z])dark(s|current|files?)?(?![a-z]|[ _-]sky)|暗电流|暗噪声", re.I)
#: What operating systems and file servers keep beside the data, besides names with a dot.
_HOUSEKEEPING = {"__MACOSX", "@eaDir", "#recycle", "$RECYCLE.BIN", "System Volume Information"}


def located(path: Any, storage_options: Options = None) -> Path | Url:
    """One file or folder that a user names: on the disk, with its ``~`` written out, or not."""
    if type(path).__name__ == "LocalStore":
        path = path.root
    if is_url(path):
        url = as_url(path, storage_options)
        return Path(url.key) if "file" in np.ravel(url.fs.protocol) else url
    if not isinstance(path, str | os.PathLike) or path == "":
        raise LidarError(f"{path!r} is not a path. Give the name of a file, or a URL.")
    return Path(os.path.expanduser(path))  # noqa: PTH111, which raises on "~x"


def as_path(name: str) -> Path | Url:
    """A file that `find_files` has found, with the methods of a Path."""
    return name if isinstance(name, Url) else Path(name)


def as_name(path: Path | Url) -> str:
    """The reverse of `as_path`."""
    return path if isinstance(path, Url) else str(path)


def sparingly(path: str) -> BinaryIO:
    """Open a file of which only a few bytes are wanted."""
    return Ranges(path) if isinstance(path, Url) else open(path, "rb", buffering=0)  # noqa: PTH123


def files_in(folder: Path | Url) -> dict[str, Any]:
    """All files beneath a folder, hidden ones too, by their paths from it."""
    if isinstance(folder, Url):
        return folder.files()
    found = (one for one in sorted(folder.rglob("*")) if one.is_file() or one.is_symlink())
    return {one.relative_to(folder).as_posix(): one for one in found}


def for_zarr(folder: Path | Url) -> Any:
    """A folder as xarray takes it for a store."""
    if isinstance(folder, Path):
        return folder
    return folder.fs.get_mapper(folder.key)


def listed(paths: Paths) -> list[Any]:
    """The one or several things that a user names."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str) and not is_url(paths)
    items = list(paths) if several else [paths]
    if not items:
        raise LidarError("paths is empty. Give a file, a folder, a pattern or a list of them.")
    return items


def find_files(
    paths: Paths, dark: list[str] | None = None, storage_options: Options = None
) -> dict[str, bool]:
    """The absolute path or `Url` of each file, and whether the user named that very file.

    Given a list `dark`, the files in dark folders that the user did not name go there instead.
    """
    files: dict[str, bool] = {}
    for item in listed(paths):
        path = located(item, storage_options)
        try:
            root, pattern, found = _at_url(path) if isinstance(path, Url) else _on_disk(path)
        except OSError as error:
            raise LidarError(
                f"{error.filename or path} cannot be read: {error.strerror}."
            ) from None
        if not found:
            raise LidarError(
                f"No files were found at {str(path)!r}. Check the path; for a pattern to look in "
                "subfolders, write it as in 'folder/**/RM*'."
            )
        for name in found:
            if dark is not None and is_dark(name[len(root) :], pattern):
                dark.append(name)
            else:
                files[name] = files.get(name, False) or name == root
    return files


def is_dark(name: str, pattern: str) -> bool:
    """Whether a file lies in a folder of dark files that the user's pattern does not ask for."""
    folders = name[: max(name.rfind(os.sep), name.rfind("/"), 0)]
    return _DARK.search(folders) is not None and not _DARK.search(pattern)


def _on_disk(path: Path) -> tuple[str, str, Sequence[str]]:
    """The part of a path that is no pattern, the rest, and the files that it stands for."""
    path = path.absolute()
    if path.is_file():
        return str(path), "", [str(path)]
    root = next(folder for folder in (path, *path.parents) if folder.is_dir())
    pattern = str(path.relative_to(root))
    return str(root), pattern, _in_folder(root, set()) if root == path else _matching(root, pattern)


def _at_url(url: Url) -> tuple[str, str, Sequence[str]]:
    if url.known is not None:
        return url, "", [url]
    if magic := re.search(r"[*?[]", url):
        root = url[: url.rfind("/", 0, magic.start())]
        found = url.matches()
    elif url.key.startswith("http") and url.name.endswith(".zarr"):  # which need not be listed
        root, found = url, [url / ".zgroup"]
    elif url.key.startswith("http") and url.is_file() and "." in url.name:  # a page lists links
        root, found = url, [Url(url, url.fs, url.key, url.secrets, url.stat())]
    else:
        root, found = url, list(url.files().values())
    hidden = [
        any(map(is_housekeeping, one[len(root) :].split("::")[0].split("/")[:-1])) for one in found
    ]
    return root, url[len(root) :], [one for one, h in zip(found, hidden, strict=True) if not h]


def is_housekeeping(folder: str) -> bool:
    """Whether a folder is one that a system keeps for itself."""
    return folder.startswith(".") or folder in _HOUSEKEEPING


def _in_folder(folder: Path, seen: set[Path]) -> list[str]:
    """The files in a folder and below it. Links are followed, but to each folder only once."""
    if (real := folder.resolve()) in seen:
        return []
    seen.add(real)
    with os.scandir(folder) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    files = [entry.path for entry in entries if entry.is_file() or _is_broken(entry)]
    for entry in entries:
        if entry.is_dir() and not is_housekeeping(entry.name):
            files += _in_folder(Path(entry.path), seen)
    return files


def _is_broken(entry: os.DirEntry[str]) -> bool:
    """A link to nothing, such as to a disk that is not mounted, is a file that cannot be read."""
    return entry.is_symlink() and not entry.is_dir()


def _matching(root: Path, pattern: str) -> list[str]:
    # Folders that exist are meant literally, also with brackets in their names.
    names = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
    matches = [root / name for name in sorted(names)]
    files = [str(match) for match in matches if match.is_file()]
    seen: set[Path] = set()
    if files and "**" not in pattern and (folders := [one for one in matches if one.is_dir()]):
        warn(
            f"{root / pattern} matches files, so the {len(folders)} folder(s) that it matches are "
            f"not searched, such as {folders[0]}. To use them too, give the folder above them."
        )
    return files or [name for one in matches if one.is_dir() for name in _in_folder(one, seen)]


def write_id(store: Path | Url, name: str) -> str | None:
    """What tells one writing of a store's array from another; None if xlidar has left no sign."""
    try:
        return json.loads((store / name / ".zattrs").read_bytes()).get(WRITTEN)
    except (FileNotFoundError, ValueError):
        return None
