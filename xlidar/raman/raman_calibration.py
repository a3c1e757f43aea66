"""Calibrate the ratio of two rotational Raman channels against a radiosonde."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.columns import Column, interpolated
from xlidar.atmosphere.reference import Reference, standardized_argument
from xlidar.atmosphere.sampling import Sampler, coincident
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, one_of, span, window_in_si
from xlidar.model.axes import altitudes, has_dates
from xlidar.model.errors import LidarError, warn
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.instrument import peek
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical, Window
from xlidar.raman import coefficients
from xlidar.raman.channels import distance_of, raman_pair
from xlidar.raman.law import LAWS, Constants, fit
from xlidar.signal.integrate import integrate
from xlidar.uncertainty.profiles import Profiles

#: A misfit this many of its own standard deviations above 1 is taken as real, and this as poor.
_SIGNIFICANT, _POOR = 3.0, 5.0
LEAST_BINS = 6


@operation
def raman_calibration(
    data: xr.Dataset,
    sonde: Any,
    *,
    low: Any = None,
    high: Any = None,
    window: Window = ("1 km", "7 km"),
    full_overlap: Physical = "1 km",
    law: str = "linear",
    pool: Physical = None,
    sonde_uncertainty: Physical = "0.3 K",
    min_temperature_range: Physical = "10 K",
    max_time: Physical = "3 h",
    max_distance: Physical = "100 km",
) -> xr.Dataset:
    """Fit ``ln Q = a / T + b`` to a sonde, with Q the low-J signal over the high-J one.

    The sonde is brought to the lidar's resolution, each bin is weighted by its photon noise, and
    the covariance allows for smoothing. The background is subtracted first if it has not been.

    Parameters
    ----------
    sonde
        A profile with `air_temperature`, as from `open_sonde`; of several, each lidar profile
        takes the nearest in time.
    low, high
        The labels of the channels nearer to and further from the laser line.
    window, full_overlap
        The altitudes to fit, above sea level, and the range under which bins are left out of them.
    law
        ``"linear"``, or ``"quadratic"``, which adds ``c / T**2`` for a wide range of temperature.
    pool
        A duration, centred on each launch, whose profiles are summed and fitted as one. By
        default each profile is fitted by itself.
    sonde_uncertainty
        The error that the sonde may have throughout. It is passed on to the temperature.
    min_temperature_range
        A window in which the sonde spans less is refused: it could not fix the slope.
    max_time, max_distance
        A profile further from its sonde is flagged, and if all are there is a warning.

    Returns
    -------
    xarray.Dataset
        `a` and `b` (and `c`) with their uncertainties, `ab_covariance` and a flag; the `misfit`,
        by which the covariance is raised if it is significantly above 1; the `rms_difference`
        from the sonde; the window's `mean_temperature`. Swapped channels are an error, or for
        lazy data NaN with a flag.

    References
    ----------
    - Liu et al. (2016), Spectroscopy and Spectral Analysis 36, 1978.

    Examples
    --------
    The simulation's truth stands in for a sonde.

    >>> import xlidar
    >>> raw = xlidar.simulate.raman(night_length="30 min")
    >>> signal = raw.lidar.integrate("night", altitude="150 m")
    >>> sonde = raw.true_temperature.isel(time=0)
    >>> fit = signal.lidar.raman_calibration(sonde, low="low", high="high")
    >>> print(f"a = {fit.a.item():.0f} K, b = {fit.b.item():.2f}")
    a = 653 K, b = -1.80
    """
    size = LAWS[one_of(law, LAWS, "law")]
    limits = window_in_si(window, kinds.ALTITUDE, "window")
    least = in_si(min_temperature_range, kinds.TEMPERATURE_DIFFERENCE, "min_temperature_range")
    seconds = None if pool is None else in_si(pool, kinds.PERIOD, "pool")
    if seconds is not None:
        data = _pooled(data, sonde, seconds)
    signal, inputs = raman_pair(data, "raman_calibration", low, high)
    bins = bins_in(limits, altitudes(signal), "window", least=LEAST_BINS)
    reference, far = sonde_for(signal, sonde, [limits], least, max_time, max_distance)
    overlap = in_si(full_overlap, kinds.DEPTH, "full_overlap")
    letters = coefficients.names(size)[:size]
    names = [*coefficients.names(size), *(f"{letter}_uncertainty_random" for letter in letters)]
    fields = map_profiles(
        functools.partial(_calibrate, Sampler.of(signal, "counts", reference), bins, size, least),
        {**inputs, "sonde": reference.column, "far": far, "seen": distance_of(signal) >= overlap},
        {
            **dict.fromkeys((*names, "misfit", "rms_difference", "mean_temperature"), Output(())),
            "quality_flag": Output((), FLAG_DTYPE),
        },
    )
    refuse_swapped(fields["quality_flag"], low, high)
    offset = in_si(sonde_uncertainty, kinds.TEMPERATURE_DIFFERENCE, "sonde_uncertainty")
    fields["sonde_uncertainty"] = xr.full_like(fields["a"], offset)
    parameters = {
        "sonde": reference.label,
        "low": low,
        "high": high,
        "window": limits,
        "full_overlap": overlap,
        "law": law,
        "pool": seconds,
        "sonde_uncertainty": offset,
    }
    result = product(signal, None, "raman_calibration", fields, units="K", parameters=parameters)
    return result.assign_attrs(low_channel=low, high_channel=high)


def sonde_for(
    data: xr.Dataset,
    sonde: Any,
    windows: list[tuple[float, float]],
    least_range: float,
    max_time: Physical,
    max_distance: Physical,
) -> tuple[Reference, xr.Variable]:
    """The sonde of each profile, if it can calibrate in these windows, and whether it is far."""
    if not isinstance(sonde, xr.Dataset | xr.DataArray):
        raise LidarError(
            "sonde must be a profile of temperature. Read a file with xlidar.open_sonde()."
        )
    reference, match = coincident(sonde, data, "sonde", "air_temperature", np.inf, np.inf)
    assert match is not None
    parts = reference.column.parts
    if (table := peek(parts["air_temperature"])) is not None:
        levels = parts["levels"].values
        for window in windows:
            _check_range(
                levels, np.unique(table.reshape(-1, levels.size), axis=0), window, least_range
            )
    hours, distance = abs(match.time_offset) / 3600, match.distance
    late = hours > in_si(max_time, kinds.PERIOD, "max_time") / 3600
    away = distance > in_si(max_distance, kinds.DISTANCE, "max_distance")
    if late.all():
        warn(f"The sonde is {float(hours.min()):.1f} h off in time, and the air may have changed.")
    if away.all():
        warn(f"The sonde is {float(distance.min()) / 1e3:.0f} km away, where the air may differ.")
    return reference, late | away


def _check_range(levels: Array, sondes: Array, window: tuple[float, float], least: float) -> None:
    inside = interpolated(np.linspace(*window, 200)[None], levels, sondes)
    if not np.isfinite(inside).any():
        raise LidarError(f"sonde has no temperatures in the window, {span(*window)}. Use another.")
    extent = np.nanmax(np.fmax.reduce(inside, axis=1) - np.fmin.reduce(inside, axis=1))
    if extent < least:
        raise LidarError(
            f"In the window, {span(*window)}, the sonde's temperature range is only "
            f"{extent:.1f} K, and a calibration needs {least:g} K. Widen the window."
        )


def refuse_swapped(flag: xr.Variable, low: Any, high: Any) -> None:
    """Raise if no fit succeeded and some came out the wrong way, as far as that can be seen."""
    flags = peek(flag)
    if flags is not None and (flags & EXPLAINS_NAN).all() and (flags & Flag.CHANNELS_SWAPPED).any():
        raise LidarError(
            f"The ratio of {low!r} to {high!r} rises with temperature: the channels are swapped. "
            f"Give low={high!r}, high={low!r}."
        )


def _pooled(data: xr.Dataset, sonde: Any, seconds: float) -> xr.Dataset:
    """The sums of the profiles around each launch, at the launch's time."""
    launches = standardized_argument(sonde, "sonde")
    if not (has_dates(data) and has_dates(launches)):
        undated = "sonde" if has_dates(data) else "data"
        raise LidarError(
            f"pool needs the times of the profiles and of the sonde. Give the {undated} a 'time' "
            "coordinate of dates and times, with assign_coords(), or leave pool out."
        )
    data = data if "time" in data.dims else data.expand_dims("time")
    times = np.unique(launches["time"].values)
    order = np.sort(data["time"].values)
    if seconds >= 24 * 3600:
        raise LidarError(f"pool is {seconds / 3600:g} h. Give less than a day, such as '1 h'.")
    reach = np.timedelta64(round(seconds * 500), "ms")
    held = np.searchsorted(order, times + reach, "right") > np.searchsorted(order, times - reach)
    if not held.any():
        gap = np.abs(order[[0, -1], None] - times).min() / np.timedelta64(1, "h")
        raise LidarError(
            f"No profile lies in the pool of {seconds / 3600:g} h around a launch; the data's "
            f"nearer end is {gap:.1f} h from one. Widen pool, or use another sonde."
        )
    sums = []
    for launch in times[held]:
        part = data.isel(time=np.flatnonzero(abs(data["time"].values - launch) <= reach))
        # Moved to the start of a night, so that a pool around noon is not cut into two.
        start = np.datetime64("2000-01-01T12:00", "ns") - part["time"].values.min()
        moved = part.assign_coords(time=part["time"].values + start, longitude=0.0)
        moved = moved.drop_vars("divide_at", errors="ignore")
        total = integrate(moved, "night").drop_vars(["night", "longitude"])
        for name in {"longitude", "divide_at"} & part.coords.keys():
            total.coords[name] = part.variables[name].isel(time=[0], missing_dims="ignore")
        sums.append(total.assign_coords(time=("time", [launch], part["time"].attrs)))
    pooled = xr.concat(
        sums, "time", data_vars="minimal", coords="minimal", compat="override", join="exact"
    )
    return pooled if "time" in launches.dims else pooled.isel(time=0)


