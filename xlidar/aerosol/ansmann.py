"""The equations of a Raman lidar (Ansmann et al. 1990, 1992), on smoothed signals.

With clean air's echo divided out, the Raman signal is ``Q = O exp(-(1 + f) tau)``, and the elastic
one ``E = O R exp(-2 tau)``, each times a constant. O is the overlap, tau the aerosol's optical
depth, R the backscatter ratio, and f the aerosol's extinction at the Raman line over the laser's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xlidar.aerosol.clean_air import CleanAir
from xlidar.aerosol.clouds import REACH, Clouds, find_clouds
from xlidar.aerosol.rayleigh_fit import are_clean
from xlidar.aerosol.reference_search import clean_windows
from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import Optics
from xlidar.model.flags import EXPLAINS_NAN
from xlidar.model.sources import COVARIANCE, is_random
from xlidar.model.types import Array
from xlidar.numerics.running import (
    last_true,
    nearest_present,
    running_mean,
    weighted_sum,
)
from xlidar.numerics.sliding import Sliding
from xlidar.uncertainty.filtering import filtered_noise
from xlidar.uncertainty.profiles import Profiles

#: The Raman signal is used where its mean over a window is so many times its uncertainty.
LEAST_SNR = 10.0
#: Gaps up to this depth are bridged.
_MAX_GAP = 100.0
#: A cloud's faint fringe reaches this far beyond its edges.
_FRINGE = 60.0
#: In K m-1: the usual lapse rate; and the air's temperature, in K, for turning errors of
#: temperature into those of density.
_LAPSE_RATE, _TEMPERATURE = 6.5e-3, 260.0
#: Under this shift a line is rotational, and its strength changes by about so much in a kelvin.
_ROTATIONAL, _PER_KELVIN = 0.02, 2e-3


@dataclass(frozen=True)
class Settings:
    """What the methods on a pair of channels share, in SI units."""

    altitude: Array
    half: Array
    #: The reference window, or None to find one under `highest` that is `depth` deep.
    reference: slice | None
    highest: int
    depth: float
    clouds: bool
    angstrom_exponent: float
    backscatter_ratio: float
    reference_uncertainty: float


@dataclass(frozen=True)
class Doubts:
    """Standard uncertainties: of the Angstrom exponent, and of the air's density and lapse rate."""

    angstrom_exponent: float
    density: float
    lapse_rate: float


@dataclass(frozen=True)
class Estimate:
    """A value, the variance of its bin-to-bin noise, and those that many bins share."""

    value: Array
    noise: Array
    shared: Array
    systematic: Array

    @property
    def variance(self) -> Array:
        """From all sources."""
        return self.noise + self.shared + self.systematic

    @property
    def error(self) -> Array:
        """The standard uncertainty from all sources."""
        return np.sqrt(self.variance)

    def mean_over(self, bins: Array, independent: Array) -> "Estimate":
        """A column of the mean over some bins, which are worth so many `independent` ones."""
        weights = bins / bins.sum(axis=1, keepdims=True)
        noise, shared, systematic = (
            weighted_sum(weights, np.sqrt(part)) ** 2
            for part in (self.noise, self.shared, self.systematic)
        )
        return Estimate(weighted_sum(weights, self.value), noise / independent, shared, systematic)

    def over(self, other: "Estimate") -> "Estimate":
        """Divided by an estimate with independent errors, as a window's slope and mean have."""
        value = self.value / other.value
        above, below = self.scaled(1 / other.value), other.scaled(value / other.value)
        parts = above.noise + below.noise, above.shared + below.shared
        return Estimate(value, *parts, above.systematic + below.systematic)

    def scaled(self, factor: Array | float) -> "Estimate":
        """Times a factor that has no error."""
        square = factor**2
        parts = self.noise * square, self.shared * square, self.systematic * square
        return Estimate(self.value * factor, *parts)

    def doubted(self, *errors: Array | float) -> "Estimate":
        """With further systematic errors."""
        return replace(self, systematic=self.systematic + sum(error**2 for error in errors))

    def fields(self, name: str, valid: Array) -> dict[str, Array]:
        """The arrays of a result, which are NaN where it is not `valid`."""
        blank = np.where(valid, 0.0, np.nan) * self.value * self.variance
        random = self.noise + self.shared + blank
        return {
            name: self.value + blank,
            f"{name}_noise": np.sqrt(self.noise + blank),
            f"{name}_uncertainty_random": np.sqrt(random),
            f"{name}_uncertainty": np.sqrt(random + self.systematic),
        }


