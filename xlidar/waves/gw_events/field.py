"""One night's perturbations as a weighted field, and the search for a plane wave in it."""

from dataclasses import dataclass

import numpy as np

from xlidar.model.axes import bin_height
from xlidar.model.types import Array
from xlidar.uncertainty.profiles import Profiles
from xlidar.uncertainty.windows import Windows
from xlidar.waves.origin import Origin
from xlidar.waves.sampling import Sampling, noise_colour

#: The search grid is this much finer than the record resolves.
_OVERSAMPLING = 4
#: Data are never taken to be better than this, so that noise-free ones have weights.
_LEAST_NOISE = 1e-4
_LONGEST_WAVELENGTH = 500e3
#: The noise level is checked against the periodogram within this many resolutions of a wave.
_NEAR = 4
#: With sliding windows, the shortest period that is sought, in units of their length.
_PAST_WINDOW = 1.25


@dataclass(frozen=True)
class Peak:
    """The strongest plane wave in a field. The frequency is positive if its phase moves down."""

    wavenumber: float
    frequency: float
    #: By how much it would lower the weighted sum of squares.
    gain: float
    #: Its power over the mean power of noise, and that noise's gain.
    strength: float
    noise_gain: float


class Field:
    """Perturbations on ``(time, altitude)``, with the means that are not waves projected out."""

    def __init__(
        self,
        perturbation: Profiles,
        seconds: Array,
        z: Array,
        limits: tuple[float, float, float],
        origin: Origin,
        windows: Windows,
    ) -> None:
        """`limits` are the shortest wavelength, and the shortest and the longest period."""
        self.t, self.z = seconds, z
        self.dt, self.dz = Sampling.of(seconds).step, bin_height(z)
        self.duration, self.depth = np.ptp(seconds) + self.dt, np.ptp(z) + self.dz
        is_density, self.mean_removed = origin.is_density, origin.mean_removed
        present = np.isfinite(perturbation.value)
        values = np.where(present, perturbation.value, 0.0)
        own = np.where(present, np.nan_to_num(perturbation.variance), 0.0)
        self.variance = np.maximum(own, _LEAST_NOISE**2)
        # Bins count alike until their noise exceeds the waves. Weights from the noise alone would
        # leave all to the lowest kilometres, which are too few to tell a wavelength.
        inverse = present / (self.variance + np.median(self.variance[present]))
        activity = max(np.sum(inverse * (values**2 - self.variance)) / inverse.sum(), 0.0)
        # A bin's stated noise follows its own luck a little; that of its altitude does not.
        level = own.sum(axis=0) / present.sum(axis=0)
        by_profile = np.nan_to_num(own.sum(axis=1) / (present @ level), nan=1.0)
        self.weights = present / (np.outer(by_profile, level) + activity + _LEAST_NOISE**2)
        along = (self.t, self.weights.T) if origin.mean_removed else (z, self.weights)
        self._order = origin.order_over(self.duration if origin.mean_removed else self.depth)
        self._background = _polynomials(*along, self._order)
        self._offsets = None
        if is_density and origin.mean_removed:
            levels = self._without_background(np.eye(seconds.size)[..., None] + 0 * values)
            self._offsets = np.linalg.pinv((self.weights * levels).sum(axis=-1), 1e-10)
        self.values = self.projected(values)
        self.middle = self._moments(self.weights)[0]

        shortest, quickest, slowest = limits
        if windows.lengths is not None:  # which pass nothing of a wave as long as they are
            quickest = max(quickest, min(_PAST_WINDOW * np.median(windows.lengths), self.duration))
        # A wave that the background could all but stand for has no amplitude that the data fix.
        self.least_frequency = (
            max(1 / slowest, self._order / (4 * self.duration)) * origin.mean_removed
        )
        self.least_wavenumber = max(
            1 / _LONGEST_WAVELENGTH, self._order / (4 * self.depth) * (not origin.mean_removed)
        )
        self.k = np.arange(1, max(self.depth / max(shortest, 2.5 * self.dz), 2) * _OVERSAMPLING)
        self.k = np.maximum(self.k / (_OVERSAMPLING * self.depth), self.least_wavenumber * 1.01)
        f = np.arange(0.5, self.duration / max(quickest, 2 * self.dt) * _OVERSAMPLING)
        f = np.maximum(f / (_OVERSAMPLING * self.duration), self.least_frequency * 1.01)
        self.f = np.r_[-f[::-1], f]
        self.in_time = np.exp(-2j * np.pi * np.outer(self.f, self.t))
        self._in_altitude = np.exp(-2j * np.pi * np.outer(z, self.k))
        colour = noise_colour(
            perturbation, self.weights.mean(axis=0), z, self.k, is_density=is_density
        )
        self.colour = np.maximum(colour, 0.05)
        self._norm, self._noise = (
            self._energy(w) for w in (self.weights, self.weights**2 * self.variance)
        )
        self._colour_in_time = self._coloured(windows)
        self._noise = self._noise * self._colour_in_time

    def _coloured(self, windows: Windows) -> Array:
        """By frequency: the noise of overlapping windows, over white noise of the stated size."""
        if windows.correlation is None:
            return np.ones(self.f.size)
        waves, stated = self.in_time, 1.0
        if self.mean_removed:
            weights = self.weights.mean(axis=1)
            for term in _polynomials(self.t, weights[None], self._order)[:, 0]:
                waves = waves - np.outer(waves @ (weights * term), term)
            # `perturbation` has lowered the stated noise by what the background took of it.
            stated = max(1 - windows.shared().mean() * (self._order + 1) / self.t.size, 0.25)
        noise = np.sqrt((self.weights**2 * self.variance).sum(axis=1))
        return np.maximum(windows.colour(waves * noise) / stated, 0.05)

    def projected(self, values: Array) -> Array:
        """Fields without what the background could have taken, and without a density's levels.

        Each density profile was scaled by itself, so its level holds no information.
        """
        values = self._without_background(values)
        if self._offsets is not None:
            offsets = (self.weights * values).sum(axis=-1) @ self._offsets
            values = values - self._without_background(offsets[..., None] + 0 * self.weights)
        return values

    def _without_background(self, fields: Array) -> Array:
        axis = -2 if self.mean_removed else -1
        for term in self._background:
            term = term.T if self.mean_removed else term
            fields = fields - term * (self.weights * term * fields).sum(axis=axis, keepdims=True)
        return fields

    def _energy(self, weights: Array) -> Array:
        """By frequency: the weighted square of a complex wave, once the background is out."""
        total = np.full(self.f.size, weights.sum())
        if not self.mean_removed:
            return total
        terms = self._background.transpose(0, 2, 1)
        taken = self.in_time @ (self.weights * terms)
        total -= 2 * (taken.conj() * (self.in_time @ (weights * terms))).real.sum(axis=(0, 2))
        overlaps = np.einsum("itz,jtz,tz->ijz", terms, terms, weights)
        total += np.einsum("ifz,jfz,ijz->f", taken, taken.conj(), overlaps).real
        return np.maximum(total, 1e-6 * weights.sum())

    def _moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted mean and standard deviation of time and of altitude."""
        axes = (self.t, weights.sum(axis=1)), (self.z, weights.sum(axis=0))
        means = np.array([np.average(x, weights=w) for x, w in axes])
        spreads = [
            np.average((x - m) ** 2, weights=w) for (x, w), m in zip(axes, means, strict=True)
        ]
        return means, np.sqrt(spreads)

    def _periodogram(self, residual: Array) -> Array:
        """On ``(frequency, wavenumber)``, in units of the stated noise."""
        sums = self.in_time @ (self.weights * residual) @ self._in_altitude
        return np.abs(sums) ** 2 / np.outer(self._noise, self.colour)

    def peak(self, residual: Array) -> Peak:
        """The plane wave that stands out most from the noise."""
        power = self._periodogram(residual)
        # Where the median shows more noise than was stated, the median is believed.
        coarse = power[:: _OVERSAMPLING // 2]
        places = np.arange(0, self.k.size + _OVERSAMPLING, 2 * _OVERSAMPLING)
        reach = _NEAR * _OVERSAMPLING
        medians = [np.median(coarse[:, max(i - reach, 0) : i + reach]) for i in places]
        level = np.maximum(np.interp(np.arange(self.k.size), places, medians) / np.log(2), 1)
        f, k = np.unravel_index(np.argmax(power / level), power.shape)
        noise_gain = 2 * self._noise[f] * self.colour[k] * level[k] / self._norm[f]
        strength = power[f, k] / level[k]
        return Peak(self.k[k], self.f[f], strength * noise_gain, strength, noise_gain)

    def noise_factor(self, residual: Array, wavenumber: float, frequency: float) -> float:
        """How far the variance around a wave exceeds that of white noise of the stated size."""
        rows = np.abs(self.f - frequency) < _NEAR / self.duration
        columns = np.abs(self.k - wavenumber) < _NEAR / self.depth
        excess = self._periodogram(residual)[np.ix_(rows, columns)]
        colour = np.interp(wavenumber, self.k, self.colour)
        colour *= np.interp(frequency, self.f, self._colour_in_time)
        return float(colour * max(excess.sum() / max(excess.size, 1), 1.0))

    def false_alarm(self, strength: float) -> float:
        """The chance that noise gives a peak of this strength anywhere in the search.

        It is the expected Euler characteristic of a chi-square field with two degrees of freedom
        (Worsley 1994), which counts the separate places where the strength is exceeded.
        """
        spreads = self._moments(self.weights**2 * self.variance)[1]
        sides = 2 * np.pi * spreads * [np.ptp(self.f), np.ptp(self.k)]
        u = max(2 * strength, 3.0)
        places = sides.prod() * (u - 1) / (2 * np.pi) + sides.sum() * np.sqrt(u / (2 * np.pi)) + 1
        return float(-np.expm1(-places * np.exp(-u / 2)))


def _polynomials(x: Array, weights: Array, order: int) -> Array:
    """On ``(order + 1, rows, x)``: polynomials that are orthonormal under each row's weights."""
    plain = np.polynomial.legendre.legvander(2 * (x - x[0]) / np.ptp(x) - 1, order)
    values, vectors = np.linalg.eigh(plain.T * weights[:, None] @ plain)
    scale = np.where(values > 1e-9 * values[:, -1:], values**-0.5, 0.0)
    return (plain @ (vectors * scale[:, None])).transpose(2, 0, 1)
