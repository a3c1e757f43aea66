"""Choose the bins of each channel that the forward model can explain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xlidar.atmosphere.optics import Optics, in_sodium_layer
from xlidar.model.flags import EXPLAINS_NAN, Flag
from xlidar.model.types import Array
from xlidar.rayleigh.optimal_temperature import forward
from xlidar.rayleigh.optimal_temperature.settings import Settings
from xlidar.uncertainty.profiles import Profiles

#: With one of these, `density` has found nothing to work on.
_USELESS = (Flag.NO_SIGNAL | Flag.CHANNELS_SWAPPED).value
#: No bin is used at or under one with these.
_SHUT = (Flag.INCOMPLETE_OVERLAP | Flag.SATURATED).value
_LEAST_BINS = 8


class Channel(NamedTuple):
    """One channel of one profile."""

    counts: Array
    #: The variance that the counts state, and the flags that `density` gives them.
    variance: Array
    flag: Array
    #: Whether the user, the kind of detection and the wavelength allow each bin.
    allowed: Array


def usable_bins(channels: Sequence[Channel]) -> list[Array]:
    """For each channel, whether each bin is used.

    A channel starts where its gate is open and its counter is nearly linear. The one that then
    starts lowest also keeps the bins under that, for no other could serve there.
    """
    opened = [_open(channel) for channel in channels]
    linear = [
        used & _above_all(channel.flag & Flag.HIGH_COUNT_RATE.value != 0, among=used)
        for channel, used in zip(channels, opened, strict=True)
    ]
    starts = [
        used.argmax() if used.any() else used.size + (not one.any())
        for used, one in zip(linear, opened, strict=True)
    ]
    lowest = int(np.argmin(np.array(starts)))
    linear[lowest] = opened[lowest]
    return [used & (used.sum() >= _LEAST_BINS) for used in linear]


def _open(channel: Channel) -> Array:
    used = channel.allowed & np.isfinite(channel.counts)
    # Counts under zero have lost their background, and with it their noise.
    if (channel.flag & _USELESS).any() or (channel.counts[used] < 0).any():
        return np.zeros(used.size, bool)
    return used & _above_all(channel.flag & _SHUT != 0, among=used)


def _above_all(bad: Array, among: Array) -> Array:
    return ~np.logical_or.accumulate((bad & among)[::-1])[::-1]


class Detector(NamedTuple):
    """What is given of a channel, for all profiles of a kernel."""

    flag: Array
    distance: Array
    exposure: Array
    analog: Array
    bottom: Array
    dead_time: Array
    dead_time_uncertainty: Array


class Used(NamedTuple):
    """A channel of one profile, in the bins that are used."""

    number: int
    bins: Array
    counts: Array
    flag: Array
    #: The variance of the counts over their mean: 1, unless they are no plain sums.
    dispersion: float
    dead_time: float
    dead_time_uncertainty: float
    receiver: forward.Receiver


class Batch:
    """One channel of all profiles of a kernel."""

    def __init__(
        self, settings: Settings, count: int, counts: Profiles, detector: Detector, optics: Optics
    ) -> None:
        self.settings, z, fine = settings, settings.altitude, settings.grid.fine

        def rows(values: Array, size: int = 1) -> Array:
            return np.broadcast_to(values, (count, size))

        allowed = (z >= detector.bottom - 1e-3) & ~in_sodium_layer(optics.wavelength, z)
        allowed = allowed & ~detector.analog & ((detector.exposure > 0) | (detector.dead_time == 0))
        self._channels = [
            rows(values, z.size)[:, settings.first :]
            for values in (counts.value, counts.variance, counts.flag | detector.flag, allowed)
        ]
        self._correlated_bins = counts.correlated_bins
        distance = np.array([_along_beam(fine, z, one) for one in detector.distance])
        self._on_fine = [
            rows(one, fine.size) for one in (distance, optics.ozone_depth(fine, distance))
        ]
        numbers = (optics.mass_extinction, detector.exposure[:, -1:], *detector[-2:])
        self._numbers = np.hstack([rows(one) for one in numbers])

    def channel(self, row: int) -> Channel:
        """Of one profile."""
        return Channel(*(values[row] for values in self._channels))

    def used(self, row: int, index: int, channel: Channel, bins: Array) -> Used:
        """The same in these bins."""
        extinction, exposure, dead_time, uncertainty = self._numbers[row].tolist()
        distance, ozone_depth = (values[row] for values in self._on_fine)
        to_bins = self.settings.grid.to_bins[np.flatnonzero(bins)]
        receiver = forward.Receiver(
            distance, ozone_depth, extinction, exposure, self.settings.counter, to_bins
        )
        counts = channel.counts[bins]
        dispersion = np.nansum(channel.variance[bins]) / counts.sum() * self._correlated_bins
        return Used(
            index, bins, counts, channel.flag[bins], dispersion, dead_time, uncertainty, receiver
        )


def _along_beam(fine: Array, z: Array, distance: Array) -> Array:
    """The range at other altitudes, which may lie a little outside the data."""
    slope = (distance[-1] - distance[0]) / (z[-1] - z[0])
    return np.maximum(np.interp(fine, z, distance - slope * z) + slope * fine, 1.0)


def why_unused(channels: Sequence[Channel]) -> int:
    """Why no channel could be used: what all bins of some channel say."""
    said = (
        np.bitwise_and.reduce(one.flag[one.flag & Flag.OUTSIDE_RANGE.value == 0])
        for one in channels
    )
    known = [bits & EXPLAINS_NAN for bits in said if bits != -1]
    return int(np.bitwise_or.reduce([0, *known])) or Flag.NO_SIGNAL.value


def by_channel(used: Sequence[Used], values: Array) -> list[Array]:
    """Values for the bins of all channels, split."""
    return np.split(values, np.cumsum([one.counts.size for one in used])[:-1])
