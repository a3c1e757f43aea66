"""Pair each profile with the nearest in time of another instrument's, within a distance."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.types import Array, D, Data
from xlidar.physics.constants import EARTH_RADIUS


@dataclass(frozen=True)
class Match:
    """The partner of each profile. What either side does not tell is NaN, and is no obstacle."""

    #: Along the other's `time`; None if there is nothing to choose by.
    index: xr.Variable | None
    found: xr.Variable
    #: In metres, and in seconds by which the partner is later.
    distance: xr.Variable
    time_offset: xr.Variable

    def picked(self, other: D) -> D:
        """The partners' values on the profiles' dimensions; NaN where there is no partner."""
        if self.index is None:
            return other
        timed = [name for name in other.coords if name == "time" or "time" in other[name].dims]
        other = other.drop_vars(timed)
        if other.sizes.get("time", 1) > 1:
            other = other.isel(time=self.index)
        elif "time" in other.dims:
            other = other.isel(time=0)
        return other if self.found.values.all() else other.where(xr.DataArray(self.found))


def nearest(
    data: xr.Dataset,
    other: Data,
    argument: str,
    *,
    max_distance: float = np.inf,
    max_time: float = np.inf,
    fix: str | None = None,
) -> Match:
    """Find the partners. If no profile has one, the error tells how near the nearest came.

    It advises raising the limits that were exceeded; a caller whose user cannot gives a `fix`.
    """
    ours = [_seconds(data), _degrees(data, "latitude"), _degrees(data, "longitude")]
    theirs = [_seconds(other), _degrees(other, "latitude"), _degrees(other, "longitude")]
    count = other.sizes.get("time", 1)
    if count > 1 and (ours[0].isnull().all() or theirs[0].isnull().all()):
        unknown = xr.Variable((), np.nan)
        return Match(None, xr.Variable((), True), unknown, unknown)
    time, latitude, longitude = (np.broadcast_to(_by_time(v), count) for v in theirs)
    grid = xr.broadcast(*map(xr.DataArray, ours))
    when, *place = (array.values.ravel() for array in grid)
    index, distance = np.zeros(when.size, int), np.full(when.size, np.nan)
    order = np.argsort(time, kind="stable")
    sites, site_of = np.unique(np.nan_to_num(place, nan=999), axis=1, return_inverse=True)
    for site in range(sites.shape[1]):
        here = np.flatnonzero(site_of.ravel() == site)
        away = _great_circle(place[0][here[0]], place[1][here[0]], latitude, longitude)
        near = order[~(away[order] > max_distance)]
        near = near if near.size else np.array([np.nanargmin(away)])
        middles = (time[near][1:] + time[near][:-1]) / 2
        index[here] = near[np.searchsorted(middles, when[here])]
        distance[here] = away[index[here]]
    offset = time[index] - when
    found = ~(distance > max_distance) & ~(np.abs(offset) > max_time)
    if not found.any():
        best = np.argmin(np.nan_to_num(np.abs(offset)))
        gaps = [f"{distance[best] / 1e3:.0f} km"] * bool(np.isfinite(distance[best]))
        gaps += [f"{abs(offset[best]) / 3600:.1f} h"] * bool(np.isfinite(offset[best]))
        limits = [f"{max_distance / 1e3:g} km"] * bool(np.isfinite(max_distance))
        limits += [f"{max_time / 3600:g} h"] * bool(np.isfinite(max_time))
        exceeded = ["max_distance"] * bool(distance[best] > max_distance)
        exceeded += ["max_time"] * bool(abs(offset[best]) > max_time)
        fix = fix or f"raise {' and '.join(exceeded)}"
        raise LidarError(
            f"Nothing in {argument} lies within {' and '.join(limits)} of the data; the nearest is "
            f"{' and '.join(gaps)} away. Give other profiles, or {fix}."
        )

    def shaped(values: Array) -> xr.Variable:
        return xr.Variable(grid[0].dims, values.reshape(grid[0].shape))

    distance, offset = np.where(found, [distance, offset], np.nan)
    return Match(shaped(index), shaped(found), shaped(distance), shaped(offset))


def _by_time(variable: xr.Variable) -> Array:
    """One value for each time: of a position that drifts, as a sonde's does, the first known."""
    rows = variable.transpose("time", ..., missing_dims="ignore").values
    rows = rows.reshape(variable.sizes.get("time", 1), -1)
    return rows[np.arange(len(rows)), np.isfinite(rows).argmax(axis=1)]


def _seconds(data: Data) -> xr.Variable:
    if "time" not in data.coords or data["time"].dtype.kind != "M":
        return xr.Variable((), np.nan)
    time = data["time"].variable
    return xr.Variable(time.dims, (time.values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def _degrees(data: Data, name: str) -> xr.Variable:
    return data[name].variable.compute() if name in data.coords else xr.Variable((), np.nan)


def _great_circle(lat1: float, lon1: float, lat2: Array, lon2: Array) -> Array:
    north, east = np.radians(lat2 - lat1), np.radians(lon2 - lon1)
    across = np.cos(np.radians(lat1)) * np.cos(np.radians(lat2)) * np.sin(east / 2) ** 2
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(np.sin(north / 2) ** 2 + across, 1)))
