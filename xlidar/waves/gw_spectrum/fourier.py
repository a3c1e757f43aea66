"""The kernel of `gw_spectrum`: one-sided power spectra of each night's perturbations.

Each is the Fourier transform of the autocorrelation, taken as the squared transform of the data,
which is the same thing. Gaps count as zero and the power is shared among the values present, so
that a spectrum integrates to their variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from xlidar.model.flags import Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.groups import group_bits, group_sums
from xlidar.uncertainty.profiles import Profiles
from xlidar.uncertainty.windows import Windows
from xlidar.waves.gw_spectrum.wavelets import Denoising
from xlidar.waves.origin import Origin
from xlidar.waves.sampling import FULL_ENOUGH, Sampling, noise_colour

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

    #: Night after night, the series less their means, with 0 in gaps and after the night's end;
    #: and where they have values.
    values: Array
    present: Array
    #: Each night's first series, and one past the last.
    edges: Array
    #: For each night: the places of its samples, and NaN after them.
    places: Array
    #: Each night's usual step between samples, as a column.
    step: Array
    #: As columns, night after night: whether a series is used, how many values it has, and the
    #: sum of their variances.
    chosen: Array
    count: Array
    level: Array

    def of_night(self, night: int) -> tuple[slice, Array]:
        """Its rows, and the places of its samples."""
        places = self.places[night]
        return slice(*self.edges[night : night + 2]), places[np.isfinite(places)]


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

    seconds, sliding = windows.seconds_in(nights), windows.overlapping(nights)
    present = np.isfinite(perturbation.value)
    bins = present.sum(axis=1, keepdims=True)
    fullest = np.repeat(np.maximum.reduceat(bins, nights[:-1]), np.diff(nights), axis=0)
    rows = bins >= np.maximum(4, settings.min_coverage * fullest)
    least = np.maximum(settings.min_profiles, settings.min_coverage * group_sums(rows, nights))
    columns = group_sums(present, nights) >= least
    used = np.flatnonzero(rows)
    _, length, has_gaps = Sampling.of_nights(seconds[used], np.searchsorted(used, nights))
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
            _vertical(settings, perturbation, rows, sliding, nights),
            np.ptp(settings.altitude),
        ),
        (
            "frequency",
            "dominant_period",
            settings.frequency,
            _temporal(settings, perturbation, columns, seconds, sliding, nights),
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


def _vertical(
    settings: Settings,
    perturbation: Profiles,
    rows: Array,
    sliding: dict[int, Windows],
    nights: Array,
) -> _Spectra:
    z, k, is_density = settings.altitude, settings.wavenumber, settings.origin.is_density
    step, present = np.full((nights.size - 1, 1), 0.5 / k[-1]), np.isfinite(perturbation.value)
    colour = noise_colour(perturbation, np.ones(z.size), z, k, is_density=is_density, nights=nights)
    count, values = present.sum(axis=1, keepdims=True), np.where(present, perturbation.value, 0.0)
    centred = np.where(present, values - values.sum(axis=1, keepdims=True) / count, 0.0)
    known = present & ~np.isnan(perturbation.variance)
    level = np.where(known, perturbation.variance, 0.0).sum(axis=1, keepdims=True)
    series = _Series(centred, present, nights, np.arange(z.size) * step, step, rows, count, level)
    found, shared = _along(settings, series, k, colour), np.ones(step.shape)
    for night, one in sliding.items():
        if (own := rows[nights[night] : nights[night + 1]]).any():
            shared[night] = np.median(one.shared(own, 2))
    return replace(found, count=np.maximum(found.count / shared, 1.0))


def _temporal(
    settings: Settings,
    perturbation: Profiles,
    columns: Array,
    seconds: Array,
    sliding: dict[int, Windows],
    nights: Array,
) -> _Spectra:
    f, present, sizes = settings.frequency, np.isfinite(perturbation.value), np.diff(nights)
    step = Sampling.of_nights(seconds, nights).step
    colour = np.where(f <= 0.5 / step * (1 + 1e-9), 1.0, np.nan)
    shared = np.ones((len(present), 1))
    for night, one in sliding.items():
        own = slice(*nights[night : night + 2])
        if not (rows := np.asarray(present[own].any(axis=1))).any():
            continue
        waves = np.exp(-2j * np.pi * np.outer(f, one.seconds[rows]))
        colour[night] *= one.of_rows(rows).colour(waves - waves.mean(axis=1, keepdims=True))
        shared[own] = one.shared(rows[:, None])
    count, variance = group_sums(present, nights), perturbation.variances()[0]
    if settings.origin.background_along == "time":  # which lowered the noise at zero frequency only
        share = np.repeat(1 / count, sizes, axis=0)
        variance = variance / np.maximum(1 - shared * share, (1 - share) / 4)
    level = group_sums(variance, nights, present & ~np.isnan(variance))
    mean = np.repeat(group_sums(perturbation.value, nights, present) / count, sizes, axis=0)
    series = _Series(
        _along_time(np.where(present, perturbation.value - mean, 0.0), sizes, 0.0),
        _along_time(present, sizes, False),
        np.arange(nights.size) * present.shape[1],
        _along_time(seconds[:, None].astype(float), sizes, np.nan),
        step,
        *(array.reshape(-1, 1) for array in (columns & np.isfinite(step), count, level)),
    )
    found = _along(settings, series, f, colour)
    return replace(
        found,
        power=found.power.reshape(*count.shape, f.size),
        count=np.maximum(found.count / (2 * np.sum(perturbation.correlation**2) - 1), 1.0),
    )


def _along_time(values: Array, sizes: Array, filling: float) -> Array:
    """A row for each night and altitude, filled up to the length of the longest night."""
    rows = np.full((sizes.size, values.shape[1], sizes.max()), filling, values.dtype)
    rows.swapaxes(1, 2)[np.arange(sizes.max()) < sizes[:, None]] = values
    return rows.reshape(-1, sizes.max())


def _along(settings: Settings, series: _Series, grid: Array, colour: Array) -> _Spectra:
    """The spectra of the chosen series. NaN in a night's `colour` marks what it cannot resolve."""
    edges, denoising, noise = series.edges, settings.denoising, np.ones((1, 1))
    sizes, samples = np.diff(edges), np.isfinite(series.places).sum(axis=1)
    number = group_sums(series.chosen, edges)
    if denoising is not None and denoising.each_by_itself:
        series, noise = _rebuilt(denoising, series, np.flatnonzero(number), grid)
    power = _power(series, number[:, 0] > 0, grid)
    weight = np.where(series.chosen, 2 * np.repeat(series.step, sizes, axis=0) / series.count, 0)
    level = np.where(series.chosen, series.level, 0)
    power *= weight
    mean = group_sums(power, edges) / number + 0 * colour
    floor = group_sums(weight * level * noise, edges) / number * colour
    total, gain = group_sums(level, edges), 1 + 0 * colour
    effective = np.where(total == 0, 1.0, total**2 / group_sums(level**2, edges))
    if denoising is not None and not denoising.each_by_itself:
        # The points of the grid to one resolution.
        points = np.maximum(np.isfinite(colour).sum(axis=1) * 2 / samples, 1)[:, None]
        cycles = grid[1] * np.nan_to_num(series.step[:, 0])
        gain *= denoising.gain(cycles, mean, floor, floor * np.sqrt(points / effective))
    power *= np.repeat(gain, sizes, axis=0)
    power[~series.chosen[:, 0]] = np.nan
    return _Spectra(power, mean * gain, floor * gain, effective)


