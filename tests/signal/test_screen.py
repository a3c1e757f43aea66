import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward, real, skies
from xlidar import Flag
from xlidar.simulate import Wave

SKY, DAY = 7.0, np.timedelta64(1, "D")


@pytest.fixture(scope="module")
def nights():
    """Five simulated nights with strong waves, and a laser that drifts by 15 %."""
    waves = [Wave(0.02, "9 km", "5 h"), Wave(0.015, "30 km", "12 h")]
    mean = xlidar.simulate.rayleigh(
        nights=5, waves=waves, noise=False, background=SKY, bin_width=300
    ).counts
    drift = 1 + 0.15 * np.sin(np.arange(mean.sizes["time"]) / 40)
    return mean.copy(data=(mean.values - SKY) * drift[:, None] + SKY)


def noisy(mean):
    return mean.copy(data=np.random.default_rng(1).poisson(mean.values))


SPOILERS = {
    "thick cloud": (lambda s, z, u: s * (0.02 + 0.23 * u) + SKY, Flag.LOW_LEVEL),
    "steep": (
        lambda s, z, u: s * np.exp(-np.maximum(z - 3e4, 0) / 3e4 * (0.7 + u)) + SKY,
        Flag.BAD_SHAPE,
    ),
    "layer": (lambda s, z, u: s * (1 + (1 + u) * (abs(z - 37.5e3) < 1.5e3)) + SKY, Flag.BAD_SHAPE),
    "stray light": (lambda s, z, u: s + SKY * (5 + 50 * u), Flag.HIGH_BACKGROUND),
    "dead laser": (lambda s, z, u: 0 * s + SKY, Flag.LOW_LEVEL),
}


@pytest.mark.parametrize("kind", SPOILERS)
def test_spoiled_profiles_are_caught_and_good_ones_kept(nights, kind):
    rng = np.random.default_rng(0)
    bad = rng.random(nights.sizes["time"]) < 0.25
    spoil, reason = SPOILERS[kind]
    mean = nights.copy()
    mean[bad] = spoil(nights.values[bad] - SKY, nights.altitude.values, rng.random((bad.sum(), 1)))
    result = noisy(mean).lidar.screen()
    caught, dropped = (
        (~result.profile_valid[bad]).mean().item(),
        (~result.profile_valid[~bad]).mean().item(),
    )
    print(f"{kind}: caught {caught:.1%} of {bad.sum()}, dropped {dropped:.1%} of {(~bad).sum()}")
    assert caught >= 0.95
    assert dropped <= 0.01
    assert (result.quality_flag[bad, 0] & reason > 0).mean() >= 0.95
    assert (result.counts.isnull().all("altitude") == ~result.profile_valid).all()
    shots = result.lidar.integrate("night").shots.sum()
    assert shots == (result.profile_valid * nights.shots).sum()


def test_a_night_that_is_bad_throughout_needs_other_nights(nights):
    last = (nights.time > nights.time[-161]).values
    mean = nights.copy()
    mean[last] = SPOILERS["steep"][0](nights.values[last] - SKY, nights.altitude.values, 0.5)
    counts = noisy(mean)
    assert counts.lidar.screen().profile_valid.mean() > 0.99
    for reference in (3, counts[:100]):
        assert (counts.lidar.screen(reference=reference).profile_valid == ~last).mean() > 0.99


