"""The overlap function, from an elastic and a Raman channel."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.raman_aerosol import ANGSTROM, filtered
from xlidar.aerosol.raman_echoes import Settings
from xlidar.aerosol.raman_overlap import Given, measure_overlap
from xlidar.aerosol.raman_pair import Pair, half_widths
from xlidar.aerosol.reference_window import resolve_reference
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import all_in_si
from xlidar.model.axes import altitudes
from xlidar.model.packed import Output
from xlidar.model.types import Physical, Window
from xlidar.uncertainty.filtering import Filtering
from xlidar.uncertainty.profiles import profile_outputs


@operation
def overlap_function(
    data: xr.Dataset,
    elastic: Any = None,
    *,
    raman: Any,
    lidar_ratio: Physical = "50 sr",
    smoothing: Any = None,
    angstrom_exponent: float = 1.0,
    reference: Window | None = None,
    ref: Any = None,
    ozone: Any = "standard",
    reference_uncertainty: Physical = 0.01,
    lidar_ratio_uncertainty: Physical = 0.2,
) -> xr.Dataset:
    """The share of the beam that the telescope sees (Wandinger and Ansmann 2002).

    The ratio of the two signals gives the backscatter free of the overlap. With a lidar ratio,
    that gives the aerosol's transmission. What else the Raman signal lacks is the overlap. Both
    channels must share one overlap. Use the sum of a clear night.

    Parameters
    ----------
    elastic, raman, angstrom_exponent, ref, ozone
        As in `raman_aerosol`.
    lidar_ratio, lidar_ratio_uncertainty
        Of the aerosol under the reference, and its relative uncertainty.
    smoothing
        As in `raman_aerosol`. By default a tenth of the range, and at least three bins.
    reference, reference_uncertainty
        A window of clean air in full overlap, as in `fernald`.

    Returns
    -------
    xarray.Dataset
        `overlap`, with uncertainties and flag, which is 1 from the window up; and
        `reference_bottom` and `reference_top`. `fernald` and `raman_aerosol` take it as `overlap`.

    References
    ----------
    - Wandinger and Ansmann (2002), Applied Optics 41, 511, doi:10.1364/AO.41.000511.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.elastic(channels=["elastic", "nitrogen"], overlap="1 km", noise=False)
    >>> result = raw.lidar.overlap_function("elastic", raman="nitrogen")
    >>> result.overlap.sel(altitude=[300, 600, 1200], method="nearest").values.round(2)
    array([[0.19, 0.63, 1.  ]])
    """
    pair = Pair.of(data, "overlap_function", elastic, raman, ref, ozone)
    signal, z = pair.elastic, altitudes(pair.elastic)
    if smoothing is None:
        half, smoothed = (
            (np.arange(z.size) // 20).clip(1, max(round(500 / (z[1] - z[0])), 1)),
            "auto",
        )
    else:
        half, smoothed = half_widths(signal, smoothing)
    window, highest, depth, said = resolve_reference(signal, pair.air, reference, "2 km", "30 km")
    numbers = all_in_si(
        angstrom_exponent=(angstrom_exponent, ANGSTROM),
        reference_uncertainty=(reference_uncertainty, kinds.FRACTION),
    )
    ratio = all_in_si(
        lidar_ratio=(lidar_ratio, kinds.LIDAR_RATIO),
        lidar_ratio_uncertainty=(lidar_ratio_uncertainty, kinds.FRACTION),
    )
    settings = Settings(z, half, pair.scales(half), window, highest, depth, True)
    given = Given(**numbers, **ratio, density_uncertainty=pair.air_doubts[0])
    fields = map_profiles(
        functools.partial(measure_overlap, settings, given),
        pair.inputs,
        {
            **profile_outputs("overlap", noise=True),
            **dict.fromkeys(("reference_bottom", "reference_top"), Output(())),
        },
    )
    coords, attrs = filtered(Filtering.of(pair.raman, "counts"), half)
    parameters = {**pair.record, "smoothing": smoothed, "reference": said, **ratio, **numbers}
    return product(
        signal,
        "counts",
        "overlap_function",
        fields,
        coords=coords,
        attrs=attrs,
        parameters=parameters,
    )