def _rebuilt(
    denoising: Denoising, series: _Series, nights: Array, grid: Array
) -> tuple[_Series, Array]:
    """Each series of these nights from its own components, and the share of noise that it keeps."""
    values, noise = series.values.copy(), np.ones((len(series.values), grid.size))
    for night in nights:
        own, x = series.of_night(night)
        steps = np.maximum(np.rint(np.diff(x) / series.step[night, 0]), 1)
        waves = np.exp(-2j * np.pi * np.outer(x, grid))
        values[own, : x.size], noise[own] = denoising.rebuilt(
            values[own, : x.size], np.r_[0, np.cumsum(steps)].astype(int), waves
        )
    return replace(series, values=values * series.present), noise


def _power(series: _Series, wanted: Array, grid: Array) -> Array:
    """The squared Fourier transform of the `wanted` nights' series; the fast one if it can be."""
    step, steps = series.step[:, 0], np.diff(series.places, axis=1, append=np.nan)
    points, samples = 1 / (step * grid[1]), np.isfinite(series.places).sum(axis=1)
    is_even = np.fmax.reduce(steps, axis=1) - np.fmin.reduce(steps, axis=1) < 1e-6 * step
    is_fast = wanted & is_even & (abs(points - np.rint(points)) < 1e-6) & (points >= samples)
    power = np.zeros((len(series.values), grid.size))
    for length in np.unique(np.rint(points[is_fast])):
        alike = np.repeat(is_fast & (np.rint(points) == length), np.diff(series.edges))
        rows = slice(None) if alike.all() else alike
        transform = np.fft.rfft(series.values[rows], int(length))[:, : grid.size]
        power[rows, : transform.shape[1]] = transform.real**2 + transform.imag**2
    for night in np.flatnonzero(wanted & ~is_fast).tolist():
        own, x = series.of_night(night)
        # Row by row: as one product it would start BLAS threads, which fight with dask's.
        values, phase = series.values[own, None, : x.size], 2 * np.pi * np.outer(x, grid)
        power[own] = ((values @ np.cos(phase)) ** 2 + (values @ np.sin(phase)) ** 2)[:, 0]
    return power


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
