"""Raw data in the netCDF format of EARLINET's Single Calculus Chain (SCC)."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.netcdf import number
from xlidar.io.recorders.format import warn_of_place
from xlidar.io.recorders.request import Request
from xlidar.model.arguments import ELEVATION, LATITUDE, LONGITUDE
from xlidar.model.errors import LidarError, warn
from xlidar.model.types import Array
from xlidar.model.variables import attributes

SIGNAL = "Raw_Lidar_Data"

_PLACE = {
    "latitude": ("Latitude_degrees_north", LATITUDE),
    "longitude": ("Longitude_degrees_east", LONGITUDE),
    "station_altitude": ("Altitude_meter_asl", ELEVATION),
}
_FULL_SCALES = [2**bits - less for bits in (12, 13, 14, 16) for less in (1, 0)]
_NEVER_WRITTEN = -2147483647
_LONGEST_SECONDS = 1e8


def scc_counts(data: xr.Dataset, path: str, request: Request) -> xr.Dataset:
    """The counts of an SCC file: along `range`, or along `bin` if the bin width is unknown."""
    signal = data.variables[SIGNAL]
    if signal.ndim != 3 or signal.size == 0 or signal.dtype.kind not in "fiu":
        raise BadFileError(f"has no profiles on (time, channels, points) in {SIGNAL}")
    steps, width, bins = signal.shape
    labels = _labels(data, width)
    chosen = request.chosen(labels)
    labels = [labels[index] for index in chosen]

    def of_channels(name: str) -> Array:
        return _numbers(data, name, (width,), required=False)[chosen]

    scale, start, stop = _clock(data, steps, np.nan_to_num(of_channels("id_timescale")), labels)
    # A time scale with fewer profiles than the longest one ends in fill values.
    used = np.flatnonzero(np.isfinite(start + stop))
    start, stop = start[used], stop[used]
    if not used.size or (stop < start).any() or np.abs([start, stop]).max() > _LONGEST_SECONDS:
        raise BadFileError("has start and stop times that cannot be right")
    shots = _numbers(data, "Laser_Shots", (steps, width))[used][:, chosen]
    if (shots < 0).any() or (shots >= 2**32).any():
        raise BadFileError("has Laser_Shots that cannot be right")
    values = signal.data[:, chosen][used].astype(float)
    # One profile tells how each channel was scaled.
    sample = np.asarray(values[0].compute(scheduler="synchronous"))
    millivolts = np.array(
        [
            _millivolts_per_count(*one)
            for one in zip(
                sample, shots[0], *map(of_channels, ("DAQ_Range", "Acquisition_Mode")), strict=True
            )
        ]
    )
    analog = np.isfinite(millivolts)
    counts = values * np.where(analog, shots / millivolts, 1.0)[..., None]
    counts = counts.map_blocks(_without_rounding_errors, dtype=float)

    middle = np.rint(500 * (start + stop)).astype("int64").astype("timedelta64[ms]")
    coords: dict[str, Any] = {
        "time": ("time", (_start(data) + middle).astype("datetime64[ns]")),
        "channel": ("channel", np.array(labels)),
        "duration": ("time", stop - start),
        "shots": (("time", "channel"), np.nan_to_num(shots).astype("int64")),
        "detection": ("channel", np.where(analog, "analog", "photon")),
        "millivolts_per_count": ("channel", millivolts),
        **_place(data, path, request),
    }
    if np.isfinite(nanometres := of_channels("Detected_Wavelength")).any():
        coords["wavelength"] = ("channel", nanometres / 1e9)
    if "zenith_angle" not in request.instrument:
        coords["zenith_angle"] = ((), _zenith_angle(data, scale, used))
    for name in ("First_Signal_Rangebin", "Trigger_Delay"):
        if np.nan_to_num(of_channels(name)).any():
            warn(f"{path} gives a {name}, which is not applied: range counts from the first bin.")
    coords = {name: (*value, attributes(name)) for name, value in coords.items()}
    metres = request.bin_width or _bin_width(of_channels("Raw_Data_Range_Resolution"), labels)
    if metres is None:
        dim, comment = "bin", "the file has no bin width: pass bin_width= to open_raw"
        coords[dim] = (dim, np.arange(bins), {"long_name": "bin number", "comment": comment})
    else:
        dim = "range"
        coords[dim] = (dim, (np.arange(bins) + 0.5) * metres, attributes(dim))
    return xr.Dataset({"counts": (("time", "channel", dim), counts, attributes("counts"))}, coords)


def _numbers(
    data: xr.Dataset, name: str, shape: tuple[int, ...] | None = None, *, required: bool = True
) -> Array:
    if name not in data.variables:
        if required or shape is None:
            raise BadFileError(f"has no variable {name}, which an SCC file must have")
        return np.full(shape, np.nan)
    variable = data.variables[name]
    if variable.dtype.kind not in "fiu" or shape not in (None, variable.shape):
        raise BadFileError(f"has {name} as {variable.dtype} {variable.shape}, which does not fit")
    values = variable.compute(scheduler="synchronous").values.astype(float)
    return np.where(values == _NEVER_WRITTEN, np.nan, values)


def _labels(data: xr.Dataset, width: int) -> list[str]:
    text = data.variables.get("channel_string_ID")
    if text is not None and text.shape == (width,):
        labels = [str(label) for label in text.values.astype(str)]
    else:
        labels = [f"{one:.0f}" for one in _numbers(data, "channel_ID", (width,))]
    if len(set(labels)) < width:
        raise BadFileError("gives two channels the same id")
    return labels


def _start(data: xr.Dataset) -> np.datetime64:
    date, time = (str(data.attrs.get(f"RawData_Start_{part}", "")) for part in ("Date", "Time_UT"))
    try:
        start = datetime.datetime.strptime(f"{date} {time:0>6}", "%Y%m%d %H%M%S")
    except ValueError:
        start = datetime.datetime.min
    if not time or not 1960 <= start.year < 2200:
        raise BadFileError(f"has the unreadable RawData_Start_Date and time {date!r}, {time!r}")
    return np.datetime64(start, "ms")


def _clock(
    data: xr.Dataset, steps: int, scales: Array, labels: Sequence[str]
) -> tuple[int, Array, Array]:
    """The time scale that the channels share, and its starts and stops in seconds."""
    starts = _numbers(data, "Raw_Data_Start_Time")
    stops = _numbers(data, "Raw_Data_Stop_Time", starts.shape)
    if starts.ndim != 2 or len(starts) != steps or not set(scales) <= set(range(starts.shape[1])):
        raise BadFileError("has time scales that do not fit its profiles")
    both = np.stack([starts, stops])[..., scales.astype(int)]
    if not np.array_equal(both, np.broadcast_to(both[..., :1], both.shape), equal_nan=True):
        raise LidarError(f"The channels have different times. {_groups(scales, labels)}")
    return int(scales[0]), both[0, :, 0], both[1, :, 0]


def _groups(values: Array, labels: Sequence[str]) -> str:
    groups: dict[str, list[str]] = {}
    for value, label in zip(values, labels, strict=True):
        groups.setdefault(str(value), []).append(label)
    return f"Open one group at a time: {' or '.join(f'channels={g}' for g in groups.values())}."


def _bin_width(widths: Array, labels: Sequence[str]) -> float | None:
    if np.isnan(widths).all():
        return None
    if not (widths == widths[0]).all():
        raise LidarError(f"The channels differ in bin width. {_groups(widths, labels)}")
    if not 0 < widths[0] <= 15e3:
        raise BadFileError(f"gives the bin width {widths[0]:g} m; pass the right bin_width=")
    return float(widths[0])


def _zenith_angle(data: xr.Dataset, scale: int, used: Array) -> float:
    angles = _numbers(data, "Laser_Pointing_Angle").ravel()
    if angles.size > 1:
        shape = data.variables["Raw_Data_Start_Time"].shape
        indices = _numbers(data, "Laser_Pointing_Angle_of_Profiles", shape)[used, scale]
        angles = np.unique(angles[np.isin(np.arange(angles.size), indices)])
    if angles.size != 1 or not 0 <= angles[0] < 90:
        raise LidarError(
            f"Its zenith angles, {angles[:12].tolist()}, give no one set of altitudes. Pass "
            "zenith_angle=, and select the profiles that were taken at that angle."
        )
    return float(angles[0])


def _place(data: xr.Dataset, path: str, request: Request) -> dict[str, Any]:
    place: dict[str, Any] = {"station_altitude": ((), np.nan)}
    for name, (attribute, kind) in _PLACE.items():
        value = number(data.attrs.get(attribute))
        if kind.limits[0] <= value <= kind.limits[1]:
            place[name] = ((), value)
        elif not np.isnan(value) and name not in request.instrument:
            warn_of_place(path, name, value)
    return place


def _millivolts_per_count(profile: Array, shots: float, input_range: float, mode: float) -> float:
    """NaN for photon counts. Analog profiles are means in mV, from an ADC of unstated size."""
    profile = profile[np.isfinite(profile)]
    counted = profile.any() and not (profile % 1).any()
    if not (mode == 0 if mode in (0, 1) else input_range > 0 and not counted):
        return np.nan
    if input_range > 1e-3 and np.unique(profile).size >= 8:
        for full_scale in _FULL_SCALES:
            sums = profile * shots * full_scale / input_range
            if np.abs(sums - np.rint(sums)).max() < 0.02:
                return input_range / full_scale
    return 1.0


def _without_rounding_errors(sums: Array) -> Array:
    whole = np.rint(sums)
    return np.where(np.isclose(sums, whole, rtol=1e-12, atol=0), whole, sums)
