"""Open the files of a recorder as one lazy Dataset of counts."""

import contextvars
import datetime
import inspect
import os
import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.assign_instrument import assign_instrument
from xlidar.engine.operation import with_history, with_witnesses
from xlidar.io.archive.arrange import (
    choose_channels,
    choose_files,
    on_one_grid,
    require_same,
    require_same_lasers,
    rows_of,
    warn_of_overlaps,
    without_idle_channels,
)
from xlidar.io.archive.assemble import assemble
from xlidar.io.archive.dark import subtract_dark
from xlidar.io.archive.datasets import DATASET_FORMATS, dataset_files, open_datasets
from xlidar.io.archive.delays import DELAYS, with_delays, with_true_bin_length
from xlidar.io.archive.exports import without_repeated_exports
from xlidar.io.archive.finding import raw_files
from xlidar.io.archive.scan import scan
from xlidar.io.archive.settings import on_one_scale, require_steady_nights
from xlidar.io.files.clock import time_zone
from xlidar.io.files.errors import Problems
from xlidar.io.files.paths import Options, Paths
from xlidar.io.recorders import FORMATS
from xlidar.io.recorders.request import Request, chosen_labels
from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError
from xlidar.model.types import Physical
from xlidar.model.variables import attributes
from xlidar.model.witness import WITNESSES

_INSTRUMENT = list(inspect.signature(assign_instrument).parameters)[1:]
#: Set while dark files are opened, whose bins must stay beside those of the data.
_AS_RECORDED = contextvars.ContextVar("as_recorded", default=False)