def _calibrate(
    sampler: Sampler,
    bins: slice,
    size: int,
    least_range: float,
    low: Profiles,
    high: Profiles,
    scale: Array,
    sonde: Column,
    far: Array,
    seen: Array,
) -> dict[str, Array]:
    truth = np.where(seen, sampler.temperature(sonde, bins), np.nan)
    found = fit(low.scaled(scale), high, truth, sampler.altitude, bins, size, least_range)
    real = found.misfit > 1 + _SIGNIFICANT * np.sqrt(2 / found.freedom)
    covariance = found.constants.covariance * np.where(real, found.misfit, 1.0)[..., None]
    random = coefficients.as_fields(found.constants)
    flags = np.broadcast_to(low.flag | high.flag, low.value.shape)[:, bins] & ~EXPLAINS_NAN
    flag = found.flag | np.bitwise_or.reduce(flags, axis=1, keepdims=True)
    return {
        **coefficients.as_fields(Constants(found.constants.values, covariance)),
        **{f"{name}_random": values for name, values in random.items()},
        "misfit": found.misfit,
        "rms_difference": found.rms_difference,
        "mean_temperature": found.mean_temperature,
        "quality_flag": flag
        | flag_where(found.misfit > _POOR, Flag.POOR_FIT)
        | flag_where(far, Flag.FAR_REFERENCE),
    }
