"""The kernel of `gw_spectrum`: one-sided power spectra of each night's perturbations.

Each is the Fourier transform of the autocorrelation, taken as the squared transform of the data,
which is the same thing. Gaps count as zero and the power is shared among the values present, so
that a spectrum integrates to their variance.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from xlidar.model.flags import Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.groups import group_bits, group_sums
from xlidar.uncertainty.profiles import Profiles
from xlidar.uncertainty.windows import Windows
from xlidar.waves.gw_spectrum.wavelets import Denoising
from xlidar.waves.origin import Origin
from xlidar.waves.sampling import (
    FULL_ENOUGH,
    has_long_gaps,
    noise_colour,
    record_length,
    sampling_step,
)

#: The wavenumber grid is this much finer than the record resolves, to place the peaks.
OVERSAMPLING = 4
#: One cycle in 48 h: fine enough for the longest night, and the same for all, so that they stack.
FREQUENCY_STEP = 1 / (48 * 3600)
#: A peak is flagged as weak if noise alone would reach it at one frequency with this chance.
_CHANCE = 2e-5


@dataclass(frozen=True)
class Settings:
    """The arguments of `gw_spectrum`, in SI units, and the grids that follow from them."""

    altitude: Array
    #: How many bins the altitudes that were asked for would hold.
    asked: float
    wavenumber: Array
    frequency: Array
    denoising: Denoising | None
    min_profiles: int
    min_coverage: float
    origin: Origin


@dataclass(frozen=True)
class _Series:
    """The series of several nights along one axis."""

    #: For each night: its series less their means, with 0 in gaps; where they have values; and
    #: the places of their samples.
    nights: list[tuple[Array, Array, Array]]
    #: Each night's usual step between samples, as a column.
    step: Array
    #: As columns, night after night: whether a series is used, how many values it has, and the
    #: sum of their variances.
    chosen: Array
    count: Array
    level: Array


@dataclass(frozen=True)
class _Spectra:
    """The spectra of the series, NaN for those left out; and each night's mean and its noise."""

    power: Array
    mean: Array
    floor: Array
    #: How many independent spectra of noise each mean is worth, as a column.
    count: Array


def spectra(
    settings: Settings, perturbation: Profiles, windows: Windows, nights: Array
) -> dict[str, Array]:
    """Both spectra of the nights that start at these rows, their means, noise floors and peaks."""
    import scipy.special

    each = [windows.between(*ends) for ends in itertools.pairwise(nights.tolist())]
    present = np.isfinite(perturbation.value)
    bins = present.sum(axis=1, keepdims=True)
    fullest = np.repeat(np.maximum.reduceat(bins, nights[:-1]), np.diff(nights), axis=0)
    rows = bins >= np.maximum(4, settings.min_coverage * fullest)
    least = np.maximum(settings.min_profiles, settings.min_coverage * group_sums(rows, nights))
    columns = group_sums(present, nights) >= least
    used = [one.seconds[own] for one, own in zip(each, _split(rows[:, 0], nights), strict=True)]
    length = np.array([[record_length(seconds)] for seconds in used])
    has_gaps = np.array([[has_long_gaps(seconds)] for seconds in used])
    coverage = np.minimum(columns.sum(axis=1, keepdims=True) / settings.asked, 1)
    fields = {"coverage": coverage}
    flag = flag_where(has_gaps | ((coverage > 0) & (coverage < FULL_ENOUGH)), Flag.LONG_GAPS)
    bits = np.bitwise_or.reduce(perturbation.flag, axis=1, keepdims=True) | windows.flag
    flag |= group_bits(bits, nights) & (Flag.POOR_FIT | Flag.RESAMPLED).value
    for axis, name, grid, found, longest in (
        (
            "vertical",
            "dominant_wavelength",
            settings.wavenumber,
            _vertical(settings, perturbation, rows, each, nights),
            np.ptp(settings.altitude),
        ),
        (
            "frequency",
            "dominant_period",
            settings.frequency,
            _temporal(settings, perturbation, columns, each, nights),
            length,
        ),
    ):
        excess = found.mean - found.floor
        peak, width, top = _peaks(grid, excess)
        fields |= {
            f"{axis}_spectrum": found.power,
            f"mean_{axis}_spectrum": found.mean,
            # The scatter of a mean of periodograms that each hold this signal and their own noise.
            f"mean_{axis}_spectrum_uncertainty": np.sqrt(
                found.floor * (found.floor + 2 * np.maximum(excess, 0)) / found.count
            ),
            f"{axis}_noise_floor": found.floor,
            name: peak,
            f"{name}_uncertainty": width,
        }
        height = np.take_along_axis(found.mean / found.floor, top, axis=1)
        chance = scipy.special.gammaincc(found.count, found.count * height)
        flag |= flag_where(np.isnan(peak), Flag.TOO_FEW_PROFILES)
        flag |= flag_where(chance > _CHANCE, Flag.WEAK_SIGNAL)
        flag |= flag_where(peak > 0.9 * longest, Flag.UNRESOLVED)
    return {**fields, "quality_flag": flag}


