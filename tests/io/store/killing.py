"""Kill a write before its first rename, then before its second, and so on until one finishes.

Renames are the only moments at which a write changes what is outside its scratch folder.
Run as a script, so that the forks come from a process that does nothing else.
"""

import gc
import itertools
import os
import shutil
import signal
import sys
import traceback
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import xlidar.io
from xlidar.io.store import chunking, replacing

#: By name: the file, the profiles that it holds, those written, and whether they are appended.
WRITES = {
    "netcdf": ("a.nc", range(3), range(5, 9), False),
    "zarr": ("a.zarr", range(3), range(5, 9), False),
    "zarr without swap": ("a.zarr", range(3), range(5, 9), False),
    "append": ("a.zarr", range(3), range(2, 9), True),
    "append earlier": ("a.zarr", range(3, 6), range(3), True),
}


def profiles(days):
    days = np.array(days)
    time = np.datetime64("2020-01-01T22", "ns") + days.astype("m8[D]")
    values = days[:, None] + np.arange(2.0)
    return xr.Dataset({"x": (("time", "altitude"), values), "y": ("time", days)}, {"time": time})


def in_a_fork(function, *args):
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    try:
        function(*args)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def write_until(moment, write, path):
    renames = itertools.count()

    def watch(event, args):
        # Renames inside the scratch folder are all alike: that of the times stands for them.
        if event == "os.rename":
            target = os.fsdecode(args[1])
            if ("work-" not in target or target.endswith("time/0")) and next(renames) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

    if write == "zarr without swap":
        replacing._exchange = lambda *folders: False
    sys.addaudithook(watch)
    xlidar.io.save(profiles(WRITES[write][2]).chunk(time=2), path, append=WRITES[write][3])


def main(root):
    # Without dask's threads, the first saves can be made here, and import all that forks need.
    dask.config.set(scheduler="synchronous")
    chunking.RECORDS["time"] = 4
    os.fsync = lambda descriptor: None  # what a killed process wrote is seen without it
    for days in (range(1), range(2)):
        xlidar.io.save(profiles(days), root / "first.zarr", append=True)
    gc.freeze()  # or each fork copies all memory as it collects garbage
    for write, (name, before, _, _) in WRITES.items():
        (start := root / f"start of {write}").mkdir()
        xlidar.io.save(profiles(before).chunk(), start / name)
        xr.load_dataset(start / name)
        for moment in itertools.count():
            folder = shutil.copytree(start, root / write / f"{moment:02}")
            if (code := in_a_fork(write_until, moment, write, folder / name)) == 0:
                break
            assert code == -signal.SIGKILL


if __name__ == "__main__":
    main(Path(sys.argv[1]))
