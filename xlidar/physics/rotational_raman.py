"""The pure rotational Raman lines of nitrogen and oxygen. Wavelengths are in metres."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from xlidar.physics.constants import BOLTZMANN, PLANCK, SPEED_OF_LIGHT

#: Turns a wavenumber in m-1 into a temperature.
_HC_OVER_K = PLANCK * SPEED_OF_LIGHT / BOLTZMANN

#: At 350 K, less than 1e-9 of either gas is above this level.
_HIGHEST_LEVEL = 60

_TABULATED_WAVELENGTHS = np.array([1064e-9, 532e-9, 355e-9])


@dataclass(frozen=True)
class Molecule:
    """A linear molecule of the air."""

    #: B0 and D0, in m-1.
    rotation: float
    distortion: float
    nuclear_spin: int
    #: The statistical weights of even and odd levels.
    weights: tuple[int, int]
    #: The square of the polarizability's anisotropy in m6, at 1064, 532 and 355 nm.
    anisotropy: tuple[float, float, float]
    volume_fraction: float

    def term(self, level: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """The energy of rotational levels, as a wavenumber in m-1."""
        square = level * (level + 1.0)
        return np.asarray(self.rotation * square - self.distortion * square**2)


# The values of the ACTRIS package arc-actris, which takes B0 and D0 from Weitkamp 2005.
NITROGEN = Molecule(198.957, 5.76e-4, 1, (6, 3), (0.472e-60, 0.497e-60, 0.544e-60), 0.7808)
OXYGEN = Molecule(143.768, 4.85e-4, 0, (0, 1), (1.093e-60, 1.198e-60, 1.450e-60), 0.2094)


@dataclass(frozen=True)
class Lines:
    """The Stokes and anti-Stokes lines of one molecule under one laser."""

    #: The quantum number J before scattering.
    level: npt.NDArray[Any]
    #: In m-1; negative for Stokes lines.
    shift: npt.NDArray[Any]
    wavelength: npt.NDArray[Any]
    #: A line's cross-section is ``strength / T * exp(-excitation / T)``.
    strength: npt.NDArray[Any]
    excitation: npt.NDArray[Any]

    def backscatter(
        self, temperature: npt.ArrayLike, transmission: npt.ArrayLike = 1.0
    ) -> npt.NDArray[Any]:
        """The cross-section in m2 sr-1 of all lines, each weighted by its `transmission`."""
        inverse = 1 / np.asarray(temperature, float)
        passed = self.strength * np.asarray(transmission, float)
        total = np.zeros(inverse.shape)
        # Line by line, so that memory does not grow with their number.
        for line in np.flatnonzero(passed):
            total += passed[line] * np.exp(-self.excitation[line] * inverse)
        return np.asarray(total * inverse)


def lines(molecule: Molecule, laser_wavelength: float) -> Lines:
    """The lines that a laser excites, with both polarizations received.

    The anisotropy is interpolated between 355 and 1064 nm, and constant beyond.
    """
    lower = np.arange(_HIGHEST_LEVEL - 1)
    lower = lower[np.take(molecule.weights, lower % 2) > 0]
    # Each pair of levels J and J + 2 gives two lines, which share their transition factor.
    before, after = np.r_[lower, lower + 2], np.r_[lower + 2, lower]
    transition = np.tile((lower + 1) * (lower + 2) / (2 * lower + 3), 2)
    shift = molecule.term(before) - molecule.term(after)
    wavenumber = 1 / laser_wavelength + shift
    anisotropy = np.interp(laser_wavelength**-2, _TABULATED_WAVELENGTHS**-2, molecule.anisotropy)
    weight = np.take(molecule.weights, before % 2) / (2 * molecule.nuclear_spin + 1) ** 2
    scale = 112 * np.pi**4 / 15 * _HC_OVER_K * molecule.rotation * anisotropy
    strength = scale * weight * transition * wavenumber**4
    return Lines(before, shift, 1 / wavenumber, strength, _HC_OVER_K * molecule.term(before))
