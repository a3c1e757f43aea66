"""The US Standard Atmosphere 1976, at geometric altitudes in metres. It is NaN outside them."""

import functools
from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from xlidar.model.types import Array
from xlidar.physics.constants import AVOGADRO, MOLAR_MASS, STANDARD_GRAVITY

BOTTOM = -5e3
TOP = 120e3

# The standard's own values; its gas constant is not today's.
_GAS_CONSTANT = 8.31432
_EARTH_RADIUS = 6_356_766.0
_SURFACE_PRESSURE = 101_325.0

# Up to 86 km, temperature is linear in geopotential height between these corners.
_MIXED_TOP = 86e3
_CORNER_HEIGHT = 1e3 * np.array([-6, 11, 20, 32, 47, 51, 71, 85])
_CORNER_TEMPERATURE = np.array([327.15, 216.65, 216.65, 228.65, 270.65, 270.65, 214.65, 186.65])

# Higher up the gases separate, and the standard is a table.
_UPPER_ALTITUDE = 1e3 * np.array([86, 90, 92, 95, 100, 110, 120])
_UPPER_PRESSURE = np.array([0.37338, 0.18359, 0.12887, 7.5966e-2, 3.2011e-2, 7.1042e-3, 2.5382e-3])
_UPPER_DENSITY = np.array([6.958e-6, 3.416e-6, 2.393e-6, 1.393e-6, 5.604e-7, 9.708e-8, 2.222e-8])
_MESOPAUSE_TEMPERATURE = 186.8673

#: Interpolating the logarithm of pressure over this step errs by about one part in 1e7.
_STEP = 10.0
#: Results for so many altitudes are remembered; fewer are quickly worked out, and more are large.
_GRID = range(32, 20_000)


def _remembered(function: Callable[[npt.ArrayLike], Array]) -> Callable[[npt.ArrayLike], Array]:
    """Keep the results on the last few grids, for which kernels ask in batch after batch."""

    @functools.lru_cache(maxsize=16)
    def on_grid(grid: bytes) -> Array:
        return function(np.frombuffer(grid))

    @functools.wraps(function)
    def wrapper(altitude: npt.ArrayLike) -> Array:
        z = np.asarray(altitude, float)
        return on_grid(z.tobytes()).reshape(z.shape).copy() if z.size in _GRID else function(z)

    return wrapper


def _molecular_scale_temperature(altitude: Array) -> Array:
    height = _EARTH_RADIUS * altitude / (_EARTH_RADIUS + altitude)
    return np.asarray(np.interp(height, _CORNER_HEIGHT, _CORNER_TEMPERATURE))


def _inside(altitude: npt.ArrayLike) -> Array:
    values = np.asarray(altitude, float)
    return np.where((values >= BOTTOM) & (values <= TOP), values, np.nan)


@_remembered
def standard_temperature(altitude: npt.ArrayLike) -> Array:
    """Kinetic temperature in K."""
    z = _inside(altitude)
    # The standard's tables step down to kinetic temperature at 86 km; the step is spread over 1 km.
    step = 0.0786 * np.clip((z - 85e3) / 1e3, 0, 1)
    layered = _molecular_scale_temperature(z) - step
    temperature = np.asarray(np.maximum(layered, _MESOPAUSE_TEMPERATURE))
    upper = z > 91e3
    if upper.any():
        high = z[upper]
        ellipse = np.sqrt(1 - ((np.minimum(high, 110e3) - 91e3) / 19_942.9) ** 2)
        temperature[upper] = np.where(
            high < 110e3, 263.1905 - 76.3232 * ellipse, 240 + 12e-3 * (high - 110e3)
        )
    return temperature


def _upper_molar_mass(altitude: Array) -> Array:
    """A cubic with a continuous slope through the molar masses that the table implies."""
    nodes = _UPPER_ALTITUDE
    mass = _UPPER_DENSITY * _GAS_CONSTANT * standard_temperature(nodes) / _UPPER_PRESSURE
    slope = np.gradient(mass, nodes, edge_order=2)
    i = np.minimum(np.searchsorted(nodes, altitude, side="right"), nodes.size - 1) - 1
    width = nodes[i + 1] - nodes[i]
    x, rise = (altitude - nodes[i]) / width, mass[i + 1] - mass[i]
    bend = (1 - x) * (slope[i] * width - rise) - x * (slope[i + 1] * width - rise)
    return np.asarray(mass[i] + x * rise + x * (1 - x) * bend)


@functools.cache
def _table() -> tuple[Array, Array, Array]:
    """Altitude, the logarithm of pressure, and molar mass, on a fine grid."""
    z = np.arange(BOTTOM, TOP + _STEP / 2, _STEP)
    temperature, upper = standard_temperature(z), z > _MIXED_TOP
    mass = MOLAR_MASS * temperature / _molecular_scale_temperature(z)
    mass[upper] = _upper_molar_mass(z[upper])
    gravity = STANDARD_GRAVITY * (_EARTH_RADIUS / (_EARTH_RADIUS + z)) ** 2
    fall = mass * gravity / (_GAS_CONSTANT * temperature)
    log_pressure = -np.r_[0, np.cumsum(fall[1:] + fall[:-1]) * _STEP / 2]
    log_pressure += np.log(_SURFACE_PRESSURE) - np.interp(0, z, log_pressure)
    # Spread what little the integral misses of the tabulated pressures between them.
    miss = np.log(_UPPER_PRESSURE) - np.interp(_UPPER_ALTITUDE, z, log_pressure)
    miss[0] = 0
    return z, log_pressure + np.interp(z, _UPPER_ALTITUDE, miss), mass


@_remembered
def standard_pressure(altitude: npt.ArrayLike) -> Array:
    """Pressure in Pa."""
    z, log_pressure, _ = _table()
    return np.asarray(np.exp(np.interp(_inside(altitude), z, log_pressure)))


@_remembered
def standard_number_density(altitude: npt.ArrayLike) -> Array:
    """Number density in m-3."""
    moles = standard_pressure(altitude) / (_GAS_CONSTANT * standard_temperature(altitude))
    return np.asarray(AVOGADRO * moles)


@_remembered
def standard_density(altitude: npt.ArrayLike) -> Array:
    """Mass density in kg m-3."""
    z, _, mass = _table()
    molar_mass = np.interp(_inside(altitude), z, mass)
    return np.asarray(standard_number_density(altitude) * molar_mass / AVOGADRO)
