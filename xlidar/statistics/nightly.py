"""Any product as one value a night, and the choice of the nights that are fit to use."""

import functools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import Kernel, map_nights
from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, one_of
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, as_bits, flag_where
from xlidar.model.nights import Nights, in_nights, twice
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical
from xlidar.model.variables import COORDINATES, LEVEL, VARIABLES, parent_of, spec_of
from xlidar.numerics.groups import group_bits, group_sums
from xlidar.numerics.running import median_of_present
from xlidar.statistics.caveats import mixed_bands
from xlidar.uncertainty.estimates import FIT_DIMS, is_optimal_estimate
from xlidar.uncertainty.noise import bits_of, flag_beside
from xlidar.uncertainty.windows import in_mean, overlap_of

#: Outliers are judged within a calendar month, if it has so many nights.
_LEAST_NIGHTS = 6
#: The bits that do not pass on to a mean.
_NO_CAUTIONS = EXPLAINS_NAN | Flag.WEAK_SIGNAL.value


@dataclass(frozen=True)
class Nightly:
    """Variables along `night`. Each is its mean, its photon noise, and its other errors.

    The main one also has the `cautions` of its flag, and so has a `column` value beside it.
    """

    #: The input, for its coordinates and history.
    data: xr.Dataset
    dates: Array
    main: str
    column: str | None
    parts: dict[str, dict[str, xr.Variable]]
    record: dict[str, Any]

    @property
    def units(self) -> str | None:
        """Those of the variables that take theirs from what they were made from."""
        borrowed = (name for name in self.parts if (spec := spec_of(name)) and spec.borrows_units)
        return next((self.data[name].attrs.get("units") for name in borrowed), None)

    def has_uncertainty(self, name: str) -> bool:
        """Whether the input states one. If not, the noise and errors in `parts` are zeros."""
        return f"{name}_uncertainty" in self.data


def along_rows(
    kernel: Kernel,
    inputs: Mapping[str, xr.Variable],
    dim: str,
    edges: Array,
    rows: Array,
    outputs: Mapping[str, Any],
    new_dim: str,
    together: bool = False,
) -> dict[str, xr.Variable]:
    """Run a kernel on each group of `dim`, with all other dimensions as its columns.

    The first input has all the dimensions. Each group gives so many `rows` of each output.
    """
    first = next(iter(inputs.values()))
    others = {d: size for d, size in first.sizes.items() if d != dim}

    def flat(variable: xr.Variable) -> xr.Variable:
        if variable.dims == (dim,):
            return xr.Variable("time", variable.data)
        whole = variable.set_dims({dim: first.sizes[dim], **others}).transpose(dim, *others)
        if whole.chunks is not None:
            whole = whole.chunk(dict.fromkeys(others, -1))
        return xr.Variable(("time", "_column"), whole.data.reshape(whole.shape[0], -1))

    dims = ("time", "_column") if others else ("time",)  # spares dask a reshape in each block
    results = map_nights(
        kernel,
        Nights(np.zeros(rows.size, "datetime64[ns]"), edges),
        {name: flat(variable) for name, variable in inputs.items()},
        {name: Output(dims, dtype) for name, dtype in outputs.items()},
        {"_column": math.prod(others.values())},
        rows=rows,
        together=together,
    )
    shape = (int(rows.sum()), *others.values())
    return {k: xr.Variable((new_dim, *others), v.data.reshape(shape)) for k, v in results.items()}


def over_all_nights(
    kernel: Kernel,
    inputs: Mapping[str, xr.Variable],
    rows: int,
    outputs: Mapping[str, Any],
    dim: str,
) -> dict[str, xr.Variable]:
    """`along_rows`, with all the nights as one group."""
    count = next(iter(inputs.values())).sizes["night"]
    return along_rows(kernel, inputs, "night", np.array([0, count]), np.array([rows]), outputs, dim)


