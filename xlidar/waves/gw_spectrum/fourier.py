"""The kernel of `gw_spectrum`: one-sided power spectra of a night's perturbations.

Each is the Fourier transform of the autocorrelation, taken as the squared transform of the data,
which is the same thing. Gaps count as zero and the power is shared among the values present, so
that a spectrum integrates to their variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from xlidar.model.flags import Flag, anywhere, flag_where
from xlidar.model.types import Array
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
class _Spectra:
    """The spectra of the series along one axis, NaN for those left out, and their noise."""

    power: Array
    mean: Array
    floor: Array
    #: How many independent spectra of noise the mean is worth.
    count: float


def spectra(settings: Settings, perturbation: Profiles, windows: Windows) -> dict[str, Array]:
    """Both spectra of one night, their means and noise floors, and their peaks."""
    import scipy.special

    seconds, z = windows.seconds, settings.altitude
    present = np.isfinite(perturbation.value)
    rows = present.sum(axis=1) >= max(4, settings.min_coverage * present.sum(axis=1).max())
    columns = present.sum(axis=0) >= max(settings.min_profiles, settings.min_coverage * rows.sum())
    length = record_length(seconds[rows])
    fields = {"coverage": np.minimum(columns.sum() / settings.asked, 1)}
    flag = flag_where(
        has_long_gaps(seconds[rows]) or 0 < fields["coverage"] < FULL_ENOUGH, Flag.LONG_GAPS
    )
    flag = flag | anywhere(perturbation.flag, Flag.POOR_FIT)
    flag = flag | anywhere(perturbation.flag | windows.flag, Flag.RESAMPLED)
    for axis, name, grid, found, longest in (
        (
            "vertical",
            "dominant_wavelength",
            settings.wavenumber,
            _vertical(settings, perturbation, rows, windows),
            np.ptp(z),
        ),
        (
            "frequency",
            "dominant_period",
            settings.frequency,
            _temporal(settings, perturbation, columns, windows),
            length,
        ),
    ):
        excess = found.mean - found.floor
        peak, width, top = _peak(grid, excess)
        fields |= {
            f"{axis}_spectrum": found.power,
            f"mean_{axis}_spectrum": found.mean,
            # The scatter of a mean of periodograms that each hold this signal and their own noise.
            f"mean_{axis}_spectrum_uncertainty": np.sqrt(
                found.floor * (found.floor + 2 * np.maximum(excess, 0)) / found.count
            ),
            f"{axis}_noise_floor": found.floor,
            name: np.array(peak),
            f"{name}_uncertainty": np.array(width),
        }
        chance = scipy.special.gammaincc(
            found.count, found.count * found.mean[top] / found.floor[top]
        )
        flag = flag | flag_where(np.isnan(peak), Flag.TOO_FEW_PROFILES)
        flag = flag | flag_where(chance > _CHANCE, Flag.WEAK_SIGNAL)
        flag = flag | flag_where(peak > 0.9 * longest, Flag.UNRESOLVED)
    return {**fields, "quality_flag": flag}


def _vertical(
    settings: Settings, perturbation: Profiles, rows: Array, windows: Windows
) -> _Spectra:
    z, k = settings.altitude, settings.wavenumber
    step = 0.5 / k[-1]
    colour = noise_colour(
        perturbation, np.ones(z.size), z, k, is_density=settings.origin.is_density
    )
    slots = np.arange(z.size)
    found = _along(
        settings, perturbation.value, perturbation.variance, rows, slots * step, step, k, colour
    )
    shared = float(np.median(windows.shared(rows[:, None], 2))) if rows.any() else 1.0
    return replace(found, count=max(found.count / shared, 1.0))


def _temporal(
    settings: Settings, perturbation: Profiles, columns: Array, windows: Windows
) -> _Spectra:
    seconds, f = windows.seconds, settings.frequency
    step, present = sampling_step(seconds), np.isfinite(perturbation.value)
    variance, rows = perturbation.variances()[0], np.asarray(present.any(axis=1))
    if settings.origin.background_along == "time":  # which lowered the noise at zero frequency only
        count = present.sum(axis=0)
        variance = variance / np.maximum(
            1 - windows.shared(rows[:, None]) / count, (1 - 1 / count) / 4
        )
    colour = np.where(f <= 0.5 / step * (1 + 1e-9), 1.0, np.nan)
    if windows.correlation is not None:
        waves = np.exp(-2j * np.pi * np.outer(f, seconds[rows]))
        waves = waves - waves.mean(axis=1, keepdims=True)
        colour = colour * windows.of_rows(rows).colour(waves)
    found = _along(settings, perturbation.value.T, variance.T, columns, seconds, step, f, colour)
    count = max(found.count / (2 * np.sum(perturbation.correlation**2) - 1), 1.0)
    return _Spectra(found.power, found.mean, found.floor, count)


def _along(
    settings: Settings,
    values: Array,
    variance: Array,
    chosen: Array,
    x: Array,
    step: float,
    grid: Array,
    colour: Array,
) -> _Spectra:
    """The spectra of the `chosen` rows, sampled at `x`. NaN in `colour` marks the unresolved."""
    power = np.full((len(values), grid.size), np.nan)
    if not chosen.any() or np.isnan(step):
        return _Spectra(power, power[0], power[0], 1.0)
    present = np.isfinite(values[chosen])
    count = present.sum(axis=1, keepdims=True)
    level = np.nansum(np.where(present, variance[chosen], 0.0), axis=1, keepdims=True)
    series = np.where(present, values[chosen], 0.0)
    series = (series - series.sum(axis=1, keepdims=True) / count) * present
    denoising, gain = settings.denoising, np.ones((1, 1))
    if denoising is not None and denoising.each_by_itself:
        slots = np.r_[0, np.cumsum(np.maximum(np.rint(np.diff(x) / step), 1))].astype(int)
        series, gain = denoising.rebuilt(series, slots, np.exp(-2j * np.pi * np.outer(x, grid)))
        series *= present
    found = _power(series, x, step, grid) * (2 * step / count) + 0 * colour
    floor = (2 * step * level / count * gain).mean(axis=0) * colour
    effective = float(level.sum() ** 2 / (level**2).sum()) if level.any() else 1.0
    if denoising is not None and not denoising.each_by_itself:
        points = max(np.count_nonzero(np.isfinite(colour)) * 2 / x.size, 1)  # to one resolution
        gain = denoising.gain(
            grid * step, found.mean(axis=0), floor, floor * np.sqrt(points / effective)
        )
        found, floor = found * gain, floor * gain
    power[chosen] = found
    return _Spectra(power, found.mean(axis=0), floor, effective)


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


def _peak(grid: Array, power: Array) -> tuple[float, float, int]:
    """The wavelength or period of the highest point, the peak's width in those terms, its index."""
    padded = np.full(grid.size + 1, -np.inf)
    np.fmax(power[1:], -np.inf, out=padded[1:-1])
    top = int(padded.argmax())
    if top == 0:
        return np.nan, np.nan, 0
    left, middle, right = padded[top - 1 : top + 2]
    shift = (left - right) / (2 * (left - 2 * middle + right))
    place = grid[top] + (shift if np.isfinite(shift) else 0) * grid[1]
    low = padded <= middle / 2
    width = low[top + 1 :].argmax() + low[top - 1 :: -1].argmax() + 1
    # The standard deviation of a Gaussian of this full width at half maximum.
    return 1 / place, width * grid[1] / 2.355 / place**2, top
