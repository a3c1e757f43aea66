"""Real nights give the waves that their perturbation plots show."""

import pytest

from tests import real
from xlidar import Flag


def main_wave(data, *window):
    events = data.lidar.gw_events(*window).squeeze("night")
    print(events.lidar.gw_table(tides=True).T)
    assert data.lidar.gw_energy(*window).mean_potential_energy > 5
    return events.isel(wave=events.is_gravity_wave.argmax("wave")), events


def test_gadanki_has_sinking_bands_16_km_apart(real_data):
    raw = real.gadanki(real_data)
    corrected = raw.lidar.correct_dead_time("13.2 ns", model="paralyzable")
    temperature = corrected.lidar.integrate("15 min").lidar.glue("U", high="R").lidar.temperature()
    wave, _ = main_wave(temperature)
    assert wave.vertical_wavelength == pytest.approx(16e3, rel=0.1)
    assert wave.vertical_phase_speed < 0
    assert not wave.period_resolved
    assert temperature.lidar.gw_spectrum().dominant_wavelength == pytest.approx(16e3, rel=0.1)


@pytest.mark.parametrize("what", ["temperature", "density"])
def test_poker_flat_has_sinking_bands_6_km_apart(real_data, what):
    _, events = main_wave(real.poker_flat(real_data, what), ("40 km", "70 km"))
    bands = abs(events.vertical_wavelength / 6e3 - 1) < 0.1
    assert list(events.vertical_phase_speed[bands] < 0) == [True]


def test_corals_long_gaps_are_flagged(real_data):
    _, events = main_wave(real.coral(real_data))
    assert (events.quality_flag & Flag.LONG_GAPS).all()
    assert 0.02 < events.amplitude[0] < 0.06
