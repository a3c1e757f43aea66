"""Find thin layers of cloud or aerosol in the echo, where they show as bumps.

A bump is a slab's density over the mean of the two slabs beside it. Waves break before they make a
high one. In the stratosphere, where waves are small, a lower one is known by standing alone.
"""

import numpy as np

from xlidar.model.axes import bin_height
from xlidar.model.types import Array
from xlidar.numerics.running import first_true
from xlidar.uncertainty.profiles import Profiles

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
#: At these altitudes a bump is at least this high, which a cold lamina of the air is not.
_LEAST_BUMP = ((26e3, 32e3), (0.013, 0.028))
#: A lone one is this many times the rms of those in so deep a slab above.
_OVER_WAVES, _SLAB = 5.0, 10e3
#: In a station's own density, smoothing makes the noise look less than it is. A bump in the
#: mesosphere must there be this many times those around it.
_OVER_NOISE = 4.0
#: A layer's flanks reach about this far beyond the slab of its bump.
_FLANK = 1.5e3
#: Those of a thick one go on for as long as they make a dip of this depth.
_FAINT = 0.012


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
        for row, bottom, top in _bumps(cells, count, count * step, is_echo):
            found[row] |= (z >= bottom) & (z <= top)
    return found


class _Cells:
    """Running sums of a density, from which the mean over any depth follows."""

    def __init__(self, density: Profiles, z: Array, factor: int) -> None:
        self.z, self._factor = z.reshape(-1, factor).mean(axis=1), factor
        self._correlated = density.correlated_bins
        missing = np.isnan(density.value)
        parts = [density.value, density.variance]
        if missing.any():
            parts = [*(np.where(missing, 0.0, part) for part in parts), missing]
        sums = np.zeros((len(parts), len(missing), z.size + 1))
        for part, total in zip(parts, sums, strict=True):
            np.cumsum(part, axis=1, out=total[:, 1:])
        self._sums = sums[..., ::factor]

    def slabs(self, count: int, stride: int) -> tuple[Array, Array, Array]:
        """For `count` cells from every `stride`-th on: the sum, its variance, and the altitude."""
        value, variance, *missing = self._sums[..., count::stride] - self._sums[..., :-count:stride]
        for bins in missing:
            value[bins > 0.5] = np.nan
        variance *= min(self._correlated, count * self._factor)
        z = (self.z[: self.z.size - count + 1 : stride] + self.z[count - 1 :: stride]) / 2
        return value, variance, z


def _bumps(
    cells: _Cells, count: int, depth: float, is_echo: bool
) -> list[tuple[int, float, float]]:
    """The profile, the bottom and the top of each bump that air cannot have made."""
    stride = count // 4 if count % 4 == 0 else 1
    value, variance, z = cells.slabs(count, stride)
    lag = count // stride
    if z.size <= 2 * lag:
        return []
    z, bump = z[lag:-lag], value[:, : -2 * lag] + value[:, 2 * lag :]
    np.divide(value[:, lag:-lag], np.abs(bump, out=bump), out=bump)
    bump *= 2
    bump -= 1
    lamina, is_low = np.interp(z, *_LEAST_BUMP), z < _STRATOSPHERE
    of_waves = np.maximum(np.interp(z, *_OF_WAVES) * depth, lamina)
    # Of a layer at the start of the data, only the dip above it shows.
    deepest = np.where(is_low & (depth < 0.7 * _DEPTHS[-1]), 1 / (1 + of_waves) - 1, -np.inf)
    least = np.where(
        is_low,
        lamina,
        np.where(z < _HIGHEST, of_waves, np.inf),
    )
    row, place = np.nonzero((bump > least) | (bump < deepest))

    height, beside = bump[row, place], abs(value[row, place] + value[row, place + 2 * lag]) / 2
    noise = variance[row, place + lag] + (variance[row, place] + variance[row, place + 2 * lag]) / 4
    noise = _SIGNIFICANT * np.sqrt(noise) / beside
    is_layer = (height - noise > of_waves[place]) | (height + noise < deepest[place])
    slab, clear = round(_SLAB / depth * lag), 2 * lag + lag // 2
    is_lone = is_low[place] & ~is_layer & (height > noise) & _has_dips(bump, row, place, lag)
    if is_lone.any():
        above = _rms(bump, row[is_lone], place[is_lone], clear + np.arange(slab))
        is_layer[is_lone] = height[is_lone] > _OVER_WAVES * above
    if not is_echo:
        around = _rms(bump, row, place, np.r_[-clear - np.arange(slab // 2), clear : clear + slab])
        is_layer &= is_low[place] | ~(height < _OVER_NOISE * around)
    row, place, is_bump = row[is_layer], place[is_layer], height[is_layer] > 0
    reach = 0.7 * depth + _FLANK
    bottom, top = z[place] + np.where(is_bump, [[-reach], [reach]], [[-1.5 * depth], [depth / 2]])
    if depth >= 0.7 * _DEPTHS[-1] and row.size:
        in_dip = _beside(bump, row, place, np.arange(slab + lag)) < -_FAINT
        end = first_true(~in_dip & np.logical_or.accumulate(in_dip, axis=1))[:, 0]
        is_thick = is_low[place] & in_dip.any(axis=1)
        top = np.maximum(top, is_thick * (z[place] + end * depth / lag))
    return list(zip(row, bottom, top, strict=True))


def _beside(bump: Array, row: Array, place: Array, offsets: Array) -> Array:
    """The bumps at these offsets from each place; NaN beyond the data."""
    columns = place[:, None] + offsets
    inside = (columns >= 0) & (columns < bump.shape[1])
    return np.where(inside, bump[row[:, None], columns * inside], np.nan)


def _rms(bump: Array, row: Array, place: Array, offsets: Array) -> Array:
    """NaN where they are too few to tell."""
    squares = _beside(bump, row, place, offsets) ** 2
    count = np.isfinite(squares).sum(axis=1)
    return np.where(count >= 3, np.sqrt(np.nansum(squares, axis=1) / count), np.nan)


def _has_dips(bump: Array, row: Array, place: Array, lag: int) -> Array:
    """Whether a bump has the dip on either side that a layer leaves, as far as there are data."""
    beneath, above = _beside(bump, row, place, np.array([-lag, lag])).T / bump[row, place]
    return (above < -0.1) & ~(beneath > -0.1)
