"""Model atmospheres at the altitudes, times and places that a user asks for."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere import standard
from xlidar.atmosphere.msis import VERSIONS, Msis
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import with_history
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si, one_of, utc, variable_in_si
from xlidar.model.errors import LidarError
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes

MODELS = (*VERSIONS, "ussa76")

_STANDARD = {
    "air_temperature": standard.standard_temperature,
    "air_pressure": standard.standard_pressure,
    "air_density": standard.standard_density,
    "number_density": standard.standard_number_density,
}


def atmosphere(
    model: str,
    altitude: Physical,
    time: Any = None,
    latitude: Physical = None,
    longitude: Physical = None,
    *,
    f107: float = 150.0,
    f107_mean: float = 150.0,
    ap: float = 4.0,
) -> xr.Dataset:
    """Temperature, pressure and density of a model atmosphere. Nothing is downloaded.

    Parameters
    ----------
    model
        ``"msis00"`` (NRLMSISE-00), ``"msis21"`` (NRLMSIS 2.1, whose licence allows
        non-commercial use only) or ``"ussa76"`` (the 1976 standard; NaN above 120 km).
        ``"msis00_monthly"`` and ``"msis21_monthly"`` are the means over each time's month.
    altitude
        One geometric altitude above sea level, or several.
    time
        One time or several, in UTC unless they carry a zone. The MSIS models need it.
    latitude, longitude
        One value, one for each time, or a DataArray. The MSIS models need them.
    f107, f107_mean, ap
        The daily and 81-day solar flux, and the daily geomagnetic index. They do not move the
        temperature below 70 km.

    Returns
    -------
    xarray.Dataset
        `air_temperature`, `air_pressure`, `air_density` and `number_density`. It serves as the
        `ref` or `seed` of a retrieval.

    References
    ----------
    - Picone et al. (2002), J. Geophys. Res. 107, 1468, doi:10.1029/2002JA009430: NRLMSISE-00.
    - Emmert et al. (2022), J. Geophys. Res. Space Physics 127, e2022JA030896,
      doi:10.1029/2022JA030896: NRLMSIS 2.1.

    Examples
    --------
    >>> import xlidar
    >>> air = xlidar.atmosphere("ussa76", ["30 km", "50 km"])
    >>> air.air_temperature.values.round(2)
    array([226.51, 270.65])
    """
    one_of(model, MODELS, "model")
    levels = variable_in_si(altitude, kinds.ALTITUDE, "altitude")
    if levels.ndim > 1 or levels.size == 0:
        raise LidarError("altitude must be one value or one axis of them.")
    coords = {"altitude": xr.Variable("altitude", np.atleast_1d(levels.values).astype(float))}
    if time is not None:
        times = utc(time, "time")
        if times.ndim > 1:
            raise LidarError("time must be one value or one axis of them.")
        coords["time"] = xr.Variable(("time",)[: times.ndim], times)
    labels: dict[Any, Any] = {}
    for name, value, kind in (
        ("latitude", latitude, kinds.LATITUDE),
        ("longitude", longitude, kinds.LONGITUDE),
    ):
        if value is not None:
            coords[name] = _place(variable_in_si(value, kind, name), name, coords.get("time"))
            labels |= dict(value.indexes) if isinstance(value, xr.DataArray) else {}
    if model == "ussa76":
        label = model
        z = coords["altitude"].values
        fields = {
            name: xr.Variable("altitude", function(z)) for name, function in _STANDARD.items()
        }
    else:
        missing = [name for name in ("time", "latitude", "longitude") if name not in coords]
        if missing:
            raise LidarError(f"{model} needs {' and '.join(missing)}. Give them, or use 'ussa76'.")
        indices = {"f107": f107, "f107_mean": f107_mean, "ap": ap}
        msis = Msis(model, **{k: in_si(v, kinds.NUMBER, k) for k, v in indices.items()})
        label = str(msis)
        outputs = dict.fromkeys(_STANDARD, Output())
        fields = map_profiles(functools.partial(_msis_kernel, msis), coords, outputs)
    result = xr.Dataset(
        {name: (field.dims, field.data, attributes(name)) for name, field in fields.items()},
        labels | {name: (c.dims, c.data, attributes(name)) for name, c in coords.items()},
    )
    result = result if levels.ndim else result.isel(altitude=0)
    return with_history(result, "atmosphere", {"model": label})


def _place(variable: xr.Variable, name: str, time: xr.Variable | None) -> xr.Variable:
    if variable.dims != ("item",):
        return variable
    if time is None or time.shape != variable.shape:
        raise LidarError(f"{name} must be one value, one for each time, or a DataArray.")
    return xr.Variable("time", variable.data)


def _msis_kernel(msis: Msis, **points: Array) -> dict[str, Array]:
    return msis.at(**points)
