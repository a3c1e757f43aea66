"""From photons to what a recorder stores, by counting or through an analog converter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, in_si, one_of
from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.physics.constants import SPEED_OF_LIGHT
from xlidar.physics.counting import MODELS
from xlidar.simulate.instrument import Instrument

#: That of a 12-bit converter with a range of 100 mV.
MILLIVOLTS_PER_COUNT = 100 / 4095

_DEAD_TIME = Kind("a duration", "s", "4 ns", limits=(0, 1e-5), doubtful=(1e-5, np.inf))

#: The share of an integer's range that a mean may take, which leaves room for noise.
_HEADROOM = 0.93


def by_channel(value: Any, channels: Sequence[str] | None, name: str) -> list[Any]:
    """An argument that is one value or a mapping by label, as a value for each channel."""
    if not isinstance(value, Mapping):
        return [value] * len(channels or [None])
    if channels is None or set(value) != set(channels):
        raise LidarError(
            f"{name} is given for {list(value)}, but the channels are {list(channels or [])}. "
            "Give one value, or one for each channel."
        )
    return [value[label] for label in channels]


def by_channel_in_si(value: Any, channels: Sequence[str] | None, kind: Kind, name: str) -> Array:
    """The same for a physical argument, in SI units."""
    return np.array([in_si(one, kind, name) for one in by_channel(value, channels, name)])


@dataclass(frozen=True)
class Detectors:
    """The channels of a recorder. Each array has a value for every channel."""

    #: None for a single channel without a dimension.
    labels: tuple[str, ...] | None
    analog: Array
    #: In seconds; 0 if analog.
    dead_time: Array
    dead_time_model: str
    #: Counts for a photon; 1 if counting.
    gain: Array
    #: Counts in one bin of one shot, and their standard deviation; 0 if counting.
    offset: Array
    electronic_noise: Array
    integer: type[np.signedinteger[Any]]
    #: The simulator's argument that sets how strong the echo is.
    strength: str

    @classmethod
    def checked(
        cls,
        labels: tuple[str, ...] | None,
        given: Mapping[str, Any],
        integer: type[np.signedinteger[Any]] = np.int32,
        strength: str = "signal",
    ) -> "Detectors":
        """From a user's arguments. Each serves the channels of its own kind of detection."""
        each = by_channel(given.get("detection", "photon"), labels, "detection")
        analog = np.array([one_of(k, ("photon", "analog"), "detection") == "analog" for k in each])
        dead_time = given["dead_time"]
        dead = by_channel_in_si(dead_time, labels, _DEAD_TIME, "dead_time")
        if dead[analog].any() and (analog.all() or isinstance(dead_time, Mapping)):
            raise LidarError(
                "dead_time is given for an analog channel, which has none. "
                "Make it 0, or give detection='photon'."
            )

        def if_analog(name: str, otherwise: float) -> Array:
            value = given.get(name, otherwise)
            return np.where(analog, by_channel_in_si(value, labels, kinds.NUMBER, name), otherwise)

        return cls(
            labels,
            analog,
            np.where(analog, 0.0, dead),
            one_of(given["dead_time_model"], MODELS, "dead_time_model"),
            if_analog("gain", 1.0),
            if_analog("offset", 0.0),
            if_analog("electronic_noise", 0.0),
            integer,
            strength,
        )

    @property
    def parameters(self) -> dict[str, Any]:
        """What the history says of them."""
        listed = {"dead_time": self.dead_time.tolist(), "dead_time_model": self.dead_time_model}
        for name in ("detection", "gain", "offset", "electronic_noise") * bool(self.analog.any()):
            listed[name] = getattr(self, name).tolist()
        return listed

    @property
    def detection(self) -> Array:
        """The kind of each channel, as the coordinate words it."""
        return np.where(self.analog, "analog", "photon")

    def mean(self, photons: Array, lidar: Instrument) -> Array:
        """The mean counts for mean photons on ``(time, channel, altitude)``."""
        return self._scaled(self._with_dead_time(photons, lidar)[0], lidar)

    def draw(
        self, photons: Array, lidar: Instrument, profiles: int, generator: np.random.Generator
    ) -> Array:
        """Whole counts with their noise. The photons of one profile may stand for all."""
        mean, shortfall = self._with_dead_time(photons, lidar)
        most, limits = max(mean.max(), self._scaled(mean, lidar).max()), np.iinfo(self.integer)
        if most > _HEADROOM * limits.max:
            gain = " or gain" if self.analog.any() else ""
            raise LidarError(
                f"A bin would hold {most:.3g} counts, more than a {limits.bits}-bit counter can. "
                f"Lower {self.strength}{gain}, or raise gate_altitude."
            )
        shape = (profiles, *mean.shape[1:])
        if shortfall is None:
            counts = generator.poisson(mean, shape)
        else:
            # A binomial with this probability has the mean and the narrower scatter wanted.
            trials = np.clip(np.ceil(mean / np.maximum(shortfall, 1e-6)), 1, 9e18)
            counts = generator.binomial(trials.astype(np.int64), mean / trials, shape)
        if self.analog.any():
            spread = self.electronic_noise[:, None] * np.sqrt(lidar.shots)
            counts = np.rint(generator.normal(self._scaled(counts, lidar), spread))
        return counts.astype(self.integer)

    def _scaled(self, detected: Array, lidar: Instrument) -> Array:
        if not self.analog.any():
            return detected
        return np.asarray(detected * self.gain[:, None] + lidar.shots * self.offset[:, None])

    def _with_dead_time(self, photons: Array, lidar: Instrument) -> tuple[Array, Array | None]:
        """The mean count, and the share by which its variance falls short of Poisson's."""
        if not self.dead_time.any():
            return photons, None
        exposure = lidar.shots * 2 * lidar.bin_width / SPEED_OF_LIGHT
        load = photons * (self.dead_time[:, None] / exposure)
        if self.dead_time_model == "paralyzable":
            live = np.exp(-load)
            return photons * live, 2 * load * live
        live = 1 / (1 + load)
        return photons * live, 1 - live**2
