"""Waves in windows that overlap, whose noise is correlated in time."""

import functools

import numpy as np
import pytest

import xlidar
from tests import forward, test_conformance_to_truth
from xlidar import Flag


@functools.cache
def calm_nights(nights):
    mean = forward.expected_counts(level=1.5e4, top=125e3, step=500).assign_coords(shots=1e6)
    offsets = (np.arange(nights)[:, None] * 144 + np.arange(48)).ravel()
    counts = forward.drawn(mean, offsets.size, seed=11)
    return counts.assign_coords(time=forward.START + offsets * np.timedelta64(10, "m"))


def temperature(counts):
    return counts.lidar.temperature("ussa76", ref="ussa76", top="90 km")


@functools.cache
def sliding(nights):
    return temperature(calm_nights(nights).lidar.integrate("1 h", step="10 min"))


def nights_with_a_wave(events):
    return int(events.amplitude.notnull().any("wave").sum())


def test_calm_nights_rarely_have_a_wave():
    found = sliding(500).lidar.gw_events(min_amplitude=0)
    print(f"{nights_with_a_wave(found)} of 500 nights")
    assert nights_with_a_wave(found) <= 10
    assert not (found.quality_flag & Flag.RESAMPLED.value).any()


def test_an_overlap_that_xarray_made_is_found_and_allowed_for():
    rolled = calm_nights(100).rolling(time=6).sum().isel(time=np.arange(4800) % 48 >= 5)
    with pytest.warns(xlidar.LidarWarning, match=r"integrate\(time='1 h', step='10 min'\)"):
        found = temperature(rolled).lidar.gw_events(min_amplitude=0)
    print(f"{nights_with_a_wave(found)} of 100 nights")
    assert nights_with_a_wave(found) <= 4
    assert (found.quality_flag & Flag.RESAMPLED.value).all()


def test_energy_of_noise_is_nothing_within_its_stated_scatter():
    found = sliding(500).lidar.gw_energy(("40 km", "55 km"))
    energy, stated = found.mean_potential_energy, found.mean_potential_energy_uncertainty
    removed = forward.between(found.noise_energy, 40, 55).mean()
    print(f"{energy.mean():.3f} J/kg of {removed:.2f}; ratio {energy.std() / stated.mean():.2f}")
    assert abs(energy.mean()) < 0.03 * removed
    assert energy.std() / stated.mean() == pytest.approx(1, abs=0.15)


def test_energy_of_noise_under_a_filter_in_time():
    found = (
        sliding(500)
        .isel(time=slice(43 * 40))
        .lidar.gw_energy(background="butterworth", cutoff="4 h")
    )
    removed = forward.between(found.noise_energy, 30, 60).mean()
    assert abs(found.mean_potential_energy.mean()) < 0.06 * removed


def test_windows_that_overlap_a_little_raise_no_alarm():
    counts = calm_nights(20).lidar.integrate("40 min", step="30 min")
    found = temperature(counts.lidar.correct_dead_time("1 ns")).lidar.gw_events()
    assert not (found.quality_flag & Flag.RESAMPLED.value).any()


def test_noise_floors_are_the_spectra_of_noise():
    found = sliding(500).isel(time=slice(43 * 200)).lidar.gw_spectrum(denoise=False).mean("night")
    slow = found.sel(frequency=slice(1 / 6 / 3600, 1 / 1.2 / 3600), wavenumber=slice(1 / 8e3, None))
    np.testing.assert_allclose(slow.mean_frequency_spectrum, slow.frequency_noise_floor, 0.1)
    np.testing.assert_allclose(slow.mean_vertical_spectrum, slow.vertical_noise_floor, 0.15)


def test_a_wave_is_measured_through_the_windows():
    truth = test_conformance_to_truth
    found = truth.wavy_counts().lidar.integrate("1 h", step="10 min").lidar.gw_events()
    truth.check_events(found, None)
    passed = np.sinc(3600 / truth.PERIOD) * truth.AMPLITUDE
    assert found.amplitude[0, 0] == pytest.approx(passed, rel=0.06)
