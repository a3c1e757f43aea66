"""The retrievals beside those of the first release, and beside a plain copy. On one thread."""

import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import xlidar
from tests.benchmarks.peers import inputs
from tests.benchmarks.timing import at_least, in_turns, note

RELEASE = "d36bcba"


def unpacked(folder):
    """The folder that holds the release's package; None if git cannot give it."""
    command = ["git", "archive", RELEASE, "xlidar"]
    try:
        done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    except FileNotFoundError:
        return None
    if done.returncode:
        return None
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder / RELEASE, filter="data")
    return folder / RELEASE


def seconds(home, given):
    """Of each job, with the package that lies in `home`."""
    settings = os.environ | {"PYTHONPATH": str(home), "DASK_NUM_WORKERS": "1"}
    command = [sys.executable, Path(__file__).with_name("release_jobs.py"), given]
    found = json.loads(subprocess.check_output(command, env=settings))
    assert Path(found.pop("package")).parents[1] == home
    return found


def compare(folder, scale):
    data, given = inputs(scale), folder / "inputs.pickle"
    given.write_bytes(pickle.dumps(data))
    home = unpacked(folder)
    if home is None:
        print(f"skip  the release: needs git, and a checkout that holds the commit {RELEASE}")
    ours, theirs = in_turns(
        lambda: seconds(Path(xlidar.__file__).parents[1], given),
        lambda: seconds(home, given) if home else {},
    )
    each = 1e3 / data[0].sizes["time"]
    for name in ("temperature", "fernald"):
        own, copy = ours[name] * each, ours[f"{name} copy"] * each
        if theirs:
            old = theirs[name] * each
            times = f"{own:.3f} against {old:.3f} ms a profile"
            at_least(f"{name}, speed over the release", old / own, 4, 8, times)
        note(
            f"{name}, time over a plain copy", f"{own / copy:.2f} ({own:.3f} against {copy:.3f} ms)"
        )
