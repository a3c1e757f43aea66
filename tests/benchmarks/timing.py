"""Timing that both xlidar's environment and the peers' can import."""

import time


def best_of(repeats, function, clock=time.perf_counter):
    """The shortest of several runs, in seconds, after one to warm up."""
    function()
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def report(what, value, target, met):
    print(f"{'met ' if met else 'MISS'}  {what}: {value} (target {target})", flush=True)
