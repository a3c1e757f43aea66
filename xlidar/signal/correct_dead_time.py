"""Correct photon counts for the time that the counter is blind after each."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError
from xlidar.model.flags import Flag, flag_where
from xlidar.model.instrument import is_analog, spread
from xlidar.model.recognition import input_name, refuse_after
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes
from xlidar.numerics.running import last_true
from xlidar.physics import counting
from xlidar.signal.counter import channel_of, exposure, with_sure_shots
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs

#: The dead time's relative uncertainty where none is given.
_UNCERTAINTY = 0.1
#: A bin whose counts are raised by more than this factor is flagged.
_LARGE_CORRECTION = 1.5


@operation
def correct_dead_time(
    data: xr.Dataset,
    dead_time: Any = None,
    *,
    model: str | None = None,
    uncertainty: Physical = None,
    ideal_counter: bool = False,
) -> xr.Dataset:
    """Restore the photons that the counter missed. This comes before the background.

    With n the true rate, m the recorded one and tau the dead time, a non-paralyzable counter
    records ``m = n / (1 + n tau)`` and a paralyzable one ``m = n exp(-n tau)``. Analog channels
    are left as they are. Where the counter is at its limit the result is NaN; for a paralyzable
    one so is all below, where a rate can no longer be told from a far higher one. A profile
    without shots has no rate, and is NaN too.

    Parameters
    ----------
    dead_time
        One value, a list or DataArray with one for each channel, a mapping by channel label
        (channels left out are not corrected), or the result of `estimate_dead_time`, which
        brings its model and uncertainty. By default that which an SCC file gives.
    model
        ``"nonparalyzable"``, which is the default, or ``"paralyzable"``.
    uncertainty
        The standard uncertainty of the dead time, in the same forms. By default 10 % of it.
    ideal_counter
        By default the recorded counts are taken as Poisson, as in the NDACC standard. Dead time
        makes a counter's output more regular than that; True gives the smaller noise of one that
        follows its model exactly.

    Returns
    -------
    xarray.Dataset
        `counts`, with its uncertainties and flag, and the coordinate `corrected_dead_time`.

    References
    ----------
    - Leblanc et al. (2016), Atmos. Meas. Tech. 9, 4079: the NDACC uncertainty budget.

    Examples
    --------
    The factor by which the simulated counts at 30 km are raised:

    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="15 min", dead_time="4 ns")
    >>> corrected = raw.lidar.correct_dead_time("4 ns")
    >>> factor = (corrected.counts / raw.counts).sel(altitude=30e3, method="nearest")
    >>> print(f"{factor.mean():.2f}")
    1.06
    """
    input_name(data, "correct_dead_time", "counts")
    refuse_after(data, "counts", "correct_dead_time", "subtract_background", "smooth", "glue")
    data = with_sure_shots(data, "correct_dead_time")
    tau, spread_of_tau, model = given_dead_time(data, dead_time, model, uncertainty)
    fields = map_profiles(
        functools.partial(_correct, model, ideal_counter),
        {
            "counts": pack(data, "counts"),
            "exposure": exposure(data),
            "analog": is_analog(data),
            "dead_time": tau,
            "uncertainty": spread_of_tau,
        },
        profile_outputs("counts", [*sources_of(data, "counts"), "saturation"]),
    )
    coords = {
        "corrected_dead_time": xr.Variable(tau.dims, tau.data, attributes("corrected_dead_time"))
    }
    parameters = {
        "dead_time": tau,
        "model": model,
        "uncertainty": spread_of_tau,
        "ideal_counter": ideal_counter,
    }
    return product(
        data, "counts", "correct_dead_time", fields, coords=coords, parameters=parameters
    )


def given_dead_time(
    data: xr.Dataset,
    dead_time: Any,
    model: str | None,
    uncertainty: Any,
    names: tuple[str, str] = ("model", "uncertainty"),
) -> tuple[xr.Variable, xr.Variable, str]:
    """The dead time, its uncertainty and the model, from arguments with these `names`."""
    if dead_time is None:
        if "dead_time" not in data.coords:
            raise LidarError("The data give no dead time. Give one, such as '4 ns'.")
        dead_time = data["dead_time"].copy()
        stated = dead_time.attrs.pop("dead_time_model", None)
        if model is None and stated not in (None, *counting.MODELS):
            raise LidarError(f"The channels' counters are {stated}. Choose one with {names[0]}=.")
        model = model or stated
    if isinstance(dead_time, xr.Dataset):
        input_name(dead_time, "dead_time", "dead_time")
        uncertainty = dead_time.get("dead_time_uncertainty") if uncertainty is None else uncertainty
        dead_time = dead_time["dead_time"]
    fitted_with = getattr(dead_time, "attrs", {}).get("dead_time_model")
    model = one_of(model or fitted_with or "nonparalyzable", counting.MODELS, names[0])
    if fitted_with not in (None, model):
        raise LidarError(
            f"dead_time was estimated as {fitted_with}. Leave {names[0]}={model!r} out."
        )
    tau = _by_channel(data, dead_time, "dead_time")
    spread_of_tau = (
        tau * _UNCERTAINTY if uncertainty is None else _by_channel(data, uncertainty, names[1])
    )
    return tau, spread_of_tau, model


def _by_channel(data: xr.Dataset, value: Any, name: str) -> xr.Variable:
    if isinstance(value, Mapping) and "channel" in data.dims:
        for label in value:
            channel_of(data, label, name)
        value = {**dict.fromkeys(data["channel"].values.tolist(), 0.0), **value}
    variable = spread(data, value, kinds.DEAD_TIME, name, along="channel")
    if variable.chunks is None and variable.isnull().all():
        raise LidarError(f"{name} is NaN. Give a value, such as '4 ns'.")
    return variable


def _correct(
    model: str,
    ideal: bool,
    counts: Profiles,
    exposure: Array,
    analog: Array,
    dead_time: Array,
    uncertainty: Array,
) -> dict[str, Array]:
    rate = np.where(exposure > 0, counts.value / exposure, 0.0)
    factor, slope = counting.correction(rate * dead_time, model)
    saturated = np.isnan(factor) & np.isfinite(counts.value)
    large = factor > _LARGE_CORRECTION
    if model == "paralyzable":
        bins = np.arange(rate.shape[1])
        saturated = (bins <= last_true(saturated)) & np.isfinite(counts.value)
        large = bins <= last_true(large)
    unknown = ~(exposure > 0) & ~analog & (dead_time != 0)
    value = np.where(saturated | unknown, np.nan, counts.value * factor)
    variance = counts.variance * slope**2
    if ideal:
        variance *= 1 - 2 * rate * dead_time if model == "paralyzable" else 1 / slope
    errors = {source: error * slope for source, error in counts.errors.items()}
    # In both models the true rate moves with the dead time by this much.
    sensitivity = rate * (slope if model == "paralyzable" else factor)
    errors["saturation"] = value * sensitivity * uncertainty
    flag = (
        counts.flag | flag_where(saturated, Flag.SATURATED) | flag_where(unknown, Flag.MISSING_DATA)
    )
    flag |= flag_where(large & ~saturated, Flag.HIGH_COUNT_RATE)
    return Profiles(value, variance, errors, flag).fields("counts")
