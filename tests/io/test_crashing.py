import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_netcdf_opened_twice_and_by_two_readers_does_not_end_python(tmp_path, where):
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-m", "tests.io.crashing", where]
    subprocess.run(command, cwd=tmp_path, env=env, check=True, timeout=200)
    assert (tmp_path / "ones.nc").exists()
