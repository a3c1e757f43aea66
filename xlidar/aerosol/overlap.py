"""Where the telescope comes to see the whole beam."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.full_overlap import found_overlap
from xlidar.atmosphere.columns import interpolated
from xlidar.atmosphere.reference import levels_beside, standardized_argument
from xlidar.engine.operation import plain_dataset
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.packed import Packed
from xlidar.model.recognition import steps_of
from xlidar.model.types import Array, Physical
from xlidar.numerics.running import first_true
from xlidar.uncertainty.filtering import Filtering

#: An overlap function is divided out only where it is above this.
_LEAST_OVERLAP = 0.2


def along_beam(data: xr.Dataset, profile: xr.DataArray, argument: str) -> dict[str, xr.Variable]:
    """A profile given on altitude, height or range, as a kernel's `levels` and `table`."""
    geometry = {
        k: data[k].variable for k in ("station_altitude", "zenith_angle") if k in data.coords
    }
    bare = profile.drop_vars(list(geometry), errors="ignore").rename("relative_density")
    placed = standardized_argument(bare.assign_coords(geometry), argument)
    table = levels_beside(data, placed["relative_density"], argument)
    return {"levels": xr.Variable("_level", altitudes(placed)), "table": table}


def on_bins(z: Array, levels: Array, table: Array) -> Array:
    """Such a profile at the data's altitudes; beyond its ends, their values."""
    return interpolated(np.clip(z, levels[0, 0], levels[0, -1])[None], levels[0], table)


def resolve_overlap(
    data: xr.Dataset, overlap: Any, full_overlap: Physical, uncertainty: Physical = None
) -> tuple[Packed, dict[str, Any]]:
    """The input that gives a kernel its `Overlap`, and what the history says of it."""
    parts = {}
    if isinstance(overlap, xr.Dataset) and "overlap_uncertainty" in overlap.data_vars:
        doubt, overlap = (_of_instrument(overlap[n]) for n in ("overlap_uncertainty", "overlap"))
        parts["doubt"] = along_beam(data, doubt, "overlap")["table"]
    elif isinstance(overlap, xr.DataArray) and overlap.name == "overlap":
        overlap = _of_instrument(overlap)
    if isinstance(overlap, xr.Dataset) and len(overlap.data_vars) == 1:  # as a file gives it
        (overlap,) = overlap.data_vars.values()
    if overlap is not None:
        if not isinstance(overlap, xr.DataArray):
            raise LidarError(
                "overlap must be the result of overlap_function, a DataArray along range, or a "
                "Dataset or file that holds only that. For one range, give full_overlap."
            )
        parts |= along_beam(data, overlap, "overlap")
    full = None if full_overlap is None else in_si(full_overlap, kinds.DEPTH, "full_overlap")
    if full is not None:
        parts["full"] = xr.Variable((), full)
    if uncertainty is not None:
        further = in_si(uncertainty, kinds.LENGTH, "full_overlap_uncertainty")
        parts["further"] = xr.Variable((), further)
    if {"integrate", "smooth", "regrid"} & set(steps_of(data, "counts")):
        filtering = Filtering.of(data, "counts")
        coarse = 3 * filtering.step * (filtering.step > 30)
        parts["nearest"] = xr.Variable(
            (), max(coarse, 1.2 * filtering.width * filtering.is_smoothed)
        )
    given = "from the signal" if overlap is None else f"where it exceeds {_LEAST_OVERLAP}"
    record = {
        "overlap": None if overlap is None else "a profile",
        "full_overlap": given if full is None else full,
        **({} if uncertainty is None else {"full_overlap_uncertainty": further}),
    }
    return Packed(Overlap, parts), record


def _of_instrument(found: xr.DataArray) -> xr.DataArray:
    """A variable of `overlap_function` along range, for any other time and zenith angle."""
    if "range" not in found.coords or "altitude" not in found.dims:
        return found
    (found,) = plain_dataset(found)[0].compute().data_vars.values()
    distance = found.coords["range"].variable
    distance = distance.isel({dim: 0 for dim in distance.dims if dim != "altitude"})
    bare = xr.DataArray(found.variable).rename(altitude="range")
    bare = bare.assign_coords(range=("range", distance.values, {"units": "m"}))
    if "time" not in bare.dims or bare.isnull().all():
        return bare
    return bare.dropna("time", how="all").dropna("range", how="all").median("time")


@dataclass(frozen=True)
class Overlap:
    """An overlap function, a range from which the signal is good, both, or neither."""

    levels: Array | None = None
    table: Array | None = None
    #: The standard uncertainty of the function.
    doubt: Array | None = None
    full: Array | None = None
    #: How much further than the first good bin the overlap may be incomplete.
    further: Array | None = None
    #: Nearer than this, sums or smoothing have mixed ranges too unlike to be corrected for.
    nearest: Array | float = 0.0

    def relative_error(self, z: Array) -> Array | None:
        """Of a signal that has been divided by the function, if that states its uncertainty."""
        if self.levels is None or self.table is None or self.doubt is None:
            return None
        return on_bins(z, self.levels, self.doubt) / on_bins(z, self.levels, self.table)

    def applied(
        self, z: Array, distance: Array, signal: Array, to_ratio: Array
    ) -> tuple[Array, Array, Array]:
        """The factor that undoes the overlap; and columns of the first good and first sure bin.

        The signal times `to_ratio` is that over clean air's.
        """
        factor, good = np.ones((1, 1)), (distance > 0) & np.isfinite(to_ratio)
        if self.levels is not None and self.table is not None:
            share = on_bins(z, self.levels, self.table)
            factor, good = 1 / share, good & (share > _LEAST_OVERLAP)
        if self.full is not None:
            good = good & (distance >= self.full - 1e-3)
        first = sure = first_true(good & np.isfinite(signal[:, : z.size]))
        if self.full is None and self.table is None:
            first, sure = found_overlap(distance, signal, to_ratio, first)
        first = np.maximum(first, first_true(distance >= self.nearest))
        if self.further is not None:
            sure = first_true(distance >= at_bin(distance, first) + self.further - 1e-3)
        return factor, first, np.maximum(sure, first)


def at_bin(values: Array, index: Array) -> Array:
    """The value at one bin of each profile, or at the nearest end."""
    return np.take_along_axis(values, np.clip(index, 0, values.shape[1] - 1), axis=1)
