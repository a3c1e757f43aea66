"""The lidar constant, from a known optical depth."""

import functools
from typing import Any

import xarray as xr

from xlidar.aerosol import attenuation
from xlidar.aerosol.attenuation import WINDOW, window_inputs
from xlidar.aerosol.calibrations import summary
from xlidar.atmosphere.photometer import optical_depth
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model.packed import Output
from xlidar.model.types import Physical, Window
from xlidar.model.variables import attributes
from xlidar.signal.counter import bin_length
from xlidar.uncertainty.profiles import profile_outputs
from xlidar.uncertainty.windows import overlap_of


@operation
def lidar_constant(
    data: xr.Dataset,
    aod: Any,
    *,
    window: Window = WINDOW,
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

    References
    ----------
    - Hu et al. (2006), Chinese Journal of Quantum Electronics 23, 307.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.elastic("hu2006_l625", layers=xlidar.simulate.Layer(0.2))
    >>> constant = raw.lidar.lidar_constant(aod=0.2)
    >>> print(f"{constant.mean_lidar_constant / raw.true_lidar_constant:.2f} of the truth")
    0.99 of the truth
    """
    errors = (energy_uncertainty, ref_uncertainty, ozone_uncertainty)
    signal, settings, inputs, record = window_inputs(
        data, "lidar_constant", window, ref, ozone, errors
    )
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
