"""xlidar beside other packages that do one of its jobs."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import dask
import numpy as np

import xlidar
from tests import forward
from tests.aerosol import raman_sky, sky
from tests.benchmarks.timing import at_least, best_of, in_turns, report

PEERS = ["lidarpy==0.0.9", "lidar-processing==0.3.0", "ch-method==0.1.0"]
PEERS += ["numpy==2.0.2", "scipy==1.13.1", "scikit-learn"]
BATCH = 1000


def environment(folder):
    python = folder / "peers/bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder / "peers"], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
    return python


def inputs(scale):
    """Simulated counts: of a Rayleigh lidar in 2,000 bins, and of an elastic one in 4,000."""
    rayleigh = forward.expected_counts(step=100, top=200.8e3, level=3e4)
    elastic = sky.counts((sky.haze(0.2), 50), step=7.5, top=30e3, constant=1e15)
    return [forward.drawn(mean, round(BATCH * scale)) for mean in (rayleigh, elastic)]


def compare(folder, scale):
    """On one thread, as the peers run."""
    counts, elastic = inputs(scale)
    signal = elastic.lidar.subtract_background()
    air = xlidar.atmosphere("ussa76", signal.altitude).number_density * forward.RAYLEIGH[532] / 8.5
    np.savez(
        folder / "inputs.npz",
        counts=counts[0].values.astype(float),
        km=counts.altitude.values / 1e3,
        corrected=signal.lidar.range_corrected().range_corrected_signal[0].values,
        air=air.values,
    )
    manaus = [Path(d) / "licel/manaus-night" for d in [os.environ.get("XLIDAR_TEST_DATA")] if d]
    job = [
        environment(folder),
        Path(__file__).with_name("peer_jobs.py"),
        folder / "inputs.npz",
        *manaus,
    ]
    options, batch = {"reference": ("9.3 km", "10.3 km"), "ref": "ussa76"}, counts.sizes["time"]

    def of_peers():
        printed = subprocess.run(job, check=True, stdout=subprocess.PIPE).stdout
        return json.loads(printed.splitlines()[-1])

    def of_xlidar():
        seconds = {
            "temperature": best_of(3, counts.lidar.temperature) / batch,
            "fernald": best_of(3, lambda: signal.lidar.fernald(50, **options)) / batch,
        }
        if manaus:
            seconds["licel"] = best_of(3, lambda: xlidar.open_raw(manaus[0]).compute()) / 119
        return seconds

    if not manaus:
        print("skip  Licel against lidarpy: set XLIDAR_TEST_DATA")
    with dask.config.set(num_workers=1):
        ours, theirs = in_turns(of_xlidar, of_peers)
    for name, peer, must, aim in (
        ("licel", "lidarpy", 5, 5),
        ("temperature", "ch-method", 100, 100),
        ("fernald", "lidar-processing", 1, 2),
    ):
        if name in ours:
            times = f"{ours[name] * 1e3:.3f} against {theirs[name] * 1e3:.3f} ms"
            at_least(f"{name}, speed over {peer}", theirs[name] / ours[name], must, aim, times)


def raman(folder, scale):
    """`raman_aerosol` against `fernald` on one grid, and how its cost grows. In CPU time."""
    options = {"reference": ("9.3 km", "10.3 km"), "ref": "ussa76"}

    def signal(step, profiles):
        mean = raman_sky.counts((sky.haze(0.2), 50, 1), step=step, level=1e6 * step, sky=step)
        mean = mean.drop_vars("time").isel(altitude=slice(round(30e3 / step)))
        times = forward.START + np.arange(round(profiles * scale)) * np.timedelta64(1, "m")
        mean = mean.expand_dims(time=times)
        counts = mean.copy(data=np.random.default_rng(0).poisson(mean))
        return counts.lidar.subtract_background()

    def cost(function):
        return best_of(3, function, time.process_time)

    def of_raman(data, **given):
        return cost(lambda: data.lidar.raman_aerosol("e", raman="n", smoothing="300 m", **given))

    data = signal(7.5, BATCH // 2)
    elastic = data.sel(channel="e").copy(deep=True)
    for name, given in (("given", options), ("found", {"ref": "ussa76"})):
        ours = of_raman(data, **given)
        theirs = cost(lambda given=given: elastic.lidar.fernald(50, **given))
        each = 1e3 / data.sizes["time"]
        times = f"{ours / theirs:.2f} times ({ours * each:.2f} against {theirs * each:.2f} ms)"
        report(f"raman_aerosol over fernald, reference {name}", times, 3, ours <= 3 * theirs)
    small = of_raman(signal(15, BATCH // 4), **options)
    for name, larger in (("bins", signal(3.75, BATCH // 4)), ("profiles", signal(15, BATCH))):
        growth = of_raman(larger, **options) / small
        report(f"raman_aerosol, 4 times the {name}", f"{growth:.2f} times", "5", growth <= 5)
