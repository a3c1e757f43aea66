"""Ozone: its absorption at lidar wavelengths, and a standard profile."""

from typing import Any

import numpy as np
import numpy.typing as npt

# Wavelength and the distance to which the value serves, in nm; cross-section in m2.
# 308 nm: Malicet et al. 1995 at 228 K. The others: Bogumil et al. 2003 at 223 K.
_CROSS_SECTIONS = (
    (308.0, 0.3, 1.173e-23),  # falls by over a tenth for each nanometre
    (355.0, 3.0, 5.7e-27),
    (387.0, 3.0, 0.0),  # below the noise of the measurements, as at 1064 nm
    (532.0, 3.5, 2.812e-25),  # within 6 % for its rotational Raman lines
    (589.0, 2.0, 4.471e-25),
    (607.0, 2.0, 5.073e-25),
    (1064.0, 5.0, 0.0),
)

# The 1976 standard's mid-latitude profile to 74 km, then AFGL 1986; km and cm-3.
_ALTITUDE = 1e3 * np.r_[0, 1, 2:75:2, 80, 90, 100]
# fmt: off
_NUMBER_DENSITY = 1e6 * np.array([
    1.02e12, 9.2e11, 6.8e11, 5.8e11, 5.7e11, 6.5e11, 1.13e12, 2.02e12, 2.35e12, 2.95e12,
    4.04e12, 4.77e12, 4.86e12, 4.54e12, 4.03e12, 3.24e12, 2.52e12, 2.03e12, 1.58e12, 1.22e12,
    8.73e11, 6.07e11, 3.98e11, 2.74e11, 1.69e11, 1.03e11, 6.64e10, 3.84e10, 2.55e10, 1.61e10,
    1.12e10, 7.33e9, 4.81e9, 3.17e9, 1.72e9, 7.5e8, 5.4e8, 2.2e8, 1.7e8, 1.15e8, 5.0e7, 4.8e6,
])
# fmt: on


def ozone_cross_section(wavelength: npt.ArrayLike) -> npt.NDArray[Any]:
    """The absorption cross-section in m2 at stratospheric temperature.

    It is known near 308, 355, 387, 532, 589, 607 and 1064 nm, and NaN elsewhere.
    """
    nanometres = np.asarray(wavelength, float) * 1e9
    result = np.full(nanometres.shape, np.nan)
    for centre, reach, value in _CROSS_SECTIONS:
        result[np.abs(nanometres - centre) <= reach + 1e-9] = value
    return result


def standard_ozone(altitude: npt.ArrayLike) -> npt.NDArray[Any]:
    """The mid-latitude number density of ozone in m-3, at altitudes in metres; 0 above 100 km."""
    return np.asarray(np.interp(np.asarray(altitude, float), _ALTITUDE, _NUMBER_DENSITY, right=0.0))
