"""A simulated archive of sixteen years in Zarr: what comes back, how fast, and in what memory."""

import contextlib
import json
import resource
import subprocess
import sys
import time
import warnings

import dask
import numpy as np
import xarray as xr

import xlidar
from tests import decades
from tests.benchmarks.timing import best_of, report

NIGHTS = 2000


def measure(folder):
    store, truth = folder / "archive.zarr", folder / "truth.nc"
    if not truth.exists():
        raw = decades.simulated(NIGHTS, night_length="450 min")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of what the Zarr specification has yet to settle
            writing = raw[["counts"]].to_zarr(store, mode="w", compute=False)
        dask.compute(writing, decades.true_nights(raw))[1].to_netcdf(truth)
    # Each in a process of its own, so that the peak memory is its own.
    tenth, whole, usual, untrimmed = (
        json.loads(subprocess.check_output([sys.executable, "-m", __name__, store, *how]))
        for how in (("10", "threads"), ("1", "threads"), ("1", "workers"), ("1", "untrimmed"))
    )
    for on, found in {"threads": whole, "workers": usual, "untrimmed workers": untrimmed}.items():
        ratio = found["chain"] / found["sum"]
        times = f"{ratio:.1f} ({found['chain']:.1f} against {found['sum']:.1f} s)"
        report(f"chain over reading and summing, on {on}", times, 6, ratio <= 6)
    report("building the graph", f"{whole['graph']:.2f} s", "2 s", whole["graph"] < 2)
    report("peak memory", f"{whole['memory'] / 1e9:.2f} GB", "1.5 GB", whole["memory"] < 1.5e9)
    for name, key, target in (("time", "chain", 10), ("memory", "memory", 1.5)):
        growth = whole[key] / tenth[key]
        report(
            f"growth of {name} with ten times the data", f"{growth:.2f}", target, growth <= target
        )
    for what, (value, limit) in decades.errors(xr.open_zarr(store), xr.load_dataset(truth)).items():
        report(what, f"{value:.4f}", limit, value <= limit)


def warm_up():
    """Fill the imports and caches."""
    xlidar.simulate.rayleigh(night_length="1 h").lidar.gw_spectrum()


def run(store, share):
    raw = xr.open_zarr(store)
    raw = raw.isel(time=slice(raw.sizes["time"] // share))
    reading = best_of(2, lambda: raw.counts.sum().compute())

    def chain():
        temperature = raw.lidar.integrate("15 min", altitude="300 m").lidar.temperature()
        spectra = temperature.lidar.gw_spectrum()[
            ["mean_vertical_spectrum", "mean_frequency_spectrum"]
        ]
        return temperature.lidar.climatology("month"), spectra

    warm_up()
    start = time.perf_counter()
    lazy = chain()
    built = time.perf_counter()
    monthly, _ = dask.compute(*lazy)
    done = time.perf_counter()
    assert np.isfinite(monthly.air_temperature.sel(altitude=40e3, method="nearest")).all()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {"sum": reading, "graph": built - start, "chain": done - start, "memory": memory}


@contextlib.contextmanager
def workers(trimmed):
    """A worker process for each core, on this machine."""
    import distributed

    trimming = (
        {} if trimmed else {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    )
    with (
        dask.config.set(trimming),
        distributed.LocalCluster(
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(warm_up)
        yield


if __name__ == "__main__":
    store, share, on = sys.argv[1:]
    with contextlib.nullcontext() if on == "threads" else workers(trimmed=on == "workers"):
        print(json.dumps(run(store, int(share))))
