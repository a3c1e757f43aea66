import numpy as np
import pytest
import xarray as xr

from xlidar import Flag, LidarError

HOUR = 3600.0


def station(hours=12, nights=40, draws=1, longitude=110.0, noise=1.0, seed=0):
    """Tides of 3 K at 15:00 and 2 K at 04:00 local time, under seasons and each night's waves."""
    random = np.random.default_rng(seed)
    day = np.sort(random.choice(700, nights, replace=False))[:, None]
    local = 24 + random.uniform(-0.5, 0.5, day.shape) + np.arange(-hours / 2, hours / 2, 0.5)
    tides = 3 * np.cos(2 * np.pi * (local - 15) / 24) + 2 * np.cos(2 * np.pi * (local - 4) / 12)
    period, phase = random.uniform(
        [[[[3]]], [[[0]]]], [[[[16]]], [[[2 * np.pi]]]], (2, nights, 1, draws)
    )
    waves = 2 * np.cos(2 * np.pi * local[..., None] / period + phase)
    values = (250 + 10 * np.cos(day / 58) + tides)[..., None] + noise * (
        waves + random.normal(0, 1, waves.shape)
    )
    seconds = ((24 * day + local - longitude / 15) * HOUR).astype("m8[s]")
    time = (np.datetime64("2011-01-01") + seconds.ravel()).astype("M8[ns]")
    coords = {"time": time, "altitude": 30e3 + 100.0 * np.arange(draws)}
    data = xr.DataArray(values.reshape(-1, draws), coords, name="air_temperature")
    return data.assign_coords(longitude=longitude)


@pytest.mark.parametrize("longitude", [110.0, -147.5, 0.0, 212.5])
def test_tides_alone_are_found_exactly(longitude):
    found = station(longitude=longitude, noise=0, draws=2).lidar.tides().isel(altitude=0)
    np.testing.assert_allclose(found.period, [24 * HOUR, 12 * HOUR])
    np.testing.assert_allclose(found.tide_amplitude, [3, 2], rtol=1e-3)
    np.testing.assert_allclose(found.tide_phase, [15 * HOUR, 4 * HOUR], atol=10)
    assert found.tide_amplitude.attrs["units"] == "K"


@pytest.mark.parametrize(("hours", "nights"), [(12, 40), (11, 150), (14, 15)])
def test_the_12_hour_tide_is_unbiased_and_its_uncertainty_covers(hours, nights):
    found = station(hours, nights, draws=600).lidar.tides().sel(period=12 * HOUR)
    for name, truth in (("tide_amplitude", 2), ("tide_phase", 4 * HOUR)):
        error = found[name] - truth
        covered = (abs(error) < 2 * found[f"{name}_uncertainty"]).mean().item()
        print(f"{name}: bias {error.mean() / error.std():.2f} sigma, covers {covered:.1%}")
        assert abs(error.mean()) < 3 * error.std() / np.sqrt(error.size)
        assert 0.90 <= covered <= 0.98
    assert not (found.quality_flag & Flag.UNRESOLVED).any()


@pytest.mark.parametrize(
    ("hours", "nights", "unresolved"),
    [(23, 40, [False, False]), (11, 40, [True, False]), (6, 40, [True, True]), (23, 3, [True] * 2)],
)
def test_tides_that_the_hours_observed_cannot_fix_are_flagged(hours, nights, unresolved):
    found = station(hours, nights, draws=2).lidar.tides().isel(altitude=0)
    assert list(found.quality_flag & Flag.UNRESOLVED > 0) == unresolved


def test_a_tide_that_is_absent_is_weak():
    found = station(23, draws=200).lidar.tides(["24 h", "12 h", "2 h"])
    weak = (found.quality_flag & Flag.WEAK_SIGNAL > 0).mean("altitude")
    assert list(weak[:2]) == [0, 0]
    assert weak[2] > 0.85


@pytest.mark.parametrize("periods", [["10 h"], ["12 h", "720 min"], [], ["0 h"], [12]])
def test_periods_that_are_no_solar_tides_are_refused(periods):
    with pytest.raises(LidarError, match="periods"):
        station(draws=2).lidar.tides(periods)


def test_local_time_needs_the_longitude():
    with pytest.raises(LidarError, match="longitude"):
        station(draws=2).drop_vars("longitude").lidar.tides()


@pytest.mark.parametrize("nights", [6, 12])
def test_the_phase_from_few_nights_is_no_surer_than_it_should_be(nights):
    found = station(11.5, nights, draws=600).lidar.tides().sel(period=12 * HOUR)
    error = (found.tide_phase + 2 * HOUR) % (12 * HOUR) - 6 * HOUR
    assert (abs(error) < 2 * found.tide_phase_uncertainty).mean() > 0.9


def test_the_diurnal_tide_is_fitted_though_not_asked_for():
    found = station(12, noise=0, draws=2).lidar.tides("12 h")
    assert found.period.values.tolist() == [12 * HOUR]
    np.testing.assert_allclose(found.tide_amplitude, 2, rtol=1e-3)
