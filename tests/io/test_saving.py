from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

from tests.io.writers import write_licel
from xlidar import LidarError
from xlidar.io import open_raw, save
from xlidar.model.units import quantify


@pytest.fixture
def raw(tmp_path):
    return open_raw(write_licel(tmp_path / "a", {"BT0": range(9), "BC10": range(5)}, seconds=61))


def reopened(data, folder):
    save(data, folder / "out.nc")
    return xr.load_dataset(folder / "out.nc")


@pytest.mark.parametrize(
    "prepare", [lambda d: d, quantify, lambda d: quantify(d.compute()).chunk()]
)
@pytest.mark.parametrize("selection", [{}, {"time": 0, "channel": 1, "altitude": 0}])
def test_round_trip(raw, tmp_path, prepare, selection):
    raw = raw.isel(selection)
    before = raw.copy(deep=True)
    back = reopened(prepare(raw), tmp_path)
    xr.testing.assert_identical(raw, before)
    assert (back.Conventions, back.xlidar_format_version) == ("CF-1.11", 1)
    assert back.history == raw.history
    raw.time.attrs["units_metadata"] = "leap_seconds: none"
    xr.testing.assert_identical(back.counts, raw.counts)


def test_labels_select_and_counts_are_compressed(raw, tmp_path):
    back = reopened(raw.counts, tmp_path)
    assert back.counts.sel(channel="BC10").sum() == 10
    assert back.counts.encoding["zlib"]
    assert "_FillValue" not in back.altitude.encoding


def test_inherited_encodings_and_fine_times(tmp_path):
    time = np.array(["2020-01-01T00:00:00.123456789", "2036-01-01"], "datetime64[ns]")
    data = xr.Dataset(
        {"x": ("time", [0.123456, 1e9]), "end": ("time", np.array([time[0], "NaT"], time.dtype))},
        {"time": time, "site": ("time", ["武汉", ""])},
        {"on": True, "none": None, "options": {"a": 1}},
    )
    data.x.encoding = {"dtype": "int16", "scale_factor": 0.1}
    data.time.encoding = {"units": "days since 2000-01-01", "dtype": "float32"}
    back = reopened(data, tmp_path)
    xr.testing.assert_equal(back, data)
    assert (back.on, back.options) == ("true", '{"a": 1}')
    assert data.x.encoding["dtype"] == "int16"


def test_quantities_keep_their_own_units(tmp_path):
    data = quantify(xr.Dataset({"air_density": ("x", [1.0], {"units": "g cm-3"})}))
    back = reopened(data, tmp_path).air_density
    assert (back.item(), back.units) == (1, "gram/centimeter^3")


def test_a_failure_leaves_the_old_file(raw, tmp_path):
    first = reopened(raw, tmp_path)
    with pytest.raises(LidarError, match="left as it was"):
        save(raw.assign(odd=("x", [{}, object()])), tmp_path / "out.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), first)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "out.nc"]


def test_saving_from_threads(raw, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: save(raw + i, tmp_path / f"{i}.nc"), range(8)))
    assert [xr.load_dataset(tmp_path / f"{i}.nc").counts.min() for i in range(8)] == [*range(8)]


@pytest.mark.parametrize(
    ("name", "append", "message"),
    [
        ("a.zarr", False, "Zarr"),
        ("a.nc", True, "append"),
        ("a.csv", False, r"'\.nc'"),
        ("missing/a.nc", False, "no folder"),
    ],
)
def test_refusals(raw, tmp_path, name, append, message):
    with pytest.raises(LidarError, match=message):
        save(raw, tmp_path / name, append=append)
