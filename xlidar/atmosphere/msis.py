"""The NRLMSIS models, through pymsis, without its download of solar indices."""

import itertools
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row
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

#: The columns of that grid last worked out, by model, quantity, time and place: their first level,
#: one past their last, and the logarithms from the level at the third number on.
_columns: dict[tuple[Any, ...], tuple[int, int, int, Array]] = {}
_MOST_COLUMNS = 2048
_LOCK = threading.Lock()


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
        time, latitude, longitude = (
            np.ravel(a) for a in np.broadcast_arrays(self.time, self.latitude, self.longitude)
        )
        known = ~np.isnat(time) & np.isfinite(latitude + longitude)
        seconds = time.astype("datetime64[s]").astype(np.int64)
        position = np.asarray(altitude, float) / _LEVEL_STEP
        position = np.where(np.isfinite(position), position, np.nan)
        ends = np.fmin.reduce(position, axis=1), np.fmax.reduce(position, axis=1)
        rows = np.broadcast_arrays(known & ~np.isnan(ends[0]), seconds, latitude, longitude, *ends)
        used, index = np.flatnonzero(rows[0]), np.full((rows[0].size, 2), -1, np.int64)
        nodes, index[used] = _nodes_around(*(values[used] for values in rows[1:]))
        lowest, table = _table(self.model, name, nodes)
        return _between(table, lowest, index, seconds % _TIME_STEP / _TIME_STEP, position)


class _Nodes(NamedTuple):
    """Columns of the grid, with the first level that is needed in each and one past the last."""

    seconds: Array
    latitude: Array
    longitude: Array
    first: Array
    stop: Array


def _nodes_around(
    seconds: Array, latitude: Array, longitude: Array, low: Array, high: Array
) -> tuple[_Nodes, Array]:
    """The nodes that these profiles need, and for each profile the one before and after it."""
    times = (seconds - seconds % _TIME_STEP)[:, None] + np.array([0, _TIME_STEP])
    # The model steps from one day to the next at midnight; stay on this side of the step.
    times[:, 1] -= times[:, 1] % _DAY == 0
    order = np.lexsort((times.ravel(), latitude.repeat(2), longitude.repeat(2)))
    profile = order // 2
    keys = times.ravel()[order], latitude[profile], longitude[profile]
    is_new, index = np.ones(order.size, bool), np.empty(order.size, np.int64)
    is_new[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    starts, index[order] = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    first = np.minimum.reduceat(low[profile], starts).clip(1).astype(np.int64) - 1
    stop = np.maximum.reduceat(high[profile], starts).clip(1).astype(np.int64) + 3
    return _Nodes._make((*(key[starts] for key in keys), first, stop)), index.reshape(-1, 2)


def _table(model: Msis, name: str, nodes: _Nodes) -> tuple[int, Array]:
    """The lowest level, and logarithms on ``(nodes, levels)``: at hand, or else from the model."""
    if nodes.first.size == 0:
        return 0, np.empty((0, 0))
    lowest, highest = int(nodes.first.min()), int(nodes.stop.max())
    table, missing = np.full((nodes.first.size, highest - lowest), np.nan), []
    seconds, north, east, firsts, stops = (values.tolist() for values in nodes)
    keys = list(zip(itertools.repeat(f"{name} of {model!r}"), seconds, north, east))
    with _LOCK:
        found = list(map(_columns.get, keys))
    for i, (held, first, stop) in enumerate(zip(found, firsts, stops, strict=True)):
        if held and held[0] <= first and stop <= held[1]:
            table[i, first - lowest : stop - lowest] = held[3][first - held[2] : stop - held[2]]
        else:
            missing.append(i)
    if not missing:
        return lowest, table
    new, levels = _Nodes._make(values[missing] for values in nodes), np.arange(lowest, highest)
    node, level = np.nonzero((levels >= new.first[:, None]) & (levels < new.stop[:, None]))
    where = new.seconds[node].astype("datetime64[s]"), new.latitude[node], new.longitude[node]
    columns = table[missing]
    columns[node, level] = np.log(model.at(levels[level] * _LEVEL_STEP, *where)[name])
    table[missing] = columns
    with _LOCK:
        for i, column in zip(missing, columns, strict=True):
            _columns[keys[i]] = firsts[i], stops[i], lowest, column
        for key in list(itertools.islice(_columns, max(len(_columns) - _MOST_COLUMNS, 0))):
            del _columns[key]
    return lowest, table


@kernel
def _between(table: Array, lowest: int, index: Array, share: Array, position: Array) -> Array:
    """The values at each `position` among the levels, a `share` of the way through an hour."""
    result = np.empty((len(index), position.shape[1]))
    for p in range(len(index)):
        at, late = row(position, p), row(share, p)
        for i in range(at.size):
            result[p, i] = np.nan
            if index[p, 0] >= 0 and not np.isnan(at[i]):
                level = max(int(at[i]), 1)
                x, logarithm = at[i] - level, 0.0
                weights = (
                    -x * (x - 1) * (x - 2) / 6,
                    (x + 1) * (x - 1) * (x - 2) / 2,
                    -(x + 1) * x * (x - 2) / 2,
                    (x + 1) * x * (x - 1) / 6,
                )
                for k in range(4):
                    early = table[index[p, 0], level - lowest - 1 + k]
                    change = table[index[p, 1], level - lowest - 1 + k] - early
                    logarithm += weights[k] * (early + change * late)
                result[p, i] = np.exp(logarithm)
    return result
