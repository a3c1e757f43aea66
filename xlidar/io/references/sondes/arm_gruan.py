"""The netCDF files of ARM and GRUAN, which hold one flight, sample by sample."""

import numpy as np
import xarray as xr

from xlidar.io.files.cells import known_units
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.netcdf import NetcdfInput, opened
from xlidar.io.references.sondes.cf_times import launch_time
from xlidar.io.references.sondes.fills import unmarked
from xlidar.io.references.sondes.position import AXES, degrees, release_point, written
from xlidar.io.references.sondes.sounding import NO_TIME, Launch, Sounding
from xlidar.model.arguments import utc
from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.model.units import conversion

#: Altitude, geopotential height, the temperature's uncertainty and its coverage factor.
_GRUAN = {
    "RS92-GDP": ("alt", "geopot", "u_temp", 1),
    "RS41-GDP": ("alt_amsl", "alt_gph", "temp_uc", 2),
}


def launches(path: str) -> list[Launch]:
    """The one flight in a file; none if the file is of another kind."""
    with opened(path) as file:
        product = str(file.attrs.get("g.Product.Key", file.attrs.get("g.Product.Code")))
        if product in _GRUAN:
            time, sounding = _gruan(file, product)
        elif all(name in file for name in ("tdry", "pres", "alt")) and (
            "base_time" in file or "site_id" in file.attrs
        ):
            time, sounding = _arm(file)
        else:
            return []
    lost = "has no valid time in base_time and time_offset, or in time" if np.isnat(time) else ""
    return [Launch(time, lambda: sounding, lost=lost)]


def _in(file: NetcdfInput, name: str, units: str, like: str) -> Array:
    """A variable in SI units, which must have a value for each sample of the variable `like`."""
    values = file.values(name, (file.values(like).size,)).astype(float)
    found = conversion(known_units(file.units(name)) or file.units(name), units)
    if found is None:
        raise BadFileError(f"gives {name!r} in {file.units(name)!r}, where {units} is due")
    return values * found[0] + found[1]


def _track(file: NetcdfInput) -> tuple[float, float]:
    names = {axis: axis[:3] for axis in AXES if axis[:3] in file}
    return release_point(
        {axis: degrees(file.values(name), file.units(name)) for axis, name in names.items()}
    )


def _arm_time(file: NetcdfInput) -> np.datetime64:
    # base_time alone is the launch in old files, but midnight in new ones.
    if "base_time" in file and "time_offset" in file:
        offsets = unmarked(file.values("time_offset").astype(float)).ravel()
        first = next(iter(offsets[np.isfinite(offsets)]), np.nan)
        seconds = float(file.values("base_time").flat[0]) + float(first)
        if 1e8 < seconds < 7e9:
            return np.datetime64(round(1e3 * seconds), "ms")
    for name in (name for name in ("time", "time_offset") if name in file):
        times = xr.Variable("sample", file.values(name).ravel(), {"units": file.units(name)})
        if not np.isnat(time := launch_time(times, {})[0]):
            return time
    return NO_TIME


def _arm(file: NetcdfInput) -> tuple[np.datetime64, Sounding]:
    site = " ".join(str(file.attrs.get(key, "")) for key in ("site_id", "facility_id"))
    latitude, longitude = _track(file)
    return _arm_time(file), Sounding(
        f"Radiosonde {site.strip()} (ARM)",
        _in(file, "tdry", "K", "tdry"),
        _in(file, "pres", "Pa", "tdry"),
        # Labelled altitude, but it follows the flight's own hypsometric geopotential height.
        geopotential_height=_in(file, "alt", "m", "tdry"),
        latitude=latitude,
        longitude=longitude,
    )


def _gruan(file: NetcdfInput, product: str) -> tuple[np.datetime64, Sounding]:
    def attribute(*keys: str) -> str:
        return next((str(file.attrs[f"g.{key}"]) for key in keys if f"g.{key}" in file.attrs), "")

    def stated(axis: str) -> Array:
        name = axis.capitalize()
        return degrees(*written(attribute(f"MeasurementSystem.{name}", f"MeasuringSystem.{name}")))

    place = release_point({axis: stated(axis) for axis in AXES})
    altitude, geopotential, uncertainty, coverage = _GRUAN[product]
    try:
        time = utc(attribute("Measurement.StartTime", "Ascent.StartTime"), "the launch").flat[0]
    except LidarError as error:
        raise BadFileError(f"has a bad time: {error}".rstrip(".")) from None
    return np.datetime64(time, "ms"), Sounding(
        f"Radiosonde {attribute('Site.Name', 'General.SiteName')} (GRUAN {product})",
        _in(file, "temp", "K", "temp"),
        _in(file, "press", "Pa", "temp"),
        _in(file, altitude, "m", "temp"),
        _in(file, geopotential, "m", "temp"),
        unmarked(_in(file, uncertainty, "K", "temp")) / coverage,
        *(place if np.isfinite(place).all() else _track(file)),
    )
