"""Real nights against what their stations, and a separate integration, made of them."""

import numpy as np
import pytest

import xlidar
from tests import real
from tests.forward import between


@pytest.fixture(scope="module")
def gadanki(real_data):
    return real.gadanki(real_data)


@pytest.mark.parametrize(("channel", "seed_km", "top_km"), [("R", 70.1, 64), ("U", 61.1, 55)])
def test_first_gadanki_profile_matches_the_published_one(
    real_data, gadanki, channel, seed_km, top_km
):
    table = np.loadtxt(real_data / f"mcs/gadanki-retrieval/{channel}_453_1-1.txt", skiprows=4)
    published = dict(zip(np.round((table[:, 0] - 0.5) / 0.3).astype(int), table[:, 1], strict=True))
    seed_bin, low, high = (round((km - 0.5) / 0.3) for km in (seed_km, 34, top_km))
    result = gadanki.counts.sel(channel=channel)[0].lidar.temperature(
        seed=published[seed_bin],
        seed_altitude=gadanki.altitude[seed_bin],
        seed_window=0,
        max_relative_error=None,
        extinction=False,
        ozone=None,
    )
    difference = [result.air_temperature.values[i] - published[i] for i in range(low, high + 1)]
    print(f"{channel}: bias {np.mean(difference):.2f} K, scatter {np.std(difference):.2f} K")
    assert abs(np.mean(difference)) < 1.0
    assert np.std(difference) < 0.3


def test_gadanki_night_means(gadanki):
    result = gadanki.lidar.integrate(time="night").lidar.temperature().squeeze("time")
    expected = {("U", 35): 247.4, ("U", 40): 251.6, ("U", 45): 261.8, ("R", 50): 268.1}
    expected |= {("R", 55): 255.7, ("R", 60): 240.0, ("R", 65): 220.7}
    found = [
        between(result.air_temperature.sel(channel=c), z - 1, z + 1).mean() for c, z in expected
    ]
    print("largest difference", np.abs(np.subtract(found, list(expected.values()))).max())
    np.testing.assert_allclose(found, list(expected.values()), atol=2)
    assert result.night == np.datetime64("1998-10-21")


def test_poker_flat_density_gives_the_stations_temperature(real_data):
    theirs = real.poker_flat(real_data, "temperature").mean("time")
    seed = theirs.sel(altitude=75, method="nearest")
    density = real.poker_flat(real_data, "density").mean("time")
    ours = density.lidar.temperature(seed=seed.item(), seed_altitude=seed.altitude)
    theirs = theirs.assign_coords(altitude=theirs.altitude * 1e3)
    difference = between(ours.air_temperature, 40, 65).values - between(theirs, 40, 65).values
    print(f"rms {np.sqrt(np.mean(difference**2)):.2f} K")
    assert np.sqrt(np.mean(difference**2)) < 1.0


def test_manaus_night_gives_the_density_of_the_tropical_stratosphere(real_data):
    raw = xlidar.open_raw(real_data / "licel/manaus-night", channels=["BC0"])
    night = raw.lidar.integrate(time="night", altitude="600 m")
    result = between(night.lidar.density(bottom="20 km").squeeze().compute(), 20, 32)
    model = xlidar.atmosphere("msis00", result.altitude, result.time, -3, -60)
    misfit = (result.air_density - model.air_density) / result.air_density_uncertainty
    assert (result.air_density_uncertainty / result.air_density).max() < 0.12
    assert abs(misfit).max(skipna=False) < 3


def test_the_whole_chain_runs_on_gadanki(gadanki, tmp_path):
    temperature = (
        gadanki.chunk(time=20)
        .counts.sel(channel="U")
        .lidar.integrate(time="15 min", altitude="300 m")
        .lidar.density(ref="msis00", ref_altitude="40 km")
        .lidar.temperature()
    )
    spectrum = temperature.lidar.gw_spectrum().compute()
    temperature.lidar.save(tmp_path / "night.nc")
    assert between(temperature.air_temperature, 30, 49).notnull().all()
    assert spectrum.mean_vertical_spectrum.max() > 3 * spectrum.vertical_noise_floor.max()
