import csv
import datetime
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from click.testing import CliRunner

import xlidar
from tests.io.references import test_saber
from tests.io.writers import write_mcs
from xlidar.cli import main
from xlidar.station.chain import Outcome
from xlidar.station.nights import Night
from xlidar.station.output import gather_events, write_night
from xlidar.station.settings import parse_station

STATION = """
[temperature]
[open_raw]
wavelength = "532 nm"
latitude = 20
longitude = 110
station_altitude = 0
[integrate]
time = "night"
"""
COUNTS = xlidar.simulate.rayleigh(
    night_length="10 min", interval="5 min", bin_width=299.792458, bins=512, station_altitude=0
)


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def record(day, minute, counts=COUNTS.counts.values[0]):
    start = datetime.datetime(2011, 7, day, 15, minute)
    return write_mcs(Path(f"raw/R{day}.{minute:03}"), counts, start, shots=10**6)


def process(*options):
    return run("process", "station.toml", "raw", "-o", "out", *options)


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "raw").mkdir()
    (tmp_path / "station.toml").write_text(STATION)
    record(1, 0)
    return tmp_path


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a small night's time."""
    monkeypatch.setattr("xlidar.station.output.draw_quicklook", lambda _, path: path.touch())


def test_bad_nights_and_files_stop_nothing_and_nothing_is_done_twice(home, monkeypatch):
    record(2, 0, np.full(512, 3))
    cut = record(3, 0)
    cut.write_bytes(cut.read_bytes()[:-9])
    record(4, 0)
    result = process()
    assert result.exit_code == 0
    assert "Kept: 2 nights" in result.output
    assert "2011-07-02: [temperature] All of air_temperature is NaN. NO_SIGNAL" in result.output
    assert result.output.count("R3.000 is cut short") == 1
    saved = xr.load_dataset("out/2011-07-04/temperature.nc").air_temperature.squeeze()
    saved = saved.sel(altitude=slice(30e3, 45e3))
    assert abs((saved - COUNTS.true_temperature[0].interp(altitude=saved.altitude)).mean()) < 2
    before = stamps(home / "out")
    monkeypatch.setattr("xlidar.station.cluster.run_night", None)
    again = process()
    assert again.exit_code == 0
    assert "not done again: 2 nights" in again.output
    assert "Skipped before" in again.output
    assert stamps(home / "out") == before


def test_a_changed_night_is_reported_and_replaced_only_when_asked(home, no_pictures):
    process()
    (home / "out/2011-07-01/notes.txt").write_text("mine")
    before = stamps(home / "out")
    later = record(1, 5)
    (home / "station.toml").write_text(STATION + 'altitude = "600 m"')
    output = process().output
    assert "2 raw files, and was made from 1" in output
    assert "changed: [integrate] altitude" in output
    assert stamps(home / "out") == before
    assert "Kept: 1 night" in process("--update").output
    assert xr.load_dataset("out/2011-07-01/temperature.nc").shots == 2e6
    later.unlink()
    assert "Out of date" in process("--update").output
    assert "Kept: 1 night" in process("--overwrite").output
    assert (home / "out/2011-07-01/notes.txt").read_text() == "mine"


