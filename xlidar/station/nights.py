"""Divide raw files into nights by their headers, so that each night can be opened by itself."""

import contextlib
import dataclasses
import datetime
import functools
import operator
import zlib
from bisect import bisect
from collections import defaultdict
from collections.abc import Collection, Mapping
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlidar.io.archive.arrange import choose_files
from xlidar.io.archive.datasets import DATASET_FORMATS, dataset_files
from xlidar.io.archive.finding import raw_files
from xlidar.io.archive.open_raw import open_raw
from xlidar.io.archive.scan import Record, scan
from xlidar.io.files.clock import time_zone
from xlidar.io.files.errors import Problems, what_it_is
from xlidar.io.files.paths import Paths, as_path, sparingly
from xlidar.io.files.urls import Url, together
from xlidar.io.recorders import FORMATS
from xlidar.io.recorders.request import as_names
from xlidar.model.arguments import LONGITUDE, in_si, one_of
from xlidar.model.errors import LidarError
from xlidar.model.instrument import PROPERTIES
from xlidar.model.nights import in_nights
from xlidar.station.known_times import KNOWN_TIMES, KnownTimes, Times
from xlidar.station.record import SKIPPED_PICTURES

IS_DARK = "is in a folder of dark files. Give that folder itself to process it, or name it in dark="
_EPOCH = datetime.datetime(1970, 1, 1)


class _Profile(NamedTuple):
    path: str
    time: np.datetime64
    longitude: float
    #: Made of its channels and the recorder's own clock, so that no station file changes it.
    clock: int


