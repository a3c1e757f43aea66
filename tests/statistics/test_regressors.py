import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xlidar import LidarError, LidarWarning

DAYS = pd.date_range("1995-01-01", "2022-12-31")
YEARS = (DAYS - DAYS[0]).days.values / 365.25
SOLAR = pd.Series(130 - 60 * np.cos(2 * np.pi * (YEARS - 1.5) / 11), DAYS)
WIND = pd.Series(20 * np.sin(2 * np.pi * YEARS / 2.33), DAYS)


def station(days, draws, seed=0):
    """Nights with -2 K a decade, 0.02 K a solar unit, -0.05 K for each m/s, and 5 days' memory."""
    random = np.random.default_rng(seed)
    weather = random.normal(0, 4 * np.sqrt(1 - 0.8**2), (DAYS.size, draws))
    for day in range(1, DAYS.size):
        weather[day] += 0.8 * weather[day - 1]
    mean = 250 + 8 * np.cos(2 * np.pi * YEARS) - 0.2 * YEARS + 0.02 * SOLAR - 0.05 * WIND
    days = days[random.random(days.size) < 0.15]
    return xr.DataArray(
        (mean.values[:, None] + weather)[days],
        {"time": DAYS[days] + pd.Timedelta("14h"), "altitude": 30e3 + 100.0 * np.arange(draws)},
        name="air_temperature",
    ).assign_coords(longitude=110.0)


@pytest.mark.parametrize("years", [16, 27])
def test_trend_and_responses_are_unbiased_and_their_uncertainties_cover(years):
    nights = station(np.arange(30, years * 365), 600)
    monthly = SOLAR.resample("MS").mean().shift(14, "D")
    found = nights.lidar.trend(regressors={"solar": monthly, "wind": WIND.to_xarray()})
    for name, label, truth in [
        ("trend", None, -2),
        ("response", "solar", 0.02),
        ("response", "wind", -0.05),
    ]:
        one = found.sel(regressor=label) if label else found
        error = one[f"air_temperature_{name}"] - truth
        covered = (abs(error) < 2 * one[f"air_temperature_{name}_uncertainty"]).mean().item()
        print(f"{label or name}: bias {error.mean() / error.std():.2f} sigma, covers {covered:.1%}")
        assert abs(error.mean()) < 3 * error.std() / np.sqrt(error.size)
        assert 0.90 <= covered <= 0.98


def test_the_solar_cycle_passes_for_a_trend_unless_it_is_fitted():
    declining = station(np.arange(6 * 365, 14 * 365), 100)
    assert declining.lidar.trend().air_temperature_trend.mean() < -4
    with pytest.warns(LidarWarning, match=r"'solar' has a correlation of -0\.9"):
        found = declining.lidar.trend(regressors={"solar": SOLAR, "wind": WIND})
    slope = found.air_temperature_trend
    assert abs(slope.mean() + 2) < 3 * slope.std() / 10
    assert found.regressor_correlation.sel(regressor="solar") < -0.9


def test_a_series_may_come_in_any_form():
    nights = station(np.arange(30, 27 * 365), 2)
    expected = nights.lidar.trend(regressors={"solar": SOLAR}).air_temperature_response
    for regressors in (
        SOLAR.to_frame("solar"),
        {"solar": SOLAR[::-1]},
        {"solar": SOLAR.tz_localize("UTC").tz_convert("Asia/Shanghai")},
        {"solar": SOLAR.to_period("D")},
        {"solar": SOLAR.mask(np.arange(SOLAR.size) % 7 == 3)},
        {"solar": SOLAR.rename_axis("date").to_xarray().chunk(date=1000)},
    ):
        found = nights.lidar.trend(regressors=regressors).air_temperature_response
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (SOLAR[:"2015"], "does not cover .* from 2016-01"),
        (SOLAR.drop(SOLAR["2003":"2004"].index), "does not cover .* from 2003-01"),
        (SOLAR.values, "must be a DataArray or a pandas Series"),
        (pd.Series(SOLAR.values, YEARS), "along dates"),
        (0 * SOLAR + 1, "is constant"),
        (pd.Series(YEARS, DAYS), "follows from the trend"),
    ],
)
def test_a_series_that_cannot_serve_is_refused(series, message):
    with pytest.raises(LidarError, match=message):
        station(np.arange(30, 27 * 365), 2).lidar.trend(regressors={"solar": series})


def test_a_fill_value_counts_as_missing():
    nights, spoilt = (
        station(np.arange(30, 27 * 365), 2),
        SOLAR.mask(np.arange(SOLAR.size) % 99 == 5, 999.9),
    )
    with pytest.warns(LidarWarning, match=r"999\.9, which is taken to mark a missing one"):
        found = nights.lidar.trend(regressors={"solar": spoilt})
    expected = nights.lidar.trend(regressors={"solar": SOLAR})
    np.testing.assert_allclose(
        found.air_temperature_response, expected.air_temperature_response, 1e-4
    )
