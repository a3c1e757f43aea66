"""The long-term trend of a product, beside its seasonal cycle."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.operation import product, trusting_operation
from xlidar.model.arguments import whole_number
from xlidar.model.errors import LidarError
from xlidar.model.flags import FLAG_DTYPE, Flag, flag_where
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes
from xlidar.model.witness import WITNESSES
from xlidar.statistics.caveats import scaled_to_reference
from xlidar.statistics.nightly import cautions_of, nightly, over_all_nights
from xlidar.statistics.regressors import at_nights, correlations_with_time

_YEAR = np.timedelta64(31_557_600, "s")
#: A trend needs nights in so many months, and a record of so many years.
_LEAST_MONTHS, _LEAST_YEARS = 12, 1.9
_MOST_CORRELATION = 0.9
#: The seasonal cycle is known if fitting it raises the variance of the mean by less than this.
_MOST_INFLATION = 10


@trusting_operation
def trend(
    data: xr.Dataset,
    variable: str | None = None,
    *,
    regressors: Any = None,
    harmonics: int = 2,
    min_top: Physical = None,
    outliers: float | None = None,
    min_coverage: Physical = 0.5,
) -> xr.Dataset:
    """The slope per decade of the nightly means, fitted with annual and semi-annual terms.

    The uncertainty takes the nights of a month as correlated in any way, and the months as a
    first-order autoregression. It does not know of changes to the instrument. The solar cycle
    and the quasi-biennial oscillation count as noise, unless you give them as `regressors`.

    Parameters
    ----------
    variable
        By default the product's main one.
    regressors
        Series to fit beside the trend, by name, as in ``{"solar": f107}``. Each is a DataArray or
        a pandas Series on any dates that cover the nights, to which it is interpolated.
    harmonics
        The seasonal terms: 2 is annual and semi-annual, 0 none.
    min_top, outliers, min_coverage
        As in `climatology`.

    Returns
    -------
    xarray.Dataset
        `<name>_trend`, with uncertainty and flag, and `relative_trend`; the mean under its own
        name; `<name>_annual_amplitude` and `<name>_semiannual_amplitude`; the `autocorrelation`
        of the residuals from month to month; `number_of_nights`. Where over about a third of
        the year is never observed, the amplitudes are NaN, the mean is that of the nights, and
        the flag says `UNRESOLVED`. Along `regressor`: `<name>_response` for each unit of the
        series, with its uncertainty, and the series' `regressor_correlation` with time.

    Examples
    --------
    Ten years of a model's temperature get a cooling of 2 K a decade.

    >>> import numpy as np
    >>> import xlidar
    >>> days = np.arange(0, 3650, 20)
    >>> time = np.datetime64("2010-01-01T16:00") + days * np.timedelta64(1, "D")
    >>> air = xlidar.atmosphere("msis00", ["40 km", "50 km"], time, 20, 110)
    >>> temperature = air.air_temperature - 2 * days[:, None] / 3652.5
    >>> temperature.lidar.trend().air_temperature_trend.values.round(1)
    array([-2., -2.])
    """
    nights = nightly(data, "trend", variable, min_coverage, min_top, outliers)
    years = (nights.dates - nights.dates.min()) / _YEAR
    if years.max() < _LEAST_YEARS:
        raise LidarError(
            f"trend needs two years of data, but these span {years.max():.1f}. Add more."
        )
    name, count = nights.main, whole_number(harmonics, "harmonics", least=0, most=4)
    phase = 2 * np.pi * np.outer(years, np.arange(1, count + 1))
    terms = np.c_[np.ones(years.size), (years - years.mean()) / 10, np.cos(phase), np.sin(phase)]
    regressors = {} if regressors is None else regressors
    columns, units = at_nights(regressors, nights.dates)
    labels = [str(label) for label in regressors]
    correlation = correlations_with_time(columns, labels, terms)
    scales = columns.std(axis=0)
    terms = np.c_[terms, (columns - columns.mean(axis=0)) / scales]
    responses = [f"{i}{role}" for i in range(len(labels)) for role in ("", "_uncertainty")]
    month = nights.dates.astype("datetime64[M]").astype(int)
    amplitudes = [f"{name}_annual_amplitude", f"{name}_semiannual_amplitude"][:count]
    names = [f"{name}_trend", f"{name}_trend_uncertainty", "relative_trend", name, *amplitudes]
    found = over_all_nights(
        functools.partial(_fit, name, terms, len(labels), month - month.min()),
        {key: nights.parts[name][key] for key in ("mean", "cautions")},
        1,
        {
            **dict.fromkeys((*names, *responses, "autocorrelation"), float),
            "number_of_nights": np.int32,
            "quality_flag": FLAG_DTYPE,
        },
        "all",
    )
    fields = {key: field.isel(all=0) for key, field in found.items()}
    coords = {}
    if labels:
        for role in ("", "_uncertainty"):
            each = [fields.pop(f"{i}{role}") / scale for i, scale in enumerate(scales)]
            fields[f"{name}_response{role}"] = xr.Variable.concat(each, "regressor")
        known = xr.Variable("regressor", correlation)
        is_lazy = fields["quality_flag"].chunks is not None
        fields["regressor_correlation"] = known.chunk() if is_lazy else known
        held = xr.Variable("regressor", units, attributes("regressor_units"))
        coords = {"regressor": labels, "regressor_units": held}
    untimed = nights.data.drop_vars(["time", "night", *WITNESSES], errors="ignore")
    parameters = {"variable": name, "harmonics": count, **nights.record}
    return product(
        untimed,
        None,
        "trend",
        fields,
        coords=coords,
        attrs=scaled_to_reference(nights.data, name, "trend"),
        units=nights.units,
        parameters=parameters | ({"regressors": labels} if labels else {}),
    )


def _fit(
    name: str, terms: Array, regressors: int, month: Array, mean: Array, cautions: Array
) -> dict[str, Array]:
    present, size = np.isfinite(mean), terms.shape[1]
    values = np.where(present, mean, 0.0)
    normal = (present.T @ (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)).reshape(
        -1, size, size
    )
    inverse = np.linalg.pinv(normal, hermitian=True)
    fitted = (inverse @ (values.T @ terms)[..., None])[..., 0]
    residual = (values - terms @ fitted.T) * present

    def by_month(array: Array) -> Array:
        sums = np.zeros((month.max() + 1, array.shape[1]))
        np.add.at(sums, month, array)
        return sums

    nights = by_month(present)
    months, monthly = (nights > 0).sum(axis=0), np.nan_to_num(by_month(residual) / nights)
    pairs = ((nights[1:] > 0) & (nights[:-1] > 0)).sum(axis=0)
    lagged = (monthly[1:] * monthly[:-1]).sum(axis=0) / pairs / ((monthly**2).sum(axis=0) / months)
    # The estimate from a short record with a fitted line is low by about this much.
    correlation = np.clip(np.nan_to_num(lagged + (2 + 4 * lagged) / months), 0, _MOST_CORRELATION)
    freedom = months - size - 2 * correlation / (1 - correlation)
    adjacent = correlation * pairs / np.maximum(months - 1, 1)

    def uncertainty(term: int) -> Array:
        pulls = by_month(terms @ inverse[:, term].T * residual)
        memory = 1 + 2 * adjacent / (1 - correlation)
        return np.where(good, np.sqrt((pulls**2).sum(axis=0) * months / freedom * memory), np.nan)

    when = np.where(present, terms[:, 1:2], np.nan)
    years = 10 * (np.fmax.reduce(when) - np.fmin.reduce(when))
    good = (months >= _LEAST_MONTHS) & (freedom > 1) & (years >= _LEAST_YEARS)
    good &= np.linalg.matrix_rank(normal, rtol=1e-6, hermitian=True) == size
    fitted = np.where(good[:, None], fitted, np.nan)
    # Across a season without nights the harmonics run wild, and take the intercept with them.
    count = present.sum(axis=0)
    partial = good & (
        inverse[:, 0, 0] - inverse[:, 0, 1] ** 2 / inverse[:, 1, 1] > _MOST_INFLATION / count
    )
    level = np.where(partial, values.sum(axis=0) / count, fitted[:, 0])
    waves = np.where(partial, np.nan, np.hypot(*np.split(fitted[:, 2 : size - regressors].T, 2)))
    flag = cautions_of(cautions, present) | flag_where(partial, Flag.UNRESOLVED)
    return {
        f"{name}_trend": fitted[:, 1],
        f"{name}_trend_uncertainty": uncertainty(1),
        **{str(i): fitted[:, i - regressors] for i in range(regressors)},
        **{f"{i}_uncertainty": uncertainty(i - regressors) for i in range(regressors)},
        "relative_trend": fitted[:, 1] / level,
        name: level,
        **dict(
            zip((f"{name}_annual_amplitude", f"{name}_semiannual_amplitude"), waves, strict=False)
        ),
        "autocorrelation": np.where(good, correlation, np.nan),
        "number_of_nights": count,
        "quality_flag": np.where(good, flag, Flag.TOO_FEW_PROFILES.value),
    }
