"""The raw files that a user's paths stand for, those in archives among them."""

import fnmatch
import re
from collections.abc import Container
from pathlib import Path
from typing import Any

from xlidar.io.files.errors import BadFileError, Problems
from xlidar.io.files.members import SUFFIXES, is_archive, is_member, members
from xlidar.io.files.netcdf import NETCDF_HEADS
from xlidar.io.files.paths import Options, Paths, find_files, is_dark, listed, located
from xlidar.io.files.urls import is_url
from xlidar.io.recorders import FORMATS
from xlidar.model.errors import LidarError

_INTO_ARCHIVE = re.compile(rf"(?:{'|'.join(map(re.escape, SUFFIXES))})[/\\]", re.IGNORECASE)


def raw_files(
    paths: Paths, problems: Problems, storage_options: Options, *, dark: bool = False
) -> dict[str, bool]:
    """`find_files`, with archives as folders. Unless `dark`, dark folders are set aside."""
    items, files = listed(paths), dict[str, bool]()
    aside = None if dark else problems.dark
    for item in items:
        item, inside = _split(item)
        found = find_files(item, aside, storage_options)
        for path, named in found.items():
            # Looking into every file would cost a request each.
            is_packed = path.lower().endswith(SUFFIXES) or (named and len(items) == 1)
            if not is_packed or is_member(path):
                files[path] = files.get(path, False) or named
            elif path.lower().endswith(".gz") and path[:-3] in found:
                problems.stray.append(path)
            else:
                held = _within(path, named, inside, problems, aside)
                if aside is not None and path not in held and _is_dark_archive(path, item):
                    aside += held
                else:
                    files |= held
    return files


def _is_dark_archive(path: str, item: Any) -> bool:
    """Whether an archive is named as a dark folder is, and the user's path does not ask for it."""
    archive, asked = (Path(str(one).split("::")[0]).name for one in (path, item))
    return is_dark(f"{archive}/", asked)


def _is_raw(head: bytes) -> bool:
    return head.startswith(NETCDF_HEADS) or any(one.recognises(head) for one in FORMATS.values())


def _split(item: Any) -> tuple[Any, str]:
    """A path that leads into an archive, as the archive and the rest."""
    is_local = isinstance(item, str | Path) and not is_url(item)
    if is_local and _INTO_ARCHIVE.search(str(item)) and isinstance(path := located(item), Path):
        for parent in path.parents:
            if parent.is_file():
                return parent, path.relative_to(parent).as_posix()
    return item, ""


def _within(
    path: str, named: bool, pattern: str, problems: Problems, aside: list[str] | None
) -> dict[str, bool]:
    try:
        found = members(path, _is_raw)
    except BadFileError as error:
        problems.report(path, str(error))
        return {}
    if not found:
        return {path: named}
    names = {one: one[len(path) + 1 :] for one in found}
    if pattern:
        names = {one: name for one, name in names.items() if _matches(name, pattern)}
        if not names:
            raise LidarError(
                f"{path} holds no file at {pattern!r}. Its files are named like {found[0]}."
            )
    if aside is not None:
        aside += [one for one, name in names.items() if is_dark(name, pattern)]
        names = {one: name for one, name in names.items() if not is_dark(name, pattern)}
    return {
        one: name == pattern != "" or (named and len(found) == 1)
        for one, name in names.items()
        if not (name.lower().endswith(SUFFIXES) and _is_nested(one, names, problems))
    }


def _is_nested(member: str, beside: Container[str], problems: Problems) -> bool:
    """Report an archive in an archive, whose profiles would else be lost without a word."""
    try:
        if member.endswith(".gz") and member[:-3] in beside:
            return False
        if not is_archive(member, _is_raw):
            return False
        problems.report(member, "is packed inside another archive. Unpack the outer one")
    except BadFileError as error:
        problems.report(member, str(error))
    return True


def _matches(name: str, pattern: str) -> bool:
    if f"{name}/".startswith(f"{pattern}/"):
        return True
    return fnmatch.fnmatchcase(name, pattern) or fnmatch.fnmatchcase(name, f"{pattern}/*")
