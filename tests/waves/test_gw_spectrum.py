import numpy as np
import pytest
import xarray as xr

import xlidar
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
    spectrum = night().lidar.gw_spectrum(denoise=False).squeeze("night")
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
    spectrum = night(0, noise=0.01).lidar.gw_spectrum(denoise=False).squeeze("night")
    for axis in ("vertical", "frequency"):
        ratio = spectrum[f"mean_{axis}_spectrum"] / spectrum[f"{axis}_noise_floor"]
        assert ratio[8:].mean() == pytest.approx(1, abs=0.06)


def test_a_night_too_short_is_flagged():
    spectrum = night(profiles=2).lidar.gw_spectrum()
    assert spectrum.dominant_period.isnull().all()
    assert spectrum.quality_flag == Flag.TOO_FEW_PROFILES


@pytest.mark.parametrize("background", ["nightly_mean", "butterworth"])
def test_spectra_integrate_to_the_variance_of_a_noisy_night_with_gaps(background):
    raw = xlidar.simulate.rayleigh(waves=[xlidar.simulate.Wave(0.015, "7.3 km", "3.1 h")])
    counts = raw.counts.lidar.integrate("15 min", altitude="300 m").counts
    counts = counts.where(np.arange(32)[:, None] % 7 != 3).drop_isel(time=[20, 21])
    found = forward.between(counts.lidar.perturbation(background), 30, 60)
    spectrum = found.lidar.gw_spectrum(denoise=False).squeeze("night")
    measured = found.perturbation.dropna("time", how="all")
    ratios = np.r_[
        spectrum.vertical_spectrum.integrate("wavenumber") / measured.var("altitude"),
        spectrum.frequency_spectrum.integrate("frequency") / measured.var("time"),
    ]
    print(f"within {np.nanmax(abs(ratios - 1)):.2%}")
    assert np.isfinite(ratios).sum() == 25 + 100
    assert np.nanmax(abs(ratios - 1)) < 0.02


@pytest.mark.parametrize("denoise", [True, "gong"])
def test_wavelets_keep_the_wave_and_lower_the_noise(denoise):
    data = night(noise=0.005)
    plain, clean = (data.lidar.gw_spectrum(denoise=d).squeeze("night") for d in (False, denoise))
    assert clean.dominant_wavelength == pytest.approx(6e3, rel=0.02)
    assert clean.dominant_period == pytest.approx(7200, rel=0.02)
    assert clean.mean_vertical_spectrum.max() > 0.8 * plain.mean_vertical_spectrum.max()
    fine = {"wavenumber": slice(1 / 2e3, None)}
    left = (
        clean.mean_vertical_spectrum.sel(fine).sum() / plain.mean_vertical_spectrum.sel(fine).sum()
    )
    # Ranked by size alone, as in the paper, a component that is only noise can be among the three.
    assert left < (0.6 if denoise is True else 1)
    everything = data.lidar.gw_spectrum(denoise=denoise, keep=6).squeeze("night")
    np.testing.assert_allclose(everything.vertical_spectrum, plain.vertical_spectrum, atol=1e-9)


def test_nights_of_any_length_share_one_grid():
    short = night(profiles=12)
    short = short.assign_coords(time=short.time + np.timedelta64(1, "D"))
    both = xr.concat([night(), short], "time").lidar.gw_spectrum()
    np.testing.assert_array_equal(both.frequency, short.lidar.gw_spectrum().frequency)
    np.testing.assert_allclose(both.dominant_period, 7200, rtol=0.1)


def test_peaks_of_noise_and_of_a_slow_wave_are_flagged():
    for seed in range(5):
        assert night(0, noise=0.01, seed=seed).lidar.gw_spectrum().quality_flag & Flag.WEAK_SIGNAL
    assert night(hours=17.9, noise=0.002).lidar.gw_spectrum().quality_flag == Flag.UNRESOLVED
    assert night(noise=0.01).lidar.gw_spectrum().quality_flag == 0


def test_nights_too_short_for_a_spectrum_raise_no_warning():
    counts = forward.drawn(forward.expected_counts(), 120, minutes=10).isel(time=np.r_[:7, 119])
    later = counts.assign_coords(time=counts.time + np.timedelta64(3, "D")).isel(time=[0])
    sums = xr.concat([counts, later], "time").lidar.integrate("30 min", step="10 min")
    assert sums.lidar.gw_spectrum().dominant_period[-1].isnull()
