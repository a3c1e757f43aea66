"""Use netCDF in the ways that can end the interpreter. Run as a script, in an empty folder."""

import contextlib
import sys

import numpy as np
import xarray as xr

import xlidar


def opened_twice(counts):
    counts.lidar.save("ours.nc")
    counts.to_netcdf("strings.nc")  # as the first release wrote text
    for name in ("ours.nc", "strings.nc"):
        with xr.open_dataset(name):
            for _ in range(3):
                assert xlidar.open_raw(name).counts.sum().compute() == counts.counts.sum()
    with xr.open_dataset("ours.nc"):
        for _ in range(3):
            xr.testing.assert_equal(xr.load_dataset("ours.nc"), counts)


def in_one_graph(counts):
    for index in range(counts.sizes["time"]):
        counts.isel(time=[index]).lidar.save(f"part{index}.nc")
    ones = xr.Dataset({"one": (counts.counts.dims, np.ones(counts.counts.shape))})
    ones.to_netcdf("ones.nc", encoding={"one": {"zlib": True, "chunksizes": (1, 10)}})
    with xr.open_dataset("ones.nc", chunks={"time": 1}) as other:
        total = (xlidar.open_raw("part*.nc").counts * other.one).sum()
        for _ in range(6):
            assert total.compute() == counts.counts.sum()


def main(where):
    counts = xlidar.simulate.rayleigh(night_length="40 min", interval="5 min", bin_width="1 km")
    with contextlib.ExitStack() as stack:
        if where == "cluster":
            from tests.clusters import local_cluster

            stack.enter_context(stack.enter_context(local_cluster(".")).get_client())
        opened_twice(counts[["counts"]])
        in_one_graph(counts[["counts"]])


if __name__ == "__main__":
    main(sys.argv[1])
