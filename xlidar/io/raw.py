"""Open the files of a recorder as one lazy Dataset of counts."""

import datetime
import inspect
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.arrange import choose_channels, require_same, rows_of
from xlidar.io.assemble import assemble
from xlidar.io.clock import time_zone
from xlidar.io.paths import Paths, find_files
from xlidar.io.scan import FORMATS, Problems, scan
from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError, warn
from xlidar.model.operation import assign_instrument, with_history
from xlidar.model.variables import attributes

_INSTRUMENT = list(inspect.signature(assign_instrument).parameters)[1:]


def open_raw(
    paths: Paths,
    format: str | None = None,
    channels: str | Iterable[str] | None = None,
    timezone: str | datetime.tzinfo = "UTC",
    on_error: str = "raise",
    **instrument: Any,
) -> xr.Dataset:
    """Open Ortec MCS or Licel binary files. Only their headers are read until you compute.

    Parameters
    ----------
    paths
        A file, a folder, a pattern such as ``"[RU]453.*"``, or a list of these. Files of other
        kinds in a folder or among a pattern's matches are passed over.
    format
        ``"licel"`` or ``"mcs"``. By default it is told from the content.
    channels
        The labels to read, in the order wanted: Licel ids such as ``"BC0"``, or for MCS the
        letters that lead the file name. By default all but squared, overflow and inactive ones.
    timezone
        Of the recorder's clock: a name such as ``"Asia/Kolkata"``, or ``"UTC+05:30"``.
    on_error
        With ``"skip"``, bad files are left out, warned of once and listed in the attribute
        ``skipped_files``.
    **instrument
        Arguments of `assign_instrument`, which add to or override the headers.

    Returns
    -------
    xarray.Dataset
        ``counts(time, channel, altitude)``, the recorder's sums: integers, or floats with NaN if
        any are missing. `time` is the middle of the accumulation in UTC. MCS files hold only
        the start, which `time` then is, unless you give ``duration``.
    """
    for name in instrument:
        one_of(name, _INSTRUMENT, "keyword")
    given = {name: value for name, value in instrument.items() if value is not None}
    names = list(FORMATS) if format is None else [one_of(format, FORMATS, "format")]
    problems = Problems(skip=one_of(on_error, ("raise", "skip"), "on_error") == "skip")
    zone, files = time_zone(timezone), find_files(paths)

    records = scan(files, [FORMATS[name] for name in names], zone, problems)
    if not records:
        first = problems.bad[0] if problems.bad else f"{problems.stray[0]} is of another kind"
        raise LidarError(
            f"None of the {len(files)} files is a usable binary {' or '.join(names)} file: "
            f"{first}. Check the path and the format."
        )
    require_same(records, "format", lambda record: record.format.name, "with format=")
    records.sort(key=lambda record: record.time)
    labels = choose_channels(records, channels)
    records = [r for r in records if any(one.label in labels for one in r.header.channels)]
    rows = rows_of(records, labels, problems)
    # A channel may have been only in files that were left out as duplicates.
    labels = choose_channels([r for row in rows for r in row], None if channels is None else labels)

    data = assemble(rows, labels, given)
    only_starts = "duration" not in data.coords
    parameters = {
        "files": sum(map(len, rows)),
        "format": records[0].format.name,
        "channels": labels,
        "timezone": str(zone),
    }
    data = with_history(data, "open_raw", parameters)
    if given:
        data = assign_instrument(data, **given)
    if only_starts:
        data = _with_middle_times(data)
    return _with_problems(data, problems)


def _with_middle_times(data: xr.Dataset) -> xr.Dataset:
    """Move times from the start to the middle of the accumulation, or say that they are starts."""
    time, attrs = data.variables["time"].values, attributes("time")
    if "duration" not in data.coords:
        attrs["long_name"] = "start of the accumulation, UTC"
    else:
        duration = data.variables["duration"]
        seconds = duration.mean([dim for dim in duration.dims if dim != "time"]).values
        if np.isnan(seconds).any():
            raise LidarError("duration has NaN. Give a value for every profile, or leave it out.")
        time = time + np.rint(500 * seconds).astype("int64").astype("timedelta64[ms]")
    return data.assign_coords(time=("time", time, attrs))


def _with_problems(data: xr.Dataset, problems: Problems) -> xr.Dataset:
    if problems.bad:
        warn(
            f"Left out {len(problems.bad)} bad file(s), listed in attrs['skipped_files']. "
            f"The first: {problems.bad[0]}."
        )
    lists = {"skipped_files": problems.bad, "stray_files": problems.stray}
    return data.assign_attrs({name: "\n".join(lines) for name, lines in lists.items() if lines})
