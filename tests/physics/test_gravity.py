import numpy as np
from numpy.testing import assert_allclose

from xlidar.physics.gravity import gravity


def test_surface_values_of_wgs84():
    assert_allclose(gravity([0, 45, -90], 0), [9.7803253, 9.8061978, 9.8321849], atol=2e-7)


def test_free_air_gradient():
    assert_allclose(gravity(45, 0) - gravity(45, 1), 3.086e-6, rtol=3e-4)


def test_agrees_aloft_with_the_1976_standard_and_broadcasts():
    assert_allclose(gravity(45.5425, [50e3, 100e3]), [9.6542, 9.5052], atol=2e-4)
    assert gravity(np.zeros((3, 1)), np.zeros(5)).shape == (3, 5)
