"""Find thin layers of cloud or aerosol in the echo, where they show as bumps.

A bump is a slab's density over the mean of the two slabs beside it. Waves break before they make a
high one. In the stratosphere, where waves are small, a lower one is known by standing alone.
"""

from typing import Any, NamedTuple

import numpy as np

from xlidar.model.axes import bin_height
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row, step
from xlidar.numerics.totals import TOTALS, add_up
from xlidar.uncertainty.profiles import Profiles

#: Layers are sought from this far under the lowest altitude wanted, since they reach up into it.
_UNDER = 7e3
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
#: Those of a thick one go on while they make a dip of this depth, in slabs this deep.
_FAINT, _THICK = 0.012, 0.7 * _DEPTHS[-1]

#: For slabs of one depth: the bins in one and between two, the places from one to its neighbour
#: and in `_SLAB`, and the rows of `_PLACE` that are theirs.
_SCALE = np.dtype(
    [(name, np.int64) for name in ("bins", "stride", "lag", "slab", "first", "stop")]
    + [("depth", float)]
)
#: For each slab with two neighbours: the bumps that waves make, and those that need no look.
_PLACE = np.dtype([(name, float) for name in ("z", "of_waves", "least", "deepest")])


class LayerSearch(NamedTuple):
    """Where layers are sought on one grid, and what bumps air can make there."""

    start: int
    #: Takes out the fall of the density, in the bins that are searched.
    level: Array
    scales: Array
    places: Array
    is_echo: bool

    @classmethod
    def on(cls, z: Array, bottom: float, *, is_echo: bool) -> "LayerSearch":
        """For a retrieval that starts at `bottom`."""
        start = int(np.searchsorted(z, bottom - _UNDER))
        z = z[start:]
        factor = max(round(_CELL / bin_height(z)), 1)
        stop = int(np.searchsorted(z, _HIGHEST + 1.5 * _DEPTHS[-1])) // factor * factor
        cells = z[:stop].reshape(-1, factor).mean(axis=1)
        scales, places = [], np.empty(0, _PLACE)
        if cells.size >= 8:
            height = bin_height(cells)
            for count in sorted({max(round(depth / height), 1) for depth in _DEPTHS}):
                stride, depth = count // 4 if count % 4 == 0 else 1, count * height
                lag, first = count // stride, places.size
                lowest = np.arange(0, cells.size - count + 1, stride)[lag:-lag]
                middles = (cells[lowest] + cells[lowest + count - 1]) / 2
                places = np.concatenate([places, _places(middles, depth)])
                bins, slab = (count * factor, stride * factor), round(_SLAB / depth * lag)
                scales.append((*bins, lag, slab, first, places.size, depth))
        level = np.exp((z[:stop] - z[0]) / _SCALE_HEIGHT)
        return cls(start, level, np.array(scales, _SCALE), places, is_echo)


def _places(z: Array, depth: float) -> Array:
    places = np.empty(z.size, _PLACE)
    lamina, is_low = np.interp(z, *_LEAST_BUMP), z < _STRATOSPHERE
    of_waves = np.maximum(np.interp(z, *_OF_WAVES) * depth, lamina)
    places["z"], places["of_waves"] = z, of_waves
    places["least"] = np.where(is_low, lamina, np.where(z < _HIGHEST, of_waves, np.inf))
    # Of a layer at the start of the data, only the dip above it shows.
    places["deepest"] = np.where(is_low & (depth < _THICK), 1 / (1 + of_waves) - 1, -np.inf)
    return places


def in_layer(
    search: LayerSearch, signal: Profiles, distance: Array, opened: Array, z: Array
) -> Array:
    """Whether each altitude `z` lies in a layer, of those over where a gate has `opened`."""
    found, size = np.zeros((len(signal.value), z.size), bool), search.level.size
    to_level = distance[:, search.start : search.start + size] ** 2 * search.level
    out = (found, np.zeros(size + 1, TOTALS), np.empty(search.places.size))
    correlated = signal.correlated_bins
    _find_layers(search, signal.value, signal.variance, correlated, to_level, opened, z, out=out)
    return found


