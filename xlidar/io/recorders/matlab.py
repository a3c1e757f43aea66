"""Counts in the variables of a MATLAB file, to which the user gives the headings of a table."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlidar.io.files.cells import FILLS, Heading, heading
from xlidar.io.files.clock import accumulation
from xlidar.io.files.errors import BadFileError, OtherFormatError
from xlidar.io.files.mat import Variable, is_mat, variables_in
from xlidar.io.files.paths import as_path
from xlidar.io.files.text import read_bytes
from xlidar.io.files.zones import zone_in
from xlidar.io.recorders.profiles import Profiles, warn_unless_middle
from xlidar.io.recorders.request import Request
from xlidar.io.recorders.roles import (
    METRES,
    VERTICAL,
    detection_of,
    label_of,
    roles_of,
    signal_name,
)
from xlidar.model.errors import LidarError
from xlidar.model.types import Array

_EPOCH, _EPOCH_DATENUM = datetime.datetime(1970, 1, 1), 719529
#: Those of the years 1960 and 2200.
_DATENUMS = (715876, 803535)
_MOST_LISTED = 40
_EXAMPLE = "as in columns={'z': 'range (m)', 'Y.signal': 'counts', 't': 'time'}"


class _Quantity(NamedTuple):
    """A variable or a slice of one, without its dimensions of length one."""

    name: str
    kind: str
    heading: Heading
    role: str
    values: Array


def matlab_counts(path: str, request: Request) -> xr.Dataset:
    """The counts in the variables that `columns` names."""
    named = request.variables or {}
    content = read_bytes(as_path(path), can_choose=False)
    if not is_mat(content):
        error = BadFileError if named else OtherFormatError
        raise error("is damaged, or no MATLAB file of version 5 or later. Save it again with -v7")
    variables = variables_in(content, named)
    del content
    if not named:
        raise OtherFormatError(
            f"is a MATLAB file with {_listed(variables)}. Say what they hold, {_EXAMPLE}: with "
            "your own names and units, and altitude in place of range if it counts from sea level"
        )
    quantities = _quantities(variables, named)
    vertical = _only(quantities, *VERTICAL)
    if vertical is None:
        raise LidarError(f"columns= must name an altitude, height or range, {_EXAMPLE}.")
    levels = _levels(vertical)
    channels = _channels(quantities, request)
    name = signal_name([one.heading for one in channels])
    profiles = [_by_profile(one, len(levels)) for one in channels]
    steps = [len(one) for one in profiles]
    if len(set(steps)) > 1:
        raise BadFileError(
            f"has {steps} profiles in {[one.name for one in channels]}. Open those apart"
        )
    order = np.argsort(levels)
    counts = np.stack(profiles, axis=1).take(order, axis=2)
    counts[np.isin(counts, list(FILLS))] = np.nan
    if np.isnan(counts).all():
        raise BadFileError(f"has no counts in {channels[0].name!r}")
    coords: dict[str, Any] = {}
    if detection := detection_of([one.heading for one in channels]):
        coords["detection"] = ("channel", detection)
    if shots := _only(quantities, "shots"):
        coords["shots"] = ("time", _shots(shots, len(counts)))
    clock = _only(quantities, "time")
    times = None if clock is None else _times(clock, len(counts), request)
    labels = [label_of(one.heading) for one in channels]
    return Profiles(name, counts, labels, vertical.role, levels[order], times, coords).as_dataset()


def _listed(variables: Mapping[str, Variable]) -> str:
    shown = [f"{name} ({one})" for name, one in variables.items()]
    more = f" and {len(shown) - _MOST_LISTED} more" if len(shown) > _MOST_LISTED else ""
    return f"the variables {', '.join(shown[:_MOST_LISTED])}{more}" if shown else "no variables"


def _quantities(
    variables: Mapping[str, Variable], named: Mapping[str, Sequence[str]]
) -> list[_Quantity]:
    found = []
    for name, texts in named.items():
        if name not in variables:
            raise BadFileError(f"has no array {name!r}, but {_listed(variables)}. Change columns=")
        one = variables[name]
        if one.values is None or not one.values.size:
            raise BadFileError(
                f"has no array of real numbers in {name!r} ({one}). Save it as one, with datenum "
                "for times, cell2mat for cells, or cat for the fields of a struct array"
            )
        slices = [one.values]
        if len(texts) != 1:
            if one.shape.count(len(texts)) != 1:
                raise BadFileError(
                    f"has {name!r} ({one}), of which not exactly one side fits the {len(texts)} "
                    "headings in columns=. Give one for each row or column, '' to omit it"
                )
            slices = list(np.moveaxis(one.values, one.shape.index(len(texts)), 0))
        found += [
            _Quantity(name, one.kind, heading(text), "", np.atleast_1d(values.squeeze()))
            for text, values in zip(texts, slices, strict=True)
            if text
        ]
    roles = roles_of([one.heading for one in found])
    return [one._replace(role=role) for one, role in zip(found, roles, strict=True)]


def _only(quantities: Sequence[_Quantity], *roles: str) -> _Quantity | None:
    found = [one for one in quantities if one.role in roles]
    if len(found) > 1:
        raise LidarError(f"columns= has all of {[one.heading.text for one in found]}. Keep one.")
    return found[0] if found else None


def _levels(one: _Quantity) -> Array:
    """In metres, in the order of the file."""
    if one.heading.units not in METRES:
        raise LidarError(
            f"columns= does not say whether {one.name!r} is in m or km. Write '{one.role} (m)' "
            f"or '{one.role} (km)'."
        )
    values = one.values
    usable = (np.abs(values) < 1e8).all() and not np.isin(values, list(FILLS)).any()
    if not (usable and values.ndim == 1 and 1 < np.unique(values).size == values.size):
        raise BadFileError(
            f"has no vector of distinct {one.role}s in {one.name!r}, or some are missing. "
            "Name one that has a value for each bin"
        )
    return values * METRES[one.heading.units]


def _channels(quantities: Sequence[_Quantity], request: Request) -> list[_Quantity]:
    others = [one for one in quantities if one.role not in (*VERTICAL, "time", "shots")]
    labels = [label_of(one.heading) for one in others]
    if not labels or len(set(labels)) < len(labels):
        raise LidarError(f"columns= must name counts, each with a label of its own, {_EXAMPLE}.")
    for one in others:
        if one.role in ("zenith", "elevation"):
            raise LidarError(f"Leave {one.name!r} out of columns=, and pass zenith_angle=.")
        if one.role not in ("counts", "corrected") and request.channels is None:
            raise LidarError(
                f"{one.heading.text!r} in columns= is no heading of counts. Leave it out, or if "
                "it holds counts, name it with channels=."
            )
    return [others[place] for place in request.chosen(labels)]


def _by_profile(one: _Quantity, bins: int) -> Array:
    """Along time and bin."""
    shape = one.values.shape
    has = f"has {'x'.join(map(str, shape))} values in {one.name!r} for {bins} bins"
    if len(shape) > 2:
        raise BadFileError(f"{has}. Give it a list of headings in columns=, one for each channel")
    if bins not in shape:
        raise BadFileError(f"{has}. Name the altitude, height or range that belongs to it")
    if shape.count(bins) > 1:
        raise BadFileError(
            f"{has}, so its profiles may be the rows or the columns. Save it with a bin fewer"
        )
    if np.isinf(one.values).any():
        raise BadFileError(f"has Inf in {one.name!r}. Put NaN for a missing value")
    return np.moveaxis(one.values, shape.index(bins), -1).reshape(-1, bins)


def _shots(one: _Quantity, profiles: int) -> Array:
    if one.values.shape not in ((1,), (profiles,)) or not np.isfinite(one.values).all():
        raise BadFileError(
            f"has in {one.name!r} neither one number of shots nor one for each of the "
            f"{profiles} profile(s). Leave it out of columns=, and pass shots="
        )
    return np.resize(one.values, profiles)


def _times(one: _Quantity, profiles: int, request: Request) -> Array:
    """From datenums, which count days, to UTC."""
    days = one.values
    if days.shape != (profiles,):
        raise BadFileError(
            f"has {'x'.join(map(str, days.shape))} values in {one.name!r} for {profiles} "
            "profile(s). Name a vector with a datenum for each"
        )
    if not (dated := (days >= _DATENUMS[0]) & (days < _DATENUMS[1])).all():
        raise BadFileError(
            f"has {days[dated.argmin()]:g} in {one.name!r}, which is no datenum of the years 1960 "
            "to 2199. Save the times with datenum, or leave them out of columns="
        )
    if one.kind != "double":
        raise BadFileError(
            f"has datenums of the class {one.kind} in {one.name!r}, which cannot hold the time of "
            "day. Save them as double, or leave them out of columns="
        )
    # A name such as t_BJT speaks of the zone as a title above a table does.
    zone = zone_in(one.heading.text, request.timezone, [one.name])
    warn_unless_middle(one.heading.text)
    elapsed = np.rint((days - _EPOCH_DATENUM) * 864e5).tolist()
    shown = (_EPOCH + datetime.timedelta(milliseconds=value) for value in elapsed)
    milliseconds = [round(1e3 * accumulation(time, None, zone)[0]) for time in shown]
    return np.array(milliseconds, "M8[ms]").astype("M8[ns]")
