import numpy as np
import pytest
from numpy.testing import assert_allclose

from xlidar.atmosphere.standard import (
    TOP,
    standard_density,
    standard_number_density,
    standard_pressure,
    standard_temperature,
)

FUNCTIONS = [standard_temperature, standard_pressure, standard_density, standard_number_density]

# km, K, Pa, kg m-3, m-3
LAYERS = [
    (0, 288.150, 101325, 1.2250, 2.547e25),
    (5, 255.676, 54048, 0.73643, 1.531e25),
    (10, 223.252, 26500, 0.41351, 8.598e24),
    (15, 216.650, 12112, 0.19476, 4.049e24),
    (25, 221.552, 2549.2, 4.0084e-2, 8.334e23),
    (30, 226.509, 1197.0, 1.8410e-2, 3.828e23),
    (40, 250.350, 287.14, 3.9957e-3, 8.308e22),
    (50, 270.650, 79.779, 1.0269e-3, 2.135e22),
    (60, 247.021, 21.959, 3.0968e-4, 6.439e21),
    (70, 219.585, 5.2209, 8.2829e-5, 1.722e21),
    (77, 204.493, 1.7286, 2.9448e-5, 6.123e20),
    (80, 198.639, 1.0525, 1.8458e-5, 3.838e20),
    (85, 188.893, 0.44568, 8.2195e-6, 1.709e20),
]
UPPER = [
    (86, 186.87, 0.37338, 6.958e-6, 1.44e20),
    (90, 186.87, 0.18359, 3.416e-6, 7.12e19),
    (92, 186.96, 0.12887, 2.393e-6, 4.99e19),
    (95, 188.42, 7.5966e-2, 1.393e-6, 2.92e19),
    (100, 195.08, 3.2011e-2, 5.604e-7, 1.19e19),
    (110, 240.00, 7.1042e-3, 9.708e-8, 2.14e18),
    (120, 360.00, 2.5382e-3, 2.222e-8, 5.10e17),
]


@pytest.mark.parametrize(("table", "kelvin", "number"), [(LAYERS, 1e-3, 5e-4), (UPPER, 1e-2, 7e-3)])
def test_matches_the_published_tables(table, kelvin, number):
    km, temperature, pressure, density, number_density = np.array(table).T
    assert_allclose(standard_temperature(km * 1e3), temperature, atol=kelvin)
    assert_allclose(standard_pressure(km * 1e3), pressure, rtol=1e-4)
    assert_allclose(standard_density(km * 1e3), density, rtol=1e-4)
    assert_allclose(standard_number_density(km * 1e3), number_density, rtol=number)


def test_is_hydrostatic_and_without_steps():
    z = np.arange(-4e3, TOP, 50.0)
    weight = standard_density(z) * 9.80665 * (6356766 / (6356766 + z)) ** 2
    balance = -np.gradient(standard_pressure(z), z, edge_order=2) / weight
    assert_allclose(balance[z < 85e3], 1, atol=3e-4)
    # The published pressures and densities at 95 and 100 km are themselves out of balance.
    (_, _, p0, rho0, _), (_, _, p1, rho1, _) = UPPER[3:5]
    published = (p0 - p1) / (9.5125 * 5e3 * (rho0 - rho1) / np.log(rho0 / rho1))
    assert_allclose(balance[(z > 95e3) & (z < 100e3)], published, atol=5e-3)
    assert_allclose(balance[(z < 95e3) | (z > 100e3)], 1, atol=5e-3)
    assert np.abs(np.diff(np.log(standard_density(z)), 2)).max() < 2e-3


@pytest.mark.parametrize("function", FUNCTIONS)
def test_keeps_the_shape_and_is_nan_outside(function):
    values = function([[-5001, -5000, np.nan], [TOP, TOP + 1, np.inf]])
    assert np.isfinite(values).tolist() == [[False, True, False], [True, False, False]]
    assert function(100e3).shape == ()
