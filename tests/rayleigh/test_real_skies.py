"""Gates, clouds, detector tails and short records: right, or flagged where they are wrong."""

import itertools

import numpy as np
import pytest
import xarray as xr

from tests import forward, real, skies
from tests.forward import between
from tests.skies import SKIES
from xlidar import Flag

NAMES = list(SKIES)


def mixed_sky(number, name=None):
    """Each of the skies in turn, and every second one with waves."""
    sky = SKIES[name or NAMES[number % len(NAMES)]]
    return skies.with_waves(sky, number) if number % 2 else sky


def retrieved(counts):
    return counts.lidar.temperature()


def cautions(result):
    """The flags of the values that are kept, less that for noise."""
    kept = result.air_temperature.notnull()
    return result.quality_flag * kept & ~Flag.WEAK_SIGNAL.value


def share_told(faults, level, sky=None, step=retrieved, **options):
    """Of the noisy profiles that a fault spoils, the share that is NaN or flagged wherever it does.

    A value is spoilt if, free of noise, it is off by three stated uncertainties and by 2 K.
    """
    air = [mixed_sky(number, sky) for number in range(len(faults))]
    options = {"level": level, "background": level / 2e3, **options}
    means = [skies.counts(one, **fault, **options) for one, fault in zip(air, faults, strict=True)]
    noisy, exact = step(skies.observed(means, 3)), xr.concat(means, "case")
    truth = xr.DataArray([one(exact.altitude.values) for one in air], dims=("case", "altitude"))
    unscreened = step(exact).air_temperature.fillna(noisy.air_temperature.mean("draw"))
    error = abs(unscreened - truth)
    spoilt = (error > 2) & (error > 3 * noisy.air_temperature_uncertainty)
    silent = (spoilt & (cautions(noisy) == 0)).any("altitude")
    print(f"{silent.sum().item()} silent, of {spoilt.any('altitude').sum().item()} spoilt")
    return silent.mean().item(), spoilt.any("altitude").mean().item(), noisy


@pytest.mark.parametrize(
    ("level", "step"), [(1e4, 300.0), (3e5, 100.0), (1e6, 300.0), (1e8, 300.0), (1e7, 1000.0)]
)
def test_clean_skies_raise_no_alarm(level, step):
    air = [skies.with_waves(SKIES[NAMES[number % 5]], number) for number in range(40)]
    means = [skies.counts(one, level=level, background=level / 2e3, step=step) for one in air]
    result = retrieved(skies.observed(means, 5))
    alarmed = cautions(result).any("altitude")
    print(f"{alarmed.sum().item()} of {alarmed.size}")
    assert alarmed.mean() <= 0.02
    assert between(result.air_temperature, 25, 40).notnull().all()
    assert (result.reference_altitude == 40e3).mean() >= 0.98


@pytest.mark.parametrize("level", [1e5, 1e7])
def test_the_result_starts_where_the_gate_is_open(level):
    gates = list(
        itertools.product((22, 28, 34, 38, 40, 46), (10, 300, 1e3, 2e3), ("chopper", "exponential"))
    )
    silent, _, result = share_told([{"times": skies.gate(*gate)} for gate in gates], level)
    assert silent <= 0.05
    lowest = result.altitude.where(result.air_temperature.notnull()).min("altitude").max("draw")
    assert (lowest < [max(1e3 * km + 7 * ramp, 25e3) + 1500 for km, ramp, _ in gates]).all()


@pytest.mark.parametrize(("km", "ramp"), [(36, 10), (38, 2e3), (40, 1e3), (47, 500)])
def test_the_reference_window_is_above_the_gate_or_flagged(km, ramp):
    sky = SKIES["tropics"]
    counts = skies.observed([skies.counts(sky, times=skies.gate(km, ramp))]).squeeze()
    truth = forward.truth(counts.altitude.values, sky)
    found = counts.lidar.density(ref=truth)
    np.testing.assert_allclose(between(found.air_density / truth.air_density, 52, 58), 1, atol=0.02)
    assert not between(found.quality_flag, 52, 70).any()
    assert found.reference_altitude > 1e3 * km + 2.5e3
    assert found.lidar.temperature().reference_altitude == found.reference_altitude
    asked = counts.lidar.density(ref=truth, ref_altitude=f"{km + 1} km")
    assert (between(asked.quality_flag, 52, 70) & Flag.INCOMPLETE_OVERLAP).all()
    own_bottom = counts.lidar.density(ref=truth, bottom="25 km").sel(altitude=slice(25e3, 1e3 * km))
    assert own_bottom.air_density.notnull().all()
    assert (own_bottom.quality_flag & Flag.INCOMPLETE_OVERLAP).all()


