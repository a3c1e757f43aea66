"""The NRLMSIS models, through pymsis, without its download of solar indices."""

import threading
from collections import OrderedDict
from dataclasses import dataclass
from typing import TypeAlias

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

#: The seconds since 1970, the latitude and the longitude of one column of that grid.
_Node: TypeAlias = tuple[int, float, float]
#: The columns last worked out, by model, quantity and node: their lowest level and the logarithms.
_columns: OrderedDict[tuple[str, _Node], tuple[int, Array]] = OrderedDict()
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
        hours = seconds - seconds % _TIME_STEP
        position = np.asarray(altitude, float) / _LEVEL_STEP
        position = np.where(np.isfinite(position), position, np.nan)
        ends = np.fmin.reduce(position, axis=1), np.fmax.reduce(position, axis=1)
        rows = np.broadcast_arrays(known & ~np.isnan(ends[0]), hours, latitude, longitude, *ends)
        used = np.flatnonzero(rows[0])
        used = used[np.lexsort([values[used] for values in rows[1:4]])]
        hour, north, east, low, high = (values[used] for values in rows[1:])
        is_new = np.ones(used.size, bool)
        is_new[1:] = (hour[1:] != hour[:-1]) | (north[1:] != north[:-1]) | (east[1:] != east[:-1])
        firsts, index = np.flatnonzero(is_new), np.full(rows[0].size, -1, np.int64)
        index[used] = np.cumsum(is_new) - 1
        nodes = zip(*(values[firsts].tolist() for values in (hour, north, east)), strict=True)
        lows, highs = np.minimum.reduceat(low, firsts), np.maximum.reduceat(high, firsts)
        spans = dict(zip(nodes, zip(lows.tolist(), highs.tolist(), strict=True), strict=True))
        lowest, table = self._table(name, spans)
        return _between(table, lowest, index, (seconds - hours) / _TIME_STEP, position)

    def _table(self, name: str, spans: dict[_Node, tuple[float, float]]) -> tuple[int, Array]:
        """The lowest level, and the logarithms on ``(hours, start and end, levels)``."""
        wanted: dict[_Node, tuple[int, int]] = {}
        pairs = []
        for (hour, north, east), (low, high) in spans.items():
            first, stop = max(int(low), 1) - 1, max(int(high), 1) + 3
            # The model steps from one day to the next at midnight; stay on this side of the step.
            after = hour + _TIME_STEP - ((hour + _TIME_STEP) % _DAY == 0)
            pairs.append(((hour, north, east), (after, north, east)))
            for node in pairs[-1]:
                lowest, highest = wanted.get(node, (first, stop))
                wanted[node] = min(first, lowest), max(stop, highest)
        columns = _evaluated(self.model, name, wanted)
        lowest = min((first for first, _ in wanted.values()), default=0)
        highest = max((stop for _, stop in wanted.values()), default=0)
        table = np.full((len(pairs), 2, highest - lowest), np.nan)
        for number, pair in enumerate(pairs):
            for end, node in enumerate(pair):
                first, stop = wanted[node]
                table[number, end, first - lowest : stop - lowest] = columns[node]
        return lowest, table


def _evaluated(model: Msis, name: str, wanted: dict[_Node, tuple[int, int]]) -> dict[_Node, Array]:
    """The logarithms on a range of levels at each node, from the model unless they are at hand."""
    found, missing = {}, {}
    key, nothing = f"{name} of {model!r}", (0, np.empty(0))
    with _LOCK:
        for node, (first, stop) in wanted.items():
            lowest, held = _columns.get((key, node), nothing)
            if lowest <= first and stop <= lowest + held.size:
                found[node] = held[first - lowest : stop - lowest]
            else:
                missing[node] = first, stop
    if not missing:
        return found
    firsts, stops = np.array(list(missing.values())).T
    edges = np.r_[0, np.cumsum(stops - firsts)]
    levels = np.arange(edges[-1]) + np.repeat(firsts - edges[:-1], stops - firsts)
    seconds, north, east = np.repeat(list(missing), stops - firsts, axis=0).T
    when = seconds.astype(np.int64).astype("datetime64[s]")
    values = np.log(model.at(levels * _LEVEL_STEP, when, north, east)[name])
    with _LOCK:
        for node, start, stop in zip(missing, edges.tolist(), edges[1:].tolist(), strict=False):
            found[node] = values[start:stop].copy()
            _columns[key, node] = missing[node][0], found[node]
        while len(_columns) > _MOST_COLUMNS:
            _columns.popitem(last=False)
    return found


@kernel
def _between(table: Array, lowest: int, index: Array, share: Array, position: Array) -> Array:
    """The values at each `position` among the levels, a `share` of the way through an hour."""
    result = np.empty((index.size, position.shape[1]))
    for p in range(index.size):
        at, late = row(position, p), row(share, p)
        for i in range(at.size):
            result[p, i] = np.nan
            if index[p] >= 0 and not np.isnan(at[i]):
                level = max(int(at[i]), 1)
                x, logarithm = at[i] - level, 0.0
                weights = (
                    -x * (x - 1) * (x - 2) / 6,
                    (x + 1) * (x - 1) * (x - 2) / 2,
                    -(x + 1) * x * (x - 2) / 2,
                    (x + 1) * x * (x - 1) / 6,
                )
                for k in range(4):
                    early = table[index[p], 0, level - lowest - 1 + k]
                    change = table[index[p], 1, level - lowest - 1 + k] - early
                    logarithm += weights[k] * (early + change * late)
                result[p, i] = np.exp(logarithm)
    return result
