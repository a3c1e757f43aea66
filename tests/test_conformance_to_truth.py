"""After any of xarray's operations a method is right, by an independent model, or says why not."""

import functools

import numpy as np
import pytest
import xarray as xr

from tests import forward
from tests.aerosol import sky
from tests.forward import between
from tests.xarray_operations import HARMLESS, MIXING, attempted

PROFILES, MINUTES = 48, 10
AMPLITUDE, WAVELENGTH, PERIOD = 0.02, 10e3, 4 * 3600
TIMES = forward.START + np.arange(PROFILES) * np.timedelta64(MINUTES, "m")


def observed(mean):
    """Poisson draws, as a station's reader would give them."""
    mean = mean if "time" in mean.dims else mean.drop_vars("time").expand_dims(time=TIMES)
    drawn = mean.copy(data=np.random.default_rng(5).poisson(mean.values))
    return drawn.lidar.assign_instrument().counts


@functools.cache
def calm():
    return forward.expected_counts(level=2e4, temperature=forward.smooth_temperature).assign_coords(
        shots=50_000
    )


@functools.cache
def calm_counts():
    return observed(calm())


@functools.cache
def saturated_counts():
    return observed(forward.with_dead_time(calm(), 8e-9))


@functools.cache
def wavy_counts():
    def at(seconds):
        phase = 2 * np.pi * seconds / PERIOD
        return lambda z: (
            forward.smooth_temperature(z)
            * (1 + AMPLITUDE * np.sin(2 * np.pi * z / WAVELENGTH + phase))
        )

    cycle = [
        forward.expected_counts(level=2e4, temperature=at(seconds)).drop_vars("time")
        for seconds in range(0, PERIOD, 60 * MINUTES)
    ]
    night = xr.concat(2 * cycle, "time", coords="minimal", compat="equals", join="exact")
    return observed(night.assign_coords(time=TIMES, shots=500_000))


@functools.cache
def calm_temperature():
    return calm_counts().lidar.temperature()


@functools.cache
def wavy_temperature():
    return wavy_counts().lidar.temperature()


LAYER = sky.layer(0.2, 3e3, 1e3)
CONSTANT = xr.Dataset({"lidar_constant": 4e15}, {"bin_length": 15.0})


@functools.cache
def elastic_counts():
    return observed(sky.counts((LAYER, 50), step=60, constant=4e15, overlap=sky.rising))


@functools.cache
def raman_counts():
    z = forward.STATION + (np.arange(500) + 0.5) * 100
    low = 2e12 * np.exp(-z / 8e3) / np.maximum(z - forward.STATION, 500) ** 2
    high = low / np.exp(700 / forward.smooth_temperature(z) - 2)
    coords = {"channel": ["low", "high"], "altitude": z, "time": forward.START}
    mean = xr.DataArray([low + 20, high + 20], coords, ("channel", "altitude"), name="counts")
    return observed(mean.assign_coords(station_altitude=forward.STATION, shots=5e6))


def assert_within_errors(result, name, truth, allowed):
    """Unbiased but for what is `allowed`, and scattering as it says."""
    error, noise = result[name] - truth, result[f"{name}_uncertainty_random"]
    count = int(error.count())
    assert count
    assert abs(float(error.mean())) < allowed + 4 * float(noise.mean()) / np.sqrt(count / 4 + 1)
    if count >= 12:
        assert abs(np.log(float(((error - error.mean()) / noise).std()))) < 0.15 + 3 / np.sqrt(
            count
        )


def check_dead_time(result, given):
    recorded = forward.with_dead_time(calm(), 8e-9)
    factor = (calm() / recorded).interp(altitude=result.altitude.values)
    given = given.lidar.assign_instrument().pint.dequantify().counts
    error = between(result.counts / given / factor.reset_coords(drop=True) - 1, 25, 30)
    assert abs(float(error.mean())) < 1e-3  # of a correction of 3 %
    weak = between(result, 110, 150)
    assert_within_errors(weak, "counts", weak.counts.mean(), np.inf)


def check_temperature(result, given):
    part = between(result, 35, 55)
    assert_within_errors(part, "air_temperature", forward.smooth_temperature(part.altitude), 0.5)


def check_aod(result, given):
    assert_within_errors(result, "aod", 0.2, 0.003)


