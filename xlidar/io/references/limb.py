"""Profiles from a satellite's view of the limb: where each one is, and a grid for them all."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xlidar.model.errors import LidarError
from xlidar.model.types import Array

_EXPONENTIAL = ("air_pressure", "number_density")
_MOST_LEVELS = 100_000


class BadProfileError(LidarError):
    """One profile cannot be used. The message gives the cause."""


class LimbProfile(NamedTuple):
    """One profile in SI units, on its own ascending levels."""

    #: UTC milliseconds since 1970.
    time: int
    latitude: float
    longitude: float
    altitude: Array
    fields: Mapping[str, Array]


def ascending(kilometres: Array) -> tuple[Array, Array]:
    """The distinct altitudes in metres, and where in the file's order each is."""
    known = np.flatnonzero((kilometres > -5) & (kilometres < 1000))
    # To a decimetre, or single precision would turn 39.9 km into 39900.0015 m.
    metres, first = np.unique(
        np.rint(kilometres[known].astype(float) * 1e4) / 10, return_index=True
    )
    return metres, known[first]


def require_air(altitude: Array, temperature: Array) -> None:
    """Refuse a profile without temperatures, or with such as other units would give."""
    known = np.isfinite(temperature)
    if not known.any():
        raise BadProfileError("holds no temperature")
    low = temperature[known & (altitude < 100e3)]
    if 2 * np.count_nonzero((low < 90) | (low > 400)) > low.size:
        raise BadProfileError(f"has temperatures near {np.median(low):.0f} K, not those of air")


def tangent_point(
    altitude: Array, latitude: Array, longitude: Array, at: float
) -> tuple[float, float] | None:
    """The position at an altitude, or at the nearer end of the track; None if there is none."""
    known = np.flatnonzero((np.abs(latitude) <= 90) & (np.abs(longitude) <= 360))
    if not known.size:
        return None
    above = int(np.searchsorted(altitude[known], at))
    pair = known[max(above - 1, 0) : above + 1]
    first = float(longitude[pair[0]])
    # The short way round, also across the meridian where the file's longitudes jump.
    east = (longitude[pair].astype(float) - first + 180) % 360 - 180
    return (
        float(np.interp(at, altitude[pair], latitude[pair])),
        (first + float(np.interp(at, altitude[pair], east)) + 180) % 360 - 180,
    )


def shared_levels(profiles: Sequence[LimbProfile]) -> Array | None:
    """The levels of the longest profile, if no other profile has any besides."""
    levels = max((profile.altitude for profile in profiles), key=len)
    for profile in profiles:
        found = levels.take(np.searchsorted(levels, profile.altitude), mode="clip")
        if not np.array_equal(found, profile.altitude):
            return None
    return levels


def even_levels(profiles: Sequence[LimbProfile], step: float) -> Array:
    """The multiples of a step that lie within the profiles' reach."""
    bottom = min(profile.altitude[0] for profile in profiles)
    top = max(profile.altitude[-1] for profile in profiles)
    if not step > (top - bottom) / _MOST_LEVELS:
        raise LidarError(f"altitude_step is {step:g} m, which is too fine. Give one like '100 m'.")
    return step * np.arange(np.ceil(bottom / step), np.floor(top / step) + 1)


def table(profiles: Sequence[LimbProfile], name: str, levels: Array, max_gap: float) -> Array:
    """A quantity on ``(profiles, levels)``: NaN beyond its ends and in gaps over `max_gap`."""
    rows = np.full((len(profiles), levels.size), np.nan)
    for row, profile in zip(rows, profiles, strict=True):
        if name not in profile.fields:
            continue
        known = profile.fields[name] > 0
        z, values = profile.altitude[known], profile.fields[name][known].astype(float)
        if not z.size:
            continue
        if name in _EXPONENTIAL:
            row[:] = np.exp(np.interp(levels, z, np.log(values), left=np.nan, right=np.nan))
        else:
            row[:] = np.interp(levels, z, values, left=np.nan, right=np.nan)
        for gap in np.flatnonzero(z[1:] - z[:-1] > max_gap):
            row[np.searchsorted(levels, z[gap], "right") : np.searchsorted(levels, z[gap + 1])] = (
                np.nan
            )
    return rows
