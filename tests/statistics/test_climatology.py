import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward
from xlidar import Flag, LidarError

Z = np.array([30e3, 45e3, 60e3])
EVENING = np.timedelta64(14, "h")


def record(dates, values, profiles=1):
    """Temperatures with one value a night and altitude, repeated in so many profiles."""
    profiles = np.broadcast_to(profiles, len(dates))
    minutes = np.concatenate([np.arange(n) for n in profiles]).astype("m8[m]")
    time = np.repeat(np.array(dates, "M8[D]"), profiles) + EVENING + minutes
    values = np.repeat(np.broadcast_to(values, (len(dates), 3)), profiles, axis=0).astype(float)
    coords = {"time": time.astype("M8[ns]"), "altitude": Z, "longitude": 110.0}
    return xr.DataArray(values, coords, ("time", "altitude"), name="air_temperature")


def test_each_night_weighs_the_same():
    dates = ["2010-12-31", "2011-01-05", "2012-01-20", "2012-01-31", "2012-07-01"]
    data = record(dates, np.array([[200], [240], [250], [260], [270]]), [2, 100, 1, 3, 1])
    january = data.lidar.climatology().sel(month=1, altitude=45e3)
    found = [
        january[f"air_temperature{role}"].item() for role in ("", "_spread", "_standard_error")
    ]
    assert found == pytest.approx([250, 10, 10 / 3**0.5])
    assert january.number_of_nights == 3
    assert list(data.lidar.climatology("season").air_temperature[:, 0].to_series().items()) == [
        ("DJF", 237.5),
        ("JJA", 270),
    ]
    assert list(data.lidar.climatology("year").number_of_nights[:, 0]) == [1, 1, 3]
    assert data.lidar.climatology("all").air_temperature.values == pytest.approx([244] * 3)
    anomalies = data.lidar.anomaly().air_temperature_anomaly[:, 0]
    np.testing.assert_allclose(anomalies, [np.nan, -10, 0, 10, np.nan])


def test_shared_errors_do_not_average_down():
    data = record(np.datetime64("2011-03-01") + np.arange(25), 250, 4).to_dataset()
    data["air_temperature_uncertainty_random"] = 0 * data.air_temperature + 4
    data["air_temperature_uncertainty"] = 0 * data.air_temperature + 5
    found = data.lidar.climatology("all")
    np.testing.assert_allclose(found.air_temperature_uncertainty, np.hypot(3, 0.4))


def test_weak_and_outlying_nights_are_left_out():
    values = 250 + np.random.default_rng(0).normal(0, 2, (28, 3))
    values[3] += 40
    values[5, 2] = np.nan
    data = record(np.datetime64("2011-03-01") + np.arange(28), values)
    assert list(data.lidar.climatology("all").number_of_nights) == [28, 28, 27]
    chosen = data.lidar.climatology("all", min_top="60 km", outliers=4)
    np.testing.assert_allclose(chosen.air_temperature, np.delete(values, [3, 5], 0).mean(0))


def test_the_ratio_to_a_model():
    model = xlidar.atmosphere("ussa76", Z).air_temperature.values
    found = record(["2011-03-01", "2011-03-02"], np.outer([1.05, 1.13], model)).lidar.climatology(
        model="ussa76"
    )
    np.testing.assert_allclose(found.ratio, 1.09, rtol=1e-3)


def test_products_by_night():
    counts = forward.drawn(forward.expected_counts(), 200, minutes=30)
    spectra = counts.lidar.gw_spectrum()
    found = spectra.lidar.climatology("all")
    np.testing.assert_allclose(
        found.mean_vertical_spectrum, spectra.mean_vertical_spectrum.mean("night")
    )
    assert found.frequency_spectrum.dims == ("altitude", "frequency")


