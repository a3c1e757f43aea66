"""The counts of an elastic lidar under aerosol and cloud."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.operation import with_history
from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, all_in_si, one_of, whole_number
from xlidar.model.errors import LidarError
from xlidar.model.types import Array, Data, Physical
from xlidar.model.variables import attributes
from xlidar.physics.constants import MOLECULE_MASS
from xlidar.physics.scattering import molecular_lidar_ratio, rayleigh_cross_section
from xlidar.simulate.air import ANCHOR, Air, cumulative
from xlidar.simulate.campaign import campaign
from xlidar.simulate.detectors import MILLIVOLTS_PER_COUNT, Detectors, by_channel_in_si
from xlidar.simulate.echoes import POLARIZATIONS, Backscatter, checked_channels, received_wavelength
from xlidar.simulate.instrument import Instrument
from xlidar.simulate.layer import Layer, Layers, skies
from xlidar.simulate.overlap import full_overlap_range, overlap_function
from xlidar.simulate.ozone import ozone_absorption
from xlidar.simulate.recorder import Recorder
from xlidar.simulate.schedule import Night, Waves

_CONSTANT = Kind("a lidar constant", "m3 sr J-1", "1.6e15 m3 sr J-1", limits=(0, np.inf))
_BOTH, _ELASTIC = ("analog", "photon"), ("elastic",)


@dataclass(frozen=True)
class _Preset:
    #: Its `signal` is not used: the constant sets the level.
    lidar: Instrument
    start: str
    detection: str
    #: The lidar constant in photons, for the preset's bins.
    constant: float
    full_overlap: float


_HEFEI = (532e-9, 31.9, 117.17, 30.0)

#: docs/simulation.md says which values are the paper's.
_PRESETS = {
    "hu2006_pml": _Preset(
        Instrument(*_HEFEI, 30.0, 2000, 5000, 500.0, 500.0, 0, 60_000, 0.0, pulse_energy=0.15),
        start="2005-06-30T01:50",
        detection="analog",
        constant=4e16,
        full_overlap=500.0,
    ),
    "hu2006_l625": _Preset(
        Instrument(*_HEFEI, 150.0, 800, 18_000, 1800.0, 1800.0, 0, 15, 10e3, pulse_energy=0.1),
        start="2005-06-29T13:00",
        detection="photon",
        constant=4e16,
        full_overlap=1000.0,
    ),
}


@dataclass(frozen=True)
class _ElasticScene:
    air: Air
    lidar: Instrument
    skies: Mapping[datetime.date, tuple[Layer, ...]]
    #: What each channel receives; one for all if they differ only in their detection.
    channels: tuple[str, ...]
    #: By ozone, in m-1 on the air's grid, for each wavelength.
    absorption: Mapping[float, Array]
    #: Photons in a profile for a unit of attenuated backscatter, on ``(channel, altitude)``.
    response: Array
    molecular_depolarization: float

    def observe(self, night: Night) -> tuple[Array, dict[str, Array]]:
        grid, lidar, layers = self.air.grid, self.lidar, self.skies[night.date]
        temperature, density = self.air.state(night)
        profiles = [
            (layer, *layer.profile(lidar.altitude, lidar.station_altitude)) for layer in layers
        ]
        depths = {}
        for wavelength, absorption in self.absorption.items():
            gases = density * (rayleigh_cross_section(wavelength) / MOLECULE_MASS) + absorption
            # The grid starts half a bin from the lidar.
            depth = cumulative(gases, grid.step / lidar.cosine)[:, grid.bins]
            depths[wavelength] = depth + gases[:, :1] * lidar.range[0]
            for layer, _, below in profiles:
                colour = (lidar.wavelength / wavelength) ** layer.angstrom_exponent
                depths[wavelength] += below * colour / lidar.cosine
        molecular = density[:, grid.bins] * (
            rayleigh_cross_section(lidar.wavelength) / MOLECULE_MASS
        )
        backscatter = Backscatter(
            molecular / molecular_lidar_ratio(lidar.wavelength),
            self.molecular_depolarization,
            [(own / layer.lidar_ratio, layer) for layer, own, _ in profiles],
        )
        up = depths[lidar.wavelength]
        echoes = [
            backscatter.seen_by(c) * np.exp(-up - depths[received_wavelength(c, lidar.wavelength)])
            for c in self.channels
        ]
        extinction = sum((own for _, own, _ in profiles), np.zeros((1, lidar.bins)))
        return np.stack(echoes, axis=1) * self.response + lidar.background, {
            "true_aerosol_extinction": extinction,
            "true_aerosol_backscatter": backscatter.of_particles,
            "true_aod": np.array([sum(layer.optical_depth for layer in layers)], float),
            "true_temperature": temperature[:, grid.bins],
            "true_density": density[:, grid.bins],
            **({} if self.channels == _ELASTIC else backscatter.ratios()),
        }


def _labels(channels: Any, detection: Any) -> tuple[tuple[str, ...] | None, Any]:
    """The labels of the channels, and the detection of each."""
    if channels is None:
        both = one_of(detection, (*_BOTH, "both"), "detection") == "both"
        return (_BOTH, {label: label for label in _BOTH}) if both else (None, detection)
    if detection == "both":
        raise LidarError(
            "detection='both' does not go with channels. Give 'photon', 'analog', or one of these "
            "for each label."
        )
    return checked_channels(channels), detection


def _constants(given: Any, in_photons: float, detectors: Detectors) -> tuple[Array, Array]:
    """Each channel's lidar constant in its own units, and in photons."""
    if not detectors.gain.all():
        raise LidarError("gain is 0, so the analog channel would record nothing. Give one above 0.")
    unit = np.where(detectors.analog, detectors.gain * MILLIVOLTS_PER_COUNT, 1.0)
    if given is None:
        return in_photons * unit, np.full(unit.shape, in_photons)
    if len(set(detectors.analog)) > 1 and not isinstance(given, Mapping):
        raise LidarError(
            "lidar_constant is in millivolts for one channel and in counts for the other. "
            "Give both by label, such as {'analog': 2e15, 'photon': 4e16}."
        )
    own = by_channel_in_si(given, detectors.labels, _CONSTANT, "lidar_constant")
    return own, own / unit


