"""Build the Dataset of counts from the headers of files of any format."""

from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr

from xlidar.io.archive.arrange import common_bin_width, require_same
from xlidar.io.archive.batches import lazy_counts
from xlidar.io.archive.scan import Record
from xlidar.io.recorders.format import Channel, warn_of_place
from xlidar.model.arguments import ELEVATION, LATITUDE, LONGITUDE, ZENITH_ANGLE
from xlidar.model.axes import with_geometry
from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.model.variables import attributes

_PLACE = {"latitude": LATITUDE, "longitude": LONGITUDE, "station_altitude": ELEVATION}
_DROPPED_IF_UNKNOWN = ("duration", "wavelength", "latitude", "longitude")
#: Padding may make an array this many times what the files hold, once it is beyond a small size.
_MAX_PADDING, _SMALL = 100, 2**22


def assemble(
    rows: Sequence[Sequence[Record]], labels: Sequence[str], overridden: Collection[str]
) -> xr.Dataset:
    """Lazy counts and their coordinates. What is `overridden` is neither checked nor trusted."""
    records = [record for row in rows for record in row]
    width = common_bin_width(records, labels)
    file_of, channel_of, channels = _sources(rows, labels)
    present = file_of >= 0

    def of_channels(name: str) -> Array:
        return np.array([getattr(one, name) for one in channels])[channel_of]

    cells = {
        name: of_channels(name)
        for name in ("wavelength", "polarization", "detection", "millivolts_per_count")
    }
    if any(one.bin_shift for one in channels):
        cells["bin_shift"] = of_channels("bin_shift")
    cells["duration"] = np.array([record.duration for record in records])[file_of]
    cells |= {name: values[file_of] for name, values in _place(records, overridden).items()}
    coords = {name: _collapsed(values, present) for name, values in cells.items()}
    for name in _DROPPED_IF_UNKNOWN:
        if np.isnan(coords[name][1]).all():
            del coords[name]
    if "wavelength" not in coords and (coords["polarization"][1] == "").all():
        del coords["polarization"]

    lengths = np.where(present, of_channels("bins"), 0)
    bins = int(lengths.max())
    if lengths.size * bins > max(_MAX_PADDING * int(lengths.sum()), _SMALL):
        longest = records[file_of.flat[lengths.argmax()]].header.path
        raise LidarError(
            f"{longest} has a profile of {bins} bins, and padding the rest to that length would "
            f"take over {_MAX_PADDING} times their size. Choose files or channels= that match."
        )
    milliseconds = np.rint([1e3 * row[0].time for row in rows]).astype("int64")
    coords |= {
        "time": (("time",), milliseconds.astype("datetime64[ms]").astype("datetime64[ns]")),
        "channel": (("channel",), np.array(labels)),
        "range": (("altitude",), (np.arange(bins) + 0.5) * width),
        "shots": (("time", "channel"), np.where(present, of_channels("shots"), 0)),
    }
    counts = lazy_counts(rows, labels, bins, complete=bool((lengths == bins).all()))
    return with_geometry(
        xr.Dataset(
            {"counts": (("time", "channel", "altitude"), counts, attributes("counts"))},
            {name: (*value, attributes(name)) for name, value in coords.items()},
        )
    )


def _sources(
    rows: Sequence[Sequence[Record]], labels: Sequence[str]
) -> tuple[Array, Array, list[Channel]]:
    """For each (time, channel) the number of its file, or -1, and its place in a channel list."""
    column = {label: index for index, label in enumerate(labels)}
    file_of = np.full((len(rows), len(labels)), -1)
    channel_of = np.zeros_like(file_of)
    channels: dict[Channel, int] = {}
    in_order = ((step, record) for step, row in enumerate(rows) for record in row)
    for number, (step, record) in enumerate(in_order):
        for one in record.header.channels:
            if one.label in column:
                file_of[step, column[one.label]] = number
                channel_of[step, column[one.label]] = channels.setdefault(one, len(channels))
    return file_of, channel_of, list(channels)


def _place(records: Sequence[Record], overridden: Collection[str]) -> dict[str, Array]:
    """The position and pointing in each file."""
    place = {}
    for name, kind in _PLACE.items():
        if name in overridden:
            place[name] = np.full(len(records), np.nan)
            continue
        values = np.array([getattr(record.header, name) for record in records])
        wrong = (values < kind.limits[0]) | (values > kind.limits[1])
        if wrong.any():
            path = records[int(wrong.argmax())].header.path
            warn_of_place(path, name, values[wrong][0])
        place[name] = np.where(wrong, np.nan, values)
    if "station_altitude" not in overridden:
        fix = "by its files or period=, or pass station_altitude= if the headers are wrong"
        require_same(records, "station altitude", lambda r: f"{r.header.station_altitude} m", fix)
    zenith = 0.0
    if "zenith_angle" not in overridden:
        fix = "with pointing= its angle, or pass zenith_angle= if the headers are wrong"
        require_same(records, "zenith angle", lambda r: f"{r.header.zenith_angle + 0.0} deg", fix)
        zenith = records[0].header.zenith_angle + 0.0
        # Where vertical is written -90, another negative angle may count from the horizon.
        if not 0 <= zenith <= ZENITH_ANGLE.limits[1]:
            raise LidarError(
                f"{records[0].header.path} gives the zenith angle {zenith:g}, from which no "
                "altitudes follow for certain. Pass the angle from the vertical as zenith_angle=."
            )
    return place | {"zenith_angle": np.full(len(records), zenith)}


def _collapsed(values: Array, present: Array) -> tuple[tuple[str, ...], Array]:
    """Values on (time, channel), on the fewest dimensions that tell the `present` ones apart."""
    by_channel = values[present.argmax(axis=0), np.arange(values.shape[1])]
    by_time = values[np.arange(values.shape[0]), present.argmax(axis=1)]
    numeric = values.dtype.kind == "f"
    for dims, few in (((), by_time[:1]), (("channel",), by_channel), (("time",), by_time[:, None])):
        spread = np.broadcast_to(few, values.shape)
        if np.array_equal(spread[present], values[present], equal_nan=numeric):
            return dims, few.reshape((-1,) * len(dims))
    return ("time", "channel"), np.where(present, values, np.nan) if numeric else values
