"""A simulated archive of sixteen years in Zarr: what comes back, how fast, and in what memory."""

import contextlib
import json
import subprocess
import sys
import time
import warnings

import dask
import numpy as np
import xarray as xr

from tests import decades
from tests.benchmarks.timing import at_least, at_most, best_of, note, peak_memory, report

NIGHTS = 2000


def written(folder, scale):
    """The store and the file of its truth, which are made once."""
    nights = round(NIGHTS * scale)
    store, truth = folder / f"archive{nights}.zarr", folder / f"truth{nights}.nc"
    if not truth.exists():
        raw = decades.simulated(nights, night_length="450 min")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of what the Zarr specification has yet to settle
            writing = raw[["counts"]].to_zarr(store, mode="w", compute=False)
        dask.compute(writing, decades.true_nights(raw))[1].to_netcdf(truth)
    return store, truth


def apart(store, on, share=1):
    """`run` in a process of its own, so that the peak memory is its own."""
    command = [sys.executable, "-m", __name__, store, on, str(share)]
    return json.loads(subprocess.check_output(command))


def against_reading(found, on, must, aim):
    times = f"{found['chain']:.1f} against {found['sum']:.1f} s"
    ratio = found["chain"] / found["sum"]
    at_most(f"chain over reading and summing, on {on}", ratio, must, aim, times)


def on_threads(folder, scale):
    store, _ = written(folder, scale)
    two, one, tenth = apart(store, "2"), apart(store, "1"), apart(store, "2", share=10)
    against_reading(two, "two threads", 5, 3)
    times = f"{two['chain']:.1f} against {one['chain']:.1f} s"
    at_least("speed of two threads over one", one["chain"] / two["chain"], 1.5, 1.8, times)
    note("  and of reading and summing", f"{one['sum'] / two['sum']:.2f}")
    report("building the graph", f"{two['graph']:.2f} s", "2 s", two["graph"] < 2)
    memory = f"{two['memory'] / 1e9:.2f} GB, and {tenth['memory'] / 1e9:.2f} GB for a tenth"
    report("peak memory", memory, "1 GB", two["memory"] < 1e9)
    for name, key, target in (("time", "chain", 10), ("memory", "memory", 1.5)):
        growth = two[key] / tenth[key]
        report(
            f"growth of {name} with ten times the data", f"{growth:.2f}", target, growth <= target
        )


def on_workers(folder, scale):
    against_reading(apart(written(folder, scale)[0], "workers"), "two worker processes", 6, 4)


def recovery(folder, scale):
    """What comes back. The limits are those for the whole archive."""
    store, truth = written(folder, scale)
    for what, (value, limit) in decades.errors(xr.open_zarr(store), xr.load_dataset(truth)).items():
        report(what, f"{value:.4f}", limit, value <= limit)


def chain(raw):
    temperature = raw.lidar.integrate("15 min", altitude="300 m").lidar.temperature()
    spectra = temperature.lidar.gw_spectrum()[["mean_vertical_spectrum", "mean_frequency_spectrum"]]
    return temperature.lidar.climatology("month"), spectra


def warm_up(store):
    """Fill the imports, and load or compile the kernels, on the first night."""
    night = xr.open_zarr(store, chunks=None).isel(time=slice(150)).load()
    dask.compute(*chain(night.chunk()), scheduler="synchronous")


def run(store, share):
    raw = xr.open_zarr(store)
    raw = raw.isel(time=slice(raw.sizes["time"] // share))
    reading = best_of(2, lambda: raw.counts.sum().compute())
    warm_up(store)
    start = time.perf_counter()
    lazy = chain(raw)
    built = time.perf_counter()
    monthly, _ = dask.compute(*lazy)
    done = time.perf_counter()
    assert np.isfinite(monthly.air_temperature.sel(altitude=40e3, method="nearest")).all()
    return {"sum": reading, "graph": built - start, "chain": done - start, "memory": peak_memory()}


@contextlib.contextmanager
def workers(store):
    """Two worker processes on this machine, with dask's own settings."""
    import distributed

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(warm_up, store)
        yield


if __name__ == "__main__":
    store, on, share = sys.argv[1:]
    with workers(store) if on == "workers" else dask.config.set(num_workers=int(on)):
        print(json.dumps(run(store, int(share))))
