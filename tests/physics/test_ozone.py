import numpy as np
from numpy.testing import assert_allclose

from xlidar.physics.ozone import ozone_cross_section, standard_ozone


def test_column_and_its_optical_depth():
    z = np.arange(0, 74001, 100.0)
    column = np.trapezoid(standard_ozone(z), z)
    assert_allclose(column / 2.6867e20, 349.2, atol=0.1)
    assert_allclose(column * ozone_cross_section(532e-9), 0.026, atol=5e-4)


def test_profile():
    values = standard_ozone([22e3, 41e3, 74e3, 90e3, 101e3])
    assert_allclose(values, [4.86e18, 5.025e17, 1.7e14, 5e13, 0])


def test_cross_section_is_nan_away_from_the_table():
    nanometres = np.array([307.9, 309, 354.7, 450, 589.16, 1064.2, np.nan])
    expected = [1.173e-23, np.nan, 5.7e-27, np.nan, 4.471e-25, 0, np.nan]
    assert_allclose(ozone_cross_section(nanometres * 1e-9), expected)
