"""Pre-processed signals of EARLINET's Single Calculus Chain (ELPP)."""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.errors import BadFileError
from xlidar.io.recorders.format import one_zenith_angle
from xlidar.io.recorders.request import Request
from xlidar.model.flags import FLAG_DTYPE, Flag
from xlidar.model.types import Array
from xlidar.model.variables import attributes

SIGNAL = "range_corrected_signal"

_PROFILES = ("time", "channel", "level")
_WAVELENGTHS = {"wavelength": "detection", "emitted_wavelength": "emission"}
#: Values of `detection_mode`, `polarization_channel_geometry` and `..._configuration`.
_ANALOG, _REFLECTED, _AT_0_DEGREES, _AT_90_DEGREES = 1, 2, 1, 2


def is_elpp(data: xr.Dataset) -> bool:
    """Whether a netCDF file is one of these."""
    return SIGNAL in data.variables and f"{SIGNAL}_emission_wavelength" in data.variables


def elpp_signal(data: xr.Dataset, request: Request) -> xr.Dataset:
    """The range-corrected signals of a file along `range`, with their statistical errors."""
    signal = _variable(data, SIGNAL, *_PROFILES)
    if not signal.size:
        raise BadFileError(f"has no profiles in {SIGNAL}")
    labels = _labels(data)
    # The chain's error is its own estimate, and is not held against the scatter as ours are.
    error = _variable(data, f"{SIGNAL}_statistical_error", *_PROFILES)
    fields = {SIGNAL: signal, f"{SIGNAL}_uncertainty": error}
    if "cloud_mask" in data.variables:
        cloudy = _variable(data, "cloud_mask", "time", "level") > 0
        flag = cloudy.astype(FLAG_DTYPE) * FLAG_DTYPE(Flag.CLOUD.value)
        fields["quality_flag"] = flag.set_dims(signal.sizes).transpose(*_PROFILES)
    mode = _numbers(data, f"{SIGNAL}_detection_mode", "channel", optional=True)
    coords: dict[str, Any] = {
        **_clock(data),
        "channel": ("channel", np.array(labels)),
        "range": ("range", _numbers(data, "range", "level")),
        "detection": ("channel", np.where(mode == _ANALOG, "analog", "photon")),
        **_polarization(data),
    }
    if "shots" in data.variables:
        coords["shots"] = ("time", np.nan_to_num(_numbers(data, "shots", "time")).astype("int64"))
    for name, theirs in _WAVELENGTHS.items():
        coords[name] = ("channel", _numbers(data, f"{SIGNAL}_{theirs}_wavelength", "channel") / 1e9)
    for name in ("latitude", "longitude", "station_altitude"):
        coords[name] = ((), _numbers(data, name, optional=True))
    if "zenith_angle" not in request.instrument:
        coords["zenith_angle"] = ((), _zenith_angle(data))
    if site := str(data.attrs.get("location", "")).strip():
        coords["site"] = ((), site)
    dims = ("time", "channel", "range")
    return xr.Dataset(
        {name: (dims, field.data, attributes(name)) for name, field in fields.items()},
        {name: (*value, attributes(name)) for name, value in coords.items()},
    ).isel(channel=request.chosen(labels))


def _variable(data: xr.Dataset, name: str, *dims: str) -> xr.Variable:
    if name not in data.variables:
        raise BadFileError(f"has no variable {name}, which an ELPP file must have")
    variable = data.variables[name].to_base_variable()
    if variable.dtype.kind not in "fiu" or sorted(map(str, variable.dims)) != sorted(dims):
        raise BadFileError(f"has {name} as {variable.dtype} {variable.dims}, which does not fit")
    return variable.transpose(*dims)


def _numbers(data: xr.Dataset, name: str, *dims: str, optional: bool = False) -> Array:
    if optional and name not in data.variables:
        return np.full([data.sizes[dim] for dim in dims], np.nan)
    return _variable(data, name, *dims).compute(scheduler="synchronous").values.astype(float)


