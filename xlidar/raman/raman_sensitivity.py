"""What errors of the calibration constants do to the temperature."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, bins_in, in_si, variable_in_si, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.flags import FLAG_DTYPE, Flag, anywhere, flag_where
from xlidar.model.packed import Output
from xlidar.model.recognition import input_name
from xlidar.model.types import Array, Physical, Window
from xlidar.numerics.running import mean_where
from xlidar.raman import coefficients
from xlidar.raman.law import Constants
from xlidar.raman.raman_temperature import raman_temperature
from xlidar.uncertainty.noise import bits_of

_ERROR = Kind("a fraction", "1", "4 %", limits=(-0.5, 0.5), doubtful=(0.5, np.inf))
#: The paper's grid.
_ERRORS = tuple(percent / 100 for percent in range(-4, 5))


@operation
def raman_sensitivity(
    data: xr.Dataset,
    calibration: xr.Dataset | None = None,
    *,
    a: Physical = None,
    b: Physical = None,
    low: Any = None,
    high: Any = None,
    errors: Any = _ERRORS,
    altitude: Window | None = None,
    tolerance: Physical = "3 K",
) -> xr.Dataset:
    """The change of a temperature profile for a grid of errors in a and b (Liu et al. 2016).

    An error of 4 % makes ``1.04 a``, and ``b + 0.04 |b|``.

    Parameters
    ----------
    calibration, a, b, low, high
        As in `raman_temperature`. The data are counts, or a temperature profile; the result of
        `raman_temperature` brings its own constants.
    errors
        The relative errors to try, for both constants.
    altitude
        The altitudes to average over; by default all, less those flagged as weak or too near.
    tolerance
        The mean change that is counted as acceptable.

    Returns
    -------
    xarray.Dataset
        On ``(a_error, b_error)``: `mean_difference`, and as its uncertainty its standard
        deviation over altitude. `share_within` the tolerance, and a flag.

    References
    ----------
    - Liu et al. (2016), Spectroscopy and Spectral Analysis 36, 1978.

    Examples
    --------
    Errors of opposite sign in a and b nearly cancel.

    >>> import numpy as np
    >>> import xlidar
    >>> air = xlidar.atmosphere("ussa76", np.arange(1e3, 8e3, 100))
    >>> grid = air.lidar.raman_sensitivity(a=878.13, b=-3.19, errors=[-0.04, 0.04])
    >>> grid.mean_difference.values.round(1)
    array([[-19.4,  -0.6],
           [  0.6,  21. ]])
    """
    if "air_temperature" not in data.data_vars and "counts" in data.data_vars:
        data = raman_temperature(data, calibration, low=low, high=high, a=a, b=b)
        calibration = a = b = None
    input_name(data, "raman_sensitivity", "air_temperature")
    own = calibration is None and a is None and b is None and "a" in data.data_vars
    used = data if own else coefficients.for_profiles(data, calibration, a, b)
    z = altitudes(data)
    limits = None if altitude is None else window_in_si(altitude, kinds.ALTITUDE, "altitude")
    temperature = data.variables["air_temperature"]
    flag = bits_of(data.variables.get("quality_flag", xr.Variable((), 0)))
    if limits is not None:
        temperature = temperature.isel(altitude=bins_in(limits, z, "altitude"))
    else:
        doubtful = (Flag.WEAK_SIGNAL | Flag.INCOMPLETE_OVERLAP).value
        temperature = temperature.where(flag & doubtful == 0)
    grid = np.atleast_1d(variable_in_si(errors, _ERROR, "errors").values).astype(float)
    limit = in_si(tolerance, kinds.TEMPERATURE_DIFFERENCE, "tolerance")
    both = Output(("a_error", "b_error"))
    fields = map_profiles(
        functools.partial(_changes, grid, limit),
        {"temperature": temperature, "calibration": coefficients.packed(used), "flag": flag},
        {
            **dict.fromkeys(("mean_difference", "mean_difference_uncertainty"), both),
            "share_within": Output(()),
            "quality_flag": Output((), FLAG_DTYPE),
        },
        dict.fromkeys(both.dims, grid.size),
    )
    parameters = {
        "a": used.variables["a"],
        "b": used.variables["b"],
        "altitude": limits,
        "tolerance": limit,
    }
    coords = dict.fromkeys(both.dims, grid)
    return product(
        data, None, "raman_sensitivity", fields, coords=coords, units="K", parameters=parameters
    )


def _changes(
    grid: Array, tolerance: float, temperature: Array, calibration: Constants, flag: Array
) -> dict[str, Array]:
    log_ratio = calibration.log_ratio(temperature.astype(float))
    present = np.isfinite(log_ratio)
    count = present.sum(axis=1)
    mean, spread = np.empty((2, len(log_ratio), grid.size, grid.size))
    for i, j in np.ndindex(grid.size, grid.size):
        values = calibration.values.copy()
        values[:, :2] += np.abs(values[:, :2]) * grid[[i, j]]
        change = Constants(values, calibration.covariance).temperature(log_ratio)[0] - temperature
        mean[:, i, j] = mean_where(change, present)[:, 0]
        spread[:, i, j] = mean_where((change - mean[:, i, j, None]) ** 2, present)[:, 0]
    empty = count[:, None] == 0
    return {
        "mean_difference": mean,
        "mean_difference_uncertainty": np.sqrt(spread),
        "share_within": np.where(
            empty, np.nan, (np.abs(mean) <= tolerance).mean(axis=(1, 2))[:, None]
        ),
        "quality_flag": flag_where(empty, Flag.MISSING_DATA) | anywhere(flag, Flag.RESAMPLED, 1),
    }
