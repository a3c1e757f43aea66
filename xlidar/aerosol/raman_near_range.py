"""Where a Raman lidar's overlap is complete, as its extinction and backscatter show it."""

from dataclasses import dataclass

import numpy as np

from xlidar.aerosol.ansmann import Doubts, Echoes, Estimate, within
from xlidar.aerosol.overlap import Overlap, at_bin
from xlidar.model.types import Array
from xlidar.numerics.running import first_true, last_true, running_mean, running_sum

#: Backscatter is used from this share of the Raman signal's greatest, relative to clean air's.
LEAST_OVERLAP = 0.2
#: Less extinction than this lidar ratio gives shows an overlap that still rises, within this range.
LEAST_RATIO, _FURTHEST = 10.0, 8e3
#: So does less than this share of the lidar ratio further out.
_LEAST_SHARE = 0.8
#: Its tail is doubted for as far again, but at most for this length.
_LONGEST_TAIL = 1.5e3


def _is_near(echoes: Echoes) -> Array:
    """The bins in which the signal may still rise. Behind a gate, they reach further out."""
    air = echoes.air
    received = np.where(echoes.strong, echoes.raman.mean * air.echo / air.distance**2, 0.0)
    peak = at_bin(air.distance, received.argmax(axis=1, keepdims=True))
    return air.distance < np.maximum(_FURTHEST, peak + _FURTHEST / 2)


def has_begun(echoes: Echoes) -> Array:
    """The bins from which the telescope sees enough of the beam to give a backscatter."""
    near = np.where(echoes.strong & _is_near(echoes), echoes.raman.mean, 0.0)
    first = first_true(near > LEAST_OVERLAP * near.max(axis=1, keepdims=True))
    return np.arange(near.shape[1]) >= first


@dataclass(frozen=True)
class NearRange:
    """Columns of the first bin whose window has full overlap, and of the first that is sure."""

    first: Array
    sure: Array
    #: Whether the elastic channel's overlap is seen to be complete later than the Raman one's.
    unequal: Array

    @classmethod
    def of(
        cls,
        half: Array,
        doubts: Doubts,
        overlap: Overlap,
        echoes: Echoes,
        extinction: Estimate,
        backscatter: Estimate,
        valid: Array,
    ) -> "NearRange":
        """From what the user has stated, and else from the profiles."""
        distance, lowest = echoes.air.distance, first_true(valid)
        window_start = distance[:, np.maximum(np.arange(half.size) - half, 0)]
        near = valid & _is_near(echoes)
        shared_from = _end_of_negative(backscatter, near & echoes.is_calibrated())
        if overlap.full is not None:
            first = first_true(valid & (window_start >= overlap.full - 1e-3))
            further = np.zeros((1, 1))
        else:
            least = LEAST_RATIO * np.nan_to_num(np.maximum(backscatter.value, 0))
            first = _end_of_rise(echoes, extinction, least, valid, near)
            if (rose := first > lowest).any():
                clear = near & ~within(echoes.cloud, half)
                in_haze = _end_in_haze(echoes, extinction, backscatter, clear, first)
                # The window itself smears the end of the rise by half its length.
                in_haze = np.where(in_haze > first + at_bin(half[None], first), in_haze, first)
                of_tail = _end_of_tail(half, doubts, echoes, extinction, least, clear, first)
                first = np.where(rose, np.maximum(in_haze, of_tail), first)
            first = np.maximum(first, shared_from)
            further = np.minimum(at_bin(distance, first), _LONGEST_TAIL) * (first > lowest)
        further = further if overlap.further is None else overlap.further
        first = np.maximum(first, first_true(window_start >= overlap.nearest))
        sure = first_true(distance >= at_bin(distance, first) + further - 1e-3)
        return cls(first, np.maximum(sure, first), shared_from > 0)

    def extinction_error(self, echoes: Echoes, extinction: Estimate, valid: Array) -> Array:
        """What the overlap may take from it: a tail, and all that is negative under that."""
        distance = echoes.air.distance
        reach = at_bin(distance, self.sure)
        tail = np.maximum(1 - distance / reach, 0) / reach / 2 / (1 + echoes.share)
        under = valid & (np.arange(valid.shape[1]) < self.first)
        return np.hypot(tail, under * np.maximum(-extinction.value, 0))


def _end_of_rise(
    echoes: Echoes, extinction: Estimate, least: Array, valid: Array, near: Array
) -> Array:
    """The first bin with the `least` extinction that its backscatter asks for."""
    enough = extinction.value + 2 * extinction.error > least
    signal = np.where(near, echoes.raman.mean, 0.0)
    # Not under the peak: a signal that is still to rise has not had its full overlap.
    risen = np.maximum.accumulate(signal, axis=1) > 0.9 * signal.max(axis=1, keepdims=True)
    return first_true(valid & enough & risen)


def _end_in_haze(
    echoes: Echoes, extinction: Estimate, backscatter: Estimate, clear: Array, first: Array
) -> Array:
    """In haze the signal falls while the overlap still rises. The lidar ratio then rises too."""
    distance, index = echoes.air.distance, np.arange(clear.shape[1])
    surely = (extinction.value - 2 * extinction.error) / (backscatter.value + 2 * backscatter.error)
    surely = np.where(clear & (backscatter.value > 5 * backscatter.error), surely, 0.0)
    ahead = index + (np.minimum(distance, _LONGEST_TAIL) / echoes.bin_length).astype(int)
    least = _LEAST_SHARE * at_bin(surely, ahead) * (backscatter.value - 2 * backscatter.error)
    lacks = clear & (extinction.value + 2 * extinction.error < least)
    return first_true(~lacks & (index >= first))


def _end_of_tail(
    half: Array,
    doubts: Doubts,
    echoes: Echoes,
    extinction: Estimate,
    least: Array,
    clear: Array,
    first: Array,
) -> Array:
    """A slow tail shows only in the mean extinction over a greater depth."""
    wide = round(_LONGEST_TAIL / 2 / np.max(echoes.bin_length))
    judged = clear & (np.arange(half.size) >= first)
    excess, noise = (
        running_mean(np.where(judged, values, np.nan), wide)
        for values in (extinction.value - least, extinction.noise + extinction.shared)
    )
    noise = noise * np.minimum(2 * half / np.maximum(running_sum(judged, wide), 1), 1)
    lacks = excess + 4 * np.sqrt(noise) + echoes.false_slope(doubts) < 0
    return np.maximum(first, last_true(lacks & judged))


def _end_of_negative(backscatter: Estimate, near: Array) -> Array:
    """The end of a negative backscatter that starts at the lidar; 0 if there is none."""
    lowest, index = first_true(near), np.arange(near.shape[1])
    end = first_true(near & (backscatter.value > -backscatter.error) & (index >= lowest))
    is_negative = at_bin(backscatter.value + 4 * backscatter.error, lowest) < 0
    return np.where(is_negative & (end < index.size), end, 0)
