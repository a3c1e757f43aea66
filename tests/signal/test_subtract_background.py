import numpy as np
import pytest

import xlidar
from tests import forward
from tests.forward import between
from xlidar import Flag


def stated(result):
    return np.hypot(result.counts_error_background, result.counts_error_background_model)


@pytest.mark.parametrize(
    ("top", "background"), [(200e3, 20), (120e3, 20), (90e3, 20), (120e3, 0.05)]
)
def test_background_is_unbiased_and_its_uncertainty_covers_its_scatter(top, background):
    draws = forward.drawn(forward.expected_counts(top=top, background=background), 1000)
    result = draws.lidar.subtract_background()
    noise = np.sqrt((result.counts_error_background**2).mean())
    assert result.background.std() / noise == pytest.approx(1, abs=0.1)
    assert abs(result.background.mean() - background) < 0.6 * stated(result).mean()
    assert not (result.quality_flag & Flag.BACKGROUND_SUSPECT).any()
    assert (result.counts < 0).any()


def test_the_plain_mean_of_a_window():
    draws = forward.drawn(forward.expected_counts(), 3)
    result = draws.lidar.subtract_background(("60 km", "90 km"), residual_signal=False)
    np.testing.assert_allclose(result.background, between(draws, 60, 90).mean("altitude"))


def test_each_channel_uses_the_far_end_of_its_own_record():
    counts = forward.expected_counts(top=200e3)
    short = counts.where(counts.altitude < 150e3)
    alone = between(counts, 0, 150).lidar.subtract_background().background
    assert short.lidar.subtract_background().background == pytest.approx(alone.item(), rel=1e-9)


def test_snr_and_range_correction():
    counts = forward.expected_counts(top=200e3)
    np.testing.assert_allclose(counts.lidar.snr().snr, (counts - 20) / np.sqrt(counts), atol=1e-3)
    corrected = between(counts.lidar.range_corrected().range_corrected_signal, 20, 80)
    expected = between((counts - 20) * (counts.altitude - forward.STATION) ** 2, 20, 80)
    np.testing.assert_allclose(corrected, expected, rtol=1e-4)


def test_zeros_that_pad_a_record_are_no_background():
    counts = forward.drawn(forward.expected_counts(top=200e3), 5)
    padded = counts.where(counts.altitude < 150e3, 0).lidar.subtract_background()
    np.testing.assert_allclose(padded.background, 20, atol=1.5)


@pytest.mark.parametrize("kelvin", [160, 240])
@pytest.mark.parametrize("top", [90e3, 100e3, 120e3])
@pytest.mark.parametrize("level", [1e5, 1e7])
def test_air_unlike_the_standard_stays_within_the_stated_uncertainty(kelvin, top, level):
    counts = forward.expected_counts(top=top, level=level, temperature=lambda z: 0 * z + kelvin)
    result = counts.lidar.subtract_background()
    miss = abs((result.background - 20) / stated(result)).item()
    print(f"{miss:.2f} standard uncertainties")
    assert miss < 2


@pytest.mark.parametrize(
    ("options", "drift"),
    [
        ({"model": "linear"}, lambda z: 60 - z / 5e3),
        ({"model": "exponential"}, lambda z: 400 * np.exp(-z / 40e3)),
        ({"model": "exponential"}, lambda z: 150 * np.exp(-z / 90e3)),
        ({"model": "exponential", "decay_length": "40 km"}, lambda z: 400 * np.exp(-z / 40e3)),
    ],
)
def test_signal_induced_noise_is_followed_down_under_the_signal(options, drift):
    mean = forward.expected_counts(top=205e3, level=1e4)
    induced = drift(mean.altitude.values)
    spoiled = mean.copy(data=100 * (mean.values + induced))
    truth = 100 * (20 + np.interp(70e3, mean.altitude, induced))
    exact = spoiled.lidar.subtract_background(**options).sel(altitude=70e3, method="nearest")
    assert abs(exact.background - truth) < stated(exact) + 0.004 * truth
    result = forward.drawn(spoiled, 300).lidar.subtract_background(**options)
    at = result.sel(altitude=70e3, method="nearest")
    assert 0.7 < at.background.std() / np.sqrt((at.counts_error_background**2).mean()) < 1.15
    assert not (result.quality_flag & Flag.BACKGROUND_SUSPECT).any()
    assert (
        spoiled.lidar.subtract_background(("100 km", "205 km")).quality_flag
        & Flag.BACKGROUND_SUSPECT
    ).all()


