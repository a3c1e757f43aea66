"""COSMIC radio occultations from CDAAC: the products wetPrf, wetPf2 and atmPrf."""

import datetime
import re

import numpy as np
import xarray as xr

from xlidar.io.files.errors import BadFileError, OtherFormatError
from xlidar.io.files.netcdf import NetcdfInput, number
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

_DATE = ("year", "month", "day", "hour", "minute", "second")


def open_cosmic(
    paths: Paths,
    *,
    position_altitude: Physical = "30 km",
    altitude_step: Physical = None,
    max_gap: Physical = "2 km",
    on_error: str = "raise",
    storage_options: Options = None,
) -> xr.Dataset:
    """Read CDAAC's wetPrf, wetPf2 or atmPrf files, one occultation each, into memory.

    atmPrf holds dry temperature, which is too cold in the moist troposphere. It is not mixed
    with the other two. Times are the files' own, which may be GPS time, up to 18 s ahead of UTC.

    Parameters
    ----------
    paths
        As in `open_saber`. The names end in ``_nc``, not ``.nc``.
    position_altitude, altitude_step, max_gap, on_error
        As in `open_saber`, but the step is 100 m by default. Profiles that CDAAC marked bad are
        always left out. It is an error if no profile remains.
    storage_options
        For the driver of a URL.

    Returns
    -------
    xarray.Dataset
        `air_temperature` and `air_pressure` on ``(time, altitude)``, with ``latitude(time)`` and
        ``longitude(time)``.

    Examples
    --------
    A made-up file stands in for one of CDAAC's.

    >>> import xarray as xr
    >>> import xlidar
    >>> levels = {"Temp": ("MSL_alt", [-48.0, -47.0]), "Pres": ("MSL_alt", [13.9, 12.0])}
    >>> date = {"year": 2024, "month": 3, "day": 1, "hour": 15, "minute": 0, "second": 0}
    >>> file = xr.Dataset(levels, {"MSL_alt": [29.0, 30.0]}, {"lat": 19, "lon": 110, **date})
    >>> file.to_netcdf("atmPrf_example_nc")
    >>> cosmic = xlidar.open_cosmic("atmPrf_example_nc")
    >>> cosmic.air_temperature.sel(altitude=30e3).values.round(2)
    array([226.15])
    """
    files = find_files(paths, None, storage_options)
    return open_profiles(_COSMIC, files, position_altitude, altitude_step, max_gap, on_error)


def _read(file: NetcdfInput, at: float) -> Contents:
    # "bad" is text in the files, and "0" would be true.
    if "fileStamp" in file.attrs or "MSL_alt" in file:
        mark = file.attrs.get("bad", 0)
        if number(mark) != 0:
            why = str(file.attrs.get("errstr", "")).strip() or "no reason given"
            raise BadProfileError(f"is marked bad by CDAAC (bad={mark}: {why})")
    for name in ("MSL_alt", "Temp", "Pres"):
        if name not in file:
            raise OtherFormatError(f"is not a COSMIC wetPrf, wetPf2 or atmPrf file: no {name!r}")
    heights = file.values("MSL_alt")
    if heights.ndim != 1:
        raise BadFileError("does not hold one profile in 'MSL_alt'")
    altitude, order = ascending(heights)

    def column(name: str) -> Array:
        return file.values(name, heights.shape)[order].astype(float)

    temperature = column("Temp") + (0 if file.units("Temp").lower() in ("k", "kelvin") else 273.15)
    require_air(altitude, temperature)
    place = None
    if "Lat" in file and "Lon" in file:
        place = tangent_point(altitude, column("Lat"), column("Lon"), at)
    nominal = (np.array([number(file.attrs.get(name))]) for name in ("lat", "lon"))
    place = place or tangent_point(np.array([at]), next(nominal), next(nominal), at)
    if place is None:
        raise BadProfileError("has no position")
    fields = {"air_temperature": temperature, "air_pressure": 100 * column("Pres")}
    title = "COSMIC radio occultation" + ("" if "Vp" in file else ", dry retrieval")
    return Contents(title, [LimbProfile(_time(file), *place, altitude, fields)])


def _time(file: NetcdfInput) -> int:
    """Milliseconds since 1970."""
    *parts, second = (number(file.attrs.get(name)) for name in _DATE)
    try:
        year, month, day, hour, minute = map(int, parts)
        start = datetime.datetime(year, month, day, hour, minute, tzinfo=datetime.UTC)
    except (OverflowError, ValueError):
        start = None
    if start is None or not (1970 <= start.year < 2200 and 0 <= second <= 61):
        raise BadFileError(f"has no valid date in its attributes {', '.join(_DATE)}")
    return round(1000 * (start.timestamp() + second))


_COSMIC = Mission("COSMIC", re.compile(r"(wetPrf|wetPf2|atmPrf)_.*[._]nc(\.gz)?"), 100.0, _read)
