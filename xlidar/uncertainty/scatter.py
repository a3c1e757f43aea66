"""Hold the scatter between neighbouring bins and profiles against the noise that is stated.

Only this shows a `rolling` window, or a mean that was taken before xlidar saw the data. Fourth
differences along altitude leave the noise and little else. What they leave of the atmosphere can
only raise the scatter, so it is too little scatter that counts as evidence.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag
from xlidar.model.types import Array
from xlidar.model.witness import is_mean_of, is_spoilt, is_uneven
from xlidar.numerics.caching import cached
from xlidar.numerics.groups import group_sums
from xlidar.numerics.running import median
from xlidar.uncertainty.glance import CEILING, Glances, glances

_STENCIL = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
#: A sample with fewer bins tells nothing.
_LEAST_BINS = 24
#: Standard deviations by which a finding must stand out.
_SIGNIFICANT = 4.5
#: The share of the stated variance under which the scatter is low. A counter near its limit is
#: quieter than Poisson, down to 0.18 in real daylight; where that may be, only the second counts.
_LOW, _FAR_TOO_LOW = 0.7, 0.1
#: Under this share, the scatter is that of rounding in data without noise.
_NO_NOISE = 1e-6
#: The median square of noise is 0.45 of the mean; that of a few kinks in a smooth profile is less.
_TYPICAL = 0.2
#: After a running mean, bins 2 and 4 apart scatter at least 2 and 4 times as much as neighbours;
#: in real photon counts, those 4 apart up to 1.6 times. These limits lie between.
_SMOOTHED = {2: 1.4, 4: 2.5}
#: A running mean over n bins leaves this, over n squared, of the variance of the differences.
_OF_BOXCAR = 40 / 70
#: A running mean leaves at most 0.1 of it, and a running sum twice that; this has a margin.
_AFTER_TWO = 0.17
#: In pristine data a running mean is believed only up to so many bins, and with so little doubt.
_WIDEST, _AMPLE = 25, 0.15
#: Profiles two apart differ twice as much as neighbours in a sliding window, and real ones 0.9 to
#: 1.1 times as much. A smooth change gives 4.
_SLIDING = (1.25, 2.8)


@dataclass(frozen=True)
class Expectation:
    """What is known of a variable's noise without looking at its values."""

    #: Between bins, at a distance of 0, 1, 2, ...
    correlation: tuple[float, ...]
    is_counts: bool
    #: Whether the counts have been through nothing that makes them other than sums of photons.
    is_poisson: bool
    #: Whether the noise is that of weak signals, for which what is stated can be relied on.
    is_weak: bool
    #: What the witnesses have said.
    mixed: bool
    #: How many recorded bins there are to each present one, if they have been mixed; else 0.
    bins_mixed: int
    is_even: bool
    #: Whether a fit has correlated the noise, and differently at each altitude.
    is_fitted: bool = False


def audit(
    expected: Expectation,
    nights: Array,
    value: Array,
    seconds: Array,
    analog: Array,
    window: Array,
    noise: Array | None = None,
    flag: Array | None = None,
    time_witness: Array | None = None,
    altitude_witness: Array | None = None,
) -> dict[str, Array]:
    """Judge each of the nights that start at these rows, and give the findings to its profiles.

    Returns
    -------
    level
        NaN if the noise is as stated; else the factor for its variance, as far as it can be told.
    overlap
        How many profiles share their noise, if that is more than their `window` says; else 1.
    summed
        1 for sums of photons, 0 for means of them, NaN if that cannot be told.
    """
    nights = nights if len(value) > 1 else np.arange(2)  # one profile may stand for all times
    analog = np.asarray(analog[: len(value)].any(axis=1, keepdims=True))
    is_analog = group_sums(analog, nights)[:, 0] > 0
    gain = _differenced(expected.correlation, 1)[0] / 70
    photons = ~is_analog & expected.is_poisson
    seen = glances(value, noise, nights, photons, expected.is_counts, gain)
    whole = (value.dtype.kind in "iu") | (seen.is_whole & expected.is_poisson)
    findings = np.full((len(whole), 3), (np.nan, 1.0, np.nan))
    findings[whole & (seen.size > 0), 2] = 1
    # Only if some night has been touched need they be asked one by one.
    suspect = expected.mixed or (altitude_witness is not None and len(altitude_witness) > 1)
    suspect = suspect or any(_traces(expected, value, flag, time_witness, altitude_witness))
    for night in np.flatnonzero((seen.size > 0) & (suspect | ~seen.is_sound)).tolist():
        first, stop = nights[night : night + 2]
        own: list[Any] = [
            array if array is None or len(array) == 1 else array[first:stop]
            for array in (value, flag, time_witness, altitude_witness, seconds, window)
        ]
        traces = _traces(expected, *own[:4])
        if expected.mixed or any(traces) or not seen.is_sound[night]:
            sample = _Sample.of(expected, value, noise, seen, night)
            rows = seen.rows[night, : seen.size[night]] - first
            findings[night] = _judged(
                sample, rows, whole[night], is_analog[night], traces, *own[:2], *own[4:]
            )
    columns = np.repeat(findings, np.diff(nights), axis=0).T[:, :, None]
    return dict(zip(("level", "overlap", "summed"), columns, strict=True))


