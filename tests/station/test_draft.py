"""`draft` and `process` on Licel files of an aerosol lidar, simulated here without xlidar."""

import datetime
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.io.writers import write_licel
from xlidar import Flag, LidarError, open_raw, station

NIGHT, NOON = datetime.datetime(2020, 3, 4, 3), datetime.datetime(2020, 3, 4, 16)  # at 60 W
WIDTH, SHOTS = 15.0, 30_000
RANGE = WIDTH * (np.arange(2000) + 0.5)
FULL_OVERLAP = 600.0
#: Extinction in 1/m, each with a lidar ratio of 50 sr.
CLEAR, HAZE = 1e-5 * (RANGE < 2000), 1e-4 * (RANGE < 2000)
THICKENING = 3e-4 * np.minimum(RANGE / 1500, 1) ** 2 * (RANGE < 1800)
CLOUD = 3e-3 * (abs(RANGE - 3000) < 100)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def expected(haze=HAZE, cloud=0.0):
    """The mean counts at 532 nm, with the sky's."""
    kelvin = np.maximum(299 - 6.3e-3 * RANGE, 197)  # in the tropics
    pascal = 1e5 * np.exp(-np.cumsum(0.03405 / kelvin) * WIDTH)
    air = 1.55e-6 * (pascal / 101325) * (288.15 / kelvin)
    depth = np.cumsum(8.5 * air + haze + cloud) * WIDTH
    overlap = np.sin(np.pi / 2 * np.minimum(RANGE / FULL_OVERLAP, 1)) ** 3
    return 4e15 * overlap * (air + haze / 50 + cloud / 18) * np.exp(-2 * depth) / RANGE**2 + 5


def write(start, lights=None, *, mean=None, folder="raw", lag=0, volts=0.5, **header):
    """A file with a dataset for each light. BT0 and BC0 record the same photons."""
    lights, mean = lights or {"BC0": "00532.o"}, expected() if mean is None else mean
    random = np.random.default_rng(int(f"{start:%d%H%M}"))
    photons, datasets = {}, {}
    for label in lights:
        own = mean[label] if isinstance(mean, dict) else mean
        counts = photons.setdefault(label[2:], random.poisson(own))
        if label.startswith("BT"):
            counts = (20 * np.roll(counts, lag) + random.normal(2e5, 10, counts.size)) * 0.5 / volts
        datasets[label] = counts
    Path(folder).mkdir(parents=True, exist_ok=True)
    path = Path(folder, f"RM{start:%y3%d%H.%M}0000")
    widths = dict.fromkeys(lights, WIDTH)
    header |= {"widths": widths, "shots": SHOTS, "volts": volts, "light": "@@@@@.@"}
    content = write_licel(path, datasets, start, **header).read_bytes()
    for light in lights.values():
        content = content.replace(b"@@@@@.@", light.encode(), 1)
    path.write_bytes(content)


def after(minutes, start=NIGHT):
    return start + datetime.timedelta(minutes=minutes)


def drafted(*arguments, **options):
    made = station.draft("raw", *arguments, **options)
    return made, tomllib.loads(made.text)


def processed(text, product="fernald"):
    Path("station.toml").write_text(text, "utf-8")
    run = station.process("station.toml", "raw", "out")
    (date,) = run.dates("kept")
    return xr.load_dataset(f"out/{date}/{product}.nc")


def metres(text):
    return float(text.removesuffix(" m"))


PAIR = {"BT0": "00532.o", "BC0": "00532.o"}


@pytest.mark.parametrize(
    ("lights", "chain", "used"),
    [
        ({"BC0": "00353.o", "BC1": "00530.o", "BC2": "00532.o"}, "aerosol", {"BC2"}),
        ({"BC0": "00529.o", "BC1": "00531.o", "BC2": "00532.o"}, "raman", {"BC0", "BC1"}),
        ({"BC0": "53200.o", "BT1": "00532.p"}, "aerosol", {"BT1"}),
        ({"BC0": "00532.s", "BC1": "00607.o", "BT2": "00532.p"}, "aerosol", {"BT2"}),
        ({"BT0": "00532.s", "BC1": "00532.p", "BT2": "01064.o"}, "aerosol", {"BC1"}),
        ({"BT0": "00532.p", "BC0": "00532.p", "BT1": "00532.s"}, "aerosol", {"BT0", "BC0"}),
    ],
)
def test_only_channels_that_can_serve_are_chosen_and_paired(lights, chain, used):
    write(NIGHT, lights)
    made, _ = drafted()
    assert (made.chain, set(made.channels)) == (chain, used)


