"""Energies and waves that would follow the laser, the night's length or the stratopause."""

import numpy as np
import pytest
import xarray as xr

from tests import forward, skies
from xlidar import Flag, LidarError, LidarWarning

Z = np.arange(25e3, 80e3, 300)
REGION = ("30 km", "60 km")


def nights(sky, relative, noise=0.3, seed=0):
    """Temperatures every 15 min from perturbations on (night, profile, altitude)."""
    count, profiles, _ = relative.shape
    minutes = (24 * 60 * np.arange(count)[:, None] + 15 * np.arange(profiles)).astype("m8[m]")
    sigma = np.broadcast_to(noise * np.exp((Z - 40e3) / 12e3), relative.shape)
    values = sky(Z) * (1 + relative) + np.random.default_rng(seed).normal(0, sigma)
    fields = {"air_temperature": values, "air_temperature_uncertainty": sigma}
    return xr.Dataset(
        {name: (("time", "altitude"), a.reshape(-1, Z.size)) for name, a in fields.items()},
        {"time": forward.START + minutes.ravel(), "altitude": Z, "latitude": 20, "longitude": 110},
    )


def spectrum(count, hours, seed=0):
    """Sixty waves a night of 0.5 to 20 h, whose variance grows with period as in real air."""
    random = np.random.default_rng(seed)
    shape = (count, 60, 1, 1)
    period, length = 0.5 * 40 ** random.random(shape), random.uniform(4e3, 14e3, shape)
    phase = Z / length + np.arange(4 * hours)[:, None] / 4 / period + random.random(shape)
    return (8e-4 * period ** (1 / 3) * np.cos(2 * np.pi * phase)).sum(axis=1)


def peaked(z, km=48, slope=2.8e-3):
    """A stratopause with a corner."""
    return 272 - slope * np.abs(z - km * 1e3)


CALM = skies.SKIES | {f"corner at {km} km": lambda z, km=km: peaked(z, km) for km in (42, 48, 54)}


@pytest.mark.parametrize("background", ["polynomial", "butterworth"])
@pytest.mark.parametrize("sky", CALM)
def test_calm_air_has_no_energy_and_no_wave_without_a_flag(sky, background):
    calm = nights(CALM[sky], np.zeros((2, 32, Z.size)))
    energy = calm.lidar.gw_energy(REGION, background=background)
    print(energy.mean_potential_energy.values, energy.column_flag.values)
    told = energy.column_flag & Flag.POOR_FIT > 0
    assert (told | (abs(energy.mean_potential_energy) < 0.5)).all()
    events = calm.lidar.gw_events(REGION, background=background)
    assert (events.amplitude.isnull() | (events.quality_flag & Flag.POOR_FIT > 0)).all()


def test_the_polynomial_is_fitted_where_asked():
    calm = nights(skies.SKIES["inversion"], np.zeros((1, 32, Z.size)))
    expected = calm.sel(altitude=slice(30e3, 60e3)).lidar.gw_energy(background="polynomial")
    found = calm.lidar.gw_energy(REGION, background="polynomial")
    assert found.mean_potential_energy.item() == pytest.approx(
        expected.mean_potential_energy.item(), abs=0.02
    )
    assert found.mean_potential_energy < 1


@pytest.mark.parametrize("background", ["polynomial", "butterworth"])
def test_real_waves_are_not_taken_for_misfit(background):
    mountain = 0.01 * np.sin(2 * np.pi * Z / 6e3)
    waves = nights(
        lambda z: 268 - 7e-8 * (z - 48e3) ** 2, np.r_[spectrum(20, 8), [[mountain] * 32]]
    )
    flagged = waves.lidar.gw_energy(REGION, background=background).column_flag > 0
    print(flagged.values)
    assert not flagged[-1]
    assert flagged.mean() <= 0.1


