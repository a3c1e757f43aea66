"""Normal gravity of the WGS 84 ellipsoid."""

from typing import Any

import numpy as np
import numpy.typing as npt

from xlidar.physics.constants import STANDARD_GRAVITY

_SEMI_MAJOR_AXIS = 6_378_137.0
_FLATTENING = 1 / 298.257223563
_EQUATORIAL_GRAVITY = 9.7803253359
_SOMIGLIANA = 1.93185265241e-3
#: Centrifugal over gravitational acceleration at the equator.
_ROTATION = 3.44978650684e-3

#: Where gravity at sea level has its standard value.
STANDARD_LATITUDE = 45.5


def gravity(latitude_degrees: npt.ArrayLike, altitude: npt.ArrayLike) -> npt.NDArray[Any]:
    """The acceleration of gravity in m s-2, at a geometric altitude in metres."""
    surface, radius = _surface_and_radius(latitude_degrees)
    return np.asarray(surface * (radius / (radius + np.asarray(altitude, float))) ** 2)


def geometric_altitude(
    latitude_degrees: npt.ArrayLike, geopotential_height: npt.ArrayLike
) -> npt.NDArray[Any]:
    """The altitude in metres up to which `gravity` does the work of a geopotential height."""
    surface, radius = _surface_and_radius(latitude_degrees)
    height = np.asarray(geopotential_height, float) * STANDARD_GRAVITY / surface
    return np.asarray(radius * height / (radius - height))


def _surface_and_radius(latitude_degrees: npt.ArrayLike) -> tuple[Any, Any]:
    sine_squared = np.sin(np.radians(np.asarray(latitude_degrees, float))) ** 2
    surface = (
        _EQUATORIAL_GRAVITY
        * (1 + _SOMIGLIANA * sine_squared)
        / np.sqrt(1 - _FLATTENING * (2 - _FLATTENING) * sine_squared)
    )
    # An inverse square about the radius that gives the ellipsoid's own vertical gradient.
    radius = _SEMI_MAJOR_AXIS / (1 + _FLATTENING + _ROTATION - 2 * _FLATTENING * sine_squared)
    return surface, radius
