"""The troposphere of the 1976 standard atmosphere, for sonde files of known content."""

import numpy as np

from xlidar.physics.gravity import geometric_altitude

HEIGHTS = np.array([120.0, 800, 1500, 3100, 5600, 9200, 10400])
TIME = np.datetime64("2020-03-14T12:00")
PLACE = (39.8, -116.47)


def levels(heights=HEIGHTS):
    """Geopotential m, hPa and Celsius."""
    kelvin = 288.15 - 0.0065 * np.asarray(heights, float)
    hpa = 1013.25 * (kelvin / 288.15) ** 5.25588
    return np.c_[heights, hpa.round(2), (kelvin - 273.15).round(2)]


def assert_standard(sonde, heights=HEIGHTS, time=TIME, place=PLACE):
    z, p, t = levels(heights).T
    np.testing.assert_allclose(sonde.altitude, geometric_altitude(place[0], z), atol=0.01)
    np.testing.assert_allclose(sonde.air_pressure, 100 * p, rtol=1e-6)
    np.testing.assert_allclose(sonde.air_temperature, t + 273.15, atol=1e-4)
    np.testing.assert_allclose([sonde.latitude, sonde.longitude], place, atol=1e-4)
    assert sonde.time == time
