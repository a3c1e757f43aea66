"""Means over many nights (Chen et al. 2015)."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import renamed
from xlidar.engine.operation import operation, product
from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError
from xlidar.model.flags import FLAG_DTYPE, Flag, flag_where
from xlidar.model.nights import in_nights
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes
from xlidar.statistics.caveats import is_uneven, spans_a_year
from xlidar.statistics.compare import COMPARED, compare
from xlidar.statistics.nightly import Nightly, cautions_of, nightly, over_all_nights
from xlidar.uncertainty.filtering import filtering_of

_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])
_ROLES = ("", "_uncertainty", "_uncertainty_random", "_standard_error", "_spread")


@operation
def climatology(
    data: xr.Dataset,
    by: str = "month",
    *,
    model: str | None = None,
    variable: str | None = None,
    min_top: Physical = None,
    outliers: float | None = None,
    min_coverage: Physical = 0.5,
    weights: str = "night",
) -> xr.Dataset:
    """The mean of any product over many nights.

    A mean by ``"year"``, or of ``"all"`` of a year or more, is flagged `LONG_GAPS` where its
    nights favour a season.

    Parameters
    ----------
    by
        ``"month"``, ``"season"``, ``"year"`` or ``"all"``, by the date of each night's evening.
        Only groups that have nights come back.
    model
        A model's name: also give the mean `ratio` of each night's temperature or density to it.
    variable
        Average only this one. By default all, and the product's main one decides the selection.
    min_top
        Use only profiles whose signal reaches this altitude, as Chen et al. do with 60 km.
    outliers
        Leave out a night whose rms departure from its calendar month's median is more than so
        many robust standard deviations. A sudden warming is such a night too.
    min_coverage
        A night's mean needs this share of its profiles at an altitude.
    weights
        What weighs the same: each ``"night"``, or each calendar ``"month"`` that has nights.

    Returns
    -------
    xarray.Dataset
        Each variable's mean under its own name; `<name>_spread`, the standard deviation of the
        nights; `<name>_standard_error`; if the input states one, `<name>_uncertainty`, which adds
        the errors that all nights share; and the main variable's `number_of_nights` and flag.

    References
    ----------
    - Chen et al. (2015), Acta Photonica Sinica 44, 0501001, doi:10.3788/gzxb20154405.0501001.

    Examples
    --------
    >>> import xlidar
    >>> dates = ["2024-01-10", "2024-01-20", "2024-07-10", "2024-07-20"]
    >>> raw = xlidar.simulate.rayleigh(nights=dates, night_length="1 h")
    >>> nightly = raw.lidar.integrate("night", altitude="1 km").lidar.temperature()
    >>> monthly = nightly.lidar.climatology("month").sel(altitude=40e3, method="nearest")
    >>> monthly.month.values.tolist()
    [1, 7]
    >>> monthly.air_temperature.values.round()
    array([255., 252.])
    """
    nights = nightly(data, "climatology", variable, min_coverage, min_top, outliers)
    parts = nights.parts if model is None else {**nights.parts, "ratio": _ratio(nights, model)}
    labels, group = groups_of(nights.dates, by)
    month = nights.dates.astype("datetime64[M]").astype(int) % 12
    by_month = one_of(weights, ("night", "month"), "weights") == "month"
    is_annual = by == "year" or (by == "all" and spans_a_year(nights.dates))
    outputs = {**dict.fromkeys(_ROLES, float), "count": np.int32, "flag": FLAG_DTYPE}
    fields: dict[str, xr.Variable] = {}
    for name, part in parts.items():
        kernel = functools.partial(group_means, labels.size, month, by_month, is_annual)
        found = over_all_nights(kernel, {**part, "group": group}, labels.size, outputs, by)
        stated = nights.has_uncertainty(name if name in nights.parts else nights.main)
        roles = [role for role in _ROLES if stated or "uncertainty" not in role]
        fields |= {f"{name}{role}": found[role] for role in roles}
        if name == nights.main:
            fields |= {"number_of_nights": found["count"], "quality_flag": found["flag"]}
        elif name == nights.column:
            fields["column_flag"] = found["flag"]
    coords = {by: labels}
    if by == "all":
        fields, coords = {name: field.isel(all=0) for name, field in fields.items()}, {}
    parameters = {"by": by, "model": model, **nights.record}
    parameters |= {"weights": weights} if by_month else {}
    return product(
        untimed(nights),
        nights.main,
        "climatology",
        fields,
        coords=coords,
        units=nights.units,
        parameters=parameters,
    )


def untimed(nights: Nightly) -> xr.Dataset:
    """The input without a scalar time, which would pass for that of the result."""
    return nights.data.drop_vars(["time", "night"], errors="ignore")


def groups_of(dates: Array, by: str) -> tuple[Array, xr.Variable]:
    """The labels of the groups that have nights, and the number of each night's group."""
    months = dates.astype("datetime64[M]").astype(int)
    keys = {
        "month": months % 12 + 1,
        "season": (months + 1) % 12 // 3,
        "year": months // 12 + 1970,
        "all": 0 * months,
    }
    labels, group = np.unique(keys[one_of(by, keys, "by")], return_inverse=True)
    return (_SEASONS[labels] if by == "season" else labels), xr.Variable("night", group)


