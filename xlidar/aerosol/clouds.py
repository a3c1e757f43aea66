"""Find the layers of a profile that are cloud, with no calibration.

An inversion with the lidar ratio of aerosol, started from whichever window above gives the most,
is a lower bound of the backscatter. A layer is cloud if that is more than aerosol has at its
altitude, if it is bright and thin, or if it dims the beam too little to be aerosol.
"""

from dataclasses import dataclass, replace

import numpy as np

from xlidar.aerosol.clean_air import CleanAir
from xlidar.model.flags import Flag
from xlidar.model.types import Array
from xlidar.numerics.running import cumulative_trapezoid, first_true, last_true, running_mean
from xlidar.uncertainty.profiles import Profiles

#: Cloud is sought under this altitude, with the help of the air up to the second.
CEILING, REACH = 20e3, 24e3
_AEROSOL_RATIO = 50.0
#: No cloud has a lidar ratio above the second, and hardly an aloft aerosol one under the first.
_LEAST_OF_AEROSOL, _MOST_OF_CLOUD = 30.0, 35.0
#: In m-1 sr-1: the backscatter of cloud even with no base to be seen, as of fog; more than dust and
#: smoke have, by altitude; what makes a thin layer cloud; and what is worth a look at its dimming.
_CERTAIN, _DENSE, _THIN, _FAINT = 4e-5, ((6e3, 7.5e3), (1.3e-5, 3e-7)), 5e-6, 1.5e-6
#: In m: the two smoothings, the windows that start the inversion, and a thin and a wide layer.
_FINE, _COARSE, _WINDOW, _THIN_DEPTH, _WIDE_DEPTH = 60.0, 300.0, 1e3, 550.0, 2.5e3
#: Under this height a rise of the signal may be the overlap's.
_OVERLAP = 2e3
_SIGNIFICANT = 5.0


@dataclass(frozen=True, order=True)
class Layer:
    """The first bin of a cloud and the one after its last, and by how many bins each is unsure."""

    start: int
    stop: int
    start_error: float
    stop_error: float


@dataclass(frozen=True)
class Clouds:
    """The clouds of some profiles."""

    #: For each profile, from the lowest up.
    layers: list[list[Layer]]
    inside: Array
    #: Where the noise could hide a cloud.
    blind: Array

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Clouds":
        """A clear sky."""
        return cls([[] for _ in range(shape[0])], np.zeros(shape, bool), np.zeros(shape, bool))

    def widened(self, bins: int) -> Array:
        """The bins in a cloud or within so many of one."""
        near = np.zeros(self.inside.shape, bool)
        for row, layers in zip(near, self.layers, strict=True):
            for layer in layers:
                row[max(layer.start - bins, 0) : layer.stop + bins] = True
        return near