def open_raw(
    paths: Paths,
    format: str | None = None,
    channels: str | Iterable[str] | None = None,
    timezone: str | datetime.tzinfo | None = None,
    on_error: str = "raise",
    *,
    period: tuple[Any, Any] | None = None,
    pointing: Physical = None,
    dark: Paths | None = None,
    rescale_analog: bool = False,
    apply_bin_shift: Physical = None,
    bins_before_shot: Any = None,
    trigger_delay: Physical = None,
    true_bin_length: bool = False,
    bin_width: Physical = None,
    columns: Iterable[str] | Mapping[str, str | Iterable[str]] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    storage_options: Options = None,
    **instrument: Any,
) -> xr.Dataset:
    """Open Licel, Ortec MCS, SCC, CF netCDF, Zarr or MATLAB files, or text tables, as lazy counts.

    Parameters
    ----------
    paths
        A file, a folder, a pattern such as ``"[RU]453.*"``, or a list of these, on the disk or
        at an fsspec URL; or a Zarr store object. A zip, tar or gzip archive counts as a folder.
        Files of other kinds in a folder or among a pattern's matches are passed over. Subfolders
        are searched, except those of dark files.
    format
        ``"licel"``, ``"licel_ascii"``, ``"mcs"``, ``"scc"``, ``"elpp"``, ``"netcdf"``, ``"zarr"``,
        ``"table"`` or ``"matlab"``. By default it is told from the content.
    channels
        The labels to read, in the order wanted: Licel ids such as ``"BC0"``, or for MCS the
        letters that lead the file name. By default all that are lidar signals;
        if they differ in bin width, those with the most common one.
    timezone
        Of the recorder's clock: a name such as ``"Asia/Kolkata"``, or ``"UTC+05:30"``.
        By default UTC; but a table that speaks of another zone, and not clearly, needs it.
    on_error
        With ``"skip"``, bad files are left out, warned of once and listed in the attribute
        ``skipped_files``.
    period, pointing
        Read only the files between two UTC times, or with this zenith angle in their headers.
    dark
        Files recorded with the telescope covered. Their mean signal of a shot, times the shots,
        is subtracted, and `counts` comes with its uncertainties.
    rescale_analog
        Convert the sums of an analog channel whose input range changes to its coarsest scale.
        Otherwise such a change within a night is refused.
    apply_bin_shift
        The length of the recorder's primary bin, such as ``"7.5 m"``, in which Licel headers
        count the lag of a channel. Given that, each is moved by its lag, to the nearest bin.
    bins_before_shot
        Bins to drop from the start: one number, or a mapping by channel label.
    trigger_delay
        The time from the shot to the start of the first bin, such as ``"250 ns"``, or a mapping.
        Either of these two replaces what an SCC file says of it.
    true_bin_length
        Work out ranges with the true speed of light, so that a bin of 7.5 m is 7.4948 m.
    bin_width
        For SCC files, such as ``"7.5 m"``. If they give none either, the counts lie along `bin`.
    columns, decimal, encoding
        For tables: a heading for each column, such as ``["range (km)", "counts"]``; the decimal
        mark, where the numbers leave it open; the encoding, where it cannot be told. For MATLAB
        files, `columns` maps variables to such headings: ``{"Y.z": "range (m)", "Y.n": "low"}``.
    storage_options
        For the driver of a URL, such as its endpoint and keys.
    **instrument
        Arguments of `assign_instrument`, which add to or override the headers.

    Returns
    -------
    xarray.Dataset
        ``counts(time, channel, altitude)``, the recorder's sums: integers, or floats with NaN if
        any are missing. `time` is the middle of the accumulation in UTC. MCS files hold only
        the start, which `time` then is, unless you give ``duration``. SCC's pre-processed files,
        and columns that are headed so, give `range_corrected_signal` in place of `counts`.

    References
    ----------
    - Licel's files: https://licel.com/raw_data_format.html
    - SCC's input files: https://docs.scc.imaa.cnr.it/en/latest/file_formats/netcdf_file.html

    Examples
    --------
    Simulated Licel files stand in for a station's own.

    >>> import xlidar
    >>> xlidar.simulate.write_licel(xlidar.simulate.rayleigh(night_length="15 min"), "raw")
    >>> raw = xlidar.open_raw("raw")
    >>> dict(raw.counts.sizes)
    {'time': 5, 'channel': 1, 'altitude': 1200}
    >>> raw.channel.values.tolist()
    ['BC0']
    """
    for name in instrument:
        one_of(name, _INSTRUMENT, "keyword")
    given = {name: value for name, value in instrument.items() if value is not None}
    known = [*FORMATS, *DATASET_FORMATS]
    names = list(FORMATS) if format is None else [one_of(format, known, "format")]
    problems = Problems(skip=one_of(on_error, ("raise", "skip"), "on_error") == "skip")
    stated = None if timezone is None else time_zone(timezone)
    zone, files = stated or datetime.UTC, raw_files(paths, problems, storage_options)
    if dark is not None:
        covered = raw_files(dark, problems, storage_options, dark=True)
        dark = dark if isinstance(dark, str | os.PathLike | Collection) else list(covered)
        files = {path: named for path, named in files.items() if path not in covered}
        problems.dark = [path for path in problems.dark if path not in covered]
    if not files and problems.bad:
        raise LidarError(f"No file is usable: {problems.bad[0]}.")
    if not files:
        raise LidarError(
            "paths holds only dark files. To open those, name their own folder and leave dark= out."
        )

    options = {"bin_width": bin_width, "columns": columns, "decimal": decimal, "encoding": encoding}
    is_shifted = not (bins_before_shot is None and trigger_delay is None)
    of_dark: dict[str, Any] = {"timezone": zone, "storage_options": storage_options}
    if (kinds := dataset_files(files, format)) is not None:
        unused = {"period": period, "pointing": pointing, "apply_bin_shift": apply_bin_shift}
        _refuse(unused, "Licel and MCS files")
        rescale = rescale_analog and dark is None
        request = Request.checked(stated, given, channels, rescale_analog=rescale, **options)
        data = open_datasets(kinds, files, format, request, problems)
        if dark is None and not (is_shifted or true_bin_length or DELAYS & set(data.coords)):
            return problems.listed_in(data)
        if "counts" not in data.data_vars:
            raise LidarError(
                "The signals are range-corrected, so their dark current and ranges can no longer "
                "be changed. Leave out dark, bins_before_shot, trigger_delay and true_bin_length."
            )
        of_dark |= {"format": format, "channels": request.channels, **options}
        if np.isscalar(shots := given.get("shots")):
            of_dark["shots"] = shots
        of_dark["detection"] = given.get("detection")
        only_starts, is_nominal = False, True
    else:
        _refuse(options, "SCC files or tables")
        data, form = _recorded(files, names, zone, problems, channels, given, (period, pointing))
        of_dark |= {"format": form, "channels": data.channel.values.tolist()}
        only_starts, is_nominal = "duration" not in data.coords, form != "mcs"
        if given:
            data = assign_instrument(data, **given)
        if rescale_analog and dark is None:
            data = on_one_scale(data)

    if dark is not None:  # which refuses a change of input range, rescaled or not
        data = subtract_dark(data, _open_dark(dark, problems, **of_dark))
    if kinds is None:
        require_steady_nights(data)
    if true_bin_length and is_nominal:
        data = with_true_bin_length(data)
    if not _AS_RECORDED.get():
        data = with_delays(data, apply_bin_shift, bins_before_shot, trigger_delay)
    if only_starts:
        data = _with_middle_times(data)
    return problems.listed_in(with_witnesses(data.drop_vars(WITNESSES, errors="ignore")))