def elastic(
    preset: str = "hu2006_pml",
    *,
    layers: Layers | None = None,
    start: Any = None,
    night_length: Physical = None,
    nights: Any = 1,
    atmosphere: str | Data = "msis00",
    trend: Physical = 0.0,
    waves: Waves = (),
    ozone: str | bool | xr.DataArray | None = "standard",
    wavelength: Physical = None,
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
    lidar_constant: Physical = None,
    background: Physical = None,
    gate_altitude: Physical = None,
    channels: Sequence[str] | None = None,
    gain_ratio: Physical = 1.0,
    molecular_depolarization: Physical = 0.004,
    detection: str | Mapping[str, str] | None = None,
    dead_time: Physical = 0.0,
    dead_time_model: str = "nonparalyzable",
    gain: Physical = 2.0,
    offset: Physical = 200.0,
    electronic_noise: Physical = 0.5,
    noise: bool = True,
    seed: int = 0,
    lazy: bool | None = None,
) -> xr.Dataset:
    """Simulate an elastic lidar, with the aerosol and cloud behind its counts.

    Parameters
    ----------
    preset
        ``"hu2006_pml"``, weak, analog and by day, or ``"hu2006_l625"``, strong, counting and by
        night. It supplies the values that are left as None.
    layers
        A list of `Layer`, or a function ``(index, date)`` that gives one for each night. By
        default a haze of optical depth 0.2; an empty list gives clean air.
    start, night_length, nights
        As in `rayleigh`; by default one profile a day. For a run by day, give `start` a time.
        A run before local noon has the date of the evening before.
    atmosphere, trend, waves, ozone
        As in `rayleigh`.
    wavelength, latitude, longitude, station_altitude, zenith_angle, pulse_energy
        As in `assign_instrument`.
    overlap
        The range from which the overlap is complete, as one value or a mapping by channel. True
        takes the preset's; False makes it complete everywhere.
    bin_width, bins, shots, interval, gate_altitude
        As in `rayleigh`.
    lidar_constant
        C in ``S r**2 = E C beta T**2``, with S the signal of one shot in one bin, in millivolts
        if analog. Channels take a mapping. By default it grows with `bin_width`.
    background
        Photons from the sky in one bin of one profile: daylight, if large. By default it grows
        with `shots` and `bin_width`, and does not follow the hour.
    channels
        Any of ``"elastic"``, ``"nitrogen"``, ``"parallel"`` and ``"cross"``, which become the
        labels. By default there is one elastic channel, without a dimension.
    gain_ratio
        A factor on the cross channel's lidar constant.
    molecular_depolarization
        The linear depolarization ratio of clean air behind the filters.
    detection
        ``"photon"`` or ``"analog"``, also as a mapping by label; or, without `channels`,
        ``"both"`` for two elastic channels with those labels.
    dead_time, dead_time_model, gain, offset, electronic_noise
        As in `raman`.
    noise, seed, lazy
        As in `rayleigh`.

    Returns
    -------
    xarray.Dataset
        `counts`, `true_aerosol_extinction`, `true_aerosol_backscatter`, the vertical `true_aod`
        of all layers, `true_lidar_constant`, `true_overlap`, `true_temperature` and
        `true_density`. With further `channels`, also `true_backscatter_ratio`,
        `true_volume_depolarization` and `true_particle_depolarization`.

    References
    ----------
    - Hu et al. (2006), Chinese Journal of Quantum Electronics 23, 307.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.elastic(layers=xlidar.simulate.Layer(0.3))
    >>> dict(raw.counts.sizes)
    {'time': 1, 'altitude': 2000}
    >>> raw.true_aod.values.round(2)
    array([0.3])
    """
    given = dict(locals())
    chosen = _PRESETS[one_of(preset, _PRESETS, "preset")]
    lidar = chosen.lidar.overridden(given)
    given["night_length"] = lidar.interval if night_length is None else night_length
    run = campaign(lidar, given, chosen.start, anchor_near=ANCHOR)
    kind = chosen.detection if detection is None else detection
    labels, given["detection"] = _labels(channels, kind)
    lights = _ELASTIC if channels is None or labels is None else labels
    wavelengths = tuple(received_wavelength(light, lidar.wavelength) for light in lights)
    optics = all_in_si(
        gain_ratio=(gain_ratio, kinds.GAIN_RATIO),
        molecular_depolarization=(molecular_depolarization, kinds.FRACTION),
    )
    # The first bins hold a billion times the echo of the stratosphere.
    detectors = Detectors.checked(labels, given, np.int64, strength="lidar_constant")
    constant, in_photons = _constants(
        lidar_constant, chosen.constant * lidar.bin_width / chosen.lidar.bin_width, detectors
    )
    stronger = np.where(np.equal(lights, "cross"), optics["gain_ratio"], 1.0)
    constant, in_photons = constant * stronger, in_photons * stronger
    full_overlap = full_overlap_range(overlap, labels, chosen.full_overlap)
    seen = overlap_function(lidar.range, full_overlap)
    geometry = seen * (lidar.altitude >= lidar.gate_altitude) / lidar.range**2
    scene = _ElasticScene(
        run.air,
        lidar,
        skies(Layer(0.2) if layers is None else layers, run.nights, lidar.station_altitude),
        lights,
        {
            line: ozone_absorption(ozone, line, run.air.grid.altitude)
            for line in (lidar.wavelength, *wavelengths)
        },
        geometry * in_photons[:, None] * lidar.shots * (lidar.pulse_energy or 0.0),
        optics["molecular_depolarization"],
    )
    recorder = Recorder(scene, lidar, detectors, noise, whole_number(seed, "seed", least=0))
    result = recorder.dataset(run.nights, lazy=lazy)
    if channels is not None:
        coords = {
            "wavelength": ("channel", list(wavelengths)),
            "emitted_wavelength": ((), lidar.wavelength),
            "polarization": ("channel", [POLARIZATIONS[light] for light in lights]),
        }
        result = result.assign_coords({n: (*c, attributes(n)) for n, c in coords.items()})
    for name, values in (("true_lidar_constant", constant), ("true_overlap", seen)):
        variable = xr.Variable(("channel", "altitude")[: values.ndim], values, attributes(name))
        result[name] = variable if labels else variable[0]
    different = set(scene.skies.values())
    parameters = {
        "preset": preset,
        "layers": different.pop() if len(different) == 1 else "<by night>",
        **{name: value for name, value in run.parameters.items() if name != "signal"},
        "lidar_constant": constant.tolist(),
        "ozone": "<profile>" if isinstance(ozone, xr.DataArray) else ozone,
        "overlap": full_overlap.tolist(),
        **({} if channels is None else {"channels": lights, **optics}),
        **detectors.parameters,
        "noise": noise,
        "seed": seed,
    }
    result.attrs["title"] = "Simulated elastic lidar counts"
    return with_history(result, "simulate.elastic", parameters)
