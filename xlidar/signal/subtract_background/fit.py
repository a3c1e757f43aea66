"""Fit the background of each profile, beside the molecular signal that is left in its window."""

from typing import NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row, step
from xlidar.numerics.least_squares import add_products
from xlidar.signal.subtract_background.far_end import (
    AIR,
    CONSTANT,
    EXPONENTIAL,
    MOST_PARAMETERS,
    VALUE,
    WEIGHT,
    FarEnd,
    X,
    advance,
    bend,
    linearize,
)
from xlidar.signal.subtract_background.record import STRATOPAUSE, Records, implied_echo, sums
from xlidar.signal.subtract_background.window import ANCHOR_DEPTH

#: The echo in a window far above the stratopause is within this factor of what that implies.
_MOST_ECHO = 8.0
#: How signal-induced noise usually decays, where the data do not tell.
_USUAL_DECAY = 40e3
#: How far waves take real air from a smooth profile, bin by bin.
_SHAPE_ERROR = 0.05
#: Where the fit leans on the echo of the mesosphere, real air departs from the model by more than
#: it allows for: by this curvature over 10 km, and by swings of this size and these wavelengths.
_MESOSPHERE, _CURVATURE, _SWING, _SWINGS = 45e3, 0.15, 0.04, (40e3, 20e3)
#: Parts of the window whose means must agree with the fit, and the chance of a false alarm.
_SEGMENTS = 8
_SUSPECT_CHI_SQUARE = 45.0  # exceeded once in 3 million windows with 8 degrees of freedom
_MAX_ITERATIONS = 12

#: More rows of the `part`: the variance that is expected of the noise, the standard deviation that
#: is stated, and from the last on the departures of real air.
_NOISE, _DEVIATION, _DEPARTURES = range(WEIGHT + 1, WEIGHT + 4)


class Given(NamedTuple):
    """What the fit is told."""

    #: The number of the background's parameters, and its decay length, or NaN.
    kind: int
    decay_length: float
    #: The echo of the reference atmosphere, on the scale of the standard one.
    air: Array
    swings: Array
    #: For `implied_echo`.
    layers: Array
    correlation: Array


class Fit(NamedTuple):
    """The fit of each profile. Its background is NaN where there is none."""

    #: The background's offset, drift and decay length, as many as its model has.
    parameters: Array
    #: Their covariance from the noise, and from what the fit had to assume of their sizes.
    from_noise: Array
    from_model: Array
    #: On ``(profiles, parameters, sources)``: how each error of the counts moves them.
    shifts: Array
    implied: Array
    #: The mean of background and echo in the window.
    mean: Array
    suspect: Array


class _Found(NamedTuple):
    """What the kernel writes. All but the last are on ``(profiles, parameters, ...)``."""

    parameters: Array
    normal: Array
    half_from_noise: Array
    assumed: Array
    by_air: Array
    by_errors: Array
    #: The decay length, `implied_echo`, the mean of the fit, and whether that is suspect.
    numbers: Array


class _Guess(NamedTuple):
    """From the means of the window and of its anchor, so that no bin's noise sets its weight."""

    #: The factor that gives the echo's shape a contrast of 1 between them; 0 if it has none.
    scale: float
    #: The window's usable bins, their mean and variance, and how much more the anchor's vary.
    bins: float
    sky: float
    variance: float
    excess: float
    implied: float
    #: Whether what would be fitted as the echo is far more than air can give.
    is_not_air: bool


def swings_at(z: Array) -> Array:
    """Rows of the relative swings of real air. Sines and cosines together have no phase."""
    phases = [2 * np.pi * z / length for length in _SWINGS]
    return _SWING * np.array([wave(phase) for phase in phases for wave in (np.cos, np.sin)])


