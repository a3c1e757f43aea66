"""Find the altitude from which a gated or chopped channel is fully open."""

from dataclasses import replace

import numpy as np

from xlidar.model.axes import bin_height
from xlidar.model.types import Array
from xlidar.numerics.running import first_true, last_true, running_mean
from xlidar.uncertainty.profiles import Profiles

#: A gate is sought from this far under the lowest altitude wanted, and up to this altitude.
_UNDER, _HIGHEST = 10e3, 65e3
#: A bin is shut if it has under this share of the echo in each of two slabs of air above it.
#: Two, since a cloud may brighten one.
_SHUT, _SLABS = 0.35, (3e3, 8e3, 13e3)
_SIGNIFICANT = 4.0
#: Fine bins are averaged over this depth.
_DEPTH = 300.0
#: From half open to 80 % is at least this share of the way from there to 0.5 % shut: 0.48 for an
#: error function, and 0.25 for an exponential. Real air would hide any later point of the ramp.
_SHARE_OF_REST = 0.2
#: Neither part of a ramp is followed further than this: real air departs as much from the model.
_LONGEST = 9.5e3
#: A record that starts on a ramp rises by more than this in a metre, and loses at least this depth.
_STEEPEST, _UNSEEN_REST = 3e-5, 3e3


def first_open_bin(signal: Profiles, air: Array, z: Array, bottom: float) -> Array:
    """A column of each profile's first fully open bin; 0 where no gate shows.

    `air` is the echo of a model atmosphere on any scale.
    """
    start, stop = np.searchsorted(z, [bottom - _UNDER, _HIGHEST + _SLABS[-1]])
    step = bin_height(z)
    if stop - start < _SLABS[-1] / step + 2:
        return np.zeros((len(signal.value), 1), int)
    air = air[:, start:stop]
    part = replace(signal, errors={}).cropped(slice(start, stop)).scaled(1 / air)
    value, variance, half_width = part.value, part.variance, round(_DEPTH / 2 / step - 0.01)
    if half_width:
        value, variance = (running_mean(a, half_width) + 0 * value for a in (value, variance))
        variance = variance * min(part.correlated_bins / (2 * half_width + 1), 1)
    at_most, index = value + _SIGNIFICANT * np.sqrt(variance), np.arange(stop - start)

    shut = last_true(_is_shut(part, at_most, step))
    # The signal peaks while the last of the ramp still balances the fall of the air.
    above = (index > shut) & np.isfinite(value)
    first = first_true(above)
    peak = np.where(above, value * air, -np.inf).argmax(axis=1, keepdims=True)
    longest = round(_LONGEST / step)
    limit = np.minimum(first + longest, index[-1] - 1)
    plateau = np.clip(peak + 2 * (peak - first) + 2 * half_width + 1, 0, limit)
    is_gated = (shut >= 0) | _starts_on_ramp(value, at_most, first, step)
    if not is_gated.any():
        return np.zeros(is_gated.shape, int)
    opened = _end_of_ramp(value, at_most, first, plateau, longest)
    if (is_gated & (opened > plateau)).any():  # that level was still on the ramp
        opened = _end_of_ramp(value, at_most, first, np.clip(opened, plateau, limit), longest)
    rest = np.minimum(first + round(_UNSEEN_REST / step), index[-1] - 1)
    opened = np.where(shut < 0, np.maximum(opened, rest), opened)
    # A sharp gate may cut through one bin.
    here, noise = (np.take_along_axis(a, opened, axis=1) for a in (value, variance))
    cut = here + 2 * np.sqrt(noise) < 0.992 * np.take_along_axis(value, opened + 1, axis=1)
    return np.where(is_gated, start + opened + cut, 0)


def _starts_on_ramp(value: Array, at_most: Array, first: Array, step: float) -> Array:
    """Whether the first kilometre rises as air does not, to a level that lasts."""
    lag = max(round(1e3 / step), 1)
    places = np.minimum(first + lag * np.array([0, 1, 3, 5]), value.shape[1] - 1)
    start, higher = np.take_along_axis(at_most, places[:, :1], 1), places[:, 1:]
    least = np.take_along_axis(2 * value - at_most, higher, 1)
    rises = least[:, :1] > start * (1 + _STEEPEST * lag * step)
    return rises & (least[:, 1:] > (start + least[:, :1]) / 2).all(axis=1, keepdims=True)


def _end_of_ramp(value: Array, at_most: Array, first: Array, plateau: Array, longest: int) -> Array:
    """The bin from which the gate is open, by how the echo rises to its best up to `plateau`."""
    index = np.arange(value.shape[1])
    at_least = np.where(index == plateau, value, 2 * value - at_most)
    at_least = np.where((index >= first) & (index <= plateau) & (at_least > 0), at_least, 0.0)
    best, level = at_least.argmax(axis=1, keepdims=True), at_least.max(axis=1, keepdims=True)
    half, most, nearly = (
        np.maximum(last_true((index < best) & (at_most < share * level)) + 1, first)
        for share in (0.5, 0.8, 0.9)
    )
    width = np.where(most > half, most - half + 0.6, 0)  # each end is known only to a bin
    rest = np.minimum(width / _SHARE_OF_REST, longest).astype(int)
    return np.minimum(np.maximum(most + rest, np.minimum(nearly, most + 1)), index[-1] - 1)


def _is_shut(ratio: Profiles, at_most: Array, step: float) -> Array:
    """For the bins that have both slabs above them."""
    near, middle, far = (max(round(depth / step), i + 1) for i, depth in enumerate(_SLABS))
    size = max(at_most.shape[1] - far, 0)
    sums, variances = (
        np.cumsum(np.where(np.isnan(ratio.value), 0.0, a), axis=1)
        for a in (ratio.value, ratio.variance * ratio.correlated_bins)
    )

    def at_least(low: int, high: int) -> Array:
        total, variance = (a[:, high:][:, :size] - a[:, low:][:, :size] for a in (sums, variances))
        return (total - _SIGNIFICANT * np.sqrt(np.maximum(variance, 0))) / (high - low)

    level = np.minimum(at_least(near, middle), at_least(middle, far))
    return (level > 0) & (at_most[:, :size] < _SHUT * level)