def nightly(
    data: xr.Dataset,
    purpose: str,
    variable: str | None,
    min_coverage: Physical,
    min_top: Physical,
    outliers: float | None,
) -> Nightly:
    """The nightly means of a product's values, NaN on the nights that are left out."""
    names = chosen_variables(data, purpose, variable)
    main = names[0]
    coverage = in_si(min_coverage, kinds.FRACTION, "min_coverage")
    data, nights = _in_common_nights(data, names, purpose)
    dates = nights.dates
    top = None if min_top is None else in_si(min_top, kinds.ALTITUDE, "min_top")
    reaching = None if top is None else _reaching(data, main, top)
    beside = {
        "overlap": overlap_of(data),
        "level": data.variables.get(LEVEL, xr.Variable((), np.nan)),
    }
    beside = {key: variable for key, variable in beside.items() if variable.ndim}
    mixed = mixed_bands(data, main)
    column = _column_value(data, names)
    parts = {}
    for name in names:
        value = data.variables[name]
        roles = {"value": "", "random": "_uncertainty_random", "combined": "_uncertainty"}
        inputs = {
            k: data.variables[name + role] for k, role in roles.items() if name + role in data
        }
        outputs: dict[str, Any] = dict.fromkeys(("mean", "noise", "systematic"), float)
        if reaching is not None and set(reaching.dims) <= set(value.dims):
            inputs["value"] = value.where(reaching)
        if name == main or f"{name}_uncertainty" in data:
            inputs |= {k: v for k, v in beside.items() if set(v.dims) <= set(value.dims)}
        if name in (main, column):
            flag = flag_beside(data, name)
            if mixed.chunks is not None or mixed.any():
                flag = bits_of(flag) | mixed
            inputs["flag"], outputs["cautions"] = flag, FLAG_DTYPE
        dim = "night" if "night" in value.dims else "time"
        edges = np.arange(dates.size + 1) if dim == "night" else nights.edges
        sizes = {d: size for d, size in value.sizes.items() if d != dim}
        kernel = functools.partial(_night_means, coverage, sizes)
        parts[name] = along_rows(
            kernel, inputs, dim, edges, np.ones(dates.size, int), outputs, "night", together=True
        )
    limit = None if outliers is None else in_si(outliers, kinds.NUMBER, "outliers")
    if limit is not None or top is not None:
        kept = _kept(parts[main]["mean"], dates, limit)
        for part in parts.values():
            part["mean"] = part["mean"].where(
                kept.any([d for d in kept.dims if d not in part["mean"].dims])
            )
    record = {"min_coverage": coverage, "min_top": top, "outliers": limit}
    return Nightly(data, dates, main, column, parts, record)


def _column_value(data: xr.Dataset, names: list[str]) -> str | None:
    """The first of the other variables, if any, that goes with the `column_flag`."""
    if "column_flag" not in data or flag_beside(data, names[0]) is data.variables["column_flag"]:
        return None
    return next((n for n in names if set(data[n].dims) == set(data["column_flag"].dims)), None)


def chosen_variables(data: xr.Dataset, purpose: str, variable: str | None) -> list[str]:
    """The variable named; or else all that can be averaged over nights, the main one first."""
    names = _averaged(data)
    if not names:
        raise LidarError(f"{purpose} needs a product along time or night, such as temperature.")
    if variable is not None:
        return [one_of(variable, names, "variable")]
    main = next((name for name in names if f"{name}_uncertainty" in data), names[0])
    if "air_temperature" in names and is_optimal_estimate(data, "air_temperature"):
        # Kernels have a mean, which `compare` applies, but no trend.
        main, left_out = "air_temperature", () if purpose == "climatology" else FIT_DIMS
        names = [name for name in names if set(data[name].dims).isdisjoint(left_out)]
    return sorted(names, key=lambda name: name != main)


def _averaged(data: xr.Dataset) -> list[str]:
    """Our values along time or night. In the table's order, which a product's may not be."""
    one_profile = "time" in data.coords and "time" not in data.dims
    derived = sorted(set(map(str, data.data_vars)) - {*VARIABLES, *COORDINATES})
    return [
        name
        for name in sorted((*derived, *VARIABLES), key=lambda name: name.endswith("_altitude"))
        if name in data.data_vars
        and spec_of(name) is not None
        and parent_of(name) is None
        and data[name].dtype.kind in "fiu"
        and (one_profile or {"time", "night"} & set(data[name].dims))
    ]


def _in_common_nights(
    data: xr.Dataset, names: list[str], purpose: str
) -> tuple[xr.Dataset, Nights]:
    """The data and their nights. A selection along `time` or `night` holds for both."""
    if "night" not in data.dims:
        return in_nights(data, purpose)
    dates = data["night"].values
    if dates.dtype.kind != "M" or np.isnat(dates).any():
        raise LidarError(f"{purpose} needs a date for every night. Assign or drop the rest.")
    if np.unique(dates).size < dates.size:
        raise LidarError(f"A night comes twice, and would weigh double. {twice(data, 'night')}")
    if "time" not in data.dims and all("night" in data[name].dims for name in names):
        return data, Nights(dates, np.arange(dates.size + 1))
    data, nights = in_nights(data, purpose)
    if np.array_equal(dates, nights.dates):
        return data, nights
    common = np.isin(nights.dates, dates)
    if not common.any():
        raise LidarError(
            "The data hold no night both along 'night' and along 'time'. Check what you selected."
        )
    edges = np.r_[0, np.cumsum(np.diff(nights.edges)[common])]
    data = data.isel(time=common[nights.of_profiles]).sel(night=nights.dates[common])
    return data, Nights(nights.dates[common], edges)


