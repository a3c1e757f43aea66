"""Divide raw files into nights by their headers, so that each night can be opened by itself."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.archive.arrange import choose_files
from xlidar.io.archive.datasets import DATASET_FORMATS, dataset_files
from xlidar.io.archive.open_raw import open_raw
from xlidar.io.archive.scan import Record, scan
from xlidar.io.files.clock import time_zone
from xlidar.io.files.errors import Problems
from xlidar.io.files.paths import Paths, find_files
from xlidar.io.recorders import FORMATS
from xlidar.model.arguments import LONGITUDE, in_si, one_of
from xlidar.model.errors import LidarError
from xlidar.model.nights import in_nights

#: A file, the UTC time of one of its profiles, and the longitude that it gives.
_Profile = tuple[str, np.datetime64, float]


@dataclasses.dataclass(frozen=True)
class Night:
    """The files of one night."""

    #: Of its evening, as in "1998-10-21".
    date: str
    files: tuple[str, ...]
    #: Its first and last time, for formats in which a file may hold several nights.
    span: tuple[np.datetime64, np.datetime64] | None = None

    def open(self, options: Mapping[str, Any]) -> xr.Dataset:
        """The lazy counts, given the arguments of `open_raw`."""
        data = open_raw(self.files, **{"on_error": "skip", **options})
        if self.span is None or "time" not in data.dims:
            return data
        return data.isel(time=((data.time >= self.span[0]) & (data.time <= self.span[1])).values)

    def grids(self, options: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The arguments of `open_raw` for each set of channels that share a bin width."""
        if self.span is not None or options.get("channels"):
            return [dict(options)]
        by_width: dict[float, dict[str, None]] = defaultdict(dict)
        for record in _records(dict.fromkeys(self.files, False), options, Problems(skip=True)):
            for channel in record.header.channels:
                if channel.is_signal:
                    by_width[channel.bin_width][channel.label] = None
        if len(by_width) < 2:
            return [dict(options)]
        return [{**options, "channels": list(labels)} for labels in by_width.values()]

    def stamps(self) -> list[list[Any]]:
        """The name, size and time of change of each file, which hold if the archive moves."""
        statuses = ((path.name, path.stat()) for path in map(Path, self.files))
        return sorted([name, status.st_size, int(status.st_mtime)] for name, status in statuses)


def find_nights(
    paths: Paths, options: Mapping[str, Any], output: Path | None = None
) -> tuple[list[Night], list[str]]:
    """The nights in order, and the bad files with causes. Products in `output` are ignored."""
    problems = Problems(skip=options.get("on_error", "skip") == "skip")
    files = find_files(paths, problems.dark)
    if options.get("dark") is not None:
        covered = find_files(options["dark"])
        files = {path: named for path, named in files.items() if path not in covered}
    if output is not None:
        files = {path: named for path, named in files.items() if not _is_product(path, output)}
    form = options.get("format")
    if form is not None:
        one_of(form, [*FORMATS, *DATASET_FORMATS], "format")
    kinds = dataset_files(files, form)
    if kinds is None:
        profiles: list[_Profile] = [
            (one.header.path, np.datetime64(round(1e3 * one.time), "ms"), one.header.longitude)
            for one in _records(files, options, problems)
        ]
    else:
        profiles = _of_datasets([p for p in kinds if kinds[p] or files.get(p)], options, problems)
    if not profiles:
        first = f": {problems.bad[0].rstrip('.')}" if problems.bad else ""
        raise LidarError(f"None of the {len(files)} files holds usable counts{first}. Check them.")
    profiles.sort(key=lambda profile: profile[1])
    names, times, longitudes = zip(*profiles, strict=True)
    axis = xr.Dataset(coords={"time": np.array(times, "datetime64[ns]")})
    if options.get("longitude") is not None:
        axis.coords["longitude"] = in_si(options["longitude"], LONGITUDE, "longitude")
    elif possible := [east for east in longitudes if -180 <= east <= 360]:
        axis.coords["longitude"] = np.sort(possible)[len(possible) // 2]
    _, nights = in_nights(axis, "Dividing files into nights")
    members = defaultdict(list)
    for index, date in enumerate(np.datetime_as_string(nights.dates[nights.of_profiles], "D")):
        members[str(date)].append(index)
    return [
        Night(
            date,
            tuple(dict.fromkeys(names[index] for index in own)),
            None if kinds is None else (times[own[0]], times[own[-1]]),
        )
        for date, own in members.items()
    ], problems.bad


def _is_product(path: str, output: Path) -> bool:
    file, output = Path(path), output.absolute()
    if not file.is_relative_to(output):
        return False
    return file == output / "gw_events.csv" or (file.parent / "night.json").exists()


def _records(
    files: Mapping[str, bool], options: Mapping[str, Any], problems: Problems
) -> list[Record]:
    formats = [one for name, one in FORMATS.items() if options.get("format") in (None, name)]
    records = scan(files, formats, time_zone(options.get("timezone", "UTC")), problems)
    return records and choose_files(records, options.get("period"), options.get("pointing"))


def _of_datasets(
    paths: Iterable[str], options: Mapping[str, Any], problems: Problems
) -> list[_Profile]:
    profiles: list[_Profile] = []
    for path in paths:
        try:
            data, _ = in_nights(open_raw(path, **{**options, "on_error": "raise"}), "A nightly job")
        except LidarError as error:
            if not problems.skip:
                raise
            text = str(error).replace(" To leave out such files, pass on_error='skip'.", "")
            problems.bad.append(text if path in text else f"{path}: {text}")
            continue
        east = float(data.longitude.mean()) if "longitude" in data.coords else np.nan
        profiles += [(path, time, east) for time in data.time.values]
    return profiles