@pytest.mark.parametrize("km", [30, 31, 32])
def test_a_record_that_starts_on_the_ramp(km):
    sky = SKIES["tropics"]
    result = retrieved(
        between(skies.observed([skies.counts(sky, times=skies.gate(30, 2e3))]), km, 200)
    )
    error = between(result.air_temperature - sky(result.altitude.values), 25, 45)
    assert abs(error).max() < 1.5
    assert between(error, 39, 45).notnull().all()


@pytest.mark.parametrize("ratio", [1.5, 3, 30])
def test_cirrus_at_the_start_of_the_record_is_no_gate(ratio):
    counts = skies.counts(SKIES["tropics"], times=skies.layer(ratio, 16.5, 600))
    result = retrieved(between(skies.observed([counts]), 15.2, 200))
    assert between(result.air_temperature, 25, 60).notnull().all()
    assert not cautions(result).any()


def test_a_gate_above_the_stratopause_leaves_the_background_sound():
    result = retrieved(
        skies.observed([skies.counts(SKIES["tropics"], times=skies.gate(55, 500), level=1e7)])
    )
    assert between(result.air_temperature, 61, 80).notnull().all()
    assert not cautions(result).any()


@pytest.mark.parametrize(("level", "top"), [(1e5, 160e3), (1e6, 160e3), (1e7, 160e3), (1e7, 130e3)])
def test_a_detectors_tail_is_flagged_and_cured(level, top):
    def cured(counts):
        return counts.lidar.subtract_background(model="auto").lidar.temperature()

    weakest = 0.05 if top > 150e3 else 0.1  # as the manual says
    tails = itertools.product((weakest, 0.2, 0.5, 1, 3), (20e3, 40e3, 80e3))
    faults = [{"tail": tail} for tail in tails]
    silent, spoilt, _ = share_told(faults, level, top=top)
    assert spoilt > 0.3
    assert silent <= 0.05 * spoilt
    _, left, result = share_told(faults, level, step=cured, top=top)
    assert left <= 0.05
    assert not cautions(result).any()
    assert between(result.air_temperature, 25, 45).notnull().all()


def test_the_background_that_is_chosen_for_a_sound_detector_is_the_constant():
    counts = skies.observed([skies.counts(mixed_sky(number)) for number in range(10)], 5)
    chosen, constant = (counts.lidar.subtract_background(model=m) for m in ("auto", "constant"))
    xr.testing.assert_equal(chosen.counts, constant.counts)


@pytest.mark.parametrize("level", [1e5, 1e6, 1e7])
def test_a_noctilucent_cloud_is_flagged_and_seeded_under(level):
    def cured(counts):
        return counts.lidar.temperature(seed_altitude="under_cloud")

    clouds = itertools.product((1.5, 2, 4, 10, 40), (80, 83, 86), (400, 700, 1200))
    faults = [{"times": skies.layer(*cloud)} for cloud in clouds]
    silent, spoilt, _ = share_told(faults, level, "polar summer")
    assert spoilt > 0.3
    assert silent <= 0.05 * spoilt
    _, left, result = share_told(faults, level, "polar summer", cured)
    assert left <= 0.05
    assert not cautions(result).any()
    assert between(result.air_temperature, 25, 60).notnull().all()


@pytest.mark.parametrize("level", [1e5, 1e7])
def test_a_stratospheric_cloud_is_flagged_with_all_beneath(level):
    clouds = list(itertools.product((1.1, 1.3, 2, 5), (24, 26, 29, 35), (400, 1000, 1500)))
    silent, spoilt, result = share_told([{"times": skies.layer(*c)} for c in clouds], level)
    assert spoilt > 0.8
    assert silent <= 0.05 * spoilt
    assert not between(cautions(result), 44, 70).any()


def test_the_flag_reaches_the_top_of_a_thick_layer():
    layers = [(1.5, 25, 3000), (2, 24, 3600), (3, 22, 4800)]
    assert share_told([{"times": skies.layer(*one)} for one in layers], 1e6, "polar winter")[0] == 0