def test_a_run_killed_while_writing_is_resumed(home, no_pictures):
    record(2, 0)
    script = (
        "import os, xlidar.cli, xlidar.station.output as o\n"
        "o.draw_quicklook = lambda n, p: p.touch() if '-01' in n.night.date else "
        f"os.kill(os.getpid(), {int(signal.SIGTERM)})\n"
        "xlidar.cli.main('process station.toml raw -o out'.split())"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode
    assert not (home / "out/2011-07-02").exists()
    assert "Kept: 1 night\n  2011-07-02" in process().output
    assert sorted(path.name for path in Path("out").iterdir()) == ["2011-07-01", "2011-07-02"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[dencity]", "Did you mean [density]?"),
        ('altitud = "1 km"', "Did you mean altitude?"),
        ("[gw_events]\ncutof = 1", "Did you mean cutoff?"),
        ("[glue]", "[glue] lacks the key high"),
        ("[fernald]", "different chains"),
        ('[density]\nref = "absent.txt"', "ref in [density]: No files"),
        ('[density]\nref = { open_sonde = "a", abov = 1 }', "Did you mean above?"),
        ('[smooth]\nwindow = "FILL IN"', "window in [smooth]"),
        ("altitude = 300 m", "is not TOML"),
        ('[density]\nextinction = "false"', "extinction in [density] is 'false'. Write true or"),
        ('[density]\nref = { open_sonde = "a", geopotential = "no" }', "Write true or false"),
        ('[density]\nref = "./**"', "holds 2 files, but one is read"),
    ],
)
def test_a_wrong_station_file_is_refused_before_any_work(home, more, message):
    (home / "station.toml").write_text(STATION + more)
    result = process()
    assert result.exit_code == 1
    assert message in result.output
    assert len(result.output.splitlines()) == 1
    assert not (home / "out").exists()


def test_a_wrong_value_ends_with_status_1(home):
    (home / "station.toml").write_text(STATION + 'altitude = "3 kg"')
    result = process()
    assert result.exit_code == 1
    assert "2011-07-01: [integrate] altitude" in result.output


def test_raman_nights_from_one_netcdf_file_each_wait_for_their_sonde(home):
    raw = xlidar.simulate.raman(nights=2, night_length="10 min", bin_width=60, bins=1000)
    raw[["counts"]].lidar.save("counts.nc")
    assert "raman chain on low and high" in run("init", "counts.nc", "-o", "r.toml").output
    launch = np.datetime_as_string(raw.time.values[0], "m")
    sonde = f'{{ open_sonde = "sonde-{{night:%d}}.csv", time = "{launch}" }}'
    text = (home / "r.toml").read_text().replace('"FILL IN"', sonde)
    (home / "r.toml").write_text(text)
    true = raw.true_temperature[0].sel(altitude=slice(0, 15e3))
    rows = (f"{z},{1013 * np.exp(-z / 8e3)},{t}" for z, t in true.to_series().items())
    (home / "sonde-02.csv").write_text(
        "altitude (m),pressure (hPa),temperature (K)\n" + "\n".join(rows)
    )
    result = run("process", "r.toml", "counts.nc", "-o", "out")
    assert result.exit_code == 1
    assert "Kept: 1 night\n  2014-11-02" in result.output
    assert "2014-11-03: [raman_calibration] No files" in result.output
    saved = xr.load_dataset("out/2014-11-02/raman_temperature.nc").air_temperature
    assert (saved.time < np.datetime64("2014-11-03")).all()
    assert (
        abs(saved - true.interp(altitude=saved.altitude)).sel(altitude=slice(2e3, 5e3)).mean() < 1
    )


def test_a_growing_photometer_file_leaves_earlier_nights_done(home, no_pictures):
    def photometer(*depths):
        rows = (f"{29 + day}:06:2005,13:15:00,{aod},{aod}" for day, aod in enumerate(depths[:2]))
        later = (f"{day:02}:07:2005,13:15:00,{aod},{aod}" for day, aod in enumerate(depths[2:], 1))
        head = "AERONET Version 3;\nDate(dd:mm:yyyy),Time(hh:mm:ss),AOD_500nm,AOD_675nm"
        (home / "sun.lev15").write_text("\n".join([head, *rows, *later, ""]))

    raw = xlidar.simulate.elastic("hu2006_l625", layers=xlidar.simulate.Layer(0.3, "50 sr"))
    raw[["counts"]].lidar.save("counts.nc")
    (home / "station.toml").write_text('[lidar_constant]\naod = "sun.lev15"')
    command = ["process", "station.toml", "counts.nc", "-o", "out"]
    photometer(0.3, 0.5)
    assert "Kept: 1 night" in run(*command).output
    constant = xr.load_dataset("out/2005-06-29/lidar_constant.nc").lidar_constant.item()
    assert constant == pytest.approx(raw.true_lidar_constant.item(), rel=0.02)
    photometer(0.3, 0.5, 0.2, 0.1)
    assert "Nothing to do" in run(*command, "--update").output
    photometer(0.31, 0.5, 0.2, 0.1)
    assert "changed: [lidar_constant] aod" in run(*command).output