def _recorded(
    files: Mapping[str, bool],
    names: Sequence[str],
    zone: datetime.tzinfo,
    problems: Problems,
    channels: str | Iterable[str] | None,
    overridden: Collection[str],
    period_and_pointing: tuple[Any, Any],
) -> tuple[xr.Dataset, str]:
    """The counts of formats with a header for each accumulation, and the name of the format."""
    records = scan(files, [FORMATS[name] for name in names], zone, problems)
    records = without_repeated_exports(records, problems)
    if not records:
        first = problems.bad[0] if problems.bad else f"{problems.stray[0]} is of another kind"
        raise LidarError(
            f"None of the {len(files)} files is a usable {' or '.join(names)} file: "
            f"{first}. Check the path and the format."
        )
    records = choose_files(records, *period_and_pointing)
    require_same(records, "format", lambda record: record.format.name, "with format=")
    records.sort(key=lambda record: record.time)
    records = without_idle_channels(records)
    labels = choose_channels(records, channels)
    require_same_lasers(records, labels)
    if channels is None:
        labels = on_one_grid(records, labels)
    records = [r for r in records if any(one.label in labels for one in r.header.channels)]
    rows = rows_of(records, labels, problems)
    # A channel may have been only in files that were left out as duplicates.
    left = {one.label for row in rows for record in row for one in record.header.channels}
    labels = (
        [label for label in labels if label in left]
        if channels is None
        else chosen_labels(labels, sorted(left), labels)
    )
    warn_of_overlaps(rows)

    data = assemble(rows, labels, overridden)
    parameters = {
        "files": sum(map(len, rows)),
        "format": records[0].format.name,
        "channels": labels,
        "timezone": str(zone),
    }
    data = with_history(data, "open_raw", parameters)
    if sites := sorted({record.header.site for row in rows for record in row} - {""}):
        data = data.assign_attrs(site=", ".join(sites))
    return data, records[0].format.name


def _refuse(arguments: dict[str, Any], meant_for: str) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise LidarError(f"{name}= is for {meant_for}, which these are not. Leave it out.")


def _open_dark(paths: Paths, problems: Problems, **options: Any) -> xr.Dataset:
    # Where a covered telescope stands and points does not matter.
    anywhere: dict[str, Any] = dict.fromkeys(
        ("latitude", "longitude", "station_altitude", "zenith_angle"), 0
    )
    token = _AS_RECORDED.set(True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Left out")  # they are warned of with the others
            on_error = "skip" if problems.skip else "raise"
            dark = open_raw(paths, on_error=on_error, **options, **anywhere)
    except LidarError as error:
        text = f"In the files of dark=: {error}"
        if re.search(r"\b(period|rescale_analog)=", text):
            text += " But only channels= reaches the dark files: give one group of them as dark=."
        raise LidarError(text) from None
    finally:
        _AS_RECORDED.reset(token)
    if skipped := dark.attrs.get("skipped_files"):
        problems.causes |= {line: line for line in skipped.splitlines()}
    return dark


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
