"""Find the layers of a profile that are cloud, with no calibration.

An inversion with the lidar ratio of aerosol, started from whichever window above gives the most,
is a lower bound of the backscatter. A layer is cloud if that is more than aerosol has at its
altitude, if it is bright and thin, or if it dims the beam too little to be aerosol.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlidar.aerosol.clean_air import CleanAir
from xlidar.aerosol.cloud_layers import (
    AEROSOL_RATIO,
    CERTAIN,
    COARSE,
    DENSE,
    THIN,
    WIDE,
    Sky,
    is_cloud,
    layer_around,
)
from xlidar.aerosol.echo import Echo, bridge, echo_of, offset_of, profile_of
from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, bins_down, kernel, row, step
from xlidar.numerics.loops import (
    first_from,
    first_set,
    least_of,
    moving_least,
    or_zero,
    totals_above,
    within,
)
from xlidar.numerics.running import cumulative_trapezoid
from xlidar.uncertainty.one_profile import Profile, correlated_bins
from xlidar.uncertainty.profiles import Profiles

#: Cloud is sought under this altitude, with the help of the air up to the second.
CEILING, REACH = 20e3, 24e3
#: How many layers have the uncertainty of their edges given.
LAYERS = 5
#: In m-1 sr-1: the backscatter of cloud even with no base to be seen, as of fog; more than dust and
#: smoke have, by altitude; what makes a thin layer cloud; and what is worth a look at its dimming.
_CERTAIN, _DENSE, _THIN, _FAINT = 4e-5, ((6e3, 7.5e3), (1.3e-5, 3e-7)), 5e-6, 1.5e-6
#: In m: the finer smoothing, the windows that start the inversion, and a thin and a wide layer.
_FINE, _WINDOW, _THIN_DEPTH, _WIDE_DEPTH = 60.0, 1e3, 550.0, 2.5e3
_SIGNIFICANT = 5.0
#: A cloud's faint fringe reaches this far beyond its edges.
_FRINGE = 60.0


@dataclass(frozen=True)
class Clouds:
    """The clouds of some profiles."""

    inside: Array
    #: Where the noise could hide a cloud.
    blind: Array
    #: On ``(profiles, LAYERS, 4)``: the first bin, the one after the last, and how unsure each is.
    edges: Array

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Clouds":
        """A clear sky."""
        edges = np.full((shape[0], LAYERS, 4), np.nan)
        return cls(np.zeros(shape, bool), np.zeros(shape, bool), edges)

    def with_fringe(self, spacing: float) -> Array:
        """The bins in a cloud or in its fringe, on altitudes of this spacing."""
        if not self.inside.any():
            return self.inside
        import scipy.ndimage

        half = int(np.ceil(_FRINGE / spacing))
        return scipy.ndimage.maximum_filter1d(self.inside, 2 * half + 1, mode="constant")


class _Air(NamedTuple):
    """What the profiles share, or have a row each of."""

    z: Array
    dense: Array
    distance: Array
    height: Array
    backscatter: Array


def find_clouds(
    z: Array, signal: Profiles, air: CleanAir, factor: Array | float = 1.0, *, blind: bool = False
) -> Clouds:
    """The clouds in signals which, times a factor, are corrected for range and for ozone.

    Only with `blind` are the bins marked where the noise could hide one.
    """
    clouds, size = Clouds.none((len(signal.value), z.size)), max(int(np.searchsorted(z, REACH)), 3)
    z, air = z[:size], air.cropped(slice(size))
    path = cumulative_trapezoid(air.backscatter, air.distance)
    gain = np.exp(2 * air.air_depth - 2 * AEROSOL_RATIO * path)
    dense = np.exp(np.interp(z, _DENSE[0], np.log(_DENSE[1])))
    _find_clouds(
        echo_of(signal, np.atleast_2d(factor)[:, :size] * gain, z.size, all_errors=False),
        _Air(z, dense, air.distance, air.distance * air.cosine, air.backscatter),
        blind,
        out=(clouds.inside, clouds.blind, clouds.edges),
    )
    return clouds


@kernel
def _find_clouds(echo: Echo, air: _Air, blind: bool, out: tuple[Array, Array, Array]) -> None:
    top = first_from(air.z, CEILING)
    for p in range(len(out[0])):
        profile = profile_of(echo, p, air.z.size)
        bridge(profile, air.z, 2 * COARSE)  # a cloud may saturate the counter
        sky = _sky(profile, offset_of(profile, echo.of_background), air, p, row(echo.batch.flag, p))
        # Sums and smoothing over ranges so unlike each other make a false peak at the lidar.
        lowest = min(3 * sky.step * correlated_bins(profile.correlation), 600) * (sky.step > 30)
        _mark(sky, _signs(sky, top, lowest), out[0][p], out[2][p])
        if blind:
            _mark_blind(sky, air.z, out[0][p], out[1][p])


@step
def _sky(echo: Profile, offset: Array, air: _Air, p: int, flag: Array) -> Sky:
    """The least backscatter of particles that the echo allows, as it is and smoothed."""
    clean, distance, step = row(air.backscatter, p), row(air.distance, p), air.z[1] - air.z[0]
    correlated = correlated_bins(echo.correlation)
    denominator = _denominator(echo, offset, clean, distance, step)
    aerosol, variance = np.empty(clean.size), np.empty(clean.size)
    for i in range(clean.size):
        left = denominator[i]
        denominator[i] = left = left if (left > 0) & (left < np.inf) else np.nan
        inverse = 1 / left
        aerosol[i], variance[i] = echo.value[i] * inverse - clean[i], echo.variance[i] * inverse**2
        offset[i] *= inverse**2
    narrow, wide = int(_FINE / step / 2), int(COARSE / step / 2)
    totals = totals_above(aerosol, variance, wide)
    fine, fine_noise = _smoothed(totals, offset, narrow, correlated)
    coarse, coarse_noise = _smoothed(totals, offset, wide, correlated)
    return Sky(
        step,
        distance[1] - distance[0],
        air.dense,
        clean,
        row(air.height, p),
        flag,
        aerosol,
        fine,
        fine_noise,
        coarse,
        coarse_noise,
        denominator,
    )


@step
def _denominator(echo: Profile, offset: Array, air: Array, distance: Array, step: float) -> Array:
    """Of Fernald's inversion: the most that any window further up allows, if over 0 and finite."""
    value, size = echo.value, air.size
    ratio, variance, shift = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        inverse = 1 / air[i]
        ratio[i], variance[i] = value[i] * inverse, echo.variance[i] * inverse**2
        shift[i] = offset[i] * inverse**2
    half, correlated = int(max(_WINDOW / step, 3.0) / 2), correlated_bins(echo.correlation)
    least, noise = _smoothed(totals_above(ratio, variance, half), shift, half, correlated)
    passed, total, below = np.empty(size), 0.0, or_zero(value[0])
    passed[0] = 0.0
    for i in bins(1, size):
        here = or_zero(value[i])
        total, below = total + (here + below) * (distance[i] - distance[i - 1]), here
        passed[i] = AEROSOL_RATIO * total
    for i in range(size):
        here = abs(least[i]) + 4 * noise[i] + passed[i]
        least[i] = here if (least[i] != 0) & (here < np.inf) else np.inf
    most, lag = least[-1], max(min(round(_WINDOW / 2 / step), size - 1), 0)
    for i in bins(size - lag, size):
        passed[i] = most - passed[i]
    for i in bins_down(0, size - lag):
        most = least[i + lag] if least[i + lag] < most else most
        passed[i] = most - passed[i]
    return passed


