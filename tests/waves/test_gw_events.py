"""Waves of known size, from counts through the whole chain."""

import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward
from xlidar import Flag
from xlidar.simulate import Wave

HOUR = np.timedelta64(1, "h")


def summed(waves, nights=1, missing=0.0, **options):
    """Counts of Gong's instrument, simulated, in 15 min by 300 m."""
    counts = xlidar.simulate.rayleigh("gong2023", waves=waves, nights=nights, lazy=False, **options)
    counts = counts.counts.lidar.integrate(time="15 min", altitude="300 m").counts
    return counts.where(np.random.default_rng(5).random((counts.sizes["time"], 1)) >= missing)


def events(waves, **options):
    return summed(waves, **options).lidar.gw_events()


POPULATION = [
    Wave(0.012, wavelength * 1e3, hours * 3600, direction, phase=70 * i)
    for i, (wavelength, hours, direction) in enumerate(
        (w, h, d) for w in (3.4, 6, 10.4) for h in (1.1, 3, 8) for d in ("down", "up")
    )
]


@pytest.mark.parametrize(
    ("variable", "missing"), [("temperature", 0), ("temperature", 0.2), ("density", 0)]
)
def test_waves_are_found_and_measured(variable, missing):
    counts = summed(lambda i, date: [POPULATION[i]], len(POPULATION), missing)
    found = getattr(counts.lidar, variable)().lidar.gw_events()
    assert (found.is_gravity_wave.sum("wave") == 1).all()
    first = found.isel(wave=0)
    errors = [
        abs(first[name] / [getattr(wave, name) for wave in POPULATION] - 1).max().item()
        for name in ("vertical_wavelength", "period")
    ]
    print(f"{variable}, {missing:.0%} missing: wavelength {errors[0]:.1%}, period {errors[1]:.1%}")
    assert errors[0] < 0.05
    assert errors[1] < 0.10
    assert list(first.vertical_phase_speed < 0) == [wave.direction == "down" for wave in POPULATION]
    np.testing.assert_allclose(
        abs(first.vertical_phase_speed), first.vertical_wavelength / first.period
    )
    assert first.period_resolved[first.period < 7 * 3600].all()
    if variable == "temperature":
        averaged = [
            np.sinc(900 / wave.period) * np.sinc(300 / wave.vertical_wavelength)
            for wave in POPULATION
        ]
        np.testing.assert_allclose(first.amplitude / averaged, 0.012, rtol=0.08)
    assert (first.end_time - first.start_time > 6.9 * HOUR).all()


def test_a_period_longer_than_the_night_is_measured_and_marked():
    found = events([Wave(0.012, "7 km", "11 h")], nights=10).isel(wave=0)
    print(f"{found.period.min().item() / 3600:.1f} to {found.period.max().item() / 3600:.1f} h")
    np.testing.assert_allclose(found.period, 11 * 3600, rtol=0.12)
    assert not found.period_resolved.any()
    assert (found.quality_flag == Flag.UNRESOLVED).all()


@pytest.mark.parametrize("begins", [0, 1.2, 4])
def test_gongs_example_is_two_waves_one_of_them_brief(begins):
    span = (f"{begins} h", f"{begins + 2} h")
    counts = summed(
        [Wave(0.015, "7.8 km", "10 h"), Wave(0.015, "5.1 km", "10 h", time_span=span)], 4
    )
    found = counts.lidar.gw_events()
    assert (found.is_gravity_wave.sum("wave") == 2).all()
    for night in range(4):
        waves = found.isel(night=night, wave=[0, 1])
        waves = waves.sortby("vertical_wavelength")
        np.testing.assert_allclose(waves.vertical_wavelength, [5.1e3, 7.8e3], rtol=0.05)
        dusk = counts.time.values[32 * night] - np.timedelta64(450, "s")
        hours = (np.array([waves.start_time, waves.end_time]).T - dusk) / HOUR
        print(
            waves.vertical_wavelength.values.round(),
            (waves.period / 3600).values.round(1),
            hours[0].round(2),
        )
        np.testing.assert_allclose(hours, [[begins, begins + 2], [0, 8]], atol=0.3)
        assert waves.period[1] == pytest.approx(36e3, rel=0.12)


