"""Aerosol optical depth at any hour, from the lidar constant."""

import functools
from typing import Any

import xarray as xr

from xlidar.aerosol import attenuation
from xlidar.aerosol.attenuation import WINDOW, window_inputs
from xlidar.aerosol.calibrations import for_profiles
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model.packed import Output
from xlidar.model.types import Physical, Window
from xlidar.uncertainty.budget import stacked
from xlidar.uncertainty.profiles import profile_outputs


@operation
def aod(
    data: xr.Dataset,
    constant: Any,
    *,
    window: Window = WINDOW,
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

    References
    ----------
    - Hu et al. (2006), Chinese Journal of Quantum Electronics 23, 307.

    Examples
    --------
    A night of known optical depth calibrates the lidar for a hazier one.

    >>> from xlidar.simulate import Layer, elastic
    >>> constant = elastic("hu2006_l625", layers=Layer(0.2)).lidar.lidar_constant(0.2)
    >>> result = elastic("hu2006_l625", layers=Layer(0.5), seed=1).lidar.aod(constant)
    >>> print(f"{result.aod.item():.2f} +- {result.aod_uncertainty.item():.2f}")
    0.49 +- 0.03
    """
    errors = (energy_uncertainty, ref_uncertainty, ozone_uncertainty)
    signal, settings, inputs, record = window_inputs(data, "aod", window, ref, ozone, errors)
    known = for_profiles(signal, constant, constant_uncertainty)
    outputs = profile_outputs("aod", dims=())
    outputs |= {f"budget_{source}": Output(()) for source in attenuation.BUDGET if budget}
    fields = map_profiles(
        functools.partial(attenuation.optical_depth, settings), inputs | known, outputs
    )
    coords = stacked(fields, "aod")
    return product(signal, None, "aod", fields, coords=coords, parameters={**known, **record})