def _reaching(data: xr.Dataset, name: str, top: float) -> xr.Variable:
    """Whether each profile has a value, not flagged as weak, at an altitude or above."""
    value = data.variables[name]
    if "altitude" not in value.dims:
        raise LidarError(
            f"min_top needs profiles, but {name!r} has no altitude. Leave it out, or name a "
            "profile with variable=."
        )
    high = {"altitude": bins_in((top, np.inf), altitudes(data), "min_top", fix="Lower it.")}
    good = value.isel(high).notnull()
    if "altitude" in (flag := flag_beside(data, name)).dims:
        good = good & (flag.isel(high).fillna(0).astype(int) & Flag.WEAK_SIGNAL.value == 0)
    return good.any("altitude")


def _night_means(
    coverage: float,
    sizes: Mapping[Hashable, int],
    nights: Array,
    value: Array,
    combined: Array | float = 0.0,
    random: Array | None = None,
    flag: Array | None = None,
    overlap: Array | float = 1.0,
    level: Array | float = np.nan,
) -> dict[str, Array]:
    present = np.isfinite(value)
    count = group_sums(present, nights)
    # A profile counts if it has a value at any altitude, whatever the other channels have.
    vertical = tuple(axis for axis, dim in enumerate(sizes, 1) if dim == "altitude")
    alive = present.reshape(-1, *sizes.values()).any(axis=vertical, keepdims=True)
    profiles = np.add.reduceat(alive, nights[:-1], dtype=int)
    needed = coverage * np.broadcast_to(profiles, (len(count), *sizes.values()))
    count = np.where(count >= needed.reshape(count.shape), count, np.nan)

    def mean(values: Array | float) -> Array:
        return group_sums(np.atleast_2d(values), nights, present) / count

    stale, inflation = np.isfinite(level), np.ones(1)
    if stale.any() or np.any(overlap > 1):
        inflation = mean(np.where(stale, level, 1)) * in_mean(mean(overlap), count)
        flag = None if flag is None else as_bits(flag) | flag_where(stale, Flag.RESAMPLED)
    variance = (combined if random is None else random) ** 2
    found = {
        "mean": mean(value),
        "noise": np.sqrt(mean(variance) / count * inflation),
        "systematic": mean(np.sqrt(np.maximum(combined**2 - variance, 0))),
    }
    if flag is not None:
        found["cautions"] = group_bits(as_bits(flag), nights, present) & ~_NO_CAUTIONS
    return found


def cautions_of(flag: Array, used: Array) -> Array:
    """The cautions on any of the rows that are used, but for the noise, which a mean lowers."""
    bits = as_bits(flag) * used
    cautions: Array = np.bitwise_or.reduce(bits, axis=0) & ~_NO_CAUTIONS
    return cautions


def _kept(mean: xr.Variable, dates: Array, limit: float | None) -> xr.Variable:
    """Whether each night has values, and is no outlier over its altitudes taken together."""
    vertical: list[Hashable] = [dim for dim in mean.dims if dim == "altitude"]
    kept = mean.notnull().any(vertical)
    if limit is None:
        return kept
    month = xr.Variable("night", dates.astype("datetime64[M]").astype(int) % 12)
    outputs = {"squares": float, "judged": float}
    found = over_all_nights(
        _departures, {"mean": mean, "month": month}, dates.size, outputs, "night"
    )
    return kept & (found["squares"].sum(vertical) <= limit**2 * found["judged"].sum(vertical))


def _departures(mean: Array, month: Array) -> dict[str, Array]:
    """The squared departure from the calendar month's median, in robust standard deviations."""
    squares = np.full(mean.shape, np.nan)
    for rows in (month[:, 0] == one for one in np.unique(month)):
        apart = np.abs(mean[rows] - median_of_present(mean[rows]))
        enough = np.isfinite(apart).sum(axis=0) >= _LEAST_NIGHTS
        squares[rows] = np.where(enough, (apart / (1.4826 * median_of_present(apart))) ** 2, np.nan)
    judged = np.isfinite(squares)
    return {"squares": np.where(judged, squares, 0.0), "judged": judged}
