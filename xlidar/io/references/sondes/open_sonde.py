"""Open a radiosonde file of any format, and choose among its soundings."""

import datetime
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlidar.engine.operation import with_history
from xlidar.io.files.cells import known_units
from xlidar.io.files.clock import time_zone
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.netcdf import NETCDF_HEADS
from xlidar.io.files.paths import Options, as_name, located
from xlidar.io.files.text import lines_of, read_bytes
from xlidar.io.files.urls import Url
from xlidar.io.references.limb import LimbProfile, even_levels, table
from xlidar.io.references.sondes import arm_gruan, cf, igra, tabular, wyoming
from xlidar.io.references.sondes.columns import NAMES, UNITS
from xlidar.io.references.sondes.fills import without_fills
from xlidar.io.references.sondes.hints import Hints
from xlidar.io.references.sondes.sounding import Launch, Sounding, profile
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si, one_of, span, utc
from xlidar.model.errors import LidarError, warn
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes
from xlidar.physics.gravity import STANDARD_LATITUDE

_WIDE_GAP, _DENSE_STEP = 1000.0, 30.0


class _Flight(NamedTuple):
    launch: Launch
    sounding: Sounding
    place: dict[str, float]
    altitude: Array
    fields: dict[str, Array]


def open_sonde(
    path: str | os.PathLike[str],
    *,
    time: Any = None,
    max_time: Physical = "12 h",
    latitude: Physical = None,
    longitude: Physical = None,
    altitude_step: Physical = "100 m",
    geopotential: bool | None = None,
    above: str | None = None,
    station_altitude: Physical = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    timezone: str | datetime.tzinfo | None = None,
    site: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
    storage_options: Options = None,
) -> xr.Dataset:
    r"""Read radiosonde temperature and pressure on rising geometric altitudes.

    The format is told by content: the University of Wyoming's text, HTML and CSV, IGRA 2, netCDF
    of ARM, of GRUAN or with CF's standard names, or a table with a header, such as Vaisala's MW41
    and the China Meteorological Administration export. The file may be gzipped, and text zipped.

    Parameters
    ----------
    path
        One file, on the disk or at an fsspec URL.
    time
        Take the sounding nearest to this, in UTC unless it names a zone. A file that tells no
        time is given this one.
    max_time
        How far from `time` that sounding may be.
    latitude, longitude
        Of the station, in place of the file's. Latitude sets the gravity that turns geopotential
        into geometric height; without it, heights may be 0.3 % off.
    altitude_step
        Of the grid that several soundings share.
    geopotential
        Whether the heights of a table or a CF file are geopotential. By default, as they are named.
    above, station_altitude
        Whether those heights count from the ``"sea"`` or the ``"ground"``, and the altitude of
        that ground, or of the lowest level of a file without heights.
    columns, units
        The headings or variables and their units, where they are unusual or in doubt, such as
        ``columns={"temperature": "T2"}`` and ``units={"altitude": "km", "pressure": "hPa"}``.
    timezone
        Of a table's times where the file leaves it open: a name such as ``"Asia/Shanghai"``, or
        ``"UTC+05:30"``. By default, times of which the file says nothing are in UTC.
    site
        The station to take from a table of several, such as ``54511``.
    decimal, encoding, member
        A table's decimal mark, the text's encoding, and the file to take from a zip archive.
    storage_options
        For the driver of a URL.

    Returns
    -------
    xarray.Dataset
        `air_temperature` and `air_pressure`, in memory. One sounding is on its own levels, with
        `geopotential_height` and `air_temperature_uncertainty` if the file has them. Several lie
        along `time` on a common grid, with NaN beyond the ends of each.

    References
    ----------
    - IGRA 2's files: https://www.ncei.noaa.gov/pub/data/igra/data/igra2-data-format.txt

    Examples
    --------
    >>> from pathlib import Path
    >>> import xlidar
    >>> rows = ["altitude (m),pressure (hPa),temperature (C)"]
    >>> rows += ["0,1013,15.0", "1000,899,8.5", "2000,795,2.0"]
    >>> _ = Path("sonde.csv").write_text("\n".join(rows))
    >>> sonde = xlidar.open_sonde("sonde.csv", time="2024-03-01T12:00")
    >>> sonde.air_temperature.values.round(2)
    array([288.15, 281.65, 275.15])
    """
    wanted = None if time is None else _one_time(time)
    tolerance = in_si(max_time, kinds.PERIOD, "max_time")
    step = in_si(altitude_step, kinds.LENGTH, "altitude_step")
    given = {"latitude": (latitude, kinds.LATITUDE), "longitude": (longitude, kinds.LONGITUDE)}
    place = {name: in_si(v, kind, name) for name, (v, kind) in given.items() if v is not None}
    if geopotential not in (None, True, False):
        raise LidarError(f"geopotential={geopotential!r} cannot be used. Give True or False.")
    ground = station_altitude
    hints = Hints(
        _by_quantity(columns, NAMES, "columns"),
        {
            quantity: one_of(known_units(text) or text, UNITS[quantity], f"units[{quantity!r}]")
            for quantity, text in _by_quantity(units, UNITS, "units").items()
        },
        None if decimal is None else one_of(decimal, (".", ","), "decimal"),
        geopotential,
        None if above is None else one_of(above, ("sea", "ground"), "above"),
        None if ground is None else in_si(ground, kinds.ELEVATION, "station_altitude"),
        place,
        wanted,
        tolerance,
        None if timezone is None else time_zone(timezone),
        None if site is None else str(site),
    )
    file = located(path, storage_options)
    try:
        launches = _launches(file, hints, encoding, member)
        several = wanted is None and len(launches) > 1
        if wanted is not None:
            launches = _near(launches, wanted, tolerance)
        read, skipped = _read(launches, place, several=several)
    except BadFileError as error:
        raise LidarError(f"{file} {error}.") from None
    data = _stacked(read, step) if several else _single(read[0])
    if not several:
        _warn_of_gap(read[0].altitude, file)
        _warn_of_lost_time(read[0].launch, file)
    if skipped:
        warn(
            f"Left out {len(skipped)} sounding(s) of {file}, listed in "
            f"attrs['skipped_profiles']. The first: {skipped[0]}."
        )
        data.attrs["skipped_profiles"] = "\n".join(skipped)
    parameters: dict[str, Any] = {"file": file.name, **read[0].sounding.choices}
    if read[0].sounding.altitude is None:
        parameters["gravity_latitude"] = read[0].place.get("latitude", STANDARD_LATITUDE)
    if several:
        parameters["altitude_step"] = step
    return with_history(data.assign_attrs(title=read[0].sounding.title), "open_sonde", parameters)


