"""Bring a user's time and vertical axes to `time` and ascending `altitude`."""

import re

import numpy as np
import xarray as xr

from xlidar.model.arguments import utc
from xlidar.model.errors import LidarError
from xlidar.model.lookup import find
from xlidar.model.types import Array
from xlidar.model.units import conversion, convert
from xlidar.model.variables import VARIABLES, attributes
from xlidar.numerics.running import median
from xlidar.physics.constants import EARTH_RADIUS

_VERTICAL_NAMES = ("altitude", "alt", "height", "range", "z")

#: An attribute of `range`: it was worked out from the altitudes, which therefore stay fixed.
_DERIVED = "derived_from"

#: How far a sum or mean reaches from its time, and the bounds that `save` makes of that.
OFFSETS, BOUNDS = ("start_offset", "end_offset"), "time_bounds"


def without_bounds(data: xr.Dataset) -> xr.Dataset:
    """The data without the bounds of a saved file, which a shifted clock would leave behind."""
    if "time" not in data.variables or not set(OFFSETS) <= set(data.coords):
        return data
    if BOUNDS not in data.variables and data.variables["time"].attrs.get("bounds") != BOUNDS:
        return data
    data = data.drop_vars(BOUNDS, errors="ignore").copy()
    data.variables["time"].attrs.pop("bounds", None)
    return data


def with_time_axis(data: xr.Dataset) -> xr.Dataset:
    """Name the time coordinate `time`, in UTC, and make it the dimension that it lies along."""
    data = without_bounds(data)
    if "time" in data.variables:
        name: str | None = "time"
    else:
        axes = xr.Dataset(coords={k: v.variable for k, v in data.coords.items() if k != "night"})
        name = find(
            axes,
            "the time",
            accept=lambda v: v.ndim <= 1 and (v.dtype.kind == "M" or _is_cf_time(v)),
            standard_names=("time",),
            cf_coordinate="time",
            usual_names=[str(name).lower() for name in axes.coords],
        )
    if name is None:
        return data
    time = data.variables[name]
    if time.dtype == "datetime64[ns]" and name == "time" and time.dims in ((), ("time",)):
        return data.set_coords("time") if "time" in data.data_vars else data
    if _is_cf_time(time):
        try:
            time = xr.decode_cf(xr.Dataset({"value": time.to_base_variable()})).variables["value"]
        except ValueError:
            raise LidarError(
                f"{name!r} has units {time.attrs['units']!r}, which name no date. "
                "Replace it with dates and times, using assign_coords()."
            ) from None
    if time.dtype.kind in "fium" or time.ndim > 1:
        return data  # not dates, so the dimension is like any other
    values = utc(time.values, name)
    data = data.drop_vars(name)
    if time.ndim and time.dims != ("time",):
        data = data.rename_dims({time.dims[0]: "time"})
    return data.assign_coords(time=xr.Variable(("time",)[: time.ndim], values, attributes("time")))


def _is_cf_time(variable: xr.Variable) -> bool:
    return " since " in str(variable.attrs.get("units", ""))


def has_dates(data: xr.Dataset) -> bool:
    """Whether the data say when they were taken."""
    return "time" in data.coords and data.variables["time"].dtype.kind == "M"


def vertical_axis(data: xr.Dataset) -> tuple[str, str] | None:
    """The vertical coordinate, and what it measures: "altitude", "height" or "range"."""
    if "altitude" in data.variables and data.variables["altitude"].ndim == 1:
        name: str | None = "altitude"
    else:
        # CF counts pressure as vertical too, but only a length can be the axis.
        pressures = [
            key
            for key, variable in data.variables.items()
            if conversion(str(variable.attrs.get("units", "m")), "Pa")
        ]
        name = find(
            data.drop_vars([*VARIABLES, *pressures], errors="ignore"),
            "the vertical axis",
            accept=lambda v: v.ndim == 1 and v.dtype.kind in "fiu" and v.dims != ("time",),
            standard_names=("altitude", "height", "height_above_mean_sea_level"),
            cf_coordinate="vertical",
            usual_names=_VERTICAL_NAMES,
        )
    if name is None:
        return None
    standard_name = str(data.variables[name].attrs.get("standard_name", ""))
    if "geopot" in f"{name} {standard_name}".lower():
        raise LidarError(
            f"{name!r} is geopotential height, but xlidar works in geometric altitude. "
            "Replace it with a coordinate named 'altitude' that holds R * H / (R - H), where H is "
            "this height and R is 6356766 m, and that has only a 'units' attribute."
        )
    units = str(data.variables[name].attrs.get("units", "")).lower().replace(".", "")
    if re.search(r"agl|ground", units):
        return name, "height"
    if re.search(r"asl|msl|sea", units):
        return name, "altitude"
    if standard_name in ("altitude", "height", "height_above_mean_sea_level"):
        return name, "height" if standard_name == "height" else "altitude"
    return name, name.lower() if name.lower() in ("height", "range") else "altitude"


