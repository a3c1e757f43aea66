"""Gather the profiles in a satellite's files into one Dataset."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xlidar.engine.operation import with_history
from xlidar.io.files.errors import BadFileError, OtherFormatError, Problems
from xlidar.io.files.netcdf import NetcdfInput, opened
from xlidar.io.files.paths import as_path
from xlidar.io.references.limb import (
    BadProfileError,
    LimbProfile,
    even_levels,
    shared_levels,
    table,
)
from xlidar.model.arguments import ALTITUDE, DEPTH, LENGTH, in_si, one_of
from xlidar.model.errors import LidarError
from xlidar.model.types import Physical
from xlidar.model.variables import attributes


class Contents(NamedTuple):
    """What one file holds."""

    title: str
    profiles: Sequence[LimbProfile]
    #: Why each of its other profiles cannot be used.
    rejected: Sequence[str] = ()


@dataclass(frozen=True)
class Mission:
    """A satellite's format."""

    name: str
    usual_name: re.Pattern[str]
    #: The grid, in metres, for profiles that do not share their levels.
    step: float
    #: Takes a file and the altitude at which positions are wanted.
    read: Callable[[NetcdfInput, float], Contents]


def open_profiles(
    mission: Mission,
    files: dict[str, bool],
    position_altitude: Physical,
    altitude_step: Physical,
    max_gap: Physical,
    on_error: str,
) -> xr.Dataset:
    """The work of `open_saber` and `open_cosmic`, which describe the arguments."""
    at = in_si(position_altitude, ALTITUDE, "position_altitude")
    gap = in_si(max_gap, DEPTH, "max_gap")
    step = None if altitude_step is None else in_si(altitude_step, LENGTH, "altitude_step")
    problems = Problems(skip=one_of(on_error, ("raise", "skip"), "on_error") == "skip")
    contents, rejected = _read(mission, files, at, problems)
    titles = {one.title: path for path, one in contents.items()}
    if len(titles) > 1:
        kinds = " and ".join(f"{title} ({path})" for title, path in titles.items())
        raise LidarError(f"The files mix {kinds}. Open one kind at a time.")
    profiles = _in_order([profile for one in contents.values() for profile in one.profiles])

    levels = shared_levels(profiles) if step is None else None
    interpolate = levels is None
    if levels is None:
        step = mission.step if step is None else step
        levels = even_levels(profiles, step)
    names = dict.fromkeys(name for profile in profiles for name in profile.fields)
    tables = {name: table(profiles, name, levels, gap if interpolate else 0) for name in names}
    if np.isnan(tables["air_temperature"]).all():
        raise LidarError(
            "No temperature falls on the common grid. Lower altitude_step, or raise max_gap."
        )
    data = xr.Dataset(
        {name: (("time", "altitude"), rows, attributes(name)) for name, rows in tables.items()},
        {"altitude": ("altitude", levels, attributes("altitude")), **_track(profiles, at)},
        {"title": next(iter(titles))},
    )
    parameters = {"files": len(contents), "position_altitude": at, "altitude_step": step}
    data = with_history(data, f"open_{mission.name.lower()}", parameters | {"max_gap": gap})
    return problems.listed_in(data, rejected)


def _read(
    mission: Mission, files: dict[str, bool], at: float, problems: Problems
) -> tuple[dict[str, Contents], list[str]]:
    """The files that have usable profiles, and what is wrong with each other profile."""
    contents, rejected, strays = {}, [], []
    for path, named in files.items():
        try:
            with opened(path) as file:
                one = mission.read(file, at)
        except BadProfileError as error:
            rejected.append(f"{path} {error}")
        except BadFileError as error:
            expected = named or mission.usual_name.fullmatch(as_path(path).name)
            if expected or not isinstance(error, OtherFormatError):
                problems.report(path, str(error))
            else:
                problems.stray.append(path)
                strays.append(f"{path} {error}")
        else:
            rejected += [f"{path} {cause}" for cause in one.rejected]
            if one.profiles:
                contents[path] = one
    if not contents:
        raise LidarError(
            f"No usable {mission.name} profile is in the {len(files)} file(s): "
            f"{[*rejected, *problems.bad, *strays][0]}. Give other files."
        )
    return contents, rejected


def _in_order(profiles: list[LimbProfile]) -> list[LimbProfile]:
    """Sorted by time, and once each, though a file be there both packed and unpacked."""
    distinct = {
        (p.time, p.latitude, p.longitude, hash(p.fields["air_temperature"].tobytes())): p
        for p in profiles
    }
    return sorted(distinct.values(), key=lambda p: (p.time, p.latitude, p.longitude))


def _track(profiles: Sequence[LimbProfile], at: float) -> dict[str, xr.Variable]:
    # Two satellites may sound in the same second. A millisecond apart, they keep the index unique.
    count = np.arange(len(profiles))
    time = np.maximum.accumulate(np.array([p.time for p in profiles]) - count) + count
    dates = time.astype("datetime64[ms]").astype("datetime64[ns]")
    attrs = attributes("time") | {"long_name": "time of the profile, UTC"}
    track = {"time": xr.Variable("time", dates, attrs)}
    for name in ("latitude", "longitude"):
        attrs = attributes(name) | {"long_name": f"{name} of the tangent point at {at / 1e3:g} km"}
        track[name] = xr.Variable("time", [getattr(p, name) for p in profiles], attrs)
    return track
