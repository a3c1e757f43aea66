import numpy as np
from numpy.testing import assert_allclose

from xlidar.physics.scattering import molecular_lidar_ratio, rayleigh_cross_section

WAVELENGTHS = 1e-9 * np.array([308, 355, 387, 532, 589, 607, 1064])


def test_cross_section_matches_bodhaine():
    table = [5.047e-30, 2.759e-30, 1.921e-30, 5.167e-31, 3.411e-31, 3.018e-31, 3.130e-32]
    assert_allclose(rayleigh_cross_section(WAVELENGTHS), table, rtol=3e-4)


def test_cross_section_follows_bucholtz_into_the_infrared():
    um = np.array([0.532, 1.064, 1.57, 2.05])
    bucholtz = 4.01061e-32 * um ** -(3.99668 + 1.10298e-3 * um + 2.71393e-2 / um)
    assert_allclose(rayleigh_cross_section(um * 1e-6), bucholtz, rtol=1e-2)


def test_lidar_ratios():
    total = [8.512, 8.506, 8.503, 8.497, 8.496, 8.495, 8.492]
    cabannes = [8.759, 8.740, 8.731, 8.713, 8.710, 8.709, 8.701]
    assert_allclose(molecular_lidar_ratio(WAVELENGTHS), total, atol=1e-3)
    assert_allclose(molecular_lidar_ratio(WAVELENGTHS, cabannes=True), cabannes, atol=1e-3)
