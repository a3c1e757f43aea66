"""Read the headers of many files, and set aside those that cannot be used."""

import datetime
import math
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xlidar.io.files.clock import accumulation
from xlidar.io.files.errors import BadFileError, Problems, what_it_is
from xlidar.io.files.paths import as_path, sparingly
from xlidar.io.files.progress import counted
from xlidar.io.files.urls import Url, together
from xlidar.io.recorders import FORMATS
from xlidar.io.recorders.format import HEAD_BYTES, Format, Header
from xlidar.model.errors import warn

#: An accumulation may last this many times what its shots take, and so many seconds more.
_SLOWEST, _PAUSE = 3.0, 120.0
#: A wrong date adds at least a day, or 23 hours if the clocks change.
_WRONG_DATE = 23 * 3600.0


class Record(NamedTuple):
    """A usable file, or one accumulation of a file that holds several."""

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

    def examined(path: str) -> list[Record] | str | None:
        try:
            return _records(path, files, formats, zone, throughout=problems.skip)
        except BadFileError as error:
            return str(error)
        except OSError as error:
            return f"cannot be read: {error.strerror}"

    records = []
    with counted(together(examined, files), len(files), "Scanning", "files") as results:
        for path, found in zip(files, results, strict=True):
            if found is None:
                problems.stray.append(path)
            elif isinstance(found, str):
                problems.report(path, found)
            else:
                records += found
    return _with_sound_clocks(records)


def _records(
    path: str,
    files: Mapping[str, bool],
    formats: Sequence[Format],
    zone: datetime.tzinfo,
    *,
    throughout: bool,
) -> list[Record] | None:
    """None for a stray file. One that can only be skipped now is worth a look `throughout`."""
    with sparingly(path) as file:
        head = file.read(HEAD_BYTES)
        status = path.stat() if isinstance(path, Url) else os.fstat(file.fileno())
        if form := next((form for form in formats if form.recognises(head)), None):
            first, records = form.read_header(path, head, status.st_size), list[Record]()
            for header in (first._replace(others=()) if first.others else first, *first.others):
                if form.check_body:
                    form.check_body(file, header, throughout and not isinstance(path, Url))
                start, duration = accumulation(header.start, header.stop, zone)
                time = start if math.isnan(duration) else start + duration / 2
                if records and 0 <= records[-1].time - time < 1:  # the clock has whole seconds
                    time = records[-1].time + 1e-3
                records.append(Record(header, form, time, duration, status.st_mtime_ns))
            return records
    if files[path] or _looks_raw(path, head, formats):
        names = " or ".join(form.name for form in formats)
        raise BadFileError(what_it_is(head) or f"is not a {names} file")
    return None


def content_of(header: Header) -> bytes:
    """The bytes of a file, or of this accumulation in it."""
    with sparingly(header.path) as file:
        if header.first_byte is None:
            return file.read()
        file.seek(header.first_byte)
        return file.read(header.file_bytes)


def _with_sound_clocks(records: list[Record]) -> list[Record]:
    """Mend the times of files whose start and stop the shots and the laser's rate contradict."""
    stated = np.array([record.duration for record in records])
    due = np.array([record.header.firing_time for record in records])
    usual = (stated > 0) & (stated < _WRONG_DATE)
    if (known := usual & (due > 0)).sum() > 2:  # a rate that is mostly wrong is no clock's fault
        due *= max(np.median(stated[known] / due[known]), 1)
    if usual.any():  # without shots or a rate, the other files tell what is due
        due[~(due > 0) & (stated >= _WRONG_DATE)] = np.median(stated[usual])
    wrong = (due > 0) & (stated > _SLOWEST * due + _PAUSE)
    if not wrong.any():
        return records
    sound = np.array([record.time for record in records])[~wrong]
    for index in np.flatnonzero(wrong):
        record, idle = records[index], (stated[index] - due[index]) / 2
        # The start is believed, unless the stop lies far nearer to the other files.
        early, late = (np.abs(record.time + by - sound).min(initial=np.inf) for by in (-idle, idle))
        time = record.time + (idle if late < early - idle else -idle)
        records[index] = record._replace(time=float(time), duration=float(due[index]))
    header = records[wrong.argmax()].header
    warn(
        f"{wrong.sum()} file(s) last far longer than their shots take, so their times "
        f"are worked out from the shots. The first: {header.path} runs from {header.start} to "
        f"{header.stop}, where {due[wrong][0]:.0f} s are due. Check its clock, or leave it out."
    )
    return records


def _looks_raw(path: str, head: bytes, formats: Sequence[Format]) -> bool:
    """Whether a file of none of these formats is named like one, and so is ruined, not stray."""
    if any(other.recognises(head) for other in FORMATS.values()):
        return False
    return any(form.usual_name.fullmatch(as_path(path).name) for form in formats)
