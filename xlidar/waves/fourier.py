"""The kernel of `gw_spectrum`: one-sided power spectra of a night's perturbations.

Each is the Fourier transform of the autocorrelation, taken as the squared transform of the data,
which is the same thing. Gaps count as zero and the power is shared among the values present, so
that a spectrum integrates to their variance.
"""

from dataclasses import dataclass

import numpy as np

from xlidar.model.flags import Flag, flag_where
from xlidar.model.profiles import Profiles
from xlidar.model.types import Array

#: The wavenumber grid is this much finer than the record resolves, to place the peaks.
OVERSAMPLING = 4
#: One cycle in 48 h: fine enough for the longest night, and the same for all, so that they stack.
FREQUENCY_STEP = 1 / (48 * 3600)


@dataclass(frozen=True)
class Settings:
    """The arguments of `gw_spectrum`, in SI units, and the grids that follow from them."""

    bin_height: float
    wavenumber: Array
    frequency: Array
    min_profiles: int
    min_coverage: float


def spectra(settings: Settings, perturbation: Profiles, time: Array) -> dict[str, Array]:
    """Both spectra of one night, their means and noise floors, and their peaks."""
    seconds = (time[:, 0] - time[0, 0]) / np.timedelta64(1, "s")
    present = np.isfinite(perturbation.value)
    variance = np.where(present, perturbation.variance, 0.0)
    rows = present.sum(axis=1) >= max(4, settings.min_coverage * present.sum(axis=1).max())
    columns = present.sum(axis=0) >= max(settings.min_profiles, settings.min_coverage * rows.sum())

    vertical, vertical_floor = _vertical(settings, perturbation, present, variance)
    temporal, temporal_floor = _temporal(settings, perturbation.value, present, variance, seconds)
    fields = {
        "vertical_spectrum": np.where(rows[:, None], vertical, np.nan),
        "mean_vertical_spectrum": _mean(vertical, rows),
        "vertical_noise_floor": _mean(vertical_floor, rows),
        "frequency_spectrum": np.where(columns[:, None], temporal, np.nan),
        "mean_frequency_spectrum": _mean(temporal, columns),
        "frequency_noise_floor": _mean(temporal_floor, columns),
    }
    for name, grid, count, axis in (
        ("dominant_wavelength", settings.wavenumber, rows.sum(), "vertical"),
        ("dominant_period", settings.frequency, columns.sum(), "frequency"),
    ):
        power, floor = fields[f"mean_{axis}_spectrum"], fields[f"{axis}_noise_floor"]
        # The scatter of a mean of periodograms that each hold this signal beside their own noise.
        scatter = np.sqrt(floor * (floor + 2 * np.maximum(power - floor, 0)) / count)
        fields[f"mean_{axis}_spectrum_uncertainty"] = scatter
        fields[name], fields[f"{name}_uncertainty"] = _peak(grid, power - floor)
    failed = np.isnan(fields["dominant_wavelength"]) | np.isnan(fields["dominant_period"])
    return {**fields, "quality_flag": flag_where(failed, Flag.TOO_FEW_PROFILES)}


def _mean(spectra: Array, chosen: Array) -> Array:
    return spectra[chosen].sum(axis=0) / chosen.sum()


def _centred(values: Array, present: Array, axis: int) -> Array:
    values = np.where(present, values, 0.0)
    mean = values.sum(axis, keepdims=True) / np.maximum(present.sum(axis, keepdims=True), 1)
    return (values - mean) * present


def _vertical(
    settings: Settings, perturbation: Profiles, present: Array, variance: Array
) -> tuple[Array, Array]:
    """The spectrum and the noise floor on ``(profiles, wavenumbers)``."""
    points = 2 * (settings.wavenumber.size - 1)
    scale = 2 * settings.bin_height / present.sum(axis=1, keepdims=True)
    transform = np.fft.rfft(_centred(perturbation.value, present, 1), points)
    lags = np.arange(1, perturbation.correlation.size)
    phase = 2 * np.pi * settings.bin_height * np.outer(settings.wavenumber, lags)
    colour = np.maximum(1 + 2 * np.cos(phase) @ perturbation.correlation[1:], 0)
    return scale * np.abs(transform) ** 2, scale * variance.sum(axis=1, keepdims=True) * colour


def _temporal(
    settings: Settings, values: Array, present: Array, variance: Array, seconds: Array
) -> tuple[Array, Array]:
    """The spectrum and the noise floor on ``(altitudes, frequencies)``, at the true times."""
    step = sampling_step(seconds)
    resolved = np.where(settings.frequency <= 0.5 / step * (1 + 1e-9), 1.0, np.nan)
    scale = 2 * step * resolved / present.sum(axis=0)[:, None]
    waves = np.exp(-2j * np.pi * np.outer(seconds, settings.frequency))
    power = np.abs(_centred(values, present, 0).T @ waves) ** 2
    return scale * power, scale * variance.sum(axis=0)[:, None]


def sampling_step(seconds: Array) -> float:
    """The mean time between profiles, gaps aside; NaN if there are not two."""
    steps = np.diff(seconds)
    steps = steps[steps > 0]
    if steps.size == 0:
        return np.nan
    return float(steps[steps < 1.5 * np.median(steps)].mean())


def _peak(grid: Array, power: Array) -> tuple[Array, Array]:
    """The wavelength or period of the highest point, and the peak's half width in those terms."""
    power = np.where(grid > 0, power, np.nan)
    if not (np.nan_to_num(power) > 0).any():
        return np.array(np.nan), np.array(np.nan)
    top = int(np.nanargmax(power))
    left, middle, right = np.r_[np.nan, power, np.nan][top : top + 3]
    shift = np.nan_to_num((left - right) / (2 * (left - 2 * middle + right)))
    place = grid[top] + shift * grid[1]
    low = np.flatnonzero(~(power > middle / 2))
    width = np.min(low[low > top], initial=grid.size) - np.max(low[low < top], initial=0) - 1
    # The standard deviation of a Gaussian of this full width at half maximum.
    return np.array(1 / place), np.array(width * grid[1] / 2.355 / place**2)
