"""Two views of the signal's strength: against its noise, and corrected for range."""

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model.flags import Flag, flag_where
from xlidar.model.instrument import require
from xlidar.model.types import Array
from xlidar.signal.range_correction import rescaled
from xlidar.signal.subtract_background import without_background
from xlidar.uncertainty.noise import pack
from xlidar.uncertainty.profiles import Profiles, profile_outputs


@operation
def snr(data: xr.Dataset) -> xr.Dataset:
    """The signal-to-noise ratio of each bin: S / sqrt(S + B) for photon counts.

    S is the signal and B the background, which is subtracted first if it has not been.

    Returns
    -------
    xarray.Dataset
        `snr`, with its uncertainties and flag. It is 0 in a bin that holds no photon.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h", noise=False)
    >>> snr = raw.lidar.integrate("night").lidar.snr().snr
    >>> snr.sel(altitude=[40e3, 60e3, 80e3], method="nearest").values.round()
    array([[357.,  63.,   6.]])
    """
    data = without_background(data, "snr")
    fields = map_profiles(_snr, {"signal": pack(data, "counts")}, profile_outputs("snr"))
    return product(data, "counts", "snr", fields, parameters={})


def _snr(signal: Profiles) -> dict[str, Array]:
    scale = np.where(signal.variance > 0, signal.variance**-0.5, 0.0)
    fields = signal.scaled(scale).fields("snr", parts=False)
    return {**fields, "quality_flag": signal.flag | flag_where(scale == 0, Flag.WEAK_SIGNAL)}


@operation
def range_corrected(data: xr.Dataset) -> xr.Dataset:
    """The signal times the square of the range. The background is subtracted if it has not been.

    Returns
    -------
    xarray.Dataset
        `range_corrected_signal`, with its uncertainties and flag.

    Examples
    --------
    The strongest echo is that of the simulated cloud.

    >>> import xlidar
    >>> cloud = xlidar.simulate.Layer(1, "18 sr", "gaussian", altitude="2 km", depth="100 m")
    >>> signal = xlidar.simulate.elastic(layers=cloud).lidar.range_corrected()
    >>> peak = signal.range_corrected_signal.sel(altitude=slice(0, 10e3)).idxmax("altitude")
    >>> print(f"{peak.item() / 1e3:.1f} km")
    2.0 km
    """
    require(data, "range_corrected", "range")
    data = without_background(data, "range_corrected")
    return product(data, "counts", "range_corrected", rescaled(data, "counts"), parameters={})
