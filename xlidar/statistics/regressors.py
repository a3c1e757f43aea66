"""A user's series, such as the solar flux, at the nights that a trend is fitted to."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.model.arguments import utc
from xlidar.model.axes import with_time_axis
from xlidar.model.errors import LidarError, warn
from xlidar.model.types import Array
from xlidar.model.units import dequantify

_DAY = np.timedelta64(1, "D")
#: A series is bridged over this many of its own steps, and over this many days in any case.
_STEPS, _DAYS = 3.1, 32.0
#: From this correlation with time on, a response and the trend are hard to tell apart.
_STRONG = 0.6
#: What the usual tables of indices write for a missing value.
_FILLS = np.array([-99.9, -99.99, -999, -999.9, -999.99, -9999, 999.9, 999.99, 9999, 99999], "f4")


def at_nights(regressors: Any, dates: Array) -> tuple[Array, list[str]]:
    """The series on ``(nights, regressors)``, and their units."""
    if not isinstance(regressors, Mapping | xr.Dataset | pd.DataFrame):
        raise LidarError("regressors must give each series a name, as in {'solar': series}.")
    found = [_sampled(str(name), regressors[name], dates) for name in regressors]
    columns = np.array([values for values, _ in found]).reshape(-1, dates.size).T
    return columns, [units for _, units in found]


def _sampled(name: str, series: Any, dates: Array) -> tuple[Array, str]:
    time, values, units = _dated(name, series)
    days, nights = (time - time[0]) / _DAY, (dates - time[0]) / _DAY + 0.5
    step = float(np.median(np.diff(days)))
    # A mean may be stamped at either end of its month or year.
    outside = (nights < -step - 1) | (nights > days[-1] + step + 1)
    gap = np.r_[0, np.diff(days), 0][np.searchsorted(days, nights)]
    apart = np.abs(nights - days[np.searchsorted((days[1:] + days[:-1]) / 2, nights)])
    missed = outside | ((gap > max(_STEPS * step, _DAYS)) & (apart > max(step, 1)))
    if missed.any():
        first, last, start, end = np.datetime_as_string(
            [*dates[missed][[0, -1]], *time[[0, -1]]], "D"
        )
        raise LidarError(
            f"The regressor {name!r} runs from {start} to {end}, and does not cover {missed.sum()} "
            f"of the nights, from {first} to {last}. Give a fuller series, or select other nights."
        )
    return np.interp(nights, days, values), units


def _dated(name: str, series: Any) -> tuple[Array, Array, str]:
    """The rising times at which a series has values, those values, and their units."""
    if isinstance(series, pd.Series):
        index = (
            series.index.to_timestamp()
            if isinstance(series.index, pd.PeriodIndex)
            else series.index
        )
        series = xr.DataArray(series.to_numpy(float, na_value=np.nan), {"time": index.to_numpy()})
    advice = f"The regressor {name!r} must be a DataArray or a pandas Series along dates alone."
    if not isinstance(series, xr.DataArray) or series.squeeze().ndim != 1:
        raise LidarError(advice)
    held = dequantify(series.squeeze(drop=True).to_dataset(name="series"))[0]
    held = with_time_axis(held.rename(night="time") if "night" in held.dims else held)
    if "time" not in held.indexes or held["time"].dtype.kind != "M":
        raise LidarError(advice)
    time, values = utc(held["time"].values, name), held["series"].values.astype(float)
    if (filled := np.isin(values.astype("f4"), _FILLS)).any():
        warn(
            f"The regressor {name!r} has the value {values[filled][0]:g}, which is taken to mark a "
            "missing one. Set such values to NaN; if it is real, give the series in other units."
        )
    known = np.flatnonzero(~np.isnat(time) & np.isfinite(values) & ~filled)
    time, first = np.unique(time[known], return_index=True)
    if time.size < max(known.size, 2):
        raise LidarError(f"The regressor {name!r} needs two or more values, each at its own time.")
    return time, values[known][first], str(held["series"].attrs.get("units", "1"))


def correlations_with_time(columns: Array, names: list[str], terms: Array) -> Array:
    """Of each regressor. Refuses one that the `terms` and the others can stand for."""
    found = np.zeros(len(names))
    for i, name in enumerate(names):
        series, others = columns[:, i], np.c_[terms, np.delete(columns, i, axis=1)]
        others = others / np.maximum(np.abs(others).max(axis=0), 1e-300)
        left = series - others @ np.linalg.lstsq(others, series)[0]
        if not left.std() > 1e-4 * series.std() or np.ptp(series) == 0:
            raise LidarError(
                f"Over these nights the regressor {name!r} is constant, or follows from the trend, "
                "the seasons and the other regressors. Leave it out."
            )
        found[i] = np.corrcoef(series, terms[:, 1])[0, 1]
        if abs(found[i]) > _STRONG:
            warn(
                f"The regressor {name!r} has a correlation of {found[i]:.2f} with time, so its "
                "response and the trend are hard to tell apart. Their uncertainties show this; "
                "a longer record would lower them."
            )
    return found
