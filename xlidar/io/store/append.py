"""Add nights to a Zarr store: those that it lacks, and only if they belong with the others."""

import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.paths import CONSOLIDATED, for_zarr
from xlidar.io.files.urls import Url
from xlidar.io.store.cells import with_cells
from xlidar.io.store.chunking import RECORDS
from xlidar.io.store.conventions import FORMAT_VERSION, storable
from xlidar.io.store.matching import matched, same_attribute, same_values
from xlidar.io.store.zarr import lengthen, rewrite
from xlidar.model.axes import without_bounds
from xlidar.model.errors import LidarError
from xlidar.model.nights import in_nights, twice
from xlidar.model.recognition import steps_of
from xlidar.model.types import Array

#: Steps whose result for a profile depends on the other profiles of its night.
_BY_NIGHT = re.compile(r"screen|perturbation|gw_\w+|integrate")
#: Steps that only say where data came from, which differs from night to night.
_ORIGIN = ("xlidar.open_", "xlidar.simulate.", "xlidar.save(")
_NOTES, _MOST_NOTES = "history_of_appends", 20
_OTHER_NOTES = "(earlier appends had other settings too)"
_NONE = np.empty(0)
_TOLERANCE = 1e-6
_EITHER = (
    "Leave that night out of the data; or to replace it, open the store with xarray.open_zarr, "
    "select the other nights, save those to the same path and append again."
)


def as_records(data: xr.Dataset) -> xr.Dataset:
    """The data along sorted times or nights, none of which comes twice."""
    single = [dim for dim in RECORDS if dim in data.coords and data[dim].ndim == 0]
    if len(single) == 1 and not _records(data):
        data, single = data.expand_dims(single), []
    if single or not _records(data):
        raise LidarError(
            "append=True needs a product along 'time' or 'night'. Keep those dimensions, as in "
            "isel(night=[0]); or save a summary of many nights anew, without append."
        )
    if any(str(name).endswith("_anomaly") for name in data):
        raise LidarError(
            "Anomalies cannot be appended: each rests on the climatology of all nights. Append "
            "what they were made from, and save the anomalies of the whole store anew."
        )
    for dim in _records(data):
        dates = data[dim].values
        if dates.dtype.kind != "M" or np.isnat(dates).any():
            raise LidarError(f"append=True needs a date for every {dim}. Assign or drop the rest.")
        if np.unique(dates).size < dates.size:
            raise LidarError(f"A {dim} comes twice in the data. {twice(data, str(dim))}")
    return _sorted(data)


def append_to(target: Path | Url, data: xr.Dataset, scratch: Path | Url) -> None:
    """Add storable records to an existing store."""
    whole_view = (target / CONSOLIDATED).is_file()
    opened = (
        xr.open_zarr(for_zarr(target), consolidated=True, zarr_format=2) if whole_view else None
    )
    if opened is None or opened.attrs.get("xlidar_format_version") != FORMAT_VERSION:
        raise LidarError(
            f"it is not a store of xlidar's format {FORMAT_VERSION}. Open it with "
            "xarray.open_zarr and save it once without append."
        )
    stored, data = matched(without_bounds(opened), without_bounds(data))
    new = data.isel({dim: _positions(~old) for dim, old in _already_stored(stored, data).items()})
    dims = [dim for dim in _records(new) if new.sizes[dim]]
    if not dims:
        return
    whole = with_cells(_joined(stored, new, dims))
    in_order = all(whole.indexes[dim].is_monotonic_increasing for dim in dims)
    same_grids = all(whole.sizes[d] == opened.sizes[d] for d in opened.dims if d not in dims)
    if in_order and same_grids and lengthen(target, opened, whole, scratch):
        return
    if isinstance(target, Url):
        cause = "need other grids or types than it has" if in_order else "come before stored ones"
        raise LidarError(
            f"the new nights {cause}, so it would have to be written again, which at a URL cannot "
            "be done in one step. Save the store to a folder, append there, and save that back."
        )
    rewrite(target, storable(_sorted(whole)), scratch)


def _records(data: xr.Dataset) -> list[Hashable]:
    return [dim for dim in RECORDS if dim in data.dims]


def _sorted(data: xr.Dataset) -> xr.Dataset:
    unsorted = [dim for dim in _records(data) if not data.indexes[dim].is_monotonic_increasing]
    return data.isel({dim: np.argsort(data[dim].values, kind="stable") for dim in unsorted})


def _positions(chosen: Array) -> Array | slice:
    """A slice where that will do, since it keeps lazy data in their chunks."""
    where = np.flatnonzero(chosen)
    if not where.size:
        return slice(0)
    return slice(where[0], where[-1] + 1) if chosen[where[0] : where[-1]].all() else where


