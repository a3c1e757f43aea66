"""Fit the background of each profile, beside the molecular signal that is left in its window."""

from dataclasses import dataclass, replace

import numpy as np

from xlidar.atmosphere import standard
from xlidar.atmosphere.optics import in_sodium_layer
from xlidar.model.flags import Flag, flag_where
from xlidar.model.profiles import Profiles
from xlidar.model.running import first_true, last_true
from xlidar.model.types import Array
from xlidar.physics.constants import MOLECULE_MASS, STANDARD_GRAVITY
from xlidar.physics.scattering import rayleigh_cross_section

#: A window that starts above this holds no molecular signal worth fitting.
_NO_AIR = 130e3
#: The scale height with which air is continued above the standard atmosphere.
_THERMOSPHERE = 12e3
#: The most that the fit reaches below the window, to learn how strong the molecular signal is.
_ANCHOR_DEPTH = 12e3
#: How far real air departs from the standard atmosphere: bin by bin, and in slope per metre.
_SHAPE_ERROR = 0.05
_SLOPE_ERROR = 0.015e-3
#: Parts of the window whose means must agree with the fit, and the chance of a false alarm.
_SEGMENTS = 8
_SUSPECT_CHI_SQUARE = 45.0  # exceeded once in 3 million windows with 8 degrees of freedom


@dataclass(frozen=True)
class Settings:
    """The arguments of `subtract_background`, in SI units."""

    altitude: Array
    window: tuple[float, float] | None
    residual_signal: bool


def subtract(
    settings: Settings, counts: Profiles, distance: Array, wavelength: Array
) -> dict[str, Array]:
    """The kernel of `subtract_background`."""
    window, anchor = _windows(settings, np.isfinite(counts.value), wavelength)
    used = np.flatnonzero((window | anchor).any(axis=0))
    bins = slice(used[0], used[-1] + 1) if used.size else slice(0, 1)
    part, window, anchor = counts.cropped(bins), window[:, bins], anchor[:, bins]
    air = _molecular_shape(settings.altitude[bins], distance[:, bins], wavelength)
    fit = _Fit.of(part, window, anchor, air, settings.altitude[bins])

    background = fit.applied_to(part.value)
    errors = {
        source: error - fit.applied_to(part.errors[source])
        for source, error in counts.errors.items()
    }
    errors["background"] = -np.sqrt(fit.variance(part))
    flag = counts.flag | flag_where(fit.misfits(part, window), Flag.BACKGROUND_SUSPECT)
    flag = flag | flag_where(np.isnan(background) & np.isfinite(counts.value), Flag.MISSING_DATA)
    signal = replace(counts, value=counts.value - background, errors=errors, flag=flag)
    return {**signal.fields("counts"), "background": background}


def _windows(settings: Settings, present: Array, wavelength: Array) -> tuple[Array, Array]:
    """The bins of the background window, and those below it that anchor the molecular signal."""
    z = settings.altitude
    usable = present & ~in_sodium_layer(wavelength, z)
    if settings.window is None:
        first, last = (z[np.clip(end(usable), 0, z.size - 1)] for end in (first_true, last_true))
        window = usable & (z >= last - (last - first) / 5 - 1e-3)
    else:
        window = usable & (z >= settings.window[0] - 1e-3) & (z <= settings.window[1] + 1e-3)
    start = np.minimum(first_true(window), z.size - 1)
    if not settings.residual_signal or (z[start] >= _NO_AIR).all():
        return window, np.zeros_like(window)
    # Up to the window, or up to the sodium layer if the window lies above that.
    edge = z[last_true(usable & (z < z[start]))]
    depth = np.minimum(_ANCHOR_DEPTH, z[start] / 4)
    return window, usable & (z < z[start]) & (z > edge - depth + 1e-3) & (z[start] < _NO_AIR)


def _molecular_shape(altitude: Array, distance: Array, wavelength: Array) -> Array:
    """The echo of the standard atmosphere, on any scale."""
    z = np.clip(altitude, -5e3, standard.TOP)
    density = standard.standard_density(z) * np.exp((z - altitude) / _THERMOSPHERE)
    molecules_above = standard.standard_pressure(z) / (MOLECULE_MASS * STANDARD_GRAVITY)
    depth_above = np.nan_to_num(rayleigh_cross_section(wavelength)) * molecules_above
    return np.where(distance > 0, density * np.exp(2 * depth_above) / distance**2, 0.0)