def _traces(
    expected: Expectation,
    value: Array,
    flag: Array | None,
    of_time: Array | None,
    of_altitude: Array | None,
) -> tuple[bool, bool]:
    """Whether the witnesses, and whether the flags, show a step that was not known."""
    altered = flag is not None and _are_altered(flag, value)
    return _is_unexplained(expected, of_time, of_altitude), altered


def _judged(
    sample: "_Sample",
    rows: Array,
    whole: bool,
    is_analog: bool,
    traces: tuple[bool, bool],
    value: Array,
    flag: Array | None,
    seconds: Array,
    window: Array,
) -> tuple[float, float, float]:
    """The findings of `audit` for one night."""
    expected, has_noise, (unheard, altered) = sample.expected, sample.has_own_noise, traces
    touched = expected.mixed or unheard or altered
    overlap = sample.overlap(whole)
    if overlaps := overlap > 1:
        overlap = (
            1.0 if overlap < 1.4 * _declared_overlap(seconds, window) else max(round(overlap), 2)
        )
    if is_analog or expected.is_fitted or not sample.is_stated:
        # An estimate from the scatter follows whatever is done in time.
        stale = touched if has_noise else expected.bins_mixed > 0 and not whole
        level = 1.0 if stale or unheard or altered else np.nan
    else:
        pristine = functools.partial(_is_pristine, None if touched else flag, value, rows)
        level = sample.level(whole, touched, overlaps, pristine)
        if not touched and np.isfinite(level) and flag is not None and _is_known(flag, rows):
            level = np.nan
        if np.isnan(level) and (unheard or altered or (touched and not (whole and not has_noise))):
            level = 1.0
    averaged = expected.is_poisson and not whole and level < _LOW
    is_sum = whole and (value.dtype.kind in "iu" or has_noise or not level < _LOW)
    return level, overlap, 1 if is_sum else 0 if averaged else np.nan


def _is_unexplained(
    expected: Expectation, of_time: Array | None, of_altitude: Array | None
) -> bool:
    """Whether the witnesses show a mixing that was not known, or more than a plain sum of bins."""
    if of_time is not None and is_spoilt(of_time):
        return True
    if expected.bins_mixed:
        return of_altitude is None or not is_mean_of(of_altitude[0], expected.bins_mixed)
    if of_altitude is None:
        return False
    return is_spoilt(of_altitude) or (expected.is_even and is_uneven(of_altitude[0]))


def _declared_overlap(seconds: Array, window: Array) -> float:
    return float(
        np.nan_to_num(np.nanmax(np.r_[window.ravel(), 0]) / median(np.diff(seconds[:, 0])))
    )


def _are_altered(flag: Array, value: Array) -> bool:
    """Whether flags have been averaged, or values filled in where the flag says NaN."""
    if flag.dtype.kind == "f":
        flag = np.nan_to_num(flag)
        if (flag % 1).any():
            return True
        flag = flag.astype(np.int64)
    return bool(((flag & EXPLAINS_NAN != 0) & np.isfinite(value)).any())