def test_a_wave_that_ends_at_an_altitude_and_one_that_grows():
    found = events([Wave(0.02, "5 km", "3 h", altitude_extent=("36 km", "50 km"))]).squeeze("night")
    assert found.is_gravity_wave.sum() == 1
    assert [found.bottom_altitude[0], found.top_altitude[0]] == pytest.approx(
        [36e3, 50e3], abs=1.5e3
    )
    found = events([Wave(0.01, "6 km", "4 h", growth="14 km")]).squeeze("night")
    assert found.is_gravity_wave.sum() == 1
    assert found.amplitude_growth[0] == pytest.approx(1 / 14e3, rel=0.1)


def test_three_waves_come_strongest_first():
    waves = [
        Wave(0.008, "4 km", "1.5 h"),
        Wave(0.02, "9 km", "6 h"),
        Wave(0.012, "9 km", "2 h", "up"),
    ]
    found = events(waves).squeeze("night")
    np.testing.assert_allclose(found.period / 3600, [6, 2, 1.5], rtol=0.05)


@pytest.mark.parametrize("chain", ["temperature", "smoothed", "density"])
def test_noise_alone_rarely_gives_an_event(chain):
    one = forward.drawn(forward.expected_counts(level=2e4, top=125e3), 32 * 500, seed=7)
    time = forward.START + (np.arange(500)[:, None] * 96 + np.arange(32)).ravel() * np.timedelta64(
        15, "m"
    )
    counts = one.assign_coords(time=time).chunk(time=3200)
    signal = counts.lidar.smooth("1.5 km") if chain == "smoothed" else counts
    product = signal.lidar.density(ref="ussa76", top="90 km")
    product = product if chain == "density" else product.lidar.temperature(seed="ussa76")
    alarms = (
        product.lidar.gw_events(min_amplitude=0)
        .amplitude.notnull()
        .any("wave")
        .sum()
        .compute()
        .item()
    )
    print(f"{chain}: {alarms} of 500 nights")
    assert alarms <= 10


def test_a_tide_is_no_gravity_wave_and_hides_none():
    tide = Wave(0.015, "30 km", "12 h")
    alone = events([tide], nights=5)
    assert not alone.is_gravity_wave.any()
    assert alone.is_tide[:, 0].all()
    both = events([tide, Wave(0.012, "6 km", "4 h")]).squeeze("night")
    np.testing.assert_allclose(both.vertical_wavelength[both.is_gravity_wave], [6e3], rtol=0.02)


@pytest.mark.parametrize(("wavelength", "period"), [("5 km", "2 h"), ("10 km", "8 h")])
def test_stated_uncertainties_are_the_scatter(wavelength, period):
    mean = summed([Wave(0.012, wavelength, period)], noise=False).expand_dims(member=100)
    found = mean.copy(data=np.random.default_rng(1).poisson(mean.values)).lidar.gw_events()
    found = found.isel(wave=0, night=0)
    for name in ("vertical_wavelength", "period", "amplitude", "vertical_phase_speed"):
        ratio = (found[f"{name}_uncertainty"].mean() / found[name].std()).item()
        print(f"{name}: stated over scatter {ratio:.2f}")
        assert ratio == pytest.approx(1, abs=0.3)


def test_a_stationary_wave_needs_a_background_along_altitude():
    temperature = summed([Wave(0.02, "7 km", None)]).lidar.temperature()
    assert not temperature.lidar.gw_events().is_gravity_wave.any()
    found = temperature.lidar.gw_events(background="butterworth").isel(night=0, wave=0)
    assert found.vertical_wavelength == pytest.approx(7e3, rel=0.03)
    assert abs(found.vertical_phase_speed) < 0.01