def _mean(values: Array, where: Array) -> Array:
    return np.where(where, values, 0.0).sum(axis=1, keepdims=True) / where.sum(
        axis=1, keepdims=True
    )


@dataclass(frozen=True)
class _Fit:
    """A linear least-squares fit of an offset, the molecular signal, and a tilt of that signal."""

    #: ``(profiles, terms, bins)``: the terms, and the matrix that takes data to their amplitudes.
    terms: Array
    solver: Array
    #: The variance that not knowing the shape of the molecular signal adds to the offset.
    shape_variance: Array
    #: The variance by which each bin may miss the fit for the same reason.
    slack: Array

    @classmethod
    def of(cls, part: Profiles, window: Array, anchor: Array, air: Array, z: Array) -> "_Fit":
        # A first guess from two means sets the weights, so that noise in a bin cannot set its own.
        contrast = _mean(air, anchor) - _mean(air, window)
        fitted = anchor.any(axis=1, keepdims=True) & (contrast > 0)
        air = np.where(fitted, air / contrast, 0.0)
        far_variance = _mean(part.variance, window)
        signal, excess = (
            np.where(fitted, np.maximum(_mean(values, anchor) - _mean(values, window), 0), 0.0)
            for values in (part.value, part.variance)
        )
        noise = np.maximum(far_variance + excess * (air - _mean(air, window)), far_variance / 4)
        noise = np.where(far_variance > 0, noise, excess * (air + 1e-3) + (excess == 0))
        slack = (_SHAPE_ERROR * signal * air) ** 2
        weights = np.where(window | (anchor & fitted), 1 / (noise + slack), 0.0)
        weights = np.nan_to_num(weights, posinf=0.0)

        # Scaled so that the tilt's amplitude is expected to be 0 +- 1.
        tilt = _SLOPE_ERROR * signal * air * (z - z[np.minimum(first_true(window), z.size - 1)])
        terms = np.stack(np.broadcast_arrays(1.0, air, tilt), axis=1)
        weighted = terms * weights[:, None]
        normal = weighted @ terms.transpose(0, 2, 1)
        empty = normal.diagonal(axis1=1, axis2=2) == 0
        normal += np.eye(3) * np.where(empty, 1.0, [0.0, 0.0, 1.0])[:, None]
        covariance = np.linalg.inv(normal)
        solver = np.where(window[:, None].any(axis=2, keepdims=True), covariance @ weighted, np.nan)
        from_noise = (solver[:, 0] ** 2 * noise).sum(axis=1, keepdims=True)
        return cls(terms, solver, np.maximum(covariance[:, 0, :1] - from_noise, 0.0), slack)

    def applied_to(self, values: Array) -> Array:
        """The offset that the fit finds in these values."""
        return (self.solver[:, 0] * np.nan_to_num(values)).sum(axis=1, keepdims=True)

    def variance(self, part: Profiles) -> Array:
        """The variance of the offset."""
        weights = self.solver[:, 0]
        noise = (weights * part.covariance_with_sum(weights)).sum(axis=1, keepdims=True)
        return noise + self.shape_variance

    def misfits(self, part: Profiles, window: Array) -> Array:
        """Whether the window has structure that neither the fit nor the noise explains."""
        values = np.nan_to_num(part.value)
        model = ((self.solver @ values[..., None]) * self.terms).sum(axis=1)
        position = np.cumsum(window, axis=1) - 1
        segment = np.maximum(position * _SEGMENTS // np.maximum(position[:, -1:] + 1, 1), 0)
        index = (segment + _SEGMENTS * np.arange(len(window))[:, None])[window]

        def sums(array: Array) -> Array:
            cells = len(window) * _SEGMENTS
            return np.bincount(index, array[window], cells).reshape(-1, _SEGMENTS)

        inflation = 2 * part.correlation.sum() - 1
        noise = sums(part.variance)
        # The window's mean variance is a floor: a segment with few photons understates its own.
        noise = np.maximum(noise, noise.mean(axis=1, keepdims=True)) * inflation
        slack = sums(np.broadcast_to(np.sqrt(self.slack), window.shape)) ** 2
        chi_square = np.nansum(sums(values - model) ** 2 / (noise + slack), axis=1, keepdims=True)
        return (chi_square > _SUSPECT_CHI_SQUARE) & (noise.sum(axis=1, keepdims=True) > 0)
