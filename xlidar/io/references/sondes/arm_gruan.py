"""The netCDF files of ARM and GRUAN, which hold one flight, sample by sample."""

import re

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.netcdf import NetcdfInput, opened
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
    """The one flight in a file."""
    with opened(path) as file:
        product = str(file.attrs.get("g.Product.Key", file.attrs.get("g.Product.Code")))
        if product in _GRUAN:
            time, sounding = _gruan(file, product)
        elif "tdry" in file:
            time, sounding = _arm(file)
        else:
            raise BadFileError(
                f"is netCDF, but no sonde of ARM or GRUAN ({', '.join(_GRUAN)}). Open it with "
                "xarray.open_dataset: any profile with CF names serves as a sonde"
            )
    return [Launch(time, lambda: sounding)]


def _in(file: NetcdfInput, name: str, units: str) -> Array:
    found = conversion(file.units(name), units)
    if found is None:
        raise BadFileError(f"gives {name!r} in {file.units(name)!r}, where {units} is due")
    return file.values(name, (file.values("time").size,)).astype(float) * found[0] + found[1]


def _first(values: Array) -> float:
    return float(next(iter(values[np.isfinite(values)]), np.nan))


def _arm(file: NetcdfInput) -> tuple[np.datetime64, Sounding]:
    # base_time alone is the launch in old files, but midnight in new ones.
    seconds = _first(file.values("base_time")) + _first(file.values("time_offset"))
    site = " ".join(str(file.attrs.get(key, "")) for key in ("site_id", "facility_id"))
    return np.datetime64(round(1e3 * seconds), "ms") if 0 < seconds < 7e9 else NO_TIME, Sounding(
        f"Radiosonde {site.strip()} (ARM)",
        _in(file, "tdry", "K"),
        _in(file, "pres", "Pa"),
        # Labelled altitude, but it follows the flight's own hypsometric geopotential height.
        geopotential_height=_in(file, "alt", "m"),
        latitude=_first(file.values("lat")),
        longitude=_first(file.values("lon")),
    )


def _gruan(file: NetcdfInput, product: str) -> tuple[np.datetime64, Sounding]:
    def attribute(*keys: str) -> str:
        return next((str(file.attrs[f"g.{key}"]) for key in keys if f"g.{key}" in file.attrs), "")

    def degrees(name: str, variable: str) -> float:
        text = attribute(f"MeasurementSystem.{name}", f"MeasuringSystem.{name}")
        if match := re.fullmatch(r"(-?\d+\.?\d*) ?°? ?([NESW]?)", text):
            return float(match[1]) * (-1 if match[2] in ("S", "W") else 1)
        return _first(file.values(variable))

    altitude, geopotential, uncertainty, coverage = _GRUAN[product]
    try:
        time = utc(attribute("Measurement.StartTime", "Ascent.StartTime"), "the launch").flat[0]
    except LidarError as error:
        raise BadFileError(f"has a bad time: {error}".rstrip(".")) from None
    return np.datetime64(time, "ms"), Sounding(
        f"Radiosonde {attribute('Site.Name', 'General.SiteName')} (GRUAN {product})",
        _in(file, "temp", "K"),
        _in(file, "press", "Pa"),
        _in(file, altitude, "m"),
        _in(file, geopotential, "m"),
        _in(file, uncertainty, "K") / coverage,
        degrees("Latitude", "lat"),
        degrees("Longitude", "lon"),
    )
