import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xlidar
from tests import forward
from xlidar import Flag

COUNTS = forward.drawn(forward.expected_counts(step=100), 20)


@given(st.integers(1, 9), st.sampled_from([1, 2, 5, 10, 20]))
def test_sums_equal_xarrays_own(bins, profiles):
    result = COUNTS.lidar.integrate(time=f"{3 * profiles} min", altitude=100 * bins)
    expected = COUNTS.coarsen(time=profiles, altitude=bins, boundary="trim").sum()
    np.testing.assert_array_equal(result.counts, expected)
    np.testing.assert_allclose(result.altitude, expected.altitude)
    np.testing.assert_allclose(result["range"], expected.altitude - forward.STATION)
    np.testing.assert_array_equal(result.time, expected.time)
    np.testing.assert_allclose(result.counts_uncertainty**2, expected)
    assert (result.shots == 5000 * profiles).all()


def test_only_bins_with_data_come_back_and_none_spans_two_nights():
    noon = np.datetime64("2011-07-03T04:40", "ns")  # at 110 E
    minutes = np.array([-5, -1, 1, 5, 60 * 24 * 365]) * np.timedelta64(1, "m")
    result = COUNTS[:5].assign_coords(time=noon + minutes).lidar.integrate(time="1 h")
    np.testing.assert_array_equal(result.shots, [10000, 10000, 5000])


def test_masked_profiles_drop_out_with_their_shots():
    data = COUNTS.astype(float).assign_coords(pulse_energy=("time", np.arange(20) / 100))
    data[[0, 1, *range(5, 10)]] = np.nan
    result = data.lidar.integrate(time="15 min")
    np.testing.assert_array_equal(result.shots, [15000, 0, 25000, 25000])
    np.testing.assert_allclose(result.pulse_energy, [0.03, np.nan, 0.12, 0.17])
    np.testing.assert_array_equal(result.counts[0], COUNTS[2:5].sum("time"))
    assert not result.quality_flag[0].any()
    assert result.counts[1].isnull().all()
    assert (result.quality_flag[1] == Flag.MISSING_DATA).all()


def test_a_hole_in_a_dim_profile_is_filled_by_that_profiles_share():
    mean = forward.expected_counts(background=0).drop_vars("time").expand_dims(time=COUNTS.time[:3])
    data = mean * np.array([1, 0.3, 1])[:, None]
    holed = data.copy()
    holed[1, 100:140] = holed[0, 200] = np.nan
    result = holed.lidar.integrate(time="night").squeeze()
    np.testing.assert_allclose(result.counts, data.sum("time"), rtol=5e-3)
    np.testing.assert_array_equal(
        result.quality_flag == Flag.GAP_FILLED, holed.isnull().any("time")
    )


def test_background_and_its_error_sum_as_if_it_came_last():
    options = {"window": ("130 km", "160 km")}
    first = (
        COUNTS[:, :1590].lidar.subtract_background(**options).lidar.integrate("night", altitude=300)
    )
    last = (
        COUNTS[:, :1590].lidar.integrate("night", altitude=300).lidar.subtract_background(**options)
    )
    for name in ("background", "counts_uncertainty"):
        np.testing.assert_allclose(first[name], last[name], rtol=2e-3)


def test_awkward_sizes_are_reported():
    with pytest.warns(xlidar.LidarWarning, match="new ones are 200 m"):
        COUNTS.lidar.integrate(altitude="230 m")
    with pytest.raises(xlidar.LidarError, match="bins of 100 m"):
        COUNTS.lidar.integrate(altitude=0.3)
    with pytest.raises(xlidar.LidarError, match="15 min"):
        COUNTS.lidar.integrate(time=15)


def test_analog_counts_of_different_input_ranges_are_not_added():
    data = COUNTS.assign_coords(millivolts_per_count=("time", np.repeat([0.1, 0.5], 10)))
    np.testing.assert_allclose(data.lidar.integrate("30 min").millivolts_per_count, [0.1, 0.5])
    with pytest.raises(xlidar.LidarError, match="input range"):
        data.lidar.integrate("night")


def test_blocks_that_the_sums_make_small_are_joined():
    counts = xlidar.simulate.rayleigh(nights=18, night_length="30 min").counts
    lazy = counts.chunk(time=10).lidar.integrate("15 min", altitude="300 m")
    assert lazy.counts.data.npartitions == 5
    eager = counts.lidar.integrate("15 min", altitude="300 m")
    assert lazy.compute().identical(eager)


def test_a_beam_whose_tilt_changes_between_sums_keeps_its_range():
    tilted = COUNTS.drop_vars("range", errors="ignore")
    tilted = tilted.assign_coords(zenith_angle=("time", np.repeat([0.0, 60.0], 10)))
    result = tilted.lidar.integrate(time="30 min", altitude="500 m")
    height = result.altitude.values - forward.STATION
    np.testing.assert_allclose(result["range"].transpose("time", ...), [height, 2 * height])


@pytest.mark.parametrize("chunks", [None, {"time": 7}])
def test_coordinates_that_change_are_averaged_whether_lazy_or_not(chunks):
    latitude = np.linspace(40, 41, 20)
    grid = np.add.outer(COUNTS.altitude.values, latitude)
    ship = COUNTS.assign_coords(latitude=("time", latitude), own=(("altitude", "time"), grid))
    result = (ship.chunk(chunks) if chunks else ship).lidar.integrate("30 min")
    assert (result["latitude"].chunks is not None) == bool(chunks)
    np.testing.assert_allclose(result["latitude"], latitude.reshape(2, 10).mean(axis=1))
    np.testing.assert_allclose(result["own"], grid.reshape(-1, 2, 10).mean(axis=2))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_lazy_night_of_one_profile_without_a_window_is_summed_quietly():
    single = COUNTS.isel(time=[0]).assign_coords(window_length=("time", [0.0]))
    result = single.chunk().lidar.integrate("night").compute()
    assert result["window_length"].item() == 0


@pytest.mark.parametrize("lazy", [False, True])
def test_analog_counts_of_two_input_ranges_are_not_summed(lazy):
    counts = forward.drawn(forward.expected_counts(), 6).assign_coords(detection="analog")
    counts["time"] = forward.START.astype("M8[h]") + np.arange(6) * np.timedelta64(10, "m")
    counts = counts.assign_coords(millivolts_per_count=("time", [0.1] * 3 + [0.5] * 3))
    data = counts.chunk(time=2) if lazy else counts
    apart = data.lidar.integrate("30 min").compute()
    np.testing.assert_array_equal(apart.counts, counts.coarsen(time=3).sum())
    with pytest.raises(xlidar.LidarError, match="input range"):
        data.lidar.integrate("1 h").counts.to_numpy()