@dataclass(frozen=True)
class Smoothed:
    """A signal's sliding line and parabolic mean, with their noise and what each source does."""

    signal: Profiles
    parts: tuple[Array, Array, Array]
    variances: tuple[Array, ...]
    errors: dict[str, tuple[Array, Array, Array]]

    @classmethod
    def of(cls, signal: Profiles, sliding: Sliding) -> "Smoothed":
        """Slopes are for each bin."""
        variances: tuple[Array, ...] = sliding.variances(signal.variance)
        if signal.correlation.size > 1:
            halves, which = np.unique(sliding.half, return_inverse=True)
            factors = [
                [filtered_noise(signal.correlation, w)[0] for w in Sliding.weights(half)]
                for half in halves
            ]
            variances = tuple(np.array(factors)[which].T[:, None] * variances)
        errors = {
            source: sliding.line(error)
            for source, error in signal.errors.items()
            if not source.endswith(COVARIANCE) and error.any()
        }
        return cls(signal, sliding.line(signal.value), variances, errors)

    @property
    def mean(self) -> Array:
        """With parabolic weights."""
        return self.parts[2]

    def relative(self, weights: Array | None = None, without: str = "") -> Estimate:
        """The mean and its relative errors; or both over the sum of the signal with `weights`."""
        if weights is None:
            level, noise = np.ones((1, 1)), np.zeros((1, 1))
            moved = dict.fromkeys(self.errors, noise)
        else:
            level = weighted_sum(weights, self.signal.value)
            noise = weighted_sum(weights, self.signal.covariance_with_sum(weights)) / level**2
            moved = {s: weighted_sum(weights, self.signal.errors[s]) / level for s in self.errors}
        changes = {s: self.errors[s][2] / self.mean - moved[s] for s in moved if s != without}
        return _estimate(self.mean / level, self.variances[2] / self.mean**2, noise, changes)

    def fall(self, half: Array) -> Estimate:
        """The rate, for each bin, of the exponential that has the same line.

        The logarithm of a weak signal is biased, so the signal itself is fitted. An exponential's
        line has a slope over its level that is a Langevin function of the rate, which is inverted
        as in Kroger (2015).
        """
        (level, slope, _), reach = self.parts, np.sqrt(half * (half + 1.0))
        y = -slope / level * (reach / 3)
        square = np.where(np.abs(y) < 0.98, y * y, np.nan)
        gain = (1 - square * (6 + square - 2 * square * square) / 15) / (1 - square)
        steepness = (3 * gain - 2 + 2 * square * (gain - 1) / (1 - square)) / level
        noise = steepness**2 * (self.variances[1] + (slope / level) ** 2 * self.variances[0])
        changes = {s: steepness * (e[1] - slope / level * e[0]) for s, e in self.errors.items()}
        return _estimate(-gain * slope / level, noise, np.zeros((1, 1)), changes)


def _estimate(value: Array, noise: Array, shared: Array, errors: dict[str, Array]) -> Estimate:
    systematic = np.zeros((1, 1))
    for source, error in errors.items():
        if is_random(source):
            shared = shared + error * error
        else:
            systematic = systematic + error * error
    return Estimate(value, noise, shared, systematic)


