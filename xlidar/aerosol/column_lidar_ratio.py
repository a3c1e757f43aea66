"""The lidar ratio of a whole column, from the lidar constant."""

import functools
from typing import Any

import xarray as xr

from xlidar.aerosol import attenuation
from xlidar.aerosol.attenuation import WINDOW, window_inputs
from xlidar.aerosol.calibrations import for_profiles
from xlidar.aerosol.overlap import resolve_overlap
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model.packed import Output
from xlidar.model.types import Physical, Window
from xlidar.uncertainty.profiles import profile_outputs


@operation
def column_lidar_ratio(
    data: xr.Dataset,
    constant: Any,
    *,
    window: Window = WINDOW,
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

    References
    ----------
    - Hu et al. (2006), Chinese Journal of Quantum Electronics 23, 307.

    Examples
    --------
    The simulated aerosol has 50 sr. The air lowers the ratio of the column.

    >>> import xlidar
    >>> haze = xlidar.simulate.Layer(0.2, "50 sr")
    >>> raw = xlidar.simulate.elastic("hu2006_l625", layers=haze, overlap=False, gate_altitude=0)
    >>> result = raw.lidar.column_lidar_ratio(raw.lidar.lidar_constant(0.2))
    >>> print(f"{result.effective_lidar_ratio.item():.0f} sr")
    20 sr
    """
    errors = (energy_uncertainty, ref_uncertainty, ozone_uncertainty)
    signal, settings, inputs, record = window_inputs(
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