def test_the_reference_window_is_clear_of_a_cloud_or_flagged():
    sky = SKIES["tropics"]
    counts = skies.observed([skies.counts(sky, times=skies.layer(2, 38, 1e3))]).squeeze()
    truth = forward.truth(counts.altitude.values, sky)
    found = counts.lidar.density(ref=truth)
    np.testing.assert_allclose(between(found.air_density / truth.air_density, 45, 55), 1, atol=0.02)
    asked = counts.lidar.density(ref=truth, ref_altitude="40 km")
    assert (between(asked.quality_flag, 45, 55) == Flag.POOR_FIT).all()


def test_the_weakest_faults_that_the_manual_says_are_caught():
    for sky, level, fault in [
        (None, 1e6, {"times": skies.layer(1.04, 28, 400)}),
        (None, 1e6, {"times": skies.layer(1.1, 28, 1500)}),
        ("polar summer", 1e7, {"times": skies.layer(1.3, 83, 700)}),
        (None, 1e7, {"tail": (0.03, 40e3)}),
    ]:
        result = share_told([fault] * 10, level, sky)[2]
        assert cautions(result).any("altitude").mean() >= 0.9


def test_a_broad_layer_is_not_seen_and_as_large_as_the_manual_says():
    sky = SKIES["tropics"]
    result = retrieved(skies.counts(sky, times=skies.layer(1.083, 22, 7e3)))
    error = (result.air_temperature - sky(result.altitude.values)).interp(altitude=[26e3, 30e3])
    print(error.values)
    np.testing.assert_allclose(error, [-7.9, -3.7], atol=0.1)
    assert not cautions(result).any()


@pytest.mark.parametrize("top", [60e3, 70e3, 80e3, 90e3, 105e3])
def test_the_uncertainty_of_a_short_record_holds_its_error(top):
    air = [mixed_sky(number) for number in range(30)]
    result = retrieved(xr.concat([skies.counts(one, top=top, level=1e7) for one in air], "case"))
    truth = [one(result.altitude.values) for one in air]
    worst = (abs(result.air_temperature - truth) / result.air_temperature_uncertainty).max(
        "altitude"
    )
    print(f"top {result.top_altitude.median().item()}, worst {worst.max().item():.2f}")
    assert 0.5 < worst.max() < 3


def test_gadankis_saturated_channel_has_a_tail_and_its_weak_one_none(real_data):
    counts = real.gadanki(real_data).lidar.correct_dead_time("13.2 ns", model="paralyzable")
    night = counts.lidar.integrate("night").squeeze("time")
    plain = retrieved(night)
    assert not cautions(plain.sel(channel="U")).any()
    assert (between(cautions(plain.sel(channel="R")), 50, 80) == Flag.BACKGROUND_SUSPECT).all()
    glued = counts.lidar.integrate("30 min").lidar.glue(low="U", high="R")
    cloudy = (retrieved(glued).quality_flag & Flag.CLOUD).any("altitude")
    assert cloudy.sum() <= 1  # of 14, in which a cold lamina at 33 km is at its sharpest
    cured = retrieved(night.lidar.subtract_background(model="auto"))
    assert not between(cautions(cured), 30, 90).any()
    assert between(cured.air_temperature, 37, 65).notnull().all()


def test_poker_flat_and_the_great_waves_over_coral_have_no_cloud(real_data):
    assert not cautions(retrieved(real.poker_flat(real_data, "density"))).any()
    theirs = real.coral(real_data)
    kelvin = theirs.temperature
    # The density that goes with their temperatures; gaps only change its scale.
    fall = (forward.gravity(kelvin.altitude) / forward.GAS_CONSTANT / kelvin * 100).cumsum(
        "altitude"
    )
    density = (np.exp(-fall) / kelvin).drop_attrs(deep=False)
    stated = {"": density, "_uncertainty": density * theirs.temperature_err / kelvin}
    flag = (
        xr.Dataset({f"relative_density{k}": v for k, v in stated.items()})
        .lidar.density()
        .quality_flag
    )
    cloudy = (flag & Flag.CLOUD).any("altitude")
    print(f"{cloudy.sum().item()} of {kelvin.notnull().any('altitude').sum().item()}")
    assert cloudy.mean() <= 0.02
