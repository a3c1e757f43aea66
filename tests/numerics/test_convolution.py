import math

import numpy as np
import pytest

from xlidar.numerics.convolution import filtered

X = np.arange(-150, 151.0)
WEIGHTS = {
    "boxcar": np.ones(301),
    "hann squared": np.cos(np.pi * X / 302) ** 4,
    "sinc": np.sinc(X / 50),
    "slope": X,
    "even": np.arange(1, 201.0),
    "short": np.ones(9),
}


def profiles():
    rng = np.random.default_rng(0)
    values = rng.normal(0, 1, (5, 2500))
    values[0] = np.exp(-np.arange(2500) / 40)
    values[1, [700, 1900]] = 1e18
    values[2] = rng.poisson(0.002, 2500)
    values[3, 1000:1003] = np.nan
    values[4] = np.nan
    return values


@pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
def test_each_result_is_exact_to_the_size_of_its_own_window(weights):
    values = profiles()
    terms = np.lib.stride_tricks.sliding_window_view(values, weights.size, axis=1) * weights
    exact = np.array([[math.fsum(window) for window in row[::3].tolist()] for row in terms])
    found = filtered(values, weights)
    start = weights.size // 2
    inner = found[:, start : start + terms.shape[1]]
    assert np.isnan(found).sum() - np.isnan(inner).sum() == 5 * (weights.size - 1)
    assert np.array_equal(np.isnan(inner), np.isnan(terms).any(axis=2))
    assert not (np.abs(inner[:, ::3] - exact) > 1e-11 * np.abs(terms[:, ::3]).sum(axis=2)).any()


def test_a_profile_shorter_than_the_weights_has_no_result():
    assert np.isnan(filtered(np.ones((2, 100)), np.ones(301))).all()
