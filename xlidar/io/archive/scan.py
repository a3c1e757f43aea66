"""Read the headers of many files, and set aside those that cannot be used."""

import datetime
import math
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from xlidar.io.files.clock import accumulation
from xlidar.io.files.errors import BadFileError, Problems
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
    records = []
    for path, named in files.items():
        try:
            with open(path, "rb", buffering=0) as file:  # noqa: PTH123, for speed
                head, status = file.read(HEAD_BYTES), os.fstat(file.fileno())
                form = next((form for form in formats if form.recognises(head)), None)
                header = form and form.read_header(path, head, status.st_size)
                if form and header and form.check_body:
                    # A file can only be skipped now, so then it is worth a closer look.
                    form.check_body(file, header, problems.skip)
            if form and header:
                start, duration = accumulation(header.start, header.stop, zone)
                time = start if math.isnan(duration) else start + duration / 2
                records.append(Record(header, form, time, duration, status.st_mtime_ns))
            elif is_packed_raw(path, head) and path[:-3] not in files:
                raise BadFileError("is a gzipped raw file, which must be unpacked first")
            elif named or _looks_raw(path, head, formats):
                names = " or ".join(form.name for form in formats)
                raise BadFileError(f"is not a {names} file" if head else "is empty")
            else:
                problems.stray.append(path)
        except BadFileError as error:
            problems.report(path, str(error))
        except OSError as error:
            problems.report(path, f"cannot be read: {error.strerror}")
    return records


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
    return any(form.usual_name.fullmatch(Path(path).name) for form in formats)
