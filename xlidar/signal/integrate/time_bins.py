"""The bins of time that `integrate` gathers profiles in, and their coordinates."""

import functools
import itertools
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_nights
from xlidar.model.axes import OFFSETS
from xlidar.model.errors import LidarError
from xlidar.model.nights import Nights
from xlidar.model.packed import Output
from xlidar.model.types import Array
from xlidar.model.variables import attributes
from xlidar.numerics.running import median

_LONGEST = 366 * 86400.0


@dataclass(frozen=True)
class Clock:
    """Windows of a `length` that start every `step`, in nanoseconds; or, with neither, nights."""

    length: int | None = None
    step: int | None = None

    @property
    def slides(self) -> bool:
        """Whether the windows overlap."""
        return self.length != self.step


@dataclass(frozen=True)
class TimeBins:
    """The profiles bin after bin, where in that list each starts, and each night's bins."""

    members: Array
    edges: Array
    rows: Array

    @classmethod
    def of(cls, time: Array, nights: Array, clock: Clock) -> "TimeBins":
        """For sorted times, given the first profile of each night and one past the last."""
        time = time.ravel().view(np.int64)
        if clock.length is None or clock.step is None or not clock.slides:
            opens = np.zeros(time.size + 1, bool)
            if clock.step is not None:
                opens[1:-1] = np.diff(time // clock.step)
            opens[nights] = True
            edges = np.flatnonzero(opens)
            return cls(np.arange(time.size), edges, np.diff(np.searchsorted(edges, nights)))
        each = [
            _sliding(time[a:b], clock.length, clock.step) for a, b in itertools.pairwise(nights)
        ]
        members = [found + first for (found, _), first in zip(each, nights, strict=False)]
        sizes = [np.diff(edges) for _, edges in each]
        edges = np.r_[0, np.cumsum(np.concatenate(sizes))]
        return cls(np.concatenate(members), edges, np.array([one.size for one in sizes]))

    def means(self, values: Array) -> Array:
        """In each bin, of numbers or times along the first axis."""
        starts, counts = self.edges[:-1], np.diff(self.edges)
        first = values[self.members[starts]]
        offsets = values[self.members] - np.repeat(first, counts, axis=0)
        shift = (np.add.reduceat(offsets, starts).T / counts).T
        # Whole milliseconds, which is how times are saved.
        return first + (shift.astype("timedelta64[ms]") if values.dtype.kind == "M" else shift)

    def coordinate(
        self, data: xr.Dataset, name: Hashable, nights: Nights, clock: Clock
    ) -> xr.Variable:
        """In each bin the mean of numbers and times, and the first of the rest."""
        variable, time = (data.variables[key].to_base_variable() for key in (name, "time"))
        if name == "time":
            means = self.means(time.values)
        elif variable.dtype.kind == "f" and name != "longitude":
            kernel, inputs = functools.partial(_means, clock), {"values": variable, "time": time}
            output = Output(("time", *["altitude"] * ("altitude" in variable.dims)))
            fields = map_nights(
                kernel, nights, inputs, {"mean": output}, rows=self.rows, together=True
            )
            means = fields["mean"].transpose(*variable.dims).data
        else:
            return variable.isel(time=self.members[self.edges[:-1]])
        return xr.Variable(variable.dims, means, variable.attrs, variable.encoding)

    def offsets(self, data: xr.Dataset, middle: Array) -> dict[Hashable, xr.Variable]:
        """The seconds from each bin's `middle` to the start and the end of its profiles."""
        half = data.variables.get("duration", xr.Variable((), 0.0)).to_base_variable() / 2
        half = half.max("channel") if "channel" in half.dims else half
        ends = self.members[self.edges[:-1]], self.members[self.edges[1:] - 1]
        found: dict[Hashable, xr.Variable] = {}
        for name, end, sign in zip(OFFSETS, ends, (-1, 1), strict=True):
            own = data.variables[name].to_base_variable() if name in data.coords else sign * half
            seconds = (data.variables["time"].values[end] - middle) / np.timedelta64(1, "s")
            total = xr.Variable("time", seconds) + own.isel(time=end, missing_dims="ignore").fillna(
                0
            )
            found[name] = xr.Variable(total.dims, total.data, attributes(name))
        return found

    def window_length(self, time: Array, nights: Nights, before: xr.Variable | None) -> xr.Variable:
        """The seconds that each bin covers; more, if its profiles were windows themselves."""
        seconds = (time - time[0]) / np.timedelta64(1, "s")
        parts = (seconds[a:b] for a, b in itertools.pairwise(nights.edges))
        steps = np.repeat([median(np.diff(s)) if s.size > 1 else 0.0 for s in parts], self.rows)
        first, last = self.members[self.edges[:-1]], self.members[self.edges[1:] - 1]
        length = xr.Variable("time", seconds[last] - seconds[first] + steps)
        if before is None:
            return length
        # The plain window whose noise, in a long mean, is that of the one inside the other.
        inner = before.to_base_variable().isel(time=first, missing_dims="ignore").fillna(0)
        short, long = length.where(length < inner, inner), length.where(length > inner, inner)
        share = (short - xr.Variable("time", steps)).clip(0) / (3 * long.where(long > 0))
        return long / (1 - share.fillna(0))


def _means(clock: Clock, values: Array, time: Array, nights: Array) -> dict[str, Array]:
    return {"mean": TimeBins.of(time, nights, clock).means(values)}


def _sliding(time: Array, length: int, step: int) -> tuple[Array, Array]:
    """One night's profiles, window after window; and where in that list each window starts."""
    # From the last window that holds the first profile to the first that holds the last.
    first = time[0] // step
    last = max((time[-1] - length) // step + 1, first)
    opening = np.arange(first, last + 1) * step
    starts, stops = np.searchsorted(time, [opening, opening + length])
    new = (stops > starts) & np.r_[True, (np.diff(starts) > 0) | (np.diff(stops) > 0)]
    starts, sizes = starts[new], (stops - starts)[new]
    edges = np.r_[0, np.cumsum(sizes)]
    return np.arange(edges[-1]) + np.repeat(starts - edges[:-1], sizes), edges


def checked_clock(time: Array, nights: Nights, seconds: float, step: float | None) -> Clock:
    """The clock for these arguments of `integrate`, if they suit the data."""
    steps = np.diff(time.view(np.int64))[np.diff(nights.of_profiles) == 0] / 1e9
    spacing = float(steps.min()) if steps.size else 0.0
    for name, value in (("time", seconds), ("step", step)):
        if value is not None and value < max(spacing / 2, 1e-3):
            raise LidarError(
                f"{name} is {value:g} s, but the profiles are {spacing:g} s apart or more. "
                f"Give a longer duration, with its units, as in {name}='15 min'."
            )
    if seconds > _LONGEST:
        raise LidarError(
            f"time is {seconds:g} s, more than the limit of a year, and a bin never spans two "
            "nights. Give time='night'; for means of many nights use .lidar.climatology()."
        )
    if step is not None and step > seconds:
        raise LidarError(
            f"step is {step:g} s and time {seconds:g} s, so profiles would be left out between "
            "the windows. Give a step no longer than time, as in time='1 h', step='10 min'."
        )
    return Clock(round(seconds * 1e9), round((step or seconds) * 1e9))
