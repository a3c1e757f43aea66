"""A retrieval and a reader from outside the package, by today's paths and the first release's."""

import importlib
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from xlidar import LidarError, extend
from xlidar.aliases import MOVED

RELEASED = Path(__file__).parent / "products_v1/examples.txt"


def test_the_examples_of_the_first_releases_manual_still_run(tmp_path):
    subprocess.run([sys.executable, "-W", "error::UserWarning", RELEASED], cwd=tmp_path, check=True)
    assert (tmp_path / "first.toy").exists()


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_path_is_the_module_itself(old, new):
    assert importlib.import_module(old) is importlib.import_module(new)


@pytest.mark.parametrize("name", ["air_temperature", "time", "quality_flag", "wind_uncertainty"])
def test_a_name_that_has_a_meaning_is_refused(name):
    with pytest.raises(LidarError, match="already has another meaning"):
        extend.register_variable(name, "wind", "m s-1")


def test_a_notebook_cell_that_registers_may_run_twice():
    form = extend.Format("mine", "int64", re.compile("x"), bool, print, print)
    with mock.patch.dict(extend.VARIABLES), mock.patch.dict(extend.FORMATS):
        for _ in range(2):
            extend.register_variable("wind", "wind", "m s-1")
            extend.register_format(form)
        assert extend.FORMATS["mine"] is form
        for name in ("licel", "netcdf"):
            with pytest.raises(LidarError, match="xlidar's own"):
                extend.register_format(form._replace(name=name))


def test_importing_xlidar_leaves_the_heavy_modules_out():
    heavy = "matplotlib", "click", "pint", "scipy.signal", "xlidar.station", "xlidar.plot.kinds"
    script = f"import sys, xlidar; sys.exit(any(name in sys.modules for name in {heavy}))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