@pytest.mark.parametrize(("memory_days", "share"), [(1, 0.35), (10, 0.35), (60, 0.35), (60, 0.08)])
def test_the_trends_uncertainty_is_its_scatter_also_in_red_noise(memory_days, share):
    import scipy.signal

    rng = np.random.default_rng(0)
    days = np.flatnonzero(rng.random(16 * 365) < share)
    keep = np.exp(-1 / memory_days)
    red = scipy.signal.lfilter(
        [np.sqrt(1 - keep**2)], [1, -keep], rng.normal(0, 3, (400, 17 * 365))
    )
    years = days / 365.25
    signal = 250 - 0.15 * years + 8 * np.cos(2 * np.pi * years + 1) + 2 * np.sin(4 * np.pi * years)
    values = signal + red[:, 365 + days] + rng.normal(0, 1, (400, days.size))
    time = np.datetime64("1997-01-01", "ns") + days.astype("m8[D]") + EVENING
    data = xr.Dataset({"air_temperature": (("member", "time"), values)}, {"time": time})
    found = data.lidar.trend()
    slope, stated = found.air_temperature_trend, found.air_temperature_trend_uncertainty
    print(f"stated over scatter {(stated.mean() / slope.std()).item():.2f}")
    assert slope.mean() == pytest.approx(-1.5, abs=3 * slope.std().item() / 20)
    assert stated.mean() / slope.std() == pytest.approx(1, abs=0.2)
    assert found.air_temperature_annual_amplitude.mean() == pytest.approx(8, rel=0.02)
    assert found.air_temperature_semiannual_amplitude.mean() == pytest.approx(2, rel=0.05)
    assert slope.lidar.quantify().data.to("K/year").magnitude.mean() == pytest.approx(
        -0.15, rel=0.1
    )


def test_a_record_too_short_for_a_trend():
    dates = np.datetime64("2011-01-01") + 20 * np.arange(60)
    data = record(dates, 250 + np.random.default_rng(0).normal(0, 1, (60, 3)))
    data[20:, 2] = np.nan
    assert list(data.lidar.trend().quality_flag) == [0, 0, Flag.TOO_FEW_PROFILES]
    with pytest.raises(LidarError, match="two years"):
        data[:20].lidar.trend()


def test_the_order_of_the_variables_does_not_choose_the_main_one():
    temperature = record(["2011-01-05", "2012-01-20"], np.array([[240], [250]])).to_dataset()
    data = temperature.assign(air_pressure=temperature.air_temperature * 0 + 100)
    found = data[["air_pressure", "air_temperature"]].lidar.anomaly()
    assert found.air_temperature_anomaly.sel(altitude=45e3).values == pytest.approx([-5, 5])


def test_a_summary_of_all_nights_is_left_out():
    data = record(["2011-01-05", "2012-01-20"], np.array([[240], [250]])).to_dataset()
    found = data.assign(mean_difference=("altitude", [1.0, 2.0, 3.0])).lidar.climatology("all")
    assert "mean_difference" not in found
    assert (found.air_temperature == 245).all()


def march(count):
    return np.datetime64("2011-03-01") + np.arange(count)


def test_no_uncertainty_is_claimed_where_none_is_stated():
    data = record(["2011-01-05", "2012-01-20", "2012-07-01"], np.array([[240], [250], [260]]))
    for found in (data.lidar.climatology(model="ussa76"), data.lidar.anomaly()):
        assert not [name for name in found if "uncertainty" in name]


def test_a_missing_uncertainty_is_not_zero():
    data = record(march(4), 250).to_dataset()
    data["air_temperature_uncertainty_random"] = 0 * data.air_temperature
    data["air_temperature_uncertainty"] = 0 * data.air_temperature + 5
    data.air_temperature_uncertainty[:2] = np.nan
    np.testing.assert_allclose(data.lidar.climatology().air_temperature_uncertainty, 5)


def test_a_channel_that_ran_for_less_of_the_night_keeps_it():
    data = record(march(2), np.array([[240], [250]]), 5).expand_dims(channel=["a", "b"]).copy()
    data[1, :3] = np.nan
    data[0, :3, 2] = np.nan
    found = data.lidar.climatology("all").air_temperature.transpose("channel", "altitude")
    assert found.values.tolist() == [[245, 245, 250], [245, 245, 245]]


