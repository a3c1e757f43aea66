"""Rayleigh scattering by dry air. Wavelengths are in metres."""

from typing import Any

import numpy as np
import numpy.typing as npt

#: Beyond this the fit levels off, and the inverse fourth power continues it.
_END_OF_FIT = 1.1e-6


def rayleigh_cross_section(wavelength: npt.ArrayLike) -> npt.NDArray[Any]:
    """The total scattering cross-section of a molecule in m2 (Bodhaine et al. 1999, eq. 29)."""
    wavelength = np.asarray(wavelength, float)
    fitted = np.minimum(wavelength, _END_OF_FIT)
    square = (fitted * 1e6) ** 2
    numerator = 1.0455996 - 341.29061 / square - 0.90230850 * square
    denominator = 1 + 0.0027059889 / square - 85.968563 * square
    return np.asarray(1e-32 * numerator / denominator * (fitted / wavelength) ** 4)


def king_factor(wavelength: npt.ArrayLike) -> npt.NDArray[Any]:
    """The correction for the molecules' anisotropy (Bates 1984), with 360 ppm of CO2."""
    square = (np.asarray(wavelength, float) * 1e6) ** 2
    nitrogen = 1.034 + 3.17e-4 / square
    oxygen = 1.096 + 1.385e-3 / square + 1.448e-4 / square**2
    return np.asarray(0.78084 * nitrogen + 0.20946 * oxygen + 0.00934 + 0.00036 * 1.15)


def molecular_lidar_ratio(wavelength: npt.ArrayLike, *, cabannes: bool = False) -> npt.NDArray[Any]:
    """Extinction over backscatter in sr; with `cabannes`, without the rotational Raman wings."""
    anisotropy = 4.5 * (king_factor(wavelength) - 1)
    received = anisotropy / 4 if cabannes else anisotropy
    return np.asarray(8 * np.pi / 3 * (45 + 10 * anisotropy) / (45 + 7 * received))