@dataclass(frozen=True)
class Echoes:
    """Both signals over those of clean air, and where they show cloud and clean air."""

    air: CleanAir
    elastic: Smoothed
    raman: Smoothed
    #: The logarithm of the Raman wavelength over the laser's, and f in each bin, 1 in cloud.
    shift: Array
    share: Array
    cloud: Array
    #: Where the Raman signal is strong enough; and the flags of the bins that go into each value.
    strong: Array
    flag: Array
    #: The weights of the reference window, the aerosol it may hide, and whether it looks clean.
    window: Array
    hidden: Array
    is_clean: Array

    @classmethod
    def of(
        cls,
        settings: Settings,
        elastic: Profiles,
        raman: Profiles,
        elastic_optics: Optics,
        raman_optics: Optics,
        air: Column,
        distance: Array,
        factor: Array | float = 1.0,
    ) -> "Echoes":
        """From signals without background. `factor` undoes an overlap that is known."""
        z, sliding = settings.altitude, Sliding(settings.half)
        step = z[1] - z[0]
        clean, shifted = (CleanAir.of(z, distance, o, air) for o in (elastic_optics, raman_optics))
        flag = _spread(elastic.flag | raman.flag, settings.half, elastic.value.shape)
        factor = np.where(distance > 0, factor, np.nan)
        echo = clean.corrected(elastic.bridged(z, _MAX_GAP)).scaled(factor)
        ratio = echo.scaled(np.exp(2 * clean.air_depth) / clean.backscatter)
        passed = raman.bridged(z, _MAX_GAP).scaled(factor * distance**2 / shifted.echo)
        nitrogen = Smoothed.of(passed.broadcast_to(ratio.value.shape), sliding)
        # Judged on the bins around, so that luck does not pick the values.
        relative = nitrogen.relative(without="overlap").variance
        # Upside down: this noise grows with altitude, and its rounding would swamp the lower bins.
        noise, level = (
            running_mean(values[:, ::-1], int(settings.half.min()))[:, ::-1]
            for values in (relative * nitrogen.mean**2, nitrogen.mean)
        )
        strong = (level**2 > LEAST_SNR**2 * noise) & (level > 0) & (nitrogen.mean > 0)

        clouds = Clouds.none(ratio.value.shape)
        if settings.clouds and z[0] < REACH:
            clouds = find_clouds(z, echo, clean)
        cloud = clouds.widened(int(np.ceil(_FRINGE / step)))
        index, bins = np.arange(z.size), slice(0, settings.highest)
        if settings.reference is None:
            # A window sums more bins than the smoothing does, so it can lie in a weaker signal.
            summed = np.maximum(settings.depth / step / (2 * settings.half + 1), 1)
            reached = index <= last_true((level > 0) & (level**2 * summed > 20**2 * noise))
            usable = ratio.scaled(np.where(reached, 1.0, np.nan)).cropped(bins)
            height = (distance * clean.cosine)[:, bins]
            found = clean_windows(usable, z[bins], height, settings.depth, clouds)[0]
            window, hidden = found.bins(z.size), found.hidden
        else:
            window = (index >= settings.reference.start) & (index < settings.reference.stop)
            hidden = np.zeros((1, 1))
        window = window & np.isfinite(ratio.value + passed.value)
        shift = np.log(raman_optics.wavelength / elastic_optics.wavelength)
        share = np.where(cloud, 1.0, np.exp(-settings.angstrom_exponent * shift))
        # Bins weigh as their photons do, which makes the calibration a ratio of sums.
        weights = np.where(window, shifted.echo / distance**2, 0.0)
        weights = np.nan_to_num(weights / weights.sum(axis=1, keepdims=True))
        is_clean = are_clean(ratio, window, cloud, z)
        smoothed = Smoothed.of(ratio, sliding)
        return cls(
            clean, smoothed, nitrogen, shift, share, cloud, strong, flag, weights, hidden, is_clean
        )

    @property
    def weak(self) -> Array:
        """Where the Raman signal is within twice the least that is used."""
        return self.raman.variances[2] > (self.raman.mean / (2 * LEAST_SNR)) ** 2

    @property
    def drift(self) -> Array:
        """The relative change with height of a rotational Raman line's strength, in m-1."""
        return (np.abs(self.shift) < _ROTATIONAL) * _PER_KELVIN * _LAPSE_RATE

    @property
    def bin_length(self) -> Array:
        """A column of the length of a bin along the beam."""
        return self.air.distance[:, 1:2] - self.air.distance[:, :1]

    def false_slope(self, doubts: Doubts) -> Array:
        """By how much clean air's Raman signal may tilt against the expected one, in m-1."""
        return np.hypot(doubts.lapse_rate / _TEMPERATURE, self.drift)

    def from_reference(self) -> Array:
        """The height over the middle of the reference window."""
        height = self.air.distance * self.air.cosine
        return height - weighted_sum(self.window, height)

    def is_calibrated(self) -> Array:
        """A column of whether both signals stand well out of their noise in the reference."""
        enough = np.ones((1, 1), bool)
        for signal in (self.elastic.signal, self.raman.signal):
            noise = np.sqrt(sum(signal.variances_of_sum(self.window)))
            enough = enough & (weighted_sum(self.window, signal.value) > LEAST_SNR / 2 * noise)
        return enough

    def backscatter_ratio(self, settings: Settings, overlapping: Array) -> tuple[Estimate, Array]:
        """R, but for the two wavelengths' unlike dimming where the overlap is not complete.

        Also gives the optical depth by which that dimming differs, from the reference down.
        """
        elastic, raman = (
            one.relative(self.window, "overlap") for one in (self.elastic, self.raman)
        )
        power = (1 - self.share) / (1 + self.share)
        depth = held_log(raman.value, self.strong & overlapping)
        unlike = np.cumsum(power * np.diff(depth, prepend=depth[:, :1]), axis=1)
        unlike = unlike + (power * depth - unlike)[np.arange(len(depth)), self._middle()][:, None]
        value = settings.backscatter_ratio * elastic.value / raman.value * np.exp(-unlike)
        raman = raman.scaled(1 + power * overlapping)
        relative = Estimate(
            np.ones((1, 1)),
            elastic.noise + raman.noise,
            elastic.shared + raman.shared,
            elastic.systematic + raman.systematic,
        )
        return relative.doubted(settings.reference_uncertainty, self.hidden).scaled(value), unlike

    def _middle(self) -> Array:
        return np.rint(self.window @ np.arange(self.window.shape[1])).astype(int)


