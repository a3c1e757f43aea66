"""The cache of compiled code, in processes of their own."""

import os
import subprocess
import sys

KERNEL = """
import logging, sys
import numpy as np
from other import scaled
from xlidar.numerics.compiled import kernel

@kernel
def total(values):
    return scaled(values[0] + values[1])

assert "numba" not in sys.modules
logging.basicConfig(level="INFO", stream=sys.stdout, format="%(message)s")
print(total(np.ones(2)))
"""
STEP = """
from xlidar.numerics.compiled import step
FACTOR = {}
@step
def scaled(x):
    return FACTOR * x
"""


def run(folder, factor, **settings):
    (folder / "other.py").write_text(STEP.format(factor))
    if not (folder / "main.py").exists():
        (folder / "main.py").write_text(KERNEL)
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": "", **settings}
    done = subprocess.run(
        [sys.executable, folder / "main.py"], capture_output=True, text=True, env=env
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_code_is_kept_until_a_constant_in_another_file_changes(tmp_path):
    compiling = "Compiling total, which is done once."
    assert run(tmp_path, 2) == [compiling, "4.0"]
    assert run(tmp_path, 2) == ["4.0"]
    assert run(tmp_path, 3) == [compiling, "6.0"]


def test_runs_where_no_cache_can_be_written(tmp_path):
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # a file in the folder's place stops even the superuser
    assert run(tmp_path, 2, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))[-1] == "4.0"
