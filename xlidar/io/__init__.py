"""Read the files of recorders, sondes and satellites, one module a format, and write products."""

from xlidar.io.archive.open_raw import open_raw
from xlidar.io.references.aeronet import open_aeronet
from xlidar.io.references.cosmic import open_cosmic
from xlidar.io.references.saber import open_saber
from xlidar.io.references.sondes.open_sonde import open_sonde
from xlidar.io.store.save import save

__all__ = ["open_aeronet", "open_cosmic", "open_raw", "open_saber", "open_sonde", "save"]