def _metres(variable: xr.Variable, name: str) -> xr.Variable:
    units = variable.attrs.get("units")
    if units is not None and conversion(str(units), "m") is None:
        raise LidarError(
            f"The vertical axis {name!r} has units {units!r}, which is no length. "
            "If its values are in m or km, say so in its 'units' attribute; if not, convert them."
        )
    if units is None and variable.chunks is None and np.abs(variable.values).max(initial=0) < 1e3:
        raise LidarError(
            f"The vertical axis {name!r} has no units, and its values look like kilometres. "
            f"Say so, with data[{name!r}].attrs['units'] = 'km' (or 'm')."
        )
    return convert(variable, "m", name).astype(float, copy=False)


def with_altitude_axis(data: xr.Dataset) -> xr.Dataset:
    """Make ascending `altitude`, in metres, the vertical dimension, with `range` if it is known."""
    found = vertical_axis(data)
    if found is None:
        return data
    name, measures = found
    given = data.variables[name]
    if (name, given.dims) != ("altitude", ("altitude",)) or given.attrs != attributes("altitude"):
        data = _relabelled(data, name, measures)
    altitude = data.variables["altitude"].values
    if altitude.size == 0 or not np.isfinite(altitude).all():
        raise LidarError(
            f"The vertical axis {name!r} is empty or has NaN. Select bins with values."
        )
    if not (np.diff(altitude) > 0).all():
        if np.unique(altitude).size < altitude.size:
            swap = "" if given.dims == (name,) else f".swap_dims({{{given.dims[0]!r}: {name!r}}})"
            raise LidarError(
                f"The vertical axis {name!r} repeats values. If they were rounded, assign the "
                f"exact ones; if bins come twice, use data{swap}.drop_duplicates({name!r})."
            )
        descending = (np.diff(altitude) < 0).all()
        data = data.isel(altitude=slice(None, None, -1) if descending else np.argsort(altitude))
    if "range" not in data.variables:
        return _with_derived_range(data) if "station_altitude" in data.coords else data
    distance = data.variables["range"]
    if distance.attrs.get("units") != "m" or "range" in data.data_vars:
        distance = _metres(distance, "range")
        data = data.assign_coords(range=(distance.dims, distance.data, attributes("range")))
    return _with_whole_range(data)


def _with_whole_range(data: xr.Dataset) -> xr.Dataset:
    """Give the bins that `reindex` has added the range that their altitudes imply."""
    distance = data.variables["range"]
    is_whole = distance.chunks is None and not np.isnan(distance.values).any()
    if is_whole or "altitude" not in distance.dims:
        return data
    axis, z = distance.get_axis_num("altitude"), data.variables["altitude"].values
    if distance.chunks is None:
        values = _filled_range(distance.values, z, axis)
    else:
        lazy = distance.chunk({"altitude": -1}).data
        values = lazy.map_blocks(_filled_range, z, axis, meta=lazy._meta)
    return data.assign_coords(range=(distance.dims, values, distance.attrs))


def _filled_range(distance: Array, z: Array, axis: int) -> Array:
    def filled(row: Array) -> Array:
        known = np.flatnonzero(~np.isnan(row))
        if not 2 <= known.size < row.size:
            return row
        slope = (row[known[-1]] - row[known[0]]) / (z[known[-1]] - z[known[0]])
        line = slope * z + np.interp(z, z[known], (row - slope * z)[known])
        return np.where(np.isnan(row), line, row)

    return np.apply_along_axis(filled, axis, distance)


def _relabelled(data: xr.Dataset, name: str, measures: str) -> xr.Dataset:
    given = _metres(data.variables[name].to_base_variable().compute(), name)
    values = -given.values if given.attrs.get("positive") == "down" else given.values
    if measures != "altitude" and "station_altitude" not in data.coords:
        raise LidarError(
            f"{name!r} is measured from the station, whose altitude is not known. "
            "Give your own, as in .lidar.assign_instrument(station_altitude='375 m')."
        )
    data = data.drop_vars([name, "altitude"], errors="ignore")
    if given.dims != ("altitude",):
        data = data.rename_dims({given.dims[0]: "altitude"})
    if measures == "altitude":
        return data.assign_coords(altitude=("altitude", values, attributes("altitude")))
    if measures == "height":
        values = values / np.cos(np.radians(_single(data, "zenith_angle")))
    return with_geometry(data.assign_coords(range=("altitude", values, attributes("range"))))


def _single(data: xr.Dataset, name: str) -> float:
    """The one value of a coordinate that fixes the altitude grid; 0 where it is not known."""
    values = np.unique(np.nan_to_num(data.variables[name].values)) if name in data.coords else [0]
    if len(values) > 1:
        raise LidarError(
            f"{name} takes several values, so the profiles share no altitude grid. "
            f"Select the profiles of one {name} at a time."
        )
    return float(values[0])


