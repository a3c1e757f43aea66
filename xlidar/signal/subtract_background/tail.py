"""Test the far end of a record for the slope that a detector's tail gives its background."""

import numpy as np

from xlidar.model.types import Array
from xlidar.uncertainty.profiles import Profiles

#: The test runs on means over this depth, from this altitude up, and needs so many of them.
FROM, _DEPTH, _LEAST_PARTS = 90e3, 6e3, 4
#: The decay length with which a tail is sought, and continued downward.
_DECAY = 20e3
#: How well the echo up there is known: its level, and each part beside that.
_ECHO_LEVEL, _ECHO_SHAPE = 2.0, 0.4
#: In standard deviations, which noise exceeds in 1 of 700 profiles; and for the rarer undershoot.
_SIGNIFICANT, _UNDERSHOOT = 3.0, -4.0


def drift(counts: Profiles, usable: Array, echo: Array, z: Array) -> Array | None:
    """The tail of each profile on all of `z`, 0 where none stands out; None if that holds for all.

    `counts`, `usable` and the expected `echo` are those of the bins from `FROM` up.
    """
    far = z[z.size - usable.shape[1] :]
    starts = np.flatnonzero(np.diff((far - FROM) // _DEPTH, prepend=-1))
    if len(starts) < _LEAST_PARTS:
        return None

    def sums(values: Array) -> Array:
        return np.add.reduceat(np.where(usable, values, 0.0), starts, axis=1)

    bins, value, variance = sums(np.ones(1)), sums(counts.value), sums(counts.variance)
    air, tail = sums(echo), sums(np.exp((FROM - far) / _DECAY))
    # A part with few photons understates its own variance.
    usual = variance.sum(axis=1, keepdims=True) / bins.sum(axis=1, keepdims=True)
    variance = np.maximum(variance, bins * usual) * counts.correlated_bins
    weights = np.nan_to_num(1 / (variance + (_ECHO_SHAPE * air) ** 2), posinf=0.0)
    terms = np.stack([bins, tail, air], axis=1)
    weighted = terms * weights[:, None]
    normal = weighted @ terms.transpose(0, 2, 1) + np.diag([0, 0, _ECHO_LEVEL**-2])
    enough = (np.count_nonzero(weights, axis=1) >= _LEAST_PARTS) & np.isfinite(normal).all((1, 2))
    covariance = np.linalg.inv(np.where(enough[:, None, None], normal, np.eye(3)))
    amplitude = (covariance @ weighted @ (value - air)[..., None])[:, 1]
    score = amplitude / np.sqrt(covariance[:, 1, 1:2])
    stands_out = enough[:, None] & ((score > _SIGNIFICANT) | (score < _UNDERSHOOT))
    if not stands_out.any():
        return None
    return np.where(stands_out, amplitude, 0.0) * np.exp((FROM - z) / _DECAY)
