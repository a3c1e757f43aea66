"""Check that new nights are the same product, of the same instrument, as those in a store."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.operation import with_witnesses
from xlidar.io.store.chunking import RECORDS
from xlidar.model.axes import OFFSETS
from xlidar.model.errors import LidarError
from xlidar.model.flags import flag_attributes
from xlidar.model.variables import FLAGS
from xlidar.model.witness import MARK
from xlidar.uncertainty.filtering import filtering_of

#: These belong to a profile, even where one value stands for all.
_OF_A_PROFILE = ("shots", "duration", "pulse_energy")
#: Attributes that describe, and change no result.
_DESCRIPTIVE = (
    "long_name",
    "comment",
    "standard_name",
    "axis",
    "history",
    "cell_methods",
    "ancillary_variables",
)
#: The variables that products have gained since the first release.
_LATER = (
    "difference_noise",
    "ratio_noise",
    "reference_altitude",
    "column_flag",
    "coverage",
    "shortest_period",
    "longest_period",
)
_ROUNDING = 1e-9
_FIX = "Process the new nights as the stored ones were, or save them to another store."
_WITHOUT = "Take it out of the new data with drop_vars(), and save the store anew without it too."


def matched(stored: xr.Dataset, new: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Both with the same variables, dimensions and grids; or an error that says what differs."""
    stored, new = _of_one_release(stored, new)
    for one, other, where in ((stored, new, "the store"), (new, stored, "the new data")):
        if only := sorted(map(str, set(one.variables) - set(other.variables))):
            raise LidarError(f"{', '.join(only)}: only in {where}. {_FIX}")
    stored, new = _on_one_frequency_grid(stored, new)
    stored, new = _for_each_profile(stored, new)
    for dim in stored.dims:
        if dim not in RECORDS and stored.sizes[dim] != new.sizes.get(dim):
            raise LidarError(
                f"{dim!r} has {stored.sizes[dim]} values in the store and "
                f"{new.sizes.get(dim, 'none')} in the new data. {_FIX}"
            )
    for name, variable in stored.variables.items():
        _check_description(name, variable, new.variables[name])
    new = new.assign({n: new.variables[n].transpose(*v.dims) for n, v in stored.variables.items()})
    fixed = [name for name, v in stored.variables.items() if not set(v.dims) & set(RECORDS)]
    ours, theirs = (one[fixed].compute() for one in (stored, new))
    for name in sorted(fixed, key=lambda name: (name not in stored.coords, stored[name].ndim)):
        old, given = ours.variables[name], theirs.variables[name]
        if not same_values(old, given, _ROUNDING):
            first = np.argmax((old != given).values & (old.notnull() | given.notnull()).values)
            fix = _FIX if name in stored.coords else f"It sums up all nights. {_WITHOUT}"
            raise LidarError(
                f"{name!r} has {old.values.flat[first]} in the store where the new data have "
                f"{given.values.flat[first]}. {fix}"
            )
    return stored, new


