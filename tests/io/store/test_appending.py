import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

from tests import test_conformance as conformance
from xlidar import LidarError, simulate
from xlidar.io.store import chunking
from xlidar.model.axes import without_bounds

pytestmark = pytest.mark.usefixtures("no_waiting_for_the_disk")


@pytest.fixture
def path(tmp_path, monkeypatch):
    # Short chunks, so that appends start inside one and run on into others.
    monkeypatch.setitem(chunking.RECORDS, "time", 16)
    return tmp_path / "store.zarr"


def nights(*numbers, rows=6):
    hours = np.array([24 * night + hour for night in numbers for hour in range(rows)])
    time = np.datetime64("2020-03-01T20", "ns") + hours.astype("m8[h]")
    counts = ("time", "channel", "altitude"), hours[:, None, None] + np.arange(6).reshape(2, 3)
    coords = {"time": time, "channel": ["a", "bb"], "altitude": [1e3, 2e3, 3e3], "shots": 600}
    data = xr.Dataset({"counts": counts}, coords | {"wavelength": 532e-9})
    data.counts.attrs["units"] = "count"
    return data.assign_attrs(history=f"xlidar.open_raw(files={numbers})")


def appended(path, *parts):
    for part in parts:
        part.lidar.save(path, append=True)
    return xr.load_dataset(path, engine="zarr")


def contents(path):
    return {one: one.read_bytes() for one in path.parent.rglob("*") if one.is_file()}


@pytest.mark.parametrize(
    "parts",
    [
        [nights(0), nights(1, 2).chunk(time=5), nights(3, 4, 5)],
        [nights(0, 1, 2), nights(2, 3), nights(0), nights(*range(6))],
        [nights(4, 5), nights(0, 1), nights(3, 2)],
        [nights(0, 1, rows=2), nights(*range(6)).transpose()],
        [nights(0).isel(time=0), nights(0).isel(time=1), nights(*range(6))],
    ],
    ids=["in order", "overlapping", "out of order", "partly present", "single profiles"],
)
def test_each_profile_is_stored_once_and_in_order(path, parts):
    xr.testing.assert_equal(appended(path, *parts), nights(*range(6)))
    xr.testing.assert_equal(xr.open_zarr(path, consolidated=False).compute(), nights(*range(6)))


def test_full_chunks_are_not_written_again(path):
    appended(path, nights(0, 1, 2))
    before = (path / "counts/0.0.0").stat().st_ino
    appended(path, nights(3, 4, 5))
    assert (path / "counts/0.0.0").stat().st_ino == before


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("case", ["temperature", "gw_events", "gw_spectrum", "integrate-night"])
def test_products_night_by_night_equal_the_whole(path, case):
    data = conformance.given(case)
    first = conformance.run(case, data.isel(time=slice(18)))
    second = conformance.run(case, data.isel(time=slice(18, None)).chunk())
    back = appended(path, first, second, conformance.eager(case))
    conformance.assert_same(without_bounds(back), conformance.eager(case))
    assert list(back.data_vars) == list(first.data_vars)


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("steps", [(1, 2), (2, 1)])
def test_frequency_grids_of_two_lengths(path, steps):
    data = conformance.temperature().isel(channel=0)
    rows = np.r_[0 : 18 : steps[0]], np.r_[18 : 36 : steps[1]]
    parts = [data.isel(time=one).lidar.gw_spectrum() for one in rows]
    assert parts[0].sizes["frequency"] != parts[1].sizes["frequency"]
    whole = data.isel(time=np.concatenate(rows)).lidar.gw_spectrum()
    conformance.assert_same(appended(path, *parts), whole)


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("case", ["gw_events", "gw_spectrum", "perturbation", "integrate-night"])
def test_the_rest_of_a_night_is_refused_where_results_depend_on_it(path, case):
    data = conformance.given(case)
    conformance.run(case, data.isel(time=slice(30))).lidar.save(path, append=True)
    before = contents(path)
    with pytest.raises(LidarError, match=r"night (of )?2011-07-04"):
        appended(path, conformance.eager(case))
    assert contents(path) == before


@pytest.fixture(scope="module")
def first_night(tmp_path_factory):
    """A store for the tests that leave it as it is."""
    path = tmp_path_factory.mktemp("first") / "store.zarr"
    nights(0).lidar.save(path, append=True)
    return path


def test_shots_that_differ_are_kept_for_each_profile(path):
    back = appended(path, nights(0), nights(1).assign_coords(shots=900), nights(2))
    assert back.shots.values.tolist() == [600] * 6 + [900] * 6 + [600] * 6


