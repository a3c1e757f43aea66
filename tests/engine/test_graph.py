"""Dask's tasks give each kernel the values that it would get in memory, in few steps."""

import dask
import numpy as np
import pytest
import xarray as xr
from dask.utils import key_split

from xlidar.engine import graph
from xlidar.extend import Output, map_profiles

VALUES = np.random.default_rng(0).random((3, 40, 300))
GIVEN = xr.Variable(("channel", "time", "altitude"), VALUES)


def twice(variable):
    outputs = {"twice": Output(), "same": Output(), "first": Output(())}
    return map_profiles(
        lambda x: {"twice": 2 * x, "same": x, "first": x[:, :1]}, {"x": variable}, outputs
    )


def total(one, other):
    def total(one, other):
        return {"total": one + other}

    return map_profiles(total, {"one": one, "other": other}, {"total": Output()})["total"]


def steps(variable):
    (optimized,) = dask.optimize(variable.data)
    return {part for key in optimized.dask for part in key_split(key).split("-")}


@pytest.mark.parametrize("time", [(40,), (7, 0, 13, 20), (10,) * 4, (5,) * 8, (1,) * 40])
@pytest.mark.parametrize("channel", [1, 3])
@pytest.mark.parametrize("kind", ["result", "large", "small", "in memory"])
def test_any_two_chunkings_meet(time, channel, kind):
    other = GIVEN.chunk({"channel": channel, "time": time, "altitude": 120})
    other, expected = {
        "result": (twice(other)["twice"], 2 * GIVEN),
        "large": (other.transpose(), GIVEN),
        "small": (other[..., 0].transpose(), GIVEN[..., 0]),
        "in memory": (GIVEN[:, 0], GIVEN[:, 0]),
    }[kind]
    found = total(GIVEN.chunk({"channel": 2, "time": 10}), other)
    np.testing.assert_array_equal(found, GIVEN + expected)


def test_only_a_small_result_is_picked_first_which_lets_the_others_go():
    results = twice(GIVEN.chunk({"time": 10}))
    used = steps(total(results["twice"], results["same"]))
    assert "total" in used
    assert used.isdisjoint({"twice", "same"})
    assert "first" in steps(total(GIVEN.chunk({"time": 10}), results["first"]))


def test_a_result_that_was_persisted_or_changed_is_taken_as_it_now_is():
    calls = []

    def counted(x):
        calls.append(1)
        return {"x": x}

    result = map_profiles(counted, {"x": GIVEN.chunk({"time": 10})}, {"x": Output()})["x"]
    (kept,) = dask.persist(result)
    result[0, 0] = 5
    np.testing.assert_array_equal(total(kept, kept), 2 * VALUES)
    assert len(calls) == 4
    assert (total(result, result)[0, 0] == 10).all()


def test_values_in_memory_are_those_at_the_call():
    offset = xr.Variable("time", np.arange(40.0))
    lazy = total(GIVEN.chunk({"time": 10}), offset)
    offset[:] = 0
    np.testing.assert_array_equal(lazy, VALUES + np.arange(40)[:, None])


def test_joined_blocks_hold_the_same_values():
    joined = graph.joined(twice(GIVEN.chunk({"time": 6})), "time", 3)
    assert joined["twice"].chunksizes["time"] == (18, 18, 4)
    np.testing.assert_array_equal(joined["twice"], 2 * VALUES)
    np.testing.assert_array_equal(joined["first"], VALUES[..., 0])


@pytest.mark.parametrize("bins", [slice(20, 50), slice(-9, None), slice(5, 99, 2)])
def test_a_range_of_bins_is_that_of_xarray(bins):
    data = xr.Dataset({"given": GIVEN.chunk({"time": 10}), **twice(GIVEN.chunk({"time": 10}))})
    part, expected = graph.in_bins(data, bins), data.compute().isel(altitude=bins)
    xr.testing.assert_identical(part.compute(), expected)
    xr.testing.assert_identical(
        graph.in_bins(part, slice(2, 6)), expected.isel(altitude=slice(2, 6))
    )
    found = total(part.twice.variable, part.same.variable)
    np.testing.assert_array_equal(found, expected.twice + expected.same)
    assert ("getitem" in steps(found)) == (bins.step == 2)
    assert data.twice.shape == VALUES.shape
