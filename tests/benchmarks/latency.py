"""How soon xlidar answers, and how the cost of `smooth` grows with the grid."""

import os
import pickle
import subprocess
import sys
import tempfile
import time

import xlidar
from tests.benchmarks.timing import best_of, report

IMPORT = "import time, xarray; start = time.perf_counter(); import xlidar"
FIRST = """
import pathlib, pickle, sys, time, xlidar
counts = pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())
start = time.perf_counter()
counts.lidar.temperature()
"""


def measure(folder, scale):
    counts = xlidar.simulate.rayleigh(night_length="3 min").counts
    profile = counts[0]
    seconds = best_of(
        20, lambda: profile.lidar.integrate(altitude="300 m").lidar.density().lidar.temperature()
    )
    report("one profile through the chain", f"{seconds * 1e3:.0f} ms", "50 ms", seconds < 0.05)

    given = folder / "profile.pickle"
    given.write_bytes(pickle.dumps(counts))
    # With bytecode, as an installed package has it, also where the environment forbids writing it.
    bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder / "pyc")}

    def timed(code, cache):
        command = [sys.executable, "-c", f"{code}\nprint(time.perf_counter() - start)", given]
        settings = os.environ | bytecode | {"NUMBA_CACHE_DIR": cache}
        return float(subprocess.check_output(command, env=settings))

    with tempfile.TemporaryDirectory() as other, tempfile.TemporaryDirectory() as cache:
        timed(FIRST, other)  # writes the bytecode
        for what, seconds, target in (
            ("import xlidar, after xarray", min(timed(IMPORT, cache) for _ in range(5)), 0.3),
            ("first temperature, with an empty cache", timed(FIRST, cache), 15),
            ("first temperature, from the cache", min(timed(FIRST, cache) for _ in range(3)), 1.5),
        ):
            report(what, f"{seconds:.2f} s", f"{target} s", seconds <= target)


def smooth(folder, scale):
    """A grid ten times as fine has ten times the bins, and ten times as many in the window."""

    def cost(metres):
        options = {"interval": "2 min", "bin_width": f"{metres} m", "bins": 160_000 // metres}
        counts = xlidar.simulate.rayleigh(night_length="64 min", **options).counts
        return best_of(3, lambda: counts.lidar.smooth("1.5 km"), time.process_time)

    coarse, fine = cost(10), cost(1)
    growth = f"{fine / coarse:.1f} times ({fine:.2f} against {coarse:.3f} s)"
    report("smooth, on a grid ten times as fine", growth, 15, fine <= 15 * coarse)
