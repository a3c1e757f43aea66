"""Fit the background of each profile, beside the molecular signal that is left in its window."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xlidar.atmosphere import standard
from xlidar.atmosphere.columns import Column, StandardColumn, continued
from xlidar.atmosphere.optics import in_sodium_layer
from xlidar.model.flags import Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.running import (
    cumulative_trapezoid,
    first_true,
    last_true,
    mean_where,
    running_mean,
)
from xlidar.physics.constants import MOLECULE_MASS, STANDARD_GRAVITY
from xlidar.physics.scattering import rayleigh_cross_section
from xlidar.signal.subtract_background.baseline import baseline_error
from xlidar.signal.subtract_background.far_end import FarEnd, Solution, solve
from xlidar.signal.subtract_background.tail import FROM, drift
from xlidar.uncertainty.profiles import Profiles

#: The sources of error that this step adds.
SOURCES = ("background", "background_model")

#: A window that starts above this holds no molecular signal worth fitting.
_NO_AIR = 130e3
#: Where the window of a background that changes with altitude starts by default.
_DRIFT_FROM = 100e3
_LEAST_PADDING = 10
#: The signal between these tells what echo to expect in a window far above, within this factor.
_STRATOPAUSE, _MOST_ECHO = (45e3, 55e3), 8.0
#: That between these tells it where a gate is still shut there.
_OVER_GATE = (60e3, 66e3)
#: How signal-induced noise usually decays, where the data do not tell.
_USUAL_DECAY = 40e3
#: The scale height with which air is continued above the standard atmosphere.
_THERMOSPHERE = 12e3
#: The most that the fit reaches below the window, to learn how strong the molecular signal is.
_ANCHOR_DEPTH = 12e3
#: How far waves take real air from a smooth profile, bin by bin.
_SHAPE_ERROR = 0.05
#: Where the fit leans on the echo of the mesosphere, real air departs from the model by more than
#: it allows for: by this curvature over 10 km, and by swings of this size and these wavelengths.
_MESOSPHERE, _CURVATURE, _SWING, _SWINGS = 45e3, 0.15, 0.04, (40e3, 20e3)
#: A detector's tail is flagged above this altitude, where it exceeds this share of the signal.
#: It then moves the temperature by about half a kelvin.
_TAIL_FROM, _HARMLESS_TAIL = 20e3, 5e-4
#: The error of an analog baseline is flagged where it exceeds this share of the signal: half of
#: what a reference of clean air is trusted to.
_HARMLESS_BASELINE = 0.01
#: Parts of the window whose means must agree with the fit, and the chance of a false alarm.
_SEGMENTS = 8
_SUSPECT_CHI_SQUARE = 45.0  # exceeded once in 3 million windows with 8 degrees of freedom


@dataclass(frozen=True)
class Settings:
    """The arguments of `subtract_background`, in SI units."""

    altitude: Array
    window: tuple[float, float] | None
    residual_signal: bool
    model: str
    decay_length: float | None


def subtract(settings: Settings, **inputs: Any) -> dict[str, Array]:
    """The kernel of `subtract_background`."""
    signal, background = subtracted(settings, **inputs)
    return {**signal.fields("counts"), "background": background}


def subtracted(settings: Settings, counts: Profiles, **inputs: Any) -> tuple[Profiles, Array]:
    """The signal and the background. A constant one, and the errors it adds, are columns."""
    if settings.model != "auto":
        return _subtract(settings, counts, **inputs)[:2]
    level, constant, sloping = _subtract(replace(settings, model="constant"), counts, **inputs)
    if not sloping.any():
        return level, constant
    tail, decaying, _ = _subtract(replace(settings, model="exponential"), counts, **inputs)
    return replace(
        level,
        value=np.where(sloping, tail.value, level.value),
        errors={s: np.where(sloping, tail.errors[s], e) for s, e in level.errors.items()},
        flag=np.where(sloping, tail.flag, level.flag),
    ), np.where(sloping, decaying, constant)


def _subtract(
    settings: Settings,
    counts: Profiles,
    distance: Array,
    wavelength: Array,
    linear_up_to: Array,
    analog: Array,
    ref: Column,
) -> tuple[Profiles, Array, Array]:
    """The result by one model; and a column of whether a constant background has a slope left."""
    recorded = _recorded(counts.value)
    window, anchor = _windows(settings, recorded, wavelength)
    used = np.flatnonzero((window | anchor).any(axis=0))
    bins = slice(used[0], used[-1] + 1) if used.size else slice(0, 1)
    z = settings.altitude
    start = z[np.minimum(first_true(window), z.size - 1)]
    length = np.maximum(z[last_true(window)] - start, z[1] - z[0]) / 4
    length = np.where(start > _STRATOPAUSE[1], np.maximum(length, _USUAL_DECAY), length)
    if settings.decay_length is not None:
        length = np.full(length.shape, settings.decay_length)
    model = FarEnd(settings.model, length, float(settings.decay_length is None))
    part, window, anchor = counts.cropped(bins), window[:, bins], anchor[:, bins]
    air = _molecular_shape(z[bins], distance[:, bins], wavelength) * _departure(
        ref, z[bins], wavelength
    )
    implied = _implied_echo(counts, mean_where(part.value, window), z, distance, wavelength)
    tail = None
    if settings.model == "constant":
        tail = _tail(counts, recorded, implied, z, distance, wavelength)
    implied = np.where(start > _STRATOPAUSE[1] + _ANCHOR_DEPTH, implied, np.nan)
    fit = _Fit.of(model, part, window, anchor, air, z[bins] - start, implied)

    x = start if settings.model == "constant" else z - start
    background, slopes = model.background(fit.solution.parameters, x, slice(None))
    background = np.where(window.any(axis=1, keepdims=True), background, np.nan)

    def found_in(error: Array) -> Array:
        return ((fit.solution.solver @ np.nan_to_num(error)[..., None]) * slopes).sum(axis=1)

    errors = {key: error - found_in(part.errors[key]) for key, error in counts.errors.items()}
    # One profile stands for all the parameters' errors, signed as it goes with the window's start.
    at_start = model.background(fit.solution.parameters, 0 * start, slice(None))[1]
    for source, covariance in zip(SOURCES, fit.covariances(part, z[bins], start), strict=True):
        spread = covariance @ slopes
        size = np.sqrt(np.maximum((spread * slopes).sum(axis=1), 0))
        errors[source] = -np.copysign(size, (spread * at_start).sum(axis=1))
    uncertainty = np.hypot(*(errors[source] for source in SOURCES))

    value = counts.value - background
    suspect = fit.misfits(part, window) | fit.is_not_air
    if analog.any():
        error, bent = baseline_error(
            replace(counts, value=value, errors=errors),
            recorded & ~in_sodium_layer(wavelength, z),
            _molecular_shape(z, distance, wavelength),
            z,
            distance,
        )
        model_error = errors["background_model"]
        errors["background_model"] = np.copysign(np.hypot(model_error, analog * error), model_error)
        # Its size is known, so only the altitudes where it matters are suspect.
        suspect = np.where(analog & bent, _drowned(value, error, z), suspect)
    if settings.window is not None:
        under = mean_where(np.broadcast_to(background, counts.value.shape)[:, bins], window)
        echo = mean_where(fit.solution.fitted, window) - under
        suspect = suspect | (echo > 0.1 * np.abs(under)) & (echo > 5 * uncertainty[:, -1:])
        suspect |= np.any(
            in_sodium_layer(wavelength, z) & _inside(z, settings.window), 1, keepdims=True
        )
    flag = counts.flag | flag_where(suspect, Flag.BACKGROUND_SUSPECT)
    flag = flag | flag_where(counts.value > linear_up_to, Flag.HIGH_COUNT_RATE)
    flag = flag | flag_where(np.isnan(background) & np.isfinite(counts.value), Flag.MISSING_DATA)
    sloping = np.zeros((1, 1), bool)
    if tail is not None:
        left, sloping = np.abs(tail - mean_where(tail[:, bins], window)), tail[:, :1] != 0
        spoilt = (left > _HARMLESS_TAIL * value) & (z >= _TAIL_FROM) & sloping
        flag = flag | flag_where(np.logical_or.accumulate(spoilt, axis=1), Flag.BACKGROUND_SUSPECT)
    signal = replace(counts, value=value, errors=errors, flag=flag)
    return signal, background, sloping


def _drowned(value: Array, error: Array, z: Array) -> Array:
    """The bins, beyond the signal's peak, at which an error of the baseline matters."""
    level = running_mean(value, round(150 / (z[1] - z[0])))
    beyond = np.arange(z.size) > np.nan_to_num(level).argmax(axis=1, keepdims=True)
    return beyond & (error > _HARMLESS_BASELINE * level)


