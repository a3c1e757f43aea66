"""Find thin layers of cloud or aerosol in a density profile, where they show as bumps.

Under a bump the density falls more slowly than stable air allows. In the stratosphere, where waves
are small, a weaker bump is known by its shape.
"""

import numpy as np

from xlidar.atmosphere.standard import standard_temperature
from xlidar.model.axes import bin_height
from xlidar.model.profiles import Profiles
from xlidar.model.running import longest_run
from xlidar.model.types import Array
from xlidar.physics.constants import SPECIFIC_GAS_CONSTANT, STANDARD_GRAVITY

#: Noctilucent clouds lie under the first, and stratospheric ones under the second.
_HIGHEST, _STRATOSPHERE = 92e3, 40e3
#: Fine bins are joined to cells of about this depth; means over these depths are compared.
_CELL, _DEPTHS = 300.0, (600.0, 1200.0, 2400.0)
_SIGNIFICANT = 4.3
#: Air may be this much warmer than the standard, and at these altitudes its lapse rate these
#: multiples of the adiabatic: waves that break pass that rate, but not by much.
_WARMER, _STEEPEST = 30.0, ((45e3, 65e3), (1.5, 2.3))
#: A bump is at least this high, and this many times the rms of the waves in so deep a slab above.
_LEAST_BUMP, _OVER_WAVES, _SLAB = 0.012, 5.0, 10e3
#: A layer is marked from this far under its rising edge, to at least this far above that edge.
_BELOW, _ABOVE = 1e3, 2.5e3


def in_layer(density: Profiles, z: Array) -> Array:
    """Whether each bin lies in a layer. The density may be on any scale."""
    found = np.zeros(density.value.shape, bool)
    factor = max(round(_CELL / bin_height(z)), 1)
    stop = int(np.searchsorted(z, _HIGHEST)) // factor * factor
    if stop < 8 * factor:
        return found
    cells = _Cells(density.cropped(slice(stop)), z[:stop], factor)
    rising = np.zeros((len(found), cells.z.size), bool)
    for count in sorted({max(round(depth / bin_height(cells.z)), 1) for depth in _DEPTHS}):
        for row, first, last in (*_unstable(cells, count), *_bumps(cells, count)):
            rising[row, first:last] = True
    for row in np.flatnonzero(rising.any(axis=1)):
        while rising[row].any():
            first, last = (end.item() for end in longest_run(rising[row, None]))
            low, high = cells.z[first], cells.z[last - 1]
            found[row] |= (z >= low - _BELOW) & (z <= high + max(_ABOVE, high - low))
            rising[row, first:last] = False
    return found


class _Cells:
    """Running sums of a density from the top, from which the mean over any depth follows."""

    def __init__(self, density: Profiles, z: Array, factor: int) -> None:
        self.z, self._factor = z.reshape(-1, factor).mean(axis=1), factor
        self._correlated = density.correlated_bins
        missing = np.isnan(density.value)
        parts = np.where(missing, 0.0, [density.value, density.variance, ~missing])
        sums = np.zeros((3, len(missing), z.size + 1))
        np.cumsum(parts[..., ::-1], axis=-1, out=sums[..., -2::-1])
        self._sums = sums[..., ::factor]

    def means(self, count: int, stride: int) -> tuple[Array, Array, Array]:
        """Over `count` cells from every `stride`-th on: density, its variance, and altitude."""
        value, variance, present = self._sums[..., :-count:stride] - self._sums[..., count::stride]
        bins = count * self._factor
        z = (self.z[: self.z.size - count + 1 : stride] + self.z[count - 1 :: stride]) / 2
        value = np.where(present > bins - 0.5, value / bins, np.nan)
        return value, variance * (min(self._correlated, bins) / bins**2), z


def _unstable(cells: _Cells, count: int) -> list[tuple[int, int, int]]:
    """The profile and the cells of each pair of slabs whose density falls too little."""
    stride = count // 2 if count % 2 == 0 else 1
    value, variance, z = cells.means(count, stride)
    lag = count // stride
    if z.size <= lag:
        return []
    # Density falls by g / (R T) at a constant temperature, and by 2/7 less at the adiabatic rate.
    rate = STANDARD_GRAVITY / SPECIFIC_GAS_CONSTANT / (standard_temperature(z[lag:]) + _WARMER)
    most = np.exp(-rate * (1 - 2 / 7 * np.interp(z[lag:], *_STEEPEST)) * (z[lag:] - z[:-lag]))
    excess = value[:, lag:] - most * value[:, :-lag]
    limit = _SIGNIFICANT**2 * (variance[:, lag:] + most**2 * variance[:, :-lag])
    steep = (excess > 0) & (excess**2 > limit) & (value[:, lag:] > 0)
    return [(r, p * stride, p * stride + 2 * count) for r, p in np.argwhere(steep).tolist()]


def _bumps(cells: _Cells, count: int) -> list[tuple[int, int, int]]:
    """As `_unstable`, for bumps that stand alone, with a dip on either side as a layer leaves."""
    depth = count * bin_height(cells.z)
    if depth < _DEPTHS[1] * 0.7:
        return []
    stride = count // 2 if count % 2 == 0 else 1
    value, variance, z = cells.means(count, stride)
    lag, end = count // stride, np.searchsorted(z, _STRATOSPHERE + 2 * depth + _SLAB)
    level, noise = np.log(value[:, :end]), variance[:, :end] / value[:, :end] ** 2
    bump: Array = np.full(level.shape, np.nan)
    bump[:, lag:-lag] = level[:, lag:-lag] - (level[:, : -2 * lag] + level[:, 2 * lag :]) / 2
    high = (
        (bump > _LEAST_BUMP) & (bump**2 > 1.5 * _SIGNIFICANT**2 * noise) & (z[:end] < _STRATOSPHERE)
    )
    found = []
    for row, place in np.argwhere(high).tolist():
        height = bump[row, place]
        beside = bump[row, [place - lag, min(place + lag, bump.shape[1] - 1)]]
        waves = bump[row, place + 2 * lag :][: round(_SLAB / depth * lag)]
        waves = waves[np.isfinite(waves)]
        # The dip beneath may lie outside the data.
        dips = not beside[0] > -0.15 * height and beside[1] < -0.15 * height
        if dips and waves.size >= 3 and height > _OVER_WAVES * np.sqrt(np.mean(waves**2)):
            found.append((row, max(place * stride - count // 2, 0), place * stride + count))
    return found
