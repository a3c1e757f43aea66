import os

import dask
import pytest


@pytest.fixture
def no_waiting_for_the_disk(monkeypatch):
    """Only a loss of power shows what fsync does, and a store has hundreds of files."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def one_thread():
    """Threads only slow down the reading of many small arrays."""
    with dask.config.set(scheduler="synchronous"):
        yield
