"""The lidar constant, and what it gives at any hour: optical depth and a column's lidar ratio."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol import attenuation
from xlidar.aerosol.clean_air import prepared
from xlidar.aerosol.overlap import resolve_overlap
from xlidar.atmosphere.photometer import optical_depth
from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, bins_in, in_si, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.blocks import Output, Packed, map_profiles
from xlidar.model.budget import stacked
from xlidar.model.errors import LidarError, warn
from xlidar.model.flags import Flag
from xlidar.model.instrument import aligned, coordinate_or, knows, spread
from xlidar.model.operation import operation, product, standardize
from xlidar.model.profiles import profile_outputs
from xlidar.model.types import Array, Physical, Window
from xlidar.model.variables import attributes
from xlidar.signal.counter import bin_length

_CONSTANT = Kind("a lidar constant", "m3 sr J-1", "1.6e15 m3 sr J-1", limits=(1e-30, np.inf))
_WINDOW = ("35 km", "40 km")
_SUMMARY = (
    "mean_lidar_constant",
    "mean_lidar_constant_uncertainty",
    "lidar_constant_spread",
    "calibration_count",
)


@operation
def lidar_constant(
    data: xr.Dataset,
    aod: Any,
    *,
    window: Window = _WINDOW,
    ref: Any = None,
    ozone: Any = "standard",
    aod_uncertainty: Physical = None,
    energy_uncertainty: Physical = 0.02,
    ref_uncertainty: Physical = 0.03,
    ozone_uncertainty: Physical = 0.1,
    max_time: Physical = "1 h",
    max_distance: Physical = "50 km",
) -> xr.Dataset:
    """Calibrate the lidar from a known aerosol optical depth (Hu et al. 2006).

    In a window free of aerosol, ``S r**2 = E C beta exp(-2 tau)``: S is the signal of one shot in
    one bin (in millivolts if analog), E the pulse energy, beta the molecular backscatter, and tau
    the optical depth of aerosol, air and ozone along the beam. The data need `shots` and
    `pulse_energy`.

    Parameters
    ----------
    aod
        The vertical optical depth: a number, or a photometer's series as from `open_aeronet`.
    window
        Altitudes that are free of aerosol.
    ref, ozone
        The air's density and its ozone, as in `density`.
    aod_uncertainty
        By default that of the series, or 0.01.
    energy_uncertainty, ref_uncertainty, ozone_uncertainty
        Relative standard uncertainties.
    max_time, max_distance
        Each profile takes the nearest record within these. If none has one, that is an error.

    Returns
    -------
    xarray.Dataset
        For each profile `lidar_constant`, with uncertainties and flag, and
        `lidar_constant_profile` across the window. Over the profiles that show no cloud:
        `mean_lidar_constant` with its uncertainty, their standard deviation
        `lidar_constant_spread`, and their `calibration_count`.
    """
    errors = (energy_uncertainty, ref_uncertainty, ozone_uncertainty)
    signal, settings, inputs, record = _start(data, "lidar_constant", window, ref, ozone, errors)
    depth = optical_depth(
        aod,
        signal,
        "aod",
        uncertainty=aod_uncertainty,
        max_time=max_time,
        max_distance=max_distance,
    )
    fields = map_profiles(
        functools.partial(attenuation.constant, settings),
        {**inputs, "aod": depth.value, "aod_uncertainty": depth.uncertainty},
        {**profile_outputs("lidar_constant", dims=()), "lidar_constant_profile": Output()},
    )
    fields["lidar_constant_profile"] = fields["lidar_constant_profile"].isel(
        altitude=settings.window
    )
    fields |= _summary(fields)
    length = bin_length(signal)
    coords = {"bin_length": xr.Variable(length.dims, length.data, attributes("bin_length"))}
    parameters = {"aod": depth.label, "aod_uncertainty": depth.uncertainty, **record}
    return product(
        signal.isel(altitude=settings.window),
        None,
        "lidar_constant",
        fields,
        coords=coords,
        parameters=parameters,
    )


@operation
def aod(
    data: xr.Dataset,
    constant: Any,
    *,
    window: Window = _WINDOW,
    ref: Any = None,
    ozone: Any = "standard",
    constant_uncertainty: Physical = None,
    energy_uncertainty: Physical = 0.02,
    ref_uncertainty: Physical = 0.03,
    ozone_uncertainty: Physical = 0.1,
    budget: bool = False,
) -> xr.Dataset:
    """The vertical aerosol optical depth, from how much the echo of a clean window is dimmed.

    It needs no overlap and no lidar ratio. A relative error in the constant, the pulse energy or
    the air's density makes half as much in optical depth: 7 % is 0.035.

    Parameters
    ----------
    constant
        The result of `lidar_constant`, fresh or reopened, of which the mean is used; or a number
        for these data's bins.
    constant_uncertainty
        Relative. By default the larger of the mean's uncertainty and the spread; for a number, 0.
    window, ref, ozone, energy_uncertainty, ref_uncertainty, ozone_uncertainty
        As in `lidar_constant`.
    budget
        Also give `aod_budget`, the uncertainty by source.

    Returns
    -------
    xarray.Dataset
        `aod`, with uncertainties, and a flag that marks cloud and weak signal.
    """
    errors = (energy_uncertainty, ref_uncertainty, ozone_uncertainty)
    signal, settings, inputs, record = _start(data, "aod", window, ref, ozone, errors)
    known = _constant(signal, constant, constant_uncertainty)
    outputs = profile_outputs("aod", dims=())
    outputs |= {f"budget_{source}": Output(()) for source in attenuation.BUDGET if budget}
    fields = map_profiles(
        functools.partial(attenuation.optical_depth, settings), inputs | known, outputs
    )
    coords = stacked(fields, "aod")
    return product(signal, None, "aod", fields, coords=coords, parameters={**known, **record})


@operation
def column_lidar_ratio(
    data: xr.Dataset,
    constant: Any,
    *,
    window: Window = _WINDOW,
    ref: Any = None,
    ozone: Any = "standard",
    overlap: Any = None,
    full_overlap: Physical = None,
    constant_uncertainty: Physical = None,
    energy_uncertainty: Physical = 0.02,
    ref_uncertainty: Physical = 0.03,
    ozone_uncertainty: Physical = 0.1,
) -> xr.Dataset:
    """Extinction over backscatter of aerosol and air together (Hu et al. 2006, equation 4).

    It is ``C (1 - T**2) / (2 integral of S r**2 / E dr)``, up to the window. Air, with 8.5 sr,
    holds it far under the aerosol's own ratio, which ``fernald(aod=...)`` gives.

    Parameters
    ----------
    overlap, full_overlap
        As in `fernald`. Under full overlap the range-corrected signal is taken as constant.
    constant, window, ref, ozone, constant_uncertainty
        As in `aod`.
    energy_uncertainty, ref_uncertainty, ozone_uncertainty
        As in `lidar_constant`.

    Returns
    -------
    xarray.Dataset
        `effective_lidar_ratio`, with uncertainties and flag; the range of `full_overlap`.
    """
    errors = (energy_uncertainty, ref_uncertainty, ozone_uncertainty)
    signal, settings, inputs, record = _start(
        data, "column_lidar_ratio", window, ref, ozone, errors
    )
    known = _constant(signal, constant, constant_uncertainty)
    near, described = resolve_overlap(signal, overlap, full_overlap)
    fields = map_profiles(
        functools.partial(attenuation.column_ratio, settings),
        {**inputs, **known, "overlap": near},
        {**profile_outputs("effective_lidar_ratio", dims=()), "full_overlap": Output(())},
    )
    return product(
        signal, None, "column_lidar_ratio", fields, parameters=known | record | described
    )


def _start(
    data: xr.Dataset,
    purpose: str,
    window: Window,
    ref: Any,
    ozone: Any,
    errors: tuple[Physical, ...],
) -> tuple[xr.Dataset, attenuation.Settings, dict[str, xr.Variable | Packed], dict[str, Any]]:
    signal, reference, inputs, record = prepared(data, purpose, ref, ozone, "shots", "pulse_energy")
    z, limits = altitudes(signal), window_in_si(window, kinds.ALTITUDE, "window")
    bins = bins_in(limits, z, "window", least=2)
    reference.check_covers(*limits, "ref", "window")
    names = ("energy_uncertainty", "ref_uncertainty", "ozone_uncertainty")
    numbers = {
        name: in_si(value, kinds.FRACTION, name) for name, value in zip(names, errors, strict=True)
    }
    scale = coordinate_or(signal, "millivolts_per_count", 1.0).fillna(1.0)
    inputs["per_joule"] = scale / (signal.variables["shots"] * signal.variables["pulse_energy"])
    return (
        signal,
        attenuation.Settings(z, bins, **numbers),
        inputs,
        {"window": limits, **record, **numbers},
    )


def _summary(fields: Any) -> dict[str, xr.Variable]:
    """The mean and spread over time."""
    names = {"value": "", "combined": "_uncertainty", "random": "_uncertainty_random"}
    like = fields["lidar_constant"]
    parts = {
        k: fields.get(f"lidar_constant{role}", xr.zeros_like(like)) for k, role in names.items()
    }
    parts["flag"] = fields.get("quality_flag", xr.zeros_like(like, int))
    inputs = {
        key: xr.Variable(["_time" if dim == "time" else dim for dim in part.dims], part.data)
        for key, part in parts.items()
    }
    return map_profiles(_mean, inputs, dict.fromkeys(_SUMMARY, Output(())))


def _mean(value: Array, combined: Array, random: Array, flag: Array) -> dict[str, Array]:
    used = np.isfinite(value)
    clear = used & (np.nan_to_num(flag).astype(int) & Flag.CLOUD.value == 0)
    used = np.where(clear.any(axis=1, keepdims=True), clear, used)
    count = used.sum(axis=1, keepdims=True)

    def mean(values: Array) -> Array:
        return np.where(used, values, 0.0).sum(axis=1, keepdims=True) / count

    spread = np.sqrt(mean((value - mean(value)) ** 2) * count / (count - 1))
    # The other errors are taken to be the same in all, and do not average down.
    variance = np.fmax(spread**2, mean(random**2)) / count + mean(combined**2 - random**2)
    return dict(zip(_SUMMARY, (mean(value), np.sqrt(variance), spread, count), strict=True))


def _constant(data: xr.Dataset, given: Any, uncertainty: Physical) -> dict[str, Any]:
    """The kernel's inputs `constant`, for the data's bins, and its relative `constant_error`."""
    cloudy = xr.Variable((), False)
    if isinstance(given, xr.DataArray) and {"time", "bin_length"} & {*given.dims, *given.coords}:
        if uncertainty is None:
            warn("constant comes without its uncertainty. Pass the whole Dataset to keep it.")
        given = given.to_dataset(name="lidar_constant")
    if isinstance(given, xr.Dataset):
        held = aligned(data, standardize(given), "constant", but="time")
        if "lidar_constant" not in held:
            raise LidarError("constant must be the result of lidar_constant, or a number.")
        if knows(held, "wavelength") and knows(data, "wavelength"):
            ratio = held.variables["wavelength"] / data.variables["wavelength"]
            if ratio.chunks is None and (abs(ratio - 1) > 0.01).any():
                raise LidarError("constant is for another wavelength. Calibrate this channel.")
        # Worked out anew, since the user may have selected or joined calibrations.
        mean, spread_of_mean, scatter, _ = _summary(held.variables).values()
        error = spread_of_mean.where(~(scatter > spread_of_mean), scatter) / mean
        if "quality_flag" in held:
            flag = held.variables["quality_flag"].fillna(0).astype(int) & Flag.CLOUD.value
            clear = (flag == 0) & held.variables["lidar_constant"].notnull()
            cloudy = ~clear.any([dim for dim in clear.dims if dim == "time"])
        own = held.variables.get("bin_length", bin_length(data))
        value = mean * (bin_length(data) / (own.mean("time") if "time" in own.dims else own))
        if extra := {dim for dim, size in value.sizes.items() if data.sizes.get(dim) != size}:
            raise LidarError(f"constant has dimensions that the data lack: {extra}. Select one.")
    else:
        value, error = (
            spread(data, given, _CONSTANT, "constant", along="channel"),
            xr.Variable((), 0.0),
        )
    if uncertainty is not None:
        error = xr.Variable((), in_si(uncertainty, kinds.FRACTION, "constant_uncertainty"))
    return {"constant": value, "constant_error": error, "constant_flag": cloudy * Flag.CLOUD.value}
