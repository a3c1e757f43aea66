import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xlidar.model.nights import in_nights


def nights_of(times, **coords):
    data = xr.Dataset(coords={"time": np.array(times, "datetime64[ns]"), **coords})
    return in_nights(data, "test")[1]


@given(st.floats(-179.9, 179.9), st.booleans())
def test_a_night_is_dated_by_its_evening_at_any_longitude(longitude, known):
    local = np.datetime64("2020-03-01T19:00") + np.r_[0:11, 24:35] * np.timedelta64(1, "h")
    utc = local - np.timedelta64(round(longitude * 240), "s")
    nights = nights_of(utc[::-1], **({"longitude": longitude % 360} if known else {}))
    np.testing.assert_array_equal(nights.dates, np.array(["2020-03-01", "2020-03-02"], "M8[ns]"))
    np.testing.assert_array_equal(nights.edges, [0, 11, 22])


def test_continuous_data_are_cut_at_solar_noon():
    nights = nights_of(["2020-03-01T05:59", "2020-03-01T06:01"], longitude=90.0)
    np.testing.assert_array_equal(nights.dates, np.array(["2020-02-29", "2020-03-01"], "M8[ns]"))


@given(st.floats(-179.9, 179.9))
def test_days_are_whole_and_have_their_own_date_if_divided_at_midnight(longitude):
    local = np.datetime64("2020-03-01T00:30") + np.arange(48) * np.timedelta64(1, "h")
    utc = local - np.timedelta64(round(longitude * 240), "s")
    days = nights_of(utc, longitude=longitude, divide_at="midnight")
    np.testing.assert_array_equal(days.dates, np.array(["2020-03-01", "2020-03-02"], "M8[ns]"))
    np.testing.assert_array_equal(days.edges, [0, 24, 48])
