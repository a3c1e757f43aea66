"""The NRLMSIS models, through pymsis, without its download of solar indices."""

from dataclasses import dataclass

import numpy as np

from xlidar.model.types import Array
from xlidar.physics.constants import BOLTZMANN, MOLECULE_MASS

VERSIONS = {"msis00": 0, "msis21": 2.1, "msis00_monthly": 0, "msis21_monthly": 2.1}

#: A month's mean is taken over six days spread through it, at these hours, in which tides cancel.
_DAYS_OF_MEAN = (np.arange(6) + 0.5) / 6
_HOURS_OF_MEAN = np.arange(0, 24, 4).astype("timedelta64[h]")

#: The grid on which retrievals evaluate the model. It is fixed, so that a profile's result does
#: not depend on the profiles that are processed with it.
_LEVEL_STEP = 1000.0
_TIME_STEP = 3600
_DAY = 86400


@dataclass(frozen=True)
class Msis:
    """One version of the model at one level of solar and geomagnetic activity."""

    name: str
    f107: float = 150.0
    f107_mean: float = 150.0
    ap: float = 4.0

    def __str__(self) -> str:
        return f"{self.name}, F10.7 {self.f107:g} (mean {self.f107_mean:g}), Ap {self.ap:g}"

    def at(
        self, altitude: Array, time: Array, latitude: Array, longitude: Array
    ) -> dict[str, Array]:
        """The model at points that broadcast against each other; NaN where one is not known."""
        if not self.name.endswith("_monthly"):
            return self._instant(altitude, time, latitude, longitude)
        month = time.astype("datetime64[M]")
        number = np.where(np.isnat(month), np.nan, month.astype(np.int64))
        points = np.stack(np.broadcast_arrays(altitude, number, latitude, longitude))
        # Many profiles share a month, which is then worked out once.
        distinct, index = np.unique(points.reshape(4, -1), axis=1, return_inverse=True)
        z, number, north, east = distinct[..., None, None]
        first, following = (
            (number + i).astype("datetime64[M]").astype("datetime64[D]") for i in (0, 1)
        )
        times = first + (following - first) * _DAYS_OF_MEAN[:, None] + _HOURS_OF_MEAN
        return {
            name: values.mean(axis=(1, 2))[index].reshape(points.shape[1:])
            for name, values in self._instant(z, times, north, east).items()
        }

    def _instant(
        self, altitude: Array, time: Array, latitude: Array, longitude: Array
    ) -> dict[str, Array]:
        import pymsis

        points = np.broadcast_arrays(time, longitude, latitude, altitude / 1e3)
        known = ~np.isnat(points[0]) & np.isfinite(points[1] + points[2]) & (points[3] >= -1)
        count = int(known.sum())
        raw = np.full((*known.shape, 11), np.nan)
        if count:
            # With all three indices given, as long as the dates, pymsis downloads nothing.
            raw[known] = pymsis.calculate(
                *(values[known] for values in points),
                np.full(count, self.f107),
                np.full(count, self.f107_mean),
                np.full((count, 7), self.ap),
                version=VERSIONS[self.name],
            ).reshape(count, 11)
        density, temperature = raw[..., 0], raw[..., 10]
        # Where air is well mixed the model's list of species lacks CO2 and rounds the others,
        # so the mass tells the number better. Above, the molar mass falls and the list is right.
        species = np.nansum(raw[..., 1:10], axis=-1)
        mixed = np.clip((90.0 - points[3]) / 10.0, 0.0, 1.0)
        number = mixed * density / MOLECULE_MASS + (1 - mixed) * species
        return {
            "air_temperature": temperature,
            "air_pressure": number * BOLTZMANN * temperature,
            "air_density": density,
            "number_density": number,
        }


@dataclass(frozen=True)
class MsisColumn:
    """The model above the profiles of a kernel, interpolated from a coarse grid."""

    model: Msis
    time: Array
    latitude: Array
    longitude: Array

    def temperature(self, altitude: Array) -> Array:
        """Temperature on ``(profiles, levels)``."""
        return self._interpolated("air_temperature", altitude)

    def density(self, altitude: Array) -> Array:
        """Mass density on ``(profiles, levels)``."""
        return self._interpolated("air_density", altitude)

    def _interpolated(self, name: str, altitude: Array) -> Array:
        """Cubic in altitude and linear in time, of the logarithm."""
        known = np.isfinite(altitude)
        if not known.any():
            return np.full(altitude.shape, np.nan)
        position = np.where(known, altitude, altitude[known].min()) / _LEVEL_STEP
        level = np.maximum(np.floor(position), 1).astype(int)
        lowest = level.min() - 1
        table = self._table(name, np.arange(lowest, level.max() + 3) * _LEVEL_STEP)
        x = position - level
        weights = (
            -x * (x - 1) * (x - 2) / 6,
            (x + 1) * (x - 1) * (x - 2) / 2,
            -(x + 1) * x * (x - 2) / 2,
            (x + 1) * x * (x - 1) / 6,
        )
        logarithm = sum(
            weight * np.take_along_axis(table, level - lowest - 1 + i, axis=1)
            for i, weight in enumerate(weights)
        )
        return np.where(known, np.exp(logarithm), np.nan)

    def _table(self, name: str, levels: Array) -> Array:
        """The logarithm of a quantity on ``(profiles, levels)``, from the hours on either side."""
        time, latitude, longitude = np.broadcast_arrays(self.time, self.latitude, self.longitude)
        known = ~np.isnat(time) & np.isfinite(latitude + longitude)
        seconds = np.where(known, time.astype("datetime64[s]").astype(np.int64), 0)
        before = seconds - seconds % _TIME_STEP
        # The model steps from one day to the next at midnight; stay on this side of the step.
        after = before + _TIME_STEP - ((before + _TIME_STEP) % _DAY == 0)
        place = np.where(known, np.c_[latitude, longitude], 0.0)
        nodes, index = np.unique(
            np.r_[np.c_[before, place], np.c_[after, place]], axis=0, return_inverse=True
        )
        when = nodes[:, :1].astype(np.int64).astype("datetime64[s]")
        values = np.log(self.model.at(levels, when, nodes[:, 1:2], nodes[:, 2:])[name])
        early, late = values[index.reshape(2, -1)]
        return np.where(known, early + (late - early) * (seconds - before) / _TIME_STEP, np.nan)
