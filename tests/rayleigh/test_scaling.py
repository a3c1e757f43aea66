"""The iteration for the transmission, against an atmosphere whose optical depth is analytic."""

import numpy as np
import pytest
import xarray as xr

from tests import forward
from xlidar.engine.operation import standardize
from xlidar.rayleigh.density import mass_density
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


def test_the_mass_density_lacks_only_the_number_density():
    signal = forward.drawn(forward.expected_counts(), 2).lidar.subtract_background()
    whole, part = signal.lidar.density(), mass_density(standardize(signal))
    numbers = [name for name in whole.data_vars if name.startswith("number_density")]
    assert len(numbers) == 3
    xr.testing.assert_equal(
        part.reset_coords(drop=True), whole.drop_vars(numbers).reset_coords(drop=True)
    )


@pytest.mark.parametrize("word", [2.0**32 - 1, 9.969209968386869e36], ids=["corrupt", "unwritten"])
def test_one_wild_bin_does_not_scale_the_density_above_it(word):
    counts = forward.drawn(forward.expected_counts(level=1e5), 1)
    wild = counts.where(
        counts.altitude != counts.altitude.sel(altitude=70e3, method="nearest"), word
    )
    found, clean = (one.lidar.density().sel(altitude=slice(76e3, None)) for one in (wild, counts))
    np.testing.assert_allclose(found.air_density, clean.air_density, rtol=1e-3)
    np.testing.assert_array_equal(found.quality_flag, clean.quality_flag)
