"""How a night is sampled, and what its noise looks like in vertical wavenumber."""

from typing import Any, NamedTuple

import numpy as np

from xlidar.model.axes import bin_height
from xlidar.model.types import Array
from xlidar.numerics.groups import group_sums
from xlidar.uncertainty.profiles import Profiles

#: The noise that the hydrostatic integral spreads downward fades with the density's scale height.
_SCALE_HEIGHT = 7e3
#: A night with less than this share of its profiles is flagged.
FULL_ENOUGH = 0.75


class Sampling(NamedTuple):
    """Numbers for one night, or a column of them for several."""

    #: The mean time between profiles, gaps aside; NaN if there are not two.
    step: Any
    #: From the start of the first profile to the end of the last; 0 if there are not two.
    length: Any
    #: Whether so much of the record is missing that gaps shape the spectra.
    has_long_gaps: Any

    @classmethod
    def of(cls, seconds: Array) -> "Sampling":
        """Of one night."""
        return cls(*(one.item() for one in cls.of_nights(seconds, np.array([0, seconds.size]))))

    @classmethod
    def of_nights(cls, seconds: Array, nights: Array) -> "Sampling":
        """Of the nights that start at these rows. Some may have none."""
        sizes = np.diff(nights)
        night, steps = np.repeat(np.arange(sizes.size), sizes), np.diff(seconds)
        within = (steps > 0) & (night[1:] == night[:-1])
        night, steps = night[1:][within], steps[within]

        def total(values: Array | None) -> Array:
            return np.bincount(night, values, sizes.size)

        count, ordered = total(None), steps[np.lexsort((steps, night))]
        first, own = (np.cumsum(count) - count)[night], count[night]
        usual = steps < 1.5 * (ordered[first + own // 2] + ordered[first + (own - 1) // 2]) / 2
        step = total(steps * usual) / np.where(count > 0, total(usual), np.nan)
        length = np.where(count > 0, total(steps) + step, 0.0)
        return cls(step[:, None], length[:, None], (sizes * step < FULL_ENOUGH * length)[:, None])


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
