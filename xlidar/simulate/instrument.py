"""A simulated lidar, and the three Rayleigh lidars of the papers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, in_si, whole_number
from xlidar.model.types import Array


@dataclass(frozen=True)
class Instrument:
    """A lidar and its site, in SI units and degrees."""

    wavelength: float
    latitude: float
    longitude: float
    station_altitude: float
    #: Along the beam.
    bin_width: float
    bins: int
    shots: int
    #: From the start of one profile to the next, and the part of that spent counting.
    interval: float
    duration: float
    #: Counts in one bin of one profile: the echo from the reference altitude, and the sky.
    signal: float
    background: float
    gate_altitude: float
    zenith_angle: float = 0.0
    pulse_energy: float | None = None

    @property
    def range(self) -> Array:
        """The distance to the middle of each bin."""
        return (np.arange(self.bins) + 0.5) * self.bin_width

    @property
    def cosine(self) -> float:
        """The height gained for each metre along the beam."""
        return float(np.cos(np.radians(self.zenith_angle)))

    @property
    def altitude(self) -> Array:
        """The altitude of each bin, over a flat Earth."""
        return self.station_altitude + self.range * self.cosine

    def overridden(self, given: Mapping[str, Any]) -> "Instrument":
        """The instrument with those of a user's arguments that describe it; None is a default."""
        new: dict[str, Any] = {
            name: in_si(value, _KINDS[name], name) if name in _KINDS else whole_number(value, name)
            for name, value in given.items()
            if value is not None and name in vars(self)
        }
        longer = new.get("interval", self.interval) / self.interval
        new.setdefault("duration", self.duration * longer)
        new.setdefault("shots", max(1, round(self.shots * longer)))
        wider = new.get("bin_width", self.bin_width) / self.bin_width
        new.setdefault("bins", round(self.bins / wider))
        more = wider * new["shots"] / self.shots
        brighter = (
            new.get("pulse_energy", self.pulse_energy) / self.pulse_energy
            if self.pulse_energy
            else 1
        )
        new.setdefault("signal", self.signal * more * brighter)
        new.setdefault("background", self.background * more)
        return replace(self, **new)


_KINDS = {
    "wavelength": kinds.WAVELENGTH,
    "latitude": kinds.LATITUDE,
    "longitude": kinds.LONGITUDE,
    "station_altitude": replace(kinds.ELEVATION, limits=(-500, 30e3)),
    "zenith_angle": kinds.ZENITH_ANGLE,
    "bin_width": replace(kinds.LENGTH, limits=(1, 10e3)),
    "interval": replace(kinds.DURATION, limits=(0.01, 86400)),
    "signal": Kind("a number of counts", "count", "6000", limits=(0, np.inf)),
    "background": Kind("a number of counts", "count", "20", limits=(0, np.inf)),
    "gate_altitude": kinds.ALTITUDE,
    "pulse_energy": kinds.ENERGY,
}

#: Each with the date of its first night. docs/simulation.md says which values are the papers'.
PRESETS = {
    "chen2015": (
        Instrument(532e-9, 32.0, 117.0, 30.0, 150.0, 800, 12500, 1250.0, 1250.0, 1300, 10, 20e3),
        "1997-01-15",
    ),
    "deng2017": (
        Instrument(532e-9, 31.9, 117.17, 30.0, 150.0, 800, 4000, 900.0, 400.0, 400, 40, 15e3),
        "2015-12-17",
    ),
    "gong2023": (
        Instrument(589e-9, 20.0, 110.3, 20.0, 100.0, 1200, 5000, 180.0, 180.0, 6000, 20, 20e3),
        "2011-07-03",
    ),
}