def test_bad_nights_stay_out_of_the_reference(nights):
    bad = np.isin(np.arange(nights.sizes["time"]) // 160, [1, 2, 3])
    mean = nights.copy()
    mean[bad] = SPOILERS["steep"][0](nights.values[bad] - SKY, nights.altitude.values, 0.5)
    assert (noisy(mean).lidar.screen(reference=2).profile_valid == ~bad).mean() > 0.99


@pytest.mark.parametrize("kind", ["thick cloud", "stray light", "dead laser"])
def test_a_night_that_is_mostly_spoiled_is_judged_by_its_good_part(nights, kind):
    bad, mean = np.arange(160) % 10 < 7, nights[:160].copy()
    mean[bad] = SPOILERS[kind][0](mean.values[bad] - SKY, nights.altitude.values, 0.8)
    assert (noisy(mean).lidar.screen().profile_valid == ~bad).all()


def test_channels_that_do_not_reach_the_window_are_kept(real_data):
    raw = xlidar.open_raw(real_data / "licel/manaus-night", channels=["BT0"]).isel(time=slice(10))
    result = raw.lidar.screen().compute()
    assert result.profile_valid.all()
    assert (result.quality_flag & Flag.UNSCREENED).all()


def test_wider_spikes_on_request():
    counts = forward.drawn(forward.expected_counts(), 1)[0]
    counts[400:405] += 500
    assert counts.lidar.despike(max_width=5).counts[400:405].max() < 30


def test_profiles_without_dates_and_a_single_one():
    counts = forward.drawn(forward.expected_counts(), 6).drop_vars("time")
    counts[2] = 0
    assert list(counts.lidar.screen().profile_valid) == [True, True, False, True, True, True]
    assert counts[0].lidar.screen().profile_valid.item() is True


def test_gadanki_dimmed_profiles_are_marked_and_kept(real_data):
    result = real.gadanki(real_data).sel(channel="R").lidar.screen()
    dimmed = (result.quality_flag & Flag.DIMMED).any("altitude")
    assert list(np.flatnonzero(dimmed) + 1) == [21, 22, *range(25, 32)]
    assert result.profile_valid.all()


@pytest.mark.parametrize("background", [0.3, 3, 20])
def test_despike_removes_spikes_and_leaves_poisson_noise_alone(background):
    mean = forward.expected_counts(level=1e4, background=background)
    clean = forward.drawn(mean, 600)
    untouched = clean.lidar.despike()
    changed = (untouched.quality_flag > 0).sum().item()
    print(f"{changed} of {clean.size} bins of noise changed")
    assert changed <= 3
    assert forward.between(untouched.counts, 100, 160).mean() == pytest.approx(
        forward.between(clean, 100, 160).mean().item(), rel=2e-3
    )
    rng, spiked = np.random.default_rng(2), clean.copy()
    for profile, start in enumerate(rng.integers(90, 520, 600)):
        bins = slice(start, start + 1 + profile % 3)
        level = mean.values[start]
        spiked[profile, bins] += int(25 + 12 * np.sqrt(level) + 0.15 * level)
    result = spiked.lidar.despike()
    found = (result.quality_flag == Flag.SPIKE_REPLACED).values
    assert found[(spiked != clean).values].mean() > 0.99
    error = ((result.counts - mean) / np.sqrt(mean + 1)).values[found]
    assert abs(error.mean()) < 0.6
    assert abs(error).max() < 6


def test_despike_spares_layers_and_analog_channels():
    mean = forward.expected_counts(level=1e4)
    layer = mean + xr.DataArray(500 * (abs(mean.altitude.values - 83e3) < 1e3), dims="altitude")
    assert not layer.lidar.despike().quality_flag.any()
    mean[300] += 1e4
    assert not mean.lidar.assign_instrument(detection="analog").lidar.despike().quality_flag.any()


def sky_after_sky(*names, seed=0):
    """A night of eight profiles for each sky."""
    means = [skies.counts(skies.SKIES[name], level=2e5, background=20) for name in names]
    days = [
        forward.drawn(mean, 8, seed + day).pipe(
            lambda d, n=day: d.assign_coords(time=d.time + n * DAY)
        )
        for day, mean in enumerate(means)
    ]
    return xr.concat(days, "time")


@pytest.mark.parametrize("before", ["tropics", "polar winter"])
@pytest.mark.parametrize("length", [2, 6])
def test_a_sudden_warming_is_kept_and_marked(before, length):
    found = sky_after_sky(*[before] * 6, *["warming"] * length, *[before] * 3).lidar.screen(
        reference=5
    )
    assert found.profile_valid.all()
    marked = (found.quality_flag & Flag.DISAGREES).any("altitude").values.reshape(-1, 8).all(1)
    assert not marked[:6].any()
    assert marked[6 : 6 + length].all() or before == "tropics"
    assert not marked[6 + length :].any()


def test_a_lasting_misalignment_stays_flagged_and_shows_its_slope():
    counts = sky_after_sky(*["tropics"] * 16)
    bad = np.isin(np.arange(counts.sizes["time"]) // 8, range(5, 13))
    loss = np.exp(-np.maximum(counts.altitude.values - 30e3, 0) / 70e3)
    counts[bad] = np.random.default_rng(0).binomial(
        counts.values[bad], loss * (loss > 0.3) + (loss <= 0.3)
    )
    found = counts.lidar.screen(reference=5)
    assert list(found.quality_flag.any("altitude")) == list(bad)
    assert (found.relative_slope[bad] > 1.05).all()
