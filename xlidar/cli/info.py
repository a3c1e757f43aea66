"""``xlidar info``: what a station's files hold, and what is wrong with them."""

from collections.abc import Sequence
from typing import Any

import click
import numpy as np
import xarray as xr

from xlidar.cli.messages import listing, noting, say
from xlidar.cli.options import given_options, reading_options, with_options
from xlidar.io.archive.open_raw import open_raw
from xlidar.io.archive.settings import by_time_and_channel

#: The columns of the table of channels: coordinate, title, and the unit shown in SI units.
_COLUMNS = (
    ("detection", "detection", 1),
    ("wavelength", "nm", 1e-9),
    ("polarization", "polarization", 1),
    ("shots", "shots", 1),
    ("millivolts_per_count", "mV/count", 1),
    ("bin_shift", "bin shift", 1),
)
_PLACE = {"latitude": "deg N", "longitude": "deg E", "station_altitude": "m", "zenith_angle": "deg"}
_LISTS = {
    "skipped_files": "Bad files",
    "stray_files": "Files of other kinds",
    "dark_files": "Files in dark folders",
}


@click.command()
@click.argument("files", nargs=-1, required=True)
@reading_options
@click.option("--period", nargs=2, help="Only the files between two UTC times.")
def info(files: tuple[str, ...], **options: Any) -> None:
    """Show the channels, time span and grid of raw files, and the problems found.

    FILES are files, folders or patterns. The status is 1 if they cannot be opened together.
    """
    notes: list[str] = []
    with noting(notes):
        data = open_raw(files, on_error="skip", **given_options(options))
    notes = [with_options(note, info) for note in notes]
    say(*_summary(data), "", *_channels(data), "", *_problems(data, notes))


def _summary(data: xr.Dataset) -> list[str]:
    rows = {"Site": data.attrs.get("site"), "Profiles": data.sizes.get("time", 1)}
    if "time" in data.coords and data.time.dtype.kind == "M":
        first, last = np.datetime_as_string(np.ravel(data.time)[[0, -1]], "s")
        rows["Time (UTC)"] = f"{first} to {last}"
    if "duration" in data.coords:
        rows["Duration"] = f"{_span(data.duration.values)} s"
    rows["Grid"] = _grid(data)
    for name, units in _PLACE.items():
        known = name in data.coords and data[name].notnull().any()
        text = f"{_span(data[name].values)} {units}" if known else "unknown"
        rows[name.replace("_", " ").capitalize()] = text
    return [f"{title:18}{value}" for title, value in rows.items() if value is not None]


def _grid(data: xr.Dataset) -> str:
    if "altitude" not in data.coords:
        return f"{data.sizes['bin']} bins of unknown width: give --bin-width"
    altitude = data.altitude.values
    steps = np.diff(data.variables.get("range", data.altitude).values).round(3)
    width = f" of {_span(steps)} m" if steps.size else ""
    return f"{altitude.size} bins{width}, altitude {_span(altitude)} m"


def _channels(data: xr.Dataset) -> list[str]:
    data = data.expand_dims([dim for dim in ("time", "channel") if dim not in data.dims])
    present = np.ones((data.sizes["time"], data.sizes["channel"]), bool)
    if "shots" in data.coords:
        present = by_time_and_channel(data, "shots") != 0
    columns = [["channel", *map(str, data.channel.values)]]
    columns.append(["profiles", *map(str, present.sum(axis=0))])
    for name, title, unit in _COLUMNS:
        if name in data.coords:
            values = by_time_and_channel(data, name)
            cells = (_span(v[p], unit) for v, p in zip(values.T, present.T, strict=True))
            columns.append([title, *cells])
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _span(values: np.ndarray, unit: float = 1) -> str:
    if values.dtype.kind not in "fiu":
        return ", ".join(map(str, np.unique(values))) or "-"
    values = values[np.isfinite(values)] / unit
    ends = (f"{values.min():g}", f"{values.max():g}") if values.size else ("-",)
    return " to ".join(dict.fromkeys(ends))


def _problems(data: xr.Dataset, notes: Sequence[str]) -> list[str]:
    lines = [f"Warning: {note}" for note in notes]
    for name, title in _LISTS.items():
        lines += listing(title, data.attrs.get(name, "").splitlines())
    return lines or ["No problems found."]