def with_geometry(data: xr.Dataset, *, earth_curvature: bool | None = None) -> xr.Dataset:
    """Recompute `altitude` from `range`, or the other way round if the altitudes came first."""
    distance = data.variables.get("range")
    if earth_curvature is None:
        earth_curvature = distance is not None and distance.attrs.get("earth") == "curved"
    if distance is None or _DERIVED in distance.attrs:
        known = "station_altitude" in data.coords
        return _with_derived_range(data, earth_curvature) if known else data
    station, cosine = (
        _single(data, "station_altitude"),
        np.cos(np.radians(_single(data, "zenith_angle"))),
    )
    r = distance.values
    height = r * cosine
    if earth_curvature:
        radius = EARTH_RADIUS + station
        height = np.sqrt(radius**2 + r**2 + 2 * radius * height) - radius
    return data.assign_coords(
        altitude=("altitude", station + height, attributes("altitude")),
        range=("altitude", r, _range_attributes(earth_curvature)),
    )


def with_loaded_range(data: xr.Dataset) -> xr.Dataset:
    """Spare `with_geometry` a dask computation: a lazy `range` follows from the altitudes too."""
    distance = data.variables.get("range")
    if distance is None or distance.chunks is None or "station_altitude" not in data.coords:
        return data
    if "altitude" not in data.indexes or data.variables["altitude"].attrs != attributes("altitude"):
        return data
    placed = data.assign_coords(station_altitude=data.variables["station_altitude"].fillna(0))
    derived = _with_derived_range(placed, distance.attrs.get("earth") == "curved").variables[
        "range"
    ]
    return data.assign_coords(range=(derived.dims, derived.data, distance.attrs))


def _with_derived_range(data: xr.Dataset, earth_curvature: bool = False) -> xr.Dataset:
    station = data.variables["station_altitude"]
    height = data.variables["altitude"].to_base_variable() - station
    cosine = np.cos(np.radians(data.variables.get("zenith_angle", 0.0)))
    distance = height / cosine
    if earth_curvature:
        radius = EARTH_RADIUS + station
        distance = (
            (radius * cosine) ** 2 + height * (height + 2 * radius)
        ) ** 0.5 - radius * cosine
    attrs = {**_range_attributes(earth_curvature), _DERIVED: "altitude"}
    return data.assign_coords(range=(distance.dims, distance.data, attrs))


def _range_attributes(earth_curvature: bool) -> dict[str, str]:
    return attributes("range") | ({"earth": "curved"} if earth_curvature else {})


def altitudes(data: xr.Dataset) -> Array:
    """The altitudes of data in our model, which must have at least two."""
    if "altitude" not in data.indexes and "bin" in data.dims:
        raise LidarError(
            "The data lie along 'bin', whose length is not known. Give it to open_raw(), as in "
            "bin_width='7.5 m', or add a coordinate 'range' with a 'units' attribute."
        )
    if "altitude" not in data.indexes:
        raise LidarError(
            f"No vertical axis was found among {', '.join(map(repr, data.coords)) or 'nothing'}. "
            "Name a coordinate 'altitude' if it counts from sea level, 'height' if from the "
            "station, or 'range' if along the beam, and give it a 'units' attribute. "
            "It must have one dimension, "
            "other than time: select one profile if each has altitudes of its own."
        )
    if data.sizes["altitude"] < 2:
        raise LidarError("The data have one altitude, but this needs a profile. Select more bins.")
    return data.variables["altitude"].values


def bin_height(altitude: Array) -> float:
    """The usual distance between neighbouring altitudes."""
    return median(np.diff(altitude))


def bin_spacing(data: xr.Dataset) -> xr.Variable:
    """The distance between bins along the beam, in the middle of the record."""
    distance = data.variables.get("range", data.variables["altitude"]).to_base_variable()
    middle = altitudes(data).size // 2
    return distance.isel(altitude=middle) - distance.isel(altitude=middle - 1)


def even_bin_height(altitude: Array, purpose: str) -> float:
    """The distance between altitudes, for work that needs it to be the same throughout."""
    steps, height = np.diff(altitude), bin_height(altitude)
    if np.abs(steps / height - 1).max() > 0.1:
        raise LidarError(
            f"{purpose} needs evenly spaced altitudes, but the steps run from {steps.min():g} to "
            f"{steps.max():g} m. Select an even part, reindex so that missing bins are NaN, or "
            "bring a product to even steps with .lidar.regrid('1 km')."
        )
    return height


def is_ranged(data: xr.Dataset) -> bool:
    """Whether the data were recorded along `range`, from which their altitudes follow."""
    return "range" in data.coords and _DERIVED not in data.variables["range"].attrs
