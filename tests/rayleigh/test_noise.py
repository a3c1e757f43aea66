"""What the retrievals do with noise, judged by the scatter over seeded draws."""

import numpy as np
import pytest

from tests import forward
from tests.forward import between
from xlidar import Flag

AIR = forward.truth(np.arange(0, 130e3, 50))


@pytest.fixture(scope="module")
def draws():
    return forward.drawn(forward.expected_counts(level=1e5), 600)


def scatter_over_stated(result, name, low=30, high=58):
    """The ratio in slabs of about 4 km, in each of which 600 draws fix it to about 1 %."""
    part = between(result, low, high)
    ratio = part[name].var("time") / (part[f"{name}_uncertainty_random"] ** 2).mean("time")
    return np.sqrt([slab.mean() for slab in np.array_split(ratio.values, 7)])


@pytest.mark.parametrize("ref_window", ["600 m", "5 km"])
def test_random_uncertainty_is_the_scatter(draws, ref_window):
    density = draws.lidar.density(ref=AIR, ref_window=ref_window)
    result = density.lidar.temperature(seed=AIR)
    for data, name in (
        (density, "air_density"),
        (result, "air_temperature"),
        (result, "air_pressure"),
    ):
        np.testing.assert_allclose(scatter_over_stated(data, name), 1, atol=0.08, err_msg=name)
    # In the window the noise of a bin is partly that of the normalisation.
    assert scatter_over_stated(density, "air_density", 39, 41.2) == pytest.approx(1, abs=0.1)


def test_top_and_seed_follow_each_profiles_noise(draws):
    dimmed = draws.copy()
    dimmed[1] = forward.drawn(forward.expected_counts(level=1e4), 1).values[0]
    result = dimmed[:50].lidar.temperature()
    assert 10e3 < result.top_altitude[0] - result.top_altitude[1] < 17e3  # two scale heights
    relative = result.air_temperature_uncertainty / result.air_temperature
    assert 0.04 < relative.max("altitude").min() <= relative.max() <= 0.05
    assert (result.seed_altitude - result.top_altitude).min() > 7e3
    above = result.altitude > result.top_altitude
    assert result.air_temperature.where(above).isnull().all()
    assert (
        between(result.quality_flag.where(above, Flag.ABOVE_TOP), 25, 100) & Flag.ABOVE_TOP
    ).all()


def test_the_mean_is_unbiased_up_to_the_top(draws):
    temperature = draws.lidar.temperature(seed=AIR).air_temperature
    common = temperature.count("time") > 200
    bias = (temperature - forward.truth(temperature.altitude).air_temperature).mean("time")
    assert abs(bias[common][-5:].mean()) < 1.0  # where one profile scatters by 10 K


def test_negative_bins_under_the_seed_do_no_harm():
    weak = forward.drawn(forward.expected_counts(level=3e3, background=300), 400)
    density = weak.lidar.density(ref=AIR)
    assert (between(density.air_density, 70, 80) < 0).any("altitude").mean() > 0.9
    result = between(density.lidar.temperature(seed=AIR, seed_altitude="80 km"), 30, 38)
    bias = result.air_temperature - forward.truth(result.altitude).air_temperature
    assert abs(bias.mean(skipna=False)) < 0.3


def test_snr_rule_puts_the_reference_where_the_ratio_is_five():
    mean = forward.expected_counts(level=3e3)
    ratio = between((mean - 20) / np.sqrt(mean), 30, 100)
    result = mean.lidar.density(ref=AIR, ref_altitude="snr")
    assert abs(result.reference_altitude - ratio.altitude[ratio >= 5][-1]) <= 600


def test_a_weak_signal_lowers_the_default_reference():
    strong, weak = (forward.expected_counts(level=n).lidar.density(ref=AIR) for n in (1e4, 50))
    assert strong.reference_altitude == 40e3
    assert 28e3 < weak.reference_altitude < 36e3


def test_background_alone_gives_no_profile():
    result = forward.drawn(forward.expected_counts(level=0), 200).lidar.density()
    assert result.air_density.isnull().all()
    assert (between(result.quality_flag, 25, 100) & Flag.NO_SIGNAL).all()


def test_noise_of_a_foreign_density_is_estimated_from_its_scatter(draws):
    density = between(draws.lidar.density(ref=AIR).air_density, 25, 90)
    density.attrs = {"units": "kg m-3"}
    result = density.lidar.temperature(seed=AIR)
    np.testing.assert_allclose(scatter_over_stated(result, "air_temperature"), 1, atol=0.15)


def test_the_sodium_layer_is_neither_background_nor_air():
    counts = forward.expected_counts(wavelength=589, level=1e7, top=120e3)
    layer = 1e6 * np.exp(-0.5 * ((counts.altitude.values - 93e3) / 2.2e3) ** 2)
    result = (counts + layer).rename("counts").lidar.temperature(seed=AIR)
    assert result.seed_altitude < 80e3
    error = result.air_temperature - forward.truth(result.altitude).air_temperature
    assert abs(between(error, 26, 70)).max(skipna=False) < 0.1
