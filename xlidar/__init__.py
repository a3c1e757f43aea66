"""Atmospheric lidar retrievals on xarray objects, through the ``.lidar`` accessor."""

import importlib
from typing import Any

from xlidar import aliases, extend, simulate
from xlidar._version import __version__
from xlidar.accessor import LidarAccessor
from xlidar.atmosphere.model import atmosphere
from xlidar.io import open_aeronet, open_cosmic, open_raw, open_saber, open_sonde
from xlidar.model.errors import LidarError, LidarWarning
from xlidar.model.flags import Flag
from xlidar.tree import LidarTreeAccessor

__all__ = [
    "Flag",
    "LidarAccessor",
    "LidarError",
    "LidarTreeAccessor",
    "LidarWarning",
    "__version__",
    "atmosphere",
    "extend",
    "open_aeronet",
    "open_cosmic",
    "open_raw",
    "open_saber",
    "open_sonde",
    "simulate",
]

aliases.register()


def __getattr__(name: str) -> Any:
    if name == "station":  # only when asked for, which keeps the import short
        return importlib.import_module("xlidar.station")
    raise AttributeError(f"module 'xlidar' has no attribute {name!r}")
