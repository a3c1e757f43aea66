"""What the module of a raw format provides, whatever its files look like."""

import datetime
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.model.errors import LidarError, warn
from xlidar.model.types import Array

#: Formats are told from this many bytes at the start of a file.
HEAD_BYTES = 4096


class Channel(NamedTuple):
    """One profile in a file. What the file does not say is NaN or empty.

    Attributes
    ----------
    offset
        Where the values start, in bytes from the end of the header.
    bin_width, wavelength
        In metres.
    detection
        "photon" or "analog".
    is_signal
        False for a record that is no lidar signal, which is read only when asked for by label.
    bin_shift
        How late the signal is, in the recorder's primary bins, which may be finer than these.
    is_profile
        False for a record with one value a shot, such as a photodiode's.
    laser
        Which one it records, where the format tells.

    Examples
    --------
    >>> from xlidar.extend import Channel
    >>> channel = Channel("main", 0, bins=4000, bin_width=7.5, shots=3000, detection="photon")
    >>> channel.bins * channel.bin_width
    30000.0
    """

    label: str
    offset: int
    bins: int
    bin_width: float
    shots: int
    detection: str
    wavelength: float = math.nan
    polarization: str = ""
    millivolts_per_count: float = math.nan
    is_signal: bool = True
    bin_shift: float = 0.0
    is_profile: bool = True
    laser: str = ""


class Header(NamedTuple):
    """What a file says about itself.

    Attributes
    ----------
    start, stop
        As the recorder's clock showed them, without a time zone.
    latitude, longitude, zenith_angle
        In degrees.
    station_altitude
        In metres.
    firing_time
        The seconds that the shots take at the laser's rate, against which `stop` is checked.
    first_byte, others
        For a file of several accumulations: where this one starts, and the headers of the later
        ones. `file_bytes` and `header_bytes` then count from `first_byte`.

    Examples
    --------
    >>> from datetime import datetime
    >>> from xlidar.extend import Channel, Header
    >>> channel = Channel("main", 0, bins=4000, bin_width=7.5, shots=3000, detection="photon")
    >>> header = Header("night.raw", 16020, 20, (channel,), start=datetime(2024, 3, 1, 20))
    >>> header.zenith_angle, header.latitude
    (0.0, nan)
    """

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
    firing_time: float = math.nan
    first_byte: int | None = None
    others: tuple["Header", ...] = ()


class Format(NamedTuple):
    """A raw format. Its functions are module-level ones, so that dask can pickle them.

    Attributes
    ----------
    dtype
        A type that holds every value that a file can.
    usual_name
        How recorders name such files, which tells a ruined file from a stray one.
    recognises
        Takes the first 4096 bytes of a file, and says whether it is of this format.
    read_header
        Takes the path, those bytes and the size of the file.
    read_counts
        Takes the bytes of a whole file, and gives the values of the channels asked for. It runs
        when the data are computed, which is too late for ``on_error="skip"``.
    check_body
        Takes an open file and its header, and raises `BadFileError` for damage at its end; or, if
        its last argument is true, anywhere. Such a file can still be skipped.

    Examples
    --------
    A made-up format has a tag of four bytes, then a byte for each bin.

    >>> import re
    >>> from datetime import datetime
    >>> from xlidar.extend import Channel, Format, Header
    >>> def recognises(head):
    ...     return head.startswith(b"TINY")
    >>> def read_header(path, head, size):
    ...     channel = Channel("main", 0, size - 4, 150.0, 3000, "photon")
    ...     return Header(path, size, 4, (channel,), datetime(2024, 3, 1))
    >>> def read_counts(content, header, channels):
    ...     return [list(content[4:])]
    >>> form = Format("tiny", "int64", re.compile(".*tiny"), recognises, read_header, read_counts)
    >>> form.read_header("a.tiny", b"TINY", 104).channels[0].bins
    100
    """

    name: str
    dtype: str
    usual_name: re.Pattern[str]
    recognises: Callable[[bytes], bool]
    read_header: Callable[[str, bytes, int], Header]
    read_counts: Callable[[bytes, Header, Sequence[Channel]], list[Array]]
    check_body: Callable[[BinaryIO, Header, bool], None] | None = None


def supervised(form: Format) -> Format:
    """A format from outside the package, with what its functions return checked."""
    return form._replace(
        read_header=functools.partial(_checked_header, form),
        read_counts=functools.partial(_checked_counts, form),
    )


def _checked_header(form: Format, path: str, head: bytes, size: int) -> Header:
    header = form.read_header(path, head, size)
    channels = header.channels
    faults = {
        "two channels with one label": len({one.label for one in channels}) < len(channels),
        "a detection other than 'photon' or 'analog'": any(
            one.detection not in ("photon", "analog") for one in channels
        ),
        "a wavelength that is not in metres": any(one.wavelength > 1e-3 for one in channels),
        "a time with a zone, which is for timezone= to give": any(
            time is not None and time.tzinfo is not None for time in (header.start, header.stop)
        ),
    }
    if fault := next((text for text, found in faults.items() if found), None):
        raise BadFileError(f"has, as the format {form.name!r} reads it, {fault}")
    return header


def _checked_counts(
    form: Format, content: bytes, header: Header, channels: Sequence[Channel]
) -> list[Array]:
    counts = [np.asarray(values) for values in form.read_counts(content, header, channels)]
    shapes, due = [values.shape for values in counts], [(one.bins,) for one in channels]
    if shapes != due:
        raise BadFileError(f"gives counts of the shapes {shapes}, where its header says {due}")
    with np.errstate(invalid="ignore"):
        is_whole = np.dtype(form.dtype).kind in "iu"
        if is_whole and any((values.astype(form.dtype) != values).any() for values in counts):
            raise BadFileError(f"has counts that the format's dtype, {form.dtype}, cannot hold")
    return counts


def check_size(found: int, promised: int) -> None:
    """Refuse a file whose length is not what its header implies.

    Examples
    --------
    >>> from xlidar.extend import BadFileError, check_size
    >>> check_size(4096, 4096)
    >>> try:
    ...     check_size(5000, 4096)
    ... except BadFileError as error:
    ...     print(error)
    is too long: it has 5000 bytes, where its header implies 4096
    """
    if found != promised:
        cause = "is cut short" if found < promised else "is too long"
        raise BadFileError(f"{cause}: it has {found} bytes, where its header implies {promised}")


def warn_of_place(path: str, name: str, value: float) -> None:
    """Tell of a latitude, longitude or station altitude that is impossible."""
    warn(
        f"{path} gives the {name} {value:g}, which cannot be right and is left unknown. "
        f"Pass {name}= to open_raw."
    )


def one_zenith_angle(angles: Array) -> float:
    """The zenith angle that all of a file's profiles must share."""
    if angles.size != 1 or not 0 <= angles[0] < 90:
        raise LidarError(
            f"Its zenith angles, {angles[:12].tolist()}, give no one set of altitudes. Pass "
            "zenith_angle=, and select the profiles that were taken at that angle."
        )
    return float(angles[0])
