"""The nightly run replaces no night by less, counts none twice, and accounts for every file."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest
import xarray as xr

from tests.cli.test_process import STATION, home, no_pictures, process, record  # noqa: F401
from xlidar import LidarError, station
from xlidar.station.output import gather_events
from xlidar.station.settings import read_station

pytestmark = pytest.mark.usefixtures("home", "no_pictures")
NIGHT = Path("out/2011-07-01")


def run(**options):
    return station.process("station.toml", "raw", "out", **options)


def states(**options):
    return {date[-2:]: state for date, (state, _) in run(**options).nights.items()}


def in_run(number, minute):
    Path(f"raw/run{number}").mkdir()
    record(1, minute).rename(f"raw/run{number}/R1.001")


@pytest.mark.parametrize("another", [False, True])
def test_files_that_share_their_names_do_not_pass_for_each_other(another):
    in_run(1, 5), in_run(2, 10)
    assert states() == {"01": "kept"}
    shutil.rmtree("raw/run1")
    if another:
        in_run(3, 15)
        record(1, 20)
    assert states(update=True) == {"01": "outdated"}
    in_run(1, 5)
    record(1, 25)
    assert states(update=True) == {"01": "kept"}


def test_a_night_that_the_station_file_has_moved_counts_once():
    Path("station.toml").write_text(STATION.replace("110", "-110"))
    assert states() == {"30": "kept"}
    old = Path("out/2011-06-30/night.json")
    old.write_text(json.dumps(json.loads(old.read_text()) | {"events": [{"night": "2011-06-30"}]}))
    assert gather_events(Path("out")) == 1
    Path("station.toml").write_text(STATION)
    assert states() == {"01": "kept", "30": "outdated"}
    assert gather_events(Path("out")) == 0
    assert states(update=True) == {"01": "done", "30": "superseded"}
    assert Path("out/.superseded/2011-06-30/temperature.nc").is_file()
    assert states(update=True) == {"01": "done"}


def test_a_night_whose_files_are_merely_not_given_stays():
    run()
    Path("raw/R1.000").unlink()
    record(2, 0)
    Path("station.toml").write_text(STATION.replace("110", "111"))
    assert states(update=True) == {"02": "kept"}
    assert sorted(path.name for path in NIGHT.iterdir()) == [
        "night.json",
        "quicklook.png",
        "temperature.nc",
    ]


def test_every_file_is_used_or_listed():
    Path("raw/old.7z").write_bytes(b"7z\xbc\xaf\x27\x1c")
    Path("raw/table.csv").write_text("range,counts\n1,2\n")
    for day, folder in ((2, "dark"), (3, "dark_sky_site")):
        Path("raw", folder).mkdir()
        record(day, 0).rename(f"raw/{folder}/R{day}.000")
    done = run()
    assert done.dates("kept") == ["2011-07-01", "2011-07-03"]
    reasons = {Path(path).name: reason for path, reason in done.unused_files.items()}
    assert reasons.keys() == {"old.7z", "table.csv", "R2.000"}
    assert "Unpack" in reasons["old.7z"]
    assert "dark" in reasons["R2.000"]
    printed = process().output
    assert all(name in printed for name in reasons)


def test_a_packed_night_is_processed_once():
    with zipfile.ZipFile("raw/night.zip", "w") as archive:
        archive.write(packed := record(2, 0))
    packed.unlink()
    assert states() == {"01": "kept", "02": "kept"}
    assert "kept" not in states().values()


def test_a_file_that_goes_bad_fails_its_night_and_is_recorded():
    ruined = record(1, 5)
    run()
    ruined.write_bytes(ruined.read_bytes()[:300])
    result = process("--update")
    assert (result.exit_code, "--overwrite" in result.output) == (1, True)
    assert states(overwrite=True) == {"01": "kept"}
    assert "R1.005 is cut short" in json.loads((NIGHT / "night.json").read_text())["bad_files"][0]
    assert "R1.005" in xr.load_dataset(NIGHT / "temperature.nc").skipped_files
    assert states(update=True) == {"01": "done"}


@pytest.mark.parametrize("size", [0, 5000])
def test_a_product_that_is_cut_short_is_not_done(size):
    run()
    (NIGHT / "temperature.nc").write_bytes((NIGHT / "temperature.nc").read_bytes()[:size])
    assert states() == {"01": "outdated"}
    assert states(update=True) == {"01": "kept"}


def test_a_record_of_the_first_release_is_understood():
    run()
    old = json.loads((NIGHT / "night.json").read_text())
    later = ("profiles", "sizes", "bad_files")
    (NIGHT / "night.json").write_text(json.dumps({k: v for k, v in old.items() if k not in later}))
    assert states() == {"01": "done"}
    record(1, 5)
    assert states(update=True) == {"01": "kept"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "gbk"])
def test_station_files_as_notepad_saves_them(encoding):
    text = f'{STATION}[glue]\nlow = "低空"\nhigh = "高空"\n'.replace("\n", "\r\n")
    Path("station.toml").write_bytes(text.encode(encoding))
    assert read_station("station.toml").tables["glue"] == {"low": "低空", "high": "高空"}


@pytest.mark.parametrize(
    "path", [r'"C:\Users\s.txt"', r'"sondes\new.txt"', r'"sondes\tonight.txt"']
)
def test_backslashes_in_double_quotes_get_the_fix(path):
    Path("station.toml").write_text(f"[density]\nref = {path}")
    with pytest.raises(LidarError, match="between single quotes"):
        read_station("station.toml")


def test_keys_in_the_station_file_enter_no_record():
    text = STATION.replace("[open_raw]", '[open_raw]\nstorage_options = { secret = "hush" }')
    Path("station.toml").write_text(text)
    assert states() == {"01": "kept"}
    assert not any(b"hush" in path.read_bytes() for path in NIGHT.iterdir())


def test_an_unknown_state_is_refused():
    with pytest.raises(LidarError, match="'outdated'"):
        station.Run().dates("out of date")


def test_a_night_whose_only_file_goes_bad_fails():
    record(2, 0)
    run()
    Path("raw/R1.000").write_bytes(Path("raw/R1.000").read_bytes()[:300])
    assert states(update=True) == {"01": "failed", "02": "done"}


def test_a_copy_of_a_file_may_go():
    shutil.copytree("raw", "raw/backup")
    run()
    shutil.rmtree("raw/backup")
    assert states(update=True) == {"01": "kept"}


def test_a_broken_link_and_folders_beside_matched_files_are_told_of():
    in_run(1, 5)
    Path("raw/R1.010").symlink_to("nowhere")
    assert "R1.010 cannot be read" in run().bad_files[0]
    assert "not searched" in station.process("station.toml", "raw/*", "other").warnings[0]