def _ratio(nights: Nightly, model: str) -> dict[str, xr.Variable]:
    """Each night's mean over the model in the middle of its profiles, or else at local midnight."""
    data, name, part = nights.data, nights.main, nights.parts[nights.main]
    if name not in COMPARED:
        raise LidarError(
            f"model= needs a temperature or an absolute density, but the main variable is "
            f"{name!r}. Leave it out, or retrieve one of them first."
        )
    fixed = {k: v.variable for k, v in data.coords.items() if not {"time", "night"} & {k, *v.dims}}
    for key in {"latitude", "longitude"} & set(data.coords) - set(fixed):
        fixed[key] = data.variables[key].isel(time=0, missing_dims="ignore")
    east = float((fixed["longitude"].mean() + 180) % 360 - 180) if "longitude" in fixed else 0.0
    when = nights.dates + np.timedelta64(round(86400 - 240 * east), "s")
    if "time" in data[name].dims:
        time, edges = data["time"].values, in_nights(data, "climatology")[1].edges
        when = time[edges[:-1]] + (time[edges[1:] - 1] - time[edges[:-1]]) / 2
    means = xr.Dataset({name: part["mean"], f"{name}_uncertainty": part["noise"]}, fixed)
    means[name].attrs = attributes(name) | filtering_of(data, name)
    ratio = compare(means.rename_dims(night="time").assign_coords(time=when), model)["ratio"]
    mean = renamed(ratio.variable, "time", "night")
    return {
        "mean": mean,
        **{key: part[key] * (mean / part["mean"]) for key in ("noise", "systematic")},
    }


def group_means(
    groups: int,
    month: Array,
    by_month: bool,
    is_annual: bool,
    mean: Array,
    noise: Array,
    systematic: Array,
    group: Array,
    cautions: Array | None = None,
) -> dict[str, Any]:
    """The kernel: each group's mean of the nightly means, with its uncertainties and flag."""
    member, present = group[:, 0] == np.arange(groups)[:, None], np.isfinite(mean)
    count = member @ present.astype(float)

    weights = present * 1.0
    if by_month:
        _, cell = np.unique(12 * group[:, 0] + month, return_inverse=True)
        in_cell = cell == np.arange(cell.max() + 1)[:, None]
        weights = np.nan_to_num(weights / (in_cell @ weights)[cell])

    def average(values: Array, weights: Array = weights) -> Array:
        known = present & np.isfinite(values)
        return member @ np.where(known, weights * values, 0.0) / (member @ (weights * known))

    middle = average(mean)
    # The number of nights of equal weight that these are worth.
    worth = (member @ weights) ** 2 / (member @ weights**2)
    spread = np.sqrt(average((mean - middle[group[:, 0]]) ** 2) * worth / (worth - 1))
    spread = np.where(count > 1, spread, np.nan)
    random, error = np.sqrt(average(noise**2, weights**2) / worth), spread / np.sqrt(worth)
    flag = flag_where(count == 0, Flag.TOO_FEW_PROFILES)
    if cautions is not None:
        flag |= np.array([cautions_of(cautions[rows], present[rows]) for rows in member])
    if is_annual:
        by_chance = count if not by_month else np.full(count.shape, np.inf)
        uneven = [
            is_uneven(month[r], weights[r], n) for r, n in zip(member, by_chance, strict=True)
        ]
        flag |= flag_where(np.array(uneven), Flag.LONG_GAPS)
    return {
        "": middle,
        # The nights' own scatter holds their noise; one night alone has only that to go by.
        "_uncertainty": np.hypot(np.fmax(error, random), average(systematic)),
        "_uncertainty_random": random,
        "_standard_error": error,
        "_spread": spread,
        "count": count,
        "flag": flag,
    }