def find_clouds(z: Array, echo: Profiles, air: CleanAir) -> Clouds:
    """The clouds in range-corrected signals, from which ozone's absorption has been taken out."""
    import scipy.ndimage

    shape, step = echo.value.shape, z[1] - z[0]
    bins = slice(0, max(int(np.searchsorted(z, REACH)), 3))
    z, air = z[bins], air.cropped(bins)
    echo = echo.cropped(bins).bridged(z, 2 * _COARSE)  # a cloud may saturate the counter
    aerosol, variance, offset, denominator = _least_backscatter(echo, air, step)
    (fine, fine_noise), (coarse, coarse_noise) = (
        _smoothed(aerosol, variance, offset, depth / step, echo.correlated_bins)
        for depth in (_FINE, _COARSE)
    )

    def over_surroundings(values: Array, noise: Array, depth: float) -> Array:
        size = (1, max(round(depth / step), 2) | 1)
        known = np.nan_to_num(values)
        return known - scipy.ndimage.grey_opening(known, size) - (_SIGNIFICANT + 1) * noise

    dense = np.exp(np.interp(z, _DENSE[0], np.log(_DENSE[1])))
    surely = np.fmax(fine - _SIGNIFICANT * fine_noise, coarse - _SIGNIFICANT * coarse_noise)
    signs = {
        "certain": surely > _CERTAIN,
        "thin": over_surroundings(fine, fine_noise, _THIN_DEPTH) > _THIN,
        "dense": surely > dense,
        "wide": over_surroundings(coarse, coarse_noise, _WIDE_DEPTH) > np.minimum(_FAINT, dense),
    }
    height = air.distance * air.cosine
    # Sums and smoothing over ranges so unlike each other make a false peak at the lidar.
    sought = (z < CEILING) & (height > min(3 * step * echo.correlated_bins, 600) * (step > 30))
    sought = sought & (height > 0)
    linear = echo.flag & (Flag.HIGH_COUNT_RATE | Flag.BACKGROUND_SUSPECT).value == 0
    arrays = np.broadcast_arrays(
        aerosol, fine, fine_noise, coarse_noise, air.backscatter, denominator, height, linear
    )
    found: list[list[Layer]] = [[] for _ in range(shape[0])]
    for sign, cores in signs.items():
        edges = np.diff(cores & sought, axis=1, prepend=False, append=False)
        for (row, start), (_, stop) in np.argwhere(edges).reshape(-1, 2, 2):
            profile = _Profile(
                step, dense, air.cosine[row % len(air.cosine), 0], *(a[row] for a in arrays)
            )
            if layer := profile.cloud(sign, start, stop):
                found[row].append(layer)
    layers = [_merged(own, round(_FINE / step)) for own in found]
    blind = np.ones(shape, bool)
    blind[:, bins] = ~(_SIGNIFICANT * coarse_noise < np.maximum(dense, 2 * _FAINT)) | (z >= CEILING)
    inside = replace(Clouds.none(shape), layers=layers).widened(0)
    # Over a cloud, only an echo from further up shows that the beam has passed it.
    passed = last_true(coarse + air.backscatter > _SIGNIFICANT * coarse_noise)
    blind |= np.arange(shape[1]) > np.maximum(passed, first_true(inside))
    return Clouds(layers, inside, blind)


def _least_backscatter(
    echo: Profiles, air: CleanAir, step: float
) -> tuple[Array, Array, Array, Array]:
    """Of the particles, with its variance and its error by the background; and its denominator."""
    gain = np.exp(
        2 * air.air_depth - 2 * _AEROSOL_RATIO * cumulative_trapezoid(air.backscatter, air.distance)
    )
    value, variance = echo.value * gain, echo.variance * gain**2
    offset = np.sqrt(sum((e**2 for s, e in echo.errors.items() if "background" in s), 0 * gain))
    offset = offset * gain
    level, noise = _smoothed(
        value / air.backscatter,
        variance / air.backscatter**2,
        offset / air.backscatter,
        max(_WINDOW / step, 3),
        echo.correlated_bins,
    )
    passed = 2 * _AEROSOL_RATIO * cumulative_trapezoid(np.nan_to_num(value), air.distance)
    most = np.where(level != 0, np.abs(level), np.nan) + 4 * noise + passed
    least = np.fmin.accumulate(most[:, ::-1], axis=1)[:, ::-1]
    above = np.minimum(np.arange(value.shape[1]) + round(_WINDOW / 2 / step), value.shape[1] - 1)
    denominator = least[:, above] - passed
    denominator = np.where(denominator > 0, denominator, np.nan)
    return (
        value / denominator - air.backscatter,
        variance / denominator**2,
        offset / denominator,
        denominator,
    )


def _smoothed(
    value: Array, variance: Array, offset: Array, bins: float, correlated: float
) -> tuple[Array, Array]:
    """A running mean over about so many bins, and its uncertainty."""
    half = int(bins / 2)
    independent = max((2 * half + 1) / correlated, 1)
    noise = np.sqrt(running_mean(variance, half) / independent + offset**2)
    return running_mean(value, half), noise


