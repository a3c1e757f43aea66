"""Coordinates that survive selection and concatenation, and that sums and interpolation spoil.

A witness holds codes along one axis. xarray drops it in `resample`, `sum` and `mean`, and averages
it in `coarsen` and `interp`, which gives numbers that are no codes. A scalar beside the two says
that they were there, and its attributes say how the data were then sampled.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.axes import has_dates
from xlidar.model.instrument import peek
from xlidar.model.types import Array
from xlidar.model.variables import COORDINATES, attributes
from xlidar.numerics.running import median

MARK, OF_TIME, OF_ALTITUDE = WITNESSES = ("witness", "time_witness", "altitude_witness")

#: A code is a number below `_NUMBERS` times `_DIGITS`, plus a check digit. Saved files hold them.
_NUMBERS, _DIGITS = 1021, 32
_CODES = (_DIGITS * np.arange(_NUMBERS) + np.arange(_NUMBERS) ** 3 % _NUMBERS % 29 + 1).astype("i2")
_IS_SOUND = np.bincount([0, *_CODES], minlength=2**16) > 0
#: The attributes of the scalar that go with each witness.
_OF_SHOTS = ("shots", "first_shots", "first_integer")
_RECORDS = {OF_TIME: ("along", "profiles", "interval"), OF_ALTITUDE: ("bin_height",)}


def is_uneven(witness: Array) -> bool:
    """Whether evenly spaced bins repeat or skip codes unevenly, as after a nearest neighbour."""
    steps = np.diff(np.where(witness > 0, witness // _DIGITS, np.nan)) % _NUMBERS
    steps = steps[np.isfinite(steps)]
    return bool(steps.size and (steps.min() == 0 or steps.min() < steps.max()))


def is_mean_of(witness: Array, count: int) -> bool:
    """Whether the middle of a witness holds the means of each `count` codes in a row."""
    middle = witness[max(witness.size // 2 - 4, 0) :][:8]
    places = np.arange(_NUMBERS)[:, None, None] + np.arange(middle.size * count).reshape(-1, count)
    places = np.concatenate([places, places[:, ::-1]])
    # Saving may have rounded them.
    return bool((np.abs(_CODES[places % _NUMBERS].mean(axis=2) - middle) < 0.51).all(axis=1).any())


def is_even(data: xr.Dataset) -> bool:
    """Whether the altitudes are evenly spaced."""
    steps = np.diff(data.variables["altitude"].values)
    return bool(steps.size and np.ptp(steps) < 1e-3 * steps.min())


def is_spoilt(witness: Array) -> bool:
    """Whether a value is no code. Padding leaves NaN, or 0 once it is saved as an integer."""
    if witness.dtype == np.int16:
        return not _IS_SOUND[witness].all()
    return not np.isin(witness[np.abs(witness) > 0], _CODES).all()


def witnessed(data: xr.Dataset, *names: str) -> xr.Dataset:
    """The data with fresh witnesses: those named, or both."""
    names = names or (OF_TIME, OF_ALTITUDE)
    return _with(data, names, _fresh(data, names))


def _fresh(data: xr.Dataset, names: tuple[str, ...]) -> dict[str, xr.Variable]:
    before = data.variables[MARK].attrs if MARK in data.coords else {}
    renewed = {key for name in names for key in _RECORDS[name]}
    record = {key: value for key, value in before.items() if key not in renewed}
    coords = {}
    if OF_TIME in names:
        coords[OF_TIME] = _of_time(data)
        record |= _sampling(data)
    if OF_ALTITUDE in names and "altitude" in data.indexes and data.sizes["altitude"] > 1:
        z, height = data.variables["altitude"].values, _middle_height(data)
        # Numbered from sea level, so that parts of one grid agree. Centres often lie at halves.
        numbers = int(np.floor(z[0] / height + 0.26)) + np.arange(z.size)
        coords[OF_ALTITUDE] = xr.Variable("altitude", _CODES[numbers % _NUMBERS])
        record["bin_height"] = height
    coords[MARK] = xr.Variable((), np.int8(1), record)
    for name, variable in coords.items():
        variable.attrs |= attributes(name)
    return coords


def _with(data: xr.Dataset, names: tuple[str, ...], coords: dict[str, xr.Variable]) -> xr.Dataset:
    data = data.drop_vars(names, errors="ignore").assign_coords(coords)  # a shallow copy
    for variable in data.data_vars.variables.values():
        # Selection keeps the encoding and a reduction loses it; xarray never writes this key.
        variable.encoding = {**variable.encoding, "original_shape": variable.shape}
    return data


def _of_time(data: xr.Dataset) -> xr.Variable:
    """Codes from the dates. They lie along channels too, so that a sum of those drops them."""
    axis = _axis(data)
    codes = xr.Variable((), _CODES[0])
    if axis in data.coords and data.variables[axis].dtype.kind == "M":
        dates = data.variables[axis]
        seconds = dates.values.astype("datetime64[s]").astype(np.int64)
        codes = xr.Variable(dates.dims, _CODES[seconds % _NUMBERS])
    elif axis not in data.dims and "counts" not in data.data_vars:
        return codes
    held = {dim for variable in data.data_vars.variables.values() for dim in variable.dims}
    if "measurement_response" in data.data_vars:  # one profile from all channels
        held = set(data.variables["measurement_response"].dims)
    dims = [d for d in data.dims if d in held and (d in (axis, "channel") or d not in COORDINATES)]
    order = sorted({*dims, *codes.dims}, key=lambda dim: (dim != axis, str(dim)))
    return codes.set_dims({dim: data.sizes[dim] for dim in order}).copy()


def _axis(data: xr.Dataset) -> str:
    return "night" if "night" in data.coords and "time" not in data.coords else "time"


def _sampling(data: xr.Dataset) -> dict[str, Any]:
    both = {"time", "night"} <= set(data.dims)
    record: dict[str, Any] = {"along": "time and night" if both else _axis(data)}
    if "counts" in data.data_vars:
        record |= {"profiles": np.int32(data.sizes.get("time", 1)), "interval": _interval(data)}
    return record


def with_recorded_shots(data: xr.Dataset) -> xr.Dataset:
    """Note the most shots in a recorded profile, and what the counts were like at first."""
    known = "shots" in data.coords and data.variables["shots"].chunks is None
    if not (known and MARK in data.coords and "counts" in data.data_vars):
        return data
    count = profiles_in_one(data) if Testimony.of(data).in_time else 1
    shots = float(np.fmax.reduce(data.variables["shots"].values, axis=None)) / count
    is_integer = np.int8(data["counts"].dtype.kind in "iu")
    record = {"first_shots": shots, "first_integer": is_integer, **recorded(data), "shots": shots}
    return data.assign_coords({MARK: ((), np.int8(1), record)})


def passed_on(before: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """A step's result with witnesses. Sound ones stay where their axis does, so the two merge."""
    names, testimony, record = (OF_TIME, OF_ALTITUDE), Testimony.of(before), recorded(before)
    coords = _fresh(result, names)
    for name, axis, mixed in (
        (OF_TIME, "time", testimony.in_time),
        (OF_ALTITUDE, "altitude", testimony.in_altitude),
    ):
        held = name in before.coords and name in coords
        if mixed or not (held and axis in before.coords and axis in result.coords):
            continue
        if not np.array_equal(before.variables[axis].values, result.variables[axis].values):
            continue
        old, new = before.variables[name], coords[name]
        old = old.isel({dim: 0 for dim in old.dims if dim != axis})
        if old.dims == before.variables[axis].dims and old.dtype == new.dtype:
            coords[name] = xr.Variable(new.dims, old.set_dims(dict(new.sizes)).data, new.attrs)
            keys = ("bin_height",) if axis == "altitude" else _OF_SHOTS * ("counts" in result)
            coords[MARK].attrs |= {key: record[key] for key in keys if key in record}
    return _with(result, names, coords)


