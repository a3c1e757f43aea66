"""Test the far end of a record for the slope that a detector's tail gives its background."""

from typing import NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row
from xlidar.numerics.least_squares import add_products, solve
from xlidar.signal.subtract_background.record import Records, sums

#: The test runs on means over this depth, from this altitude up, and needs so many of them.
_FROM, _DEPTH, _LEAST_PARTS = 90e3, 6e3, 4
#: The decay length with which a tail is sought, and continued downward.
_DECAY = 20e3
#: How well the echo up there is known: its level, and each part beside that.
_ECHO_LEVEL, _ECHO_SHAPE = 2.0, 0.4
#: In standard deviations, which noise exceeds in 1 of 700 profiles; and for the rarer undershoot.
_SIGNIFICANT, _UNDERSHOOT = 3.0, -4.0
#: A tail is flagged above this altitude, where it exceeds this share of the signal. It then moves
#: the temperature by about half a kelvin.
_FLAGGED_FROM, _HARMLESS = 20e3, 5e-4


class Tail(NamedTuple):
    """The shape of a tail in each bin, and the bins at the edges of the parts that are tested."""

    shape: Array
    edges: Array

    @classmethod
    def on(cls, z: Array) -> "Tail":
        """For these altitudes."""
        starts = np.flatnonzero(np.diff(np.maximum((z - _FROM) // _DEPTH, -1), prepend=-1))
        return cls(np.exp((_FROM - z) / _DECAY), np.r_[starts, z.size])


def tails(records: Records, tail: Tail, implied: Array) -> Array:
    """A column of each profile's tail, as a factor of its shape; 0 where none stands out."""
    amplitude = np.zeros((len(implied), 1))
    if tail.edges.size > _LEAST_PARTS:
        _find_tails(records, tail, implied, out=amplitude)
    return amplitude


def spoilt(records: Records, tail: Tail, amplitude: Array, level: Array) -> Array:
    """The bins from the first at which a constant background's `level` leaves a harmful tail."""
    found = np.zeros(records.value.shape, bool)
    for p in np.flatnonzero(amplitude):
        window = slice(*records.bins[p, 1:])
        left = amplitude[p] * (tail.shape - tail.shape[window][records.usable[p, window]].mean())
        harmful = np.abs(left) > _HARMLESS * (records.value[p] - level[p])
        found[p] = np.logical_or.accumulate(harmful & (records.z >= _FLAGGED_FROM))
    return found


@kernel
def _find_tails(records: Records, tail: Tail, implied: Array, out: Array) -> None:
    count = tail.edges.size - 1
    # For each part: the terms of a constant, the tail and the echo; the counts; their weight.
    parts, normal = np.zeros((5, count)), np.zeros((3, 4))
    for p in range(len(out)):
        if records.bins[p, 2] == 0:
            continue
        value, variance, usable = records.value[p], records.variance[p], records.usable[p]
        air, echo = row(records.air, p), 0.0 if np.isnan(implied[p]) else implied[p]
        all_bins = all_variance = 0.0
        for k in range(count):
            low, high = tail.edges[k], tail.edges[k + 1]
            bins, total, noise, of_air, shape = sums(
                value, variance, air, tail.shape, usable, low, high
            )
            parts[0, k], parts[1, k], parts[2, k] = bins, shape, echo * of_air
            parts[3, k], parts[4, k] = total - echo * of_air, noise
            all_bins, all_variance = all_bins + bins, all_variance + noise
        weighed = 0
        for k in range(count):
            # A part with few photons understates its own variance.
            usual, rough = parts[0, k] * all_variance / all_bins, _ECHO_SHAPE * parts[2, k]
            noise = parts[4, k] if parts[4, k] > usual else usual
            noise = noise * records.correlated_bins + rough * rough
            parts[4, k] = 1 / noise if noise > 0 else 0.0
            weighed += parts[4, k] > 0
        normal.fill(0.0)
        normal[2, 2] = 1 / _ECHO_LEVEL**2
        add_products(parts[:3], parts[:4], parts[4], np.int64(0), normal)
        solve(normal, len(normal))
        score = normal[1, 3] / np.sqrt(normal[1, 1])
        if weighed >= _LEAST_PARTS and (score > _SIGNIFICANT or score < _UNDERSHOOT):
            out[p, 0] = normal[1, 3]