@dataclass(frozen=True)
class _Profile:
    """One profile's least backscatter of particles, and what is needed to judge a layer of it."""

    step: float
    dense: Array
    cosine: float
    aerosol: Array
    fine: Array
    fine_noise: Array
    coarse_noise: Array
    air: Array
    denominator: Array
    height: Array
    linear: Array

    def cloud(self, sign: str, start: int, stop: int) -> Layer | None:
        """The cloud around bins that show a sign of one, if it is one."""
        reach = max(round(max(_COARSE, 0.15 * self.height[start]) / self.step), 2)
        low, high = max(start - reach, 0), min(stop + reach, self.fine.size)
        peak = start + int(np.nan_to_num(self.fine[start:stop]).argmax())
        under, over = _quartile(self.fine[low:start]), _quartile(self.fine[stop:high])
        rising = np.nan_to_num(self.aerosol[low : peak + 1])[::-1]
        down, start_error = self._edge(rising, max(under, 0), peak)
        up, stop_error = self._edge(np.nan_to_num(self.aerosol[peak:high]), max(over, 0), peak)
        layer = Layer(peak + 1 - down, peak + up, start_error, stop_error)
        if sign == "certain":
            return layer
        # A base needs air beneath it. Without, the rise is the overlap's or the gate's.
        beneath = slice(low, start)
        seen = self.fine[beneath] + 3 * self.fine_noise[beneath] > -0.75 * self.air[beneath]
        if start < reach or np.count_nonzero(seen) < 0.9 * reach:
            return None
        if sign == "thin":
            is_bright = self.fine[peak] > self.dense[peak]
            return layer if is_bright or not self._in_overlap(layer.start) else None
        return layer if self._stands_out(layer, peak, under, reach) else None

    def _edge(self, outward: Array, outside: float, peak: int) -> tuple[int, float]:
        """How many bins from the peak on belong to the layer, and how unsure that is."""
        excess = self.fine[peak] - outside
        rise = min(0.2 * excess, 8e-6, self.dense[peak])
        rise = max(rise, min(2 * self.fine_noise[peak], excess / 2))
        # The edge at which the sum over a level is largest, which noise hardly moves.
        far, near = (np.cumsum(outward - outside - r).argmax() + 1 for r in (rise, 2 * rise))
        return int(far), float(np.hypot(far - near, 0.5))

    def _beneath(self, base: int) -> tuple[slice, Array]:
        """The bins a little under a layer, and their backscatter ratio."""
        half = max(round(_COARSE / 2 / self.step), 1)
        bins = slice(max(base - 3 * half, 0), max(base - half, 1))
        return bins, 1 + self.aerosol[bins] / self.air[bins]

    def _in_overlap(self, base: int) -> bool:
        """Whether the signal under a layer still rises as the overlap makes it."""
        bins, ratio = self._beneath(base)
        rises = bins.stop == 1 or not ratio[0] > 0.7 * ratio[-1]
        return bool(self.height[base] < _OVERLAP and rises)

    def _stands_out(self, layer: Layer, peak: int, under: float, reach: int) -> bool:
        """Whether a layer with air beneath it is cloud, by its backscatter or its dimming."""
        top, air, base = self.fine[peak], self.air[peak], layer.start
        if top < 3 * under or top + air < 1.15 * (under + air):
            return False
        if self.height[base] < _OVERLAP:
            return bool(top > self.dense[peak]) and not self._in_overlap(base)
        beneath, ratio = self._beneath(base)
        # The air beneath comes out too thin if the layer's lidar ratio is under the aerosol's.
        inside = slice(base, layer.stop)
        path = np.nansum((self.aerosol * self.denominator)[inside]) * self.step / self.cosine
        for_each_sr = 2 * path / self.denominator[base]
        around = [beneath.start, min(layer.stop + reach // 2, self.air.size - 1)]
        noise = 4 * np.hypot(*self.coarse_noise[around] / self.air[around])
        found = ratio.mean()
        if top > self.dense[(base + layer.stop) // 2]:
            # Also further down, clear of the layer's own faint flank.
            found = min(found, self._beneath(beneath.start)[1].mean())
            most = 1.12 - for_each_sr * (_AEROSOL_RATIO - _MOST_OF_CLOUD)
            return bool(top > self.dense[0] or not most + noise < found < 1.25)
        least = 1 - max(for_each_sr * (_AEROSOL_RATIO - _LEAST_OF_AEROSOL), 0.08)
        return bool(found + noise < least and self.linear[beneath].all())


def _quartile(values: Array) -> float:
    known = np.sort(values[np.isfinite(values)])
    return float(known[known.size // 4]) if known.size else 0.0


def _merged(layers: list[Layer], gap: int) -> list[Layer]:
    merged: list[Layer] = []
    for layer in sorted(layers):
        if not merged or layer.start > merged[-1].stop + gap:
            merged.append(layer)
        elif layer.stop > (last := merged[-1]).stop:
            merged[-1] = Layer(last.start, layer.stop, last.start_error, layer.stop_error)
    return merged
