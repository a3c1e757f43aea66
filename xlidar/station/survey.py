"""What a station's files hold, and what is wrong with them."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.io.archive.open_raw import open_raw
from xlidar.io.archive.settings import by_time_and_channel
from xlidar.io.files.paths import Paths
from xlidar.model.errors import LidarError, warn
from xlidar.station.notes import noting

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


@dataclass(frozen=True)
class Survey:
    """The result of `survey`."""

    #: The lazy counts. Their attributes list the files that were left out.
    data: xr.Dataset
    #: The site, time span, grid and position, as text by title.
    summary: dict[str, str]
    #: A row of text for each channel.
    channels: pd.DataFrame
    warnings: list[str]


def survey(files: Paths, **options: Any) -> Survey:
    """Describe raw files, as ``xlidar info`` does. `options` are those of `open_raw`.

    Examples
    --------
    >>> import xlidar
    >>> xlidar.simulate.write_licel(xlidar.simulate.rayleigh(night_length="15 min"), "raw")
    >>> found = xlidar.station.survey("raw")
    >>> found.summary["Profiles"], found.channels.channel.tolist()
    ('5', ['BC0'])
    """
    notes: list[str] = []
    with noting(notes):
        data = _across_ranges(files, {"on_error": "skip", **options})
    return Survey(data, _summary(data), _channels(data), notes)


def _across_ranges(files: Paths, options: dict[str, Any]) -> xr.Dataset:
    """The counts; on one scale and with a warning, if an analog input range changes in a night."""
    try:
        return open_raw(files, **options)
    except LidarError as error:
        change = re.match(
            r"The input range .*? of (.*) changes .*? summed \((.*)\)\. Open", str(error)
        )
        if change is None or "rescale_analog" in options:
            raise
    warn(
        f"The input range of {change[1]} changes within a night (mV/count {change[2]}). Every "
        "analog channel is shown on its coarsest scale, as rescale_analog = true in a station "
        "file makes it."
    )
    return open_raw(files, **options, rescale_analog=True)


def _summary(data: xr.Dataset) -> dict[str, str]:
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
    return {title: str(value) for title, value in rows.items() if value is not None}


def _grid(data: xr.Dataset) -> str:
    if "altitude" not in data.coords:
        return f"{data.sizes['bin']} bins of unknown width: give bin_width="
    altitude = data.altitude.values
    steps = np.diff(data.variables.get("range", data.altitude).values).round(3)
    width = f" of {_span(steps)} m" if steps.size else ""
    return f"{altitude.size} bins{width}, altitude {_span(altitude)} m"


def _channels(data: xr.Dataset) -> pd.DataFrame:
    data = data.expand_dims([dim for dim in ("time", "channel") if dim not in data.dims])
    present = np.ones((data.sizes["time"], data.sizes["channel"]), bool)
    if "shots" in data.coords:
        present = by_time_and_channel(data, "shots") != 0
    columns = {"channel": data.channel.values, "profiles": present.sum(axis=0)}
    for name, title, unit in _COLUMNS:
        if name in data.coords:
            values = by_time_and_channel(data, name)
            columns[title] = [_span(v[p], unit) for v, p in zip(values.T, present.T, strict=True)]
    return pd.DataFrame(columns).astype(str)


def _span(values: np.ndarray, unit: float = 1) -> str:
    if values.dtype.kind not in "fiu":
        return ", ".join(map(str, np.unique(values))) or "-"
    values = values[np.isfinite(values)] / unit
    ends = (f"{values.min():g}", f"{values.max():g}") if values.size else ("-",)
    return " to ".join(dict.fromkeys(ends))
