"""What the weight of the air rests on, in either retrieval of temperature."""

import xarray as xr

from xlidar.model.errors import warn
from xlidar.model.instrument import knows
from xlidar.physics.gravity import STANDARD_LATITUDE

#: Relative standard uncertainties: of the molar mass; of gravity at a known latitude, and at any.
MOLAR_MASS_UNCERTAINTY = 2e-4
_GRAVITY_UNCERTAINTY, _GRAVITY_SPREAD = 2e-4, 0.0019


def latitude_for_gravity(data: xr.Dataset) -> tuple[xr.Variable, float]:
    """The latitude, or a usual one with a warning; and the uncertainty of gravity there."""
    if knows(data, "latitude"):
        return data.variables["latitude"], _GRAVITY_UNCERTAINTY
    warn(
        "The latitude is not known, so standard gravity is used, which can be 0.3 % (0.7 K) "
        "off. Give it with .lidar.assign_instrument(latitude=...)."
    )
    return xr.Variable((), STANDARD_LATITUDE), _GRAVITY_SPREAD