def _split(array: Array, edges: Array) -> list[Array]:
    return [array[first:stop] for first, stop in itertools.pairwise(edges.tolist())]


def _vertical(
    settings: Settings, perturbation: Profiles, rows: Array, each: list[Windows], nights: Array
) -> _Spectra:
    z, k, is_density = settings.altitude, settings.wavenumber, settings.origin.is_density
    step, present = 0.5 / k[-1], np.isfinite(perturbation.value)
    colour = noise_colour(perturbation, np.ones(z.size), z, k, is_density=is_density, nights=nights)
    count, values = present.sum(axis=1, keepdims=True), np.where(present, perturbation.value, 0.0)
    centred = np.where(present, values - values.sum(axis=1, keepdims=True) / count, 0.0)
    level = np.nansum(np.where(present, perturbation.variance, 0.0), axis=1, keepdims=True)
    places = itertools.repeat(np.arange(z.size) * step)
    parts = list(zip(_split(centred, nights), _split(present, nights), places, strict=False))
    series = _Series(parts, np.full((len(each), 1), step), rows, count, level)
    found = _along(settings, series, k, colour)
    shared = [
        [np.median(one.shared(own, 2)) if one.correlation is not None and own.any() else 1.0]
        for one, own in zip(each, _split(rows, nights), strict=True)
    ]
    return replace(found, count=np.maximum(found.count / shared, 1.0))


def _temporal(
    settings: Settings, perturbation: Profiles, columns: Array, each: list[Windows], nights: Array
) -> _Spectra:
    f, present, sizes = settings.frequency, np.isfinite(perturbation.value), np.diff(nights)
    step = np.array([[sampling_step(one.seconds)] for one in each])
    colour = np.where(f <= 0.5 / step * (1 + 1e-9), 1.0, np.nan)
    shared = np.ones((len(present), 1))
    for night, one in enumerate(each):
        if one.correlation is not None:
            own = slice(*nights[night : night + 2])
            rows = np.asarray(present[own].any(axis=1))
            waves = np.exp(-2j * np.pi * np.outer(f, one.seconds[rows]))
            colour[night] *= one.of_rows(rows).colour(waves - waves.mean(axis=1, keepdims=True))
            shared[own] = one.shared(rows[:, None])
    count, variance = group_sums(present, nights), perturbation.variances()[0]
    if settings.origin.background_along == "time":  # which lowered the noise at zero frequency only
        share = np.repeat(1 / count, sizes, axis=0)
        variance = variance / np.maximum(1 - shared * share, (1 - share) / 4)
    level = group_sums(variance, nights, present & ~np.isnan(variance))
    mean = np.repeat(group_sums(perturbation.value, nights, present) / count, sizes, axis=0)
    centred = np.where(present, perturbation.value - mean, 0.0)
    parts = [
        (values.T, held.T, one.seconds)
        for values, held, one in zip(
            _split(centred, nights), _split(present, nights), each, strict=True
        )
    ]
    chosen = columns & np.isfinite(step)
    series = _Series(parts, step, *(array.reshape(-1, 1) for array in (chosen, count, level)))
    found = _along(settings, series, f, colour)
    return replace(
        found,
        power=found.power.reshape(*count.shape, f.size),
        count=np.maximum(found.count / (2 * np.sum(perturbation.correlation**2) - 1), 1.0),
    )


