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


@pytest.fixture(scope="module", params=[None, "3 min"], ids=["plain", "sliding"])
def kelvin(counts, request):
    """Nights of unlike length and step: with a pause, with holes, weak, of one profile, empty."""
    counts = counts.copy()
    counts[NIGHTS[2]] = np.random.default_rng(0).poisson(counts[NIGHTS[2]] / 300)
    kept = np.r_[0:10, 22:40, 40:80:2, 80:120, 120, 160:200]
    return (
        counts[kept]
        .lidar.integrate("6 min", altitude="1 km", step=request.param)
        .lidar.temperature()
    )


def each_night(data):
    return [night for _, night in data.groupby(data.time.dt.date.rename("date"))]


@pytest.mark.parametrize("background", ["nightly_mean", "polynomial"])
def test_perturbations_are_those_of_each_night_alone(kelvin, background):
    together = kelvin.lidar.perturbation(background)
    alone = [night.lidar.perturbation(background) for night in each_night(kelvin)]
    assert len(alone) == 5
    assert together.perturbation.count() > 1000
    for name in ("perturbation", "perturbation_uncertainty", "quality_flag"):
        expected = np.concatenate([one[name] for one in alone])
        np.testing.assert_allclose(together[name], expected, 1e-9, 1e-12)


@pytest.mark.parametrize("denoise", [True, "gong"])
def test_spectra_are_those_of_each_night_alone(kelvin, denoise):
    together = kelvin.lidar.gw_spectrum(denoise=denoise)
    assert together.dominant_period.count() >= 2
    for number, night in enumerate(each_night(kelvin)):
        alone = night.lidar.gw_spectrum(denoise=denoise)
        own = together.isel(night=[number]).sel(frequency=alone.frequency)
        for name in ("mean_vertical_spectrum", "frequency_spectrum", "quality_flag"):
            np.testing.assert_allclose(own[name], alone[name], 1e-6, 1e-15)
