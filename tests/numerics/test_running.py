import itertools

import numpy as np
from hypothesis import given
from hypothesis.extra import numpy as arrays

from xlidar.numerics.running import longest_run, weighted_sum


@given(arrays.arrays(bool, arrays.array_shapes(min_dims=2, max_dims=2, max_side=9)))
def test_the_longest_run_is_the_first_of_its_length(condition):
    for row, (start,), (stop,) in zip(condition, *longest_run(condition), strict=True):
        longest = max((len(list(run)) for true, run in itertools.groupby(row) if true), default=0)
        assert stop - start == longest
        if longest:
            assert start == row.tobytes().index(b"\1" * longest)


def test_nan_spoils_a_weighted_sum_only_where_it_has_weight():
    values = np.array([[1, np.nan, 3], [1, np.inf, 3], [np.nan, 2, 3], [1, 2, 3]])
    with np.errstate(invalid="ignore"):
        sums = weighted_sum(np.array([[2.0, 0.0, 1.0]]), values)
    np.testing.assert_array_equal(sums, [[5], [5], [np.nan], [5]])
