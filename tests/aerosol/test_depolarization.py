"""Depolarization against light that is followed through a rotator and a leaky beam splitter."""

import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward
from tests.forward import between
from xlidar import Flag

PAIR = {"parallel": "p", "cross": "c"}
GAIN, AIR = 6.5, 0.004
Z = np.arange(1015.0, 20e3, 30)
DUST, SMOKE = (np.exp(-(((Z - at) / 500) ** 4)) for at in (3e3, 6e3))
RATIO = xr.DataArray(1 + 2 * DUST + 1.5 * SMOKE, {"altitude": Z})
_PARTS = [(1 + 0 * Z, AIR), (2 * DUST, 0.31), (1.5 * SMOKE, 0.05)]
ALONG = sum(backscatter / (1 + d) for backscatter, d in _PARTS)
ACROSS = sum(backscatter * d / (1 + d) for backscatter, d in _PARTS)
VOLUME = xr.DataArray(ACROSS / ALONG, {"altitude": Z})
#: What each channel passes of the light along and across its splitter.
IDEAL, LEAKY, TOTAL = ((1, 0), (0, 1)), ((0.95, 0.005), (0.05, 0.995)), ((1, 1), (0, 1))


def counts(optics=IDEAL, angle=0, level=3e5):
    turned = np.sin(np.radians(angle)) ** 2
    light = np.array([[1 - turned, turned], [turned, 1 - turned]]) @ [ALONG, ACROSS]
    echo = level * np.exp(-Z / 8e3) * (2e3 / (Z - 1e3 + 300)) ** 2 * (Z < 14e3)
    values = np.array(optics) @ light * echo * np.array([[1], [GAIN]]) + 30
    coords = {"channel": ["p", "c"], "altitude": Z}
    data = xr.DataArray(values, coords, name="counts").assign_coords(time=forward.START)
    return data.lidar.assign_instrument(wavelength="532 nm", station_altitude=1e3).counts


def signal(data):
    return data.lidar.subtract_background(("15 km", "20 km"), residual_signal=False)


def crosstalk(optics):
    along, across = np.transpose(optics)
    return {"g": tuple((along + across) / 2), "h": tuple((along - across) / 2)}


def retrieved(data, **options):
    return signal(data).lidar.depolarization(**{**PAIR, "gain_ratio": GAIN, **options})


def calibrated(data, other=None, window=("1.5 km", "8 km"), **options):
    other = None if other is None else signal(other)
    return signal(data).lidar.depolarization_calibration(other, **PAIR, window=window, **options)


@pytest.mark.parametrize("optics", [IDEAL, LEAKY, TOTAL, ((1, 0), (1, 1))])
def test_both_ratios_close(optics):
    options = {"backscatter_ratio": RATIO, "molecular_depolarization": AIR, **crosstalk(optics)}
    result = between(retrieved(counts(optics, level=1e9), **options), 1, 13)
    np.testing.assert_allclose(result.volume_depolarization, between(VOLUME, 1, 13), rtol=1e-9)
    for low, truth in ((2.6, 0.31), (5.6, 0.05)):
        layer = between(result, low, low + 0.8)
        np.testing.assert_allclose(layer.particle_depolarization, truth, rtol=1e-9)
        assert not layer.quality_flag.any()
    assert between(result.quality_flag, 7, 13).all()


def test_uncertainties_are_the_scatter():
    data = forward.drawn(counts(LEAKY), 400)
    noise = np.random.default_rng(1).normal(1, 0.02, (400, Z.size))
    noisy = RATIO * xr.DataArray(noise, {"time": data.time.values, "altitude": Z})
    ratio = xr.Dataset({"backscatter_ratio": noisy, "backscatter_ratio_uncertainty": RATIO / 50})
    result = retrieved(data, backscatter_ratio=ratio, **crosstalk(LEAKY))
    for name, low, high in (
        ("volume", 1, 8),
        ("volume", 8, 13),
        ("particle", 2.6, 3.4),
        ("particle", 5.6, 6.4),
    ):
        part = between(result, low, high)
        stated = part[f"{name}_depolarization_uncertainty_random"].mean("time")
        scatter = (part[f"{name}_depolarization"].std("time") / stated).mean().item()
        print(name, f"{scatter:.3f}")
        assert scatter == pytest.approx(1, abs=0.05)
    assert not between(result, 2.6, 3.4).quality_flag.any()
    assert between(result, 7.5, 13).quality_flag.all()
    assert not between(retrieved(data, **crosstalk(LEAKY)), 1, 13).quality_flag.any()