def _is_pristine(flag: Array | None, value: Array, rows: Array) -> bool:
    """Whether the flag has its own type still, and explains every NaN."""
    if flag is None or flag.dtype != FLAG_DTYPE:
        return False
    explained = flag[rows if len(flag) > 1 else [0]] & EXPLAINS_NAN != 0
    return not (np.isnan(value[rows]) & ~explained).any()


def _is_known(flag: Array, rows: Array) -> bool:
    """Whether an earlier step has restated the noise, which must not be lowered twice."""
    bits = np.nan_to_num((flag[rows] if len(flag) > 1 else flag)[0]).astype(np.int64)
    return bool((bits & Flag.RESAMPLED.value).any())


@functools.lru_cache(maxsize=32)
def _differenced(correlation: tuple[float, ...], stride: int) -> Array:
    """The covariance of fourth differences of unit noise, at a distance of 0, 1, 2, ... bins."""
    stencil = np.zeros(4 * stride + 1)
    stencil[::stride] = _STENCIL
    both_sides = np.r_[correlation[:0:-1], correlation]
    covariance = np.convolve(both_sides, np.convolve(stencil, stencil))
    return covariance[covariance.size // 2 :]


def _stencil_sum(values: Array, weights: Array, stride: int) -> Array:
    at = [values[:, i * stride : values.shape[1] - (4 - i) * stride] for i in range(5)]
    return weights[0] * (at[0] + at[4]) + weights[1] * (at[1] + at[3]) + weights[2] * at[2]


def _mean(squares: Array) -> float:
    """Without NaN, and with outliers held to the ceiling."""
    squares = squares[np.isfinite(squares)]
    return float(np.minimum(squares, CEILING).sum() / squares.size)


def _level(squares: Array) -> float:
    """`_mean`, with a ceiling that comes down with the result."""
    level = _mean(squares)
    for _ in range(2):
        level = level * _mean(squares / level) if 0 < level < 1 else level
    return level


@dataclass(frozen=True)
class _Sample:
    """The highest bins of some profiles in a row, and their variance if it is stated."""

    expected: Expectation
    value: Array
    variance: Array | None
    has_own_noise: bool

    @classmethod
    def of(
        cls, expected: Expectation, value: Array, noise: Array | None, seen: Glances, night: int
    ) -> "_Sample":
        where = seen.rows[night, : seen.size[night]], slice(*seen.bins[night])
        chosen = value[where].astype(float)
        variance = chosen if seen.is_stated[night] else None
        if noise is not None:
            variance = np.broadcast_to(noise, value.shape)[where] ** 2 + 0 * chosen
        return cls(expected, chosen, variance, noise is not None)

    @property
    def is_stated(self) -> bool:
        return self.variance is not None

    def _differences(self, stride: int) -> tuple[Array, Array]:
        """Fourth differences, and the variance that is expected of them."""
        differences = _stencil_sum(self.value, _STENCIL, stride)
        if self.variance is None:
            squares, present = np.nan_to_num(differences**2), np.isfinite(differences)
            return differences, squares.sum(axis=0) / present.sum(axis=0) + 0 * differences
        gain = _differenced(self.expected.correlation, stride)[0] / 70
        return differences, _stencil_sum(self.variance, gain * _STENCIL**2, stride)

    @cached
    def _neighbours(self) -> tuple[Array, Array]:
        return self._differences(1)

    @cached
    def _squares(self) -> Array:
        return self._neighbours[0] ** 2 / self._neighbours[1]

    @cached
    def _in_altitude(self) -> float:
        return _mean(self._squares)

    def _in_time(self, lag: int) -> Array:
        differences, variance = self._neighbours
        return (differences[lag:] - differences[:-lag]) ** 2 / (variance[lag:] + variance[:-lag])

    @cached
    def _doubt(self) -> float:
        """The standard deviation of the logarithm of a mean square."""
        covariance = _differenced(self.expected.correlation, 1)
        worth = np.isfinite(self._squares).sum() / (
            2 * np.sum((covariance / covariance[0]) ** 2) - 1
        )
        if self.expected.is_counts and self.variance is not None:
            # Each photon of a sparse record shows in five differences.
            worth = min(worth, np.nansum(self.variance) / min(self._in_altitude, 1))
        return float(np.sqrt(2 / worth))

    @cached
    def _is_noise(self) -> bool:
        """Whether the scatter is rough, is everywhere, and follows the stated noise."""
        scaled = np.nan_to_num(
            self._neighbours[0] / np.sqrt(self._neighbours[1]), posinf=0, neginf=0
        )
        limit = np.sqrt(CEILING * _level(self._squares))
        scaled = np.clip(scaled, -limit, limit)
        covariance = _differenced(self.expected.correlation, 1)
        roughness = np.sum(scaled[:, 1:] * scaled[:, :-1]) / np.sum(scaled**2)
        lower, upper = (_level(half) for half in np.array_split(self._squares, 2, axis=1))
        return bool(
            roughness < covariance[1] / covariance[0] + 0.45
            and median(self._squares[np.isfinite(self._squares)]) > _TYPICAL * (lower + upper) / 2
            and min(lower, upper) > _NO_NOISE
            and abs(np.log(lower / upper)) < 0.5 + 6 * self._doubt
        )

    def _is_smoothed(self, level: float) -> bool:
        """Whether bins further apart scatter more. Waves show at 4 bins, and hardly at 2."""
        for stride, least in _SMOOTHED.items():
            differences, variance = self._differences(stride)
            if not _level(differences**2 / variance) > level * least:
                return False
        return bool(_level(differences**2 / variance) > level * np.exp(3 * self._doubt))

    def overlap(self, whole: bool) -> float:
        """How many profiles share their noise."""
        if len(self.value) < 4 or self.value.shape[1] < _LEAST_BINS:
            return 1.0
        if not _mean(self._in_time(1)) < 0.8 * min(self._in_altitude, 1):
            return 1.0
        level, near, far = (_level(a) for a in (self._squares, self._in_time(1), self._in_time(2)))
        least = max(_SLIDING[0], np.exp(_SIGNIFICANT * self._doubt))
        rounded = whole and not self.has_own_noise and level < _FAR_TOO_LOW
        if rounded or not (near > 0 and least < far / near < _SLIDING[1] and self._is_noise):
            return 1.0
        return min(level, 1) / near

    def level(
        self, whole: bool, touched: bool, overlaps: bool, is_pristine: Callable[[], bool]
    ) -> float:
        """The variance of the noise over the stated one, if that is plainly less than 1; else NaN.

        Data are pristine if their flag is as a step of ours has left it.
        """
        assert self.variance is not None
        expected, is_photons = self.expected, whole and self.expected.is_poisson
        if is_photons and self.has_own_noise and (touched or overlaps):
            own = np.nansum(self.value) / np.nansum(self.variance)
            if own < _LOW:
                return float(own)
        # Where the stated noise is known to be stale, the scatter need only be the better guess.
        stale = touched and (self.has_own_noise or not whole)
        low, significant = (0.9, 2.0) if stale else (_LOW, _SIGNIFICANT)
        # Analog and strong signals, and so their products, scatter less than they state.
        is_reliable = expected.is_weak or expected.is_poisson
        is_clear = is_reliable and len(expected.correlation) == 1
        if self.value.shape[1] < _LEAST_BINS or not self._in_altitude < low:
            return np.nan
        if not (is_clear or overlaps) and is_pristine():
            return np.nan
        level = _level(self._squares)
        if not (level < np.exp(-significant * self._doubt) and self._is_noise):
            return np.nan
        pristine = is_pristine()
        if level < _AFTER_TWO * (1 + whole) and self._is_smoothed(level):
            if pristine and not (self._doubt < _AMPLE and level > _OF_BOXCAR / _WIDEST**2):
                return np.nan
            return 1.0 if whole else min(float(np.sqrt(level / _OF_BOXCAR)), 1.0)
        if is_photons:
            return level if touched else np.nan
        sure = touched or overlaps or (not pristine and (is_reliable or level < _FAR_TOO_LOW))
        return level if sure else np.nan