def fitted(records: Records, given: Given, errors: Array) -> Fit:
    """Fit each profile that has a window. `errors` are on ``(profiles, sources, bins)``."""
    count, kind = len(errors), given.kind
    found = _Found(
        np.zeros((count, MOST_PARAMETERS)),
        np.zeros((count, MOST_PARAMETERS, MOST_PARAMETERS + 1)),
        np.zeros((count, kind, kind)),
        np.zeros((count, kind, kind)),
        np.zeros((count, kind, len(given.swings) + 1)),
        np.zeros((count, kind, errors.shape[1])),
        np.full((count, 4), np.nan),
    )
    _fit_profiles(records, given, out=(found, errors))
    length, implied, mean, suspect = found.numbers.T
    parameters = found.parameters[:, :EXPONENTIAL]
    parameters[:, 0], parameters[:, -1] = parameters[:, 0] + 0 * mean, length
    from_noise = found.half_from_noise + found.half_from_noise.transpose(0, 2, 1)
    from_air = found.by_air @ found.by_air.transpose(0, 2, 1)
    from_model = found.normal[:, :kind, :kind] - found.assumed + from_air
    return Fit(parameters, from_noise, from_model, found.by_errors, implied, mean, suspect == 1)


@kernel
def _fit_profiles(records: Records, given: Given, out: tuple[_Found, Array]) -> None:
    found, errors = out
    # Numba would compile a step anew for a literal 0.
    kind, room, none = given.kind, records.z.size, np.int64(0)
    part = np.zeros((_DEPARTURES + len(given.swings) + 1, room))
    terms, solver = np.zeros((MOST_PARAMETERS + 1, room)), np.zeros((kind, room))
    for p in range(len(errors)):
        low, start, stop = records.bins[p, 0], records.bins[p, 1], records.bins[p, 2]
        if stop == 0:
            continue
        model, guess = _first_guess(records, given, p)
        if guess.scale == 0:
            low = start
        elif not np.isfinite(guess.variance + guess.excess):
            continue  # with no noise known, nothing weighs the echo against the background
        size, bins, parameters, normal = (
            model.size,
            stop - low,
            found.parameters[p],
            found.normal[p],
        )
        parameters[0] = _gather(model, guess, records, given, p, low, part)
        parameters[kind], weights = model.echo, part[WEIGHT, :bins]
        for iteration in range(_MAX_ITERATIONS):
            linearize(model, part, bins, parameters, terms)
            normal.fill(0.0)
            add_products(terms[:size], terms[: size + 1], weights, none, normal)
            if not advance(model, normal, parameters) and (iteration or kind != EXPONENTIAL):
                break

        # The solver takes a small change of the data to that of the background's parameters.
        for a in range(kind):
            for b in range(size):
                factor = normal[a, b]
                for i in range(bins):
                    solver[a, i] = (solver[a, i] if b else 0.0) + factor * terms[b, i] * weights[i]
        ones = terms[0, :bins]
        add_products(solver, errors[p], ones, low, found.by_errors[p])
        add_products(solver, solver, part[_NOISE, :bins], none, found.assumed[p])
        if model.echo > 0 and records.z[start] > _MESOSPHERE:
            add_products(solver, part[_DEPARTURES:], ones, none, found.by_air[p])
        deviation, pairs = part[_DEVIATION], part[_NOISE]
        for lag in range(given.correlation.size):
            share = given.correlation[lag] if lag else 0.5
            for i in range(bins - lag):
                pairs[i] = share * deviation[i] * deviation[i + lag]
            if lag < bins:
                add_products(solver, solver, pairs[: bins - lag], lag, found.half_from_noise[p])

        chi_square, missed = _misfit(model, guess, records, p, low, part, terms, normal)
        numbers, decay = found.numbers[p], parameters[2] if kind == EXPONENTIAL else 0.0
        numbers[0], numbers[1] = model.length * np.exp(model.length_spread * decay), guess.implied
        numbers[2] = guess.sky - missed
        numbers[3] = guess.is_not_air or chi_square > _SUSPECT_CHI_SQUARE


