"""Choose where the downward integration starts, and the pressure that it starts from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlidar.atmosphere.columns import Column
from xlidar.model.axes import bin_height
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row, step
from xlidar.numerics.loops import first_from, longest_run_within, or_zero, totals_above, within
from xlidar.physics.constants import MOLAR_MASS, SPECIFIC_GAS_CONSTANT
from xlidar.uncertainty.profiles import Profiles

#: A seed is put no higher than where the noise over its window reaches this.
_WORST_WINDOW_NOISE = 0.2


@dataclass(frozen=True)
class Settings:
    """The arguments of `temperature`, in SI units."""

    altitude: Array
    seed_window: float
    seed_offset: float
    seed_uncertainty: float
    #: The highest altitude at which a seed may be put by default.
    seed_ceiling: float
    max_relative_error: float
    max_gap: float
    molar_mass: float
    molar_mass_uncertainty: float
    gravity_uncertainty: float
    under_cloud: bool
    budget: bool

    @property
    def gas_constant(self) -> float:
        """The specific gas constant of air."""
        return SPECIFIC_GAS_CONSTANT * MOLAR_MASS / self.molar_mass


class Grid(NamedTuple):
    """The bins that take part."""

    z: Array
    #: The place of the first among all bins.
    start: int
    #: The noise level and the scale height are judged over so many on either side.
    half_width: int


class Seeds(NamedTuple):
    """For each profile: the seed's altitude (NaN for none), its bin, and the air around it."""

    altitude: Array
    bin: Array
    #: The temperature in as many bins as a window can reach, and the first of these bins.
    temperature: Array
    first: Array
    #: For all: the depth of each bin, the usual one, and that of the window.
    depths: Array
    step: float
    window: float


class _Limits(NamedTuple):
    #: The relative noise of a bin up to which it is good, and up to which it may be a seed.
    good: float
    worst: float
    offset: float
    ceiling: float
    window: float


def survey(settings: Settings, density: Profiles, grid: Grid) -> tuple[Array, Array]:
    """The relative noise of each bin, and from it a seed altitude; NaN if none fits.

    The density must have an error from the background, if only of zeros.
    """
    independent = settings.seed_window / bin_height(grid.z) / density.correlated_bins
    limits = (
        min(settings.max_relative_error, _WORST_WINDOW_NOISE),
        _WORST_WINDOW_NOISE * np.sqrt(max(independent, 1)),
        settings.seed_offset,
        settings.seed_ceiling,
        settings.seed_window,
    )
    background = density.errors["background"]
    out = np.empty((len(density.value), grid.z.size)), np.empty((len(density.value), 1))
    _survey(
        density.value, density.variance, background, grid, _Limits(*map(float, limits)), out=out
    )
    return out


@kernel
def _survey(
    value: Array,
    variance: Array,
    background: Array,
    grid: Grid,
    limits: _Limits,
    out: tuple[Array, Array],
) -> None:
    z, start, half_width = grid
    copy, squares = np.empty(z.size), np.empty(z.size)
    for p in range(len(value)):
        density, noise = value[p, start : start + z.size], out[0][p]
        own, shared = row(variance, p)[start:], row(background, p)[start:]
        for i in range(z.size):
            copy[i], squares[i] = density[i], own[i] + shared[i] * shared[i]
        # The noise that is to be expected of each bin, free of its own luck; inf if no signal.
        totals = totals_above(copy, squares, half_width)
        for i in range(z.size):
            level, square, _ = within(totals, i, 2 * half_width + 1)
            noise[i] = np.sqrt(square) / level if level + 0 * copy[i] > 0 else np.inf
        out[1][p, 0] = _chosen_altitude(density, noise, z, limits)


@step
def _chosen_altitude(density: Array, noise: Array, z: Array, limits: _Limits) -> float:
    start, stop = longest_run_within(noise, -np.inf, limits.good)
    too_noisy = data_end = stop
    while too_noisy < z.size and not noise[too_noisy] > limits.worst:
        too_noisy += 1
    while data_end < z.size and not np.isnan(density[data_end]):
        data_end += 1
    highest = min(
        min(z[stop - 1] + limits.offset, z[too_noisy - 1]),
        min(z[data_end - 1], limits.ceiling) - limits.window / 2,
    )
    on_a_bin = first_from(z, highest + 1e-3) - 1
    return z[on_a_bin] if stop > start and on_a_bin > start else np.nan


def seeds_at(altitude: Array, z: Array, window: float, column: Column) -> Seeds:
    """The seeds at a column of altitudes, with the temperature around each."""
    step = bin_height(z)
    placed = (altitude >= z[0] - step) & (altitude <= z[-1] + step)
    # Profiles without a seed borrow a neighbour's altitude, so that the model is not asked more.
    asked = np.where(placed, altitude, altitude[placed][0] if placed.any() else z[-1])
    index = np.searchsorted((z[1:] + z[:-1]) / 2, asked)
    reach = int(np.ceil(window / 2 / np.diff(z).min())) + 1
    width = min(2 * reach + 1, z.size)
    first = np.minimum(np.maximum(index - reach, 0), z.size - width)
    temperature = np.asarray(column.temperature(z[first + np.arange(width)]), float)
    altitude = np.where(placed, altitude, np.nan).astype(float)
    return Seeds(
        altitude[:, 0], index[:, 0], temperature, first[:, 0], np.gradient(z), step, float(window)
    )


@step
def unbroken(density: Array, seed: int) -> tuple[int, int]:
    """The lowest and highest bin from which the density reaches that of the seed without a gap."""
    lowest, highest = seed + 1, seed - 1
    while lowest > 0 and not np.isnan(density[lowest - 1]):
        lowest -= 1
    while highest + 1 < density.size and not np.isnan(density[highest + 1]):
        highest += 1
    return lowest, highest


@step
def seed_weights(seeds: Seeds, p: int, z: Array, g: Array, lowest: int, highest: int) -> Array:
    """Times the density and summed over bins, these give density times temperature at the seed.

    They end with the window. `g` is gravity over the gas constant.
    """
    altitude, seed, first = seeds.altitude[p], seeds.bin[p], seeds.first[p]
    given = seeds.temperature[p]
    # The window stays symmetric at the end of the data, so that an error in the slope cancels.
    room = min(z[highest] - altitude, altitude - z[lowest])
    half = min(seeds.window / 2, room + seeds.step / 2)
    weights, stop = np.zeros(first + given.size), seed + 1
    shares = fall = fall_to_seed = rate_below = 0.0
    for i in range(max(first, lowest), min(weights.size, highest + 1)):
        share, temperature = 1.0 if i == seed else 0.0, given[i - first]
        if half > 0.501 * seeds.step:
            share = min(max((half - abs(z[i] - altitude)) / seeds.depths[i] + 0.5, 0.0), 1.0)
        if np.isnan(temperature):
            share, temperature = 0.0, given[seed - first]
        rate = g[i] / temperature
        if rate_below:
            fall += (rate + rate_below) * (z[i] - z[i - 1]) / 2
        # Each bin gives its own estimate of the pressure at the seed; these are averaged.
        weights[i], shares, rate_below = temperature * np.exp(fall) * share, shares + share, rate
        fall_to_seed = fall if i == seed else fall_to_seed
        stop = i + 1 if share and i >= stop else stop
    scale = np.exp(-fall_to_seed) / shares
    for i in range(first, stop):
        weights[i] = or_zero(weights[i] * scale)
    return weights[:stop]
