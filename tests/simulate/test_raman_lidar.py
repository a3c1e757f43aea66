import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xlidar import LidarError
from xlidar.simulate import Filter, raman

GAS_CONSTANT = 8.314462618 / 28.9644e-3


def clean(**changes):
    settings = {"atmosphere": "ussa76", "noise": False, "night_length": "5 min", "bins": 1600}
    ideal = {"background": 0, "overlap": False, "extinction": False}
    return raman(**settings | ideal | changes).isel(time=0)


def log_ratio(data):
    return np.log(data.counts.sel(channel="low") / data.counts.sel(channel="high"))


def profile(altitude, temperature):
    return xr.Dataset(
        {"air_temperature": ("altitude", temperature, {"units": "K"})}, {"altitude": altitude}
    )


def test_two_single_lines_give_the_boltzmann_ratio():
    # The anti-Stokes lines of N2 from J = 6 and J = 12.
    low, high = (Filter(f"{c} nm", "0.004 nm", shape="rectangular") for c in (530.839, 529.499))
    data = clean(wavelength="532.075 nm", filters={"low": low, "high": high})
    a = 1.438777 * (1.98957 * (156 - 42) - 5.76e-6 * (156**2 - 42**2))
    b = np.log((30 / 11) / (132 / 23) * (529.499 / 530.839) ** 4)
    assert_allclose(a / (log_ratio(data) - b), data.true_temperature, rtol=0, atol=0.005)
    assert_allclose(data.wavelength, [530.839e-9, 529.499e-9])


@pytest.mark.parametrize(
    ("shape", "outside"), [("gaussian", 1 / 16), ("lorentzian", 1 / 5), ("rectangular", 0)]
)
def test_filter_shapes(shape, outside):
    curve = Filter("354 nm", "0.3 nm", "60 %", shape).transmission
    assert_allclose(curve(np.array([354e-9, 354.3e-9])), [0.6, 0.6 * outside])


def test_the_preset_has_one_kelvin_of_noise_near_4_km():
    ideal = clean().sel(altitude=slice(1e3, 7e3))
    a, b = np.polyfit(1 / ideal.true_temperature, log_ratio(ideal), 1)
    data = raman(atmosphere="ussa76", bins=600, night_length="24 h", nights=3)
    sums = (data[["counts"]] - 2).sel(altitude=slice(3700, 4300)).sum("altitude")
    assert (a / (log_ratio(sums) - b)).std().item() == pytest.approx(1, abs=0.1)


def test_the_two_constant_law_is_close_but_not_exact():
    data = clean(atmosphere=profile([50.0, 12050.0], [310.0, 200.0]))
    truth, ratio = data.true_temperature.values, log_ratio(data).values
    fitted = (truth >= 240) & (truth <= 280)
    a, b = np.polyfit(1 / truth[fitted], ratio[fitted], 1)
    error = a / (ratio - b) - truth
    assert (a, b) == pytest.approx((653, -1.80), rel=2e-3)  # the figures in the manual
    assert np.abs(error[fitted]).max() < 0.2
    assert error[[0, -1]] == pytest.approx([1.4, 1.8], abs=0.05)


def test_signal_is_the_low_channel_4_km_up_and_follows_the_laser():
    at = {"altitude": 4050}
    assert_allclose(clean(signal=900, extinction=True).counts[0].interp(at), 900, rtol=1e-4)
    weaker = clean(pulse_energy="90 mJ", shots=1000)
    assert_allclose(weaker.counts, clean().counts / 8)
    assert weaker.pulse_energy == pytest.approx(0.09)