@pytest.mark.parametrize(
    ("name", "value"), [("gain_ratio", GAIN), ("molecular_depolarization", AIR)]
)
def test_a_stated_doubt_is_what_a_shift_does(name, value):
    options = {"backscatter_ratio": RATIO.to_dataset(name="backscatter_ratio"), **crosstalk(TOTAL)}
    options["backscatter_ratio"]["backscatter_ratio_uncertainty"] = 0 * RATIO
    options |= {"molecular_depolarization": AIR, "molecular_depolarization_uncertainty": 0}
    data = counts(TOTAL, level=1e16)
    stated = between(retrieved(data, **options | {f"{name}_uncertainty": "1 %"}), 2.6, 3.4)
    shifted = between(retrieved(data, **options | {name: 1.01 * value}), 2.6, 3.4)
    shift = abs(shifted.particle_depolarization - stated.particle_depolarization)
    np.testing.assert_allclose(stated.particle_depolarization_uncertainty, shift, rtol=0.02)


def test_values_that_cannot_be_trusted_are_flagged():
    data = counts()
    swapped = retrieved(data, parallel="c", cross="p", gain_ratio=1 / GAIN)
    assert between(swapped.quality_flag, 1, 13).all()
    overcorrected = retrieved(data, **crosstalk(LEAKY))
    assert (between(overcorrected.quality_flag, 8, 13) == Flag.IMPLAUSIBLE).all()
    dark = between(retrieved(forward.drawn(data, 5)), 14.1, 20)
    assert (dark.quality_flag & (Flag.NO_SIGNAL | Flag.WEAK_SIGNAL)).all()
    short = between(retrieved(data, backscatter_ratio=between(RATIO, 1, 5)), 5.1, 13)
    assert short.particle_depolarization.isnull().all()
    assert short.volume_depolarization.notnull().all()
    assert (short.quality_flag == Flag.NO_REFERENCE).all()


def test_the_edges_of_a_bare_ratio_are_no_noise():
    slab = RATIO.copy(data=np.where(abs(Z - 3e3) < 250, RATIO, 1))
    result = between(retrieved(counts(), backscatter_ratio=slab), 2.8, 3.2)
    assert not result.quality_flag.any()
    assert result.particle_depolarization_uncertainty_random.max() < 0.005


def test_pairs_that_cannot_serve_are_refused():
    for instrument, options, message in (
        ({"polarization": ["cross", "parallel"]}, {}, "along the laser"),
        ({"polarization": ["cross", ""]}, {}, "in that order"),
        ({"polarization": ["total", "cross"]}, {}, r"h=\(0, -1\)"),
        ({"wavelength": ["532 nm", "355 nm"]}, {}, "one wavelength"),
        ({"wavelength": "607 nm"}, {}, "elastic"),
        ({}, {"h": (-1, 1)}, r"\(parallel, cross\)"),
        ({}, {"gain_ratio": None}, "needs gain_ratio"),
        ({}, {"backscatter_ratio": RATIO.assign_coords(wavelength=355e-9)}, "another wavelength"),
    ):
        with pytest.raises(xlidar.LidarError, match=message):
            retrieved(counts().lidar.assign_instrument(**instrument), **options)
    with pytest.raises(xlidar.LidarError, match="minus45"):
        calibrated(counts())


