"""Find the waves of each night, and measure them."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_nights
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import all_in_si, whole_number
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.flags import FLAG_DTYPE
from xlidar.model.packed import Output
from xlidar.model.types import Physical, Window
from xlidar.uncertainty.noise import pack
from xlidar.uncertainty.windows import windows_of
from xlidar.waves.gw_events import measuring
from xlidar.waves.origin import Origin
from xlidar.waves.perturbation import Region, in_region

_EACH = ("night", "wave")
_OUTPUTS = {
    **dict.fromkeys(("is_gravity_wave", "is_tide", "period_resolved"), Output(_EACH, bool)),
    **{
        f"{name}{role}": Output(_EACH)
        for name in measuring.MEASURED
        for role in ("", "_uncertainty")
    },
    **dict.fromkeys(measuring.PLAIN, Output(_EACH)),
    **dict.fromkeys(("start_time", "end_time"), Output(_EACH, "datetime64[ns]")),
    **dict.fromkeys(("hours_analysed", "coverage"), Output(("night",))),
    "quality_flag": Output(_EACH, FLAG_DTYPE),
}


@operation
def gw_events(
    data: xr.Dataset,
    /,
    altitude: Window | None = None,
    *,
    max_waves: int = 3,
    false_alarm: Physical = 0.01,
    max_wavelength: Physical = "20 km",
    min_wavelength: Physical = "1.5 km",
    min_period: Physical = "20 min",
    max_period: Physical = "36 h",
    min_amplitude: Physical = 0.001,
    min_ratio: Physical = 0.15,
    min_duration: Physical = "2 h",
    background: str | None = None,
    **background_options: Any,
) -> xr.Dataset:
    """The waves that stand out from each night's noise, in temperature or density.

    They are found in the night's spectrum of wavenumber and frequency, and measured by a
    least-squares fit of plane waves, each of which may grow with altitude and be limited in time
    and altitude. The fit has a free mean at each altitude, so a period can exceed the night.

    Parameters
    ----------
    altitude
        The altitudes to analyse: by default 30 to 60 km, or all if the data lie elsewhere.
    max_waves
        The slots of each night, 100 at most. Tides fill slots too.
    false_alarm
        The chance that a night of noise alone gives a wave.
    max_wavelength
        A wave with a longer vertical wavelength is a tide.
    min_wavelength, min_period, max_period
        The limits of the search, as far as the sampling allows.
    min_amplitude, min_ratio
        The least amplitude that is reported, and the least ratio to that of the night's main wave.
    min_duration
        A shorter night, or one of fewer than six profiles, is not analysed.
    background, **background_options
        For `perturbation`, which is run first if it has not been. Stationary waves are found
        only with a background along altitude.

    Returns
    -------
    xarray.Dataset
        On ``(night, wave)``, by the variance that they explain, empty slots NaN: `is_gravity_wave`,
        `is_tide`; `vertical_wavelength`, `period`, relative `amplitude` and
        `vertical_phase_speed` (negative is downward), with uncertainties; `period_resolved`,
        false if the period is longer than the wave was seen; `start_time`, `end_time`,
        `bottom_altitude`, `top_altitude`; `amplitude_growth`; `false_alarm_probability`; and a
        flag. For each night, `hours_analysed` and the `coverage` of the altitudes.

    References
    ----------
    - Gong et al. (2023), Acta Optica Sinica 43, doi:10.3788/AOS230524.

    Examples
    --------
    >>> import xlidar
    >>> wave = xlidar.simulate.Wave(0.02, "6 km", "4 h")
    >>> raw = xlidar.simulate.rayleigh(interval="30 min", bin_width="500 m", waves=wave)
    >>> main = raw.lidar.temperature().lidar.gw_events().isel(night=0, wave=0)
    >>> print(f"{main.vertical_wavelength / 1e3:.1f} km, {main.period / 3600:.1f} h")
    6.0 km, 4.0 h
    """
    region = Region.of(altitude, data)
    data, nights = in_region(data, "gw_events", region, background, background_options)
    z = altitudes(data)
    numbers = all_in_si(
        false_alarm=(false_alarm, kinds.FRACTION),
        max_wavelength=(max_wavelength, kinds.ALTITUDE),
        min_wavelength=(min_wavelength, kinds.DEPTH),
        min_period=(min_period, kinds.PERIOD),
        max_period=(max_period, kinds.PERIOD),
        min_amplitude=(min_amplitude, kinds.FRACTION),
        min_ratio=(min_ratio, kinds.FRACTION),
        min_duration=(min_duration, kinds.PERIOD),
    )
    if numbers["max_period"] < 2 * numbers["min_period"] or numbers["max_period"] == 0:
        raise LidarError("max_period must be at least twice min_period. Widen the search.")
    slots = whole_number(max_waves, "max_waves", most=100)
    settings = measuring.Settings(
        altitude=z, asked=region.asked, max_waves=slots, **numbers, origin=Origin.of(data)
    )
    fields = map_nights(
        functools.partial(measuring.events, settings),
        nights,
        {"perturbation": pack(data, "perturbation"), "windows": windows_of(data)},
        _OUTPUTS,
        {"wave": slots},
    )
    parameters = {"altitude": (float(z[0]), float(z[-1])), "max_waves": slots, **numbers}
    coords = {"night": nights.dates, "wave": np.arange(slots)}
    return product(data, None, "gw_events", fields, coords=coords, parameters=parameters)


def events_of(data: xr.Dataset) -> xr.Dataset:
    """The events in the data, found now if they have not been, on ``(night, wave)``."""
    events = data if "is_gravity_wave" in data.data_vars else gw_events(data)
    return events.expand_dims([dim for dim in ("night", "wave") if dim not in events.dims])
