"""Running totals give the sums of the bins that are present."""

import numpy as np
import pytest

from xlidar.numerics.totals import TOTALS, add_up, around, has_value


@pytest.mark.parametrize(
    ("i", "half", "expected"),
    [(0, 0, (2, 1, 4, 1)), (1, 0, (0, 0, 2, 1)), (0, 1, (2, 1, 6, 2)), (3, 9, (15, 3, 10, 3))],
)
def test_values_and_variances_are_counted_apart(i, half, expected):
    value, variance = np.array([9, 1, np.nan, 3, 4, 9]), np.array([9, 1, 2, np.inf, 4, 9])
    totals = np.zeros(5, TOTALS)
    add_up(value, variance, 1, np.array([2.0, 1, 3, 1]), totals)
    assert around(totals, i, half) == expected
    assert [has_value(totals, k) for k in range(4)] == [True, False, True, True]