@pytest.mark.parametrize(("optics", "error"), [(IDEAL, 1e-3), (LEAKY, 1e-3), (TOTAL, 3e-3)])
def test_a_pair_gives_the_gain_though_the_angle_is_off(optics, error):
    result = calibrated(counts(optics, 47), counts(optics, -43), **crosstalk(optics))
    print(f"{result.gain_ratio.item() / GAIN - 1:.4%}")
    assert result.gain_ratio.item() == pytest.approx(GAIN, rel=error)
    assert result.quality_flag == 0
    assert calibrated(counts(optics, 45), counts(optics), **crosstalk(optics)).quality_flag


def test_clean_air_gives_the_gain_and_a_layer_is_flagged():
    result = calibrated(counts(), window=("8 km", "13 km"), molecular_depolarization=AIR)
    assert result.gain_ratio.item() == pytest.approx(GAIN, rel=1e-9)
    assert result.gain_ratio_uncertainty.item() == pytest.approx(0.1 * GAIN, rel=0.02)
    assert result.quality_flag == 0
    smoky = calibrated(counts(), window=("6 km", "13 km"), molecular_depolarization=AIR)
    assert smoky.quality_flag == Flag.POOR_FIT
    empty = calibrated(counts(), window=("15 km", "19 km"), molecular_depolarization=AIR)
    assert empty.quality_flag == Flag.NO_SIGNAL


def test_the_gains_uncertainty_is_its_scatter():
    def draws(angle, seed):
        mean = counts(angle=angle).drop_vars("time").expand_dims(draw=300, time=2)
        return mean.copy(data=np.random.default_rng(seed).poisson(mean))

    for result in (
        calibrated(draws(46, 1), draws(-44, 2)),
        calibrated(draws(0, 3), window=("8 km", "13 km"), molecular_depolarization=AIR),
    ):
        scatter = (result.gain_ratio.std() / result.gain_ratio_uncertainty_random.mean()).item()
        print(f"{scatter:.3f}")
        assert scatter == pytest.approx(1, abs=0.1)
        assert not result.quality_flag.any()


def test_each_profile_takes_the_nearest_calibration_with_its_doubt():
    first = calibrated(counts(), window=("8 km", "13 km"), molecular_depolarization=AIR)
    later = first.assign(gain_ratio=2 * first.gain_ratio)
    both = xr.concat([first, later.assign_coords(time=first.time + np.timedelta64(2, "h"))], "time")
    data = forward.drawn(counts(level=1e11), 2, minutes=100)
    result = between(retrieved(data, gain_ratio=both), 2.6, 3.4)
    np.testing.assert_allclose(
        (result.volume_depolarization / VOLUME).mean("altitude"), [1, 0.5], 1e-4
    )
    relative = result.volume_depolarization_uncertainty / result.volume_depolarization
    np.testing.assert_allclose(relative.mean("altitude"), [0.1, 0.05], rtol=0.02)
    apart = retrieved(
        data, gain_ratio=first.gain_ratio, gain_ratio_uncertainty=first.gain_ratio_uncertainty
    )
    xr.testing.assert_allclose(apart, retrieved(data, gain_ratio=first))


def test_hohenpeissenberg_agrees_with_the_networks_product(real_data):
    folder = real_data / "raman-aerosol/hohenpeissenberg"
    signals = xlidar.open_raw(next(folder.glob("*0000637*")))
    ours = signals.lidar.depolarization(parallel="oh002", cross="oh003").compute()
    product = xr.load_dataset(next(folder.glob("*ELDAmwl*")), group="highres_products")
    np.testing.assert_allclose(product.altitude[0], ours.altitude, atol=0.1)
    theirs = ours.volume_depolarization.copy(data=product.volumedepolarization.sel(wavelength=532))
    ours, theirs = between(ours, 1.2, 1.9), between(theirs, 1.2, 1.9)
    means = ours.volume_depolarization.where(theirs.notnull()).mean("altitude")
    ratio = means / theirs.mean("altitude")
    print(means.values, ratio.values, theirs.count("altitude").values)
    np.testing.assert_allclose(ratio, 1, atol=0.02)
    assert not ours.quality_flag.any()