@pytest.mark.parametrize("residual_signal", [True, False])
def test_a_window_that_holds_signal_is_flagged(residual_signal):
    counts = forward.drawn(forward.expected_counts(level=1e4), 3)
    result = counts.lidar.subtract_background(("60 km", "90 km"), residual_signal=residual_signal)
    assert (result.quality_flag & Flag.BACKGROUND_SUSPECT).all()


def test_a_window_in_the_sodium_layer_is_reported():
    with pytest.warns(xlidar.LidarWarning, match="sodium"):
        result = forward.expected_counts(wavelength=589).lidar.subtract_background(
            ("100 km", "150 km")
        )
    assert (result.quality_flag & Flag.BACKGROUND_SUSPECT).all()


@pytest.mark.parametrize("size", [60, 6000])
def test_signal_induced_noise_does_not_pass_for_air(size):
    mean = forward.expected_counts(top=150e3, level=3e4)
    spoiled = mean.copy(data=mean.values + size * np.exp(-(mean.altitude.values - 60e3) / 40e3))
    assert spoiled.lidar.subtract_background().quality_flag[300] & Flag.BACKGROUND_SUSPECT
    result = spoiled.lidar.subtract_background(model="exponential").sel(
        altitude=60e3, method="nearest"
    )
    assert result.background == pytest.approx(20 + size, rel=0.01)


def test_a_profile_whose_noise_is_unknown_in_the_window_is_flagged():
    counts = forward.drawn(forward.expected_counts(top=120e3), 2).astype(float)
    noise = np.sqrt(counts)
    noise[0, -5] = np.nan
    data = counts.to_dataset(name="counts").assign(counts_uncertainty=noise)
    result = data.lidar.subtract_background()
    assert result.counts[0].isnull().all()
    assert (result.quality_flag[0] & Flag.MISSING_DATA).all()
    assert result.background[1] == pytest.approx(20, abs=2)
    assert not (result.quality_flag[1] & Flag.MISSING_DATA).any()


@pytest.mark.parametrize("model", ["constant", "linear", "exponential", "auto"])
def test_a_profile_does_not_depend_on_its_neighbours(model):
    counts = forward.drawn(forward.expected_counts(top=125e3), 6).astype(float)
    counts[0] += np.round(300 * np.exp(-(counts.altitude.values - 60e3) / 40e3))
    counts[1], counts[2, ::7], counts[3, 300:], counts[4, 3:] = np.nan, np.nan, np.nan, np.nan
    together = counts.lidar.subtract_background(model=model)
    assert together.counts[[0, 2, 3, 5], 200].notnull().all()
    for index in range(6):
        alone = counts[[index]].lidar.subtract_background(model=model)
        for name, values in alone.data_vars.items():
            np.testing.assert_allclose(together[name][[index]], values, 1e-9, 1e-9, err_msg=name)


def test_a_straight_background_is_the_line_of_least_squares():
    counts = forward.drawn(forward.expected_counts(top=200e3), 1)[0].astype(float)
    counts[500:520] = np.nan
    result = counts.lidar.subtract_background(("140 km", "190 km"), model="linear")
    window = between(counts, 140, 190).dropna("altitude")
    design = np.vander(counts.altitude.values / 1e5, 2)
    solver = design @ np.linalg.pinv(np.vander(window.altitude.values / 1e5, 2))
    np.testing.assert_allclose(result.background, solver @ window.values, rtol=1e-7)
    error = np.sqrt(solver**2 @ window.values)
    np.testing.assert_allclose(abs(result.counts_error_background), error, rtol=1e-7)
