"""When a simulated lidar observes, and which waves each night holds."""

import datetime
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from xlidar.model.arguments import utc, whole_number
from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.simulate.instrument import Instrument
from xlidar.simulate.wave import Wave

Waves: TypeAlias = Wave | Iterable[Wave] | Callable[[int, datetime.date], Iterable[Wave]]

_HOUR, _DAY = 3600.0, 86400.0
_MOST_NIGHTS, _MOST_BINS = 50_000, 10**6
#: The counts of a night are made at once, and the times of all profiles.
_MOST_IN_A_NIGHT, _MOST_PROFILES = 5 * 10**8, 10**8


@dataclass(frozen=True)
class Night:
    """One night of observation."""

    #: The date of its evening.
    date: datetime.date
    start: np.datetime64
    #: From the start to the middle of each accumulation, in whole milliseconds.
    offsets: Array
    waves: tuple[Wave, ...]

    @property
    def times(self) -> Array:
        """The middle of each accumulation, UTC."""
        return np.asarray(self.start + self.offsets, "datetime64[ns]")

    @property
    def seconds(self) -> Array:
        """The same, in seconds since the start."""
        return np.asarray(self.offsets / np.timedelta64(1, "s"))


def schedule(
    lidar: Instrument, start: Any, night_length: float, nights: Any, waves: Waves
) -> list[Night]:
    """The nights to simulate. Lengths of time are in seconds."""
    interval, duration, longitude = lidar.interval, lidar.duration, lidar.longitude
    if not interval <= night_length <= _DAY:
        raise LidarError(
            f"night_length is {night_length:g} s, but must lie between the interval of the "
            f"profiles, {interval:g} s, and a day. Give a duration such as '8 h'."
        )
    profiles = int(night_length / interval + 1e-9)
    if lidar.bins > _MOST_BINS or max(lidar.bins, 100) * profiles > _MOST_IN_A_NIGHT:
        raise LidarError(
            f"A night would have {profiles} profiles of {lidar.bins} bins, and the limits are "
            f"{_MOST_BINS:g} bins and {_MOST_IN_A_NIGHT:g} values. Give fewer bins, a longer "
            "interval or a shorter night_length."
        )
    offsets = _milliseconds(np.arange(profiles) * interval + duration / 2)
    first_date, after_midnight = _first_evening(start, night_length, longitude)
    if isinstance(nights, numbers.Real):
        dates = first_date + np.arange(whole_number(nights, "nights", most=_MOST_NIGHTS))
    else:
        dates = np.unique(utc(nights, "nights").astype("datetime64[D]"))
        if dates.size == 0 or np.isnat(dates).any() or dates.size < np.size(nights):
            raise LidarError("nights is empty, repeats a date or has NaT. Give each date once.")
    if dates.size * profiles > _MOST_PROFILES:
        raise LidarError(
            f"{dates.size} nights of {profiles} profiles are more than the limit of "
            f"{_MOST_PROFILES:g} profiles. Give fewer nights or a longer interval."
        )
    fixed = None if callable(waves) else _checked(waves)
    return [
        Night(
            date.item(),
            date + after_midnight,
            offsets,
            _checked(waves(index, date.item())) if callable(waves) else fixed or (),
        )
        for index, date in enumerate(dates)
    ]


def _milliseconds(seconds: Any) -> Any:
    return np.round(np.asarray(seconds) * 1e3).astype("timedelta64[ms]")


def _first_evening(start: Any, night_length: float, longitude: float) -> tuple[Any, Any]:
    """The date of the first evening, and the time from 0 h UTC on that date to the start."""
    instant = utc(start, "start").astype("datetime64[ms]")
    if instant.ndim or np.isnat(instant):
        raise LidarError(f"start={start!r} is not one date. Give one such as '2011-07-03'.")
    ahead = ((longitude + 180) % 360 - 180) * _DAY / 360
    if len(str(start)) <= len("2011-07-03"):
        hours = round((_DAY - ahead - night_length / 2) / _HOUR)
        return instant.astype("datetime64[D]"), _milliseconds(hours * _HOUR)
    date = (instant + _milliseconds(ahead - _DAY / 2)).astype("datetime64[D]")
    return date, instant - date


def _checked(waves: Any) -> tuple[Wave, ...]:
    listed = tuple(waves) if isinstance(waves, Iterable) else () if waves is None else (waves,)
    if not all(isinstance(wave, Wave) for wave in listed):
        raise LidarError(f"waves holds {waves!r}. Give a list of xlidar.simulate.Wave.")
    if sum(wave.largest_amplitude for wave in listed) >= 1:
        raise LidarError(
            "The amplitudes of the waves add up to 100 % or more, so the temperature would not "
            "stay positive. Give relative amplitudes, such as '1.5 %'."
        )
    return listed
