import datetime
import tomllib

import matplotlib.image
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xlidar
from tests.io.writers import write_licel, write_mcs
from xlidar.cli import main


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(("model", "weak"), [("paralyzable", "A"), ("nonparalyzable", "B")])
def test_the_weak_channel_and_the_dead_time_are_found_and_the_rest_is_asked_for(home, model, weak):
    raw = xlidar.simulate.rayleigh(
        night_length="1 h",
        interval="10 min",
        shots=30000,
        bin_width=299.792458,
        bins=600,
        signal=1e5,
        channels={"A": 1, "B": 1} | {weak: 0.1},
        dead_time="12 ns",
        dead_time_model=model,
    )
    (home / "raw").mkdir()
    for step in range(6):
        for label in "AB":
            start = datetime.datetime(2011, 7, 1, 15, 10 * step)
            counts = raw.counts.sel(channel=label)[step]
            write_mcs(home / f"raw/{label}1.00{step}", counts, start, shots=30000)
    assert run("init", "raw").exit_code == 0
    text = (home / "station.toml").read_text()
    station = tomllib.loads(text)
    assert station["glue"]["low"] == weak
    assert station["correct_dead_time"]["model"] == model
    assert float(station["correct_dead_time"]["dead_time"][:-3]) == pytest.approx(12, rel=0.05)
    refused = run("process", "station.toml", "raw", "-o", "out")
    assert refused.exit_code == 1
    for name in ("wavelength", "latitude", "longitude", "station_altitude", "timezone"):
        assert name in refused.output
    assert "--overwrite" in run("init", "raw", "--latitude", 5).output
    assert (home / "station.toml").read_text() == text


def test_a_rayleigh_channel_with_its_own_bin_width_is_found(home):
    far = xlidar.simulate.rayleigh(night_length=180, bin_width=300, bins=400, wavelength="532 nm")
    near = xlidar.simulate.elastic("hu2006_pml", bins=400).counts.values[0] // 1000
    datasets = {"BT0": near, "BT1": near, "BC2": far.counts.values[0]}
    write_licel(home / "RM1", datasets, widths={"BT0": 30, "BT1": 30, "BC2": 300}, shots=10**6)
    output = run("init", "RM1").output
    assert "rayleigh chain on BC2." in output
    assert "BT1: analog" in output
    assert "differ in bin width" not in output


def test_a_zenith_angle_that_the_header_garbles_is_asked_for_as_an_option(home):
    counts = xlidar.simulate.rayleigh(night_length="15 min", interval=900, bin_width=300, bins=400)
    place = "0100 -060.0 -003.1 -30"
    write_licel(home / "RM1", {"BC0": counts.counts.values[0]}, widths={"BC0": 300}, place=place)
    for command in ("info", "init"):
        refused = run(command, "RM1")
        assert refused.exit_code == 1
        assert "as --zenith-angle." in refused.output
    assert "altitude 175 to 60025 m" in run("info", "RM1", "--zenith-angle", 60).output
    assert run("init", "RM1", "--zenith-angle", 60).exit_code == 0
    assert tomllib.loads((home / "station.toml").read_text())["open_raw"]["zenith_angle"] == 60


def test_channel_names_reach_the_station_file_as_they_are(home):
    names = ['低 "J"=$a$', "高\u3000J\x7f\\"]
    raw = xlidar.simulate.raman(night_length="10 min", bin_width=60, bins=1000)
    raw[["counts"]].assign_coords(channel=names).lidar.save("counts.nc")
    run("init", "counts.nc")
    assert (
        tomllib.loads((home / "station.toml").read_text("utf-8"))["open_raw"]["channels"] == names
    )


def test_scc_files_need_a_bin_width(real_data):
    assert "Give --bin-width" in run("init", real_data / "scc").output
    assert run("init", real_data / "scc", "--bin-width", 7.5).exit_code == 0


def test_gadanki(real_data):
    folder = real_data / "mcs/gadanki-night"
    site = "--wavelength 532 --latitude 13.5 --longitude 79.2 --station-altitude 375"
    run("init", folder, *site.split(), "--timezone", "Asia/Kolkata")
    assert run("process", "station.toml", folder, "-o", "out").exit_code == 0
    mean = xr.load_dataset("out/1998-10-21/temperature.nc").air_temperature.mean("time")
    # From a separate integration of the weak channel at 35 and 40 km, and the strong one above.
    for km, expected in {35: 247.4, 40: 251.6, 55: 255.7, 60: 240.0}.items():
        around = mean.sel(altitude=slice(km * 1e3 - 1e3, km * 1e3 + 1e3))
        assert around.mean() == pytest.approx(expected, abs=3)
    assert set(pd.read_csv("out/gw_events.csv").night) == {"1998-10-21"}
    assert matplotlib.image.imread("out/1998-10-21/quicklook.png").std() > 0.1


def test_manaus(real_data):
    files = real_data / "licel/manaus-night/RM1261600.[01]*"
    output = run("init", files).output
    assert "aerosol chain on BT0 and BC0" in output
    assert "The optical depth misses any haze" in output
    assert run("process", "station.toml", files, "-o", "out").exit_code == 0
    backscatter = xr.load_dataset("out/2012-06-15/fernald.nc").aerosol_backscatter
    free_troposphere = backscatter.sel(altitude=slice(3e3, 6e3))
    assert free_troposphere.notnull().all()
    assert abs(free_troposphere.mean()) < 2e-7  # a twenty-fifth of the air's


@pytest.mark.parametrize(("folder", "channels"), [("vladivostok", "BT4 and BC4"), ("pilar", "BT3")])
def test_real_channels_that_are_no_pair_or_have_no_wavelength(real_data, folder, channels):
    assert f"aerosol chain on {channels}." in run("init", real_data / "stations" / folder).output


def test_sao_paulo_agrees_with_its_photometer_unedited(real_data):
    folder = real_data / "stations/saopaulo"
    run("init", folder)
    assert run("process", "station.toml", folder, "-o", "out").exit_code == 0
    result = xr.load_dataset("out/2017-09-28/fernald.nc")
    # AERONET gives 0.62 to 0.68 at 532 nm in that half hour.
    assert result.aod.item() == pytest.approx(0.65, abs=result.aod_uncertainty.item() + 0.03)
