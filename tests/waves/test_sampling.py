"""The step and length of each night's record."""

import numpy as np

from xlidar.waves.sampling import Sampling


def test_each_night_has_its_own_step_and_length():
    nights = [[], [0, 60, 120, 180], [0], [0, 10, 22, 30, 200], [], [0, 0], [0, 0, 30, 60], []]
    edges = np.r_[0, np.cumsum([len(night) for night in nights])]
    step, length, has_long_gaps = Sampling.of_nights(np.concatenate(nights), edges)
    nan = np.nan
    np.testing.assert_array_equal(step[:, 0], [nan, 60, nan, 10, nan, nan, 30, nan])
    assert length[:, 0].tolist() == [0, 240, 0, 210, 0, 0, 90, 0]
    assert np.flatnonzero(has_long_gaps).tolist() == [3]


def test_a_night_without_profiles_has_no_step():
    step, length, has_long_gaps = Sampling.of(np.empty(0))
    assert np.isnan(step)
    assert (length, has_long_gaps) == (0, False)