def test_a_chain_without_fit_channels_is_refused():
    write(NIGHT, {"BC0": "00353.o", "BC1": "00530.s"})
    with pytest.raises(LidarError, match="beside the same laser line"):
        drafted("raman")
    write(NIGHT, {"BC0": "00532.s", "BC1": "00607.o"})
    with pytest.raises(LidarError, match="elastic channel that is not cross-polarized"):
        drafted("aerosol")


def test_a_channel_that_gives_no_profile_makes_way_for_one_that_does():
    misaligned = (expected() - 5) * np.exp(-((RANGE / 700) ** 2)) + 5
    write(NIGHT, {"BC0": "00532.o", "BT1": "00532.p"}, mean={"BC0": misaligned, "BT1": expected()})
    made, _ = drafted()
    assert made.channels == ["BT1"]
    assert "it gave no profile" in made.findings[1]


@pytest.mark.parametrize(("middle", "division"), [(NIGHT, None), (NOON, "midnight")])
def test_a_day_stays_whole(middle, division):
    for minutes in (-60, 60):
        write(after(minutes, middle))
    made, tables = drafted()
    assert tables["open_raw"].get("divide_at") == division
    assert processed(made.text).sizes["time"] >= 2


@pytest.mark.parametrize("lag", [0, 7])
def test_the_lag_of_an_analog_channel_is_measured(lag):
    write(NIGHT, PAIR, lag=lag)
    assert drafted()[1]["open_raw"].get("bins_before_shot") == ({"BT0": lag} if lag else None)


def test_a_counter_that_fails_near_the_lidar_is_fitted_further_out():
    random, true = np.random.default_rng(0), 100 * expected()
    load = 4e-9 / (SHOTS * 2 * WIDTH / 299_792_458)
    photons = random.poisson(true)
    counts = np.where(abs(RANGE - 300) < 100, 4e6, photons / (1 + load * photons))
    Path("raw").mkdir()
    datasets = {"BT0": 2 * photons + random.normal(2e5, 10, RANGE.size), "BC0": counts}
    write_licel(Path("raw/RM1"), datasets, NIGHT, widths=dict.fromkeys(PAIR, WIDTH), shots=SHOTS)
    fitted = drafted("aerosol")[1]["correct_dead_time"]
    assert fitted["model"] == "nonparalyzable"
    assert float(fitted["dead_time"].removesuffix(" ns")) == pytest.approx(4, rel=0.05)


def test_the_bin_shift_of_the_header_comes_first():
    write(NIGHT, PAIR, lag=4, shift="08 000")
    reading = drafted()[1]["open_raw"]
    assert reading["apply_bin_shift"] == "7.5 m"
    assert "bins_before_shot" not in reading


def test_a_saved_copy_gets_no_option_that_only_the_recorder_s_files_take():
    write(NIGHT, PAIR, folder="licel", shift="08 000")
    Path("raw").mkdir()
    open_raw("licel").lidar.save("raw/counts.nc")
    made, tables = drafted()
    assert tables["open_raw"].keys().isdisjoint({"rescale_analog", "apply_bin_shift"})
    assert processed(made.text).aod.notnull().all()


def test_a_dark_folder_takes_out_the_recorder_s_own_baseline():
    baseline = 3000 * np.exp(-RANGE / 6000)
    write(NIGHT, {"BT0": "00532.o"}, mean=expected() * 30 + baseline, folder="raw/signals")
    write(after(-30), {"BT0": "00532.o"}, mean=baseline, folder="raw/dark")
    made, tables = drafted()
    assert Path(tables["open_raw"]["dark"]) == Path("raw/dark").absolute()
    assert processed(made.text).aod.item() == pytest.approx(0.2, abs=0.02)


