"""Divide profiles into nights; or into days, if the coordinate `divide_at` says midnight."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlidar.model.axes import has_dates
from xlidar.model.errors import LidarError
from xlidar.model.instrument import coordinate_or, knows
from xlidar.model.types import Array

_HALF_DAY = np.timedelta64(12, "h")

#: Without a longitude, a pause this long ends a night.
_LONG_GAP = np.timedelta64(6, "h")


@dataclass(frozen=True)
class Nights:
    """The nights of a sorted time axis."""

    #: The date on which each begins.
    dates: Array
    #: Night ``i`` holds the profiles from ``edges[i]`` up to ``edges[i + 1]``.
    edges: Array

    @property
    def of_profiles(self) -> Array:
        """The number of the night that each profile belongs to."""
        return np.repeat(np.arange(self.dates.size), np.diff(self.edges))


def in_nights(data: xr.Dataset, purpose: str | None) -> tuple[xr.Dataset, Nights]:
    """The data along a sorted `time` dimension, and its nights.

    `purpose` names the step that needs dates. Without one, undated profiles are one night.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(start="2024-03-01", nights=2, night_length="15 min")
    >>> data, nights = xlidar.extend.in_nights(raw, "my_step")
    >>> nights.dates.astype("datetime64[D]").astype(str).tolist(), nights.edges.tolist()
    (['2024-03-01', '2024-03-02'], [0, 5, 10])
    """
    if not has_dates(data) and purpose is None:
        data = data if "time" in data.dims else data.expand_dims("time")
        return data, Nights(np.array(["NaT"], "datetime64[ns]"), np.array([0, data.sizes["time"]]))
    if not has_dates(data):
        raise LidarError(
            f"{purpose} needs to know when the profiles were taken. Give the data a 'time' "
            "coordinate of dates and times, with assign_coords()."
        )
    if "time" not in data.dims:
        data = data.expand_dims("time")
    time = data.variables["time"].values
    if np.isnat(time).any():
        raise LidarError(
            "Some profiles have no time. Drop them: data.sel(time=data.time.notnull())."
        )
    if (time[1:] < time[:-1]).any():
        data = data.isel(time=np.argsort(time, kind="stable"))
        time = data.variables["time"].values
    start = _start(data)
    dates = _by_sun(data, start) if knows(data, "longitude") else _by_gaps(time, start)
    starts = np.flatnonzero(np.r_[True, dates[1:] != dates[:-1]])
    return data, Nights(dates[starts].astype("datetime64[ns]"), np.r_[starts, time.size])


def twice(data: xr.Dataset, dim: str) -> str:
    """What to do about a time or a night that comes twice."""
    dims = [name for name in ("time", "night") if name in data.indexes]
    return (
        f"If one is a copy, use drop_duplicates({dims if len(dims) > 1 else dim!r}), which keeps "
        "the first; if they are parts of one night, process that night again as a whole."
    )


def solar_time(data: xr.Dataset) -> xr.Variable:
    """The mean local solar time of each profile, as a date and time."""
    longitude = data.variables["longitude"].to_base_variable().compute()
    longitude = longitude.fillna(np.nanmedian(longitude.values))
    east = (longitude + 180) % 360 - 180
    ahead = (east * 240e3).astype("timedelta64[ms]")
    return data.variables["time"].to_base_variable() + ahead


def _start(data: xr.Dataset) -> np.timedelta64:
    """The time of day at which a run begins."""
    at_midnight = coordinate_or(data, "divide_at", "noon").values == "midnight"
    if at_midnight.any() != at_midnight.all():
        raise LidarError(
            "Some of the data are divided at noon and some at midnight. Choose one, as in "
            ".lidar.assign_instrument(divide_at='midnight')."
        )
    return np.timedelta64(0, "h") if at_midnight.any() else _HALF_DAY


def _by_sun(data: xr.Dataset, start: np.timedelta64) -> Array:
    """Runs of 24 hours from a mean solar time."""
    solar = solar_time(data).transpose("time", ...).values
    dates = (solar - start).astype("datetime64[D]").reshape(len(solar), -1)
    if (np.diff(dates, axis=0) != np.diff(dates[:, :1], axis=0)).any():
        raise LidarError(
            "The data hold stations whose noons divide the profiles into different nights. "
            "Select one longitude at a time."
        )
    return np.maximum.accumulate(dates[:, 0])


def _by_gaps(time: Array, start: np.timedelta64) -> Array:
    """Runs between long gaps, each dated by its middle, as if the clock showed solar time."""
    starts = np.flatnonzero(np.r_[True, np.diff(time) >= _LONG_GAP])
    sizes = np.diff(np.r_[starts, time.size])
    first, last = np.repeat(time[starts], sizes), np.repeat(time[starts + sizes - 1], sizes)
    # A record that runs on for more than a day is cut by the clock.
    anchor = np.where(last - first > 2 * _HALF_DAY, time, first + (last - first) / 2)
    dates: Array = (anchor - start).astype("datetime64[D]")
    return dates
