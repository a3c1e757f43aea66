"""Say in CF's terms over which time a saved value is a sum or a mean."""

import numpy as np
import xarray as xr

from xlidar.model.axes import BOUNDS, OFFSETS, without_bounds
from xlidar.model.recognition import steps_of
from xlidar.model.witness import OF_TIME, Testimony

#: Attributes that list variables.
_NAMING = ("ancillary_variables", "bounds")


def with_cells(data: xr.Dataset) -> xr.Dataset:
    """Storable data with time bounds and `cell_methods`, and with no name of an absent variable."""
    data = without_bounds(data).copy()
    time = data.variables.get("time")
    has_cells = time is not None and time.dtype.kind == "M" and set(OFFSETS) <= set(data.coords)
    # Profiles that xarray has combined cover another time than their offsets say.
    if has_cells:
        heard = {OF_TIME: data.variables[OF_TIME].compute()} if OF_TIME in data.coords else {}
        has_cells = not Testimony.of(data.assign_coords(heard)).in_time
    for name, variable in data.variables.items():
        for key in _NAMING:
            present = [n for n in str(variable.attrs.pop(key, "")).split() if n in data.variables]
            variable.attrs |= {key: " ".join(present)} if present else {}
        if name in data.data_vars and (steps := steps_of(data, str(name))):
            if variable.attrs.get("cell_methods") in ("time: sum", "time: mean"):
                del variable.attrs["cell_methods"]  # of an earlier file, and perhaps no longer true
            in_bins = time is not None and has_cells and set(time.dims) <= set(variable.dims)
            if in_bins or "climatology" in steps:
                method = "time: sum" if name == "counts" and in_bins else "time: mean"
                variable.attrs.setdefault("cell_methods", method)
    if time is None or not has_cells or "bounds" in time.attrs or time.isnull().any():
        return data
    start, end = (data.variables[name].compute().fillna(0) for name in OFFSETS)
    others = [dim for dim in start.dims if dim not in time.dims]
    ends = [
        np.floor(1e3 * start.min(others).values + 1e-6),
        np.ceil(1e3 * end.max(others).values - 1e-6),
    ]
    bounds = time.values[..., None] + np.stack(ends, -1).astype("timedelta64[ms]")
    time.attrs["bounds"] = BOUNDS
    return data.assign_coords({BOUNDS: ((*time.dims, "bounds"), bounds)})
