import os
from pathlib import Path

import pytest
from hypothesis import settings

# For the test processes started after this: threads of numpy only hinder them and those of dask.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
# Compiled kernels raise IndexError where they would read or write outside an array.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real station files, which are not ours to ship."""
    folder = os.environ.get("XLIDAR_TEST_DATA")
    if not folder:
        pytest.skip("needs real station files: set XLIDAR_TEST_DATA")
    assert Path(folder).is_dir(), f"XLIDAR_TEST_DATA={folder} is not a folder"
    return Path(folder).resolve()
