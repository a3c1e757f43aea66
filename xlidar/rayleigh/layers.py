"""Find thin layers of cloud or aerosol in the echo, where they show as bumps.

A bump is a slab's density over the mean of the two slabs beside it. Waves break before they make a
high one. In the stratosphere, where waves are small, a lower one is known by standing alone.
"""

import numpy as np

from xlidar.model.axes import bin_height
from xlidar.model.profiles import Profiles
from xlidar.model.types import Array

#: Layers are sought from this far under the lowest altitude wanted, since they reach up into it.
UNDER = 7e3
#: Noctilucent clouds lie under the first, and stratospheric ones under the second.
_HIGHEST, _STRATOSPHERE = 88e3, 40e3
#: Fine bins are joined to cells of about this depth, and cells to slabs of these depths.
_CELL, _DEPTHS = 300.0, (600.0, 1200.0, 2400.0)
#: The fall of the density is taken out with this; a wrong value enters only with its square.
_SCALE_HEIGHT = 6.2e3
#: At these altitudes, the highest bump of air for each metre of a slab. The first is that of a wave
#: with the adiabatic lapse rate; higher up, waves that break pass that rate.
_OF_WAVES = ((35e3, 45e3, 65e3), (2.7e-5, 4.5e-5, 6e-5))
_SIGNIFICANT = 3.8
#: A lone bump is at least this high, and this many times the rms of those in so deep a slab above.
_LEAST_BUMP, _OVER_WAVES, _SLAB = 0.01, 5.0, 10e3
#: In a station's own density, smoothing makes the noise look less than it is. A bump in the
#: mesosphere must there be this many times those around it.
_OVER_NOISE = 4.0
#: A layer's flanks reach about this far beyond the slab of its bump.
_FLANK = 1.5e3


def in_layer(density: Profiles, z: Array, *, is_echo: bool) -> Array:
    """Whether each bin lies in a layer. The density may be on any scale."""
    found = np.zeros(density.value.shape, bool)
    factor = max(round(_CELL / bin_height(z)), 1)
    stop = int(np.searchsorted(z, _HIGHEST + 1.5 * _DEPTHS[-1])) // factor * factor
    if stop < 8 * factor:
        return found
    level = density.cropped(slice(stop)).scaled(np.exp((z[:stop] - z[0]) / _SCALE_HEIGHT))
    cells = _Cells(level, z[:stop], factor)
    step = bin_height(cells.z)
    for count in sorted({max(round(depth / step), 1) for depth in _DEPTHS}):
        for row, middle, reach in _bumps(cells, count, count * step, is_echo):
            found[row] |= np.abs(z - middle) <= reach
    return found


class _Cells:
    """Running sums of a density, from which the mean over any depth follows."""

    def __init__(self, density: Profiles, z: Array, factor: int) -> None:
        self.z, self._factor = z.reshape(-1, factor).mean(axis=1), factor
        self._correlated = density.correlated_bins
        missing = np.isnan(density.value)
        parts = np.where(missing, 0.0, [density.value, density.variance, ~missing])
        sums = np.zeros((3, len(missing), z.size + 1))
        np.cumsum(parts, axis=-1, out=sums[..., 1:])
        self._sums = sums[..., ::factor]

    def means(self, count: int, stride: int) -> tuple[Array, Array, Array]:
        """Over `count` cells from every `stride`-th on: density, its variance, and altitude."""
        value, variance, present = self._sums[..., count::stride] - self._sums[..., :-count:stride]
        bins = count * self._factor
        z = (self.z[: self.z.size - count + 1 : stride] + self.z[count - 1 :: stride]) / 2
        value = np.where(present > bins - 0.5, value / bins, np.nan)
        return value, variance * (min(self._correlated, bins) / bins**2), z


def _bumps(cells: _Cells, count: int, depth: float, is_echo: bool) -> list[tuple[int, float, float]]:
    """The profile, the altitude and the reach of each bump that air cannot have made."""
    stride = count // 4 if count % 4 == 0 else 1
    value, variance, z = cells.means(count, stride)
    lag = count // stride
    if z.size <= 2 * lag:
        return []
    z, middle, beside = z[lag:-lag], value[:, lag:-lag], value[:, : -2 * lag] + value[:, 2 * lag :]
    beside /= 2
    noise = variance[:, lag:-lag] + (variance[:, : -2 * lag] + variance[:, 2 * lag :]) / 4
    noise = _SIGNIFICANT * np.sqrt(np.maximum(noise, 0))
    most = 1 + np.interp(z, *_OF_WAVES) * depth
    high = (middle - noise > most * np.abs(beside)) & (z < _HIGHEST)

    bump, slab = middle / beside - 1, round(_SLAB / depth * lag)
    low, clear = np.searchsorted(z, _STRATOSPHERE), 2 * lag + lag // 2
    for row, place in [] if is_echo else (np.argwhere(high[:, low:]) + np.array([0, low])).tolist():
        sides = bump[row, : max(place - clear, 0)][-slab // 2 :], bump[row, place + clear :][:slab]
        high[row, place] = not bump[row, place] < _OVER_NOISE * _rms(np.concatenate(sides))

    middle, beside, noise = middle[:, :low], beside[:, :low], noise[:, :low]
    weak = (bump[:, :low] > _LEAST_BUMP) & (middle - noise > beside) & ~high[:, :low]
    for row, place in np.argwhere(weak).tolist():
        calm = bump[row, place] > _OVER_WAVES * _rms(bump[row, place + clear :][:slab])
        high[row, place] = calm and _has_dips(bump[row], place, lag)
    found = [(row, z[place], 0.7 * depth + _FLANK) for row, place in np.argwhere(high).tolist()]
    if depth < _DEPTHS[-1] * 0.7:  # of a layer at the start of the data, only the dip above shows
        dips = np.argwhere(beside - noise > most[:low] * np.abs(middle)).tolist()
        found += [(row, z[place] - depth / 2, depth) for row, place in dips]
    return found


def _rms(bumps: Array) -> float:
    """NaN if they are too few to tell."""
    bumps = bumps[np.isfinite(bumps)]
    return float(np.sqrt(bumps @ bumps / bumps.size)) if bumps.size >= 3 else np.nan


def _has_dips(bump: Array, place: int, lag: int) -> bool:
    """Whether a bump has the dip on either side that a layer leaves, as far as there are data."""
    beneath, above = bump[[place - lag, min(place + lag, bump.size - 1)]] / bump[place]
    return bool(above < -0.1 and not (place >= lag and beneath > -0.1))