def _made_by_night(data: xr.Dataset) -> bool:
    """By the history; or by a variable's own steps, since a DataArray leaves the history behind."""
    calls = re.findall(r"^xlidar\.(\w+)\((.*)", str(data.attrs.get("history")), re.M)
    steps = {step for name in data for step in steps_of(data, str(name))}
    steps -= {step for step, _ in calls}
    steps |= {step for step, given in calls if step != "integrate" or "time=None" not in given}
    return any(map(_BY_NIGHT.fullmatch, steps))


def _already_stored(stored: xr.Dataset, data: xr.Dataset) -> dict[Hashable, Array]:
    """Which records are in the store. Refuses a night that the two know differently."""
    known = {dim: np.isin(data[dim].values, stored[dim].values) for dim in _records(data)}
    by_night = "night" in known or _made_by_night(data)
    if by_night and "time" in known and stored.sizes["time"] and not known["time"].all():
        added = data["time"].values[~known["time"]]
        both = xr.Dataset(coords={"time": np.sort(np.r_[stored["time"].values, added])})
        if "longitude" in data.coords:
            both = both.assign_coords(longitude=float(data["longitude"].compute().median()))
        if "divide_at" in data.coords:
            both = both.assign_coords(divide_at=data["divide_at"].values.flat[0])
        nights = in_nights(both, "append=True")[1]
        dates, is_added = nights.dates[nights.of_profiles], np.isin(both["time"].values, added)
        if (split := np.intersect1d(dates[is_added], dates[~is_added])).size:
            raise LidarError(
                f"it holds other profiles of the night of {split[0].astype('M8[D]')}, and this "
                f"product is made from whole nights. {_EITHER}"
            )
    # Of lazy data only the latest: it may have been unfinished, and all would cost a rerun.
    first = -1 if any(variable.chunks is not None for variable in data.values()) else 0
    again = {dim: data[dim].values[old][first:] for dim, old in known.items()}
    names = [n for n, v in data.data_vars.items() if any(again.get(d, _NONE).size for d in v.dims)]
    ours, theirs = (one.sel(again)[names].compute() for one in (data, stored))
    for name in names:
        a, b = ours.variables[name], theirs.variables[name]
        if not same_values(a, b, _TOLERANCE):
            dim = next(dim for dim in again if dim in a.dims)
            rows = range(a.sizes[dim])
            row = next(i for i in rows if not same_values(a[{dim: i}], b[{dim: i}], _TOLERANCE))
            when = np.datetime_as_string(again[dim][row], "D" if dim == "night" else "s")
            raise LidarError(
                f"it holds other values of {name!r} for the {dim} {when}, made from another part "
                f"of the night, with other settings or by another release. {_EITHER}"
            )
    return known


def _joined(stored: xr.Dataset, new: xr.Dataset, dims: list[Hashable]) -> xr.Dataset:
    variables = {}
    for name, variable in stored.variables.items():
        along = [dim for dim in dims if dim in variable.dims]
        if along:
            parts = [variable.to_base_variable(), new.variables[name].to_base_variable()]
            variable = xr.Variable.concat(parts, str(along[0]))
        variables[name] = variable
    coords = {name: variables.pop(name) for name in stored.coords}
    return xr.Dataset(variables, coords, _attributes(stored, new, dims[0]))


def _attributes(stored: xr.Dataset, new: xr.Dataset, dim: Hashable) -> dict[str, Any]:
    """What holds for all nights, the first history, and a bounded record of other settings."""
    attrs = {
        key: value
        for key, value in stored.attrs.items()
        if key in ("title", "history", "xlidar_version")
        or same_attribute(value, new.attrs.get(key))
    }
    notes = str(stored.attrs.get(_NOTES, "")).splitlines()
    first = str(stored.attrs.get("history", "")).splitlines()
    lines = [*str(new.attrs["history"]).splitlines(), f"xlidar {new.attrs['xlidar_version']}"]
    usual = [*first, f"xlidar {stored.attrs.get('xlidar_version')}"]
    settings = "; ".join(one for one in lines if one not in usual and not one.startswith(_ORIGIN))
    settings = settings or "as in history"
    if settings != (notes[-1].partition(": ")[2] if notes else "as in history"):
        notes.append(f"from {new[dim].values[0].astype('M8[D]')}: {settings}")
    if len(notes) > _MOST_NOTES:
        notes = [_OTHER_NOTES, *notes[1 - _MOST_NOTES :]]
    return attrs | ({_NOTES: "\n".join(notes)} if notes else {})
