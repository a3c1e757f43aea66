"""The counts of a Rayleigh lidar under an atmosphere free of aerosol."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.standard import standard_density
from xlidar.engine.operation import with_history
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si, one_of, whole_number
from xlidar.model.errors import LidarError
from xlidar.model.types import Array, Data, Physical
from xlidar.physics.constants import MOLECULE_MASS
from xlidar.physics.scattering import rayleigh_cross_section
from xlidar.simulate.air import ANCHOR, Air, cumulative
from xlidar.simulate.campaign import campaign
from xlidar.simulate.detectors import Detectors
from xlidar.simulate.instrument import PRESETS, Instrument
from xlidar.simulate.ozone import ozone_absorption
from xlidar.simulate.recorder import Recorder
from xlidar.simulate.schedule import Night, Waves

_SODIUM_LINE = 589e-9
_SODIUM_LAYER = (80e3, 110e3)
#: The echo from the layer's peak over that from the air at 40 km; a typical value.
_SODIUM_STRENGTH = 8.0


@dataclass(frozen=True)
class _RayleighScene:
    air: Air
    lidar: Instrument
    gains: Array
    #: Of molecular extinction, in m2 per kg of air.
    cross_section: float
    #: By ozone, in m-1 on the air's grid.
    absorption: Array
    sodium: bool

    def observe(self, night: Night) -> tuple[Array, dict[str, Array]]:
        grid, lidar = self.air.grid, self.lidar
        temperature, density = self.air.state(night)
        extinction = self.cross_section * density + self.absorption
        depth = cumulative(extinction, grid.step / lidar.cosine)
        transmission = np.exp(-2 * (depth[:, grid.bins] - grid.at(depth, ANCHOR)))
        spreading = ((ANCHOR - lidar.station_altitude) / (lidar.range * lidar.cosine)) ** 2
        echo = density[:, grid.bins] * transmission * (spreading / standard_density(ANCHOR))
        if self.sodium:
            echo += _sodium_echo(lidar.altitude)
        photons = echo * (lidar.signal * (lidar.altitude >= lidar.gate_altitude)) + lidar.background
        truth = {"true_temperature": temperature, "true_density": density}
        return photons[:, None] * self.gains[:, None], {
            name: field[:, grid.bins] for name, field in truth.items()
        }


def _sodium_echo(altitude: Array) -> Array:
    """A layer that peaks at 92 km and ends smoothly at its edges."""
    x = np.interp(altitude, _SODIUM_LAYER, (0, 1))
    return np.asarray(_SODIUM_STRENGTH * (x / 0.4) ** 4 * ((1 - x) / 0.6) ** 6)


def _gains(channels: Mapping[str, Physical] | None) -> Array:
    if channels is None:
        return np.ones(1)
    if not isinstance(channels, Mapping) or not channels:
        raise LidarError(
            f"channels={channels!r} must map labels to gains, such as {{'high': 1, 'low': 0.1}}."
        )
    return np.array([in_si(gain, kinds.NUMBER, "channels") for gain in channels.values()])


def rayleigh(
    preset: str = "gong2023",
    *,
    start: Any = None,
    night_length: Physical = "8 h",
    nights: Any = 1,
    atmosphere: str | Data = "msis00",
    trend: Physical = 0.0,
    waves: Waves = (),
    ozone: str | bool | xr.DataArray | None = "standard",
    extinction: bool = True,
    sodium: bool | None = None,
    wavelength: Physical = None,
    latitude: Physical = None,
    longitude: Physical = None,
    station_altitude: Physical = None,
    zenith_angle: Physical = None,
    bin_width: Physical = None,
    bins: int | None = None,
    shots: int | None = None,
    interval: Physical = None,
    signal: Physical = None,
    background: Physical = None,
    gate_altitude: Physical = None,
    channels: Mapping[str, Physical] | None = None,
    dead_time: Physical = 0.0,
    dead_time_model: str = "nonparalyzable",
    noise: bool = True,
    seed: int = 0,
    lazy: bool | None = None,
) -> xr.Dataset:
    """Simulate the counts of a Rayleigh lidar, with the temperature and density behind them.

    Parameters
    ----------
    preset
        ``"chen2015"``, ``"deng2017"`` or ``"gong2023"``. It supplies the instrument's values
        that are left as None.
    start
        The first evening's date, which centres the night on solar midnight to the nearest hour,
        or the date and time in UTC at which counting begins.
    night_length
        How long the lidar runs each night.
    nights
        A number of nights in a row, or the dates of their evenings. All begin at the same hour.
    atmosphere
        A model's name, or one profile with `air_temperature`. Beyond its ends it is isothermal.
    trend
        Kelvin per decade, added at all altitudes from the first night on.
    waves
        A list of `Wave`, or a function ``(index, date)`` that gives one for each night.
    ozone
        ``"standard"``, None, or a profile of its number density.
    extinction
        Whether molecular scattering dims the beam.
    sodium
        Whether a layer at 80 to 110 km echoes. By default it does at 589 nm.
    wavelength, latitude, longitude, station_altitude, zenith_angle
        As in `assign_instrument`.
    bin_width, bins
        The length of a bin along the beam, and their number; by default the record keeps its
        length.
    shots, interval
        The laser shots in a profile, and the time from one profile to the next. By default the
        shots grow with the interval.
    signal, background
        Counts in one bin of one profile: the echo from 40 km for the 1976 standard's density
        there, and the sky. By default both grow with `shots` and `bin_width`.
    gate_altitude
        Below it there is background only.
    channels
        Labels and their gains, which scale echo and background. This adds a dimension.
    dead_time, dead_time_model
        One value or a mapping by channel; ``"nonparalyzable"`` or ``"paralyzable"``.
    noise
        Draw whole counts. Without it, `counts` holds their means.
    seed
        With a night's date, this fixes its noise.
    lazy
        Whether to return dask arrays. By default, for more than about two million counts.

    Returns
    -------
    xarray.Dataset
        `counts`, `true_temperature` and `true_density`.

    References
    ----------
    - Chen et al. (2015), Acta Photonica Sinica 44, 0501001, doi:10.3788/gzxb20154405.0501001.
    - Deng et al. (2017), Infrared and Laser Engineering 46, 0730003,
      doi:10.3788/IRLA201746.0730003.
    - Gong et al. (2023), Acta Optica Sinica 43, doi:10.3788/AOS230524.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h", atmosphere="ussa76")
    >>> dict(raw.counts.sizes)
    {'time': 20, 'altitude': 1200}
    >>> print(f"{raw.true_temperature.sel(altitude=50e3, method='nearest').mean():.2f} K")
    270.65 K
    """
    given = dict(locals())
    lidar, first_date = PRESETS[one_of(preset, PRESETS, "preset")]
    lidar = lidar.overridden(given)
    run = campaign(lidar, given, first_date)
    scene = _RayleighScene(
        run.air,
        lidar,
        _gains(channels),
        float(rayleigh_cross_section(lidar.wavelength)) / MOLECULE_MASS if extinction else 0.0,
        ozone_absorption(ozone, lidar.wavelength, run.air.grid.altitude),
        abs(lidar.wavelength - _SODIUM_LINE) < 1e-9 if sodium is None else sodium,
    )
    labels = None if channels is None else tuple(channels)
    detectors = Detectors.checked(labels, given)
    recorder = Recorder(scene, lidar, detectors, noise, whole_number(seed, "seed", least=0))
    parameters = {
        "preset": preset,
        **run.parameters,
        "ozone": "<profile>" if isinstance(ozone, xr.DataArray) else ozone,
        "extinction": extinction,
        "sodium": scene.sodium,
        "channels": labels and dict(zip(labels, scene.gains.tolist(), strict=True)),
        **detectors.parameters,
        "noise": noise,
        "seed": seed,
    }
    result = recorder.dataset(run.nights, lazy=lazy)
    result.attrs["title"] = "Simulated Rayleigh lidar counts"
    return with_history(result, "simulate.rayleigh", parameters)
