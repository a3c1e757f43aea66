import pickle

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.io.writers import write_licel
from xlidar import LidarError, open_raw, simulate

COUNTS = np.arange(6).reshape(3, 2)


def foreign(**variables):
    level = ("level", [3.0, 2.0, 1.0], {"standard_name": "height", "units": "km"})
    time = ("t", [0, 1], {"units": "hours since 2020-03-04 20:00"})
    return xr.Dataset(
        {name: (("level", "t"), *value) for name, value in variables.items()},
        {"level": level, "t": time},
    )


def test_saved_counts_reopen(tmp_path):
    raw = open_raw(write_licel(tmp_path / "raw", {"BT0": [1, 2, 3], "BC0": [4, 5, 6]}))
    raw.lidar.save(tmp_path / "saved.nc")
    saved = open_raw(tmp_path / "saved.nc")
    assert saved.counts.chunks
    xr.testing.assert_equal(pickle.loads(pickle.dumps(saved)), raw)
    xr.testing.assert_equal(open_raw(tmp_path / "saved.nc", channels="BC0"), raw.isel(channel=[1]))
    assert open_raw(tmp_path / "saved.nc", station_altitude=0).altitude[0] == 3.75
    raw.isel(channel=[0]).lidar.save(tmp_path / "saved.nc")
    with pytest.raises(LidarError, match=r"saved\.nc has changed"):
        saved.compute()


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_cf_from_elsewhere(tmp_path, name):
    data, path = foreign(photons=(COUNTS,)), tmp_path / name
    data.to_netcdf(path) if name == "a.nc" else data.to_zarr(path, consolidated=False)
    raw = open_raw(path, station_altitude=100)
    assert raw.counts.chunks
    assert raw.altitude.values.tolist() == [1100, 2100, 3100]
    assert raw.time[1] == np.datetime64("2020-03-04T21:00")
    np.testing.assert_array_equal(raw.counts, COUNTS[::-1].T)
    assert np.isnan(open_raw(path).station_altitude)


def test_variables_as_channels(tmp_path):
    foreign(low=(COUNTS,), high=(2 * COUNTS,)).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(LidarError, match=r"a\.nc has no counts among \['low', 'high'\]"):
        open_raw(tmp_path / "a.nc")
    raw = open_raw(tmp_path / "a.nc", channels=["high", "low"])
    assert raw.counts.sum(["time", "altitude"]).values.tolist() == [30, 15]


def test_a_temperature_is_not_taken_for_counts(tmp_path):
    foreign(x=(COUNTS + 200.0, {"units": "K"})).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(LidarError, match="no counts"):
        open_raw(tmp_path / "a.nc")


def test_absurd_sizes_are_refused(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("altitude", 10**10)
        file.createVariable("altitude", "f8", ("altitude",), chunksizes=(10,))
    with pytest.raises(LidarError, match=r"a\.nc claims 80000000000 bytes"):
        open_raw(tmp_path / "a.nc")


def test_other_products_are_refused_without_warnings(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("level", 2)
        file.createVariable("Temp", "f4", "level", fill_value=-999).setncattr("missing_value", -99)
    with pytest.raises(LidarError, match="no vertical axis"):
        open_raw(tmp_path / "a.nc")


def test_a_store_whose_append_was_cut_short_opens_with_its_earlier_nights(tmp_path):
    store = tmp_path / "counts.zarr"
    raw = simulate.rayleigh(nights=2, night_length="6 min", bins=50)[["counts"]]
    raw.isel(time=[0, 1]).lidar.save(store)
    before = {name: (store / name).read_bytes() for name in (".zmetadata", "time/.zarray")}
    raw.lidar.save(store, append=True)
    for name, content in before.items():
        (store / name).write_bytes(content)
    np.testing.assert_array_equal(open_raw(store).counts.squeeze(), raw.counts[:2])
