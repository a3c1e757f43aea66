import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward
from tests.forward import between
from xlidar import Flag
from xlidar.simulate import Wave


def energy(waves, nights=1, **options):
    air = xr.DataArray([240.0, 240.0], {"altitude": [0, 130e3]}, name="air_temperature")
    raw = xlidar.simulate.rayleigh(atmosphere=air, waves=waves, nights=nights, lazy=False)
    counts = raw.lidar.integrate("15 min", altitude="300 m")
    return counts.lidar.temperature(seed=air).lidar.gw_energy(**options)


@pytest.mark.parametrize("background", ["nightly_mean", "butterworth"])
def test_energy_of_a_wave_in_isothermal_air(background):
    """There N squared is g squared over cp T, and so the energy is cp T A squared over 4."""
    found = energy(
        [Wave(0.015, "6 km", "4 h")], 6, background=background, altitude=("33 km", "55 km")
    )
    expected = 1004.7 * 240 * 0.015**2 / 4
    print(f"{background}: {found.mean_potential_energy.values.round(2)} against {expected:.2f}")
    np.testing.assert_allclose(found.mean_potential_energy, expected, rtol=0.1)
    stability = between(found.buoyancy_frequency_squared, 33, 55)
    np.testing.assert_allclose(
        stability.mean("night"),
        forward.gravity(stability.altitude.values) ** 2 / (1004.7 * 240),
        rtol=0.05,
    )


def test_noise_alone_has_no_energy():
    found = energy([], 30)
    mean, stated = found.mean_potential_energy, found.mean_potential_energy_uncertainty
    noise = between(found.noise_energy, 30, 60).mean().item()
    print(f"{mean.mean().item():.2f} +- {mean.std().item() / 30**0.5:.2f} of {noise:.1f} removed")
    assert abs(mean.mean()) < 3 * mean.std() / 30**0.5
    assert 0.7 < stated.mean() / mean.std() < 1.4
    assert energy([], remove_noise=False).mean_potential_energy > 5 * stated.mean()


def test_unstable_air_is_flagged():
    z = np.arange(30e3, 45e3, 300)
    time = forward.START + np.arange(4) * np.timedelta64(2, "h")
    data = xr.DataArray(
        np.tile(300 - 0.011 * (z - 30e3), (4, 1)),
        {"time": time, "altitude": z},
        name="air_temperature",
    )
    found = data.lidar.gw_energy()
    assert (found.buoyancy_frequency_squared < 0).all()
    assert found.potential_energy.isnull().all()
    assert (found.quality_flag == Flag.UNSTABLE).all()
