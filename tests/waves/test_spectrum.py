import numpy as np
import pytest
import xarray as xr

from tests import forward
from xlidar import Flag

Z = np.arange(30e3, 60e3, 300)


def night(amplitude=0.015, wavelength=6e3, hours=2.0, profiles=32, noise=0.0, seed=0):
    """Analytic temperatures with one wave, whose phase moves down."""
    seconds = np.arange(profiles) * 900
    phase = 2 * np.pi * (Z / wavelength + seconds[:, None] / (hours * 3600))
    relative = amplitude * np.cos(phase) + np.random.default_rng(seed).normal(0, noise, phase.shape)
    mean = forward.smooth_temperature(Z)
    dims = ("time", "altitude")
    return xr.Dataset(
        {
            "air_temperature": (dims, mean * (1 + relative), {"units": "K"}),
            "air_temperature_uncertainty": (dims, mean * noise + 0 * phase, {"units": "K"}),
        },
        {"time": forward.START + seconds.astype("m8[s]"), "altitude": Z, "longitude": 110.0},
    )


def test_perturbation_is_relative_to_each_nights_own_mean():
    first, second = night(), night() * 1.1
    second = second.assign_coords(time=second.time + np.timedelta64(1, "D"))
    found = xr.concat([first, second], "time").lidar.perturbation().perturbation
    expected = first.air_temperature / forward.smooth_temperature(Z) - 1
    np.testing.assert_allclose(found, np.r_[expected, expected], atol=1e-12)


def test_peaks_and_variance_of_a_known_wave():
    spectrum = night().lidar.gw_spectrum().squeeze("night")
    assert spectrum.dominant_wavelength == pytest.approx(6e3, rel=0.01)
    assert spectrum.dominant_period == pytest.approx(7200, rel=0.01)
    variance = 0.015**2 / 2
    np.testing.assert_allclose(
        spectrum.vertical_spectrum.integrate("wavenumber"), variance, rtol=0.02
    )
    np.testing.assert_allclose(
        spectrum.frequency_spectrum.integrate("frequency"), variance, rtol=0.02
    )


def test_noise_alone_lies_on_the_floor():
    spectrum = night(0, noise=0.01).lidar.gw_spectrum().squeeze("night")
    for axis in ("vertical", "frequency"):
        ratio = spectrum[f"mean_{axis}_spectrum"] / spectrum[f"{axis}_noise_floor"]
        assert ratio[8:].mean() == pytest.approx(1, abs=0.06)


def test_a_night_too_short_is_flagged():
    spectrum = night(profiles=2).lidar.gw_spectrum()
    assert spectrum.dominant_period.isnull().all()
    assert spectrum.quality_flag == Flag.TOO_FEW_PROFILES
