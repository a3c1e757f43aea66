"""Check the arguments of a call and bring physical ones to SI units."""

import datetime
import difflib
import functools
import inspect
import numbers
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.types import Array, Physical, Window
from xlidar.model.units import conversion, convert, dequantify, is_quantity, units_of

_NUMBER_AND_UNITS = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


@dataclass(frozen=True)
class Kind:
    """A kind of physical argument.

    Examples
    --------
    >>> from xlidar.extend import Kind, in_si
    >>> SPEED = Kind("a speed", "m s-1", example="10 m/s", limits=(0, 200))
    >>> round(in_si("36 km/h", SPEED, "wind"), 6)
    10.0
    """

    noun: str
    units: str
    example: str
    #: The values that make sense, in SI units.
    limits: tuple[float, float] = (-np.inf, np.inf)
    #: A bare number between these two was most likely meant in the units of the example.
    doubtful: tuple[float, float] = (0.0, 0.0)
    difference: bool = False


ALTITUDE = Kind("an altitude", "m", "40 km", doubtful=(0, 200))
ELEVATION = Kind("an altitude", "m", "375 m", limits=(-500, 50e3))
LENGTH = Kind("a length", "m", "300 m", limits=(0, np.inf))
DEPTH = Kind("a length", "m", "3 km", limits=(0, np.inf), doubtful=(0, 50))
WAVELENGTH = Kind("a wavelength", "m", "532 nm", limits=(200e-9, 12e-6), doubtful=(1, np.inf))
DURATION = Kind("a duration", "s", "15 min", limits=(0, np.inf))
PERIOD = Kind("a duration", "s", "8 h", limits=(0, np.inf), doubtful=(0, 60))
DEAD_TIME = Kind("a dead time", "s", "4 ns", limits=(0, 1e-5), doubtful=(1e-3, np.inf))
COUNT_RATE = Kind("a count rate", "Hz", "2 MHz", limits=(0, np.inf), doubtful=(0, 1e3))
DISTANCE = Kind("a distance", "m", "300 km", limits=(0, np.inf), doubtful=(0, 5e3))
TEMPERATURE = Kind("a temperature", "K", "220 K", limits=(50, 3000))
TEMPERATURE_DIFFERENCE = Kind(
    "a temperature difference", "K", "15 K", limits=(0, np.inf), difference=True
)
LATITUDE = Kind("a latitude", "degree", "13.5 degree", limits=(-90, 90))
LONGITUDE = Kind("a longitude", "degree", "79.2 degree", limits=(-180, 360))
ZENITH_ANGLE = Kind("a zenith angle", "degree", "30 degree", limits=(-89.9, 89.9))
ENERGY = Kind("an energy", "J", "150 mJ", limits=(0, 20), doubtful=(20, np.inf))
AREA = Kind("an area", "m2", "2.8e-21 cm2", limits=(0, np.inf))
OPTICAL_DEPTH = Kind("an optical depth", "1", "0.2", limits=(-0.05, 10))
LIDAR_RATIO = Kind("a lidar ratio", "sr", "50 sr", limits=(1, 300))
GAIN_RATIO = Kind("a ratio of gains", "1", "0.8", limits=(1e-9, 1e9))
MOLAR_MASS = Kind("a molar mass", "kg mol-1", "28.96 g/mol", limits=(0.01, 0.05))
FRACTION = Kind("a fraction", "1", "5 %", limits=(0, 1), doubtful=(1, np.inf))
NUMBER = Kind("a number", "1", "5", limits=(0, np.inf))