def test_every_value_that_the_files_do_not_state_is_marked_as_a_guess():
    write(NOON, PAIR, lag=3)
    made, tables = drafted(latitude=-3.0)
    keys = [line for line in made.text.splitlines() if line[:1].isalpha()]
    unmarked = {line.split()[0] for line in keys if "# guess: " not in line}
    assert unmarked == {"latitude", "rescale_analog"}
    assert set(tables["fernald"]) == {"lidar_ratio", "full_overlap", "full_overlap_uncertainty"}


def test_the_overlap_comes_from_the_clearest_night_though_it_has_cirrus():
    for minutes in range(2):
        write(after(minutes), mean=expected(THICKENING))
    hazy, tables = drafted()
    assert "This is unsure" in hazy.text
    assert metres(tables["fernald"]["full_overlap"]) > 1.5 * FULL_OVERLAP

    write(after(24 * 60), mean=expected(CLEAR, 2e-4 * (abs(RANGE - 11e3) < 400)))
    made, tables = drafted()
    assert "This is unsure" not in made.text
    assert metres(tables["fernald"]["full_overlap"]) == pytest.approx(FULL_OVERLAP, abs=90)
    assert 0 < metres(tables["fernald"]["full_overlap_uncertainty"]) < 150


def test_a_change_of_input_range_makes_no_step():
    for minutes, volts in ((0, 0.1), (60, 0.5)):
        write(after(minutes), {"BT0": "00532.o"}, mean=30 * expected(), volts=volts)
    assert "input range of" in station.survey("raw").warnings[0]
    made, _ = drafted()
    assert processed(made.text).aod.dropna("time").values == pytest.approx([0.2, 0.2], abs=0.02)


def test_cloud_is_masked_or_screened_out():
    for minutes, cloud in enumerate((0.0, CLOUD, 0.0)):
        write(after(minutes), mean=expected(HAZE, cloud))
    bases = processed("[cloud_mask]", "cloud_mask").cloud_base.isel(layer=0)
    assert bases.values == pytest.approx([np.nan, 3000, np.nan], abs=60, nan_ok=True)

    steps = '[integrate]\ntime = "night"\naltitude = "60 m"\n[fernald]\nlidar_ratio = "50 sr"\n'
    for screen, is_cloudy in (("", True), ("[screen_clouds]", False)):
        Path("station.toml").write_text(steps + screen)
        station.process("station.toml", "raw", "out", overwrite=True)
        result = xr.load_dataset("out/2020-03-03/fernald.nc")
        assert bool(result.column_flag.item() & Flag.CLOUD) == is_cloudy
    assert result.aod.item() == pytest.approx(0.2, abs=0.02)


def test_two_polarizations_are_added():
    across = 0.3 * (expected() - 5) * (RANGE < 2000) / 1.3
    mean = {"BC0": expected() - across, "BC1": 2 * across + 5}
    write(NIGHT, {"BC0": "00532.p", "BC1": "00532.s"}, mean=mean)
    text = '[total_signal]\nparallel = "BC0"\ncross = "BC1"\ngain_ratio = 2\n'
    text += '[fernald]\nlidar_ratio = "50 sr"\nreference = ["3 km", "5 km"]\n'
    assert processed(text).aod.item() == pytest.approx(0.2, abs=0.02)
    with pytest.raises(LidarError, match="only one of them"):
        processed(text + '[glue]\nhigh = "BC0"')


@pytest.mark.parametrize("full_overlap", [600, 1900])
def test_the_summary_names_a_flag_that_only_the_optical_depth_has(full_overlap):
    write(NIGHT)
    text = f'[fernald]\nlidar_ratio = "50 sr"\nfull_overlap = "{full_overlap} m"'
    Path("station.toml").write_text(text)
    _, remark = station.process("station.toml", "raw", "out").nights["2020-03-03"]
    assert ("INCOMPLETE_OVERLAP on 100% of the optical depths" in remark) == (full_overlap > 1e3)