@pytest.mark.parametrize("top", [70e3, 59.5e3, 57e3, 50e3, 42e3])
def test_a_column_value_that_misses_part_of_its_range_says_so(top):
    wave = np.sin(2 * np.pi * (Z / 9e3 + np.arange(32)[:, None] / 16))
    full = nights(forward.smooth_temperature, 0.01 * np.exp((Z - 45e3) / 14e3) * wave[None])
    right = full.lidar.gw_energy().mean_potential_energy.item()
    for cut in (full.where(full.altitude < top), full.sel(altitude=slice(top))):
        energy = cut.lidar.gw_energy(REGION)
        assert energy.coverage.item() == pytest.approx(min((top - 30e3) / 30e3, 1), abs=0.015)
        flagged = energy.column_flag.item() == Flag.LONG_GAPS
        assert flagged == (top < 58e3)
        assert flagged or energy.mean_potential_energy > 0.92 * right
        mean = energy.lidar.climatology("all", variable="mean_potential_energy")
        assert (mean.quality_flag.item() == Flag.LONG_GAPS) == flagged
        for other in (cut.lidar.gw_spectrum(REGION), cut.lidar.compare("ussa76", altitude=REGION)):
            np.testing.assert_allclose(other.coverage, energy.coverage.item(), atol=0.015)


@pytest.fixture(scope="module")
def long_nights():
    return nights(forward.smooth_temperature, spectrum(30, 12))


def first(data, hours):
    return data.isel(time=np.arange(data.sizes["time"]) % 48 < 4 * hours)


def test_energy_states_its_band_and_short_nights_are_flagged(long_nights):
    for hours in (3, 5.75, 6, 12):
        energy = first(long_nights, hours).isel(time=slice(100)).lidar.gw_energy().isel(night=0)
        assert energy.shortest_period == 1800
        assert energy.longest_period == hours * 3600
        assert energy.column_flag == (Flag.UNRESOLVED if hours < 6 else 0)


def test_segments_make_nights_of_unlike_length_comparable(long_nights):
    def energies(segment):
        each = [first(long_nights, hours).lidar.gw_energy(segment=segment) for hours in (3, 5, 12)]
        return np.array([one.mean_potential_energy.values for one in each])

    whole, parts = energies(None), energies("3 h")
    print(f"whole nights {whole.mean(axis=1).round(2)}, segments {parts.mean(axis=1).round(2)}")
    assert whole[-1].mean() > 1.5 * whole[0].mean()
    np.testing.assert_allclose(parts[0], whole[0])
    change = parts[1:] - parts[0]
    assert (abs(change.mean(axis=1)) < 3 * change.std(axis=1) / np.sqrt(change.shape[1])).all()
    brief = first(long_nights, 2).lidar.gw_energy(segment="3 h")
    assert brief.mean_potential_energy.isnull().all()
    assert brief.column_flag.all()
    with pytest.raises(LidarError, match="background of its own"):
        long_nights.lidar.gw_energy(segment="3 h", background="polynomial")


def test_segments_leave_no_noise_behind():
    calm = nights(forward.smooth_temperature, np.zeros((60, 32, Z.size)), noise=1)
    energy = calm.lidar.gw_energy(segment="2 h")
    mean = energy.mean_potential_energy
    assert abs(mean.mean()) < 3 * mean.std() / np.sqrt(mean.size)
    assert 0.8 < mean.std() / energy.mean_potential_energy_uncertainty.mean() < 1.25


def test_a_mean_over_unlike_bands_is_flagged(long_nights):
    mixed = long_nights.isel(time=np.r_[:28, 48:96, 96:144])
    with pytest.warns(LidarWarning, match=r"7\.0 to 12\.0 h.*segment='3 h'"):
        found = mixed.lidar.gw_energy().lidar.climatology("all")
    assert found.column_flag == Flag.UNRESOLVED
    lazy = mixed.chunk(time=48).lidar.gw_energy().lidar.climatology("all")
    assert lazy.column_flag == Flag.UNRESOLVED
    assert mixed.lidar.gw_energy(segment="3 h").lidar.climatology("all").column_flag == 0
    assert long_nights.isel(time=slice(140)).lidar.gw_energy().lidar.climatology().column_flag == 0


def test_one_profile_at_dawn_does_not_make_a_long_night(long_nights):
    energy = long_nights.isel(time=[*range(8), 47]).lidar.gw_energy()
    assert energy.longest_period <= 3 * 3600
    assert energy.column_flag == Flag.UNRESOLVED | Flag.LONG_GAPS