@kernel
def _find_layers(
    search: LayerSearch,
    signal: Array,
    variance: Array,
    correlated: float,
    to_level: Array,
    opened: Array,
    z: Array,
    out: tuple[Array, Array, Array],
) -> None:
    found, totals, room = out
    for p in range(opened.size):
        add_up(signal[p], variance[p], search.start, row(to_level, p), totals)
        for scale in search.scales:
            first, bins, stride = scale["first"], scale["bins"], scale["stride"]
            bumps = room[first : scale["stop"]]
            for k in range(bumps.size):
                # A gate's ramp would pass for the lower edge of a layer.
                is_open = search.start + k * stride >= opened[p]
                bumps[k] = _bump(totals, k * stride, bins) if is_open else np.nan
            for k in range(bumps.size):
                place = search.places[first + k]
                if bumps[k] > place["least"] or bumps[k] < place["deepest"]:
                    noise = _noise_of_bump(totals, k * stride, bins, correlated)
                    if _is_layer(bumps, k, _SIGNIFICANT * noise, place, scale, search.is_echo):
                        bottom, top = _extent(bumps, k, place["z"], scale)
                        for i in range(z.size):
                            if z[i] > top:
                                break
                            found[p, i] |= z[i] >= bottom


@step
def _bump(totals: Array, i: int, bins: int) -> float:
    """Of three slabs from bin `i` on; NaN if one of their bins is missing."""
    a, b, c, d = totals[i], totals[i + bins], totals[i + 2 * bins], totals[i + 3 * bins]
    beside = abs((b["value"] - a["value"]) + (d["value"] - c["value"])) / 2
    is_whole = d["values"] - a["values"] == 3 * bins
    return (c["value"] - b["value"]) / beside - 1 if is_whole else np.nan


@step
def _noise_of_bump(totals: Array, i: int, bins: int, correlated: float) -> float:
    a, b, c, d = totals[i], totals[i + bins], totals[i + 2 * bins], totals[i + 3 * bins]
    beside = abs((b["value"] - a["value"]) + (d["value"] - c["value"])) / 2
    own = c["variance"] - b["variance"]
    variance = (own + (d["variance"] - a["variance"] - own) / 4) * min(correlated, float(bins))
    return np.sqrt(variance) / beside if d["variances"] - a["variances"] == 3 * bins else np.nan


@step
def _is_layer(bumps: Array, k: int, noise: float, place: Any, scale: Any, is_echo: bool) -> bool:
    """Whether air cannot have made this bump."""
    height, lag, is_low = bumps[k], scale["lag"], place["z"] < _STRATOSPHERE
    beyond_waves = height - noise > place["of_waves"] or height + noise < place["deepest"]
    if beyond_waves and (is_echo or is_low):
        return True
    if not beyond_waves:
        # A layer leaves a dip on either side, as far as there are data.
        above = bumps[k + lag] / height if k + lag < bumps.size else np.nan
        beneath = bumps[k - lag] / height if k >= lag else np.nan
        if not (is_low and height > noise and above < -0.1) or beneath > -0.1:
            return False
    clear, squares, count = 2 * lag + lag // 2, 0.0, 0
    lowest = k - clear - scale["slab"] // 2 + 1 if beyond_waves else k
    for j in range(max(lowest, 0), min(k + clear + scale["slab"], bumps.size)):
        if abs(j - k) >= clear and not np.isnan(bumps[j]):
            squares, count = squares + bumps[j] * bumps[j], count + 1
    rms = np.sqrt(squares / count) if count >= 3 else np.nan
    return not height < _OVER_NOISE * rms if beyond_waves else height > _OVER_WAVES * rms


@step
def _extent(bumps: Array, k: int, z: float, scale: Any) -> tuple[float, float]:
    """The bottom and the top of the layer that has made this bump or dip."""
    depth, lag = scale["depth"], scale["lag"]
    reach = 0.7 * depth + _FLANK
    bottom, top = (z - reach, z + reach) if bumps[k] > 0 else (z - 1.5 * depth, z + depth / 2)
    if depth >= _THICK and z < _STRATOSPHERE:
        end = 0
        for j in range(min(scale["slab"] + lag, bumps.size - k)):
            if bumps[k + j] < -_FAINT:
                end = j + 1
            elif end:
                break
        top = max(top, z + end * depth / lag)
    return bottom, top