def test_values_that_the_stored_types_cannot_hold(path):
    parts = [nights(night).assign_coords(site=("time", ["x"] * 6)) for night in range(4)]
    parts[1].counts.data = parts[1].counts.data + 0.25
    parts[2] = parts[2].assign_coords(site=("time", ["Haikou, 海口"] * 6))
    parts[3] = parts[3].assign_coords(time=parts[3].time + np.timedelta64(7, "ns"))
    xr.testing.assert_equal(appended(path, *parts), xr.concat(parts, "time"))


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (nights(1).assign_coords(wavelength=355e-9), "'wavelength' has 5.32e-07 .* 3.55e-07"),
        (nights(1).assign_coords(altitude=[1e3, 2e3, 3001]), "'altitude' has 3000.0 .* 3001.0"),
        (nights(1).isel(altitude=[0, 1]), "'altitude' has 3 values"),
        (nights(1).isel(channel=[1, 0]), "'channel' has a .* bb"),
        (nights(1).assign(snr=1.0), "snr: only in the new data"),
        (nights(1).drop_vars("shots"), "shots: only in the store"),
        (nights(1).assign(counts=nights(1).counts.assign_attrs(units="mV")), "units 'count'"),
        (nights(0).assign(counts=nights(0).counts.copy(data=np.ones((6, 2, 3)))), "other values"),
        (nights(0).assign(counts=nights(0).counts.copy(data=np.ones((6, 2, 3)))).chunk(), "T01:00"),
        (nights(1, 1), "comes twice"),
        (nights(1).mean("time"), "along 'time' or 'night'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_does_not_belong_is_refused(first_night, new, message):
    before = contents(first_night)
    with pytest.raises(LidarError, match=message):
        appended(first_night, new)
    assert contents(first_night) == before


def test_a_store_from_elsewhere_is_refused(path):
    nights(0).to_zarr(path, zarr_format=2)
    with pytest.raises(LidarError, match="not a store of xlidar's"):
        appended(path, nights(1))


def test_history_is_bounded_and_other_settings_are_recorded(path):
    parts = [nights(night, rows=1).assign_attrs(operator=str(night)) for night in range(6)]
    for night, part in enumerate(parts):
        part.attrs["history"] += f"\nxlidar.despike(threshold={max(night, 2)})"
    assert "history_of_appends" not in appended(path, *parts[:3]).attrs
    earlier = "\n".join(f"from 2020-02-{day:02}: xlidar.screen()" for day in range(1, 19))
    appended(path).assign_attrs(history_of_appends=earlier).lidar.save(path)
    back = appended(path, *parts[3:])
    assert back.history == parts[0].history
    assert "operator" not in back.attrs
    notes = back.history_of_appends.splitlines()
    assert (len(notes), notes[-1]) == (20, "from 2020-03-06: xlidar.despike(threshold=5)")


def test_writers_take_turns(path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda night: nights(night).lidar.save(path, append=True), range(6)))
    xr.testing.assert_equal(appended(path), nights(*range(6)))


def test_nights_simulated_apart_join(path):
    night = functools.partial(simulate.rayleigh, night_length="1 h", bin_width="2 km")
    parts = [night(start=f"2011-07-0{day}T15:00") for day in (3, 4)]
    xr.testing.assert_equal(appended(path, *parts), xr.concat(parts, "time", data_vars="minimal"))


def test_a_variable_without_its_history_is_still_made_from_whole_nights(path):
    hourly = nights(0).lidar.assign_instrument(duration="1 h")
    appended(path, hourly.isel(time=slice(4)).lidar.integrate("night").counts)
    with pytest.raises(LidarError, match="made from whole nights"):
        appended(path, hourly.lidar.integrate("night").counts)


def test_an_earlier_night_that_differs_is_noticed(path):
    dates = np.array(["2020-03-01", "2020-03-02", "2020-03-03"], "M8[ns]")
    hours = xr.DataArray([8.0, 3, 8], {"night": dates}, name="hours_analysed")
    with pytest.raises(LidarError, match=r"other values .* night 2020-03-02"):
        appended(path, hours, hours.copy(data=[8.0, 8, 8]))


def test_anomalies_are_refused(path):
    with pytest.raises(LidarError, match="Anomalies cannot be appended"):
        appended(path, nights(0, 1).lidar.anomaly())


def test_text_held_as_objects(path):
    files = np.array(list("abcdefghijkl"), object)
    data = nights(0, 1).assign_coords(file=("time", files))
    assert appended(path, data.isel(time=slice(6)), data).file.values.tolist() == list(files)
