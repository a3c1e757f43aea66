"""A retrieval and a reader from outside the package, by today's paths and the first release's."""

import contextlib
import importlib
import re
import subprocess
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import xlidar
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
        assert extend.FORMATS["mine"].recognises is bool
        for name in ("licel", "netcdf"):
            with pytest.raises(LidarError, match="xlidar's own"):
                extend.register_format(form._replace(name=name))


def test_importing_xlidar_leaves_the_heavy_modules_out():
    heavy = "matplotlib", "click", "pint", "scipy.signal", "xlidar.station", "xlidar.plot.kinds"
    script = f"import sys, xlidar; sys.exit(any(name in sys.modules for name in {heavy}))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def warm(data):
    summed = data.coarsen(time=10).sum().lidar.correct_dead_time("4 ns")
    return summed.lidar.temperature()


@pytest.mark.filterwarnings("ignore::xlidar.LidarWarning")
@pytest.mark.parametrize("before", [1, 2])
def test_steps_inside_an_outside_operation_notice_xarray_as_they_do_elsewhere(before):
    counts = xlidar.simulate.rayleigh(night_length="4 h", bin_width="500 m", interval="2 min")
    counts = counts[["counts"]].coarsen(time=before).sum() if before > 1 else counts[["counts"]]
    plain, decorated = warm(counts), extend.operation(warm)(counts)
    assert (plain.quality_flag & xlidar.Flag.RESAMPLED.value).any()
    for name in ("air_temperature", "air_temperature_uncertainty", "quality_flag"):
        np.testing.assert_allclose(decorated[name], plain[name])


def with_theta(errors=(), declared=()):
    def kernel(air):
        return replace(air, errors=dict.fromkeys(errors, air.value / 10)).fields("theta")

    air = xr.DataArray(
        [[250.0, 240]], {"altitude": [3e4, 4e4]}, ("time", "altitude"), attrs={"units": "K"}
    )
    air = air.to_dataset(name="air_temperature").assign(air_temperature_uncertainty=air / 100)
    inputs = {"air": extend.pack(air, "air_temperature")}
    fields = extend.map_profiles(kernel, inputs, extend.profile_outputs("theta", declared))
    return extend.product(air, "air_temperature", "theta", fields, parameters={})


def test_a_registered_variable_is_not_taken_for_one_of_ours_where_it_is_unknown():
    with mock.patch.dict(extend.VARIABLES):
        extend.register_variable("theta", "potential temperature", "K")
        theta = with_theta()
        assert "theta" in theta.lidar.assign_instrument(latitude=0)
    with pytest.raises(LidarError, match=r"register_variable\('theta', 'potential temp"):
        theta.lidar.assign_instrument(latitude=0)


def test_a_kernel_declares_each_source_of_error():
    with mock.patch.dict(extend.VARIABLES):
        extend.register_variable("theta", "potential temperature", "K")
        assert "theta_error_seed" in with_theta(["seed"], ["seed"])
        with pytest.raises(LidarError, match="returns 'theta_error_seed'"):
            with_theta(["seed"])
        with pytest.raises(LidarError, match="returns no 'theta_error_seed'"):
            with_theta([], ["seed"])


@pytest.mark.parametrize("units", ["km", "bananas", "degC"])
def test_units_must_be_si(units):
    with pytest.raises(LidarError, match="not SI"):
        extend.register_variable("wind", "wind", units)


@pytest.mark.parametrize(
    ("values", "changes", "message"),
    [
        ([1, 2, 3], {}, None),
        ([1], {}, "shapes"),
        ([1, 0.9, 3], {}, "cannot hold"),
        ([1, np.nan, 3], {}, "cannot hold"),
        ([1, 2, 3], {"wavelength": 532}, "not in metres"),
        ([1, 2, 3], {"detection": "pc"}, "detection"),
    ],
)
def test_what_a_reader_returns_is_checked(tmp_path, values, changes, message):
    channel = extend.Channel("a", 0, 3, 150.0, 10, "photon")._replace(**changes)
    form = extend.Format(
        "mine",
        "int64",
        re.compile("x"),
        bool,
        lambda path, _, size: extend.Header(path, size, 0, (channel,), datetime(2020, 1, 1)),
        lambda *_: [np.array(values)],
    )
    (tmp_path / "x").write_bytes(b"\0mine")
    outcome = pytest.raises(LidarError, match=message) if message else contextlib.nullcontext()
    with mock.patch.dict(extend.FORMATS), outcome:
        extend.register_format(form)
        raw = xlidar.open_raw(tmp_path / "x", "mine", station_altitude=0)
        assert raw.counts.values.ravel().tolist() == values
