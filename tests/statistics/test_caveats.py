"""Means and trends that would be other than they seem."""

import numpy as np
import pytest
import xarray as xr

from tests import forward
from xlidar import Flag, LidarWarning

DAYS = np.arange(4 * 365)


def station(chance, seed=0):
    """A year of 255 +- 8 K, warmest in July, observed with this chance in summer and in winter."""
    summer = -np.cos(2 * np.pi * (DAYS - 14) / 365.25)
    nights = np.random.default_rng(seed).random(DAYS.size) < np.interp(-summer, [-1, 1], chance)
    time = np.datetime64("2011-01-01T14", "ns") + DAYS[nights].astype("m8[D]")
    values = np.outer(255 + 8 * summer[nights], [1, 1])
    coords = {"time": time, "altitude": [40e3, 41e3]}
    return xr.DataArray(values, coords, name="air_temperature").assign_coords(longitude=110.0)


@pytest.mark.parametrize("chance", [(0.8, 0.04), (0.6, 0.25), (0.1, 0.5)])
def test_a_mean_of_nights_that_favour_a_season_is_flagged_and_months_can_weigh_alike(chance):
    data = station(chance)
    plain = data.lidar.climatology("all")
    assert (abs(plain.air_temperature - 255) > 1).all()
    assert (plain.quality_flag == Flag.LONG_GAPS).all()
    assert (data.lidar.climatology("year").quality_flag == Flag.LONG_GAPS).mean() >= 0.5
    assert not data.lidar.climatology("month").quality_flag.any()
    even = data.lidar.climatology("all", weights="month")
    np.testing.assert_allclose(even.air_temperature, 255, atol=0.15)
    assert not even.quality_flag.any()


def test_months_that_weigh_alike_cannot_stand_for_a_season_without_nights():
    data = station((0.5, 0.5))
    found = data[data.time.dt.season != "DJF"].lidar.climatology("all", weights="month")
    assert (found.quality_flag == Flag.LONG_GAPS).all()


def test_nights_at_random_and_a_campaign_raise_no_alarm():
    flagged = [
        station((chance, chance), seed).lidar.climatology("all").quality_flag.any().item()
        for chance in (0.03, 0.1, 0.3)
        for seed in range(30)
    ]
    assert np.mean(flagged) <= 0.02
    assert not station((0.5, 0.5))[:40].lidar.climatology("all").quality_flag.any()


@pytest.fixture(scope="module")
def counts():
    return forward.drawn(forward.expected_counts(step=1000.0), 60, minutes=20 * 24 * 60)


@pytest.mark.parametrize("method", ["trend", "anomaly"])
def test_changes_of_a_scaled_density_say_what_they_are_relative_to(counts, method):
    density = counts.lidar.density(ref="ussa76", ref_altitude="37 km")
    with pytest.warns(LidarWarning, match="relative to the reference density around 37 km"):
        found = getattr(density.lidar, method)()
    assert "around 37 km" in found[f"air_density_{method}"].attrs["comment"]
    temperature = density.lidar.temperature(seed="ussa76")
    with pytest.warns(LidarWarning, match="around 37 km"):
        getattr(temperature.lidar, method)(variable="air_pressure")
    assert "comment" not in getattr(temperature.lidar, method)()[f"air_temperature_{method}"].attrs
    absolute = xr.DataArray(density.air_density.values, counts.coords, counts.dims, "air_density")
    absolute.attrs["units"] = "kg m-3"
    assert getattr(absolute.lidar, method)()[f"air_density_{method}"].notnull().any()
