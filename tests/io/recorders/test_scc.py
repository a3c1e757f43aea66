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