def _along(settings: Settings, series: _Series, grid: Array, colour: Array) -> _Spectra:
    """The spectra of the chosen series. NaN in a night's `colour` marks what it cannot resolve."""
    sizes, samples = np.array([values.shape for values, _, _ in series.nights]).T
    edges, denoising = np.r_[0, np.cumsum(sizes)], settings.denoising
    each_by_itself = denoising is not None and denoising.each_by_itself
    number = group_sums(series.chosen, edges)
    power = np.zeros((edges[-1], grid.size))
    noise = np.ones((edges[-1], grid.size if each_by_itself else 1))
    for night in np.flatnonzero(number):
        (values, present, x), step = series.nights[night], series.step[night, 0]
        own = slice(edges[night], edges[night + 1])
        if denoising is not None and each_by_itself:
            slots = np.r_[0, np.cumsum(np.maximum(np.rint(np.diff(x) / step), 1))].astype(int)
            waves = np.exp(-2j * np.pi * np.outer(x, grid))
            values, noise[own] = denoising.rebuilt(values, slots, waves)
            values *= present
        power[own] = _power(values, x, step, grid)
    weight = np.where(series.chosen, 2 * np.repeat(series.step, sizes, axis=0) / series.count, 0)
    level = np.where(series.chosen, series.level, 0)
    power *= weight
    mean = group_sums(power, edges) / number + 0 * colour
    floor = group_sums(weight * level * noise, edges) / number * colour
    total, gain = group_sums(level, edges), 1 + 0 * colour
    effective = np.where(total == 0, 1.0, total**2 / group_sums(level**2, edges))
    if denoising is not None and not each_by_itself:
        # The points of the grid to one resolution.
        points = np.maximum(np.isfinite(colour).sum(axis=1) * 2 / samples, 1)[:, None]
        cycles = grid[1] * np.nan_to_num(series.step[:, 0])
        gain *= denoising.gain(cycles, mean, floor, floor * np.sqrt(points / effective))
    power *= np.repeat(gain, sizes, axis=0)
    power[~series.chosen[:, 0]] = np.nan
    return _Spectra(power, mean * gain, floor * gain, effective)


def _power(series: Array, x: Array, step: float, grid: Array) -> Array:
    """The squared Fourier transform of each row, by the fast one where the samples are even."""
    points = 1 / (step * grid[1])
    if abs(points - round(points)) < 1e-6 and points >= x.size and np.ptp(np.diff(x)) < 1e-6 * step:
        transform = np.fft.rfft(series, round(points))[:, : grid.size]
        power = np.zeros((len(series), grid.size))
        power[:, : transform.shape[1]] = transform.real**2 + transform.imag**2
        return power
    phase = 2 * np.pi * np.outer(x, grid)
    # Row by row: as one product it would start BLAS threads, which fight with dask's.
    return ((series[:, None] @ np.cos(phase)) ** 2 + (series[:, None] @ np.sin(phase)) ** 2)[:, 0]


def _peaks(grid: Array, power: Array) -> tuple[Array, Array, Array]:
    """As columns: the wavelength or period of each row's top, the peak's width so, its index."""
    padded = np.full((len(power), grid.size + 1), -np.inf)
    np.fmax(power[:, 1:], -np.inf, out=padded[:, 1:-1])
    top = padded.argmax(axis=1, keepdims=True)
    left, middle, right = (np.take_along_axis(padded, top + i, axis=1) for i in (-1, 0, 1))
    shift = (left - right) / (2 * (left - 2 * middle + right))
    place = np.where(top > 0, grid[top] + np.where(np.isfinite(shift), shift, 0) * grid[1], np.nan)
    low, index = padded <= middle / 2, np.arange(grid.size + 1)
    above = (low & (index > top)).argmax(axis=1, keepdims=True)
    below = grid.size - (low & (index < top))[:, ::-1].argmax(axis=1, keepdims=True)
    # The standard deviation of a Gaussian of this full width at half maximum.
    return 1 / place, (above - below - 1) * grid[1] / 2.355 / place**2, top
