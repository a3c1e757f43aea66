"""Bring counts or a product to other altitudes."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product, standardize
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si, is_window, span, variable_in_si
from xlidar.model.axes import altitudes, bin_height, even_bin_height
from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.packed import Output, Packed
from xlidar.model.types import Array, Physical
from xlidar.model.variables import FLAGS, VARIABLES, attributes, parent_of
from xlidar.signal.counter import bin_length
from xlidar.signal.linear_step import EXPONENTIAL, labelled_like, stepped, values_along, with_top
from xlidar.uncertainty.estimates import refuse_other_levels
from xlidar.uncertainty.filtering import Filtering
from xlidar.uncertainty.profiles import Profiles

_SCALE_HEIGHT = 7e3
#: Altitudes that are given further apart than this are levels, and no bins.
_DEEPEST_BIN = 2e3


@operation
def regrid(data: xr.Dataset, altitude: Physical) -> xr.Dataset:
    """The same variables on other altitudes, with their noise and its correlation carried over.

    A new bin that is deeper than the old ones is their mean; a finer one is interpolated. Counts
    become those that a bin of the new depth would hold. Outside the data the result is NaN.

    Parameters
    ----------
    altitude
        A spacing, such as ``"1 km"``, for its whole multiples within the data; or the altitudes
        themselves, as a list, an array, or other data whose altitudes to take. Of altitudes that
        are given more than 2 km apart, each stands for 2 km.

    Returns
    -------
    xarray.Dataset
        The variables with their uncertainties and flags, and their `vertical_resolution`.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h")
    >>> profile = raw.lidar.integrate("night").lidar.temperature()
    >>> levels = profile.lidar.regrid(["30 km", "35 km", "40 km"])
    >>> levels.air_temperature.values.round()
    array([[231., 241., 254.]])
    """
    old = altitudes(data)
    new, depth = _new_bins(altitude, old)
    names = values_along(data, ["altitude"])
    if not names:
        raise LidarError("regrid needs values along altitude, but the data hold none.")
    main, scale = names[0], 1.0
    refuse_other_levels(data, main, "regrid")
    coords: dict[str, Any] = {"altitude": new}
    if "counts" in data.data_vars:
        main, scale = "counts", float(np.median(depth)) / even_bin_height(old, "regrid")
        if "bin_length" in data.coords or not np.allclose(np.diff(new), np.median(depth)):
            length = bin_length(data) * scale
            coords["bin_length"] = xr.Variable(length.dims, length.data, attributes("bin_length"))
        if "background" in data.data_vars:
            data = data.assign(
                background=data["background"].copy(data=data["background"].data * scale)
            )
    weights = {falls: _Weights.of(old, new, depth, exponential=falls) for falls in (False, True)}

    def run(name: str, packed: Packed, outputs: Mapping[str, Output]) -> dict[str, xr.Variable]:
        falls = (parent_of(name) or name) in EXPONENTIAL
        kernel = functools.partial(
            _regrid, name, weights[falls], scale if name == "counts" else 1.0
        )
        return map_profiles(kernel, {"profiles": packed}, outputs, {"altitude": new.size})

    fields = stepped(data, ["altitude"], run)
    if "range" in data.coords:
        coords["range"] = _continued(data.variables["range"], old, new)
    filtering = weights[main in EXPONENTIAL].after(Filtering.of(data, main))
    parameters = {"altitude": xr.Variable("altitude", new)}
    result = product(
        data,
        main,
        "regrid",
        fields,
        coords={**coords, **filtering.resolution(new.size)},
        attrs=filtering.attributes(),
        parameters=parameters,
    )
    return with_top(labelled_like(data, result), main)


def _new_bins(altitude: Any, old: Array) -> tuple[Array, Array]:
    """The new altitudes, and the depth that each stands for."""
    holds_data = isinstance(altitude, xr.DataArray) and altitude.name in (*VARIABLES, *FLAGS)
    if holds_data or isinstance(altitude, xr.Dataset):
        altitude = altitudes(standardize(altitude))
    if is_window(altitude):
        given = variable_in_si(altitude, kinds.ALTITUDE, "altitude")
        new = np.sort(np.asarray(given.values, float), axis=None)
        if given.ndim > 1 or new.size < 2 or not (np.diff(new) > 0).all():
            raise LidarError(
                "altitude must be a spacing, such as '1 km', or two or more different altitudes."
            )
        steps = np.diff(new)
        depth = np.minimum(
            np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]]), _DEEPEST_BIN
        )
    else:
        step = in_si(altitude, kinds.LENGTH, "altitude")
        if not bin_height(old) / 100 <= step <= np.ptp(old) / 3:
            raise LidarError(
                f"altitude is a spacing of {step:g} m, but the data have bins of "
                f"{bin_height(old):g} m from {span(old[0], old[-1])}. Give a spacing that fits, "
                "with its units, or a list of altitudes."
            )
        margin = max(step - bin_height(old), 0) / 2 - 1e-3
        new = step * np.arange(np.ceil((old[0] + margin) / step), (old[-1] - margin) // step + 1)
        depth = np.full(new.size, step)
    if not ((new >= old[0] - 1e-3) & (new <= old[-1] + 1e-3)).any():
        raise LidarError(
            f"altitude runs from {span(new[0], new[-1])}, outside the data, which cover "
            f"{span(old[0], old[-1])}. Give altitudes within them, with their units."
        )
    return new, depth


@dataclass(frozen=True)
class _Weights:
    """The share of each old bin in each new one, as a sparse matrix on ``(new, old)``."""

    matrix: Any
    old: Array
    new: Array
    #: Of each new bin: whether it reaches beyond the data, or lies in a gap between old ones.
    flag: Array

    @classmethod
    def of(cls, old: Array, new: Array, depth: Array, *, exponential: bool) -> "_Weights":
        import scipy.sparse

        steps = np.diff(old)
        edges = np.r_[old[0] - steps[0] / 2, (old[1:] + old[:-1]) / 2, old[-1] + steps[-1] / 2]
        between = np.clip(np.searchsorted(old, new) - 1, 0, steps.size - 1)
        # A box as deep as the old bins interpolates linearly between them.
        half = np.maximum(depth, steps[between]) / 2
        outside = (new - half < edges[0] - 1e-3) | (new + half > edges[-1] + 1e-3)
        first = np.clip(np.searchsorted(edges, new - half + 1e-3) - 1, 0, old.size - 1)
        last = np.clip(np.searchsorted(edges, new + half - 1e-3) - 1, first, old.size - 1)
        starts = np.r_[0, np.cumsum(last - first + 1)]
        row = np.repeat(np.arange(new.size), np.diff(starts))
        column = np.arange(row.size) - starts[row] + first[row]
        inside = np.minimum(edges[column + 1], (new + half)[row]) - np.maximum(
            edges[column], (new - half)[row]
        )
        share = np.maximum(inside, 1e-6)

        def summed(values: Array) -> Array:
            return np.bincount(row, values)[row]

        # Tilted, so that a straight line, or else the fall of the air, comes through unchanged.
        share = share / summed(share)
        x = (old[column] - new[row]) * ~outside[row]
        x = np.expm1(-x / _SCALE_HEIGHT) if exponential else x
        off = summed(share * x)
        spread = summed(share * (x - off) ** 2)
        share *= 1 - np.divide(off * (x - off), spread, out=np.zeros(x.size), where=spread > 1e-18)
        beside = np.minimum(np.r_[np.inf, steps[:-1]], np.r_[steps[1:], np.inf])
        flag = flag_where(outside, Flag.OUTSIDE_RANGE) | flag_where(
            (steps > 2.5 * beside)[between] & (last > first) & ~outside, Flag.GAP_FILLED
        )
        return cls(
            scipy.sparse.csr_array((share, column, starts), (new.size, old.size)), old, new, flag
        )

    @property
    def inside(self) -> Array:
        """The new bins that have a value."""
        return np.flatnonzero(self.flag & Flag.OUTSIDE_RANGE.value == 0)

    def covariance(self, correlation: Array) -> Any:
        """Between the new bins, of noise that has unit variance and this correlation in the old."""
        import scipy.sparse

        lags = np.arange(min(correlation.size, self.old.size))
        both = np.r_[-lags[:0:-1], lags]
        before = scipy.sparse.diags_array(
            list(correlation[np.abs(both)]), offsets=both.tolist(), shape=(self.old.size,) * 2
        )
        return self.matrix @ before @ self.matrix.T

    def after(self, before: Filtering) -> Filtering:
        """The filters so far and this one. The weights differ from bin to bin: it is their mean."""
        inside, step = self.inside, bin_height(self.new)
        if inside.size == 0:
            return replace(before, step=step)
        pairs = self.covariance(before.correlation)[inside][:, inside].tocoo()
        above = pairs.col >= pairs.row
        sums = np.bincount((pairs.col - pairs.row)[above], pairs.data[above])
        covariance = sums / (inside.size - np.arange(sums.size))

        fine = step / np.ceil(step / before.fine_step - 1e-6)
        some = inside[inside.size // 2 :][:64]
        shares = self.matrix[some].tocoo()
        offsets = self.old[shares.col] - self.new[some][shares.row]
        ends = (np.arange(before.response.size + 1) - before.response.size / 2) * before.fine_step
        # An even number of fine bins fits where the new edges fall on theirs.
        count = int(np.ceil(2 * (np.abs(offsets).max() + ends[-1]) / fine - 1e-6))
        edges = (np.arange(count + 1) - count / 2) * fine
        held = np.interp(edges - offsets[:, None], ends, np.r_[0, np.cumsum(before.response)])
        response = np.diff(shares.data @ held)
        return Filtering(step, covariance / covariance[0], response / response.sum(), float(fine))


def _regrid(name: str, weights: _Weights, scale: float, profiles: Profiles) -> dict[str, Array]:
    matrix, shape = weights.matrix, profiles.value.shape
    result = profiles.rearranged(lambda array: array @ matrix.T, flag=False)
    squares = matrix.power(2)
    gain = weights.covariance(profiles.correlation).diagonal() / squares.sum(axis=1)
    variance = np.broadcast_to(profiles.variance, shape) @ squares.T * gain
    flags = np.broadcast_to(profiles.flag, shape)[:, matrix.indices]
    flag = np.bitwise_or.reduceat(flags, matrix.indptr[:-1], axis=1) | weights.flag
    value = np.where(weights.flag & EXPLAINS_NAN, np.nan, result.value)
    return replace(result, value=value, variance=variance, flag=flag).scaled(scale).fields(name)


def _continued(distance: xr.Variable, old: Array, new: Array) -> xr.Variable:
    """The range at the new altitudes, also beyond the ends of the old."""
    below = np.clip(np.searchsorted(old, new) - 1, 0, old.size - 2)
    share = xr.Variable("altitude", (new - old[below]) / np.diff(old)[below])
    lower, upper = (distance.to_base_variable().isel(altitude=i) for i in (below, below + 1))
    moved = lower + (upper - lower) * share
    return xr.Variable(moved.dims, moved.data, distance.attrs)
