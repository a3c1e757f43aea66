"""References that are not clean, doubtful overlaps and analog baselines; and real stations."""

import numpy as np
import pytest

import xlidar
from tests import forward
from tests.aerosol import sky
from tests.aerosol.sky import AIR, haze, layer, slab
from xlidar import Flag

LIDAR = {"constant": 2e16, "top": 60e3, "step": 30}
WINDOW = ("6 km", "8 km")


@pytest.mark.parametrize(
    ("aloft", "test", "limit"),
    [
        (layer(0.03, 5e3, 600), "reference_slope", 3e-5),
        (layer(0.01, 6.2e3, 100), "reference_misfit", 4),
        (slab(0.05, 4.5e3, 3.5e3), "reference_deficit", 0.05),
    ],
)
def test_aerosol_in_a_given_window_fails_its_test(aloft, test, limit):
    counts = forward.drawn(sky.counts((haze(0.1, 700), 50), (aloft, 50), **LIDAR), 5)
    result = counts.lidar.fernald(50, reference=WINDOW, ref=AIR)
    assert (abs(result[test]) > limit).all()
    assert not result.reference_valid.any()
    assert (result.column_flag & Flag.POOR_FIT).all()


@pytest.mark.parametrize("constant", [3e13, 1e15, 1e17])
def test_a_clean_window_passes(constant):
    counts = forward.drawn(sky.counts((haze(0.1, 700), 50), **LIDAR | {"constant": constant}), 200)
    assert counts.lidar.fernald(50, reference=WINDOW, ref=AIR).reference_valid.all()


def test_haze_that_thickens_upward_is_not_taken_for_the_overlap():
    def humid(height):
        return slab(0.6, -500, 2e3, edge=60)(height) * (0.6 + 0.8 * (height / 1500).clip(0, 1) ** 2)

    truth = np.trapezoid(humid(np.arange(5e3)))
    result = sky.counts((humid, 50), overlap=sky.rising, **LIDAR).lidar.fernald(50, ref=AIR)
    assert result.full_overlap < 600
    assert result.aod == pytest.approx(truth, abs=0.03)


def test_doubt_of_the_overlap_enters_the_optical_depth():
    counts = sky.counts((haze(0.1), 50), overlap=lambda r: 1 - np.exp(-r / 400), **LIDAR)
    options = {"ref": AIR, "full_overlap": 600, "lidar_ratio_uncertainty": 0}
    sure = counts.lidar.fernald(50, **options)
    doubted = counts.lidar.fernald(50, full_overlap_uncertainty=1000, **options)
    assert doubted.aod_uncertainty > sure.aod_uncertainty
    print(doubted.aod.item(), doubted.aod_uncertainty.item(), sure.aod_uncertainty.item())
    assert abs(doubted.aod - 0.1) < 3 * doubted.aod_uncertainty


def analog(sag, profiles=20):
    """An analog signal whose baseline sinks by `sag` of the echo at 10 km, and recovers."""
    mean = sky.counts((haze(0.2), 50), sky=0, **LIDAR)
    at_10_km = mean.sel(altitude=10e3, method="nearest").item()
    baseline = at_10_km * (50 - sag * np.exp(-(mean.range.values - 10e3) / 25e3))
    many = forward.drawn(mean, profiles)
    noise = np.random.default_rng(1).normal(0, 0.02 * at_10_km, many.shape)
    return many.copy(data=many.values + baseline + noise).assign_coords(detection="analog")


def test_a_flat_baseline_raises_no_alarm():
    assert not analog(0, 200).lidar.subtract_background().quality_flag.any()


@pytest.mark.parametrize("sag", [0.05, 0.3, 1])
def test_a_sagging_baseline_is_found_and_stated(sag):
    signal = analog(sag).lidar.subtract_background()
    if sag > 0.1:  # the least is within the noise
        assert (forward.between(signal.quality_flag, 12, 20) & Flag.BACKGROUND_SUSPECT).all()
    result = signal.lidar.fernald(50, ref=AIR, lidar_ratio_uncertainty=0)
    assert (abs(result.aod - 0.2) < 2 * result.aod_uncertainty).all()


def summed(raw):
    return raw.lidar.integrate("night", altitude="60 m")


def test_granada_has_no_unflagged_step_with_the_analog_range(real_data):
    sides = []
    for files in ("RM2280819*", "RM2280820*"):
        raw = xlidar.open_raw(
            real_data / "stations/granada-range-change" / files, channels=["BT2", "BC2"]
        )
        signal = summed(raw.compute().lidar.correct_dead_time("4 ns")).lidar.subtract_background()
        glued = signal.lidar.glue(low="BT2", high="BC2")
        each = [glued, signal.sel(channel="BT2"), signal.sel(channel="BC2")]
        sides.append([one.lidar.fernald("50 sr") for one in each])
    for before, after in zip(*sides, strict=True):
        print([(one.aod.item(), Flag(one.column_flag.item()).name) for one in (before, after)])
        step = abs(before.aod.item() - after.aod.item())
        assert step < 0.035 or (before.column_flag and after.column_flag)


@pytest.mark.parametrize(
    ("channel", "photometer", "limit"), [("BT1", 0.65, 0.08), ("BT3", 1.15, 0.12)]
)
def test_sao_paulo_against_its_photometer(real_data, channel, photometer, limit):
    folder = real_data / "stations/saopaulo"
    raw = xlidar.open_raw(folder / "signals", dark=folder / "dark", channels=[channel])
    result = summed(raw).compute().lidar.fernald("58 sr")
    print(result.aod.item(), result.aod_uncertainty.item(), result.column_flag.item())
    assert result.aod == pytest.approx(photometer, abs=limit)
