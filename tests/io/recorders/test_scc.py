import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings

from tests.io.damage import DAMAGE, survives
from xlidar import LidarError, LidarWarning, open_raw
from xlidar.cli import main

SUMS = np.random.default_rng(2).integers(1, 100_000, (3, 2, 20))


def write_scc(path, start="200000", form="NETCDF4", **changes):
    scales = ("time", "nb_of_time_scales")
    signal = SUMS * np.array([[100 / 300 / 65535], [1]])
    variables = {
        "Raw_Lidar_Data": (("time", "channels", "points"), signal),
        "channel_ID": ("channels", [7, 8]),
        "DAQ_Range": ("channels", [100, 9.969209968386869e36]),
        "id_timescale": ("channels", [0, 0]),
        "Laser_Shots": (("time", "channels"), np.full((3, 2), 300)),
        "Laser_Pointing_Angle": ("scan_angles", [60.0]),
        "Raw_Data_Start_Time": (scales, [[0], [10], [20]]),
        "Raw_Data_Stop_Time": (scales, [[10], [20], [30]]),
    }
    attrs = {"RawData_Start_Date": "20200304", "RawData_Start_Time_UT": start}
    data = xr.Dataset(variables | changes, attrs=attrs | {"Altitude_meter_asl": 100.0})
    data.to_netcdf(path, format=form, engine="netcdf4")
    return path


def test_sums_times_and_geometry(tmp_path):
    path = write_scc(tmp_path / "a", Raw_Data_Range_Resolution=("channels", [15.0, 15.0]))
    raw = open_raw(path, timezone="Asia/Kolkata")
    assert raw.counts.chunks
    np.testing.assert_array_equal(raw.counts, SUMS)
    assert raw.detection.values.tolist() == ["analog", "photon"]
    assert raw.time[0] == np.datetime64("2020-03-04T20:00:05")
    assert raw.altitude[:2].values == pytest.approx([103.75, 111.25])
    assert open_raw(path, bin_width="30 m").range[0] == 15


def test_no_bin_width_gives_no_altitudes(tmp_path):
    raw = open_raw(write_scc(tmp_path / "a"), station_altitude=50)
    assert raw.counts.dims == ("time", "channel", "bin")
    assert not {"altitude", "range"} & set(raw.coords)
    with pytest.raises(LidarError):
        raw.lidar.subtract_background()


def test_channels_that_differ_are_listed(tmp_path):
    path = write_scc(tmp_path / "a", Raw_Data_Range_Resolution=("channels", [7.5, 15.0]))
    with pytest.raises(LidarError, match=r"channels=\['7'\] or channels=\['8'\]"):
        open_raw(path)
    np.testing.assert_array_equal(open_raw(path, channels="8").counts, SUMS[:, 1:])


def test_folder(tmp_path):
    write_scc(tmp_path / "a.nc", "210000")
    (tmp_path / "cut.nc").write_bytes(write_scc(tmp_path / "b.nc").read_bytes()[:-200])
    with pytest.warns(LidarWarning, match=r"cut\.nc"):
        raw = open_raw(tmp_path, on_error="skip", bin_width=7.5)
    assert raw.time.dt.hour.values.tolist() == [20] * 3 + [21] * 3
    np.testing.assert_array_equal(raw.counts, np.concatenate([SUMS, SUMS]))


@pytest.fixture(scope="module", params=["NETCDF4", "NETCDF3_CLASSIC"])
def whole(tmp_path_factory, request):
    path = write_scc(tmp_path_factory.mktemp("scc") / "scc.nc", form=request.param)
    open_raw(path).compute()  # so that imports do not count as memory
    return path


@settings(max_examples=15)
@given(damage=DAMAGE)
def test_damage(whole, damage):
    survives(whole.with_name("bad.nc"), whole.read_bytes(), damage, in_place=True, bin_width=7.5)


def test_real_file_equals_its_licel_originals(real_data):
    scc = open_raw(real_data / "scc", bin_width="7.5 m")
    licel = open_raw(real_data / "licel/aeroparque")
    for name in ("counts", "time", "altitude", "shots"):
        np.testing.assert_array_equal(scc[name], licel[name])
    np.testing.assert_allclose(scc.millivolts_per_count, 500 / 4095)


def test_info_without_a_bin_width(tmp_path):
    result = CliRunner().invoke(main, ["info", str(write_scc(tmp_path / "a"))])
    assert result.exit_code == 0
    assert "20 bins of unknown width" in result.output


def test_files_of_two_input_ranges_are_put_on_one_scale(tmp_path):
    write_scc(tmp_path / "a")
    signal = (("time", "channels", "points"), SUMS * np.array([[500 / 300 / 65535], [1]]))
    write_scc(tmp_path / "b", "210000", Raw_Lidar_Data=signal, DAQ_Range=("channels", [500, 0]))
    raw = open_raw(tmp_path, bin_width="15 m", rescale_analog=True)
    assert raw.millivolts_per_count[0] == pytest.approx(500 / 65535)
    np.testing.assert_allclose(raw.counts[:, 0], np.r_[SUMS[:, 0] / 5, SUMS[:, 0]])


def with_peaks(path, peaks, **changes):
    """Counting channels of 7.5 m bins, each with one count in its bin of `peaks`."""
    signal = np.broadcast_to(np.eye(20)[peaks], (3, 2, 20))
    changes = {name: ("channels", values) for name, values in changes.items()}
    changes["Raw_Lidar_Data"] = (("time", "channels", "points"), signal)
    return write_scc(path, Raw_Data_Range_Resolution=("channels", [7.5, 7.5]), **changes)


