"""The share of the beam that each channel of a simulated lidar sees."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xlidar.model import arguments as kinds
from xlidar.model.types import Array
from xlidar.simulate.detectors import by_channel_in_si


def full_overlap_range(
    overlap: Any, labels: Sequence[str] | None, preset: float | Mapping[str, float]
) -> Array:
    """A user's argument as a range for each channel: True is the preset's, False or None is 0."""
    if overlap is None or isinstance(overlap, bool | np.bool_):
        overlap = preset if overlap else 0.0
    return by_channel_in_si(overlap, labels, kinds.DEPTH, "overlap")


def overlap_function(distance: Array, full: Array) -> Array:
    """A smooth rise from 0 at the lidar to 1 at the range `full`, on ``(channel, distance)``."""
    return np.asarray(np.sin(np.pi / 2 * distance / np.maximum(full[:, None], distance)) ** 2)
