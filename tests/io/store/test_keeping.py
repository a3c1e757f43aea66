"""A save loses nothing: neither what others wrote, nor by reading a store that has changed."""

import contextlib
import itertools
import shutil
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import settings, stateful
from hypothesis import strategies as st

from tests.io.store.killing import profiles
from xlidar import LidarError
from xlidar.io import save
from xlidar.io.files.paths import files_in, for_zarr, located
from xlidar.io.store import chunking

pytestmark = pytest.mark.usefixtures("no_waiting_for_the_disk", "one_thread")
THEIRS = xr.Dataset({"wind": ("level", [3.0, 4.0])})


def contents(path):
    return {key: file.read_bytes() for key, file in files_in(located(path)).items()}


@pytest.fixture(params=["disk", "url"])
def path(request, tmp_path):
    return f"{tmp_path if request.param == 'disk' else f'memory://{uuid.uuid4().hex}'}/a.zarr"


def test_a_store_of_anothers_keeps_its_groups(path):
    THEIRS.to_zarr(path, group="deep/wind", zarr_format=2, consolidated=False)
    save(profiles([1]), path)
    save(profiles([2]), path, append=True)
    xr.testing.assert_equal(xr.open_zarr(path, group="deep/wind", consolidated=True), THEIRS)
    xr.testing.assert_equal(xr.open_zarr(path), profiles([1, 2]))


@pytest.mark.parametrize(
    ("theirs", "options", "message"),
    [
        (THEIRS, {"zarr_format": 2}, "wind, which xlidar did not write"),
        (THEIRS, {"zarr_format": 3}, "wind, which xlidar did not write"),
        (xr.Dataset(attrs={"owner": "us"}), {"zarr_format": 2}, "owner, which"),
        (THEIRS, {"zarr_format": 2, "group": "x"}, "as a variable is named"),
        (THEIRS, {"zarr_format": 3, "group": "g"}, "of Zarr 3"),
    ],
)
def test_what_cannot_stay_is_refused(path, theirs, options, message):
    theirs.to_zarr(path, consolidated=False, **options)
    before = contents(path)
    with pytest.raises(LidarError, match=message):
        save(profiles([1]), path)
    assert contents(path) == before


def test_our_own_variables_may_go_and_an_added_one_may_not(path):
    save(profiles([1]), path)
    save(profiles([1]).drop_vars("y"), path)
    assert not any(key.startswith("y/") for key in contents(path))
    THEIRS.to_zarr(path, mode="a")
    with pytest.raises(LidarError, match="wind, which"):
        save(profiles([1]), path)


@pytest.mark.parametrize("chunks", [{}, None])
def test_a_selection_saved_onto_its_store_is_refused_the_second_time(path, chunks):
    save(profiles(range(6)), path)
    kept = xr.open_zarr(path, chunks=chunks).isel(time=slice(2, None))
    save(profiles([6]), path, append=True)  # which leaves the old rows where they are
    save(kept, path)
    for target in (path, path.replace(".zarr", ".nc")):
        with pytest.raises(LidarError, match="written again since it was opened"):
            save(kept, target)
    xr.testing.assert_equal(xr.open_zarr(path), profiles(range(2, 6)))


