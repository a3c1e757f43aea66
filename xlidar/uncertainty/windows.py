"""Sliding windows in time, whose profiles share photons and so have correlated noise."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.axes import has_dates
from xlidar.model.errors import warn
from xlidar.model.flags import Flag, flag_where
from xlidar.model.instrument import coordinate_or, peek
from xlidar.model.packed import Packed
from xlidar.model.types import Array
from xlidar.model.variables import OVERLAP
from xlidar.numerics.caching import cached
from xlidar.numerics.running import median


@dataclass(frozen=True)
class Windows:
    """The windows of one night's profiles, as columns."""

    time: Array
    #: In seconds, as `integrate` has recorded it.
    length: Array | None = None
    #: In profiles, as the scatter has shown it; 1 where it has shown nothing.
    found: Array | None = None

    @property
    def flag(self) -> Array:
        """The caution on what rests on an overlap that had to be estimated."""
        return flag_where(
            np.reshape(self.found is not None and self.found > 1, (-1, 1)), Flag.RESAMPLED
        )

    @cached
    def lengths(self) -> Array | None:
        """Of the windows, in seconds; None if they do not overlap."""
        is_found = self.found is not None and (self.found > 1).any()
        if len(self.time) < 2 or (self.length is None and not is_found):
            return None
        step = max(median(np.diff(self.seconds)), 1e-3)
        lengths = np.zeros(len(self.time))
        if self.length is not None:
            lengths += np.nan_to_num(self.length[:, 0])
        if self.found is not None and is_found:
            lengths = np.maximum(lengths, step * self.found[:, 0] * (self.found[:, 0] > 1))
        return lengths if lengths.max() > 1.01 * np.diff(self.seconds).min() else None

    @cached
    def seconds(self) -> Array:
        """Since the first profile."""
        return self.seconds_in(np.array([0, len(self.time)]))

    @cached
    def correlation(self) -> Array | None:
        """Of the noise, between each two profiles: the time that they share over their lengths."""
        if self.lengths is None:
            return None
        lengths = np.maximum(self.lengths, 1e-6)
        start, end = self.seconds - lengths / 2, self.seconds + lengths / 2
        shared = np.minimum.outer(end, end) - np.maximum.outer(start, start)
        correlation = np.maximum(shared, 0) / np.sqrt(np.outer(lengths, lengths))
        np.fill_diagonal(correlation, 1)
        return correlation

    def between(self, first: int, stop: int) -> "Windows":
        """Those of one night, where these are of several."""
        parts = (self.length, self.found)
        rows = slice(first, stop)
        return Windows(
            self.time[rows], *(p if p is None or len(p) == 1 else p[rows] for p in parts)
        )

    def overlapping(self, nights: Array) -> dict[int, "Windows"]:
        """By their number, those among the nights that start at these rows that share noise."""
        if self.length is None and not self.flag.any():
            return {}
        each = (self.between(*ends) for ends in itertools.pairwise(nights.tolist()))
        return {night: one for night, one in enumerate(each) if one.lengths is not None}

    def seconds_in(self, nights: Array) -> Array:
        """Since the first profile of each of the nights that start at these rows."""
        offsets = self.time[:, 0] - np.repeat(self.time[nights[:-1], 0], np.diff(nights))
        return offsets / np.timedelta64(1, "s") if offsets.dtype.kind == "m" else offsets

    def of_rows(self, rows: Array) -> "Windows":
        """Those of some of the profiles."""
        lengths = None if self.lengths is None else self.lengths[rows, None]
        return Windows(self.time[rows], lengths)

    def shared(self, used: Any = None, power: int = 1) -> Array:
        """For each profile: how many of the `used` ones are worth one of independent noise.

        In a mean of the noise, that is; in a mean of its squares with a `power` of 2.
        """
        if self.correlation is None:
            return np.ones((1, 1))
        used = np.ones((len(self.time), 1)) if used is None else used
        return np.maximum(self.correlation**power @ used, 1)

    def colour(self, waves: Array) -> Array:
        """The noise power that each of the weighted `waves` picks up, over white."""
        if self.correlation is None:
            return np.ones(len(waves))
        power = ((waves @ self.correlation) * waves.conj()).real.sum(axis=1)
        return np.nan_to_num(power / (np.abs(waves) ** 2).sum(axis=1), nan=1.0)


def windows_of(data: xr.Dataset) -> Packed:
    """The input that gives the kernel of a step which combines profiles its `Windows`.

    Examples
    --------
    Sliding windows tell their length, so that `mean_in_time` allows for the shared noise.

    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h")
    >>> sliding = raw.lidar.integrate("30 min", step="15 min")
    >>> list(xlidar.extend.windows_of(sliding).parts)
    ['time', 'length']
    """
    parts = {"time": xr.Variable("time", np.arange(data.sizes["time"]))}
    if has_dates(data):
        parts["time"] = data.variables["time"]
        if "window_length" in data.coords:
            parts["length"] = data.variables["window_length"]
    if OVERLAP in data.coords:
        parts["found"] = data.variables[OVERLAP]
        if (found := peek(parts["found"])) is not None and (found > 1).any():
            warn(
                f"About {found.max():.0f} profiles in a row share their noise, as after xarray's "
                "rolling(). That is allowed for, and the result is flagged RESAMPLED. Make sliding "
                "windows with .lidar.integrate(time='1 h', step='10 min'), which records them."
            )
    return Packed(Windows, parts)


def overlap_of(data: xr.Dataset) -> xr.Variable:
    """For each profile, how many in a row share their noise: 1, but for sliding windows."""
    overlap = coordinate_or(data, OVERLAP, 1.0)
    if "window_length" not in data.coords or not has_dates(data) or data.sizes.get("time", 1) < 2:
        return overlap
    time = data.variables["time"].values
    order = np.argsort(time, kind="stable")
    steps = np.r_[np.inf, np.diff(time[order]) / np.timedelta64(1, "s"), np.inf]
    # The mean of the steps on either side; at the edge of a gap, the shorter one.
    shorter, longer = np.minimum(steps[1:], steps[:-1]), np.maximum(steps[1:], steps[:-1])
    step = np.where(longer < 3 * shorter, (shorter + longer) / 2, shorter)[np.argsort(order)]
    declared = data.variables["window_length"].fillna(0) / xr.Variable("time", step.clip(1e-3))
    return overlap.where(overlap > declared, declared)


def in_mean(overlap: Array, count: Array) -> Array:
    """By how much such an overlap raises the variance of the mean of so many profiles in a row."""
    fewer, more = np.minimum(overlap, count), np.maximum(overlap, count)
    return fewer - (fewer**2 - 1) / (3 * more)