def as_variable(value: Physical, name: str) -> xr.Variable:
    """An argument as a plain Variable, with a `units` attribute if it came with units.

    A sequence or array lies along the dimension ``"item"``.
    """
    if isinstance(value, xr.DataArray | xr.Variable):
        plain, _ = dequantify(xr.Dataset({"value": getattr(value, "variable", value)}))
        variable = plain.variables["value"]
    elif isinstance(value, str):
        match = _NUMBER_AND_UNITS.fullmatch(value)
        if match is None:
            raise LidarError(f"{name}={value!r} is not a number followed by its units.")
        variable = xr.Variable((), float(match[1]), {"units": match[2]} if match[2] else {})
    elif isinstance(value, datetime.timedelta):
        variable = xr.Variable((), value.total_seconds(), {"units": "s"})
    else:
        attrs = {"units": units_of(value)} if is_quantity(value) else {}
        values = np.asarray(value.magnitude if attrs else value)
        if values.ndim > 1:
            raise LidarError(f"{name} has several dimensions. Give it as a DataArray.")
        variable = xr.Variable(("item",)[: values.ndim], values, attrs)
    if variable.dtype.kind == "m":
        return xr.Variable(variable.dims, variable.data / np.timedelta64(1, "s"), {"units": "s"})
    if variable.dtype.kind not in "fiu":
        raise LidarError(f"{name}={value!r} is not a number. Give a number, or one with units.")
    return variable


def variable_in_si(value: Physical, kind: Kind, name: str) -> xr.Variable:
    """An argument of any shape in SI units. NaN passes, and lazy values are not looked at."""
    if isinstance(value, list | tuple) and not all(isinstance(v, numbers.Real) for v in value):
        items = [in_si(item, kind, name) for item in value]
        return xr.Variable("item", np.array(items, float), {"units": kind.units})
    try:
        given = as_variable(value, name)
    except LidarError as error:
        raise LidarError(f"{error} It takes {kind.noun}, such as {kind.example!r}.") from None
    units = given.attrs.get("units")
    if units is not None and conversion(str(units), kind.units) is None:
        raise LidarError(
            f"{name} must be {kind.noun}, such as {kind.example!r}, but has units of {units!r}."
        )
    variable = convert(given, kind.units, name, difference=kind.difference)
    if variable.chunks is None:
        _check(np.asarray(variable.values, float), kind, name, bare=units is None)
    return variable


def _check(values: Array, kind: Kind, name: str, *, bare: bool) -> None:
    values = values[~np.isnan(values)]
    if values.size == 0:
        return
    if bare and kind.doubtful[0] < values.max() < kind.doubtful[1]:
        raise LidarError(_without_units(values, kind, name))
    wrong = values[(values < kind.limits[0]) | (values > kind.limits[1]) | np.isinf(values)]
    if wrong.size:
        units = "" if kind.units == "1" else f" {kind.units}"
        raise LidarError(
            f"{name} is {wrong[0]:g}{units}, but must lie between {kind.limits[0]:g} and "
            f"{kind.limits[1]:g}{units}. Give {kind.noun} such as {kind.example!r}."
        )


def _without_units(values: Array, kind: Kind, name: str) -> str:
    number, meant = values.max(), kind.example.split()[-1]
    cause = "has no units, and a bare number is read in SI units."
    if values.min() < number:
        return (
            f"{name} {cause} Write each value with its units, as in {kind.example!r}, or give an "
            "array a 'units' attribute."
        )
    scale, _ = conversion(meant, kind.units) or (1.0, 0.0)
    if kind.limits[0] <= number * scale <= kind.limits[1]:
        fix = f'Write "{number:g} {meant}" if you mean that, or else the units that you do mean.'
    else:
        fix = f"Write {kind.noun} with its units, such as {kind.example!r}."
    return f"{name}={number:g} {cause} {fix}"


def in_si(value: Physical, kind: Kind, name: str) -> float:
    """A single physical argument as a number in SI units.

    Examples
    --------
    >>> from xlidar.extend import Kind, in_si
    >>> DEPTH = Kind("a length", "m", example="3 km")
    >>> in_si("1.5 km", DEPTH, "depth"), in_si(1500, DEPTH, "depth")
    (1500.0, 1500.0)
    """
    is_plain = isinstance(value, str | float | int)
    return (_remembered if is_plain else _one_in_si)(value, kind, name)


def _one_in_si(value: Physical, kind: Kind, name: str) -> float:
    variable = variable_in_si(value, kind, name)
    if variable.size != 1 or np.isnan(variable.values).any():
        raise LidarError(f"{name} must be one value: {kind.noun}, such as {kind.example!r}.")
    return float(variable.values.item())


