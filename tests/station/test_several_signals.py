"""Raman and polarized channels in a station file. The Licel files are simulated without xlidar."""

import logging
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xlidar
from tests.station.test_draft import NIGHT, RANGE, WIDTH, after, drafted, write
from xlidar import LidarError, station
from xlidar.cli import main
from xlidar.station.chain import run_night
from xlidar.station.nights import find_nights
from xlidar.station.quicklook import quicklook
from xlidar.station.settings import parse_station

DUST = 1e-4 * np.exp(-(((RANGE - 3000) / 1000) ** 6))
AOD, LIDAR_RATIO, PARTICLES, AIR, GAIN = DUST.sum() * WIDTH, 50, 0.3, 0.004, 2.0
IN_DUST = {"altitude": slice(2700, 3500)}
RAMAN = {"BT0": "00532.o", "BC0": "00532.o", "BT1": "00607.o", "BC1": "00607.o"}
POLARIZED = {"BT2": "00532.p", "BC2": "00532.p", "BT3": "00532.s", "BC3": "00532.s"}
SUMS = '[integrate]\ntime = "night"\naltitude = "60 m"\n'


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(lights, *, raman=1.0, start=NIGHT, **options):
    """Detectors 0 to 3 see the total echo, that of nitrogen, the parallel and the cross one."""
    kelvin = np.maximum(299 - 6.3e-3 * RANGE, 197)
    pascal = 1e5 * np.exp(-np.cumsum(0.03405 / kelvin) * WIDTH)
    air, dust = 1.55e-6 * (pascal / 101325) * (288.15 / kelvin), DUST / LIDAR_RATIO
    up = np.cumsum(8.5 * air + DUST) * WIDTH
    down = np.cumsum(8.5 * air * (532 / 607) ** 4.07 + DUST * 532 / 607) * WIDTH
    seen = 4e16 * np.sin(np.pi / 2 * np.minimum(RANGE / 600, 1)) ** 3 * np.exp(-up) / RANGE**2
    along = air / (1 + AIR) + dust / (1 + PARTICLES)
    echoes = [(air + dust) * np.exp(-up), raman * air * np.exp(-down), along * np.exp(-up)]
    echoes.append(GAIN * (echoes[0] - echoes[2]))
    mean = {label: seen * echoes[int(label[2])] + 5 for label in lights}
    write(start, lights, mean=mean, **options)


def outcome_of(text):
    read = parse_station(text, Path.cwd())
    (night,), *_ = find_nights("raw", read.tables["open_raw"])
    return run_night(read, night, for_quicklook=True)


def saved(text):
    Path("station.toml").write_text(text, "utf-8")
    run = station.process("station.toml", "raw", "out", overwrite=True)
    (date,) = run.dates("kept")
    return {path.stem: xr.load_dataset(path) for path in Path("out", date).glob("*.nc")}, run


def test_init_glues_both_channels_and_process_measures_the_lidar_ratio():
    record(RAMAN, lag=5)
    made, tables = drafted()
    assert tables["glue"] == {"low": ["BT0", "BT1"], "high": ["BC0", "BC1"]}
    assert tables["open_raw"]["bins_before_shot"] == {"BT0": 5, "BT1": 5}
    products, run = saved(made.text)
    assert not run.warnings
    layer = products["raman_aerosol"].sel(IN_DUST).mean()
    assert layer.aerosol_extinction / layer.aerosol_backscatter == pytest.approx(50, rel=0.1)
    assert products["fernald"].aod.item() == pytest.approx(AOD, abs=0.02)
    assert "glue(" in products["raman_aerosol"].history


def test_a_blind_raman_channel_is_a_comment_and_costs_no_night():
    record({"BC0": "00532.o", "BC1": "00607.o"}, raman=0)
    made, tables = drafted()
    assert "# [raman_aerosol]" in made.text
    assert tables["open_raw"]["channels"] == ["BC0"]
    raman = SUMS + '[raman_aerosol]\nraman = "BC1"\nsmoothing = "300 m"\n'
    outcome = outcome_of(raman + '[fernald]\nlidar_ratio = "50 sr"')
    assert outcome.products["fernald"].aod.item() == pytest.approx(AOD, abs=0.02)
    assert "no values of raman_aerosol" in outcome.cautions
    assert not outcome.warnings
    assert "All of aerosol_extinction is NaN" in outcome_of(raman).reason


