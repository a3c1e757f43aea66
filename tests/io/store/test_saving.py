import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from tests import test_conformance as conformance
from tests.io.writers import write_licel
from xlidar import LidarError
from xlidar.io import open_raw, save
from xlidar.io.store import netcdf, replacing
from xlidar.io.store import zarr as zarr_store
from xlidar.model.units import quantify

pytestmark = pytest.mark.usefixtures("no_waiting_for_the_disk")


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
        ("a.nc", True, "append"),
        ("a.csv", False, r"'\.nc'"),
        ("missing/a.nc", False, "no folder"),
    ],
)
def test_refusals(raw, tmp_path, name, append, message):
    with pytest.raises(LidarError, match=message):
        save(raw, tmp_path / name, append=append)


FORMATS = pytest.mark.parametrize("name", ["out.nc", "out.zarr"])


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("case", conformance.CASES)
def test_every_product_reopens_lazily_from_zarr_and_every_input_continues(case, stores):
    given, expected = conformance.given(case), conformance.eager(case)
    conformance.assert_same(conformance.run(case, stores(given)).compute(), expected)
    # Each array takes its time, and these have just been through the input's store.
    same = [n for n, v in given.coords.variables.items() if v.identical(expected.variables.get(n))]
    stores(expected.drop_vars(set(same) - set(expected.dims)))


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """Saves each Dataset once, opens it lazily, and checks that nothing has changed."""
    folder, opened = tmp_path_factory.mktemp("stores"), {}

    def reopen(data):
        if id(data) not in opened:
            save(data, folder / f"{id(data)}.zarr")
            back = xr.open_zarr(folder / f"{id(data)}.zarr")
            opened[id(data)] = back, data  # held, so that no other gets its id
            xr.testing.assert_equal(back.compute().drop_vars("time_bounds", errors="ignore"), data)
            assert back.history == data.history
            assert list(back.data_vars) == list(data.data_vars)
            for name, variable in data.variables.items():
                attrs = {key: back[name].attrs[key] for key in variable.attrs}
                np.testing.assert_equal(attrs, variable.attrs)
        return opened[id(data)][0].copy()

    return reopen


@FORMATS
def test_shared_work_is_done_once(tmp_path, name):
    calls = []

    def counted(block):
        calls.append(block.shape)
        return block

    lazy = conformance.temperature().chunk(time=9)
    lazy.air_temperature.data = lazy.air_temperature.data.map_blocks(
        counted, meta=np.empty((0,) * 3)
    )
    save(lazy.lidar.gw_events(), tmp_path / name)
    assert len(calls) == 4
    conformance.assert_same(xr.load_dataset(tmp_path / name), conformance.events())


@FORMATS
def test_a_lazy_product_is_never_whole_in_memory(tmp_path, name, monkeypatch):
    # At an eighth of the scale: 256 MB in the usual chunks take seconds.
    for writer in (netcdf, zarr_store):
        monkeypatch.setattr(writer, "_CHUNK_VALUES", writer._CHUNK_VALUES // 8)
    rows = da.arange(4000, dtype=float, chunks=75)[:, None] * da.ones(1000)
    data = xr.Dataset({"x": (("time", "altitude"), rows)})
    save(data.isel(time=[0]), tmp_path / name)  # so that imports are not counted
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            save(data, tmp_path / name)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < data.nbytes / 2
    with xr.open_dataset(tmp_path / name) as back:
        np.testing.assert_array_equal(back.x[:, -1], np.arange(4000))


@FORMATS
def test_a_block_that_fails_leaves_what_was_there(raw, tmp_path, name):
    def unreadable(block):
        raise OSError("the disk went away")

    save(raw, tmp_path / name)
    bad = raw.copy()
    bad.counts.data = raw.counts.data.map_blocks(unreadable, meta=raw.counts.data._meta)
    with pytest.raises(LidarError, match="left as it was: the disk went away"):
        save(bad, tmp_path / name)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), raw.compute())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", name]


@pytest.mark.parametrize("can_swap", [True, False])
@FORMATS
def test_a_product_may_replace_its_own_source(raw, tmp_path, name, can_swap, monkeypatch):
    if not can_swap:
        monkeypatch.setattr(replacing, "_exchange", lambda *folders: False)
    save(raw, tmp_path / name)
    with xr.open_dataset(tmp_path / name, chunks={}) as source:
        save(source + 1, tmp_path / name)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), raw.compute() + 1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", name]


def test_a_folder_that_is_no_store_is_not_replaced(raw, tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr/thesis.txt").write_text("keep")
    with pytest.raises(LidarError, match="no Zarr store"):
        save(raw, tmp_path / "mine.zarr")
    assert (tmp_path / "mine.zarr/thesis.txt").read_text() == "keep"


def test_missing_zarr_names_the_extra(raw, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(LidarError, match=r"xlidar\[cluster\]"):
        save(raw, tmp_path / "a.zarr")
