"""Atmospheric lidar retrievals on xarray objects, through the ``.lidar`` accessor."""

from xlidar import simulate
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
    "open_aeronet",
    "open_cosmic",
    "open_raw",
    "open_saber",
    "open_sonde",
    "simulate",
]
