"""Compiled kernels, and the cache of their code in processes of their own."""

import os
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from xlidar.numerics import compiled, groups

KERNEL = """
import logging, sys
import numpy as np
import xlidar
from other import scaled
from xlidar.numerics.compiled import kernel

@kernel
def total(values):
    return scaled(values[0] + values[1])

assert "numba" not in sys.modules
logging.basicConfig(level="INFO", stream=sys.stdout, format="%(message)s")
print(total(np.ones(3)[: int(sys.argv[1])]))
"""
STEP = """
from xlidar.numerics.compiled import step
FACTOR = {}
@step
def scaled(x):
    return FACTOR * x
"""
COMPILING = "Compiling total, which is done once."


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "main.py").write_text(KERNEL)
    (tmp_path / "other.py").write_text(STEP.format(2))
    return tmp_path


def start(folder, values=2, **settings):
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": "", **settings}
    command = [sys.executable, folder / "main.py", str(values)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=env
    )


def said(process):
    return process.communicate()[0].splitlines()


def test_processes_share_code_until_a_step_in_another_file_changes(folder):
    together = [start(folder), start(folder)]
    lines = [said(process) for process in together]
    assert [COMPILING, "4.0"] in lines
    assert [own[-1] for own in lines] == ["4.0", "4.0"]
    assert said(start(folder)) == ["4.0"]
    (folder / "other.py").write_text(STEP.format(3))
    assert said(start(folder)) == [COMPILING, "6.0"]


def test_an_entry_that_was_cut_short_is_made_anew(folder):
    said(start(folder))
    for file in folder.glob("__pycache__/*.nb?"):
        file.write_bytes(file.read_bytes()[:100])
    assert said(start(folder)) == [COMPILING, "4.0"]
    assert said(start(folder)) == ["4.0"]


def test_runs_where_no_cache_can_be_written(folder):
    blocked = folder / "__pycache__"
    blocked.touch()  # a file in the folder's place stops even the superuser
    advice, result = said(start(folder, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)))
    assert "set NUMBA_CACHE_DIR" in advice
    assert result == "4.0"


def test_the_tests_check_bounds_even_after_a_run_that_did_not(folder):
    assert said(start(folder, values=1, NUMBA_BOUNDSCHECK="0"))[-1] == "4.0"
    assert said(start(folder, values=1))[-1].startswith("IndexError")


SOURCE = """
import types
import numpy as np
from xlidar.numerics.compiled import step, summing_step

outer, outer.inner = types.ModuleType("outer"), types.ModuleType("inner")
outer.inner.SCALE, TABLE, TYPE = 10, np.array([20]), np.dtype("f4")

def made(offset):
    @step
    def deepest(x, power=30):
        return x**power + offset + outer.inner.SCALE + TABLE.astype(TYPE)[0] + 40
    return deepest

deepest = made(50)

@step
def middle(x):
    return deepest(x)

def top(x):
    return middle(x)
"""


@pytest.mark.parametrize(
    "edit",
    [
        *((str(number), "60") for number in (10, 20, 30, 40, 50)),
        ("f4", "f8"),
        ("+ offset", "- offset"),
        ("    @step", "    @summing_step"),
    ],
    ids=str,
)
def test_all_that_a_kernel_reaches_goes_into_the_name_of_its_code(edit):
    def facts(source):
        scope = {"__name__": "made_up"}
        exec(source, scope)
        return repr(list(compiled._facts(scope["top"], set())))

    assert facts(SOURCE) == facts(f"# Only a comment.\n{SOURCE}")
    assert facts(SOURCE) != facts(SOURCE.replace(*edit))


def test_kernels_go_to_workers_by_name_and_so_find_the_cache():
    assert groups.group_sums(np.ones((3, 2)), np.array([0, 3])).tolist() == [[3, 3]]
    assert cloudpickle.loads(cloudpickle.dumps(groups._add)) is groups._add
