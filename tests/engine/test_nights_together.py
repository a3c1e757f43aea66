"""A night's result does not depend on the nights that go through a kernel with it."""

import numpy as np
import pytest
import xarray as xr

import xlidar
from xlidar import Flag

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.LidarWarning")
NIGHTS = [slice(first, first + 40) for first in range(0, 200, 40)]


@pytest.fixture(scope="module")
def counts():
    """Five nights: sound, with holes, without shots, after a running mean, and empty."""
    dates = np.datetime64("2001-01-01") + np.arange(5)
    counts = xlidar.simulate.rayleigh(nights=dates, night_length="2 h").counts.astype(float)
    counts[45] = counts[50, 300:320] = counts[NIGHTS[4]] = np.nan
    counts[NIGHTS[3]] = counts[NIGHTS[3]].rolling(time=4, min_periods=1).mean().values
    shots = counts.shots.broadcast_like(counts.time).copy()
    shots[47] = shots[NIGHTS[2]] = 0
    return counts.assign_coords(shots=shots)


@pytest.mark.parametrize("options", [{"time": "15 min", "altitude": "300 m"}, {"time": "night"}])
def test_sums_are_those_of_each_night_alone(counts, options):
    together = counts.lidar.integrate(**options)
    alone = [counts[night].lidar.integrate(**options) for night in NIGHTS]
    for name in ("counts", "counts_uncertainty", "quality_flag", "shots"):
        np.testing.assert_allclose(together[name], np.concatenate([a[name] for a in alone]), 1e-12)


def test_only_the_night_that_was_averaged_is_flagged_so(counts):
    flag = counts.lidar.integrate("night").quality_flag
    assert (flag & Flag.RESAMPLED.value).any("altitude").values.tolist() == [0, 0, 0, 1, 0]


def test_a_profile_without_time_goes_with_data_that_have_it(counts):
    data = xr.Dataset({"counts": counts.isel(time=0, drop=True)}, {"time": counts.time.values})
    summed = data.lidar.integrate(altitude="300 m").counts
    np.testing.assert_array_equal(summed, counts[0].lidar.integrate(altitude="300 m").counts)
