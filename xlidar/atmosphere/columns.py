"""The atmosphere above each profile, as a kernel asks for it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xlidar.atmosphere.standard import standard_density, standard_temperature
from xlidar.model.types import Array
from xlidar.numerics.running import first_true, last_true
from xlidar.physics.ozone import standard_ozone

#: Missing levels are bridged over this depth, which takes in the standard pressure levels.
_DEEPEST_HOLE = 6e3


class Column(Protocol):
    """Gives values at altitudes on ``(profiles, levels)`` or ``(1, levels)``; NaN if unknown."""

    def temperature(self, altitude: Array) -> Array:
        """Temperature in K."""

    def density(self, altitude: Array) -> Array:
        """Mass density in kg m-3."""


class StandardColumn:
    """The 1976 standard atmosphere."""

    temperature = staticmethod(standard_temperature)
    density = staticmethod(standard_density)


@dataclass(frozen=True)
class TableColumn:
    """Profiles given on their own levels. Short holes are bridged; nothing is extrapolated."""

    levels: Array
    air_temperature: Array | None = None
    air_density: Array | None = None

    def temperature(self, altitude: Array) -> Array:
        """Temperature, linear between levels."""
        assert self.air_temperature is not None
        return interpolated(altitude, self.levels[0], self.air_temperature)

    def density(self, altitude: Array) -> Array:
        """Mass density, exponential between levels."""
        assert self.air_density is not None
        return np.exp(interpolated(altitude, self.levels[0], np.log(self.air_density)))


@dataclass(frozen=True)
class PointColumn:
    """One value that holds at one altitude, and the least that can be assumed around it."""

    value: Array
    altitude: Array

    def temperature(self, altitude: Array) -> Array:
        """The same temperature throughout."""
        return self.value + np.zeros(altitude.shape)

    def density(self, altitude: Array) -> Array:
        """The standard atmosphere, scaled to the value."""
        return self.value * standard_density(altitude) / standard_density(self.altitude)


@dataclass(frozen=True)
class OzoneColumn:
    """Ozone: a given profile as far as it goes, and the standard one elsewhere."""

    levels: Array | None = None
    ozone: Array | None = None

    def number_density(self, altitude: Array) -> Array:
        """Molecules in a cubic metre."""
        standard = standard_ozone(altitude)
        if self.levels is None or self.ozone is None:
            return standard
        given = interpolated(altitude, self.levels[0], self.ozone)
        return np.where(np.isnan(given), standard, given)


def interpolated(altitude: Array, levels: Array, table: Array) -> Array:
    """Each row of a table, linear between those of its `levels` that have a value."""
    if len(table) == 1:
        known = np.isfinite(table[0])
        if not known.any():
            return np.full(altitude.shape, np.nan)
        values = np.interp(altitude, levels[known], table[0, known], left=np.nan, right=np.nan)
        index = np.flatnonzero(known)
        for i in np.flatnonzero((np.diff(index) > 1) & (np.diff(levels[index]) > _DEEPEST_HOLE)):
            values[(altitude > levels[index[i]]) & (altitude < levels[index[i + 1]])] = np.nan
        return values
    altitude = np.broadcast_to(altitude, (len(table), altitude.shape[1]))
    return np.array(
        [interpolated(z, levels, row[None]) for z, row in zip(altitude, table, strict=True)]
    )


def continued(density: Array, altitude: Array) -> Array:
    """A density with the standard atmosphere scaled to it where it ends, as a sonde does."""
    known = np.isfinite(density)
    if known.all():
        return density
    standard = standard_density(altitude)
    index = np.clip(np.arange(density.shape[1]), first_true(known), last_true(known))
    return standard * np.take_along_axis(density / standard, index, axis=1)