def test_short_dead_and_broken_nights_do_not_stop_the_rest():
    counts = summed([Wave(0.015, "6 km", "3 h")], nights=4)
    counts[32:64] = 0
    found = counts.isel(time=np.r_[:4, 32:72, 88:128]).lidar.gw_events()
    assert list(found.quality_flag[:, 0]) == [Flag.TOO_FEW_PROFILES] * 2 + [Flag.LONG_GAPS, 0]
    np.testing.assert_allclose(found.period[2:, 0], 3 * 3600, rtol=0.03)
    np.testing.assert_allclose(found.hours_analysed, [0, 0, 4, 8])


def test_statistics_and_table():
    waves = [
        [Wave(0.015, "5.5 km", "2.5 h")],
        [],
        [Wave(0.02, "8.5 km", "11.5 h"), Wave(0.01, "5.5 km", "3.5 h")],
    ]
    found = events(lambda i, date: [*waves, [Wave(0.02, "30 km", "12 h")]][i], nights=4)
    table = found.lidar.gw_table()
    assert list(table.night.dt.day) == [3, 5, 5]
    assert len(found.lidar.gw_table(tides=True)) == 4
    summary = found.lidar.gw_statistics()
    assert (summary.nights_analysed, summary.event_count, summary.occurrence_rate) == (4, 3, 0.5)
    assert summary.events_per_hour == pytest.approx(3 / 32)
    assert summary.mean_vertical_wavelength == pytest.approx(6.5e3, rel=0.01)
    assert list(summary.wavelength_histogram.sel(wavelength_bin=[5.5e3, 8.5e3])) == [2, 1]
    assert (summary.period_histogram.sum(), summary.resolved_period_histogram.sum()) == (3, 2)
    assert found.isel(night=1).lidar.gw_statistics().quality_flag == Flag.NO_WAVE


def plain(*waves, noise=0.003, step=300, envelope=1.0):
    """Analytic temperatures at 30-60 km. Each wave is (amplitude, km, hours), going down."""
    z, hours = np.arange(30e3, 60e3, step), np.arange(32)[:, None] / 4
    relative = sum(
        a * envelope * np.cos(2 * np.pi * (z / 1e3 / km + hours / h) + 1.5) for a, km, h in waves
    )
    values = 250 * (1 + relative + np.random.default_rng(0).normal(0, noise, (32, z.size)))
    coords = {"time": forward.START + np.arange(32) * np.timedelta64(15, "m"), "altitude": z}
    return xr.DataArray(values, coords, name="air_temperature")


@pytest.mark.parametrize("width", [0.85, 1, 1.5])
def test_a_smooth_burst_is_one_wave(width):
    envelope = np.exp(-0.5 * ((np.arange(32)[:, None] / 4 - 4) / width) ** 2)
    table = plain((0.015, 5.1, 10), envelope=envelope).lidar.gw_events().lidar.gw_table()
    assert list(table.period / 3600) == pytest.approx([10], rel=0.1)
    assert (table.end_time - table.start_time)[0] / HOUR == pytest.approx(2.355 * width, rel=0.1)


@pytest.mark.parametrize(
    ("options", "km", "hours"),
    [
        ({"background": "butterworth"}, 10, 3),
        ({"background": "butterworth"}, 8, np.inf),
        ({"background": "polynomial"}, 6, 3),
        ({"background": "butterworth", "cutoff": "8 h"}, 6, 4),
    ],
)
def test_what_a_background_takes_does_not_bend_the_wave(options, km, hours):
    found = plain((0.015, km, hours)).lidar.gw_events(**options)
    table = found.lidar.gw_table(tides=True)
    assert list(table.vertical_wavelength / 1e3) == pytest.approx([km], rel=0.03)
    assert (table.period[0] / 3600, table.amplitude[0]) == pytest.approx((hours, 0.015), rel=0.1)


def test_a_strong_tide_leaves_a_weak_wave_in_sight():
    table = plain((0.05, 30, 12), (0.006, 6, 3)).lidar.gw_events().lidar.gw_table()
    assert list(table.amplitude) == pytest.approx([0.006], rel=0.05)


def test_waves_in_coarse_bins_are_not_taken_for_noise():
    found = plain((0.015, 3.4, 3), noise=0, step=1000).lidar.gw_energy().mean_potential_energy
    assert found == pytest.approx(1004.7 * 250 * 0.015**2 / 4, rel=0.1)
