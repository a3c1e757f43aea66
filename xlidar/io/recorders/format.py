"""What the module of a raw format provides, whatever its files look like."""

import datetime
import math
import re
from collections.abc import Callable, Sequence
from typing import BinaryIO, NamedTuple

from xlidar.io.files.errors import BadFileError
from xlidar.model.errors import warn
from xlidar.model.types import Array

#: Formats are told from this many bytes at the start of a file.
HEAD_BYTES = 4096


class Channel(NamedTuple):
    """One profile in a file, in SI units. What the file does not say is NaN or empty."""

    label: str
    #: Where the values start, in bytes from the end of the header.
    offset: int
    bins: int
    bin_width: float
    shots: int
    detection: str
    wavelength: float = math.nan
    polarization: str = ""
    millivolts_per_count: float = math.nan
    #: False for a record that is no lidar signal, which is read only when asked for by label.
    is_signal: bool = True
    #: How late the signal is, in the recorder's primary bins, which may be finer than these.
    bin_shift: float = 0.0


class Header(NamedTuple):
    """What a file says about itself. Times are as the recorder's clock showed them."""

    path: str
    file_bytes: int
    header_bytes: int
    channels: tuple[Channel, ...]
    start: datetime.datetime
    stop: datetime.datetime | None = None
    latitude: float = math.nan
    longitude: float = math.nan
    station_altitude: float = math.nan
    zenith_angle: float = 0.0
    site: str = ""


class Format(NamedTuple):
    """A raw format. Its functions are module-level ones, so that dask can pickle them."""

    name: str
    #: A type that holds every value that a file can.
    dtype: str
    #: How recorders name such files, which tells a ruined file from a stray one.
    usual_name: re.Pattern[str]
    #: Whether a file that starts with these bytes is of this format.
    recognises: Callable[[bytes], bool]
    #: Takes the path, the first bytes and the size of a file.
    read_header: Callable[[str, bytes, int], Header]
    #: Takes the bytes of a whole file, and gives the values of the channels asked for.
    read_counts: Callable[[bytes, Header, Sequence[Channel]], list[Array]]
    #: Looks for damage behind the header of an open file: at its end, or if told so throughout.
    check_body: Callable[[BinaryIO, Header, bool], None] | None = None


def check_size(found: int, promised: int) -> None:
    """Refuse a file whose length is not what its header implies."""
    if found != promised:
        cause = "is cut short" if found < promised else "is too long"
        raise BadFileError(f"{cause}: it has {found} bytes, where its header implies {promised}")


def warn_of_place(path: str, name: str, value: float) -> None:
    """Tell of a latitude, longitude or station altitude that is impossible."""
    warn(
        f"{path} gives the {name} {value:g}, which cannot be right and is left unknown. "
        f"Pass {name}= to open_raw."
    )
