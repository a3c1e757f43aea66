"""Aerosol extinction, backscatter and lidar ratio from an elastic and a Raman channel."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.ansmann import Assumed
from xlidar.aerosol.overlap import resolve_overlap
from xlidar.aerosol.raman_echoes import Settings
from xlidar.aerosol.raman_lines import window_weights
from xlidar.aerosol.raman_pair import Pair, half_widths
from xlidar.aerosol.raman_profiles import OF_COLUMN, PROFILES, retrieve
from xlidar.aerosol.reference_window import BACKSCATTER_RATIO, resolve_reference
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, all_in_si, in_si
from xlidar.model.axes import altitudes
from xlidar.model.flags import FLAG_DTYPE
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical, Window
from xlidar.uncertainty.filtering import Filtering, filtered_noise
from xlidar.uncertainty.profiles import profile_outputs

ANGSTROM = Kind("an Angstrom exponent", "1", "1.0", limits=(-1, 4))


@operation
def raman_aerosol(
    data: xr.Dataset,
    elastic: Any = None,
    *,
    raman: Any,
    smoothing: Any,
    angstrom_exponent: float = 1.0,
    reference: Window | None = None,
    ref: Any = None,
    ozone: Any = "standard",
    overlap: Any = None,
    full_overlap: Physical = None,
    full_overlap_uncertainty: Physical = None,
    clouds: bool = True,
    backscatter_ratio: float = 1.0,
    reference_depth: Physical = "2 km",
    max_reference_altitude: Physical = "30 km",
    reference_uncertainty: Physical = 0.02,
    angstrom_uncertainty: float = 0.5,
) -> xr.Dataset:
    """Aerosol profiles with no assumed lidar ratio (Ansmann et al. 1990, 1992).

    The extinction is the rate at which the Raman signal falls against that of clean air. The
    backscatter follows from the ratio of the two signals, scaled in a window of clean air. The
    background is subtracted first if it has not been. Multiple scattering is left out.

    Parameters
    ----------
    elastic, raman
        The labels of an elastic channel and of a nitrogen or rotational Raman channel of its
        laser. Either may be a signal of its own, such as a glued one. Without `elastic`, the data
        are the elastic signal.
    smoothing
        The length of the sliding straight-line fit. To let it grow, give lengths by altitude, as
        ``{"1 km": "200 m", "8 km": "1 km"}``, or a DataArray along altitude or range.
    angstrom_exponent, angstrom_uncertainty
        Of the aerosol's extinction between the two wavelengths. In cloud it is 0.
    reference, reference_depth, max_reference_altitude, backscatter_ratio, reference_uncertainty
        The window of clean air, as in `fernald`. The extinction does not depend on it.
    ref, ozone
        The air's density and its ozone, as in `density`. A sonde lowers the uncertainty.
    overlap, full_overlap, full_overlap_uncertainty
        As in `fernald`. Without them, the overlap is taken as complete where the extinction stops
        being too low for the backscatter, and is doubted for as far again.
    clouds
        Look for cloud, as `cloud_mask` does. If False, all layers count as aerosol.

    Returns
    -------
    xarray.Dataset
        `aerosol_extinction`, `aerosol_backscatter`, `aerosol_lidar_ratio` and `backscatter_ratio`,
        at one `vertical_resolution`, with uncertainties and flag. The lidar ratio is NaN where the
        backscatter is under three times its uncertainty. The vertical `aod` under the reference,
        without cloud, and `cloud_optical_depth`, with `column_flag` and `coverage`.
        `reference_bottom`, `reference_top`, `reference_valid`, and the range of `full_overlap`.

    References
    ----------
    - Ansmann et al. (1990), Optics Letters 15, 746: the extinction.
    - Ansmann et al. (1992), Applied Optics 31, 7113: the backscatter.

    Examples
    --------
    >>> import xlidar
    >>> smoke = xlidar.simulate.Layer(0.3, "70 sr", "slab", altitude="3 km")
    >>> raw = xlidar.simulate.elastic(layers=smoke, channels=["elastic", "nitrogen"], noise=False)
    >>> result = raw.lidar.raman_aerosol("elastic", raman="nitrogen", smoothing="300 m")
    >>> print(f"{result.aerosol_lidar_ratio.sel(altitude=3e3, method='nearest').item():.0f} sr")
    70 sr
    """
    pair = Pair.of(data, "raman_aerosol", elastic, raman, ref, ozone)
    signal = pair.elastic
    half, smoothed = half_widths(signal, smoothing)
    window, highest, depth, said = resolve_reference(
        signal, pair.air, reference, reference_depth, max_reference_altitude
    )
    numbers = all_in_si(
        angstrom_exponent=(angstrom_exponent, ANGSTROM),
        backscatter_ratio=(backscatter_ratio, BACKSCATTER_RATIO),
        reference_uncertainty=(reference_uncertainty, kinds.FRACTION),
    )
    unsure = in_si(angstrom_uncertainty, kinds.NUMBER, "angstrom_uncertainty")
    assumed = Assumed(
        **numbers,
        angstrom_uncertainty=unsure,
        density_uncertainty=pair.air_doubts[0],
        lapse_rate_uncertainty=pair.air_doubts[1],
    )
    near, described = resolve_overlap(signal, overlap, full_overlap, full_overlap_uncertainty)
    settings = Settings(
        altitudes(signal), half, pair.scales(half), window, highest, depth, bool(clouds)
    )
    outputs = profile_outputs("aod", dims=())
    for name in PROFILES:
        outputs |= profile_outputs(name, noise=True)
    outputs |= {"column_flag": Output((), FLAG_DTYPE), "reference_valid": Output((), bool)}
    fields = map_profiles(
        functools.partial(retrieve, settings, assumed),
        {**pair.inputs, "overlap": near},
        outputs | dict.fromkeys(OF_COLUMN, Output(())),
    )
    parameters = {
        **pair.record,
        "smoothing": smoothed,
        "reference": said,
        **described,
        "clouds": settings.clouds,
        **numbers,
        "angstrom_uncertainty": unsure,
    }
    before = Filtering.of(pair.raman, "counts")
    coords, attrs = filtered(before, half)
    result = product(
        signal, "counts", "raman_aerosol", fields, coords=coords, attrs=attrs, parameters=parameters
    )
    if np.ptp(half) == 0:  # the noise of a slope is correlated otherwise than that of a mean
        slope = filtered_noise(before.correlation, window_weights(half[0])[1])[1]
        result.variables["aerosol_extinction"].attrs["noise_correlation"] = slope
    return result


def filtered(before: Filtering, half: Array) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """The coordinates of the resolution after these windows, and the attributes of the widest."""
    halves, which = np.unique(half, return_inverse=True)
    each = [before.then(window_weights(one)[2]) for one in halves]
    widths = [one.resolution(1) for one in each]
    coords = {
        name: xr.Variable.concat([one[name] for one in widths], "altitude")[which]
        for name in widths[0]
    }
    return coords, each[-1].attributes()
