"""Read the direct-sun aerosol optical depth of AERONET's photometers, versions 2 and 3."""

import contextlib
import datetime
import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.operation import with_history
from xlidar.io.files.cells import Heading
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.paths import Options, located
from xlidar.io.files.table import HEADER_LINES, Table, find_table
from xlidar.io.files.text import lines_of, read_bytes
from xlidar.io.files.urls import Url
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si, one_of
from xlidar.model.errors import LidarError
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes
from xlidar.physics.angstrom import at_wavelength

_CHANNEL = re.compile(r"ao[dt] ?([1-9][0-9]{2,3}) ?(?:nm)?")
# Each coordinate's column in version 3, its key in the preamble of version 2, and its limits.
_PLACE = {
    "latitude": ("site latitude", "lat", (-90, 90)),
    "longitude": ("site longitude", "long", (-180, 360)),
    "station_altitude": ("site elevation", "elev", (-500, 9000)),
}
_DAY_FIRST = re.compile(r"(\d\d?)([:./-])(\d\d?)\2(\d{4})")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?\s*(?:([ap])m)?", re.I)
# What people add below the records in a spreadsheet. A row with a time of day is a record.
_SUMMARY_ROW = re.compile(r'"?(total|sum|mean|average)\b(?!.*\d:\d\d)', re.I)
_SECONDS_PER_DEGREE = 240


def open_aeronet(
    path: str | os.PathLike[str],
    wavelength: Physical = None,
    *,
    site: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
    storage_options: Options = None,
) -> xr.Dataset:
    r"""Read an AERONET direct-sun file: all points or daily means, of any level, zipped or not.

    Parameters
    ----------
    path
        One file, on the disk or at an fsspec URL.
    wavelength
        Interpolate each record to this, by the power law through two of its channels.
    site
        The one to take from a file of several. By default all are kept.
    decimal, encoding, member
        The decimal mark, the text's encoding, and the file to take from a zip archive.
    storage_options
        For the driver of a URL.

    Returns
    -------
    xarray.Dataset
        `aod` on `time` and, unless one is given, the nominal `wavelength` of each channel with
        data; `angstrom_exponent` (440-870 nm) if the file has it. `site` and its position lie
        along `time` if they vary. Daily means are stamped at local mean solar noon, in UTC.

    References
    ----------
    - AERONET's columns and units: https://aeronet.gsfc.nasa.gov/new_web/units.html

    Examples
    --------
    >>> from pathlib import Path
    >>> import xlidar
    >>> rows = ["Date(dd:mm:yyyy),Time(hh:mm:ss),AOD_675nm,AOD_500nm"]
    >>> rows += ["01:03:2024,12:00:00,0.20,0.30", "01:03:2024,12:15:00,0.22,0.33"]
    >>> _ = Path("site.lev20").write_text("\n".join(rows) + "\n")
    >>> xlidar.open_aeronet("site.lev20", "532 nm").aod.values.round(3)
    array([0.276, 0.303])
    """
    wanted = None if wavelength is None else in_si(wavelength, kinds.WAVELENGTH, "wavelength")
    mark = None if decimal is None else one_of(decimal, (".", ","), "decimal")
    file = located(path, storage_options)
    try:
        lines = lines_of(read_bytes(file, member or _aerosol_member(file)), encoding)
        data = _in_order(_of_site(_records(lines, mark), site))
        data = data.dropna("wavelength", how="all", subset=["aod"])
        if data.sizes["wavelength"] == 0:
            raise BadFileError("holds no optical depth. Fetch another period or level")
        if wanted is not None:
            data = _interpolated(data, wanted)
    except BadFileError as error:
        raise LidarError(f"{file} {error}.") from None
    parameters = {"file": file.name, "member": member, "site": site, "wavelength": wanted}
    return with_history(
        _labelled(data), "open_aeronet", {k: v for k, v in parameters.items() if v is not None}
    )


def _aerosol_member(file: Path | Url) -> str | None:
    """A download's one optical depth file, beside which may lie that of the total depth."""
    # Whatever is wrong with the file is told when it is read.
    with (
        contextlib.suppress(OSError, ValueError, RuntimeError, zipfile.BadZipFile),
        file.open("rb") as content,
        zipfile.ZipFile(content) as archive,
    ):
        names = [n for n in archive.namelist() if re.fullmatch(r"(?!__MACOSX/).*\.lev\d\d", n)]
        return names[0] if len(names) == 1 else None
    return None


