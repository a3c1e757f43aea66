"""CF's layouts of profiles and trajectories: multidimensional, and ragged in either way."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xlidar.io.files.errors import BadFileError
from xlidar.io.references.sondes.fills import unmarked
from xlidar.model.types import Array

#: More values than this are a model's field, and are not loaded.
MOST_VALUES = 20_000_000


def spread(file: xr.Dataset) -> tuple[dict[str, xr.Variable], xr.Variable | None]:
    """The variables, those of a ragged file repeated for each sample; and the samples' profiles."""
    variables = {str(name): one for name, one in file.variables.items() if one.size <= MOST_VALUES}
    owner = None
    # Counts go first: in a series at stations, they lead to the profiles that the index is of.
    for key in ("sample_dimension", "instance_dimension"):
        link = next((one for one in variables.values() if key in one.attrs), None)
        if link is None:
            continue
        other = str(link.attrs[key])
        if key == "sample_dimension":
            instances, counts = link.dims[0], np.nan_to_num(link.values).astype(int)
            if counts.min() < 0 or counts.sum() != file.sizes[other]:
                raise BadFileError(f"counts other samples than it has along {other!r}. Correct it")
            index = xr.Variable(other, np.repeat(np.arange(counts.size), counts))
        else:
            if not ((link.values >= 0) & (link.values < file.sizes[other])).all():
                raise BadFileError(f"has samples that belong to no {other!r}. Correct it")
            instances, index = other, xr.Variable(link.dims, link.values.astype(int))
        owner = index if owner is None else owner
        variables = {
            name: one.to_base_variable().isel({instances: index}) if instances in one.dims else one
            for name, one in variables.items()
        }
    return variables, owner


def flattened(
    variables: Mapping[str, xr.Variable], owner: xr.Variable | None
) -> tuple[dict[str, Array], list[Array]]:
    """Each variable as a column of floats, and the rows of each profile."""
    sizes = dict(variables["temperature"].squeeze().sizes)
    full = {
        role: one.to_base_variable()
        .squeeze()
        .set_dims(sizes)
        .transpose(*sizes)
        .values.astype(float)
        for role, one in variables.items()
    }
    rows = np.arange(full["temperature"].size).reshape(full["temperature"].shape)
    if owner is not None and owner.dims == tuple(sizes):
        order = np.argsort(owner.values, kind="stable")
        profiles = np.split(order, np.flatnonzero(np.diff(owner.values[order])) + 1)
    else:
        axis = _vertical_axis(full)
        profiles = list(np.moveaxis(rows, axis, -1).reshape(-1, rows.shape[axis]))
    return {role: values.ravel() for role, values in full.items()}, profiles


def _vertical_axis(full: Mapping[str, Array]) -> int:
    """That along which pressure, else height, changes most."""
    for role in ("pressure", "altitude", "geopotential"):
        values = unmarked(full.get(role, np.full(1, np.nan)))
        changes = [
            np.nan_to_num(np.fmax.reduce(values, axis) - np.fmin.reduce(values, axis)).mean()
            for axis in range(values.ndim)
        ]
        if max(changes) > 0:
            return int(np.argmax(changes))
    raise BadFileError("has no heights or pressures that change, so no profile. Use another file")