_remembered = functools.lru_cache(maxsize=256, typed=True)(_one_in_si)


def all_in_si(**arguments: tuple[Physical, Kind]) -> dict[str, Any]:
    """`in_si` for several arguments, each given with its kind."""
    return {name: in_si(value, kind, name) for name, (value, kind) in arguments.items()}


def whole_number(value: Any, name: str, *, least: int = 1, most: float = np.inf) -> int:
    """A count, within limits."""
    if (
        isinstance(value, numbers.Real)
        and float(value).is_integer()
        and least <= float(value) <= most
    ):
        return int(float(value))
    limit = "up" if np.isinf(most) else f"to {most:g}"
    raise LidarError(f"{name}={value!r} cannot be used. Give a whole number from {least} {limit}.")


def is_window(value: Any) -> bool:
    """Whether an argument holds several values, as a window does, and not one."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def window_in_si(value: Window, kind: Kind, name: str) -> tuple[float, float]:
    """A pair of physical values, in rising order."""
    if not is_window(value) or len(value) != 2:
        raise LidarError(f"{name} must be a pair (lower end, upper end), but is {value!r}.")
    low, high = sorted(in_si(end, kind, name) for end in value)
    if low == high:
        raise LidarError(f"{name} has no extent. Give two different ends.")
    return low, high


def bins_in(
    window: tuple[float, float],
    altitude: Array,
    name: str,
    *,
    least: int = 1,
    fix: str | None = None,
) -> slice:
    """The bins whose centres lie in an altitude window, which must hold `least` of them."""
    # A millimetre of slack, so that rounding in a unit conversion cannot move an end by a bin.
    start, stop = np.searchsorted(altitude, [window[0] - 1e-3, window[1] + 1e-3])
    if stop - start < least:
        if altitude.size < least:
            fix = "Give data with more bins."
        fix = fix or f"Move {name} inside the data, or widen it."
        raise LidarError(
            f"{name} ({span(*window)}) holds {stop - start} bins of the data, which cover "
            f"{span(altitude[0], altitude[-1])}; it needs {least}. {fix}"
        )
    return slice(int(start), int(stop))


def bins_asked(window: tuple[float, float], altitude: Array) -> float:
    """How many bins a window holds, with those that it would hold beyond the ends of the data."""
    inside = bins_in(window, altitude, "altitude")
    under = (altitude[0] - window[0]) // (altitude[1] - altitude[0])
    over = (window[1] - altitude[-1]) // (altitude[-1] - altitude[-2])
    return float(inside.stop - inside.start + max(under, 0) + max(over, 0))


def span(low: float, high: float) -> str:
    """An altitude interval as text."""
    return f"{low / 1e3:.4g} to {high / 1e3:.4g} km"


def one_of(value: Any, options: Collection[str], name: str) -> str:
    """Check that an argument is one of several words."""
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value).lower(), list(options), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise LidarError(f"{name}={value!r} is not one of {', '.join(map(repr, options))}.{hint}")


def refuse_unknown(options: Collection[str], callee: Callable[..., Any], caller: str) -> None:
    """Refuse keywords that the function they are passed on to lacks, in the caller's own name."""
    for name in sorted(set(options) - set(inspect.signature(callee).parameters)):
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")


def utc(value: Any, name: str) -> Array:
    """Dates and times as ``datetime64[ns]`` in UTC, which those without a zone are taken to be."""
    values = np.asarray(value)
    if values.dtype.kind == "M":
        return values.astype("datetime64[ns]")
    message = f"{name} must be dates and times, such as '2011-07-03T17:00', but is {value!r}."
    if values.dtype.kind not in "OU":
        raise LidarError(message)
    try:
        parsed = pd.to_datetime([str(item) for item in values.flat], utc=True, format="ISO8601")
    except ValueError:
        raise LidarError(message) from None
    return parsed.tz_localize(None).to_numpy("datetime64[ns]").reshape(values.shape)
