"""Bars on a pseudo-terminal, and none in a pipe. Work waits for its bar: nothing is timed."""

import contextlib
import importlib
import logging
import os
import re
import sys
import threading
import time
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import xlidar
from tests.io.writers import START, write_licel
from xlidar.cli import main
from xlidar.io.files import progress
from xlidar.station.chain import Outcome

termios = pytest.importorskip("termios")
#: A bar that is under way.
BAR = r"{}: +\d+%\|[^|]*\| [1-9]\d*/\d+ {}, [\d:]+ left"


class Screen:
    """Takes the place of stderr, and collects what comes out at the other end."""

    def __init__(self, terminal=True):
        self.ends, self.bytes = os.openpty() if terminal else os.pipe(), b""
        if terminal:
            termios.tcsetwinsize(self.ends[1], (24, 100))

    def __enter__(self):
        self.reader = threading.Thread(target=self._read)
        self.reader.start()
        self.before, sys.stderr = sys.stderr, os.fdopen(self.ends[1], "w", encoding="utf-8")
        return self

    def __exit__(self, *_):
        sys.stderr.close()
        sys.stderr = self.before
        self.reader.join()
        os.close(self.ends[0])

    def _read(self):
        with contextlib.suppress(OSError):  # which is how a terminal ends
            while more := os.read(self.ends[0], 4096):
                self.bytes += more

    @property
    def text(self):
        return self.bytes.decode(errors="replace")

    def wait_for(self, label, unit):
        for _ in range(2000):
            if re.search(BAR.format(label, unit), self.text):
                return
            time.sleep(0.01)
        raise AssertionError(f"No bar in {self.text!r}")

    def lines(self):
        """What stays to be seen."""
        shown = []
        for line in self.text.split("\n"):
            seen = ""
            for part in line.split("\r"):
                seen = part[3:] if part.startswith("\033[K") else part + seen[len(part) :]
            shown.append(seen.strip())
        return [line for line in shown if line]


@pytest.fixture(autouse=True)
def at_once(monkeypatch, tmp_path):
    monkeypatch.setattr(progress, "_DELAY", 1e-3)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.01)
    monkeypatch.chdir(tmp_path)


def before_second_call(monkeypatch, module, name, action, instead=None):
    module, calls = importlib.import_module(module), []
    function = instead or getattr(module, name)

    def held(*args, **kwargs):
        calls.append(args)
        if len(calls) == 2:
            action()
        return function(*args, **kwargs)

    monkeypatch.setattr(module, name, held)


def licel_files():
    for day in range(3):
        write_licel(Path(f"RM{day}.000"), {"BC0": np.arange(50)}, START + timedelta(days=day))
    return "RM*"


#: Here, so that the tasks which name them need not be copied.
ACTIONS = {}


def block(values):
    if values[0, 0] == 0:
        ACTIONS["first block"]()
    return values


def lazy(action):
    ACTIONS["first block"] = action
    values = da.arange(24.0, chunks=6).reshape(4, 6).map_blocks(block, meta=np.empty((0, 0)))
    return xr.Dataset({"value": (("row", "column"), values)})


def test_scanning(monkeypatch):
    files = licel_files()
    with Screen() as screen:
        wait = lambda: screen.wait_for("Scanning", "files")  # noqa: E731
        before_second_call(monkeypatch, "xlidar.io.archive.scan", "_records", wait)
        assert xlidar.open_raw(files).sizes["time"] == 3
    assert "1/3 files" in screen.text
    assert screen.lines() == []


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize("on_cluster", [False, True])
def test_saving(name, on_cluster, tmp_path):
    options = {"processes": False, "protocol": "tcp", "n_workers": 1, "threads_per_worker": 2}
    options |= {"dashboard_address": None, "local_directory": tmp_path, "host": "127.0.0.1"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.Client(**options) if on_cluster else contextlib.nullcontext()
    with cluster, dask.config.set(num_workers=2), Screen() as screen:
        lazy(lambda: screen.wait_for("Saving", "tasks")).lidar.save(name)
    assert screen.lines() == []
    saved = xr.load_dataset(name, engine="zarr" if name.endswith("zarr") else None)
    np.testing.assert_array_equal(saved.value.values.ravel(), np.arange(24))


def test_other_callbacks_see_a_save_as_ever():
    def tasks_seen(terminal):
        seen = []
        with Screen(terminal), Callback(posttask=lambda key, *_: seen.append(key)):
            lazy(lambda: None).lidar.save("a.nc")
        assert not Callback.active
        return len(seen)

    assert tasks_seen(terminal=True) == tasks_seen(terminal=False) > 4


def test_a_failure_wipes_the_bar_and_the_next_work_has_one():
    def fail():
        screen.wait_for("Saving", "tasks")
        raise OSError("no more")

    with dask.config.set(num_workers=2), Screen() as screen:
        with pytest.raises(xlidar.LidarError, match="no more"):
            lazy(fail).lidar.save("a.nc")
        assert progress.is_watched()
    assert screen.lines() == []


@pytest.mark.parametrize("terminal", [True, False])
def test_the_command_keeps_its_log_lines_whole(terminal, monkeypatch):
    def second_night():
        screen.wait_for("Processing", "nights") if terminal else time.sleep(0.1)
        logging.getLogger("xlidar.compiling").info("Compiling this.")
        assert not progress.is_watched()

    def night(_, night, **options):
        return Outcome(night, reason="No sonde.", failed=True)

    files = licel_files()
    Path("station.toml").write_text("[temperature]")
    before_second_call(monkeypatch, "xlidar.station.cluster", "run_night", second_night, night)
    with Screen(terminal) as screen, pytest.raises(SystemExit):
        main(["process", "station.toml", files, "-o", "out"])
    assert screen.lines() == [
        "Compiling this.",
        "Error: 3 of 3 nights failed, for the reasons above.",
    ]
    assert ("1/3 nights" in screen.text) == ("\r" in screen.text) == terminal


@pytest.mark.parametrize(("terminal", "delay"), [(False, 1e-3), (True, 3600)])
def test_a_pipe_and_short_work_are_silent(terminal, delay, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", delay)
    before_second_call(monkeypatch, "xlidar.io.archive.scan", "_records", lambda: time.sleep(0.1))
    with Screen(terminal) as screen:
        xlidar.open_raw(licel_files())
        lazy(lambda: time.sleep(0.1)).lidar.save("a.zarr")
    assert screen.text == ""


@pytest.mark.parametrize("by_a_person", [True, False])
def test_a_notebook_is_watched_unless_a_program_runs_it(by_a_person, monkeypatch):
    kernel = SimpleNamespace(get_parent=lambda: {"content": {"allow_stdin": by_a_person}})
    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=kernel))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    with Screen(terminal=False):
        assert progress.is_watched() == by_a_person
