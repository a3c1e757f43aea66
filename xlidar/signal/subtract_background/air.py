"""The shape of the echo of air, which the fit must tell from the background."""

import functools

import numpy as np

from xlidar.atmosphere import standard
from xlidar.atmosphere.columns import Column, StandardColumn, continued
from xlidar.model.types import Array
from xlidar.numerics.running import cumulative_trapezoid
from xlidar.physics.constants import MOLECULE_MASS, STANDARD_GRAVITY
from xlidar.physics.scattering import rayleigh_cross_section

#: The scale height with which air is continued above the standard atmosphere.
_THERMOSPHERE = 12e3


def standard_echo(altitude: Array, distance: Array, wavelength: Array) -> Array:
    """The echo of the standard atmosphere, on any scale."""
    distinct = wavelength[:1, 0] if len(wavelength) == 1 else np.unique(wavelength)
    echo = _without_range(altitude.astype(float).tobytes(), distinct.astype(float).tobytes())
    if distinct.size > 1:
        echo = echo[np.searchsorted(distinct, wavelength[:, 0])]
    return np.where(distance > 0, echo / distance**2, 0.0)


@functools.lru_cache(maxsize=8)
def _without_range(grid: bytes, wavelengths: bytes) -> Array:
    """A row for each wavelength, which batch after batch asks for."""
    altitude, wavelength = np.frombuffer(grid), np.frombuffer(wavelengths)[:, None]
    z = np.clip(altitude, -5e3, standard.TOP)
    density = standard.standard_density(z) * np.exp((z - altitude) / _THERMOSPHERE)
    molecules_above = standard.standard_pressure(z) / (MOLECULE_MASS * STANDARD_GRAVITY)
    depth_above = np.nan_to_num(rayleigh_cross_section(wavelength)) * molecules_above
    return density * np.exp(2 * depth_above)


def reference_echo(ref: Column, echo: Array, z: Array, wavelength: Array, windows: Array) -> Array:
    """The standard `echo` turned into that of another atmosphere, in the bins of these windows."""
    windows = windows[windows[:, -1] > 0]
    if isinstance(ref, StandardColumn) or windows.size == 0:
        return echo
    bins = slice(windows.min(), windows.max())
    part = echo[:, bins] * _departure(ref, z[bins], wavelength)
    return np.pad(part, ((0, 0), (bins.start, z.size - bins.stop)))


def _departure(ref: Column, z: Array, wavelength: Array) -> Array:
    """The echo of another atmosphere over that of the standard one; level where it has ended."""
    z = np.minimum(z, standard.TOP)[None]
    usual, density = standard.standard_density(z), continued(ref.density(z), z)
    extinction = (
        np.nan_to_num(rayleigh_cross_section(wavelength)) / MOLECULE_MASS * (density - usual)
    )
    return np.nan_to_num(
        density / usual * np.exp(-2 * cumulative_trapezoid(extinction, z)), nan=1.0
    )