def _tail(
    counts: Profiles, recorded: Array, implied: Array, z: Array, distance: Array, wavelength: Array
) -> Array | None:
    far = slice(np.searchsorted(z, FROM), None)
    echo = np.nan_to_num(implied) * _molecular_shape(z[far], distance[:, far], wavelength)
    usable = recorded[:, far] & ~in_sodium_layer(wavelength, z[far])
    return drift(replace(counts, errors={}).cropped(far), usable, echo, z)


def _recorded(counts: Array) -> Array:
    """The bins with a value, less the zeros with which some stations pad a short record."""
    recorded = np.isfinite(counts)
    for row in np.flatnonzero(~counts[:, -_LEAST_PADDING:].any(axis=1) & counts.any(axis=1)):
        end = np.flatnonzero(counts[row])[-1] + 1
        width = max(end // 20, 1)
        earlier, last = (
            counts[row, max(end - 2 * width, 0) : end - width],
            counts[row, end - width : end],
        )
        # Padding cuts off a level background, and one so high that it could not give these zeros.
        if (
            last.sum() > earlier.sum() / 2
            and last.mean() * (counts.shape[1] - end) > 50
            and last.sum() > 20
        ):
            recorded[row, end:] = False
    return recorded


def _inside(z: Array, window: tuple[float, float]) -> Array:
    return (z >= window[0] - 1e-3) & (z <= window[1] + 1e-3)


def _windows(settings: Settings, present: Array, wavelength: Array) -> tuple[Array, Array]:
    """The bins of the background window, and those below it that anchor the molecular signal."""
    z = settings.altitude
    usable = present & ~in_sodium_layer(wavelength, z)
    if settings.window is None:
        first, last = (z[np.clip(end(usable), 0, z.size - 1)] for end in (first_true, last_true))
        low = last - (last - first) / 5
        if settings.model != "constant":  # a drift is followed as far down as the echo allows
            low = np.minimum(np.maximum(_DRIFT_FROM, first), last - (last - first) / 3)
        window = usable & (z >= low - 1e-3)
    else:
        window = usable & _inside(z, settings.window)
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


def _departure(ref: Column, z: Array, wavelength: Array) -> Array:
    """The echo of another atmosphere over that of the standard one; level where it has ended."""
    if isinstance(ref, StandardColumn):
        return np.ones((1, 1))
    z = np.minimum(z, standard.TOP)[None]
    usual, density = standard.standard_density(z), continued(ref.density(z), z)
    extinction = (
        np.nan_to_num(rayleigh_cross_section(wavelength)) / MOLECULE_MASS * (density - usual)
    )
    return np.nan_to_num(
        density / usual * np.exp(-2 * cumulative_trapezoid(extinction, z)), nan=1.0
    )


def _implied_echo(
    counts: Profiles, sky: Array, z: Array, distance: Array, wavelength: Array
) -> Array:
    """The signal at the stratopause over `_molecular_shape` there, with its noise on top."""

    def between(low: float, high: float) -> tuple[Array, Array]:
        bins = slice(*np.searchsorted(z, [low, high]))
        part = replace(counts, errors={}).cropped(bins)
        present = np.isfinite(part.value)
        signal = np.maximum(mean_where(part.value, present) - sky, 0)
        noise = np.sqrt(mean_where(part.variance, present) / present.sum(axis=1, keepdims=True))
        shape = mean_where(_molecular_shape(z[bins], distance[:, bins], wavelength), present)
        return signal / shape, noise / shape

    (signal, noise), (higher, its_noise) = between(*_STRATOPAUSE), between(*_OVER_GATE)
    return np.where(higher - 5 * its_noise > 2 * (signal + noise), higher, signal + noise)


@dataclass(frozen=True)
class _Fit:
    """The far end's model as fitted, with the variances that weighted its bins."""

    solution: Solution
    noise: Array
    #: The variance by which a bin may miss the fit because the echo is not smooth.
    slack: Array
    #: Whether what was fitted as the echo is far more than air can give.
    is_not_air: Array

    @classmethod
    def of(
        cls,
        model: FarEnd,
        part: Profiles,
        window: Array,
        anchor: Array,
        air: Array,
        x: Array,
        implied: Array,
    ) -> "_Fit":
        # A first guess from two means sets the weights, so that noise in a bin cannot set its own.
        contrast = mean_where(air, anchor) - mean_where(air, window)
        fitted = anchor.any(axis=1, keepdims=True) & (contrast > 0)
        air = np.where(fitted & (window | anchor), air / contrast, 0.0)
        inside, far_variance = mean_where(air, window), mean_where(part.variance, window)
        echo, excess = (
            np.where(
                fitted, np.maximum(mean_where(values, anchor) - mean_where(values, window), 0), 0.0
            )
            for values in (part.value, part.variance)
        )
        noise = np.maximum(far_variance + excess * (air - inside), far_variance / 4)
        noise = np.where(far_variance > 0, noise, excess * (air + 1e-3) + (excess == 0))
        # Smoothed bins are worth fewer; else the fit would trust them over what air can do.
        noise = noise * part.correlated_bins
        expected = np.where(fitted, implied * contrast, np.nan)
        first_guess, echo = echo, np.fmin(echo, _MOST_ECHO * expected)
        slack = (_SHAPE_ERROR * echo * air) ** 2
        weights = np.where(window | (anchor & fitted), 1 / (noise + slack), 0.0)
        weights = np.nan_to_num(weights, posinf=0.0)
        solution = solve(model, np.nan_to_num(part.value), weights, x, air, echo, inside, expected)
        spread = np.sqrt(
            sum(
                mean_where(part.variance, w) / w.sum(axis=1, keepdims=True)
                for w in (anchor, window)
            )
        )
        spread = spread * np.sqrt(part.correlated_bins)
        is_not_air = (first_guess - 5 * spread > _MOST_ECHO * expected) & (model.kind == "constant")
        return cls(solution, noise, slack, is_not_air)

    def covariances(self, part: Profiles, z: Array, start: Array) -> tuple[Array, Array]:
        """Of the parameters: from the noise, and from what the fit had to assume of their sizes."""
        solver = self.solution.solver
        if part.correlation.size == 1:
            real = solver * np.nan_to_num(part.variance)[:, None]
        else:
            real = np.stack(
                [part.covariance_with_sum(w) for w in solver.transpose(1, 0, 2)], axis=1
            )
        from_noise, assumed = (
            a @ solver.transpose(0, 2, 1) for a in (real, solver * self.noise[:, None])
        )
        from_model = self.solution.covariance - np.nan_to_num(assumed)
        if self.slack.any():
            start = start[:1] if np.ptp(start) == 0 else start
            phases = [2 * np.pi * (z - start) / length for length in _SWINGS]
            shapes = [_SWING * wave(phase) for phase in phases for wave in (np.cos, np.sin)]
            shapes.append(_CURVATURE * np.minimum(((z - start) / 10e3) ** 2, 9))
            echo = np.sqrt(self.slack) / _SHAPE_ERROR * (start > _MESOSPHERE)
            shifts = (solver * echo[:, None]) @ np.stack(shapes, axis=-1)
            from_model = from_model + np.nan_to_num(shifts @ shifts.transpose(0, 2, 1))
        return from_noise, from_model

    def misfits(self, part: Profiles, window: Array) -> Array:
        """Whether the window has structure that neither the fit nor the noise explains."""
        position = np.cumsum(window, axis=1) - 1
        segment = np.maximum(position * _SEGMENTS // np.maximum(position[:, -1:] + 1, 1), 0)
        index = (segment + _SEGMENTS * np.arange(len(window))[:, None])[window]

        def sums(array: Array) -> Array:
            cells = len(window) * _SEGMENTS
            return np.bincount(index, array[window], cells).reshape(-1, _SEGMENTS)

        inflation = part.correlated_bins
        noise = sums(part.variance)
        # The window's mean variance is a floor: a segment with few photons understates its own.
        noise = np.maximum(noise, noise.mean(axis=1, keepdims=True)) * inflation
        slack = sums(np.broadcast_to(np.sqrt(self.slack), window.shape)) ** 2
        chi_square = np.nansum(
            sums(part.value - self.solution.fitted) ** 2 / (noise + slack), axis=1, keepdims=True
        )
        return (chi_square > _SUSPECT_CHI_SQUARE) & (noise.sum(axis=1, keepdims=True) > 0)
