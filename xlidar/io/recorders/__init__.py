"""The formats in which lidars record their signals, one module each."""

from xlidar.io.recorders.licel import LICEL
from xlidar.io.recorders.licel_ascii import LICEL_ASCII
from xlidar.io.recorders.mcs import MCS

#: The formats with a file for each accumulation. `xlidar.extend.register_format` adds to them.
FORMATS = {form.name: form for form in (LICEL, MCS, LICEL_ASCII)}