@dataclasses.dataclass(frozen=True)
class Night:
    """The files of one night."""

    #: On which it begins, as in "1998-10-21".
    date: str
    files: tuple[str, ...]
    #: Its first and last time, for formats in which a file may hold several nights.
    span: tuple[np.datetime64, np.datetime64] | None = None
    #: A number for each of its profiles, which tells them apart where names do not.
    profiles: tuple[int, ...] = ()
    #: The bad files that lie among its own, each with a line that gives the cause.
    bad: tuple[tuple[str, str], ...] = ()

    def open(self, options: Mapping[str, Any]) -> xr.Dataset:
        """The lazy counts, given the arguments of `open_raw`."""
        data = open_raw(self.files, **{"on_error": "skip", **options})
        if self.bad:
            lines = [
                *(line for _, line in self.bad),
                *data.attrs.get("skipped_files", "").splitlines(),
            ]
            data = data.assign_attrs(skipped_files="\n".join(lines))
        if self.span is None or "time" not in data.dims:
            return data
        return data.isel(time=((data.time >= self.span[0]) & (data.time <= self.span[1])).values)

    def grids(self, options: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The arguments of `open_raw` for each set of channels that share a bin width."""
        if self.span is not None or options.get("channels"):
            return [dict(options)]
        by_width: dict[float, dict[str, None]] = defaultdict(dict)
        for record in _records(dict.fromkeys(self.files, False), options, Problems(skip=True), {}):
            for channel in record.header.channels:
                if channel.is_signal:
                    by_width[channel.bin_width][channel.label] = None
        if len(by_width) < 2:
            return [dict(options)]
        return [{**options, "channels": list(labels)} for labels in by_width.values()]

    def stamps(self) -> list[list[Any]]:
        """The name, size and time of change of each file, which hold if the archive moves."""
        statuses = ((path.name, path.stat()) for path in map(as_path, self.files))
        return sorted(
            [name, status.st_size, status.st_mtime_ns // 10**9] for name, status in statuses
        )


def find_nights(
    paths: Paths, options: Mapping[str, Any], output: Path | Url | None = None
) -> tuple[list[Night], list[str], dict[str, str]]:
    """The nights in order; the bad files with causes; and why each other file is not used.

    Products in `output` are ignored. The times in tables are kept there for the next run.
    """
    problems = Problems(skip=options.get("on_error", "skip") == "skip")
    files = raw_files(paths, problems, options.get("storage_options"))
    covered = {}
    if options.get("dark") is not None:
        covered = raw_files(options["dark"], problems, options.get("storage_options"), dark=True)
    ours = _products(files, output)
    files = {
        path: named for path, named in files.items() if path not in covered and path not in ours
    }
    unused = dict.fromkeys((path for path in problems.dark if path not in covered), IS_DARK)
    form = options.get("format")
    if form is not None:
        one_of(form, [*FORMATS, *DATASET_FORMATS], "format")
    kinds = dataset_files(files, form)
    if kinds is None:
        profiles = [_profile(one) for one in _records(files, options, problems, unused)]
    else:
        problems.stray += [path for path in kinds if not kinds[path] and not files.get(path)]
        likely = {path: kind for path, kind in kinds.items() if kind or files.get(path)}
        profiles = _of_datasets(likely, options, problems, output)
    unused |= dict(zip(problems.stray, together(_why_stray, problems.stray), strict=True))
    if not profiles:
        causes = [*problems.bad, *(f"{path} {why}" for path, why in unused.items())]
        first = f": {causes[0].rstrip('.')}" if causes else ""
        raise LidarError(f"None of the {len(files)} files holds usable counts{first}. Check them.")
    profiles.sort(key=lambda profile: profile.time)
    names, times, longitudes, clocks = zip(*profiles, strict=True)
    axis = xr.Dataset(coords={"time": np.array(times, "datetime64[ns]")})
    if options.get("longitude") is not None:
        axis.coords["longitude"] = in_si(options["longitude"], LONGITUDE, "longitude")
    elif possible := [east for east in longitudes if -180 <= east <= 360]:
        axis.coords["longitude"] = np.sort(possible)[len(possible) // 2]
    if options.get("divide_at") is not None:
        choices = PROPERTIES["divide_at"].choices
        axis.coords["divide_at"] = one_of(options["divide_at"], choices, "divide_at")
    _, nights = in_nights(axis, "Dividing files into nights")
    members = defaultdict(list)
    for index, date in enumerate(np.datetime_as_string(nights.dates[nights.of_profiles], "D")):
        members[str(date)].append(index)
    dates = {names[index]: date for date, own in members.items() for index in own}
    is_shared = len(dates) < sum(len({names[index] for index in own}) for own in members.values())
    bad = _among(problems.causes, dates)
    return (
        [
            Night(
                date,
                tuple(dict.fromkeys(names[index] for index in own)),
                None if kinds is None and not is_shared else (times[own[0]], times[own[-1]]),
                tuple(clocks[index] for index in own),
                tuple(bad[date]),
            )
            for date, own in members.items()
        ],
        problems.bad,
        unused,
    )


def _among(bad: Mapping[str, str], dates: Mapping[str, str]) -> dict[str, list[tuple[str, str]]]:
    """A bad file tells no time, so it goes with the file that is named most like it."""
    good, found = sorted(dates), defaultdict(list)
    for path, line in bad.items():
        place = bisect(good, path)
        nearest = max(
            good[max(place - 1, 0) : place + 1],
            key=lambda one: _alike(one, path),
        )
        if Path(nearest).parent == Path(path).parent:
            found[dates[nearest]].append((str(path), line))
    return found


def _alike(one: str, other: str) -> int:
    """The number of letters with which two paths both start."""
    return sum(1 for _ in takewhile(bool, map(operator.eq, one, other)))


def _products(files: Collection[str], output: Path | Url | None) -> set[str]:
    """Those of the files that an earlier run wrote."""
    if output is None:
        return set()
    root = Path(output) if isinstance(output, Url) else output.absolute()
    inside = {path: Path(path) for path in files if Path(path).is_relative_to(root)}
    nights = {
        folder
        for folder, path in {one.parent: path for path, one in inside.items()}.items()
        if (as_path(path).parent / "night.json").is_file()
    }
    beside = {root / "gw_events.csv", root / KNOWN_TIMES}
    beside |= {root / SKIPPED_PICTURES / f"{one.stem}.png" for one in inside.values()}
    return {path for path, one in inside.items() if one.parent in nights or one in beside}


def _why_stray(path: str) -> str:
    with contextlib.suppress(OSError, LidarError), sparingly(path) as file:
        if known := what_it_is(file.read(512)):
            return known
    return "is not in the format of the raw files"


def _profile(record: Record) -> _Profile:
    time, header = np.datetime64(round(1e3 * record.time), "ms"), record.header
    clock = int((header.start - _EPOCH).total_seconds())
    labels = " ".join(channel.label for channel in header.channels)
    return _Profile(
        header.path, time, header.longitude, clock << 16 | zlib.crc32(labels.encode()) >> 16
    )


def _records(
    files: Mapping[str, bool],
    options: Mapping[str, Any],
    problems: Problems,
    unused: dict[str, str],
) -> list[Record]:
    formats = [one for name, one in FORMATS.items() if options.get("format") in (None, name)]
    records = scan(files, formats, time_zone(options.get("timezone") or "UTC"), problems)
    chosen = records and choose_files(records, options.get("period"), options.get("pointing"))
    paths, wanted = (
        {one.header.path for one in chosen},
        set(as_names(options.get("channels")) or ()),
    )
    for header in (one.header for one in records):
        if header.path not in paths:
            unused[header.path] = "lies outside the period or pointing of the station file"
        elif wanted and wanted.isdisjoint(channel.label for channel in header.channels):
            unused[header.path] = "holds none of the channels of the station file"
    return chosen


def _of_datasets(
    kinds: Mapping[str, str],
    options: Mapping[str, Any],
    problems: Problems,
    output: Path | Url | None,
) -> list[_Profile]:
    profiles: list[_Profile] = []
    known = KnownTimes(output, options)
    for path, kind in kinds.items():
        read = functools.partial(_times_in, path, options)
        try:
            times, east = known.of(path, read) if kind in ("table", "matlab") else read()
        except LidarError as error:
            if not problems.skip:
                raise
            text = str(error).replace(" To leave out such files, pass on_error='skip'.", "")
            problems.causes[path] = text if path in text else f"{path}: {text}"
            continue
        seconds = times.astype("M8[s]").astype(int).tolist()
        profiles += [_Profile(path, t, east, s) for t, s in zip(times, seconds, strict=True)]
    known.save()
    return profiles


def _times_in(path: str, options: Mapping[str, Any]) -> Times:
    data, _ = in_nights(open_raw(path, **{**options, "on_error": "raise"}), "A nightly job")
    east = float(data.longitude.mean()) if "longitude" in data.coords else np.nan
    return data.time.values, east
