"""Where the telescope comes to see the whole beam."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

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
from xlidar.numerics.running import first_true, longest_run, median_of_present, running_mean
from xlidar.uncertainty.filtering import Filtering

#: An overlap function is divided out only where it is above this.
_LEAST_OVERLAP = 0.2
#: The overlap is looked for within this range, and judged over this length.
FURTHEST, _LENGTH = 3e3, 60.0
#: It is complete where the signal over that of clean air grows by less than this power of range.
_LEVEL = 0.02
#: Haze too can make it grow, but seldom by this power. So the overlap is taken to be complete at
#: the latest at so many times the range where it has slowed to that.
_STEEP, _PAST_KNEE = 0.5, 1.5
#: The share that a parabola through the end of an overlap function lacks at the lidar.
_TAIL = 0.25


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

    def applied(self, z: Array, distance: Array, corrected: Array) -> tuple[Array, Array, Array]:
        """The factor that undoes the overlap; and columns of the first good and first sure bin.

        `corrected` is the signal over that of clean air.
        """
        factor, good = np.ones((1, 1)), (distance > 0) & np.isfinite(corrected)
        if self.levels is not None and self.table is not None:
            share = on_bins(z, self.levels, self.table)
            factor, good = 1 / share, good & (share > _LEAST_OVERLAP)
        if self.full is not None:
            good = good & (distance >= self.full - 1e-3)
        first = sure = first_true(good)
        if self.full is None and self.table is None:
            first, sure = _found(distance, corrected, first)
        first = np.maximum(first, first_true(distance >= self.nearest))
        if self.further is not None:
            sure = first_true(distance >= at_bin(distance, first) + self.further - 1e-3)
        return factor, first, np.maximum(sure, first)


def at_bin(values: Array, index: Array) -> Array:
    """The value at one bin of each profile, or at the nearest end."""
    return np.take_along_axis(values, np.clip(index, 0, values.shape[1] - 1), axis=1)


def shortfall(corrected: Array, distance: Array, first: Array, sure: Array) -> Array:
    """The standard uncertainty, relative, of the signal between its first good and sure bins.

    At the most, all its rise there is the overlap's. Haze that thins with height can hide a rise,
    so the least is what the tail of a usual overlap function lacks.
    """
    end = min(int(sure.max()) + 1, corrected.shape[1])
    index, half = np.arange(end), round(_LENGTH / 2 / np.max(distance[:, 1] - distance[:, 0]))
    doubtful = (index >= first) & (index <= sure)
    level = running_mean(np.where(doubtful, corrected[:, :end], np.nan), half)
    rise = at_bin(level, sure) / level - 1
    found = np.zeros(corrected.shape)
    tail = _TAIL * (1 - distance[:, :end] / at_bin(distance, sure)) ** 2
    found[:, :end] = np.where(doubtful & (level > 0), np.fmax(rise / np.sqrt(3), tail), 0.0)
    return found


def _found(distance: Array, corrected: Array, first: Array) -> tuple[Array, Array]:
    """Where the corrected signal stops rising steeply, and at all, if it starts from under half."""
    end = max(int(first_true(distance > FURTHEST).max()), 3)
    samples = corrected[:, :: max(corrected.shape[1] // 50, 1)]
    usual = median_of_present(samples[:, samples.shape[1] // 2 :].T)
    early = median_of_present(corrected[:, end // 2 : end : max(end // 30, 1)].T)
    # A gate may keep the detector shut for longer than any overlap takes.
    gated = (early < usual / 3)[:, None]
    near = slice(0, corrected.shape[1] if gated.any() else end)
    half_width = round(_LENGTH / 2 / np.max(distance[:, 1] - distance[:, 0]))
    level = running_mean(np.where(distance[:, near] > 0, corrected[:, near], np.nan), half_width)
    r, index, ahead = distance[:, near], np.arange(level.shape[1]), 2 * half_width + 1
    later = np.minimum(index + ahead, index[-1])
    flat, gentle = (level[:, later] <= level * (r[:, later] / r) ** p for p in (_LEVEL, _STEEP))
    # Not in the noise before the overlap has begun.
    brightest = np.fmax.reduce(level[:, :end], axis=1, keepdims=True)
    begun = level > np.fmax(np.fmin(early[:, None], brightest / 10) / 2, brightest / 3000)
    if gated.any():
        opened, _ = longest_run(level > usual[:, None] / 3)
        begun = np.where(gated, index >= opened, begun & (index < end))
    top = np.minimum(
        first_true(flat & begun & (index >= first)), np.where(gated, index[-1], end - 1)
    )
    knee = at_bin(distance, np.minimum(first_true(gentle & begun & (index >= first)), top))
    rises = at_bin(corrected, first) < at_bin(level, top) / 2
    sure = np.where(rises, np.maximum(top + half_width, first), first)
    return np.clip(first_true(distance >= _PAST_KNEE * knee), first, sure), sure
