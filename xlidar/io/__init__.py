"""Read the files of recorders, one module a format, and write products."""

from xlidar.io.raw import open_raw
from xlidar.io.saving import save

__all__ = ["open_raw", "save"]