def held(values: Array, good: Array) -> Array:
    """The values where they are good; elsewhere the nearest such below, or else above."""
    below, above = nearest_present(good)
    index = np.where(below >= 0, below, np.minimum(above, good.shape[1] - 1))
    return np.take_along_axis(values, index, axis=1)


def held_log(values: Array, good: Array) -> Array:
    """The logarithm of the `held` values; 0 in a profile that has no good one."""
    return np.where(good.any(axis=1, keepdims=True), np.log(held(values, good)), 0.0)


def runs(condition: Array) -> Iterator[tuple[int, int, int]]:
    """The profile, the first bin and the bin after the last, wherever a condition holds."""
    rows = np.flatnonzero(condition.any(axis=1))
    edges = np.diff(condition[rows], axis=1, prepend=False, append=False)
    for (row, start), (_, stop) in np.argwhere(edges).reshape(-1, 2, 2):
        yield rows[row], start, stop


def within(condition: Array, half: Array) -> Array:
    """Whether a condition holds anywhere in each bin's window."""
    if not condition.any():
        return np.zeros(condition.shape, bool)
    index, counts = np.arange(half.size), np.zeros((len(condition), half.size + 1), np.int32)
    np.cumsum(condition, axis=1, out=counts[:, 1:])
    return (
        counts[:, np.minimum(index + half + 1, half.size)] > counts[:, np.maximum(index - half, 0)]
    )


def _spread(flag: Array, half: Array, shape: tuple[int, ...]) -> Array:
    """The reasons of each bin for being NaN, with the cautions of all in its window."""
    flag = np.broadcast_to(flag, np.broadcast_shapes(flag.shape, shape))
    cautions, spread = int(np.bitwise_or.reduce(flag, axis=None)) & ~EXPLAINS_NAN, flag.copy()
    for bit in (1 << place for place in range(31) if cautions >> place & 1):
        spread[within(flag & bit != 0, half)] |= bit
    return spread
