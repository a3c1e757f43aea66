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