def _labels(data: xr.Dataset) -> list[str]:
    names = data.variables.get(f"{SIGNAL}_channel_name")
    if names is None or names.dims != ("channel",):
        return [str(index) for index in range(data.sizes["channel"])]
    labels = [str(label).strip() for label in names.values.astype(str)]
    if len(set(labels)) < len(labels):
        raise BadFileError("gives two channels the same name")
    return labels


def _clock(data: xr.Dataset) -> dict[str, Any]:
    """The file's `time` is the start of each profile, so the middle is taken from the bounds."""
    bounds = _numbers(data, "time_bounds", "time", "nv")
    units = str(_variable(data, "time", "time").attrs.get("units"))
    if not units.startswith("seconds since 1970-01-01"):
        raise BadFileError(f"has times in {units!r}, and not in seconds since 1970")
    start, stop = bounds[:, 0], bounds[:, -1]
    if not ((start > 0) & (start <= stop) & (stop < 7e9)).all():
        raise BadFileError("has time_bounds that cannot be right")
    middle = np.rint(500 * (start + stop)).astype("int64").astype("datetime64[ms]")
    return {"time": ("time", middle.astype("datetime64[ns]")), "duration": ("time", stop - start)}


def _zenith_angle(data: xr.Dataset) -> float:
    angles = _numbers(data, "laser_pointing_angle", "angle")
    if angles.size > 1:
        used = _numbers(data, "laser_pointing_angle_of_profiles", "time")
        angles = np.unique(angles[np.isin(np.arange(angles.size), used)])
    return one_zenith_angle(angles)


def _polarization(data: xr.Dataset) -> dict[str, Any]:
    """Each channel's label and crosstalk, and the calibration of the pair that it belongs to."""
    g, h, angle = (
        _numbers(data, f"polarization_{name}", "channel", optional=True)
        for name in ("crosstalk_parameter_g", "crosstalk_parameter_h", "channel_configuration")
    )
    # A channel sees G + H a of the echo. The angle is only nominal: a total channel may have 0.
    known = np.isfinite(g + h)
    cross = np.where(known, h < -g / 2, angle == _AT_90_DEGREES)
    parallel = np.where(known, h > g / 2, angle == _AT_0_DEGREES)
    total = known | (angle == _AT_0_DEGREES + _AT_90_DEGREES)
    found = {
        "polarization": np.select([cross, parallel, total], ["cross", "parallel", "total"], ""),
        "crosstalk_g": g,
        "crosstalk_h": h,
    }
    if "polarization_gain_factor" in data.variables:
        found |= _calibration(data, cross)
    return {name: ("channel", values) for name, values in found.items()}


def _calibration(data: xr.Dataset, cross: Array) -> dict[str, Array]:
    """The file's gain is reflected over transmitted, and still to be divided by its correction."""

    def of_pairs(name: str) -> Array:
        return _numbers(data, f"polarization_gain_factor{name}", "depolarization", optional=True)

    factor, correction = of_pairs(""), np.nan_to_num(of_pairs("_correction"), nan=1.0)
    factor, correction = (np.where(one > 0, one, np.nan) for one in (factor, correction))
    variance = sum(
        np.nan_to_num(of_pairs(f"{name}_{kind}_error") / value) ** 2
        for name, value in (("", factor), ("_correction", correction))
        for kind in ("statistical", "systematic")
    )
    pair = _numbers(data, "depolarization_calibration_index", "channel", optional=True)
    geometry = _numbers(data, "polarization_channel_geometry", "channel", optional=True)
    air = np.full(factor.shape, np.nan)
    if "molecular_depolarization_ratio" in data.variables:
        dims = ("depolarization", "time", "level")
        profiles = _variable(data, "molecular_depolarization_ratio", *dims)
        air = profiles.isel(time=0).compute(scheduler="synchronous").mean("level").values
    names = ("gain_ratio", "gain_ratio_uncertainty", "molecular_depolarization")
    found = {name: np.full(cross.shape, np.nan) for name in names}
    for index, gain in enumerate(factor / correction):
        members = pair == index
        if (members & cross).sum() == 1:
            ratio = gain if geometry[members & cross][0] == _REFLECTED else 1 / gain
            values = (ratio, ratio * np.sqrt(variance)[index], air[index])
            for name, value in zip(names, values, strict=True):
                found[name][members] = value
    return found
