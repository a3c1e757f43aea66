import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource
import numpy as np
from xlidar.engine.memory import reusing_memory

def new_pages():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(30):
        [np.ones(250_000) for _ in range(8)]  # more than a hole in the heap could hold
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    with reusing_memory():
        pass
    within = new_pages()
print(within, new_pages())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_worker_reuses_memory_while_kernels_run_and_no_longer():
    env = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=env)
    within, after = map(int, printed.split())
    assert within < after / 10
