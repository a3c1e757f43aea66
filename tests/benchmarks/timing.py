"""Measuring and reporting, which the environments of the peers and the release can import too."""

import resource
import time
from pathlib import Path


def best_of(repeats, function, clock=time.perf_counter):
    """The shortest of several runs, in seconds, after one to warm up."""
    function()
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def in_turns(*sides):
    """Each side's shortest time for each job. They take turns, since a machine's speed drifts."""
    rounds = [[side() for side in sides] for _ in range(3)]
    by_side = zip(*rounds, strict=True)
    return [{job: min(one[job] for one in found) for job in found[0]} for found in by_side]


def peak_memory():
    """Of this process, in bytes."""
    # On Linux the figure from getrusage is at least that of the parent process.
    if (status := Path("/proc/self/status")).is_file():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def report(what, value, target, met):
    print(f"{'met ' if met else 'MISS'}  {what}: {value} (target {target})", flush=True)


def note(what, value):
    """A figure that has no target."""
    print(f"      {what}: {value}", flush=True)


def at_least(what, ratio, must, aim, times):
    report(what, f"{ratio:.2f} ({times})", f"{must} or more, aim {aim}", ratio >= must)


def at_most(what, ratio, must, aim, times):
    report(what, f"{ratio:.2f} ({times})", f"{must} or less, aim {aim}", ratio <= must)