def _interval(data: xr.Dataset) -> float:
    """The usual seconds from one profile to the next; NaN if there are not two."""
    if not has_dates(data) or data.sizes.get("time", 1) < 2:
        return np.nan
    steps = np.abs(np.diff(data.variables["time"].values) / np.timedelta64(1, "s"))
    return median(steps[steps > 0]) if (steps > 0).any() else np.nan


def _middle_height(data: xr.Dataset) -> float:
    z = data.variables["altitude"].values
    return float(z[z.size // 2] - z[z.size // 2 - 1])


@dataclass(frozen=True)
class Testimony:
    """What the witnesses say. Data that never had any are taken as they come."""

    #: Whether profiles, and whether bins, have been summed, averaged or interpolated.
    in_time: bool = False
    in_altitude: bool = False
    #: The lazy witnesses that only their values can convict.
    unheard: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: xr.Dataset) -> "Testimony":
        """Hear them, without computing."""
        present = [name for name in (OF_TIME, OF_ALTITUDE) if name in data.coords]
        if MARK not in data.coords and not present:
            return cls()
        record = recorded(data)
        # A product's values for each night leave those for each profile, and its witness, behind.
        by_night = "night" in data.coords and record.get("along") == "time and night"
        expected = {
            OF_TIME: not (by_night and "time" not in data.coords),
            OF_ALTITUDE: "bin_height" in record and _holds_profiles(data),
        }
        verdicts = {name: _verdict(data, name, expected[name]) for name in expected}
        unheard = tuple(name for name, verdict in verdicts.items() if verdict is None)
        return cls(bool(verdicts[OF_TIME]), bool(verdicts[OF_ALTITUDE]), unheard)

    @property
    def mixed(self) -> bool:
        """Along either axis."""
        return self.in_time or self.in_altitude


#: What lies along altitude unless the user has selected or averaged that away, main ones first.
PROFILES = (
    "counts",
    "air_temperature",
    "air_density",
    "number_density",
    "relative_density",
    "perturbation",
    "aerosol_backscatter",
    "aerosol_extinction",
    "range_corrected_signal",
)


def _holds_profiles(data: xr.Dataset) -> bool:
    return "altitude" in data.dims or any(name in data.data_vars for name in PROFILES)


def _verdict(data: xr.Dataset, name: str, expected: bool) -> bool | None:
    if name not in data.coords:
        return expected and not _was_selected(data)
    witness = data.variables[name]
    if (values := peek(witness)) is not None:
        along_bins = witness.dims == ("altitude",) and "altitude" in data.indexes
        return is_spoilt(values) or (along_bins and is_even(data) and is_uneven(values))
    # Padding makes the codes single precision; only arithmetic makes them double.
    return True if witness.dtype == np.float64 else None


def _was_selected(data: xr.Dataset) -> bool:
    """Whether a dimension went by selection, in which ``drop=True`` takes the witness too."""
    for name in (*PROFILES, *data.data_vars):
        if name in data.data_vars:
            encoding = data.variables[name].encoding
            before = encoding.get("original_shape") or encoding.get("chunks") or ()
            return len(before) > data.variables[name].ndim
    return True


def recorded(data: xr.Dataset) -> dict[Hashable, Any]:
    """How the data were sampled. Of joined data this tells of the first part only."""
    return data.variables[MARK].attrs if MARK in data.coords else {}


def profiles_in_one(data: xr.Dataset) -> int:
    """About how many of the recorded profiles there are for each of the present ones."""
    record = recorded(data)
    ratio = _interval(data) / record.get("interval", np.nan)
    if np.isnan(ratio):
        ratio = record.get("profiles", 1) / data.sizes.get("time", 1)
    return max(round(ratio), 1)


def bins_in_one(data: xr.Dataset, mixed: bool) -> xr.Variable | None:
    """How many recorded bins lie between two present ones; None if that is one, as usual."""
    height = recorded(data).get("bin_height")
    if height is None or "altitude" not in data.indexes or data.sizes["altitude"] < 2:
        return None
    ratio = _middle_height(data) / height
    if abs(ratio - 1) < 0.01:
        return None
    if mixed or OF_ALTITUDE not in data.coords or "altitude" not in data[OF_ALTITUDE].dims:
        return xr.Variable((), ratio)
    # By the codes, since the user may instead have put the same bins on other altitudes.
    numbers, middle = data.variables[OF_ALTITUDE] // _DIGITS, data.sizes["altitude"] // 2
    apart = abs(numbers.isel(altitude=middle) - numbers.isel(altitude=middle - 1))
    stride = apart.where(apart < _NUMBERS / 2, _NUMBERS - apart).fillna(1).clip(1)
    return None if stride.chunks is None and (stride == 1).all() else stride
