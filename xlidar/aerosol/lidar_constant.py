"""The lidar constant, and what it gives at any hour: optical depth and a column's lidar ratio."""

import functools
from typing import Any

import xarray as xr

from xlidar.aerosol import attenuation
from xlidar.aerosol.calibrations import for_profiles, summary
from xlidar.aerosol.clean_air import prepared
from xlidar.aerosol.overlap import resolve_overlap
from xlidar.atmosphere.photometer import optical_depth
from xlidar.engine.blocks import Output, Packed, map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.instrument import coordinate_or, require
from xlidar.model.recognition import input_name
from xlidar.model.types import Physical, Window
from xlidar.model.variables import attributes
from xlidar.signal.counter import bin_length, shots_of, with_sure_shots
from xlidar.uncertainty.budget import stacked
from xlidar.uncertainty.profiles import profile_outputs
from xlidar.uncertainty.windows import overlap_of

_WINDOW = ("35 km", "40 km")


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
    fields |= summary(fields, overlap_of(signal))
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
    known = for_profiles(signal, constant, constant_uncertainty)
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
    known = for_profiles(signal, constant, constant_uncertainty)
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
    input_name(data, purpose, "counts")
    if "estimated_shots" not in data.coords:  # so that one message lists all that is missing
        require(data, purpose, "wavelength", "range", "shots", "pulse_energy")
    data = with_sure_shots(data, purpose)
    signal, reference, inputs, record = prepared(data, purpose, ref, ozone, "pulse_energy")
    z, limits = altitudes(signal), window_in_si(window, kinds.ALTITUDE, "window")
    bins = bins_in(limits, z, "window", least=2)
    reference.check_covers(*limits, "ref", "window")
    names = ("energy_uncertainty", "ref_uncertainty", "ozone_uncertainty")
    numbers = {
        name: in_si(value, kinds.FRACTION, name) for name, value in zip(names, errors, strict=True)
    }
    scale = coordinate_or(signal, "millivolts_per_count", 1.0).fillna(1.0)
    inputs["per_joule"] = scale / (shots_of(signal) * signal.variables["pulse_energy"])
    return (
        signal,
        attenuation.Settings(z, bins, **numbers),
        inputs,
        {"window": limits, **record, **numbers},
    )