@step
def _smoothed(totals: Array, offset: Array, half: int, correlated: float) -> tuple[Array, Array]:
    """A running mean over `half` bins on either side, and its uncertainty, from `totals_above`."""
    width, mean, noise = 2 * half + 1, np.empty(offset.size), np.empty(offset.size)
    share, start = 1 / max(width / correlated, 1.0), (totals.shape[1] - offset.size - width) // 2
    for i in range(offset.size):
        mean[i], variance, _ = within(totals, max(start, 0) + i, width)
        noise[i] = np.sqrt(variance * share + offset[i])
    return mean, noise


@step
def _signs(sky: Sky, top: int, lowest: float) -> Array:
    """The bits of the signs of cloud that each bin shows, from a height up to the bin `top`."""
    signs, limit = np.zeros(sky.fine.size, np.uint8), np.empty(top)
    for i in range(top):
        fine = sky.fine[i] - _SIGNIFICANT * sky.fine_noise[i]
        coarse = sky.coarse[i] - _SIGNIFICANT * sky.coarse_noise[i]
        is_dense = (fine > sky.dense[i]) | (coarse > sky.dense[i])
        signs[i] = CERTAIN * ((fine > _CERTAIN) | (coarse > _CERTAIN)) | DENSE * is_dense
        limit[i] = _THIN + (_SIGNIFICANT + 1) * sky.fine_noise[i]
    _over_surroundings(sky.fine, limit, _THIN_DEPTH / sky.step, THIN, signs)
    for i in range(top):
        limit[i] = min(_FAINT, sky.dense[i]) + (_SIGNIFICANT + 1) * sky.coarse_noise[i]
    _over_surroundings(sky.coarse, limit, _WIDE_DEPTH / sky.step, WIDE, signs)
    for i in range(top):
        if sky.height[i] > lowest:
            break
        signs[i] = 0
    return signs