@pytest.mark.parametrize(
    ("peaks", "settings", "arguments", "metres"),
    [
        ([9, 7], {"First_Signal_Rangebin": [7, 5]}, {}, 18.75),
        ([9, 2], {"Background_Mode": [0, 1], "Background_High": [6.0, 9000]}, {}, 18.75),
        ([2, 0], {"First_Signal_Rangebin": [0, -2]}, {}, 18.75),
        ([2, 2], {"Trigger_Delay": [20.0, 20]}, {}, 21.748),
        ([9, 2], {"First_Signal_Rangebin": [5, 0], "Trigger_Delay": [0.0, 100]}, {}, 33.74),
        ([9, 3], {"First_Signal_Rangebin": [7, 5]}, {"bins_before_shot": {"8": 1}}, 18.75),
        ([3, 3], {"Trigger_Delay": [20.0, 20]}, {"trigger_delay": "-50 ns"}, 18.755),
    ],
)
def test_an_echo_lands_at_its_range(tmp_path, peaks, settings, arguments, metres):
    raw = open_raw(with_peaks(tmp_path / "a", peaks, **settings), **arguments).compute()
    found = raw.range[raw.counts[0].argmax("altitude")]
    np.testing.assert_allclose(found, metres, atol=0.005)
    assert raw.altitude[0] == pytest.approx(100 + raw.range[0] / 2)


def test_dark_files_are_subtracted_before_the_bins_move(tmp_path):
    path = with_peaks(tmp_path / "a", [9, 7], First_Signal_Rangebin=[7, 5])
    raw = open_raw(path, dark=with_peaks(tmp_path / "d", [9, 8]))
    assert raw.counts[0, :, :5].values.tolist() == [[0] * 5, [0, 0, 1, -1, 0]]


def test_dead_time_and_wavelengths_are_kept(tmp_path):
    settings = {"Emitted_Wavelength": [354.7, 354.7], "Detected_Wavelength": [354.7, 386.7]}
    settings |= {"Dead_Time": [3.7, np.nan], "Dead_Time_Corr_Type": [1, 1]}
    raw = open_raw(with_peaks(tmp_path / "a", [1, 1], **settings))
    np.testing.assert_allclose(raw.wavelength - raw.emitted_wavelength, [0, 32e-9], atol=1e-15)
    by_hand = raw.lidar.correct_dead_time({"7": "3.7 ns"}, model="paralyzable")
    np.testing.assert_allclose(raw.lidar.correct_dead_time().counts, by_hand.counts, rtol=1e-12)
    assert by_hand.counts[0, 0, 1] > by_hand.counts[0, 1, 1] == 1
    with pytest.raises(LidarError, match="no dead time"):
        open_raw(with_peaks(tmp_path / "b", [1, 1])).lidar.correct_dead_time()


def test_counts_that_a_converter_has_rounded_are_no_analog_signal(tmp_path):
    signal = (("time", "channels", "points"), SUMS / 301.0 * 301)
    assert (signal[1] != SUMS).any()
    raw = open_raw(write_scc(tmp_path / "a", Raw_Lidar_Data=signal))
    assert (raw.detection == "photon").all()
    np.testing.assert_array_equal(raw.counts, SUMS)


def test_millivolts_without_a_range_are_no_counts(tmp_path):
    path = write_scc(tmp_path / "a", DAQ_Range=("channels", [np.nan, np.nan]))
    with pytest.warns(LidarWarning, match="no DAQ_Range for 7,"):
        assert open_raw(path).detection.values.tolist() == ["analog", "photon"]
    assert open_raw(path, detection="photon").counts.max("time")[0].max() < 1


def level(path, value):
    """Two channels with an input range, and this value in every bin."""
    signal = (("time", "channels", "points"), np.broadcast_to(value, (3, 2, 20)))
    return write_scc(path, Raw_Lidar_Data=signal, DAQ_Range=("channels", [100.0, 100.0]))


def test_an_empty_first_profile_does_not_make_counts_analog(tmp_path):
    raw = open_raw(level(tmp_path / "a", np.reshape([0.0, 1, 2], (3, 1, 1))))
    assert (raw.detection == "photon").all()
    assert raw.counts[:, 0, 0].values.tolist() == [0, 1, 2]


def test_dark_files_have_the_detection_of_the_data(tmp_path):
    path, dark = level(tmp_path / "a", 10.5), level(tmp_path / "d", 2.0)
    with pytest.raises(LidarError, match=r"both analog and photon.*detection="):
        open_raw(path, dark=dark, bin_width=7.5)
    raw = open_raw(path, dark=dark, bin_width=7.5, detection="analog")
    np.testing.assert_allclose(raw.counts / raw.shots * raw.millivolts_per_count, 8.5)


def test_a_pre_trigger_that_may_be_stated_twice(tmp_path):
    settings = {"First_Signal_Rangebin": [5, 5], "Trigger_Delay": [-250.0, -250]}
    path = with_peaks(tmp_path / "a", [12, 12], **settings)
    with pytest.warns(LidarWarning, match="the same pre-trigger"):
        open_raw(path)
    for settled, peak in (({"trigger_delay": 0}, 7), ({"bins_before_shot": 5}, 2)):
        assert open_raw(path, **settled).counts[0, 0].values.argmax() == peak
