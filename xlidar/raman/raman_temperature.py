"""Temperature from the ratio of two rotational Raman channels."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.flags import Flag, flag_where
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical
from xlidar.numerics.running import longest_run
from xlidar.raman import coefficients, law
from xlidar.raman.channels import distance_of, raman_pair
from xlidar.uncertainty.profiles import Profiles, profile_outputs


@operation
def raman_temperature(
    data: xr.Dataset,
    calibration: xr.Dataset | None = None,
    *,
    low: Any = None,
    high: Any = None,
    a: Physical = None,
    b: Physical = None,
    max_error: Physical = "1 K",
    full_overlap: Physical = "1 km",
) -> xr.Dataset:
    """Temperature as ``a / (ln Q - b)``, with Q the low-J signal over the high-J one.

    Smooth or sum the counts first: the logarithm of a noisy ratio is biased. Bins in which the
    ratio's noise exceeds 10 % are flagged as weak, and the profile ends where it reaches 35 %.

    Parameters
    ----------
    calibration
        From `raman_calibration`, fresh or reopened. If it has the data's own times, each profile
        takes its own constants; if not, the mean of those of the nearest night.
    low, high
        The labels of the channels. By default those of the calibration.
    a, b
        Constants in place of a calibration. They are taken to have no error.
    max_error
        The photon noise whose altitude is reported.
    full_overlap
        The range under which the channels' overlap may differ. Those bins are flagged, and kept.

    Returns
    -------
    xarray.Dataset
        `air_temperature`, with uncertainties and flag; the calibration's part of them as
        `air_temperature_uncertainty_calibration`; `error_altitude`, up to which the photon noise
        stays within `max_error`; and the `a` and `b` used.

    References
    ----------
    - Liu et al. (2016), Spectroscopy and Spectral Analysis 36, 1978.

    Examples
    --------
    One simulated night is calibrated against its truth, and serves the next.

    >>> import xlidar
    >>> raw = xlidar.simulate.raman(nights=2, night_length="30 min")
    >>> signal = raw.lidar.integrate("night", altitude="150 m")
    >>> sonde = raw.true_temperature.isel(time=0)
    >>> fit = signal.isel(time=[0]).lidar.raman_calibration(sonde, low="low", high="high")
    >>> result = signal.isel(time=[1]).lidar.raman_temperature(fit)
    >>> result.air_temperature.sel(altitude=[2e3, 4e3], method="nearest").values.round()
    array([[278., 265.]])
    """
    recorded = [getattr(calibration, "attrs", {}).get(f"{k}_channel") for k in ("low", "high")]
    low, high = (recorded[0] if low is None else low), (recorded[1] if high is None else high)
    if low is not None and [high, low] == recorded:
        raise LidarError(f"The calibration has low={high!r}, high={low!r}; yours are swapped.")
    signal, inputs = raman_pair(data, "raman_temperature", low, high)
    used = coefficients.for_profiles(signal, calibration, a, b)
    limit = in_si(max_error, kinds.TEMPERATURE_DIFFERENCE, "max_error")
    overlap = in_si(full_overlap, kinds.DEPTH, "full_overlap")
    letters = [name for name in law.CONSTANTS if name in used]
    fields = map_profiles(
        functools.partial(_retrieve, altitudes(signal), limit, overlap),
        {
            **inputs,
            "calibration": coefficients.packed(used),
            "offset": used.variables.get("sonde_uncertainty", xr.Variable((), 0.0)),
            "distance": distance_of(signal),
            "cautions": used.variables.get("quality_flag", xr.Variable((), 0))
            .fillna(0)
            .astype(int),
        },
        {
            **profile_outputs("air_temperature", noise=True),
            "air_temperature_uncertainty_calibration": Output(),
            **dict.fromkeys(("error_altitude", *letters), Output(())),
        },
    )
    parameters = {
        "low": low,
        "high": high,
        **{name: used.variables[name] for name in letters},
        "max_error": limit,
        "full_overlap": overlap,
    }
    return product(signal, "counts", "raman_temperature", fields, parameters=parameters)


def _retrieve(
    z: Array,
    max_error: float,
    full_overlap: float,
    low: Profiles,
    high: Profiles,
    scale: Array,
    calibration: law.Constants,
    offset: Array,
    distance: Array,
    cautions: Array,
) -> dict[str, Array]:
    shape = low.value.shape
    result, noise = law.invert(low.scaled(scale), high.broadcast_to(shape), calibration, z)
    before_shot = np.isfinite(result.value) & (distance <= 0)
    result = replace(
        result,
        value=np.where(before_shot, np.nan, result.value),
        flag=result.flag | flag_where(before_shot, Flag.OUTSIDE_RANGE),
    )
    error = np.hypot(result.errors["calibration"], np.nan_to_num(offset))
    near = (distance < full_overlap) & np.isfinite(result.value)
    flag = result.flag & ~Flag.DIMMED.value | flag_where(near, Flag.INCOMPLETE_OVERLAP)
    flag = flag | (cautions & coefficients.CAUTIONS) * np.isfinite(result.value)
    result = replace(result, errors={**result.errors, "calibration": error}, flag=flag)
    start, stop = longest_run(noise <= max_error)
    return {
        **result.fields("air_temperature", parts=False),
        "air_temperature_uncertainty_calibration": error + 0 * result.value,
        "error_altitude": np.where(stop > start, z[np.minimum(stop, z.size) - 1], np.nan),
        **coefficients.as_fields(calibration),
    }