@step
def _over_surroundings(values: Array, limit: Array, depth: float, sign: int, signs: Array) -> None:
    """Mark where the values exceed by a limit what is left of them without narrower peaks."""
    size, half = values.size, max(round(depth), 2) // 2
    # Most blocks are cleared by the least value in them and beside them.
    floors, low, high = np.empty(size // half + 1), size, 0
    for block in range(floors.size):
        floors[block] = least_of(values, block * half, min((block + 1) * half, size))
    floors = moving_least(floors, 1)
    for block in range(floors.size):
        start, stop, count = block * half, min((block + 1) * half, limit.size), 0
        floor = floors[block]
        for i in bins(start, stop):
            count += or_zero(values[i]) - floor > limit[i]
        if count:
            low, high = min(low, start), stop
    start = max(low - 2 * half, 0)
    part = np.empty(max(min(high + 2 * half, size) - start, 0) * (high > 0))
    for i in range(part.size):
        part[i] = or_zero(values[start + i])
    eroded = moving_least(part, half)
    for i in range(part.size):
        eroded[i] = -eroded[i]
    opened = moving_least(eroded, half)
    for i in range(low, high):
        if part[i - start] + opened[i - start] > limit[i]:
            signs[i] |= sign


@step
def _mark(sky: Sky, signs: Array, inside: Array, edges: Array) -> None:
    """Judge each run of bins with a sign, and join the clouds that nearly touch."""
    size, seen = signs.size, 0
    for i in range(size):
        seen |= signs[i]
    if not seen:
        return
    of_base, of_top = np.empty(size), np.empty(size + 1)
    of_base.fill(np.inf)
    of_top.fill(np.inf)
    for sign in (CERTAIN, THIN, DENSE, WIDE):
        start = 0
        for stop in range(size + 1):
            if stop == size or not signs[stop] & sign:
                if stop > start:
                    layer = layer_around(sky, start, stop)
                    if is_cloud(sky, layer, sign, start):
                        for i in range(layer.base, layer.top):
                            inside[i] = True
                        of_base[layer.base] = min(of_base[layer.base], layer.base_error)
                        of_top[layer.top] = min(of_top[layer.top], layer.top_error)
                start = stop + 1
    rank, top, gap = -1, 0, round(_FINE / sky.step)
    for i in range(size):
        if inside[i]:
            if rank < 0 or i > top + gap:
                rank, top = rank + 1, i
                if rank < LAYERS:
                    edges[rank, 0], edges[rank, 2] = i, of_base[i]
            for j in range(top, i):
                inside[j] = True
            top = i + 1
            if rank < LAYERS:
                edges[rank, 1], edges[rank, 3] = top, of_top[top]


@step
def _mark_blind(sky: Sky, z: Array, inside: Array, blind: Array) -> None:
    """Over a cloud, only an echo from further up shows that the beam has passed it."""
    for i in range(z.size):
        is_quiet = _SIGNIFICANT * sky.coarse_noise[i] < max(sky.dense[i], 2 * _FAINT)
        blind[i] = (not is_quiet) | (z[i] >= CEILING)
    base, passed = first_set(inside, 0), z.size - 1
    while passed > base:
        if sky.coarse[passed] + sky.air[passed] > _SIGNIFICANT * sky.coarse_noise[passed]:
            break
        passed -= 1
    for i in bins(min(max(passed, base) + 1, z.size), blind.size):
        blind[i] = True
