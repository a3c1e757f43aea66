"""Atmospheric lidar retrievals on xarray objects, through the ``.lidar`` accessor."""

from xlidar._version import __version__
from xlidar.model.errors import LidarError, LidarWarning
from xlidar.model.flags import Flag

__all__ = ["Flag", "LidarError", "LidarWarning", "__version__"]
