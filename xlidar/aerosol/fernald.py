"""Profiles of aerosol backscatter and extinction from one elastic channel."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.clean_air import prepared
from xlidar.aerosol.fernald_profile import OF_COLUMN
from xlidar.aerosol.overlap import along_beam, resolve_overlap
from xlidar.aerosol.reference_window import BACKSCATTER_RATIO, resolve_reference
from xlidar.aerosol.retrieval import Settings, retrieve
from xlidar.atmosphere.photometer import optical_depth
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import all_in_si, in_si, variable_in_si
from xlidar.model.axes import altitudes, vertical_axis
from xlidar.model.errors import LidarError
from xlidar.model.flags import FLAG_DTYPE
from xlidar.model.instrument import spread
from xlidar.model.packed import Output, Packed
from xlidar.model.types import Physical, Window
from xlidar.uncertainty.profiles import profile_outputs


@operation
def fernald(
    data: xr.Dataset,
    lidar_ratio: Any = None,
    *,
    aod: Any = None,
    reference: Window | None = None,
    ref: Any = None,
    ozone: Any = "standard",
    overlap: Any = None,
    full_overlap: Physical = None,
    full_overlap_uncertainty: Physical = None,
    clouds: bool = True,
    cloud_lidar_ratio: Physical = None,
    backscatter_ratio: float = 1.0,
    reference_depth: Physical = "2 km",
    max_reference_altitude: Physical = "30 km",
    reference_uncertainty: Physical = 0.02,
    lidar_ratio_uncertainty: Physical = 0.2,
    aod_uncertainty: Physical = None,
    max_time: Physical = "1 h",
    max_distance: Physical = "50 km",
) -> xr.Dataset:
    """Aerosol backscatter and extinction, from a window of clean air downward (Fernald 1984).

    This is also known as Klett's inversion. Multiple scattering is left out. The background is
    subtracted first if it has not been.

    Parameters
    ----------
    lidar_ratio
        Of the aerosol: one value, one for each profile, or a DataArray along altitude or range.
    aod
        In place of `lidar_ratio`: the vertical optical depth under the reference, from which a
        ratio is solved. A number, a photometer's series, or the result of the `aod` method.
    reference, reference_depth, max_reference_altitude
        The window of clean air. By default each profile's lowest window of `reference_depth`,
        under `max_reference_altitude`, that lies above its aerosol and has signal enough;
        under the lowest cloud if there is clean air there. Any window is tested.
    ref, ozone
        The air's density and its ozone, as in `density`.
    overlap
        The overlap function, along range, height or altitude. It is used where it exceeds 0.2.
    full_overlap
        The range from which the signal is good. With neither, it is taken to be where the signal
        stops rising steeply against that of clean air. Under it the profiles are NaN, and the
        optical depth continues the lowest extinction to the ground.
    full_overlap_uncertainty
        How much further the overlap may be incomplete. For a range that was found, it is by
        default as far as the signal still rises.
    clouds
        Look for cloud, as `cloud_mask` does. If False, all layers count as aerosol.
    cloud_lidar_ratio
        By default 18 sr up to 4 km over the lidar, and above that the aerosol's. Cloud is flagged
        in any case, and so is what was retrieved through it.
    backscatter_ratio, reference_uncertainty
        Total over molecular backscatter in the window, and its relative uncertainty.
    lidar_ratio_uncertainty
        Relative, for a ratio that is given.
    aod_uncertainty, max_time, max_distance
        As in `lidar_constant`.

    Returns
    -------
    xarray.Dataset
        `aerosol_backscatter` and `aerosol_extinction`, with uncertainties and flag, up to the
        window's top, or on through cloud that has clean air above it. The vertical `aod` under
        that top, without cloud; `cloud_optical_depth` and `aerosol_lidar_ratio`; their
        `column_flag`, and the `coverage`, which is the share of the column that was not filled
        in. `reference_bottom` and `reference_top`; `reference_valid` and the `reference_slope`,
        `reference_misfit` and `reference_deficit` that decide it; the range of `full_overlap`.
        For the Rayleigh fit, `attenuated_backscatter_ratio` and
        `molecular_attenuated_backscatter`.

    References
    ----------
    - Fernald (1984), Applied Optics 23, 652.

    Examples
    --------
    The simulated haze has an optical depth of 0.3.

    >>> import xlidar
    >>> raw = xlidar.simulate.elastic(layers=xlidar.simulate.Layer(0.3, "50 sr", "mixed"))
    >>> result = raw.lidar.fernald("50 sr")
    >>> extinction = result.aerosol_extinction.sel(altitude=1e3, method="nearest")
    >>> print(f"{extinction.item() * 1e3:.2f} per km, optical depth {result.aod.item():.2f}")
    0.20 per km, optical depth 0.30
    """
    if (lidar_ratio is None) == (aod is None):
        raise LidarError(
            "fernald needs either lidar_ratio, such as '50 sr', or aod; one, not both."
        )
    signal, air, inputs, record = prepared(data, "fernald", ref, ozone)
    z = altitudes(signal)
    window, highest, depth, said = resolve_reference(
        signal, air, reference, reference_depth, max_reference_altitude
    )
    numbers = all_in_si(
        backscatter_ratio=(backscatter_ratio, BACKSCATTER_RATIO),
        reference_uncertainty=(reference_uncertainty, kinds.FRACTION),
        lidar_ratio_uncertainty=(lidar_ratio_uncertainty, kinds.FRACTION),
    )
    if aod is None:
        ratio = _given_ratio(signal, lidar_ratio)
        record["lidar_ratio"] = ratio.get("value", "a profile")
    else:
        known = optical_depth(
            aod,
            signal,
            "aod",
            uncertainty=aod_uncertainty,
            max_time=max_time,
            max_distance=max_distance,
        )
        ratio, record["aod"] = (
            {"aod": known.value, "aod_uncertainty": known.uncertainty},
            known.label,
        )
    near, described = resolve_overlap(signal, overlap, full_overlap, full_overlap_uncertainty)
    if cloud_lidar_ratio is not None:
        record["cloud_lidar_ratio"] = in_si(
            cloud_lidar_ratio, kinds.LIDAR_RATIO, "cloud_lidar_ratio"
        )
    settings = Settings(
        z, window, highest, depth, bool(clouds), record.get("cloud_lidar_ratio"), **numbers
    )
    fields = map_profiles(
        functools.partial(retrieve, settings),
        {**inputs, "overlap": near, "lidar_ratio": Packed(dict, ratio)},
        {
            **dict.fromkeys(OF_COLUMN, Output(())),
            **profile_outputs(
                "aerosol_lidar_ratio", dims=("altitude",) if "table" in ratio else ()
            ),
            **profile_outputs("aerosol_backscatter", noise=True),
            **profile_outputs("aerosol_extinction", noise=True),
            "column_flag": Output((), FLAG_DTYPE),
            "reference_valid": Output((), bool),
            "attenuated_backscatter_ratio": Output(),
            "molecular_attenuated_backscatter": Output(),
        },
    )
    parameters = {
        **record,
        "reference": said,
        **described,
        "clouds": settings.clouds,
        **numbers,
    }
    return product(signal, "counts", "fernald", fields, parameters=parameters)


def _given_ratio(data: xr.Dataset, value: Any) -> dict[str, xr.Variable]:
    if isinstance(value, np.ndarray) and value.shape == (data.sizes["altitude"],):
        value = xr.DataArray(value, {"altitude": data["altitude"].variable})
    if not (isinstance(value, xr.DataArray) and vertical_axis(value.coords.to_dataset())):
        return {"value": spread(data, value, kinds.LIDAR_RATIO, "lidar_ratio", along="time")}
    checked = variable_in_si(value, kinds.LIDAR_RATIO, "lidar_ratio")
    return along_beam(data, value.copy(data=checked.data), "lidar_ratio")
