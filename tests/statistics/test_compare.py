import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward
from tests.forward import between
from xlidar import Flag, LidarError

AIR = forward.truth(np.arange(0, 130e3, 20))
HOUR = np.timedelta64(1, "h")
COUNTS = (
    forward.expected_counts(level=1e9)
    .drop_vars("time")
    .expand_dims(time=forward.START + np.array([0, 24]) * HOUR)
)
TEMPERATURE = COUNTS.lidar.temperature(seed=AIR, ref=AIR)


def satellite(hours, latitudes, warmer):
    offsets = xr.DataArray(warmer, {"time": forward.START + hours * HOUR})
    profiles = (AIR.air_temperature[::20] + offsets).to_dataset(name="air_temperature")
    return profiles.assign_coords(
        latitude=("time", latitudes), longitude=("time", [110.0] * len(hours))
    )


def test_summary_figures():
    density = COUNTS.lidar.density(ref=AIR).lidar.compare(
        AIR.air_density / 1.1, altitude=("25 km", "60 km")
    )
    for name in ("mean_ratio", "min_ratio", "max_ratio"):
        np.testing.assert_allclose(density[name], 1.1, rtol=3e-4)
    assert density.difference.units == "kg m-3"
    tilted = AIR.air_temperature + (AIR.altitude.values - 40e3) / 5e3  # -2 K at 30 km, 4 K at 60 km
    result = TEMPERATURE.lidar.compare(tilted, altitude=("30 km", "60 km")).isel(time=0)
    expected = {"mean": -1, "mean_absolute": 5 / 3, "rms": 2, "max_absolute": 4}
    for name, value in expected.items():
        assert result[f"{name}_difference"] == pytest.approx(value, abs=0.06)


def test_a_sonde_is_smoothed_as_the_lidar_was():
    smoothed = TEMPERATURE.lidar.smooth("4 km")
    assert abs(between(smoothed.air_temperature - TEMPERATURE.air_temperature, 30, 60)).max() > 0.8
    assert (
        smoothed.lidar.compare(AIR, altitude=("30 km", "60 km")).max_absolute_difference.max()
        < 0.03
    )


def test_the_nearest_in_time_of_the_near_profiles_is_taken():
    passes = satellite(np.array([0.0, 2, 5, 50]), [60, 22, 20, 20], [50, 3, 7, 9])
    result = TEMPERATURE.lidar.compare(passes)
    np.testing.assert_allclose(result.mean_difference, [-3, np.nan], atol=0.05)
    np.testing.assert_allclose(result.distance, [222.4e3, np.nan], rtol=1e-3)
    np.testing.assert_allclose(result.time_offset, [7200, np.nan])
    assert (between(result.quality_flag[1], 45, 70) & Flag.NO_REFERENCE).all()
    with pytest.raises(LidarError, match=r"nearest is 222 km and 2\.0 h away"):
        TEMPERATURE.lidar.compare(passes, max_time="1 h")


def test_the_monthly_mean_is_the_mean_over_every_hour_of_the_month():
    z = np.arange(25e3, 80e3, 5e3)
    hours = np.arange("2015-12-01", "2016-01-01", dtype="datetime64[h]")
    expected = xlidar.atmosphere("msis00", z, hours, 31.9, 117.2).mean("time")
    found = xlidar.atmosphere("msis00_monthly", z, "2015-12-18T03:00", 31.9, 117.2)
    np.testing.assert_allclose(found.air_density, expected.air_density, rtol=1e-3)
    np.testing.assert_allclose(found.air_temperature, expected.air_temperature, atol=0.1)


def test_the_seed_is_lowered_until_the_profile_agrees():
    # An echo that is not air's, around 77 km, spoils the temperature for 10 km below.
    layer = 1 + 0.5 * np.exp(-(((COUNTS.altitude.values - 77e3) / 1.5e3) ** 2))
    spoiled = COUNTS.copy(data=COUNTS.values * [layer, layer**0])
    options = {"seed": AIR, "ref": AIR, "seed_altitude": "82 km"}
    assert spoiled.lidar.temperature(**options).lidar.compare(AIR).max_absolute_difference[0] > 30
    result = spoiled.lidar.temperature(agree_with=AIR, **options)
    assert 72e3 < result.seed_altitude[0] < 77e3
    assert (result.seed_altitude - result.top_altitude).min() > 1.5e3
    assert result.seed_altitude[1] == pytest.approx(82e3, abs=150)
    assert result.lidar.compare(AIR).max_absolute_difference.max() < 11
    assert not (result.quality_flag & Flag.DISAGREES).any()
    never = spoiled.lidar.temperature(agree_with=AIR.air_temperature + 30, **options)
    assert (between(never.quality_flag, 30, 60) & Flag.DISAGREES).all()
    np.testing.assert_allclose(never.seed_altitude, 82e3, atol=150)


def test_noise_alone_seldom_lowers_the_seed():
    draws = forward.drawn(forward.expected_counts(level=1e4), 100)
    plain, agreeing = (draws.lidar.temperature(seed=AIR, agree_with=a) for a in (None, AIR))
    assert (agreeing.seed_altitude < plain.seed_altitude).mean() < 0.03


def test_a_reference_as_coarse_as_the_lidar_is_not_smoothed_again():
    for data in (TEMPERATURE, TEMPERATURE.lidar.smooth("3 km")):
        assert data.lidar.compare(data).max_absolute_difference.max() < 1e-9


def test_a_drifting_sonde_far_away_is_no_partner():
    drifting = AIR.assign_coords(latitude=-70 + 0 * AIR.altitude.variable, longitude=110.0)
    drifting.latitude.attrs.clear()
    with pytest.raises(LidarError, match="10008 km"):
        TEMPERATURE.lidar.compare(drifting)
