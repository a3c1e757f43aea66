"""Sliding fits against the plain sums that define them."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from xlidar.numerics.sliding import Sliding


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 30))
def test_equal_to_plain_sums(seed, lowest, highest):
    random = np.random.default_rng(seed)
    half = np.linspace(lowest, highest, 400).astype(int)
    values = random.uniform(1, 2, (1, 400)) * np.exp(np.linspace(0, random.uniform(-9, 9), 400))
    values[0, random.integers(400)] = np.nan
    found = np.array([*Sliding(half).line(values), *Sliding(half).variances(values)])[:, 0]
    for i, m in enumerate(half):
        if not m <= i < 400 - m:
            assert np.isnan(found[:, i]).all()
            continue
        j, part = np.arange(-m, m + 1), values[0, i - m : i + m + 1]
        parabola = m * (m + 1) - j**2
        weights = np.array([j**0 / j.size, j / (j @ j), parabola / parabola.sum()])
        expected = np.r_[weights @ part, weights**2 @ part]
        np.testing.assert_allclose(found[:, i], expected, rtol=1e-7, atol=1e-10 * np.nanmax(part))
