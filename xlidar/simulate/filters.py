"""Interference filters, and the rotational Raman light that they pass."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, in_si, one_of
from xlidar.model.errors import LidarError
from xlidar.model.types import Array, Physical
from xlidar.physics.rotational_raman import NITROGEN, OXYGEN, lines

_WIDTH = Kind("a width", "m", "0.3 nm", limits=(1e-13, 1e-6), doubtful=(1e-6, np.inf))
_SHAPES = ("gaussian", "lorentzian", "rectangular")

#: Filters that pass less than this share of the spectrum have missed it.
_LEAST_SHARE = 1e-7


@dataclass(frozen=True)
class Filter:
    """An interference filter. The attributes hold the arguments in SI units.

    Parameters
    ----------
    centre
        The central wavelength, such as ``"354.0 nm"``.
    width
        The full width at half maximum, such as ``"0.3 nm"``.
    peak
        The transmission at the centre.
    shape
        ``"gaussian"``, ``"lorentzian"`` or ``"rectangular"``.

    Examples
    --------
    A wider filter for the high-J channel passes more lines.

    >>> from xlidar.simulate import Filter, raman
    >>> narrow = raman(night_length="5 min", filters={"high": Filter("353 nm", "0.5 nm")})
    >>> wide = raman(night_length="5 min", filters={"high": Filter("353 nm", "1 nm")})
    >>> gain = (wide.counts / narrow.counts).sel(channel="high", altitude=slice(1e3, 3e3))
    >>> print(f"{gain.mean():.1f} times the signal")
    2.9 times the signal
    """

    centre: Physical
    width: Physical
    peak: Physical = 1.0
    shape: str = "gaussian"

    def __post_init__(self) -> None:
        one_of(self.shape, _SHAPES, "shape")
        for name, kind in (
            ("centre", kinds.WAVELENGTH),
            ("width", _WIDTH),
            ("peak", kinds.FRACTION),
        ):
            object.__setattr__(self, name, in_si(getattr(self, name), kind, name))

    def transmission(self, wavelength: Array) -> Array:
        """The share that passes, at wavelengths in metres."""
        square = (2 * (wavelength - self.centre) / self.width) ** 2
        if self.shape == "rectangular":
            return np.asarray(self.peak * (square <= 1))
        if self.shape == "lorentzian":
            return np.asarray(self.peak / (1 + square))
        # Cut where it is below 1e-30, so that far lines cost nothing.
        return np.asarray(self.peak * np.where(square < 100, 0.5 ** np.minimum(square, 100), 0))


@dataclass(frozen=True)
class Passband:
    """The filters that one channel's light passes in turn."""

    filters: tuple[Filter, ...]
    laser_wavelength: float

    @classmethod
    def checked(cls, given: Any, laser_wavelength: float, label: str) -> "Passband":
        """From a user's filter, or list of them."""
        filters = tuple(given) if isinstance(given, Iterable) else (given,)
        if not filters or not all(isinstance(one, Filter) for one in filters):
            raise LidarError(
                f"filters[{label!r}] holds {given!r}. Give a list of xlidar.simulate.Filter."
            )
        band, room = cls(filters, laser_wavelength), np.array(290.0)
        if band.backscatter(room) < _LEAST_SHARE * cls((), laser_wavelength).backscatter(room):
            raise LidarError(
                f"The filters of the channel {label!r}, at {band.centre * 1e9:g} nm, pass no "
                f"rotational Raman line of a laser at {laser_wavelength * 1e9:g} nm. Give filters "
                "within a few nanometres of the laser's wavelength."
            )
        return band

    @property
    def centre(self) -> float:
        """That of the narrowest filter."""
        return float(min(self.filters, key=lambda one: one.width).centre)

    def backscatter(self, temperature: Array) -> Array:
        """The cross-section that the channel sees, in m2 sr-1 for a molecule of air."""
        total = np.zeros(temperature.shape)
        for molecule in (NITROGEN, OXYGEN):
            spectrum = lines(molecule, self.laser_wavelength)
            passed = np.prod([one.transmission(spectrum.wavelength) for one in self.filters], 0)
            total += molecule.volume_fraction * spectrum.backscatter(temperature, passed)
        return total