def _of_one_release(stored: xr.Dataset, new: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Give the nights of an earlier release what products have gained since."""
    import dask.array

    if (MARK in stored.coords) != (MARK in new.coords):
        stored, new = with_witnesses(stored), with_witnesses(new)
    stored, new = (
        stored.copy(),
        new.drop_vars(set(OFFSETS) - set(stored.coords), errors="ignore").copy(),
    )
    for name in (name for name in OFFSETS if name in stored.coords and name not in new.coords):
        unknown = stored.variables[name]
        shape = [new.sizes.get(dim, size) for dim, size in unknown.sizes.items()]
        new.coords[name] = unknown.dims, np.full(shape, np.nan), unknown.attrs
    for name in (name for name in _LATER if name in new.data_vars and name not in stored):
        like = new.variables[name]
        shape = [stored.sizes.get(dim, size) for dim, size in like.sizes.items()]
        missing = dask.array.full(shape, np.nan if like.dtype.kind == "f" else 0, dtype=like.dtype)
        stored[name] = like.dims, missing, like.attrs
        for key in stored.data_vars.keys() & new.data_vars.keys():
            if name in str(listed := new[key].attrs.get("ancillary_variables")).split():
                attrs = new.variables[key].attrs | stored.variables[key].attrs
                stored.variables[key].attrs = attrs | {"ancillary_variables": listed}
    now = flag_attributes()
    for flag in (one.variables[name] for one in (stored, new) for name in FLAGS if name in one):
        if now["flag_meanings"].startswith(str(flag.attrs.get("flag_meanings"))):
            flag.attrs |= now
    if "vertical_resolution" in stored.coords:  # some products did not say how they were smoothed
        for key in stored.data_vars.keys() & new.data_vars.keys():
            stored.variables[key].attrs = filtering_of(new, str(key)) | stored[key].attrs
    return stored, new


def same_values(one: xr.Variable, other: xr.Variable, tolerance: float) -> bool:
    """Whether two variables of one shape agree, floats to a relative tolerance."""
    a, b = one.values, other.values
    if "f" not in (a.dtype.kind, b.dtype.kind):
        return bool(one.to_base_variable().equals(other.to_base_variable()))
    # Values that cancel to nothing are rounding noise, and are judged on the variable's scale.
    scale = np.abs(a[np.isfinite(a)]).max(initial=0)
    return bool(np.allclose(a, b, rtol=tolerance, atol=1e-12 * scale, equal_nan=True))


def same_attribute(one: Any, other: Any) -> bool:
    """Whether two attributes agree, though a store turns arrays into lists."""
    a, b = np.ravel(one), np.ravel(other)
    if a.dtype.kind in "fiu" and b.dtype.kind in "fiu":
        return a.shape == b.shape and np.allclose(a, b, rtol=_ROUNDING, atol=0, equal_nan=True)
    return bool(a.tolist() == b.tolist())


def _check_description(name: Hashable, old: xr.Variable, new: xr.Variable) -> None:
    found = {"dimensions": (sorted(map(str, old.dims)), sorted(map(str, new.dims)))}
    found["type"] = ([_kind(old)], [_kind(new)])
    for key in sorted({*old.attrs, *new.attrs} - {*_DESCRIPTIVE}) if name != MARK else ():
        found[key] = (old.attrs.get(key), new.attrs.get(key))  # type: ignore[assignment]
    for key, (ours, theirs) in found.items():
        if not same_attribute(ours, theirs):
            raise LidarError(
                f"{name!r} has the {key} {ours!r} in the store and {theirs!r} in the new data. "
                f"{_FIX}"
            )
    if set(RECORDS) <= set(old.dims):
        raise LidarError(f"{name!r} lies along both time and night. {_WITHOUT}")


def _kind(variable: xr.Variable) -> str:
    kind = variable.dtype.kind
    return "number" if kind in "fiu" else "text" if kind in "OSTU" else variable.dtype.name[:9]


def _on_one_frequency_grid(stored: xr.Dataset, new: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Pad the shorter grid with NaN, which a spectrum is above its night's Nyquist frequency."""
    if "frequency" not in stored.indexes or "frequency" not in new.indexes:
        return stored, new
    short, long = sorted((stored, new), key=lambda one: one.sizes["frequency"])
    size, grid = short.sizes["frequency"], long.variables["frequency"]
    if size == grid.size or not same_values(short.variables["frequency"], grid[:size], _ROUNDING):
        return stored, new
    padded = short.assign_coords(frequency=grid[:size]).reindex(frequency=grid.values)
    return (padded, new) if short is stored else (stored, padded)


def _for_each_profile(stored: xr.Dataset, new: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Spread shots and the like along time, where one value cannot stand for both."""
    for name in _OF_A_PROFILE:
        if name not in stored.coords or "time" not in stored.dims or "time" not in new.dims:
            continue
        old, given = stored.variables[name], new.variables[name]
        if "time" in old.dims and old.dims == given.dims:
            continue
        if old.sizes == given.sizes and old.equals(given):
            continue
        dims = dict.fromkeys((*(() if "time" in old.dims else ("time",)), *old.dims, *given.dims))
        if all(dim in one.dims for dim in dims for one in (stored, new)):
            stored, new = (
                one.assign_coords(
                    {name: one.variables[name].set_dims({d: one.sizes[d] for d in dims})}
                )
                for one in (stored, new)
            )
    return stored, new
