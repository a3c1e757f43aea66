"""Run beside either version of xlidar: seconds for each job, and for its plain copy, as JSON."""

import functools
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
from timing import best_of

import xlidar


def copy_into(result, values):
    """What no retrieval can beat: the input, written into each array of the result's size."""
    arrays = [v for v in result.data_vars.values() if v.dims == values.dims]
    return [np.array(values.values[:, : v.shape[1]], v.dtype) for v in arrays]


warnings.simplefilter("ignore")
counts, elastic = pickle.loads(Path(sys.argv[1]).read_bytes())
signal = elastic.lidar.subtract_background()
jobs = {
    "temperature": (counts, counts.lidar.temperature),
    "fernald": (
        signal.counts,
        lambda: signal.lidar.fernald(50, reference=("9.3 km", "10.3 km"), ref="ussa76"),
    ),
}
found = {"package": xlidar.__file__}
for name, (values, job) in jobs.items():
    found[name] = best_of(3, job)
    found[f"{name} copy"] = best_of(3, functools.partial(copy_into, job(), values))
print(json.dumps(found))
