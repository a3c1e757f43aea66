"""The iteration for the transmission, against an atmosphere whose optical depth is analytic."""

import numpy as np
import pytest
import xarray as xr

from tests import forward
from xlidar.rayleigh.scaling import Scaling, Weights, scaled


@pytest.mark.parametrize("whole_depth", [0.0, 0.01, 0.3])
def test_an_exponential_atmosphere_is_recovered(whole_depth):
    z, height = np.arange(0, 60e3, 20.0), 7e3
    density = np.exp(-z / height)
    depth = whole_depth * (1 - density)
    scaling = Scaling.on(z, slice(0, z.size), 20.0, 1e-10, is_point=False)
    found = scaled(
        scaling,
        5 * (density * np.exp(-2 * depth))[None],
        np.ones((1, z.size)),
        np.diff(z)[None] * whole_depth / height,
        Weights(2000, 1 / density[None, 2000:2001]),
    )
    # The trapezoids err by a twelfth of the square of a step over the scale height, or 7e-7.
    np.testing.assert_allclose(found.density[0], density, rtol=1e-6)
    np.testing.assert_allclose(found.depth[0], depth, rtol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_temperature_from_counts_is_that_from_the_steps_one_by_one(lazy):
    """On the way there, no totals are worked out, and errors only where there is a density."""
    counts = forward.drawn(forward.expected_counts(), 4).astype(float)
    counts[1, 300:302] = counts[2] = np.nan
    counts = counts.chunk(time=2) if lazy else counts
    stepwise = counts.lidar.subtract_background().lidar.density().lidar.temperature(budget=True)
    direct = counts.lidar.temperature(budget=True).compute()
    assert direct.air_temperature[0].count() > 50
    xr.testing.assert_equal(direct, stepwise.compute())


@pytest.mark.parametrize("word", [2.0**32 - 1, 9.969209968386869e36], ids=["corrupt", "unwritten"])
def test_one_wild_bin_does_not_scale_the_density_above_it(word):
    counts = forward.drawn(forward.expected_counts(level=1e5), 1)
    wild = counts.where(
        counts.altitude != counts.altitude.sel(altitude=70e3, method="nearest"), word
    )
    found, clean = (one.lidar.density().sel(altitude=slice(76e3, None)) for one in (wild, counts))
    np.testing.assert_allclose(found.air_density, clean.air_density, rtol=1e-3)
    np.testing.assert_array_equal(found.quality_flag, clean.quality_flag)
