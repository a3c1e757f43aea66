"""Layers of aerosol or cloud in a simulated atmosphere."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, in_si, one_of
from xlidar.model.errors import LidarError
from xlidar.model.types import Array, Physical
from xlidar.simulate.schedule import Night

_FROM_GROUND, _ALOFT = ("exponential", "mixed"), ("gaussian", "slab")
_KINDS = {
    "optical_depth": replace(kinds.OPTICAL_DEPTH, limits=(0, 100)),
    "lidar_ratio": kinds.LIDAR_RATIO,
    "depth": replace(kinds.DEPTH, limits=(1, 100e3)),
    "angstrom_exponent": Kind("a number", "1", "1.4", limits=(-2, 5)),
    "depolarization": Kind("a ratio", "1", "30 %", limits=(0, 1)),
}


@dataclass(frozen=True)
class Layer:
    """Aerosol or cloud. The attributes hold the arguments in SI units.

    Parameters
    ----------
    optical_depth
        Vertical, above the station, at the lidar's wavelength.
    lidar_ratio
        Extinction over backscatter.
    shape
        From the ground, ``"exponential"`` or ``"mixed"``, which is uniform; aloft,
        ``"gaussian"`` or ``"slab"``, which is uniform.
    depth
        The scale height of an exponential, the full width at half maximum of a Gaussian, or the
        thickness of a uniform layer.
    altitude
        Of the middle of a layer aloft, above sea level.
    angstrom_exponent
        Of the extinction, which a nitrogen channel sees at two wavelengths.
    depolarization
        The particles' linear depolarization ratio.

    Examples
    --------
    >>> import xlidar
    >>> haze = xlidar.simulate.Layer(0.2, "50 sr")
    >>> cirrus = xlidar.simulate.Layer(0.1, "25 sr", "slab", altitude="9 km", depth="1 km")
    >>> xlidar.simulate.elastic(layers=[haze, cirrus]).true_aod.values.round(2)
    array([0.3])
    """

    optical_depth: Physical
    lidar_ratio: Physical = "50 sr"
    shape: str = "exponential"
    _: KW_ONLY
    depth: Physical = "1.5 km"
    altitude: Physical = None
    angstrom_exponent: Physical = 1.0
    depolarization: Physical = 0.0

    def __post_init__(self) -> None:
        aloft = one_of(self.shape, _FROM_GROUND + _ALOFT, "shape") in _ALOFT
        if aloft == (self.altitude is None):
            raise LidarError(
                f"shape={self.shape!r} with altitude={self.altitude!r}: the shapes {_ALOFT} need "
                f"the altitude of their middle, such as '9 km', and {_FROM_GROUND} take none."
            )
        for name, kind in (_KINDS | ({"altitude": kinds.ALTITUDE} if aloft else {})).items():
            object.__setattr__(self, name, in_si(getattr(self, name), kind, name))

    def __repr__(self) -> str:
        """The call that makes it. What only further channels see is left out at its default."""
        usual = {name: getattr(Layer, name) for name in ("angstrom_exponent", "depolarization")}
        shown = (f"{k}={v!r}" for k, v in vars(self).items() if k not in usual or v != usual[k])
        return f"Layer({', '.join(shown)})"

    def profile(self, altitude: Array, ground: float) -> tuple[Array, Array]:
        """The extinction at altitudes, and the vertical optical depth from the ground to them."""
        from scipy.special import ndtr

        height = altitude - ground
        if self.shape == "exponential":
            left = np.exp(-height / self.depth)
            share, below = left / self.depth, 1 - left
        elif self.shape == "gaussian":
            sigma, middle = self.depth / np.sqrt(8 * np.log(2)), self.altitude - ground
            x, whole = (height - middle) / sigma, ndtr(middle / sigma)
            share = np.exp(-np.minimum(x**2, 1000) / 2) / (np.sqrt(2 * np.pi) * sigma * whole)
            below = (ndtr(x) - (1 - whole)) / whole
        else:
            top = self.depth if self.shape == "mixed" else self.altitude - ground + self.depth / 2
            thickness = min(self.depth, top)
            position = 1 - (top - height) / thickness
            share, below = ((position >= 0) & (position < 1)) / thickness, np.clip(position, 0, 1)
        return self.optical_depth * share, self.optical_depth * below


Layers: TypeAlias = Layer | Iterable[Layer] | Callable[[int, datetime.date], Iterable[Layer]]


def skies(
    layers: Layers, nights: Sequence[Night], ground: float
) -> dict[datetime.date, tuple[Layer, ...]]:
    """A user's argument as the layers of each date."""
    if callable(layers):
        return {n.date: _checked(layers(i, n.date), ground) for i, n in enumerate(nights)}
    return dict.fromkeys((night.date for night in nights), _checked(layers, ground))


def _checked(given: Any, ground: float) -> tuple[Layer, ...]:
    listed = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(layer, Layer) for layer in listed):
        raise LidarError(f"layers holds {given!r}. Give a list of xlidar.simulate.Layer.")
    for layer in listed:
        if layer.altitude is not None and layer.altitude < ground:
            raise LidarError(
                f"layers has one at {layer.altitude:g} m, under the station at {ground:g} m. "
                "Give its altitude above sea level."
            )
    return listed
