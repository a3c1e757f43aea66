"""A plane wave in the temperature of a simulated atmosphere."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, in_si, one_of, window_in_si
from xlidar.model.errors import LidarError
from xlidar.model.types import Array, Physical, Window

_PHASE = Kind("an angle", "degree", "90 degree")
_GROWTH_ALTITUDE = 40e3

#: Real waves break; a growing one levels off at this amplitude.
_SATURATION = 0.1


@dataclass(frozen=True)
class Wave:
    """A relative temperature perturbation, ``amplitude * cos(2 pi (z / L + t / P) + phase)``.

    ``z`` is altitude and ``t`` the time since the night's start. The attributes hold the
    arguments in SI units, and the phase in degrees.

    Parameters
    ----------
    amplitude
        Relative to the undisturbed temperature, such as ``0.015`` or ``"1.5 %"``.
    vertical_wavelength
        Such as ``"7.8 km"``.
    period
        Such as ``"4 h"``. None gives a stationary wave.
    direction
        Where the phase moves: ``"down"``, or ``"up"``, which changes the sign of ``t``.
    phase
        At sea level and the start of the night.
    time_span, altitude_extent
        Where the wave is present; times count from the start of the night. It has half its
        amplitude at each end, and fades over a tenth of the interval.
    growth
        The height over which the amplitude grows by a factor e, up to 10 %. `amplitude` then
        holds at 40 km. A wave that keeps its energy has about ``"14 km"``.

    Examples
    --------
    >>> import xlidar
    >>> wave = xlidar.simulate.Wave("2 %", "8 km", "4 h")
    >>> raw = xlidar.simulate.rayleigh(night_length="4 h", atmosphere="ussa76", waves=wave)
    >>> truth = raw.true_temperature.sel(altitude=40e3, method="nearest")
    >>> print(f"{truth.min():.0f} to {truth.max():.0f} K")
    245 to 255 K
    """

    amplitude: Physical
    vertical_wavelength: Physical
    period: Physical
    direction: str = "down"
    phase: Physical = 0.0
    _: KW_ONLY
    time_span: Window | None = None
    altitude_extent: Window | None = None
    growth: Physical = None

    def __post_init__(self) -> None:
        one_of(self.direction, ("down", "up"), "direction")
        required = {
            "amplitude": kinds.FRACTION,
            "vertical_wavelength": kinds.DEPTH,
            "phase": _PHASE,
        }
        optional = {"period": kinds.DURATION, "growth": kinds.DEPTH}
        for name, kind in (required | optional).items():
            if name in required or getattr(self, name) is not None:
                value = in_si(getattr(self, name), kind, name)
                if value == 0 and name not in ("amplitude", "phase"):
                    raise LidarError(f"{name} is zero. Give {kind.noun} such as {kind.example!r}.")
                object.__setattr__(self, name, value)
        for name, kind in {"time_span": kinds.DURATION, "altitude_extent": kinds.ALTITUDE}.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, window_in_si(getattr(self, name), kind, name))

    @property
    def largest_amplitude(self) -> float:
        """The amplitude that the wave exceeds nowhere."""
        return float(self.amplitude if self.growth is None else max(self.amplitude, _SATURATION))

    def perturbation(self, seconds: Array, altitude: Array) -> Array:
        """The wave on ``(time, altitude)``, for seconds since the night's start and metres."""
        envelope = self.amplitude * _presence(altitude, self.altitude_extent)
        if self.growth is not None:
            gain = np.exp(np.minimum((altitude - _GROWTH_ALTITUDE) / self.growth, 100))
            envelope = envelope * np.minimum(gain, self.largest_amplitude / (self.amplitude or 1))
        frequency = 0 if self.period is None else (-1) ** (self.direction == "up") / self.period
        in_time = _presence(seconds, self.time_span) * np.exp(2j * np.pi * frequency * seconds)
        turns = altitude / self.vertical_wavelength + self.phase / 360
        in_altitude = envelope * np.exp(2j * np.pi * turns)
        wave: Array = np.outer(in_time.real, in_altitude.real)
        wave -= np.outer(in_time.imag, in_altitude.imag)
        return wave


def _presence(position: Array, window: Window | None) -> Array:
    if window is None:
        return np.ones(position.shape)
    low, high = window
    depth = np.minimum(position - low, high - position) / (0.1 * (high - low))
    return np.asarray((1 + np.sin(np.pi * np.clip(depth, -0.5, 0.5))) / 2)
