"""The library on worker processes of dask distributed, on this machine."""

import contextlib
import os
import signal
import time
from datetime import timedelta

import dask
import distributed
import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import test_conformance as conformance
from tests.clusters import local_cluster
from tests.io.writers import START, write_licel, write_mcs
from xlidar.model.axes import without_bounds
from xlidar.numerics.telling import LOGGER, telling_to
from xlidar.station.chain import Outcome, run_night
from xlidar.station.cluster import outcomes
from xlidar.station.nights import Night


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with local_cluster(tmp_path_factory.mktemp("workers")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as client:
        assert len({os.getpid(), *client.run(os.getpid).values()}) == 3
        yield client


@contextlib.contextmanager
def on(client):
    """Inside this, dask computes on the cluster; outside, for the expected values, it does not."""
    # By name: a new worker is handed the configuration, and a Client in it cannot be pickled.
    with client.as_current(), dask.config.set(scheduler="dask.distributed"):
        yield


@pytest.mark.parametrize("case", conformance.CASES)
def test_every_operation_equals_eager(client, case):
    lazy, expected = conformance.given(case), conformance.eager(case)
    with on(client):
        result = conformance.run(case, conformance.chunked(lazy, {"time": 25})).compute()
    conformance.assert_same(result, expected)


def chain(raw):
    raw = raw.lidar.assign_instrument(
        wavelength="589 nm", latitude=20, longitude=0, station_altitude=20, zenith_angle=0
    )
    return raw.lidar.integrate(time="20 min").lidar.temperature()


@pytest.mark.parametrize("recorder", ["licel", "mcs"])
def test_from_raw_files_to_stores_and_on(client, tmp_path, recorder):
    (folder := tmp_path / "raw").mkdir()
    for row, counts in enumerate(conformance.counts().counts.fillna(0).values[:, 1].astype(int)):
        start = START + timedelta(days=row // 18, minutes=10 * (row % 18))
        if recorder == "licel":
            write_licel(folder / f"a{row:02}", {"BC0": counts}, start, widths={"BC0": 500})
        else:
            write_mcs(folder / f"R{row:02}.mcs", counts, start, dwell=1000 / 299.792458)
    expected = chain(xlidar.open_raw(folder).compute())
    assert expected.air_temperature.notnull().any("altitude").all()
    with on(client):
        lazy = chain(xlidar.open_raw(folder).chunk(time=10))
        lazy.lidar.save(tmp_path / "a.nc")
        for part in (lazy.sel(time=slice(START + timedelta(hours=12))), lazy):
            part.lidar.save(tmp_path / "a.zarr", append=True)
        xr.open_zarr(tmp_path / "a.zarr").lidar.gw_events().lidar.save(tmp_path / "events.nc")
    for name in ("a.nc", "a.zarr"):
        conformance.assert_same(without_bounds(xr.load_dataset(tmp_path / name)), expected)
    conformance.assert_same(xr.load_dataset(tmp_path / "events.nc"), expected.lidar.gw_events())


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_killed_worker_changes_no_result(client, tmp_path, name):
    workers, victim = set(client.run(os.getpid).values()), tmp_path / "victim"

    def die_once(block, block_id=None):
        if block_id[0] == 2 and os.getpid() in workers and not victim.exists():
            victim.write_text(str(os.getpid()))
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return block

    counts = conformance.counts().chunk(time=9)
    counts.counts.data = counts.counts.data.map_blocks(die_once, meta=np.empty((0, 0, 0)))
    with on(client):
        counts.lidar.density().lidar.temperature(budget=True).lidar.save(tmp_path / name)
    # A cluster that is closed while it replaces a worker can hang.
    client.wait_for_workers(2, timeout=60)
    assert int(victim.read_text()) in workers - set(client.run(os.getpid).values())
    conformance.assert_same(xr.load_dataset(tmp_path / name), conformance.temperature())


def compiling(station, night, for_quicklook):
    LOGGER.info("Compiling on a worker.")
    time.sleep(0.5)  # as compiling takes, so that the news is ahead of the outcome
    return Outcome(night)


def set_run_night(function):
    xlidar.station.cluster.run_night = function


def test_a_worker_that_compiles_tells_the_caller(cluster, client):
    said = []
    client.run(set_run_night, compiling)
    try:
        with telling_to(said.append):
            found = list(outcomes(None, [Night("2011-07-03", ())] * 2, cluster.scheduler_address))
    finally:
        client.run(set_run_night, run_night)
    assert [outcome.failed for outcome in found] == [False, False]
    assert said == ["Compiling on a worker."]
