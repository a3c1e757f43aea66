import numpy as np
import pytest
import xarray as xr

from tests import forward
from tests.forward import between
from xlidar import LidarError

Z = np.arange(10e3, 160e3, 300)


def temperatures(relative, time=None):
    coords = (
        {"altitude": Z[: relative.shape[-1]]}
        if time is None
        else {"time": time, "altitude": Z[: relative.shape[-1]]}
    )
    return xr.DataArray(250 * (1 + relative), coords, name="air_temperature")


@pytest.mark.parametrize("wavelength", [5e3, 12e3, 15e3, 20e3, 40e3])
def test_butterworth_gain_in_altitude(wavelength):
    wave = 1e-3 * np.sin(2 * np.pi * Z / wavelength)
    expected, middle = wave / (1 + (wavelength / 15e3) ** 10), abs(Z - 85e3) < 25e3
    found = temperatures(wave).lidar.perturbation("butterworth").perturbation
    np.testing.assert_allclose(found[middle], expected[middle], atol=5e-6)
    wave[[200, 201, 260]] = expected[[200, 201, 260]] = np.nan
    found = temperatures(wave).lidar.perturbation("butterworth").perturbation
    # A missing bin is a twenty-fifth of what the filter averages.
    np.testing.assert_allclose(found[middle], expected[middle], atol=1e-3 * 2 / 25)


def test_butterworth_in_time_on_uneven_samples():
    seconds = np.arange(0, 20 * 3600, 600) + np.random.default_rng(0).integers(-100, 100, 120)
    fast, slow = (0.01 * np.sin(2 * np.pi * seconds / (hours * 3600)) for hours in (1, 12))
    data = temperatures(np.outer(fast + slow, np.ones(9)), forward.START + seconds.astype("m8[s]"))
    found = data.lidar.perturbation("butterworth", cutoff="3 h").perturbation[:, 0]
    np.testing.assert_allclose(found[30:-30], fast[30:-30], atol=5e-4)


def test_a_polynomial_and_an_exponential_are_removed_exactly():
    x = Z[:100] / 1e5
    found = temperatures(0.3 * x - x**3).lidar.perturbation("polynomial", order=3)
    assert abs(found.perturbation).max() < 1e-9
    swing = np.array([[1.01], [0.99]])
    density = xr.DataArray(
        swing * np.exp(-Z[:100] / 6.5e3),
        {"time": forward.START + np.array([0, 30], "m8[m]"), "altitude": Z[:100]},
        name="density",
    )
    found = density.lidar.perturbation("exponential")
    np.testing.assert_allclose(found.perturbation, swing - 1 + 0 * x, atol=1e-9)
    with pytest.raises(LidarError, match="is for density"):
        temperatures(x).lidar.perturbation("exponential")


def test_the_stratopause_leaks_less_than_half_a_kelvin():
    smooth = forward.truth(np.arange(25e3, 70e3, 300), forward.smooth_temperature)
    for name in ("air_temperature", "air_density"):
        assert (
            abs(between(smooth[name].lidar.perturbation("butterworth").perturbation, 28, 67)).max()
            < 2e-3
        )


@pytest.mark.parametrize("background", ["nightly_mean", "polynomial", "butterworth"])
def test_stated_noise_is_what_the_background_leaves(background):
    mean = forward.expected_counts(temperature=forward.smooth_temperature)
    draws = forward.drawn(mean, 400, minutes=1).lidar.temperature(seed_altitude="75 km")
    found = between(draws.lidar.perturbation(background, altitude=("30 km", "60 km")), 30, 60)
    ratio = found.perturbation.var("time") / (found.perturbation_uncertainty**2).mean("time")
    np.testing.assert_allclose(
        [part.mean() for part in np.array_split(ratio.values, 5)], 1, atol=0.07
    )