@step
def _first_guess(records: Records, given: Given, p: int) -> tuple[FarEnd, _Guess]:
    value, variance, usable = records.value[p], records.variance[p], records.usable[p]
    anchor, start, stop = records.bins[p, 0], records.bins[p, 1], records.bins[p, 2]
    z, air, kind = records.z, row(given.air, p), given.kind
    n, sky, far_variance, far_air, _ = sums(value, variance, air, air, usable, start, stop)
    m, near, near_variance, near_air, _ = sums(value, variance, air, air, usable, anchor, start)
    sky, far_variance, contrast = sky / n, far_variance / n, near_air / m - far_air / n
    implied = implied_echo(value, variance, row(records.air, p), usable, given.layers, sky)
    size, scale, echo, excess, expected = kind, 0.0, 0.0, 0.0, np.nan
    if contrast > 0:
        size, scale, echo = kind + 3, 1 / contrast, max(near / m - sky, 0.0)
        excess = 0.0 if near_variance / m < far_variance else near_variance / m - far_variance
        if z[start] > STRATOPAUSE[1] + ANCHOR_DEPTH:
            expected = implied * contrast
    spread = np.sqrt((near_variance / m / m + far_variance / n) * records.correlated_bins)
    is_not_air = kind == CONSTANT and echo - 5 * spread > _MOST_ECHO * expected
    if echo > _MOST_ECHO * expected:
        echo = _MOST_ECHO * expected
    length, length_spread = given.decay_length, 0.0
    if np.isnan(length):
        length, length_spread = max(z[stop - 1] - z[start], z[1] - z[0]) / 4, 1.0
        if z[start] > STRATOPAUSE[1]:
            length = max(length, _USUAL_DECAY)
    model = FarEnd(kind, size, length, length_spread, echo, expected, far_air / n * scale)
    return model, _Guess(scale, n, sky, far_variance, excess, implied, is_not_air)


@step
def _gather(
    model: FarEnd, guess: _Guess, records: Records, given: Given, p: int, low: int, part: Array
) -> float:
    """Write the `part` from the bin `low` on, and return a guess of the background's offset."""
    shape, start = row(given.air, p), records.z[records.bins[p, 1]]
    base, least = guess.variance - guess.excess * model.inside, guess.variance / 4
    if not 0 < guess.variance < np.inf:
        base, least = 1e-3 * guess.excess if guess.excess > 0 else 1.0, 0.0
    offset = weights = 0.0
    for i in range(records.bins[p, 2] - low):
        j = max(low, 0) + i
        used, variance, x = records.usable[p, j], records.variance[p, j], records.z[j] - start
        value, air = (records.value[p, j], shape[j] * guess.scale) if used else (0.0, 0.0)
        # Smoothed bins are worth fewer; else the fit would trust them over what air can do.
        noise, echo = base + guess.excess * air, model.echo * air
        noise = (noise if noise > least else least) * records.correlated_bins
        weight = 1 / (noise + _SHAPE_ERROR**2 * echo * echo) if used else 0.0
        part[X, i], part[VALUE, i], part[AIR, i], part[WEIGHT, i] = x, value, air, weight
        part[_NOISE, i], part[_DEVIATION, i] = noise, np.sqrt(variance)
        offset, weights = offset + weight * (value - echo), weights + weight
        if model.echo > 0:
            part[_DEPARTURES, i] = echo * _CURVATURE * bend(x)
            for k in range(2 * len(_SWINGS)):
                part[_DEPARTURES + 1 + k, i] = echo * given.swings[k, j]
    return offset / weights


@step
def _misfit(
    model: FarEnd,
    guess: _Guess,
    records: Records,
    p: int,
    low: int,
    part: Array,
    terms: Array,
    normal: Array,
) -> tuple[float, float]:
    """The chi-square of the window's segments, and its mean residual, after the last step."""
    size, i, taken = model.size, records.bins[p, 1] - low, 0
    for a in range(size):
        change = normal[a, size]
        for j in range(records.bins[p, 2] - low):
            terms[size, j] -= change * terms[a, j]
    chi_square = missed = 0.0
    for segment in range(_SEGMENTS):
        residual = noise = air = 0.0
        while taken * _SEGMENTS < (segment + 1) * guess.bins:
            if records.usable[p, low + i]:
                residual, air = residual + terms[size, i], air + part[AIR, i]
                noise, taken = noise + records.variance[p, low + i], taken + 1
            i += 1
        # The window's mean variance is a floor: a segment with few photons understates its own.
        noise = max(noise, guess.variance * guess.bins / _SEGMENTS) * records.correlated_bins
        slack = _SHAPE_ERROR * model.echo * air
        chi_square += residual * residual / (noise + slack * slack)
        missed += residual
    return chi_square if guess.variance > 0 else 0.0, missed / guess.bins
