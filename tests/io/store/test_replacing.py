import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from tests.io.store import killing
from xlidar.io import save
from xlidar.io.store import replacing

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL"),
    pytest.mark.usefixtures("no_waiting_for_the_disk", "one_thread"),
]


@pytest.fixture(scope="module")
def remains(tmp_path_factory):
    root = tmp_path_factory.mktemp("killed")
    command = [sys.executable, "-m", killing.__name__, root]
    subprocess.run(command, check=True, timeout=200, cwd=Path(__file__).parents[3])
    return root


@pytest.mark.parametrize("write", killing.WRITES)
def test_a_killed_write_loses_nothing_and_the_rerun_completes_it(remains, write):
    name, before, written, append = killing.WRITES[write]
    *killed, finished = sorted((remains / write).iterdir())
    after = killing.profiles(sorted({*written, *(before if append else ())}))
    xr.testing.assert_equal(xr.load_dataset(finished / name), after)
    assert killed
    for folder in killed:
        if write == "zarr without swap" and not (folder / name).exists():
            with replacing.workspace(folder / name):  # as the next save of it does first
                pass
        xr.testing.assert_equal(xr.load_dataset(folder / name), killing.profiles(before))
        save(killing.profiles(written), folder / name, append=append)
        xr.testing.assert_equal(xr.load_dataset(folder / name), after)
        assert [path.name for path in folder.iterdir()] == [name]
