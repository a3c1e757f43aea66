"""Time and memory of `optimal_temperature`, for two channels of 400 bins on a 1 km grid."""

import subprocess
import sys
import time

import dask.array as da

import xlidar  # noqa: F401
from tests import forward
from tests.benchmarks.timing import best_of, peak_memory, report

FIT = {"dead_time": "5 ns", "dead_time_uncertainty": "3 ns"}


def counts(profiles):
    """Simulated, and drawn only as they are needed. All 400 bins are fitted."""
    means = {
        label: forward.expected_counts(level=level).assign_coords(shots=200_000)
        for label, level in (("high", 1e5), ("low", 1e4))
    }
    mean = forward.as_channels(**{k: forward.with_dead_time(v, 4e-9) for k, v in means.items()})
    mean = forward.between(mean, 25, 145)
    times = forward.drawn(mean[0, 0], profiles).time
    many = mean.drop_vars("time").chunk().expand_dims(time=times).chunk(time=50)
    return many.copy(data=da.random.default_rng(0).poisson(many.data, chunks=many.chunks))


def measure(folder, scale):
    given = counts(100).compute()
    seconds = best_of(3, lambda: given.lidar.optimal_temperature(**FIT), time.process_time) / 100
    report("optimal_temperature, a profile", f"{seconds * 1e3:.0f} ms", "50 ms", seconds <= 0.05)
    many = max(round(2000 * scale), 500)
    few, all_ = (
        int(subprocess.check_output([sys.executable, "-m", __name__, str(profiles)]))
        for profiles in (many // 10, many)
    )
    growth = f"{all_ / few:.2f} ({all_ / 1e9:.2f} against {few / 1e9:.2f} GB)"
    report("growth of its memory with ten times the profiles", growth, 1.2, all_ <= 1.2 * few)


if __name__ == "__main__":
    fit = counts(int(sys.argv[1])).lidar.optimal_temperature(**FIT)
    fit[["air_temperature", "averaging_kernel"]].mean("time").compute(scheduler="synchronous")
    print(peak_memory())
