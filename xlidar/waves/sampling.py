"""How a night is sampled, and what its noise looks like in vertical wavenumber."""

import math

import numpy as np

from xlidar.model.axes import bin_height
from xlidar.model.types import Array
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
    profiles: Profiles, weights: Array, z: Array, wavenumber: Array, *, is_density: bool
) -> Array:
    """The noise power of a weighted profile by wavenumber, over that of its own noise if white."""
    present = np.isfinite(profiles.value)

    def typical(values: Array) -> Array:
        return np.where(present, values, 0).sum(axis=0) / np.maximum(present.sum(axis=0), 1)

    step = bin_height(z)
    covariance = profiles.correlation
    # What the bins of a density share is their scale, which goes out with each profile's mean.
    if not is_density and "shared_noise" in profiles.errors:
        shared = typical(profiles.errors["shared_noise"] ** 2) / (
            weights**2 @ typical(profiles.variance)
        )
        red = np.correlate(weights * np.nan_to_num(shared), weights, "full")[z.size - 1 :]
        covariance = red * np.exp(-step * np.arange(z.size) / _SCALE_HEIGHT)
        covariance[: profiles.correlation.size] += profiles.correlation[: z.size]
    points = 16 * max(z.size, covariance.size)
    colour = 2 * np.fft.rfft(covariance, points).real - covariance[0]
    return np.maximum(np.interp(wavenumber, np.fft.rfftfreq(points, step), colour), 0)
