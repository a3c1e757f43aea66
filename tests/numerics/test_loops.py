"""The steps that compiled kernels share, against numpy, pandas and scipy."""

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st

from xlidar.numerics import loops
from xlidar.numerics.compiled import bins, bins_down, kernel

QUICK = settings(max_examples=60, derandomize=True, deadline=None)
ROWS = st.lists(st.integers(-99, 99) | st.just(np.nan), min_size=1, max_size=25).map(
    lambda values: np.array(values, float)
)


@kernel
def visited(low, high):
    order, count = np.zeros(40, np.int64), 0
    for i in bins(low, high):
        order[count], count = i, count + 1
    for i in bins_down(low, high):
        order[count], count = i, count + 1
    return order[:count]


@kernel
def moving(one, other, half):
    return loops.moving_means(one, other, half), loops.moving_least(other, half)


@QUICK
@given(st.integers(-5, 12), st.integers(-5, 12))
def test_bins_are_the_same_compiled_and_not(low, high):
    upward = [i for i in range(12) if low <= i < high]
    assert visited(low, high).tolist() == upward + upward[::-1]
    assert [*bins(low, high), *bins_down(low, high)] == upward + upward[::-1]


@QUICK
@given(ROWS, st.integers(0, 30))
def test_moving_means_skip_the_bins_that_either_row_lacks(values, half):
    other = np.cos(np.arange(values.size))
    (first, second, counts), least = moving(values, other, half)
    both = pd.DataFrame({"one": values, "other": other + 0 * values})
    windows = both.rolling(2 * half + 1, min_periods=0, center=True)
    np.testing.assert_allclose(np.c_[first, second], windows.mean(), atol=1e-12)
    np.testing.assert_array_equal(counts, windows.count()["one"])
    expected = scipy.ndimage.minimum_filter1d(other, 2 * half + 1, mode="constant", cval=np.inf)
    np.testing.assert_array_equal(least, expected)


def test_a_strong_signal_beneath_does_not_blur_the_means_of_a_weak_one():
    signal = 1e18 * np.exp(-np.arange(500) / 10)
    (mean, _, _), _ = moving(signal, signal, 1)
    np.testing.assert_allclose(mean[1:-1], np.convolve(signal, np.ones(3) / 3, "valid"), rtol=1e-13)


@pytest.mark.parametrize(("size", "digits"), [(4, 12), (20, 5)])
def test_the_series_gives_the_digits_of_exp_that_it_states(size, digits):
    x = np.linspace(-size, size, 101)
    np.testing.assert_allclose(loops.exponential(x), np.exp(x), rtol=10.0**-digits)
