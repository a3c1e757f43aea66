"""Raw data in the netCDF format of EARLINET's Single Calculus Chain (SCC)."""

import datetime
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.netcdf import number
from xlidar.io.recorders.format import one_zenith_angle, warn_of_place
from xlidar.io.recorders.request import Request
from xlidar.model.arguments import ELEVATION, LATITUDE, LONGITUDE
from xlidar.model.errors import LidarError, warn
from xlidar.model.instrument import with_instrument
from xlidar.model.types import Array
from xlidar.model.variables import attributes

SIGNAL = "Raw_Lidar_Data"

_PLACE = {
    "latitude": ("Latitude_degrees_north", LATITUDE),
    "longitude": ("Longitude_degrees_east", LONGITUDE),
    "station_altitude": ("Altitude_meter_asl", ELEVATION),
}
_WAVELENGTHS = {"wavelength": "Detected_Wavelength", "emitted_wavelength": "Emitted_Wavelength"}
_DEAD_TIME_MODELS = ("nonparalyzable", "paralyzable")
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
    sample, sample_shots = _sample(values, shots)
    analog = _are_analog(sample, of_channels, labels, path, request)
    ranges = of_channels("DAQ_Range")
    scales = map(_millivolts_per_count, sample, sample_shots, ranges)
    millivolts = np.where(analog, list(scales), np.nan)
    counts = (
        values * np.where(analog, np.where(shots > 0, shots, np.nan) / millivolts, 1)[..., None]
    )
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
    for name, theirs in _WAVELENGTHS.items():
        if ((nanometres := of_channels(theirs)) > 0).any():
            coords[name] = ("channel", np.where(nanometres > 0, nanometres / 1e9, np.nan))
    if "zenith_angle" not in request.instrument:
        coords["zenith_angle"] = ((), _zenith_angle(data, scale, used))
    coords = {name: (*value, attributes(name)) for name, value in coords.items()}
    coords |= _dead_time(of_channels) | _delays(of_channels, bins)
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
    return one_zenith_angle(angles)


def _place(data: xr.Dataset, path: str, request: Request) -> dict[str, Any]:
    place: dict[str, Any] = {"station_altitude": ((), np.nan)}
    for name, (attribute, kind) in _PLACE.items():
        value = number(data.attrs.get(attribute))
        if kind.limits[0] <= value <= kind.limits[1]:
            place[name] = ((), value)
        elif not np.isnan(value) and name not in request.instrument:
            warn_of_place(path, name, value)
    return place


def _dead_time(of_channels: Callable[[str], Array]) -> dict[str, Any]:
    nanoseconds = np.maximum(np.nan_to_num(of_channels("Dead_Time")), 0)
    if not (nanoseconds > 0).any():
        return {}
    attrs = attributes("dead_time")
    kinds = set(of_channels("Dead_Time_Corr_Type")[nanoseconds > 0]) & {0, 1}
    if kinds:
        attrs["dead_time_model"] = " or ".join(_DEAD_TIME_MODELS[int(one)] for one in sorted(kinds))
    return {"dead_time": ("channel", nanoseconds / 1e9, attrs)}


def _delays(of_channels: Callable[[str], Array], bins: int) -> dict[str, Any]:
    """What `open_raw` is to apply. Without a first bin, the signal follows the pre-trigger."""
    first = of_channels("First_Signal_Rangebin")
    pre_trigger = np.where(
        of_channels("Background_Mode") == 0, of_channels("Background_High") + 1, 0
    )
    first = np.nan_to_num(np.where(np.isnan(first), pre_trigger, first))
    delay = np.nan_to_num(of_channels("Trigger_Delay")) / 1e9
    if (np.abs(first) >= bins).any() or (np.abs(delay) > 1e-2).any():
        raise BadFileError(
            f"puts its first signal bin at {np.abs(first).max():g} of {bins}, with a trigger delay "
            f"of {np.abs(delay).max():g} s, which cannot be right"
        )
    found = {"bins_before_shot": np.rint(first), "trigger_delay": delay}
    return {name: ("channel", values) for name, values in found.items() if values.any()}


def _sample(values: Any, shots: Array) -> tuple[Array, Array]:
    """A profile of each channel that tells how it was scaled, and its shots."""
    steps = np.full(shots.shape[1], np.nan_to_num(shots).min(axis=1).argmax())
    sample = np.array(values[int(steps[0])].compute(scheduler="synchronous"))
    for channel in np.flatnonzero(~np.nan_to_num(sample).any(axis=1)):
        filled = (abs(values[:, channel]) > 0).sum(axis=1).compute(scheduler="synchronous")
        steps[channel] = step = int(filled.argmax())
        sample[channel] = values[step, channel].compute(scheduler="synchronous")
    return sample, shots[steps, np.arange(steps.size)]


def _are_analog(
    sample: Array,
    of_channels: Callable[[str], Array],
    labels: Sequence[str],
    path: str,
    request: Request,
) -> Array:
    """By the user's word, else the file's, else by whether a profile has whole numbers."""
    known = np.nan_to_num(sample)
    # Converters divide counts by the shots and multiply them again.
    is_whole = np.isclose(known, np.rint(known), rtol=1e-6, atol=1e-6).all(axis=1)
    has_range, has_dead_time = of_channels("DAQ_Range") > 0, of_channels("Dead_Time") > 0
    seems = np.where(known.any(axis=1), ~is_whole & (has_range | ~has_dead_time), has_range)
    mode = of_channels("Acquisition_Mode")
    if (said := request.instrument.get("detection")) is not None:
        channels = with_instrument(
            xr.Dataset(coords={"channel": list(labels)}), {"detection": said}
        )
        mode = np.broadcast_to(channels["detection"].values != "analog", len(labels))
    stated = np.isin(mode, (0, 1))
    if (doubtful := seems & ~has_range & ~stated).any():
        warn(
            f"{path} gives no DAQ_Range for {', '.join(np.array(labels)[doubtful])}, whose values "
            "are not whole, and are taken for analog ones in mV. Say what they are with detection=."
        )
    return np.where(stated, mode == 0, seems)


def _millivolts_per_count(profile: Array, shots: float, input_range: float) -> float:
    """Analog profiles are means in mV, from an ADC of unstated size."""
    profile = profile[np.isfinite(profile)]
    if input_range > 1e-3 and np.unique(profile).size >= 8:
        for full_scale in _FULL_SCALES:
            sums = profile * shots * full_scale / input_range
            if np.abs(sums - np.rint(sums)).max() < 0.02:
                return input_range / full_scale
    return 1.0


def _without_rounding_errors(sums: Array) -> Array:
    whole = np.rint(sums)
    return np.where(np.isclose(sums, whole, rtol=1e-12, atol=0), whole, sums)