def test_a_closed_netcdf_file_that_was_replaced_is_refused(tmp_path):
    save(profiles(range(6)), tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", chunks={}) as opened:
        kept = opened.isel(time=slice(2, None))
        save(kept, tmp_path / "a.nc")
    with kept, pytest.raises(LidarError, match="written again since it was opened"):
        save(kept, tmp_path / "a.nc")
    opened.close()


def test_a_store_object_takes_nights():
    store = zarr.storage.MemoryStore()
    for days in ([0], [1, 2]):
        save(profiles(days).chunk(), store, append=True)
    xr.testing.assert_equal(xr.open_zarr(store), profiles(range(3)))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_write_that_finds_no_room_gives_the_systems_cause(tmp_path, name):
    script = (
        "import resource, sys, numpy, xarray, xlidar\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))\n"
        "values = numpy.random.default_rng(0).random(10**5)\n"
        "xarray.DataArray(values, name='x').lidar.save(sys.argv[1])"
    )
    done = subprocess.run([sys.executable, "-Bc", script, tmp_path / name], capture_output=True)
    assert b"File too large" in done.stderr.splitlines()[-1]
    assert not list(tmp_path.iterdir())


class Killed(BaseException):
    pass


@contextlib.contextmanager
def dying_at(moment):
    """From that write on, nothing more is written, not even in clearing up."""
    count = itertools.count()

    def mortal(function):
        def write(*args, **options):
            if next(count) >= moment:
                raise Killed
            return function(*args, **options)

        return write

    writes = [(MemoryFileSystem, name) for name in ("cp_file", "rm_file")] + [(Path, "replace")]
    writes.append((type(located("memory://x")), "write_bytes"))
    with contextlib.ExitStack() as stack:
        for owner, name in writes:
            stack.enter_context(mock.patch.object(owner, name, mortal(getattr(owner, name))))
        stack.enter_context(contextlib.suppress(Killed))
        yield


class Store(stateful.RuleBasedStateMachine):
    """The model is a dictionary: the value of each day, and the text of each foreign file."""

    @stateful.initialize(remote=st.booleans())
    def start(self, remote):
        self.folder, self.remote = tempfile.mkdtemp(), remote
        self.path = f"{f'memory://{uuid.uuid4().hex}' if remote else self.folder}/a.zarr"
        self.model = {"days": {0: 0.0}, "files": {}, "group": False}
        save(self.data(self.model["days"]), self.path)

    def teardown(self):
        shutil.rmtree(getattr(self, "folder", ""), ignore_errors=True)

    def data(self, days):
        data = profiles(sorted(days))[["y"]]
        return data.assign(y=("time", [days[day] for day in sorted(days)]))

    def stored(self):
        data = xr.open_zarr(for_zarr(located(self.path)), consolidated=True, chunks=None)
        return dict(zip((data.time.dt.dayofyear - 1).values.tolist(), data.y.values, strict=True))

    def write(self, days, after, moment, **options):
        if moment is not None:
            with dying_at(moment):
                save(self.data(days), self.path, **options)
            if options or not self.remote or (located(self.path) / ".zgroup").is_file():
                assert self.stored() in (self.model["days"], after)
        save(self.data(days), self.path, **options)
        self.model["days"] = after

    @stateful.rule(
        days=st.dictionaries(st.integers(0, 9), st.floats(0, 9), min_size=1, max_size=4),
        moment=st.none() | st.integers(0, 25),
    )
    def replace(self, days, moment):
        self.write(days, days, moment)

    @stateful.rule(
        steps=st.sets(st.integers(-2, 5), min_size=1), moment=st.none() | st.integers(0, 12)
    )
    def append(self, steps, moment):
        old = self.model["days"]
        days = {day: old.get(day, day / 2) for day in (abs(max(old) + step) for step in steps)}
        if self.remote and min(days.keys() - old.keys(), default=np.inf) < max(old):
            with pytest.raises(LidarError, match="come before stored ones"):
                save(self.data(days), self.path, append=True)
        else:
            self.write(days, old | days, moment, append=True)

    @stateful.rule(name=st.sampled_from(["README.txt", ".notes"]), text=st.binary(max_size=3))
    def add_file(self, name, text):
        (located(self.path) / name).write_bytes(text)
        self.model["files"][name] = text

    @stateful.precondition(lambda self: not self.model["group"])
    @stateful.rule()
    def add_group(self):
        THEIRS.to_zarr(self.path, group="theirs", mode="a", zarr_format=2)
        self.model["group"] = True

    @stateful.invariant()
    def reopens_as_the_model_says(self):
        assert self.stored() == self.model["days"]
        found = contents(self.path)
        assert self.model["files"].items() <= found.items()
        assert not any(key.startswith(".xlidar") for key in found)
        if self.model["group"]:
            xr.testing.assert_equal(xr.open_zarr(self.path, group="theirs", chunks=None), THEIRS)


@pytest.mark.filterwarnings("ignore:Object at")  # zarr, of the foreign files
def test_saves_appends_kills_and_foreign_content_in_any_order(monkeypatch):
    monkeypatch.setitem(chunking.RECORDS, "time", 3)
    stateful.run_state_machine_as_test(
        Store, settings=settings(max_examples=16, stateful_step_count=7)
    )


def test_a_store_that_a_group_of_zarr_3_hides_is_not_saved_over(path):
    save(profiles([1]), path)
    THEIRS.to_zarr(path, group="theirs", zarr_format=3, consolidated=False)
    before = contents(path)
    for data, append in ((profiles([2]), True), (xr.Dataset(), False)):
        with pytest.raises(LidarError, match="Delete that one file"):
            save(data, path, append=append)
    assert contents(path) == before


def test_an_added_array_with_one_of_our_names_is_not_ours(path):
    save(profiles([1]), path)
    THEIRS.rename(wind="aod").assign_attrs(xr.open_zarr(path).attrs).to_zarr(path, mode="a")
    with pytest.raises(LidarError, match="aod, which"):
        save(profiles([1]), path)


def test_a_store_object_of_fsspec_takes_nights(path):
    store = zarr.storage.FsspecStore.from_url(path if "://" in path else f"file://{path}")
    for days in ([0], [1, 2]):
        save(profiles(days).chunk(), store, append=True)
    xr.testing.assert_equal(xr.open_zarr(path), profiles(range(3)))
