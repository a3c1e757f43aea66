"""A user's range-corrected signal, on any scale, serves where only the shape matters."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests import forward
from tests.aerosol import sky
from tests.forward import between
from xlidar import Flag, LidarError

DUST, CLOUD = sky.layer(0.15, 3e3, 400), sky.layer(0.5, 6e3, 60)


def corrected(counts, scale=1e-9, background=0):
    """As a user makes it, with the photon noise as its uncertainty."""
    counts = counts.lidar.assign_instrument().counts
    factor = scale * counts.range**2
    values = {"rcs": counts - background, "rcs_uncertainty": np.sqrt(counts)}
    return xr.Dataset({k: (v * factor).drop_attrs(deep=False) for k, v in values.items()})


@pytest.mark.parametrize("scale", [1e-20, 1e6])
@pytest.mark.parametrize("zenith", [0, 40])
def test_fernald(scale, zenith):
    signal = corrected(sky.counts((DUST, 50), sky=0, top=20e3, zenith=zenith), scale)
    result = signal.chunk().lidar.fernald(50, ref=sky.AIR)
    assert result.aod.chunks is not None
    assert result.aod.compute() == pytest.approx(0.15, abs=0.002)
    assert result.column_flag == 0


def test_cloud_mask():
    cloudy = corrected(sky.counts((DUST, 50), (CLOUD, 18), sky=0, top=20e3))
    bases = cloudy.lidar.cloud_mask(sky.AIR).cloud_base.dropna("layer") - forward.STATION
    assert bases.size == 1
    assert 5.7e3 < bases[0] < 5.95e3
    clear = corrected(sky.counts((DUST, 50), sky=0, top=20e3))
    assert not clear.lidar.cloud_mask(sky.AIR).cloud.any()


def test_density_and_temperature():
    signal = corrected(forward.expected_counts(level=1e7), background=20)
    truth = forward.truth(np.arange(0, 130e3, 100))
    air = between(signal.lidar.density(truth), 30, 70)
    assert_allclose(air.air_density, forward.truth(air.altitude).air_density, rtol=2e-3)
    air = between(signal.lidar.temperature(seed=truth), 30, 70)
    assert_allclose(air.air_temperature, forward.wavy_temperature(air.altitude), atol=0.5)
    assert not air.quality_flag.any()


@pytest.mark.parametrize("is_stated", [True, False])
def test_the_uncertainty_is_the_scatter(is_stated):
    signal = corrected(forward.drawn(forward.expected_counts(), 200), background=20)
    result = (signal if is_stated else signal.rcs).lidar.density("ussa76", ref_altitude="40 km")
    result = between(result, 45, 65)
    ratio = result.air_density.std("time") / result.air_density_uncertainty_random.mean("time")
    assert ratio.mean() == pytest.approx(1, abs=0.07)


def test_a_bin_at_the_lidar_is_flagged():
    distance = np.arange(0, 3000, 15.0)
    signal = xr.DataArray(1 + distance % 4, {"range": distance}, name="rcs")
    result = signal.lidar.assign_instrument(station_altitude=0).lidar.snr()
    assert np.isnan(result.snr[0])
    assert result.quality_flag[0] & Flag.OUTSIDE_RANGE


@pytest.mark.parametrize("method", ["subtract_background", "correct_dead_time"])
def test_what_needs_photons_refuses(method):
    with pytest.raises(LidarError, match="recorded counts"):
        getattr(corrected(forward.expected_counts()).lidar, method)()
