"""The ozone over a simulated lidar."""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.physics.ozone import ozone_cross_section, standard_ozone
from xlidar.simulate.air import single_profile


def ozone_absorption(ozone: Any, wavelength: float, altitude: Array) -> Array:
    """A user's argument as an absorption coefficient, in m-1."""
    if ozone is None or ozone is False:
        return np.zeros(altitude.shape)
    cross_section = ozone_cross_section(wavelength)
    if np.isnan(cross_section):
        raise LidarError(
            f"The absorption of ozone at {wavelength * 1e9:g} nm is not known. Give ozone=None."
        )
    if isinstance(ozone, xr.DataArray):
        named = ozone.rename("number_density").copy(deep=False)
        named.attrs = {"units": "m-3", **ozone.attrs}
        profile = single_profile(named, "number_density", "ozone")
        density = np.interp(altitude, profile["altitude"], profile["number_density"], 0, 0)
        return np.asarray(cross_section * density)
    if ozone is not True:
        one_of(ozone, ("standard",), "ozone")
    return np.asarray(cross_section * standard_ozone(altitude))