def _warn_of_gap(altitude: Array, path: object) -> None:
    """In a dense record, a wide step is lost data. Between significant levels it is not."""
    steps = np.diff(altitude)
    widest = int(steps.argmax())
    if steps[widest] > _WIDE_GAP and np.median(steps) < _DENSE_STEP:
        warn(
            f"{path} has no temperatures from {span(*altitude[widest : widest + 2])}, and "
            "whatever uses it will interpolate there. Keep your windows out of the gap."
        )


def _warn_of_lost_time(launch: Launch, path: object) -> None:
    if launch.lost and np.isnat(launch.time):
        warn(
            f"{path} {launch.lost}, so the sounding has no time and will be paired with data of "
            "any date. Restore the date in the file, or pass time=."
        )
    elif launch.lost:
        warn(
            f"{path} {launch.lost}, so the sounding was given the time {_minute(launch.time)} "
            "unchecked. Restore the date in the file, or make sure that it is that sounding."
        )


def _one_time(time: Any) -> np.datetime64:
    times = utc(time, "time")
    if times.size != 1 or np.isnat(times).any():
        raise LidarError("time must be one date and time. Leave it out to get all soundings.")
    return np.datetime64(times.ravel()[0], "ms")


def _by_quantity(given: Any, quantities: Mapping[str, Any], name: str) -> dict[str, str]:
    if given is not None and not isinstance(given, Mapping):
        raise LidarError(f"{name}={given!r} is no mapping. Give one like {{'altitude': ...}}.")
    return {one_of(k, quantities, f"a key of {name}"): str(v) for k, v in (given or {}).items()}


def _launches(
    file: Path | Url, hints: Hints, encoding: str | None, member: str | None
) -> list[Launch]:
    content = read_bytes(file, member)
    if content.startswith(NETCDF_HEADS):
        _refuse_table_arguments(hints)
        found = arm_gruan.launches(as_name(file))
        if not found:
            return cf.launches(as_name(file), file.name, hints)
    else:
        lines = lines_of(content, encoding)
        found = igra.launches(lines) or wyoming.launches(lines)
        if not found:
            if found := tabular.launches(lines, file.name, hints):
                return found
            wyoming.refuse_no_data(lines)
            raise BadFileError(
                "is in no known sonde format, and has no header that names a temperature beside "
                "an altitude or a pressure. Add a header, or name its columns, as in "
                "columns={'temperature': 'T2', 'altitude': 'Z2'}"
            )
    if hints.columns or hints.units or hints.above or hints.geopotential is not None:
        raise BadFileError(
            "is in a format that fixes its columns, units and kind of height. "
            "Leave out columns=, units=, above= and geopotential="
        )
    _refuse_table_arguments(hints)
    return found


