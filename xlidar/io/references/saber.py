"""TIMED/SABER Level 2A files, of an orbit or a month."""

import calendar
import re

import numpy as np
import xarray as xr

from xlidar.io.files.errors import BadFileError, OtherFormatError
from xlidar.io.files.netcdf import NetcdfInput
from xlidar.io.files.paths import Options, Paths, find_files
from xlidar.io.references.limb import (
    BadProfileError,
    LimbProfile,
    ascending,
    require_air,
    tangent_point,
)
from xlidar.io.references.satellite import Contents, Mission, open_profiles
from xlidar.model.types import Array, Physical

_DAY = 86_400_000  # ms
#: Our name, and the factor from K, mbar and cm-3. The files' `units` strings are not relied on.
_FIELDS = {
    "ktemp": ("air_temperature", 1.0),
    "pressure": ("air_pressure", 100.0),
    "density": ("number_density", 1e6),
}


def open_saber(
    paths: Paths,
    *,
    position_altitude: Physical = "60 km",
    altitude_step: Physical = None,
    max_gap: Physical = "2 km",
    on_error: str = "raise",
    storage_options: Options = None,
) -> xr.Dataset:
    """Read TIMED/SABER Level 2A netCDF files, gzipped or not, into memory.

    Parameters
    ----------
    paths
        A file, a folder, a pattern or a list of these. Files of other kinds in a folder or among
        a pattern's matches are passed over.
    position_altitude
        The tangent point moves during a scan. Its time and position are taken at this altitude,
        or at the nearer end of a scan that does not reach it.
    altitude_step
        Interpolate to multiples of this. By default the files' levels are kept if all events
        share them, and otherwise the step is 500 m.
    max_gap
        Interpolation does not bridge values that lie further apart than this.
    on_error
        With ``"skip"``, bad files are left out, warned of once and listed in the attribute
        ``skipped_files``. Events without temperature, time or position are always left out in
        that way, and listed in ``skipped_profiles``.
    storage_options
        For the driver of a URL.

    Returns
    -------
    xarray.Dataset
        `air_temperature`, `air_pressure` and `number_density` on ``(time, altitude)``, with
        ``latitude(time)`` and ``longitude(time)``.

    References
    ----------
    - The mission's documentation: https://saber.gats-inc.com/documentation.php

    Examples
    --------
    A made-up file with one scan stands in for the mission's own.

    >>> import xarray as xr
    >>> import xlidar
    >>> scan = {"tpaltitude": [70.0, 60.0, 50.0], "ktemp": [220.0, 247.0, 271.0]}
    >>> scan |= {"tplatitude": [19.0] * 3, "tplongitude": [110.0] * 3, "time": [54e6] * 3}
    >>> file = xr.Dataset({name: (("event", "altitude"), [row]) for name, row in scan.items()})
    >>> file.assign(date=("event", [2024061])).to_netcdf("SABER_L2A_example.nc")
    >>> saber = xlidar.open_saber("SABER_L2A_example.nc")
    >>> saber.air_temperature.sel(altitude=60e3).values
    array([247.])
    """
    files = find_files(paths, None, storage_options)
    return open_profiles(_SABER, files, position_altitude, altitude_step, max_gap, on_error)


def _read(file: NetcdfInput, at: float) -> Contents:
    if "ktemp" not in file:
        raise OtherFormatError("is not a SABER Level 2A file: it has no 'ktemp'")
    if "Epoch" in file or "tplatitudeAVG" in file:
        raise BadFileError(
            "is CDAWeb's copy of SABER, whose layout is not supported. Use the mission's own "
            "Level 2A files, named SABER_L2A_* or SABER_Temp_O3_*"
        )
    heights = file.values("tpaltitude")
    if heights.ndim != 2 or not heights.size:
        raise BadFileError("has no events in 'tpaltitude(event, altitude)'")
    dates, clock = file.values("date", heights.shape[:1]), file.values("time", heights.shape)
    latitude, longitude = (
        # Early versions have no "tp" in these names.
        file.values(
            name if name in file and f"tp{name}" not in file else f"tp{name}", heights.shape
        )
        for name in ("latitude", "longitude")
    )
    stored = {name: file.values(name, heights.shape) for name in _FIELDS if name in file}
    profiles, rejected = [], []
    for event, kilometres in enumerate(heights):
        altitude, order = ascending(kilometres)
        fields = {_FIELDS[n][0]: v[event, order] * _FIELDS[n][1] for n, v in stored.items()}
        try:
            require_air(altitude, fields["air_temperature"])
            time = _midnight(float(dates[event])) + _time_of_day(altitude, clock[event, order], at)
            place = tangent_point(altitude, latitude[event, order], longitude[event, order], at)
            if place is None:
                raise BadProfileError("has no position")
            profiles.append(LimbProfile(time, *place, altitude, fields))
        except BadProfileError as error:
            rejected.append(f"(event {event}) {error}")
    return Contents("TIMED/SABER Level 2A", profiles, rejected)


def _midnight(date: float) -> int:
    """Milliseconds since 1970 at the start of a day written yyyyddd."""
    year, day = divmod(date, 1000)
    if not (1970 <= year < 2200 and 1 <= day <= 365 + calendar.isleap(int(year))):
        raise BadProfileError(f"has the date {date:.0f}, which is not yyyyddd")
    return 1000 * calendar.timegm((int(year), 1, int(day), 0, 0, 0))


def _time_of_day(altitude: Array, clock: Array, at: float) -> int:
    """Milliseconds since the event's midnight, which may come to more than a day."""
    known = np.abs(clock) < 2 * _DAY
    if not known.any():
        raise BadProfileError("has no time")
    times = clock[known].astype(float)
    # A clock that starts again within a scan has passed the midnight that ends the event's date.
    times[times < times.max() - _DAY / 2] += _DAY
    return round(float(np.interp(at, altitude[known], times)))


_SABER = Mission("SABER", re.compile(r"SABER_(L2A|Temp).*\.nc(\.gz)?", re.IGNORECASE), 500.0, _read)
