"""The sliding fits of the Raman retrieval, against each window summed by itself."""

import numpy as np
import pytest

from xlidar.aerosol.raman_lines import (
    SIGNAL,
    SOURCES,
    VARIANCE,
    lines_of,
    parabolic_means,
    window_scales,
)
from xlidar.uncertainty.one_profile import SYSTEMATIC, Profile
from xlidar.uncertainty.profiles import Profiles

BINS = np.arange(600)


@pytest.mark.parametrize(
    "half",
    [0 * BINS + 1, 0 * BINS + 25, 1 + BINS // 15, np.where(BINS // 150 % 2, 60, 2), 0 * BINS + 400],
    ids=["shortest", "even", "growing", "jumping", "longer than the record"],
)
def test_fits_hold_behind_a_bright_cloud_and_around_gaps(half):
    value = np.random.default_rng(0).uniform(1, 2, BINS.size)
    value[297:300] *= 1e6
    value[[100, 520, 521]] = np.nan
    profile = Profile(value, value, -0.1 * value[None], np.array([SYSTEMATIC]), np.ones(1))
    lines = lines_of(profile, half, window_scales(np.ones(1), half))

    expected = np.full((2, 3, BINS.size), np.nan)
    for i in BINS[(half <= BINS) & (BINS + half < BINS.size)]:
        j = np.arange(-half[i], half[i] + 1)
        slope, level = np.linalg.pinv(np.vander(j, 2))
        parabola = half[i] * (half[i] + 1) - j**2
        weights = np.array([level, slope, parabola / parabola.sum()])
        expected[:, :, i] = weights @ value[i + j], weights**2 @ value[i + j]
    np.testing.assert_allclose(lines[SIGNAL], expected[0], rtol=1e-8, atol=1e-7)
    np.testing.assert_allclose(lines[VARIANCE], expected[1], rtol=1e-5)
    np.testing.assert_allclose(lines[SOURCES], -0.1 * expected[0], rtol=1e-8, atol=1e-7)


def test_means_of_many_profiles_carry_their_noise_and_errors():
    value = np.random.default_rng(1).uniform(1, 2, (3, 9))
    errors = {"background": np.full((1, 1), 0.1), "saturation": 0 * value}
    mean = parabolic_means(Profiles(value, value, errors, np.zeros((1, 1), int)), np.full(9, 2))
    windows = np.lib.stride_tricks.sliding_window_view(value, 5, axis=1)
    weights = np.array([2, 5, 6, 5, 2]) / 20
    np.testing.assert_allclose(mean.value[:, 2:-2], windows @ weights)
    np.testing.assert_allclose(mean.variance[:, 2:-2], windows @ weights**2)
    np.testing.assert_allclose(mean.errors["background"][:, 2:-2], 0.1)
    assert not mean.errors["saturation"].any()
    assert np.isnan(mean.value[:, [0, 1, -2, -1]]).all()
