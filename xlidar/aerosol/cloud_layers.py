"""Find the edges of one layer, and judge whether it is cloud."""

from typing import NamedTuple

import numpy as np

from xlidar.model.flags import Flag
from xlidar.model.types import Array
from xlidar.numerics.compiled import step
from xlidar.numerics.loops import or_zero, present, ranked

#: The signs of cloud: backscatter that only cloud has, even with no base; a bright, thin layer;
#: more than aerosol has at that altitude; and a wide layer that is worth a look at its dimming.
CERTAIN, THIN, DENSE, WIDE = 1, 2, 4, 8
AEROSOL_RATIO = 50.0
#: The coarser of the two smoothings, in m.
COARSE = 300.0
#: No cloud has a lidar ratio above the second, and hardly an aloft aerosol one under the first.
_LEAST_OF_AEROSOL, _MOST_OF_CLOUD = 30.0, 35.0
#: Under this height a rise of the signal may be the overlap's.
_OVERLAP = 2e3
_NOT_LINEAR = int(Flag.HIGH_COUNT_RATE | Flag.BACKGROUND_SUSPECT)


class Sky(NamedTuple):
    """One profile's least backscatter of particles, and what is needed to judge a layer of it."""

    #: The height of a bin, and its length along the beam.
    step: float
    length: float
    dense: Array
    air: Array
    height: Array
    flag: Array
    aerosol: Array
    fine: Array
    fine_noise: Array
    coarse: Array
    coarse_noise: Array
    denominator: Array


class Layer(NamedTuple):
    """The first bin and the one after the last, and by how many bins each is unsure."""

    base: int
    top: int
    base_error: float
    top_error: float
    peak: int
    #: The backscatter beneath, within so many bins.
    under: float
    reach: int


@step
def layer_around(sky: Sky, start: int, stop: int) -> Layer:
    """The layer around bins that show a sign of cloud."""
    reach = max(round(max(COARSE, 0.15 * sky.height[start]) / sky.step), 2)
    low, high, peak = max(start - reach, 0), min(stop + reach, sky.fine.size), start
    for i in range(start, stop):
        if or_zero(sky.fine[i]) > or_zero(sky.fine[peak]):
            peak = i
    under, over = _quartile(sky.fine, low, start), _quartile(sky.fine, stop, high)
    down, base_error = _edge(sky, peak, low - 1, max(under, 0.0))
    up, top_error = _edge(sky, peak, high, max(over, 0.0))
    return Layer(peak + 1 - down, peak + up, base_error, top_error, peak, under, reach)


@step
def _quartile(values: Array, start: int, stop: int) -> float:
    known = present(values, start, stop, 1)
    return ranked(known, known.size // 4) if known.size else 0.0


@step
def _edge(sky: Sky, peak: int, end: int, outside: float) -> tuple[int, float]:
    """How many bins from the peak towards an end belong to the layer, and how unsure that is.

    The edge is where the sum over a level is largest, which noise hardly moves.
    """
    excess = sky.fine[peak] - outside
    rise = max(min(0.2 * excess, 8e-6, sky.dense[peak]), min(2 * sky.fine_noise[peak], excess / 2))
    total, most_far, most_near, far, near = 0.0, -np.inf, -np.inf, 1, 1
    for count in range(1, abs(end - peak) + 1):
        total += or_zero(sky.aerosol[peak + (count - 1) * (1 if end > peak else -1)]) - outside
        if total - count * rise > most_far:
            most_far, far = total - count * rise, count
        if total - 2 * count * rise > most_near:
            most_near, near = total - 2 * count * rise, count
    return far, np.sqrt((far - near) ** 2 + 0.25)


@step
def is_cloud(sky: Sky, layer: Layer, sign: int, start: int) -> bool:
    """For a layer that shows a sign from the bin `start` on."""
    if sign == CERTAIN:
        return True
    # A base needs air beneath it. Without, the rise is the overlap's or the gate's.
    seen = 0
    for i in range(max(start - layer.reach, 0), start):
        seen += sky.fine[i] + 3 * sky.fine_noise[i] > -0.75 * sky.air[i]
    if start < layer.reach or seen < 0.9 * layer.reach:
        return False
    peak, air = sky.fine[layer.peak], sky.air[layer.peak]
    is_bright, is_low = peak > sky.dense[layer.peak], sky.height[layer.base] < _OVERLAP
    low, high = _beneath(sky, layer.base)
    rises = high == 1 or not _ratio(sky, low, low + 1) > 0.7 * _ratio(sky, high - 1, high)
    if sign == THIN:
        return is_bright or not (is_low and rises)
    if peak < 3 * layer.under or peak + air < 1.15 * (layer.under + air):
        return False
    return is_bright and not rises if is_low else _dims_too_little(sky, layer)


@step
def _beneath(sky: Sky, base: int) -> tuple[int, int]:
    """The bins a little under a layer."""
    half = max(round(COARSE / 2 / sky.step), 1)
    return max(base - 3 * half, 0), max(base - half, 1)


@step
def _ratio(sky: Sky, low: int, high: int) -> float:
    """The mean backscatter ratio."""
    total = 0.0
    for i in range(low, high):
        total += 1 + sky.aerosol[i] / sky.air[i]
    return total / (high - low)


@step
def _dims_too_little(sky: Sky, layer: Layer) -> bool:
    """The air beneath comes out too thin if the layer's lidar ratio is under the aerosol's."""
    low, high = _beneath(sky, layer.base)
    path, above = 0.0, min(layer.top + layer.reach // 2, sky.air.size - 1)
    for i in range(layer.base, layer.top):
        path += or_zero(sky.aerosol[i] * sky.denominator[i]) * sky.length
    for_each_sr = 2 * path / sky.denominator[layer.base]
    noises = sky.coarse_noise[low] / sky.air[low], sky.coarse_noise[above] / sky.air[above]
    noise, found = 4 * np.hypot(noises[0], noises[1]), _ratio(sky, low, high)
    peak = sky.fine[layer.peak]
    if peak > sky.dense[(layer.base + layer.top) // 2]:
        # Also further down, clear of the layer's own faint flank.
        low, high = _beneath(sky, low)
        further = _ratio(sky, low, high)
        found = further if further < found else found
        most = 1.12 - for_each_sr * (AEROSOL_RATIO - _MOST_OF_CLOUD)
        return peak > sky.dense[0] or not most + noise < found < 1.25
    for i in range(low, high):
        if sky.flag[i] & _NOT_LINEAR:
            return False
    return found + noise < 1 - max(for_each_sr * (AEROSOL_RATIO - _LEAST_OF_AEROSOL), 0.08)
