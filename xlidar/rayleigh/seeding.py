"""Choose where the downward integration starts, and the pressure that it starts from."""

from dataclasses import dataclass

import numpy as np

from xlidar.atmosphere.columns import Column
from xlidar.model.axes import bin_height
from xlidar.model.types import Array
from xlidar.numerics.running import cumulative_trapezoid, first_true, last_true, longest_run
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


@dataclass(frozen=True)
class Seed:
    """The start of each profile's integration. All but `weights` are columns."""

    #: The bin, and the lowest one from which the density reaches it without a gap.
    index: Array
    lowest: Array
    temperature: Array
    #: Times the density and summed over bins, these give density times temperature at the seed.
    weights: Array


def chosen_altitude(settings: Settings, density: Profiles, noise: Array, z: Array) -> Array:
    """A seed altitude for each profile, from the relative `noise` of its bins; NaN if none fits."""
    start, stop = longest_run(noise <= min(settings.max_relative_error, _WORST_WINDOW_NOISE))
    index = np.arange(z.size)
    independent = settings.seed_window / bin_height(z) / density.correlated_bins
    worst = _WORST_WINDOW_NOISE * np.sqrt(max(independent, 1))
    too_noisy = first_true((index >= stop) & (noise > worst))
    data_end = first_true((index >= stop) & np.isnan(density.value))
    highest = np.minimum(
        np.minimum(z[np.minimum(stop, z.size) - 1] + settings.seed_offset, z[too_noisy - 1]),
        np.minimum(z[data_end - 1], settings.seed_ceiling) - settings.seed_window / 2,
    )
    on_a_bin = np.searchsorted(z, highest + 1e-3) - 1
    return np.where((stop > start) & (on_a_bin > start), z[on_a_bin], np.nan)


def seed_at(
    settings: Settings, altitude: Array, density: Array, z: Array, gravity: Array, column: Column
) -> Seed:
    """The seed at an altitude, with the density averaged over a window around it."""
    step = bin_height(z)
    altitude = np.broadcast_to(altitude, (len(density), 1))
    placed = (altitude >= z[0] - step) & (altitude <= z[-1] + step)
    # Profiles without a seed borrow a neighbour's altitude, so that the model is not asked more.
    altitude = np.where(placed, altitude, altitude[placed][0] if placed.any() else z[-1])
    index = np.searchsorted((z[1:] + z[:-1]) / 2, altitude)
    absent, bins = np.isnan(density), np.arange(z.size)
    lowest = last_true(absent & (bins <= index)) + 1
    highest = first_true(absent & (bins >= index)) - 1
    lowest = np.where(placed, lowest, index + 1)

    # The window stays symmetric at the end of the data, so that an error in the slope cancels.
    room = np.minimum(z[highest] - altitude, altitude - z[np.minimum(lowest, z.size - 1)])
    half = np.minimum(settings.seed_window / 2, room + step / 2)
    reach = int(np.ceil(settings.seed_window / 2 / np.diff(z).min())) + 1
    width = min(2 * reach + 1, z.size)
    near = np.clip(index - reach, 0, z.size - width) + np.arange(width)
    at_seed = near == index
    shares = np.clip((half - np.abs(z[near] - altitude)) / np.gradient(z)[near] + 0.5, 0, 1)
    shares = np.where(half > 0.501 * step, shares, at_seed) * (near >= lowest) * (near <= highest)

    temperature = column.temperature(z[near])
    seed_temperature = np.take_along_axis(temperature, index - near[:, :1], axis=1)
    shares = np.where(np.isnan(temperature), 0.0, shares)
    temperature = np.where(np.isnan(temperature), seed_temperature, temperature)
    inverse_scale_height = np.take_along_axis(gravity, near, axis=1) / (
        settings.gas_constant * temperature
    )
    fall = cumulative_trapezoid(inverse_scale_height, z[near])
    fall -= np.take_along_axis(fall, index - near[:, :1], axis=1)
    # Each bin gives its own estimate of the pressure at the seed; these are averaged.
    estimates = temperature * np.exp(fall) * shares / shares.sum(axis=1, keepdims=True)
    weights = np.zeros(density.shape)
    np.put_along_axis(weights, near, np.nan_to_num(estimates), axis=1)
    return Seed(index, lowest, seed_temperature, weights)
