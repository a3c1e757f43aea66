"""Noise-free counts from an independent forward model come back as its atmosphere."""

import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward
from tests.forward import between

AIR = forward.truth(np.arange(0, 130e3, 50))


def errors(result, name):
    part = between(result[name], 26, 70)
    return part.values, forward.truth(part.altitude)[name].values


@pytest.mark.parametrize("zenith", [0, 30])
@pytest.mark.parametrize("step", [100, 300])
@pytest.mark.parametrize("wavelength", [355, 532])
def test_density_and_temperature_close(wavelength, step, zenith):
    counts = forward.expected_counts(wavelength=wavelength, step=step, zenith=zenith, level=1e7)
    density = counts.lidar.density(ref=AIR, ref_altitude="40 km")
    np.testing.assert_allclose(*errors(density, "air_density"), rtol=5e-4)
    result = density.lidar.temperature(seed=AIR)
    np.testing.assert_allclose(*errors(result, "air_temperature"), atol=0.1, rtol=0)
    worst = np.abs(np.divide(*errors(density, "air_density")) - 1).max()
    print(f"{worst:.3%}, {np.abs(np.subtract(*errors(result, 'air_temperature'))).max():.3f} K")
    pressure = forward.GAS_CONSTANT * np.prod(
        [errors(d, n)[1] for d, n in ((density, "air_density"), (result, "air_temperature"))],
        axis=0,
    )
    np.testing.assert_allclose(between(result.air_pressure, 26, 70), pressure, rtol=5e-4)


@pytest.mark.parametrize("top", [100e3, 120e3])
def test_signal_left_in_a_short_record_is_not_taken_for_background(top):
    counts = forward.expected_counts(top=top, level=1e7, temperature=forward.smooth_temperature)
    air = forward.truth(counts.altitude, forward.smooth_temperature)

    def worst(**options):
        result = counts.lidar.subtract_background(**options).lidar.temperature(
            seed=air, seed_altitude="75 km"
        )
        return abs(between(result.air_temperature - air.air_temperature, 26, 70)).max()

    assert worst() < 0.1
    assert worst(residual_signal=False) > 3 * worst()


def test_single_values_serve_as_reference_and_seed():
    smooth = forward.smooth_temperature
    counts = forward.expected_counts(level=1e7, temperature=smooth)
    air, point = forward.truth(counts.altitude, smooth), forward.truth([40e3, 80e3], smooth)
    mass = point.air_density.values[0]
    for ref in (mass, f"{mass * 1e3} g m-3", f"{mass / forward.MOLECULE / 1e6} cm-3"):
        density = counts.lidar.density(ref=ref, ref_altitude="40 km")
        assert abs(between(density.air_density / air.air_density - 1, 26, 70)).max() < 5e-4
    result = density.lidar.temperature(seed=point.air_temperature.values[1], seed_altitude="80 km")
    assert abs(between(result.air_temperature - air.air_temperature, 26, 70)).max() < 0.1


def test_kilometre_bins_are_integrated_as_exponentials():
    air = forward.truth(np.arange(20e3, 91e3, 1e3), forward.smooth_temperature)
    result = air.air_density.assign_coords(latitude=forward.LATITUDE).lidar.temperature(
        seed=air, seed_altitude="85 km"
    )
    # Trapezoids are 0.37 K off.
    assert abs(between(result.air_temperature - air.air_temperature, 20, 80)).max() < 0.07


def test_a_wrong_seed_fades_as_the_stated_uncertainty_says():
    counts = forward.expected_counts(level=1e9)
    warm = AIR.assign(air_temperature=AIR.air_temperature + 15)
    right, wrong = (counts.lidar.temperature(seed=s, seed_altitude="80.15 km") for s in (AIR, warm))
    shift = between(wrong.air_temperature - right.air_temperature, 60, 75)
    np.testing.assert_allclose(shift, between(right.air_temperature_uncertainty, 60, 75), rtol=0.03)
    assert 77e3 < right.top_altitude < 79e3  # where 15 K has faded to 5 %


def test_gravity_follows_the_latitude():
    counts = forward.expected_counts(level=1e7)
    pole = counts.assign_coords(latitude=90).lidar.temperature(seed=AIR, ref=AIR)
    ratio = np.divide(*errors(pole, "air_temperature"))[:50]
    np.testing.assert_allclose(ratio, forward.gravity(3e4, 90) / forward.gravity(3e4), atol=1e-4)
    with pytest.warns(xlidar.LidarWarning, match="latitude"):
        unknown = counts.drop_vars("latitude").lidar.temperature(seed=AIR)
    assert between(unknown.air_temperature_uncertainty, 40, 50).min() > 0.45


def test_a_given_ozone_profile_replaces_the_standard_one():
    counts = forward.expected_counts(level=1e7, ozone=False)
    none = xr.DataArray(np.zeros(2), {"altitude": [0, 1e5]}, attrs={"units": "cm-3"})
    for ozone in (none, None):
        result = counts.lidar.temperature(seed=AIR, ozone=ozone)
        np.testing.assert_allclose(*errors(result, "air_temperature"), atol=0.1, rtol=0)


@pytest.mark.parametrize(("name", "units"), [("rho", None), ("air_density", "1"), ("n", "cm-3")])
def test_anyones_density_gives_temperature(name, units):
    air = forward.truth(np.arange(20e3, 90e3, 200))
    density = (air.air_density * 1e19).rename(name).assign_coords(latitude=forward.LATITUDE)
    density.attrs = {"units": units} if units else {}
    result = density.lidar.temperature(seed=AIR)
    np.testing.assert_allclose(*errors(result, "air_temperature"), atol=0.1, rtol=0)
    if units != "cm-3":  # a relative density is scaled to the model
        assert result.air_pressure.sel(altitude=40e3) == pytest.approx(290, rel=0.1)