def test_a_sounding_keeps_its_fine_structure_and_its_pressure():
    z = np.arange(300, 3000, 5.0)
    sonde = profile(z, 260 + np.sin(2 * np.pi * z / 100))
    pressure = 90e3 * np.exp(-9.8 * z / (GAS_CONSTANT * 260))
    sonde["air_pressure"] = ("altitude", np.where(z < 2500, pressure, np.nan), {"units": "Pa"})
    data = clean(atmosphere=sonde).sel(altitude=slice(300, 2900))
    z = data.altitude
    assert_allclose(data.true_temperature, 260 + np.sin(2 * np.pi * z / 100), rtol=0, atol=0.01)
    assert_allclose(
        data.true_density * GAS_CONSTANT * data.true_temperature,
        90e3 * np.exp(-9.8 * z / (GAS_CONSTANT * 260)),
        rtol=3e-4,
    )


def test_overlap_differs_below_1_km_only():
    share = clean(overlap=True).counts / clean().counts
    assert_allclose(share.where(share.range >= 1000, drop=True), 1)
    low, high = share.where(share.range < 900, drop=True)
    assert ((low > 1.01 * high) & (low < 1)).all()
    assert_allclose(log_ratio(clean(overlap="2 km")), log_ratio(clean()))


def test_extinction_follows_the_mass_and_each_channels_wavelength():
    dimmed = clean(extinction=True, zenith_angle=60)
    depth = -np.log(dimmed.counts / clean(zenith_angle=60).counts)
    molecules = dimmed.true_density.integrate("range") / 28.9644e-3 * 6.02214e23
    low, high = (depth[:, -1] - depth[:, 0]).values
    assert_allclose(low, 2 * 2.78e-30 * molecules, rtol=0.01)
    assert high / low - 1 == pytest.approx(4.25 / 354 / 2, rel=0.05)


def test_an_analog_channel_beside_a_counting_one():
    photons = clean(bins=600).counts.values[:, 300:]
    setup = {
        "detection": {"low": "analog", "high": "photon"},
        "dead_time": "10 ns",
        "gain": 5,
        "offset": 100,
        "electronic_noise": 2,
        "bins": 600,
    }
    mean = clean(**setup).counts.values[:, 300:]
    assert_allclose(mean[0], 5 * photons[0] + 4000 * 100)
    assert_allclose(mean[1], photons[1] / (1 + photons[1] * 10e-9 / (4000 * 50.035e-9)), rtol=1e-5)
    ideal = {"atmosphere": "ussa76", "background": 0, "extinction": False}
    data = raman(night_length="24 h", **ideal, **setup)
    score = (data.counts.values[:, 0, 300:] - mean[0]) / np.sqrt(25 * photons[0] + 4000 * 4)
    assert (score.mean(), score.std()) == pytest.approx((0, 1), abs=0.015)
    assert data.detection.values.tolist() == ["analog", "photon"]
    assert np.isfinite(data.millivolts_per_count).values.tolist() == [True, False]


def test_a_strong_signal_with_complete_overlap_does_not_wrap_around():
    assert_allclose(clean(signal=1e7, noise=True).counts, clean(signal=1e7).counts, rtol=0.02)


@pytest.mark.parametrize("detection", ["photon", "analog"])
def test_lazy_equals_eager_and_the_seed_matters(detection):
    setup = {"nights": 2, "bins": 200, "night_length": "15 min", "detection": detection}
    lazy, eager = raman(lazy=True, **setup), raman(**setup)
    assert lazy.counts.chunks
    assert eager.counts.dims == ("time", "channel", "altitude")
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), eager)
    assert not raman(seed=1, **setup).counts.equals(eager.counts)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"preset": "liu"}, "liu2016"),
        ({"wavelength": "532 nm"}, "pass no rotational Raman line"),
        ({"filters": {"middle": []}}, "must map 'low', 'high'"),
        ({"filters": {"low": "354 nm"}}, "simulate.Filter"),
        ({"detection": "analogue"}, "Did you mean 'analog'"),
        ({"detection": "analog", "dead_time": "4 ns"}, "analog channel"),
        ({"overlap": {"low": "1 km"}}, "one for each channel"),
        ({"overlap": 1}, "1 km"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(LidarError, match=message):
        raman(**arguments)
