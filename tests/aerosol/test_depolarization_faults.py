"""Depolarization with a retrieved backscatter ratio, and with calibrations that went wrong."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xlidar
from tests import forward
from tests.aerosol import raman_sky, sky
from tests.aerosol.test_depolarization import (
    AIR,
    GAIN,
    PAIR,
    TOTAL,
    VOLUME,
    Z,
    calibrated,
    counts,
    crosstalk,
    retrieved,
    signal,
)
from tests.forward import between
from xlidar import Flag

DUST, CLEAN = 0.3, {"reference": ("8 km", "10 km"), "ref": sky.AIR, "clouds": False}
GIVEN = {**PAIR, "gain_ratio": GAIN, "molecular_depolarization": AIR}


def slab(height):
    return 1.5e-4 * (abs(height - 3e3) < 600)


def dusty(wavelength=532, level=1e7):
    """A slab with sharp edges in a total, a nitrogen, a parallel and a cross channel."""
    options = {"wavelength": wavelength, "step": 30.0, "level": level}
    both = raman_sky.counts((slab, 50, 1), **options)
    total = both.sel(channel="e")
    air = raman_sky.counts((slab, np.inf, 1), **options).sel(channel="e")
    across = air * AIR / (1 + AIR) + (total - air) * DUST / (1 + DUST)
    split = [
        (total - across).assign_coords(channel="p"),
        (GAIN * across).assign_coords(channel="c"),
    ]
    data = xr.concat([both, *split], "channel", coords="different", compat="equals")
    return data.rename("counts") + 10


def raman(data, elastic="e", smoothing="600 m"):
    return data.lidar.raman_aerosol(elastic, raman="n", smoothing=smoothing, **CLEAN)


def unflagged(data, ratio, least=20):
    result = data.lidar.depolarization(**GIVEN, backscatter_ratio=ratio)
    values = result.particle_depolarization.where(result.quality_flag == 0).dropna("altitude")
    print(values.size, f"{abs(values - DUST).max().item():.4f}")
    assert values.size >= least
    return values


@pytest.mark.parametrize("wavelength", [355, 532])
@pytest.mark.parametrize("smoothing", ["300 m", {"2 km": "200 m", "6 km": "1 km"}])
def test_the_particle_ratio_holds_to_the_edges_of_a_layer(wavelength, smoothing):
    data = dusty(wavelength)
    ratio = raman(data, smoothing=smoothing)
    assert_allclose(unflagged(data, ratio, least=40), DUST, atol=0.01)
    alone, both = (data.lidar.depolarization(**GIVEN, backscatter_ratio=r) for r in (None, ratio))
    xr.testing.assert_equal(alone.volume_depolarization, both.volume_depolarization)
    assert not between(alone.quality_flag, 6, 10).any()
    assert between(both.quality_flag, 6, 10).all()


def test_resolutions_that_cannot_be_matched_are_flagged_at_the_edges():
    data = dusty()
    smooth = data.lidar.smooth("450 m")
    assert_allclose(unflagged(smooth, raman(data, smoothing="90 m"), 10), DUST, atol=0.01)
    ratio = smooth.sel(channel="e").lidar.fernald(50, **CLEAN)
    assert_allclose(unflagged(data, ratio, 10), DUST, atol=0.01)


@pytest.mark.parametrize("elastic", ["e", "p"])
def test_the_noise_of_the_smoothed_particle_ratio_is_its_scatter(elastic):
    data = forward.drawn(dusty(level=2e4), 200)
    result = data.lidar.depolarization(**GIVEN, backscatter_ratio=raman(data, elastic))
    inside = between(result, 2.5 + forward.STATION / 1e3, 3.5 + forward.STATION / 1e3)
    stated = inside.particle_depolarization_uncertainty_random.mean("time")
    scatter = (inside.particle_depolarization.std("time") / stated).mean().item()
    print(f"scatter {scatter:.3f}")
    assert scatter == pytest.approx(1, abs=0.1)


def test_a_ratio_of_the_parallel_channel_is_completed():
    data = dusty()
    assert_allclose(unflagged(data, raman(data, "p")), DUST, atol=0.01)
    labelled = data.sel(channel="p").drop_vars("channel").assign_coords(polarization="p")
    ratio = labelled.lidar.raman_aerosol(raman=data.sel(channel="n"), smoothing="600 m", **CLEAN)
    assert_allclose(unflagged(data, ratio), DUST, atol=0.01)


@pytest.mark.parametrize("wavelength", [355, 532])
def test_a_fernald_result_serves_as_the_ratio(wavelength):
    data = dusty(wavelength)
    total = data.lidar.total_signal(**PAIR, gain_ratio=GAIN)
    assert_allclose(unflagged(data, total.lidar.fernald(50, **CLEAN)), DUST, atol=0.01)
    parallel = data.sel(channel="p").lidar.fernald(50 * (1 + DUST) / (1 + AIR), **CLEAN)
    with pytest.warns(xlidar.LidarWarning, match="total_signal"):
        assert_allclose(unflagged(data, parallel), DUST, atol=0.01)


def test_a_lazy_fernald_result_serves_each_profile():
    data = forward.drawn(dusty(), 3)

    def particles(data):
        ratio = data.sel(channel="e").lidar.fernald(50, **CLEAN)
        return data.lidar.depolarization(**GIVEN, backscatter_ratio=ratio).particle_depolarization

    lazy = particles(data.chunk(time=1))
    assert lazy.chunks
    xr.testing.assert_allclose(lazy.compute(), particles(data))


def test_with_a_total_channel_the_gain_is_half():
    result = retrieved(counts(TOTAL), h=(0, -1), gain_ratio=GAIN / 2)
    assert_allclose(between(result.volume_depolarization, 1, 13), between(VOLUME, 1, 13), 1e-9)
    found = calibrated(counts(TOTAL, 46), counts(TOTAL, -44), h=(0, -1))
    assert found.gain_ratio.item() == pytest.approx(GAIN / 2, rel=1e-3)


def turned(angle, particles=0.0, level=3e5):
    """Clean air, and so much backscatter of ice beside that of air, through a rotator."""
    a = ((1 - AIR) / (1 + AIR) + particles * 0.6 / 1.4) / (1 + particles)
    split = a * np.cos(np.radians(2 * angle)) + 0 * Z
    echo = level * (1 + particles) * np.exp(-Z / 8e3) * (2e3 / (Z - 700)) ** 2 * (Z < 14e3)
    return counts().copy(data=echo / 2 * np.array([1 + split, GAIN * (1 - split)]) + 30)


def in_turn(*profiles):
    times = forward.START + np.arange(len(profiles)) * np.timedelta64(1, "m")
    return xr.concat(
        [p.assign_coords(time=t) for p, t in zip(profiles, times, strict=True)], "time"
    )


def tilted(data, by):
    return (data - 30) * np.array([1 + 0 * Z, 1 + by * (Z - 4750) / 3250]) + 30


BAD = {
    "cloud at one position": lambda: (turned(46), turned(-44, 30.0 * (abs(Z - 5e3) < 100))),
    "other aerosol": lambda: (turned(50), turned(-40, 1.0)),
    "a tilted ratio": lambda: (tilted(turned(46), 0.02), tilted(turned(-44), 0.02)),
    "one measurement twice": lambda: (turned(48), turned(48)),
    "a calibrator that still turns": lambda: (in_turn(turned(30), turned(46)), turned(-44)),
    "little signal": lambda: (turned(46, level=40), turned(-44, level=40)),
}


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_calibration_is_flagged_and_so_is_all_that_is_made_with_it(fault):
    gain = calibrated(*BAD[fault]())
    print(f"{gain.gain_ratio.item() / GAIN - 1:.1%}")
    flag = Flag.WEAK_SIGNAL if fault == "little signal" else Flag.POOR_FIT
    assert gain.quality_flag == flag
    assert (retrieved(counts(), gain_ratio=gain).quality_flag & flag).all()
    assert (signal(counts()).lidar.total_signal(**PAIR, gain_ratio=gain).quality_flag & flag).all()


def test_a_sound_pair_has_no_flag_in_either_order():
    one, other = forward.drawn(turned(50), 20), forward.drawn((turned(-40) - 30) * 0.9 + 30, 7)
    for gain in (calibrated(one, other), calibrated(other, one)):
        assert gain.gain_ratio.item() == pytest.approx(GAIN, rel=1e-3)
        assert gain.quality_flag == 0


def test_a_wrong_angle_that_does_not_cancel_is_flagged():
    gain = calibrated(counts(TOTAL, 54), counts(TOTAL, -36), window=(8e3, 13e3), **crosstalk(TOTAL))
    assert gain.gain_ratio < 0.96 * GAIN
    assert gain.quality_flag == Flag.POOR_FIT


def test_a_calibrator_that_was_never_turned_shows_in_the_ratios():
    gain = calibrated(forward.drawn(turned(0), 3), forward.drawn(turned(0), 4))
    assert (
        between(retrieved(counts(), gain_ratio=gain).quality_flag, 1, 13) & Flag.IMPLAUSIBLE
    ).all()


@pytest.mark.parametrize("method", ["total_signal", "depolarization"])
def test_the_gains_uncertainty_means_the_same_however_it_is_given(method):
    def error(**gain):
        result = getattr(signal(counts(level=1e16)).lidar, method)(**PAIR, **gain)
        name = "counts" if method == "total_signal" else "volume_depolarization"
        return between(result[name], 1, 13), between(result[f"{name}_uncertainty"], 1, 13)

    shift = abs(error(gain_ratio=GAIN * 1.01)[0] - error(gain_ratio=GAIN)[0]) * 1.01
    whole = xr.Dataset({"gain_ratio": GAIN, "gain_ratio_uncertainty": GAIN / 100})
    assert_allclose(error(gain_ratio=whole)[1], shift, rtol=0.01)
    for doubt in (GAIN / 100, "1 %", whole.gain_ratio_uncertainty):
        assert_allclose(error(gain_ratio=GAIN, gain_ratio_uncertainty=doubt)[1], shift, rtol=0.01)
