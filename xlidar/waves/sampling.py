"""How a night is sampled, and what its noise looks like in vertical wavenumber."""

import numpy as np

from xlidar.model.profiles import Profiles
from xlidar.model.types import Array

#: The noise that the hydrostatic integral spreads downward fades with the density's scale height.
_SCALE_HEIGHT = 7e3
#: A night with less than this share of its profiles is flagged.
_FULL_ENOUGH = 0.75


def seconds_of(time: Array) -> Array:
    """The time since the first profile."""
    return (time.ravel() - time.flat[0]) / np.timedelta64(1, "s")


def sampling_step(seconds: Array) -> float:
    """The mean time between profiles, gaps aside; NaN if there are not two."""
    steps = np.diff(seconds)
    steps = steps[steps > 0]
    if steps.size == 0:
        return np.nan
    return float(steps[steps < 1.5 * np.median(steps)].mean())


def record_length(seconds: Array) -> float:
    """From the start of the first profile to the end of the last; 0 if there are not two."""
    return float(np.nan_to_num(np.ptp(seconds) + sampling_step(seconds))) if seconds.size else 0.0


def has_long_gaps(seconds: Array) -> bool:
    """Whether so much of the record is missing that gaps shape the spectra."""
    return seconds.size * sampling_step(seconds) < _FULL_ENOUGH * record_length(seconds)


def noise_colour(
    profiles: Profiles, weights: Array, z: Array, wavenumber: Array, *, is_density: bool
) -> Array:
    """The noise power of a weighted profile by wavenumber, over that of its own noise if white."""
    present = np.isfinite(profiles.value)

    def typical(values: Array) -> Array:
        return np.where(present, np.nan_to_num(values), 0).sum(axis=0) / np.maximum(
            present.sum(axis=0), 1
        )

    lags = np.arange(1, profiles.correlation.size) * np.median(np.diff(z))
    colour = 1 + 2 * np.cos(2 * np.pi * np.outer(wavenumber, lags)) @ profiles.correlation[1:]
    # What the bins of a density share is their scale, which goes out with each profile's mean.
    if is_density or "shared_noise" not in profiles.errors:
        return np.maximum(colour, 0)
    shared = typical(profiles.errors["shared_noise"] ** 2)
    waves = weights * np.exp(2j * np.pi * np.outer(wavenumber, z))
    fading = np.exp((z - z[0]) / _SCALE_HEIGHT)
    below = (np.cumsum(waves * fading, axis=1) - waves * fading / 2) / fading
    red = 2 * (below * waves.conj()).real @ shared
    return np.maximum(colour + np.nan_to_num(red / (weights**2 @ typical(profiles.variance))), 0)