def _is_header(headings: Sequence[Heading]) -> bool:
    names = {one.name for one in headings}
    return {"date", "time"} <= names and any(map(_CHANNEL.fullmatch, names))


def _column(table: Table, *names: str) -> int | None:
    return next((i for i, one in enumerate(table.headings) if one.name in names), None)


def _records(lines: Sequence[str], decimal: str | None) -> xr.Dataset:
    """Every row and channel, in the file's order of rows."""
    # The web service answers in HTML unless it is told not to.
    lines = [re.sub(r"</?[a-zA-Z][^<>]*>", "", line) if "<" in line else line for line in lines]
    table = find_table(["" if _SUMMARY_ROW.match(line) else line for line in lines], _is_header)
    if table is None:
        raise BadFileError(
            f"has no header with Date, Time and AOD_500nm, AOT_500 or the like in its first "
            f"{HEADER_LINES} lines. Give AERONET's direct-sun aerosol optical depth, as all points "
            "or daily averages; total optical depth, SDA and monthly files are not read"
        )
    preamble = "\n".join(lines[: table.lines[0] - 1])
    found = [(_CHANNEL.fullmatch(one.name), i) for i, one in enumerate(table.headings)]
    channels = sorted((int(match[1]), i) for match, i in found if match)
    if len(dict(channels)) < len(channels):
        raise BadFileError("has two columns for one wavelength. Remove one of them")
    depths = np.stack([table.numbers(i, decimal) for _, i in channels], axis=1)
    fields = {"aod": xr.Variable(("time", "wavelength"), depths)}
    if (at := _column(table, "440 870 angstrom exponent", "440 870angstrom")) is not None:
        fields["angstrom_exponent"] = xr.Variable("time", table.numbers(at, decimal))
    place = _place(table, preamble, decimal)
    # Only daily files count the points behind each value, in columns such as N[AOD_500nm].
    daily = _column(table, "n") is not None or "daily averages" in preamble.lower()
    time = _times(table)
    if daily:
        east = (np.nan_to_num(place.get("longitude", 0)) + 180) % 360 - 180
        noon = np.round((180 - east) * _SECONDS_PER_DEGREE).astype("timedelta64[s]")
        time = time.astype("datetime64[D]") + noon
    level = re.search(r"level ([12])[.,]([05])", preamble, re.I)
    return xr.Dataset(
        fields,
        {
            "time": time.astype("datetime64[ns]"),
            # Parsed, since 500 * 1e-9 is not the 500e-9 that a user selects by.
            "wavelength": [float(f"{nanometres}e-9") for nanometres, _ in channels],
            **{name: ("time", values) for name, values in place.items()},
        },
        {
            "level": ".".join(level.groups()) if level else "unknown",
            "averaging": "daily" if daily else "all points",
        },
    )


def _place(table: Table, preamble: str, decimal: str | None) -> dict[str, Array]:
    """Each row's site and position, as far as the file tells them."""
    place: dict[str, Array] = {}
    if (at := _column(table, "aeronet site", "aeronet site name")) is not None:
        spellings: dict[str, str] = {}
        place["site"] = np.array([spellings.setdefault(c.lower(), c) for c in table.cells(at)])
    elif match := re.search(r'location *= *([^,;|\s"]+)', preamble, re.I):
        place["site"] = np.full(len(table.rows), match[1])
    for name, (title, key, (low, high)) in _PLACE.items():
        if (at := _column(table, title)) is not None:
            values = table.numbers(at, decimal)
        elif match := re.search(rf"\b{key} *= *([-+]?\d+(?:[.,]\d+)?)", preamble, re.I):
            values = np.full(len(table.rows), float(match[1].replace(",", ".")))
        else:
            continue
        place[name] = np.where((values >= low) & (values <= high), values, np.nan)
    return place


def _times(table: Table) -> Array:
    names = [one.name for one in table.headings]
    ordinal = _column(table, "day of year", "julian day")
    times = []
    for row, line in zip(table.rows, table.lines, strict=True):
        date, clock = row[names.index("date")], row[names.index("time")]
        try:
            day = _date(date, "" if ordinal is None else row[ordinal])
            times.append(datetime.datetime.combine(day, _clock(clock)))
        except ValueError as error:
            raise BadFileError(
                f"has {date[:30]!r} and {clock[:30]!r} on line {line}: {error}. "
                "Write the date as dd:mm:yyyy and the time as hh:mm:ss"
            ) from None
    return np.array(times, "datetime64[s]")


