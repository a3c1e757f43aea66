"""What CF asks of times, sums and means, beyond what the checker tests."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests import test_conformance as conformance
from xlidar import open_raw

pytestmark = pytest.mark.usefixtures("no_waiting_for_the_disk", "one_thread")
START = np.datetime64("2020-03-01T20:00", "ns")


def counts(minutes=(1, 2, 9, 11, 12, 13)):
    """Accumulations of 40 s."""
    coords = {"time": START + np.array(minutes, "m8[m]"), "altitude": [1e3, 2e3], "duration": 40.0}
    return xr.Dataset({"counts": (("time", "altitude"), np.full((len(minutes), 2), 9))}, coords)


def saved(data, path):
    data.lidar.save(path)
    return xr.load_dataset(path)


def seconds(data):
    return ((data[data.time.bounds].values - START) / np.timedelta64(1, "s")).tolist()


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_bounds_run_from_the_first_shot_to_the_last(tmp_path, name):
    sums = counts().chunk().lidar.integrate("10 min")
    back = saved(sums, tmp_path / name)
    assert seconds(back) == [[40, 560], [640, 800]]
    assert back.counts.cell_methods == "time: sum"
    assert seconds(saved(back.lidar.integrate("1 h"), tmp_path / "again.nc")) == [[40, 800]]
    later = back.assign_coords(time=back.time + np.timedelta64(1, "m"))
    assert seconds(saved(later, tmp_path / "later.nc")) == [[100, 620], [700, 860]]
    assert "time_bounds" not in open_raw(tmp_path / name).variables


def test_bounds_grow_with_a_store(tmp_path):
    for minutes in ([1, 2], [1441]):
        counts(minutes).lidar.integrate("10 min").lidar.save(tmp_path / "a.zarr", append=True)
    assert seconds(xr.open_zarr(tmp_path / "a.zarr")) == [[40, 140], [86440, 86480]]


def test_profiles_that_xarray_has_combined_get_no_bounds(tmp_path):
    sums = conformance.counts().lidar.integrate("30 min")
    assert "bounds" in saved(sums, tmp_path / "a.nc").time.attrs
    assert "bounds" not in saved(sums.coarsen(time=2).sum(), tmp_path / "a.nc").time.attrs


def test_means_say_so(tmp_path):
    nightly = conformance.temperature().lidar.integrate("night")
    for mean in (nightly, nightly.lidar.climatology()):
        assert saved(mean, tmp_path / "a.nc").air_temperature.cell_methods == "time: mean"


def test_no_attribute_names_an_absent_variable(tmp_path):
    data = conformance.temperature()[["air_temperature", "quality_flag"]].copy()
    data.altitude.attrs["bounds"] = "edges"
    back = saved(data, tmp_path / "a.nc")
    assert back.air_temperature.ancillary_variables == "quality_flag"
    assert "bounds" not in back.altitude.attrs
    assert (
        "ancillary_variables"
        not in saved(data.air_temperature, tmp_path / "a.nc").air_temperature.attrs
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_num2date_decodes_times_and_masks_the_missing(tmp_path, lazy):
    times = np.array([START + np.timedelta64(1500, "ms"), "NaT"], "M8[ns]")
    data = xr.Dataset({"start_time": ("time", times)}, {"time": START + np.array([0, 7], "m8[us]")})
    xr.testing.assert_equal(saved(data.chunk() if lazy else data, tmp_path / "a.nc"), data)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        start, time = (netCDF4.num2date(file[n][:], file[n].units) for n in ("start_time", "time"))
    assert str(start[0]) == "2020-03-01 20:00:01.500000"
    assert start.mask.tolist() == [False, True]
    assert time[1].microsecond == 7
