"""One flight as its file gives it, and the way from there to a profile on rising altitudes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.model.types import Array
from xlidar.physics.constants import SPECIFIC_GAS_CONSTANT, STANDARD_GRAVITY
from xlidar.physics.gravity import geometric_altitude, gravity

ZERO_CELSIUS = 273.15
NO_TIME = np.datetime64("NaT", "ms")

#: A balloon may sink this many metres on its way up. More is another flight, or rows out of order.
_MOST_SINKING = 500.0


@dataclass(frozen=True)
class Sounding:
    """Levels in the file's order and in SI units, with NaN for what is missing."""

    title: str
    temperature: Array
    pressure: Array
    #: At least one of these two is given.
    altitude: Array | None = None
    geopotential_height: Array | None = None
    uncertainty: Array | None = None
    latitude: float = np.nan
    longitude: float = np.nan
    #: What the reader decided, for the history.
    choices: dict[str, object] = field(default_factory=dict)

    @property
    def heights(self) -> Array:
        """Of whichever kind there is."""
        heights = self.geopotential_height if self.altitude is None else self.altitude
        assert heights is not None
        return heights


class Launch(NamedTuple):
    """A sounding whose levels are read only if it is wanted."""

    time: np.datetime64
    read: Callable[[], Sounding]
    #: Whether the time is the synoptic hour, and not that of the release.
    nominal: bool = False
    #: Why there is no time, if the file has one or its format should.
    lost: str = ""


def rough_altitude(pressure: Array) -> Array:
    """Good to a few kilometres: enough to tell units apart, and to estimate gravity."""
    return 7200.0 * np.log(101325.0 / pressure)


def thickness(pressure: Array, temperature: Array) -> Array:
    """The geopotential depth of dry air between each level and the next."""
    mean = (temperature[1:] + temperature[:-1]) / 2
    return -SPECIFIC_GAS_CONSTANT / STANDARD_GRAVITY * mean * np.diff(np.log(pressure))


def profile(sounding: Sounding, latitude: float) -> tuple[Array, dict[str, Array]]:
    """Strictly rising geometric altitudes, and the variables on them under our names."""
    measured = np.isfinite(sounding.temperature)
    if measured.sum() < 2:
        raise BadFileError(
            f"has a temperature at {measured.sum()} of its {measured.size} levels: the flight "
            "failed, or measured only wind. Use another sounding"
        )
    temperature, pressure = sounding.temperature[measured], sounding.pressure[measured]
    pressure = np.where(pressure > 0, pressure, np.nan)
    if (wrong := (temperature < 90) | (temperature > 400)).any():
        raise BadFileError(
            f"has a temperature of {temperature[wrong][0]:g} K, which is not that of air. "
            "Correct it, or use another sounding"
        )
    fields = {"air_temperature": temperature}
    if sounding.geopotential_height is not None:
        fields["geopotential_height"] = sounding.geopotential_height[measured]
    if sounding.altitude is None:
        height = with_heights(fields["geopotential_height"], pressure, temperature, None)
        fields["geopotential_height"], altitude = height, geometric_altitude(latitude, height)
    else:
        altitude = with_heights(sounding.altitude[measured], pressure, temperature, latitude)
    if sounding.uncertainty is not None:
        fields["air_temperature_uncertainty"] = sounding.uncertainty[measured]
    kept = _ascent(altitude)
    altitude, fields = altitude[kept], {name: values[kept] for name, values in fields.items()}
    if "geopotential_height" in fields:
        fields["geopotential_height"] = _filled(fields["geopotential_height"], altitude)
    if np.isfinite(pressure[kept]).any():
        fields["air_pressure"] = with_pressures(pressure[kept], altitude, temperature[kept])
    return altitude, fields


def _filled(values: Array, expected: Array) -> Array:
    """Gaps filled by following a rising `expected`, shifted to meet the values on either side."""
    known = np.isfinite(values)
    if known.all() or not known.any():
        return values
    shift = np.interp(expected, expected[known], (values - expected)[known])
    return np.where(known, values, expected + shift)


def with_heights(
    height: Array, pressure: Array, temperature: Array, latitude: float | None
) -> Array:
    """Hypsometric heights where none are given: geometric with a latitude, else geopotential."""
    if (wrong := (height < -1e3) | (height > 200e3)).any():
        raise BadFileError(f"has a height of {height[wrong][0]:g} m. Correct it")
    order = np.argsort(-pressure, kind="stable")[: np.isfinite(pressure).sum()]
    height = height.copy()
    if order.size:
        depth = thickness(pressure[order], temperature[order])
        if latitude is not None:
            depth *= STANDARD_GRAVITY / gravity(latitude, rough_altitude(pressure[order][1:]))
        height[order] = _filled(height[order], np.r_[0, np.cumsum(depth)])
    return height


def with_pressures(pressure: Array, altitude: Array, temperature: Array) -> Array:
    """Hypsometric pressures where none are given, on rising levels."""
    mean = (temperature[1:] + temperature[:-1]) / 2
    fall = np.r_[0, np.cumsum(np.diff(altitude) * STANDARD_GRAVITY / SPECIFIC_GAS_CONSTANT / mean)]
    return np.where(np.isnan(pressure), np.exp(-_filled(-np.log(pressure), fall)), pressure)


def _ascent(altitude: Array) -> Array:
    """The levels that are higher than all before them. A list from the top down is turned over."""
    index = np.flatnonzero(np.isfinite(altitude))
    if index.size < 2 or np.ptp(altitude[index]) == 0:
        raise BadFileError("has fewer than two heights with a temperature. Use another sounding")
    if altitude[index[0]] - altitude[index[-1]] > np.ptp(altitude[index]) / 2:
        index = index[::-1]
    z = altitude[index]
    top, reached = int(z.argmax()), np.maximum.accumulate(z)
    astray = np.r_[(reached - z)[:top], z[top:] - np.minimum.accumulate(z[top:])] > _MOST_SINKING
    if astray.any() or top == 0:
        raise BadFileError(
            f"has heights out of order near {z[astray.argmax()]:.0f} m. Sort the rows, or if they "
            "are of several flights, give each its own file"
        )
    return index[np.r_[True, z[1:] > reached[:-1]]]