def test_a_folder_of_satellite_files_concerns_only_the_nights_near_them(home):
    def settings():
        station = parse_station('[temperature]\nagree_with = "saber"', home)
        return [station.settings(night) for night in ("2012-02-28", "2012-03-09")]

    (home / "saber").mkdir()
    test_saber.write(home / "saber/a.nc", test_saber.events())
    before = settings()
    test_saber.write(home / "saber/b.nc", test_saber.events() | {"date": np.full(3, 2012070)})
    assert [old == new for old, new in zip(before, settings(), strict=True)] == [True, False]


def test_new_dark_files_change_the_settings(home):
    text = '[temperature]\n[open_raw]\ndark = "raw"'
    before = parse_station(text, home).settings("2011-07-01")
    record(2, 0)
    assert parse_station(text, home).settings("2011-07-01") != before


def test_the_command_keeps_blas_to_one_thread_unless_told(home, monkeypatch):
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    if not blas.info():
        pytest.skip("the threads of this BLAS cannot be set")
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    with blas.limit(limits=2):
        for chosen, expected in (("2", 2), ("", 1)):
            monkeypatch.setenv("OMP_NUM_THREADS", chosen)
            run("info", "raw")
            assert {one["num_threads"] for one in blas.info()} == {expected}


def test_a_site_named_like_a_formula_stays_text(home, no_pictures):
    wave = xlidar.simulate.Wave(0.02, "7.8 km", "2 h")
    raw = xlidar.simulate.rayleigh(waves=[wave], night_length="3 h", interval=900, bin_width=600)
    events = raw.counts.lidar.temperature().lidar.gw_events(max_waves=1).assign_attrs(site="=1+1")
    outcome = Outcome(Night("2011-07-03", ()), {"gw_events": events})
    write_night(home, outcome, {"settings": {}, "files": []})
    assert gather_events(home) == 1
    (row,) = csv.DictReader((home / "gw_events.csv").read_text().splitlines())
    assert row["site"] == "'=1+1"
    assert float(row["vertical_phase_speed"]) == pytest.approx(-7800 / 7200, rel=0.05)


def test_letters_that_no_font_has_give_one_warning(home):
    COUNTS[["counts"]].assign_attrs(site="$\\x{ \U0010fff0\U0010fff1").lidar.save("counts.nc")
    result = run("process", "station.toml", "counts.nc", "-o", "out")
    assert "Kept: 1 night" in result.output
    assert result.output.count("Warning") == result.output.count("No installed font") == 1


def test_a_lost_scheduler_is_one_message_and_keeps_what_was_written(home, monkeypatch):
    distributed = pytest.importorskip("distributed")
    record(2, 0)
    with distributed.LocalCluster(
        1, 1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:

        def draw_and_lose(_, path):
            path.touch()
            cluster.close()

        monkeypatch.setattr("xlidar.station.output.draw_quicklook", draw_and_lose)
        monkeypatch.setattr("xlidar.station.cluster._CONNECT_SECONDS", 1)
        result = process("--scheduler", cluster.scheduler_address)
    assert result.exit_code == 1
    assert "Kept: 1 night" in result.output
    assert "was lost. Run the command again" in result.output.splitlines()[-1]


def test_a_cluster_gives_the_same_products(home, no_pictures):
    distributed = pytest.importorskip("distributed")
    record(2, 0)
    record(3, 0)
    with distributed.LocalCluster(
        1, 2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        assert "Kept: 3 nights" in process("--scheduler", cluster.scheduler_address).output
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) == 3
    run("process", "station.toml", "raw/R3.000", "-o", "here")
    one, other = (xr.load_dataset(f"{out}/2011-07-03/temperature.nc") for out in ("out", "here"))
    xr.testing.assert_equal(one, other)
