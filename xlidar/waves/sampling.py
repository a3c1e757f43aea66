"""How a night is sampled, and what its noise looks like in vertical wavenumber."""

import math

import numpy as np

from xlidar.model.axes import bin_height
from xlidar.model.types import Array
from xlidar.numerics.groups import group_sums
from xlidar.numerics.running import median
from xlidar.uncertainty.profiles import Profiles

#: The noise that the hydrostatic integral spreads downward fades with the density's scale height.
_SCALE_HEIGHT = 7e3
#: A night with less than this share of its profiles is flagged.
FULL_ENOUGH = 0.75


def sampling_step(seconds: Array) -> float:
    """The mean time between profiles, gaps aside; NaN if there are not two."""
    steps = np.diff(seconds)
    steps = steps[steps > 0]
    if steps.size == 0:
        return np.nan
    return float(steps[steps < 1.5 * median(steps)].mean())


def record_length(seconds: Array) -> float:
    """From the start of the first profile to the end of the last; 0 if there are not two."""
    step = sampling_step(seconds)
    return 0.0 if math.isnan(step) else float(np.ptp(seconds) + step)


def has_long_gaps(seconds: Array) -> bool:
    """Whether so much of the record is missing that gaps shape the spectra."""
    return seconds.size * sampling_step(seconds) < FULL_ENOUGH * record_length(seconds)


def noise_colour(
    profiles: Profiles,
    weights: Array,
    z: Array,
    wavenumber: Array,
    *,
    is_density: bool,
    nights: Array | None = None,
) -> Array:
    """The noise power of a weighted profile by wavenumber, over that of its own noise if white.

    Given the rows at which several `nights` start, it has a row for each.
    """
    present = np.isfinite(profiles.value)
    edges = np.array([0, len(present)]) if nights is None else nights
    count = np.maximum(group_sums(present, edges), 1)

    def typical(values: Array) -> Array:
        return group_sums(values, edges, present) / count

    step = bin_height(z)
    covariance = np.tile(profiles.correlation, (len(count), 1))
    # What the bins of a density share is their scale, which goes out with each profile's mean.
    if not is_density and "shared_noise" in profiles.errors:
        own = (weights**2 * typical(profiles.variance)).sum(axis=1, keepdims=True)
        shared = weights * np.nan_to_num(typical(profiles.errors["shared_noise"] ** 2) / own)
        red = np.array([np.correlate(one, weights, "full")[z.size - 1 :] for one in shared])
        covariance = red * np.exp(-step * np.arange(z.size) / _SCALE_HEIGHT)
        covariance[:, : profiles.correlation.size] += profiles.correlation[: z.size]
    points = 16 * max(z.size, covariance.shape[1])
    fine, grid = 2 * np.fft.rfft(covariance, points).real, np.fft.rfftfreq(points, step)
    colour = np.maximum([np.interp(wavenumber, grid, one) for one in fine] - covariance[:, :1], 0)
    return colour[0] if nights is None else colour