def _refuse_table_arguments(hints: Hints) -> None:
    if hints.site is not None or hints.timezone is not None:
        raise BadFileError("is no table, and tells its own zone. Leave out site= and timezone=")


def _near(launches: Sequence[Launch], wanted: np.datetime64, tolerance: float) -> list[Launch]:
    """The launches within reach of a time, the nearest first."""
    if len(launches) == 1 and np.isnat(launches[0].time):
        return [launches[0]._replace(time=wanted, nominal=False)]
    times = np.array([launch.time for launch in launches])
    away = np.abs((times - wanted) / np.timedelta64(1, "s"))
    order = np.argsort(away, kind="stable")
    if not away[order[0]] <= tolerance:
        raise BadFileError(
            f"has no sounding within {tolerance / 3600:g} h of {_minute(wanted)}; the nearest is "
            f"of {_minute(times[order[0]])}. Give another time, or raise max_time"
        )
    return [launches[index] for index in order if away[index] <= tolerance]


def _minute(time: np.datetime64) -> str:
    return "unknown time" if np.isnat(time) else str(np.datetime_as_string(time, "m"))


def _read(
    launches: Sequence[Launch], given: dict[str, float], *, several: bool
) -> tuple[list[_Flight], list[str]]:
    """All usable flights or just the first, and what is wrong with those passed over."""
    read, skipped = [], []
    for launch in launches:
        try:
            if several and np.isnat(launch.time):
                raise BadFileError("cannot be told from the others. Give it a file of its own")
            if launch.time < np.datetime64("1900") or launch.time > np.datetime64("2200"):
                raise BadFileError(f"has the date {_minute(launch.time)}. Correct it")
            sounding = without_fills(launch.read())
            own = {"latitude": sounding.latitude, "longitude": sounding.longitude}
            place = {name: value for name, value in own.items() if np.isfinite(value)} | given
            levels = profile(sounding, place.get("latitude", STANDARD_LATITUDE))
        except BadFileError as error:
            if len(launches) == 1:
                raise
            skipped.append(f"the sounding of {_minute(launch.time)} {error}")
            continue
        read.append(_Flight(launch, sounding, place, *levels))
        if not several:
            break
    if not read:
        raise BadFileError(f"has no usable sounding: {skipped[0]}")
    return read, skipped


def _labels(name: str, read: Sequence[_Flight]) -> dict[str, Any]:
    if name != "time":
        return attributes(name)
    nominal = [flight.launch.nominal for flight in read]
    kind = "release or nominal" if any(nominal) else "release"
    kind = "nominal" if all(nominal) else kind
    return attributes(name) | {"long_name": f"{kind} time of the sonde, UTC"}


def _single(flight: _Flight) -> xr.Dataset:
    scalars: dict[str, Any] = dict(flight.place)
    if not np.isnat(flight.launch.time):
        scalars["time"] = flight.launch.time.astype("datetime64[ns]")
    data = xr.Dataset(
        {name: ("altitude", values, attributes(name)) for name, values in flight.fields.items()},
        {"altitude": ("altitude", flight.altitude, attributes("altitude"))}
        | {name: xr.Variable((), v, _labels(name, [flight])) for name, v in scalars.items()},
    )
    if "air_temperature_uncertainty" in data:
        data["air_temperature"].attrs["ancillary_variables"] = "air_temperature_uncertainty"
    return data


def _stacked(read: Sequence[_Flight], step: float) -> xr.Dataset:
    # Of two reports of one launch, that with more levels stands.
    by_time = {one.launch.time: one for one in sorted(read, key=lambda one: one.altitude.size)}
    read = [by_time[time] for time in sorted(by_time)]
    profiles = [LimbProfile(0, np.nan, np.nan, one.altitude, one.fields) for one in read]
    levels = even_levels(profiles, step)
    if levels.size < 2:
        raise LidarError(f"altitude_step is {step:g} m, too coarse for the soundings. Lower it.")
    track = {"time": np.array(sorted(by_time), "datetime64[ns]")}
    for name in ("latitude", "longitude"):
        if any(name in one.place for one in read):
            track[name] = np.array([one.place.get(name, np.nan) for one in read])
    return xr.Dataset(
        {
            name: (("time", "altitude"), table(profiles, name, levels, np.inf), attributes(name))
            for name in ("air_temperature", "air_pressure")
            if any(name in one.fields for one in read)
        },
        {"altitude": ("altitude", levels, attributes("altitude"))}
        | {name: ("time", values, _labels(name, read)) for name, values in track.items()},
    )
