"""Wave events over many nights: their occurrence, means and histograms."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, variable_in_si
from xlidar.model.errors import LidarError
from xlidar.model.flags import FLAG_DTYPE, Flag, anywhere, as_bits, flag_where
from xlidar.model.packed import Output, Packed
from xlidar.model.types import Array
from xlidar.waves.gw_events import events_of

_AVERAGED = ("vertical_wavelength", "period", "amplitude")


@operation
def gw_statistics(
    data: xr.Dataset, wavelength_bins: Any = None, *, period_bins: Any = None
) -> xr.Dataset:
    """How often gravity waves occur and what they are like (Gong et al. 2023, figure 7).

    It covers all the nights of the result of `gw_events`; select those of a season first.

    Parameters
    ----------
    wavelength_bins, period_bins
        The edges of the histograms: by default every kilometre to 20 km and every hour to 36 h.

    Returns
    -------
    xarray.Dataset
        `nights_analysed`, `hours_analysed`, `event_count`; `occurrence_rate`, the share of the
        nights analysed that have a wave, and `events_per_hour`; `mean_vertical_wavelength`,
        `mean_period` and `mean_amplitude`, each with its standard error; and
        `wavelength_histogram`, `period_histogram` and `resolved_period_histogram`.

    References
    ----------
    - Gong et al. (2023), Acta Optica Sinica 43, doi:10.3788/AOS230524.

    Examples
    --------
    Every other simulated night has a wave.

    >>> import xlidar
    >>> def waves(index, date):
    ...     return [xlidar.simulate.Wave(0.02, "6 km", "4 h")] if index % 2 else []
    >>> raw = xlidar.simulate.rayleigh(
    ...     nights=4, interval="30 min", bin_width="500 m", atmosphere="ussa76", waves=waves
    ... )
    >>> summary = raw.lidar.temperature().lidar.gw_events().lidar.gw_statistics()
    >>> print(f"{summary.occurrence_rate:.0%}, {summary.mean_vertical_wavelength / 1e3:.0f} km")
    50%, 6 km
    """
    events = events_of(data)
    edges = {
        "wavelength_bin": _edges(
            wavelength_bins, np.arange(21) * 1e3, kinds.ALTITUDE, "wavelength_bins"
        ),
        "period_bin": _edges(period_bins, np.arange(37) * 3600.0, kinds.PERIOD, "period_bins"),
    }
    like = events.variables["period"]
    parts = {
        name: events.variables[name].set_dims(dict(like.sizes)).stack(_event=("night", "wave"))
        for name in (
            "is_gravity_wave",
            "period_resolved",
            "hours_analysed",
            *_AVERAGED,
            "quality_flag",
        )
        if name in events or name != "quality_flag"
    }
    means = [f"mean_{name}{role}" for name in _AVERAGED for role in ("", "_uncertainty")]
    fields = map_profiles(
        functools.partial(_statistics, events.sizes["wave"], edges),
        {"events": Packed(dict, parts)},
        {
            **dict.fromkeys(("nights_analysed", "event_count"), Output((), np.int32)),
            **dict.fromkeys(("hours_analysed", "events_per_hour", *means), Output(())),
            **dict.fromkeys(("occurrence_rate", "occurrence_rate_uncertainty"), Output(())),
            "wavelength_histogram": Output(("wavelength_bin",), np.int32),
            "period_histogram": Output(("period_bin",), np.int32),
            "resolved_period_histogram": Output(("period_bin",), np.int32),
            "quality_flag": Output((), FLAG_DTYPE),
        },
        {name: values.size - 1 for name, values in edges.items()},
    )
    coords = {name: (values[1:] + values[:-1]) / 2 for name, values in edges.items()}
    dates = np.datetime_as_string(events["night"].values[[0, -1]], "D").tolist()
    parameters = {"nights": dates, **{f"{k}s": xr.Variable("edge", v) for k, v in edges.items()}}
    return product(events, None, "gw_statistics", fields, coords=coords, parameters=parameters)


def _edges(given: Any, default: Array, kind: Kind, name: str) -> Array:
    edges = default if given is None else np.atleast_1d(variable_in_si(given, kind, name).values)
    if edges.size < 2 or not (np.diff(edges) > 0).all():
        raise LidarError(f"{name} must be two or more rising edges, each such as {kind.example!r}.")
    return edges.astype(float)


def _statistics(slots: int, edges: dict[str, Array], events: dict[str, Array]) -> dict[str, Any]:
    def total(values: Array) -> Array:
        return values.sum(axis=1, keepdims=True)

    def histogram(values: Array, chosen: Array, bins: Array) -> Array:
        return np.array([np.histogram(v[c], bins)[0] for v, c in zip(values, chosen, strict=True)])

    is_wave = events["is_gravity_wave"] == 1
    flags = as_bits(events.get("quality_flag", np.zeros((1, 1))))
    hours = np.nan_to_num(events["hours_analysed"][:, ::slots])
    nights, count = total(hours > 0), total(is_wave)
    rate = total(is_wave.reshape(len(is_wave), -1, slots).max(axis=2)) / nights
    result = {
        "nights_analysed": nights,
        "hours_analysed": total(hours),
        "event_count": count,
        "occurrence_rate": rate,
        "occurrence_rate_uncertainty": np.sqrt(rate * (1 - rate) / nights),
        "events_per_hour": count / total(hours),
        "wavelength_histogram": histogram(
            events["vertical_wavelength"], is_wave, edges["wavelength_bin"]
        ),
        "period_histogram": histogram(events["period"], is_wave, edges["period_bin"]),
        "resolved_period_histogram": histogram(
            events["period"], is_wave & (events["period_resolved"] == 1), edges["period_bin"]
        ),
        "quality_flag": flag_where(count == 0, Flag.NO_WAVE)
        | anywhere(flags * is_wave, Flag.POOR_FIT, axis=1)
        | anywhere(flags, Flag.RESAMPLED, axis=1),
    }
    for name in _AVERAGED:
        used = is_wave & np.isfinite(events[name])  # a stationary wave has no period
        mean = total(np.where(used, events[name], 0.0)) / total(used)
        squares = total(np.where(used, events[name] - mean, 0.0) ** 2)
        result[f"mean_{name}"] = mean
        result[f"mean_{name}_uncertainty"] = np.sqrt(squares / (total(used) * (total(used) - 1)))
    return result