def test_the_drafted_depolarization_needs_only_its_calibration():
    for minutes in range(12):  # for the few photons of clean air's cross signal
        record(POLARIZED, start=after(minutes))
    made, tables = drafted()
    assert "depolarization" not in tables
    gain = xlidar.open_raw("raw").lidar.depolarization_calibration(
        parallel="BC2", cross="BC3", window=("6 km", "9 km"), molecular_depolarization=AIR
    )
    gain.lidar.save("calibration.nc")
    head, table = made.text.split("# [depolarization]")
    result = saved(f"{head}[depolarization]{re.sub('(?m)^# ', '', table)}")[0]["depolarization"]
    clean = result.volume_depolarization.sel(altitude=slice(5e3, 6e3))
    assert clean.mean() == pytest.approx(AIR, rel=0.1)


def test_a_gain_that_the_files_give_makes_the_table_live():
    for minutes in range(12):
        record({"BC2": "00532.p", "BC3": "00532.s"}, folder="licel", start=after(minutes))
    Path("raw").mkdir()
    gain = ("channel", [np.nan, GAIN], {"units": "1"})
    xlidar.open_raw("licel").assign_coords(gain_ratio=gain).lidar.save("raw/counts.nc")
    result = outcome_of(drafted()[0].text).products["depolarization"]
    clean = result.volume_depolarization.sel(altitude=slice(5e3, 6e3))
    assert clean.mean() == pytest.approx(AIR, rel=0.1)


@pytest.mark.parametrize("is_total", [True, False])
def test_the_particles_depolarization_comes_from_a_total_or_a_parallel_ratio(is_total):
    record(POLARIZED | {"BT1": "00607.o", "BC1": "00607.o"})
    pair = f'parallel = "BC2"\ncross = "BC3"\ngain_ratio = {GAIN}\n'
    text = SUMS + '[glue]\nlow = ["BT1", "BT2", "BT3"]\nhigh = ["BC1", "BC2", "BC3"]\n'
    text += f"[total_signal]\n{pair}" * is_total + f"[depolarization]\n{pair}"
    outcome = outcome_of(text + '[raman_aerosol]\nraman = "BC1"\nsmoothing = "300 m"')
    result = outcome.products["depolarization"]
    assert result.particle_depolarization.sel(IN_DUST).mean() == pytest.approx(0.3, abs=0.015)
    if is_total:
        shown = " ".join(ax.get_xlabel() for ax in quicklook(outcome).axes)
        for words in ("extinction", "backscatter", "lidar ratio", "Volume", "Particle"):
            assert words in shown


def test_a_saved_overlap_function_serves_both_retrievals():
    lights = {"BC0": "00532.o", "BC1": "00607.o"}
    record(lights, folder="clear", start=after(-24 * 60))
    clear = xlidar.open_raw("clear").lidar.integrate("night")
    clear.lidar.overlap_function("BC0", raman="BC1").lidar.save("overlap.nc")
    record(lights)
    text = '[fernald]\nlidar_ratio = "50 sr"\noverlap = "overlap.nc"\n'
    text += '[raman_aerosol]\nraman = "BC1"\nsmoothing = "150 m"\noverlap = "overlap.nc"'
    products = outcome_of(text).products
    for name in ("fernald", "raman_aerosol"):
        near = products[name].aerosol_extinction.sel(altitude=slice(500, 650))
        assert abs(near.mean(skipna=False)) < 3e-5  # against -5e-4 without the function
        assert products[name].aod.item() == pytest.approx(AOD, abs=0.03)


@pytest.mark.parametrize(
    "glue",
    [
        'low = "a"\nhigh = ["b"]',
        'low = ["a"]\nhigh = ["b", "c"]',
        'low = ["a", "b"]\nhigh = ["c", "c"]',
    ],
)
def test_lists_that_make_no_pairs_are_refused(glue):
    with pytest.raises(LidarError, match="a low channel for each high one"):
        parse_station(f"[glue]\n{glue}\n[cloud_mask]", Path.cwd())


def test_one_glued_polarization_or_an_unknown_channel_is_refused():
    record(POLARIZED)
    text = '[glue]\nlow = "BT2"\nhigh = "BC2"\n'
    pair = '[depolarization]\nparallel = "BC2"\ncross = "BC3"\ngain_ratio = 2'
    assert "only 'BC2' is glued" in outcome_of(text + pair).reason
    assert "channel='BC9' names none" in outcome_of(text + '[cloud_mask]\nchannel = "BC9"').reason


def test_process_says_once_that_it_compiles(monkeypatch):
    def compiling(*_, **__):
        for _ in range(2):
            logging.getLogger("xlidar.compiling").info("Compiling this.")

    monkeypatch.setattr(station, "process", compiling)
    for _ in range(2):
        said = CliRunner().invoke(main, ["process", "station.toml", "raw", "-o", "out"]).output
        assert said.count("Compiling this.") == 1