def check_fernald(result, given):
    part = between(result, 5.8, 8.5)
    truth = LAYER(part.altitude - forward.STATION) / 50
    assert_within_errors(part, "aerosol_backscatter", truth, 1e-8)


def check_raman(result, given):
    part = between(result, 4, 10)
    assert_within_errors(part, "air_temperature", forward.smooth_temperature(part.altitude), 0.2)


def check_energy(result, given):
    z = np.arange(30e3, 60e3, 100)
    g, temperature = forward.gravity(z), forward.smooth_temperature(z)
    stability = g / temperature * (np.gradient(temperature, z) + g / (3.5 * forward.GAS_CONSTANT))
    truth = np.mean(g**2 / stability) * AMPLITUDE**2 / 4
    # Means over half an hour and a kilometre take 8 % off it.
    allowed = 0.1 * truth + 3 * result.mean_potential_energy_uncertainty.item()
    assert abs(result.mean_potential_energy.item() - truth) < allowed < 0.5 * truth


def check_events(result, given):
    assert result.is_gravity_wave.values.tolist() == [[True, False, False]]
    wave = result.isel(night=0, wave=0)
    assert wave.vertical_wavelength.item() == pytest.approx(WAVELENGTH, rel=0.03)
    assert wave.period.item() == pytest.approx(PERIOD, rel=0.03)


def energy(data):
    return data.lidar.gw_energy()


#: The input, the call, and the check of its result.
METHODS = {
    "dead time": (saturated_counts, lambda d: d.lidar.correct_dead_time("8 ns"), check_dead_time),
    "temperature": (calm_counts, lambda d: d.lidar.temperature(), check_temperature),
    "temperature of sums": (
        lambda: calm_counts().lidar.integrate("10 min"),
        lambda d: d.lidar.temperature(),
        check_temperature,
    ),
    "aod": (elastic_counts, lambda d: d.lidar.aod(CONSTANT, ref=sky.AIR), check_aod),
    "fernald": (
        elastic_counts,
        lambda d: d.lidar.fernald(50, ref=sky.AIR, reference=("9 km", "14 km")),
        check_fernald,
    ),
    "raman": (
        raman_counts,
        lambda d: d.lidar.raman_temperature(low="low", high="high", a=700, b=-2),
        check_raman,
    ),
    "gw_energy": (wavy_temperature, energy, check_energy),
    "gw_energy of counts": (wavy_counts, energy, check_energy),
    "gw_events": (wavy_temperature, lambda d: d.lidar.gw_events(), check_events),
    "climatology": (calm_temperature, lambda d: d.lidar.climatology("all"), check_temperature),
}
#: One profile holds no waves, and without its date it belongs to no night.
IMPOSSIBLE = {
    (operation, method)
    for operation in ("one profile", "one profile, drop=True")
    for method in ("gw_energy", "gw_energy of counts", "gw_events")
} | {("one profile, drop=True", "climatology")}
SUMS = ("resample sum", "coarsen sum", "coarsen sum, lazily", "coarsen sum, saved", "rolling sum")
MEANS = ("resample mean", "resample mean, lazily", "coarsen mean", "coarsen bins mean")
#: Sums of raw counts are still Poisson, so what needs no shots must be silent.
SILENT = {
    (operation, method)
    for operation in (*SUMS, "sum", "coarsen bins sum")
    for method in ("temperature", "fernald", "raman")
} | {("coarsen bins sum", "dead time"), ("coarsen bins sum", "aod")}
#: These must come out right, whatever is said.
RECOVERED = (
    {(operation, method) for operation in SUMS + MEANS for method in ("dead time", "aod")}
    | {(operation, method) for operation in MEANS for method in METHODS}
    | {("mean", method) for method in ("dead time", "temperature", "aod", "fernald", "raman")}
    | {("rolling mean", "gw_events"), ("rolling mean", "climatology")}
)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("operation", HARMLESS | MIXING)
def test_right_or_told(operation, method):
    source, call, check = METHODS[method]
    given, cell = (HARMLESS | MIXING)[operation](source()), (operation, method)
    result, told = attempted(lambda: call(given))
    if cell in IMPOSSIBLE:
        assert result is None or result.quality_flag.all()
        return
    if operation in HARMLESS or cell in SILENT:
        assert not told
    if not told or cell in RECOVERED:
        check(result, given)
    else:
        advice = ("RESAMPLED", ".lidar.", "assign_coords", "along time or night")
        assert any(word in message for message in told for word in advice), told
