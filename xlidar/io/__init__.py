"""Read the files of recorders, sondes and satellites, one module a format, and write products."""

from xlidar.io.aeronet import open_aeronet
from xlidar.io.cosmic import open_cosmic
from xlidar.io.raw import open_raw
from xlidar.io.saber import open_saber
from xlidar.io.saving import save
from xlidar.io.sondes.opening import open_sonde

__all__ = ["open_aeronet", "open_cosmic", "open_raw", "open_saber", "open_sonde", "save"]
