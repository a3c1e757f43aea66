"""How far an analog recorder's baseline is from flat."""

import numpy as np

from xlidar.model.types import Array
from xlidar.uncertainty.profiles import Profiles

#: The record is judged on means over this range.
_DEPTH = 2e3
#: No echo rises above this altitude, nor this far beyond the strongest part of the record; and
#: none is more than so many times what the air that far beneath implies.
_ABOVE_CLOUD, _BEYOND, _MOST_ECHO = 20e3, 10e3, 2.0
#: A departure of so many noises enters the uncertainty, and of so many is flagged too.
_LIKELY, _SURE = 3.0, 4.5
#: A baseline departs further near the lidar, where the echo hides it, than where it can be seen.
_HIDDEN = 2.0


def baseline_error(
    signal: Profiles, usable: Array, air: Array, z: Array, distance: Array
) -> tuple[Array, Array]:
    """Columns of the standard uncertainty of the baseline, and of whether it is surely not flat.

    What is left of the `signal` after its background cannot be negative, nor far above the echo
    of `air`, which is on any scale.
    """
    width = max(round(_DEPTH / np.max(distance[:, 1] - distance[:, 0])), 2)
    starts = np.arange(0, z.size - width + 1, width)
    if starts.size < 3:
        return np.zeros((1, 1)), np.zeros((1, 1), bool)

    def sums(values: Array | float) -> Array:
        used = np.where(usable & (distance > 0), values, 0.0)
        return np.add.reduceat(used[:, : starts[-1] + width], starts, axis=1)

    bins = sums(1.0)
    mean, echo = sums(signal.value) / bins, sums(air) / bins
    noise = np.sqrt(sums(signal.variance) * signal.correlated_bins) / bins
    noise = np.hypot(noise, sums(signal.errors["background"]) / bins)
    parts, lag = np.arange(starts.size), round(_BEYOND / _DEPTH)
    level = np.fmax.accumulate(mean / echo, axis=1)[:, np.maximum(parts - lag, 0)]
    strongest = np.nan_to_num(mean).argmax(axis=1, keepdims=True)
    judged = (z[starts] > _ABOVE_CLOUD) & (parts >= strongest + lag)
    excess = np.where(judged, mean - _MOST_ECHO * np.maximum(level, 0) * echo, 0.0)
    # Before its peak a gated record has a baseline of its own, under which nothing is retrieved.
    departure = np.fmax(np.where(parts > strongest, -mean, 0.0), excess)
    seen = np.where(departure > _LIKELY * noise, departure, 0.0).max(axis=1, keepdims=True)
    return _HIDDEN * seen, np.any(departure > _SURE * noise, axis=1, keepdims=True)
