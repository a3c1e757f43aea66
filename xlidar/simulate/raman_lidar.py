"""The counts of a pure rotational Raman lidar, from the lines of the air and its filters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.standard import standard_density, standard_temperature
from xlidar.engine.operation import with_history
from xlidar.model.arguments import one_of, whole_number
from xlidar.model.errors import LidarError
from xlidar.model.types import Array, Data, Physical
from xlidar.physics.constants import MOLECULE_MASS
from xlidar.physics.scattering import rayleigh_cross_section
from xlidar.simulate.air import Air, cumulative
from xlidar.simulate.campaign import campaign
from xlidar.simulate.detectors import Detectors
from xlidar.simulate.filters import Filter, Passband
from xlidar.simulate.instrument import Instrument
from xlidar.simulate.overlap import full_overlap_range, overlap_function
from xlidar.simulate.recorder import Recorder
from xlidar.simulate.schedule import Night, Waves

_LABELS = ("low", "high")

#: The height above the station at which the signal level is stated.
_REFERENCE_HEIGHT = 4e3


@dataclass(frozen=True)
class _Preset:
    lidar: Instrument
    first_date: str
    #: For each channel, the centre, width and peak transmission of each filter in its path.
    filters: Mapping[str, Sequence[tuple[float, float, float]]]
    full_overlap: Mapping[str, float]


#: docs/simulation.md says which values are the paper's. The filters are its Table 1.
_PRESETS = {
    "liu2016": _Preset(
        Instrument(
            wavelength=354.7e-9,
            latitude=39.9,
            longitude=116.4,
            station_altitude=50.0,
            bin_width=7.5,
            bins=8000,
            shots=4000,
            interval=300.0,
            duration=200.0,
            signal=400,
            background=2,
            gate_altitude=0.0,
            pulse_energy=0.18,
        ),
        "2014-11-02",
        {
            "low": [(353.7e-9, 8e-9, 0.5), (354e-9, 0.3e-9, 0.5), (354e-9, 0.3e-9, 0.6)],
            "high": [(353.7e-9, 8e-9, 0.5), (353e-9, 0.5e-9, 0.5)],
        },
        {"low": 950.0, "high": 1000.0},
    )
}


@dataclass(frozen=True)
class _RamanScene:
    air: Air
    lidar: Instrument
    bands: tuple[Passband, ...]
    #: Of molecular extinction on the way up and down together, in m2 per kg, for each channel.
    cross_section: Array
    full_overlap: Array

    def observe(self, night: Night) -> tuple[Array, dict[str, Array]]:
        grid, lidar = self.air.grid, self.lidar
        temperature, density = self.air.state(night)
        mass = cumulative(density, grid.step / lidar.cosine)
        temperature, density = temperature[:, grid.bins], density[:, grid.bins]
        # One constant scales both channels, so that their ratio is left to the physics.
        reference = np.array(lidar.station_altitude + _REFERENCE_HEIGHT)
        unit = standard_density(reference) * self.bands[0].backscatter(
            standard_temperature(reference)
        )
        depth = self.cross_section[:, None] * mass[:, None, grid.bins]
        depth -= self.cross_section[0] * grid.at(mass, float(reference))[:, None]
        backscatter = np.stack([density * band.backscatter(temperature) for band in self.bands], 1)
        geometry = (
            overlap_function(lidar.range, self.full_overlap)
            * (_REFERENCE_HEIGHT / (lidar.range * lidar.cosine)) ** 2
            * (lidar.altitude >= lidar.gate_altitude)
        )
        photons = backscatter * np.exp(-depth) * (geometry * lidar.signal / unit) + lidar.background
        return photons, {"true_temperature": temperature, "true_density": density}


def _passbands(given: Any, preset: _Preset, laser_wavelength: float) -> tuple[Passband, ...]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not set(given) <= set(_LABELS):
        raise LidarError(
            f"filters={given!r} must map 'low', 'high' or both to filters, "
            "such as {'high': Filter('353 nm', '0.5 nm')}."
        )
    chosen = {label: [Filter(*row) for row in rows] for label, rows in preset.filters.items()}
    chosen |= given
    return tuple(Passband.checked(chosen[label], laser_wavelength, label) for label in _LABELS)


def raman(
    preset: str = "liu2016",
    *,
    start: Any = None,
    night_length: Physical = "2 h",
    nights: Any = 1,
    atmosphere: str | Data = "msis00",
    trend: Physical = 0.0,
    waves: Waves = (),
    extinction: bool = True,
    wavelength: Physical = None,
    filters: Mapping[str, Filter | Sequence[Filter]] | None = None,
    overlap: Physical = True,
    latitude: Physical = None,
    longitude: Physical = None,
    station_altitude: Physical = None,
    zenith_angle: Physical = None,
    bin_width: Physical = None,
    bins: int | None = None,
    shots: int | None = None,
    interval: Physical = None,
    pulse_energy: Physical = None,
    signal: Physical = None,
    background: Physical = None,
    gate_altitude: Physical = None,
    detection: str | Mapping[str, str] = "photon",
    dead_time: Physical = 0.0,
    dead_time_model: str = "nonparalyzable",
    gain: Physical = 8.0,
    offset: Physical = 200.0,
    electronic_noise: Physical = 0.5,
    noise: bool = True,
    seed: int = 0,
    lazy: bool | None = None,
) -> xr.Dataset:
    """Simulate the two channels of a rotational Raman lidar, with the temperature behind them.

    Each channel sums the lines of nitrogen and oxygen that its filters pass. No calibration law
    is assumed.

    Parameters
    ----------
    preset
        ``"liu2016"``. It supplies the instrument's values that are left as None.
    start, night_length, nights, trend, waves
        As in `rayleigh`.
    atmosphere
        A model's name, or one profile with `air_temperature`, such as a sounding. Beyond its ends
        it is isothermal. Its pressure, if it has one, fixes the density.
    extinction
        Whether molecular scattering dims the beam, which it does a little more at high J.
    wavelength
        The laser's. The filters do not move with it.
    filters
        For ``"low"``, ``"high"`` or both, a `Filter` or the list of those in the channel's path.
    overlap
        The range from which the overlap is complete, as one value or a mapping by channel. True
        takes the preset's, which differ between the channels; False makes it complete everywhere.
    latitude, longitude, station_altitude, zenith_angle, pulse_energy
        As in `assign_instrument`.
    bin_width, bins, shots, interval, gate_altitude
        As in `rayleigh`.
    signal, background
        Photons detected in one bin of one profile: the low-J echo from 4 km above the station for
        the 1976 standard's air there, and the sky in each channel. By default both grow with
        `shots` and `bin_width`, and `signal` with `pulse_energy`.
    detection
        ``"photon"`` or ``"analog"``, or a mapping by channel.
    dead_time, dead_time_model
        Of counting channels, as in `rayleigh`.
    gain, offset, electronic_noise
        Of analog channels, in counts of the converter: for one photon, and the baseline of one
        shot with its standard deviation. Each is one value or a mapping by channel.
    noise, seed, lazy
        As in `rayleigh`.

    Returns
    -------
    xarray.Dataset
        `counts` of the channels ``"low"`` (low J) and ``"high"`` (high J), `true_temperature` and
        `true_density`. A channel's `wavelength` is the centre of its narrowest filter.

    References
    ----------
    - Liu et al. (2016), Spectroscopy and Spectral Analysis 36, 1978.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.raman(night_length="15 min")
    >>> dict(raw.counts.sizes)
    {'time': 3, 'channel': 2, 'altitude': 8000}
    >>> raw.channel.values.tolist()
    ['low', 'high']
    """
    given = dict(locals())
    chosen = _PRESETS[one_of(preset, _PRESETS, "preset")]
    lidar = chosen.lidar.overridden(given)
    run = campaign(
        lidar, given, chosen.first_date, anchor_near=lidar.station_altitude + _REFERENCE_HEIGHT
    )
    bands = _passbands(filters, chosen, lidar.wavelength)
    received = tuple(band.centre for band in bands)
    both_ways = rayleigh_cross_section(lidar.wavelength) + rayleigh_cross_section(received)
    scene = _RamanScene(
        run.air,
        lidar,
        bands,
        both_ways * bool(extinction) / MOLECULE_MASS,
        full_overlap_range(overlap, _LABELS, chosen.full_overlap),
    )
    # With complete overlap the first bin holds a million times `signal`.
    detectors = Detectors.checked(_LABELS, given, np.int64)
    recorder = Recorder(
        scene, lidar, detectors, noise, whole_number(seed, "seed", least=0), received
    )
    parameters = {
        "preset": preset,
        **run.parameters,
        "extinction": extinction,
        "filters": {label: band.filters for label, band in zip(_LABELS, bands, strict=True)},
        "overlap": scene.full_overlap.tolist(),
        **detectors.parameters,
        "noise": noise,
        "seed": seed,
    }
    result = recorder.dataset(run.nights, lazy=lazy)
    result.attrs["title"] = "Simulated rotational Raman lidar counts"
    return with_history(result, "simulate.raman", parameters)
