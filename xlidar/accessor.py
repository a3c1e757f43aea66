"""The ``.lidar`` accessor, which hands each call to the function of the same name."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import xarray as xr

from xlidar.aerosol.aod import aod
from xlidar.aerosol.cloud_mask import cloud_mask
from xlidar.aerosol.column_lidar_ratio import column_lidar_ratio
from xlidar.aerosol.depolarization import depolarization
from xlidar.aerosol.depolarization_calibration import depolarization_calibration
from xlidar.aerosol.fernald import fernald
from xlidar.aerosol.lidar_constant import lidar_constant
from xlidar.aerosol.overlap_function import overlap_function
from xlidar.aerosol.raman_aerosol import raman_aerosol
from xlidar.aerosol.screen_clouds import screen_clouds
from xlidar.engine.assign_instrument import assign_instrument
from xlidar.io import save
from xlidar.model.types import Data
from xlidar.model.units import quantify
from xlidar.plot import plot
from xlidar.raman.raman_calibration import raman_calibration
from xlidar.raman.raman_scan import raman_scan
from xlidar.raman.raman_sensitivity import raman_sensitivity
from xlidar.raman.raman_stability import raman_stability
from xlidar.raman.raman_temperature import raman_temperature
from xlidar.rayleigh.density import density
from xlidar.rayleigh.optimal_temperature import optimal_temperature
from xlidar.rayleigh.temperature import temperature
from xlidar.signal.correct_dead_time import correct_dead_time
from xlidar.signal.despike import despike
from xlidar.signal.estimate_dead_time import estimate_dead_time
from xlidar.signal.glue import glue
from xlidar.signal.integrate import integrate
from xlidar.signal.mask import mask
from xlidar.signal.regrid import regrid
from xlidar.signal.screen import screen
from xlidar.signal.smooth import smooth
from xlidar.signal.strength import range_corrected, snr
from xlidar.signal.subtract_background import subtract_background
from xlidar.signal.total_signal import total_signal
from xlidar.statistics.anomaly import anomaly
from xlidar.statistics.climatology import climatology
from xlidar.statistics.compare import compare
from xlidar.statistics.tides import tides
from xlidar.statistics.trend import trend
from xlidar.waves.gw_energy import gw_energy
from xlidar.waves.gw_events import gw_events
from xlidar.waves.gw_spectrum import gw_spectrum
from xlidar.waves.gw_statistics import gw_statistics
from xlidar.waves.gw_table import gw_table
from xlidar.waves.perturbation import perturbation

P = ParamSpec("P")
R = TypeVar("R")


def _method(
    function: Callable[Concatenate[Data, P], R],
) -> Callable[Concatenate["LidarAccessor", P], R]:
    @functools.wraps(function)
    def method(self: "LidarAccessor", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return function(self._data, *args, **kwargs)

    return method


@xr.register_dataarray_accessor("lidar")
@xr.register_dataset_accessor("lidar")
class LidarAccessor:
    """The methods of ``data.lidar``, on a DataArray or a Dataset.

    Examples
    --------
    >>> import xlidar
    >>> counts = xlidar.simulate.rayleigh(night_length="1 h").counts
    >>> night = counts.lidar.integrate("night").lidar.temperature()
    >>> night.air_temperature.dims
    ('time', 'altitude')
    """

    def __init__(self, data: Data) -> None:
        self._data = data

    assign_instrument = _method(assign_instrument)
    quantify = _method(quantify)

    correct_dead_time = _method(correct_dead_time)
    estimate_dead_time = _method(estimate_dead_time)
    despike = _method(despike)
    screen = _method(screen)
    glue = _method(glue)
    smooth = _method(smooth)
    subtract_background = _method(subtract_background)
    integrate = _method(integrate)
    regrid = _method(regrid)
    mask = _method(mask)
    snr = _method(snr)
    total_signal = _method(total_signal)
    range_corrected = _method(range_corrected)

    density = _method(density)
    temperature = _method(temperature)
    optimal_temperature = _method(optimal_temperature)

    compare = _method(compare)
    climatology = _method(climatology)
    anomaly = _method(anomaly)
    trend = _method(trend)
    tides = _method(tides)

    perturbation = _method(perturbation)
    gw_spectrum = _method(gw_spectrum)
    gw_events = _method(gw_events)
    gw_energy = _method(gw_energy)
    gw_statistics = _method(gw_statistics)
    gw_table = _method(gw_table)

    plot = _method(plot)
    raman_calibration = _method(raman_calibration)
    raman_temperature = _method(raman_temperature)
    raman_scan = _method(raman_scan)
    raman_sensitivity = _method(raman_sensitivity)
    raman_stability = _method(raman_stability)

    cloud_mask = _method(cloud_mask)
    screen_clouds = _method(screen_clouds)
    lidar_constant = _method(lidar_constant)
    aod = _method(aod)
    column_lidar_ratio = _method(column_lidar_ratio)
    fernald = _method(fernald)
    depolarization = _method(depolarization)
    depolarization_calibration = _method(depolarization_calibration)
    raman_aerosol = _method(raman_aerosol)
    overlap_function = _method(overlap_function)

    save = _method(save)
