"""Find, in each profile, a window of clean air above the aerosol and clear of cloud."""

from dataclasses import dataclass

import numpy as np

from xlidar.aerosol.clouds import Clouds
from xlidar.aerosol.rayleigh_fit import RayleighFit
from xlidar.model.types import Array
from xlidar.numerics.running import running_sum
from xlidar.uncertainty.profiles import Profiles

#: The most noise that a window may have.
_WORST = 0.15
#: Windows start at least this high over the lidar, clear of the overlap.
_LOWEST = 1.5e3
#: They keep this far under a cloud, and over it, where light that was scattered twice lingers.
_UNDER_CLOUD, _OVER_CLOUD = 150.0, 300.0
#: From this height up, a window must be lower by so much for each metre to count as cleaner: a
#: share, since real air departs from a model's; and in noises, since a baseline may sag unseen.
_UPPER_AIR, _DEPARTURE, _SAG = 10e3, 5e-6, 1e-3


@dataclass(frozen=True)
class Window:
    """Columns of the first bin of each window and the one after its last; both 0 if none."""

    low: Array
    high: Array
    #: The backscatter, relative to the air's, that the noise could have hidden.
    hidden: Array

    def bins(self, size: int) -> Array:
        """Which of so many bins lie in it."""
        return (np.arange(size) >= self.low) & (np.arange(size) < self.high)

    def where(self, condition: Array, other: "Window | None" = None) -> "Window":
        """The window where a condition holds, and elsewhere another, or none."""
        other = other or Window(np.zeros(1, int), np.zeros(1, int), np.zeros(1))
        theirs = (other.low, other.high, other.hidden)
        ours = (self.low, self.high, self.hidden)
        return Window(*(np.where(condition, a, b) for a, b in zip(ours, theirs, strict=True)))


def clean_windows(
    ratio: Profiles, z: Array, height: Array, depth: float, clouds: Clouds
) -> tuple[Window, Window]:
    """The reference of each profile; and where cloud lies above that, a window over all of it.

    `ratio` is the signal over that of clean air. The reference lies in the lowest stretch between
    clouds that has a window which looks like clean air, and else under the lowest cloud.
    """
    step = z[1] - z[0]
    candidates = _Candidates.of(ratio, height, round(depth / step))
    count = np.array([[len(layers)] for layers in clouds.layers])
    edges = np.full((len(count), count.max() + 1, 2), z.size)
    edges[:, 0, 0] = 0
    for row, layers in enumerate(clouds.layers):
        for rank, layer in enumerate(layers):
            edges[row, rank, 1] = layer.start - np.ceil(_UNDER_CLOUD / step)
            edges[row, rank + 1, 0] = layer.stop + np.ceil(_OVER_CLOUD / step)
    reference = candidates.best(*edges[:, 0].T[..., None])
    over, settled = reference.where(np.zeros(count.shape, bool)), count == 0
    for rank in range(edges.shape[1] if count.any() else 0):
        window = candidates.best(*edges[:, rank].T[..., None]) if rank else reference
        clean = RayleighFit.of(ratio, window.bins(z.size), z).is_level
        over = window.where(clean & settled & (rank == count) & (rank > 0), over)
        reference = window.where(clean & ~settled, reference)
        settled = settled | clean
    return reference, over


@dataclass(frozen=True)
class _Candidates:
    """The window around each bin: the signal's level against clean air, its noise and its tilt."""

    half: int
    level: Array
    noise: Array
    tilt: Array
    whole: Array
    high_enough: Array
    departure: Array

    @classmethod
    def of(cls, ratio: Profiles, height: Array, bins: int) -> "_Candidates":
        half = max(bins // 4, 1)
        present = np.isfinite(ratio.value)
        index = np.arange(present.shape[1])
        under, over = np.maximum(index - half, 0), np.minimum(index + half + 1, index[-1])
        count, total, variance = (
            running_sum(np.where(present, values, 0.0), half)
            for values in (1.0, ratio.value, ratio.variance)
        )
        level = (total[:, under] + total[:, over]) / (count[:, under] + count[:, over])
        noise = np.sqrt((variance[:, under] + variance[:, over]) * ratio.correlated_bins)
        noise /= total[:, under] + total[:, over]
        for source in ratio.errors.keys() & {"background", "background_model"}:
            noise = np.hypot(noise, ratio.errors[source] / level)
        tilt = np.abs(total[:, over] / count[:, over] - total[:, under] / count[:, under]) / level
        whole = count[:, under] + count[:, over] > 3.6 * half
        high_enough = height[:, np.maximum(index - 2 * half, 0)] > _LOWEST
        departure = (_DEPARTURE + _SAG * noise) * np.maximum(height - _UPPER_AIR, 0)
        return cls(half, level, noise, tilt, whole & (level > 0), high_enough, departure)

    def best(self, low: Array, high: Array) -> Window:
        """The best window of each profile between two of its bins.

        Over all aerosol the signal is level against that of clean air, and lowest, since all of
        the aerosol has dimmed it. Of the windows that the noise cannot tell from that, the lowest
        wins.
        """
        half, level, noise = self.half, self.level, self.noise
        index = np.arange(level.shape[1])
        inside = (np.maximum(index - 2 * half, 0) >= low) & (index + 2 * half + 2 <= high)
        whole = self.whole & inside & (index + 2 * half + 1 <= index[-1])
        fair = whole & (noise < _WORST) & self.high_enough
        # Above the strongest layer, if the beam gets through it.
        surely = level * (1 - 3 * noise - self.departure)
        strongest = np.where(whole, surely, -np.inf).argmax(axis=1, keepdims=True)
        above = fair & (index >= strongest)
        fair = np.where(above.any(axis=1, keepdims=True), above, fair)
        # A slope beyond the noise's own is the edge of a layer.
        cost = np.where(fair, np.log(level) + 3 * np.maximum(self.tilt - 4 * noise, 0), np.inf)
        bound = np.where(fair, cost + 3 * noise + self.departure, np.inf)
        hidden = np.take_along_axis(noise, bound.argmin(axis=1, keepdims=True), 1)
        middle = (cost <= bound.min(axis=1, keepdims=True) + 1e-4).argmax(axis=1, keepdims=True)
        # That one may still touch the layer's edge, so move up by half a window if there is room.
        higher = np.minimum(middle + 2 * half, index[-1])
        floor = np.where(whole & (noise < _WORST), np.log(level) - 4 * noise, np.inf)
        as_good = np.take_along_axis(floor, higher, 1) <= np.take_along_axis(cost, middle, 1)
        middle = np.where(as_good, higher, middle)
        window = Window(np.maximum(middle - 2 * half, 0), middle + 2 * half + 2, 2 * hidden)
        return window.where(fair.any(axis=1, keepdims=True))
