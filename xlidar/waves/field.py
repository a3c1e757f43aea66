"""One night's perturbations as a weighted field, and the search for a plane wave in it."""

from dataclasses import dataclass

import numpy as np

from xlidar.model.profiles import Profiles
from xlidar.model.types import Array
from xlidar.waves.sampling import noise_colour, sampling_step

#: The search grid is this much finer than the record resolves.
_OVERSAMPLING = 4
#: Data are never taken to be better than this, so that noise-free ones have weights.
_LEAST_NOISE = 1e-4
#: The noise level is checked against the periodogram within this many resolutions of a wave.
_NEAR = 4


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
        *,
        is_density: bool,
        mean_removed: bool,
    ) -> None:
        """`limits` are the shortest wavelength, and the shortest and the longest period."""
        self.t, self.z = seconds, z
        self.dt, self.dz = sampling_step(seconds), float(np.median(np.diff(z)))
        self.duration, self.depth = np.ptp(seconds) + self.dt, np.ptp(z) + self.dz
        self.mean_removed, self._is_density = mean_removed, is_density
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
        self._by_altitude = self.weights.sum(axis=0)
        if is_density:
            coupling = self.weights / self._by_altitude @ self.weights.T * mean_removed
            self._offsets = np.linalg.pinv(np.diag(self.weights.sum(axis=1)) - coupling, 1e-10)
        self.values = self.projected(values)
        self.middle = self._moments(self.weights)[0]

        shortest, quickest, slowest = limits
        self.slowest = 1 / slowest if mean_removed else 0.0
        self.k = np.arange(1, max(self.depth / max(shortest, 2.5 * self.dz), 2) * _OVERSAMPLING)
        self.k = self.k / (_OVERSAMPLING * self.depth)
        f = np.arange(0.5, self.duration / max(quickest, 2 * self.dt) * _OVERSAMPLING)
        f = np.maximum(f / (_OVERSAMPLING * self.duration), self.slowest * 1.01)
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

    def projected(self, values: Array) -> Array:
        """Fields without their weighted mean at each altitude and, for density, in each profile.

        Each density profile was scaled by itself, so its level holds no information.
        """

        def without_mean(fields: Array) -> Array:
            if not self.mean_removed:
                return fields
            return fields - (self.weights * fields).sum(axis=-2, keepdims=True) / self._by_altitude

        values = without_mean(values)
        if self._is_density:
            offsets = (self.weights * values).sum(axis=-1) @ self._offsets
            values = values - without_mean(offsets[..., None])
        return values

    def _energy(self, weights: Array) -> Array:
        """By frequency: the weighted square of a complex wave, once its mean is out."""
        if not self.mean_removed:
            return np.full(self.f.size, weights.sum())
        mean = self.in_time @ self.weights / self._by_altitude
        cross = (mean.conj() * (self.in_time @ weights)).real.sum(axis=1)
        return weights.sum() - 2 * cross + np.abs(mean) ** 2 @ weights.sum(axis=0)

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
