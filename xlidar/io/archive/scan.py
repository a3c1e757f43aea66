"""Read the headers of many files, and set aside those that cannot be used."""

import datetime
import math
import os
import zlib
from collections.abc import Mapping, Sequence
from typing import BinaryIO, NamedTuple

from xlidar.io.files.clock import accumulation
from xlidar.io.files.errors import BadFileError, Problems, what_it_is
from xlidar.io.files.paths import as_path
from xlidar.io.files.urls import Ranges, Url, together
from xlidar.io.recorders import FORMATS
from xlidar.io.recorders.format import HEAD_BYTES, Format, Header


class Record(NamedTuple):
    """A usable file."""

    header: Header
    format: Format
    #: UTC seconds since 1970: the middle of the accumulation, or without a duration its start.
    time: float
    duration: float
    modified: int


def scan(
    files: Mapping[str, bool], formats: Sequence[Format], zone: datetime.tzinfo, problems: Problems
) -> list[Record]:
    """Read each file's header, given the files and whether each was asked for by name."""

    def examined(path: str) -> Record | str | None:
        try:
            return _record(path, files, formats, zone, throughout=problems.skip)
        except BadFileError as error:
            return str(error)
        except OSError as error:
            return f"cannot be read: {error.strerror}"

    records = []
    for path, found in zip(files, together(examined, files), strict=True):
        if found is None:
            problems.stray.append(path)
        elif isinstance(found, str):
            problems.report(path, found)
        else:
            records.append(found)
    return records


def _record(
    path: str,
    files: Mapping[str, bool],
    formats: Sequence[Format],
    zone: datetime.tzinfo,
    *,
    throughout: bool,
) -> Record | None:
    """None for a stray file. One that can only be skipped now is worth a look `throughout`."""
    with sparingly(path) as file:
        head = file.read(HEAD_BYTES)
        status = path.stat() if isinstance(path, Url) else os.fstat(file.fileno())
        if form := next((form for form in formats if form.recognises(head)), None):
            header = form.read_header(path, head, status.st_size)
            if form.check_body:
                form.check_body(file, header, throughout and not isinstance(path, Url))
            start, duration = accumulation(header.start, header.stop, zone)
            time = start if math.isnan(duration) else start + duration / 2
            return Record(header, form, time, duration, status.st_mtime_ns)
    if is_packed_raw(path, head) and path[:-3] not in files:
        raise BadFileError("is a gzipped raw file, which must be unpacked first")
    if files[path] or _looks_raw(path, head, formats):
        names = " or ".join(form.name for form in formats)
        raise BadFileError(what_it_is(head) or f"is not a {names} file")
    return None


def sparingly(path: str) -> BinaryIO:
    """Open a file of which only a few bytes are wanted."""
    return Ranges(path) if isinstance(path, Url) else open(path, "rb", buffering=0)  # noqa: PTH123


def is_packed_raw(path: str, head: bytes) -> bool:
    """Whether this is a gzipped file of a recorder, which would be missed if taken for stray."""
    if not (path.endswith(".gz") and head.startswith(b"\x1f\x8b")):
        return False
    try:
        inside = zlib.decompressobj(wbits=31).decompress(head, HEAD_BYTES)
    except zlib.error:
        return False
    return any(form.recognises(inside) for form in FORMATS.values())


def _looks_raw(path: str, head: bytes, formats: Sequence[Format]) -> bool:
    """Whether a file of none of these formats is named like one, and so is ruined, not stray."""
    if any(other.recognises(head) for other in FORMATS.values()):
        return False
    return any(form.usual_name.fullmatch(as_path(path).name) for form in formats)