def _date(cell: str, day_of_year: str) -> datetime.date:
    if match := _DAY_FIRST.fullmatch(cell):
        day, month, year = int(match[1]), int(match[3]), int(match[4])
        if match[2] in "/-":
            # A spreadsheet wrote this, and may have put the month first.
            ordinal = int(re.split("[.,]", day_of_year)[0] or 0)
            if not 1 <= ordinal <= 366:
                raise ValueError("no day of the year tells the day from the month")
            told = datetime.date(year, 1, 1) + datetime.timedelta(ordinal - 1)
            if {day, month} != {told.day, told.month}:
                raise ValueError("the day of the year disagrees")
            day, month = told.day, told.month
        date = datetime.date(year, month, day)
    elif match := re.fullmatch(r"(\d{4})[:./-](\d\d?)[:./-](\d\d?)", cell):
        date = datetime.date(*map(int, match.groups()))
    else:
        raise ValueError("that is no date")
    if not 1900 < date.year < 2200:
        raise ValueError("the year is out of range")
    return date


def _clock(cell: str) -> datetime.time:
    if not (match := _CLOCK.fullmatch(cell)):
        raise ValueError("that is no time of day")
    hour = int(match[1]) % 12 + 12 * (match[4] in "pP") if match[4] else int(match[1])
    return datetime.time(hour, int(match[2]), int(match[3] or 0))


def _of_site(data: xr.Dataset, site: str | None) -> xr.Dataset:
    if site is None:
        return data
    if "site" not in data.coords:
        raise BadFileError("names no site. Leave out site=")
    names = data["site"].values
    chosen = np.char.lower(names) == str(site).lower().replace(" ", "_")
    if not chosen.any():
        known = np.unique(names).tolist()
        raise BadFileError(f"has no site {site!r}, but {known[:20]}. Give one of these")
    return data.isel(time=chosen)


def _in_order(data: xr.Dataset) -> xr.Dataset:
    """On strictly rising times: a repeated row is kept once, and others are set 1 ms apart."""
    records = data.drop_vars("wavelength").reset_index("time").variables.values()
    keys = [np.unique(v.values, return_inverse=True)[1].reshape(v.shape[0], -1) for v in records]
    first = np.sort(np.unique(np.hstack(keys), axis=0, return_index=True)[1])
    data = data.isel(time=first[np.argsort(data["time"].values[first], kind="stable")])
    time = data["time"].values
    steps = np.arange(time.size) * np.timedelta64(1, "ms")
    return data.assign_coords(time=np.maximum.accumulate(time - steps) + steps)


def _interpolated(data: xr.Dataset, wanted: float) -> xr.Dataset:
    channels = data["wavelength"].values
    depth = at_wavelength(channels, data["aod"].values, wanted)
    if np.isnan(depth).all():
        listed = ", ".join(f"{one * 1e9:g}" for one in channels)
        raise BadFileError(
            f"has data at {listed} nm, which do not give {wanted * 1e9:g} nm. "
            "Give a nearer wavelength, or none"
        )
    return data.drop_dims("wavelength").assign(aod=("time", depth)).assign_coords(wavelength=wanted)


def _labelled(data: xr.Dataset) -> xr.Dataset:
    sites = np.unique(data["site"].values) if "site" in data.coords else np.array([])
    if sites.size <= 1:
        fixed = [n for n in ("site", *_PLACE) if n in data.coords and np.unique(data[n]).size == 1]
        data = data.assign_coords({name: data[name].values[0] for name in fixed})
    daily = data.attrs["averaging"] == "daily"
    labels: dict[str, dict[str, Any]] = {str(n): attributes(str(n)) for n in data.variables}
    stamp = "local mean solar noon of the day averaged" if daily else "time of the measurement"
    labels["time"]["long_name"] = f"{stamp}, UTC"
    for name, attrs in labels.items():
        data[name].attrs = attrs
    title = f"AERONET level {data.attrs['level']} aerosol optical depth"
    if sites.size:
        title += f" at {sites[0]}" if sites.size == 1 else f" at {sites.size} sites"
    title += ", daily means" * daily + ", not cloud-screened" * (data.attrs["level"] == "1.0")
    return data.assign_attrs(title=title)