def test_min_top_takes_a_weak_profile_out_of_every_variable():
    data = record(march(1), 250, 2).to_dataset()
    data["air_pressure"] = 0 * data.air_temperature + np.array([[100], [200]])
    data.air_temperature[0, 2] = np.nan
    data["air_temperature_uncertainty"] = 0 * data.air_temperature + 1
    assert (data.lidar.climatology(min_top="60 km").air_pressure == 200).all()


def test_cautions_pass_on_from_the_values_that_are_used():
    data = record(np.datetime64("2011-01-01") + 20 * np.arange(60), 250, 2).to_dataset()
    data["quality_flag"] = xr.full_like(data.air_temperature, Flag.WEAK_SIGNAL.value, "int32")
    data.quality_flag[0, :2] = Flag.CLOUD.value
    data.air_temperature[0, 1] = np.nan
    cloud = [Flag.CLOUD, 0, 0]
    for monthly in (data.lidar.climatology(), data.chunk(time=7).lidar.climatology()):
        assert monthly.quality_flag.values.tolist() == [cloud] + [[0, 0, 0]] * 11
    assert data.lidar.anomaly().quality_flag.values.tolist() == [cloud] + [[0, 0, 0]] * 59
    assert data.lidar.trend().quality_flag.values.tolist() == cloud
    assert not data.where(data.quality_flag & Flag.CLOUD == 0).lidar.trend().quality_flag.any()


def test_the_model_is_that_of_the_hours_observed_at_the_lidars_resolution():
    time = np.datetime64("2011-03-01T11:00", "ns") + np.array([0, 30, 60], "m8[m]")
    z = np.arange(30e3, 70e3, 500)
    air = xlidar.atmosphere("msis00", z, time, 20.0, 110.0)[["air_temperature"]]
    found = air.assign(air_temperature_uncertainty=0 * air.air_temperature + 1)
    found = found.lidar.smooth("8 km").lidar.climatology(model="msis00")
    np.testing.assert_allclose(found.ratio.sel(altitude=slice(36e3, 64e3)), 1, atol=3e-4)


def test_a_model_needs_what_it_models():
    with pytest.raises(LidarError, match=r"model= needs a temperature .* 'counts'"):
        record(march(2), 250).rename("counts").lidar.climatology(model="ussa76")


def test_anomalies_can_be_averaged():
    dates = ["2011-01-05", "2011-07-05", "2012-01-20", "2012-07-20"]
    anomalies = record(dates, np.array([[240], [260], [244], [268]])).lidar.anomaly()
    yearly = anomalies.lidar.climatology("year").air_temperature_anomaly
    assert (yearly[:, 0].values.tolist(), yearly.units) == ([-3, 3], "K")


def test_a_selection_along_time_or_night_holds_for_both():
    data = record(march(3), np.array([[240], [250], [290]])).to_dataset()
    data = data.assign(dominant_period=("night", [1.0, 3.0, 8.0]), night=march(3).astype("M8[ns]"))
    for selected in (data.isel(night=[1, 0]), data.isel(time=[0, 1]).chunk(time=1)):
        found = selected.lidar.climatology("all").sel(altitude=45e3)
        assert (found.dominant_period, found.air_temperature) == (2, 245)
    with pytest.raises(LidarError, match="no night both"):
        data.isel(night=[0], time=[2]).lidar.climatology()
    with pytest.raises(LidarError, match="comes twice"):
        data[["dominant_period"]].isel(night=[0, 0, 1]).lidar.climatology()


def test_a_station_that_observes_in_winter_only():
    days = (365 * np.arange(10)[:, None] + np.arange(0, 100, 7)).ravel()
    values = 250 - days[:, None] / 3652.5 + np.random.default_rng(0).normal(0, 3, (days.size, 3))
    found = record(np.datetime64("2010-11-01") + days, values).lidar.trend()
    np.testing.assert_allclose(found.air_temperature, values.mean(axis=0))
    np.testing.assert_allclose(found.relative_trend, found.air_temperature_trend / 249.5, rtol=0.01)
    assert (
        abs(found.air_temperature_trend + 1) < 3 * found.air_temperature_trend_uncertainty
    ).all()
    assert found.air_temperature_annual_amplitude.isnull().all()
    assert (found.quality_flag == Flag.UNRESOLVED).all()
