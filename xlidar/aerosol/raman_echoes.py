"""An elastic and a Raman signal over those of clean air, with their cloud and their reference."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlidar.aerosol.clean_air import CleanAir
from xlidar.aerosol.clouds import REACH, Clouds, find_clouds
from xlidar.aerosol.echo import Echo, echo_of, offset_of, profile_of
from xlidar.aerosol.raman_estimates import ERROR, NOISE, SHARED, SYSTEMATIC, VALUE
from xlidar.aerosol.raman_lines import MEAN, SIGNAL, SOURCES, VARIANCE, lines_of
from xlidar.aerosol.rayleigh_fit import DEFICIT, drop, fitted
from xlidar.aerosol.reference_search import Window, clean_windows
from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import Optics
from xlidar.model.flags import EXPLAINS_NAN
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row, step
from xlidar.numerics.loops import first_set, moving_any, moving_means
from xlidar.uncertainty.one_profile import (
    RANDOM,
    Profile,
    covariance_with_sum,
    variances_of_sum,
    weighted_sum,
)
from xlidar.uncertainty.profiles import Profiles

#: The Raman signal is used where its mean over a window is so many times its uncertainty.
LEAST_SNR = 10.0
#: Gaps up to this depth are bridged.
_MAX_GAP = 100.0


@dataclass(frozen=True)
class Settings:
    """What the methods on a pair of channels share, in SI units."""

    altitude: Array
    half: Array
    #: The `window_scales` of the elastic signal and of the Raman one.
    scales: Array
    #: The reference window, or None to find one under `highest` that is `depth` deep.
    reference: slice | None
    highest: int
    depth: float
    clouds: bool


class Rows(NamedTuple):
    """What kernels take beside the signals. From `distance` on, a row a profile or one for all."""

    z: Array
    half: Array
    scales: Array
    #: Which of the Raman signal's sources of error is the overlap function; -1 if none.
    of_overlap: int
    distance: Array
    backscatter: Array
    air_depth: Array
    #: Clean air's elastic and Raman signals, not corrected for range.
    received: Array
    shifted: Array
    cloud: Array
    #: The ends of the reference window.
    limits: Array
    #: The beam's cosine, the air's lidar ratio, the Raman line's shift, what the window may hide.
    numbers: Array


class Air(NamedTuple):
    """What one profile's beam passes through."""

    distance: Array
    bin_length: float
    cosine: float
    backscatter: Array
    lidar_ratio: float
    #: The logarithm of the Raman wavelength over the laser's.
    shift: float
    cloud: Array


class Reference(NamedTuple):
    """One profile's window of clean air."""

    weights: Array
    #: Its first bin and the one after its last, both 0 if there is none; and its mean range.
    bottom: int
    stop: int
    distance: float
    #: The aerosol it may hide; whether it looks clean; and whether both signals are clear of noise.
    hidden: float
    is_clean: bool
    is_calibrated: bool


class Echoes(NamedTuple):
    """One profile of both signals."""

    air: Air
    reference: Reference
    #: The Raman signal's `lines_of`, and where it is strong enough.
    lines: Array
    strong: Array
    #: Where both signals have a mean; and the flags of the bins that go into each.
    complete: Array
    flag: Array
    #: The `relative` signals, without the error of an overlap function, which both share.
    elastic: Array
    raman: Array


def prepared(
    settings: Settings,
    elastic: Profiles,
    raman: Profiles,
    elastic_optics: Optics,
    raman_optics: Optics,
    air: Column,
    distance: Array,
    factor: Array | float = 1.0,
) -> tuple[Echo, Echo, Rows]:
    """From signals without background. `factor` undoes an overlap that is known."""
    z, half, shape = settings.altitude, settings.half, elastic.value.shape
    clean, shifted = (CleanAir.of(z, distance, o, air) for o in (elastic_optics, raman_optics))
    elastic, raman = (one.broadcast_to(shape).bridged(z, _MAX_GAP) for one in (elastic, raman))
    factor = np.where(distance > 0, factor, np.nan)
    received = [one.echo / distance**2 for one in (clean, shifted)]
    to_ratio, passed = factor / received[0], echo_of(raman, factor / received[1], z.size)
    of_overlap = list(raman.errors).index("overlap") if "overlap" in raman.errors else -1

    clouds = Clouds.none(shape)
    if settings.clouds and z[0] < REACH:
        clouds = find_clouds(z, elastic, clean, clean.correction * factor)
    if settings.reference is None:
        # A window sums more bins than the smoothing does, so it can lie in a weaker signal.
        summed = np.maximum(settings.depth / (z[1] - z[0]) / (2 * half + 1), 1)
        reached = _reached(passed, half, settings.scales[1], of_overlap, summed)
        usable = np.where(np.arange(z.size) < reached[:, None], to_ratio, np.nan)
        height = distance * clean.cosine
        window = clean_windows(
            elastic, z[: settings.highest], height, settings.depth, clouds, usable
        )[0]
    else:
        low, high = (
            np.full((1, 1), i) for i in (settings.reference.start, settings.reference.stop)
        )
        window = Window(low, high, np.zeros((1, 1)))
    shift = np.log(raman_optics.wavelength / elastic_optics.wavelength)
    numbers = [clean.cosine, clean.lidar_ratio, shift, window.hidden]
    rows = Rows(
        *(z, half, settings.scales, of_overlap, distance, clean.backscatter, clean.air_depth),
        *(received[0], received[1], clouds.with_fringe(z[1] - z[0])),
        np.hstack([window.low, window.high]),
        np.hstack(np.broadcast_arrays(*numbers), dtype=float),
    )
    return echo_of(elastic, to_ratio, z.size), passed, rows


@kernel
def _reached(echo: Echo, half: Array, scales: Array, of_overlap: int, summed: Array) -> Array:
    """The bin after the last where a sum of so many windows of the Raman signal is good to 5 %."""
    reached = np.zeros(len(echo.batch.value), np.int64)
    for p in range(reached.size):
        raman = profile_of(echo, p, half.size)
        level, noise = _around(lines_of(raman, half, scales), raman.roles, half, of_overlap)
        for i in range(half.size):
            if level[i] > 0 and level[i] ** 2 * summed[i] > 20**2 * noise[i]:
                reached[p] = i + 1
    return reached


@step
def _around(lines: Array, roles: Array, half: Array, without: int) -> tuple[Array, Array]:
    """The mean and its variance in the bins around each, so that luck does not pick the values."""
    last, least = half.size - 1, half[0]
    mean, variance = np.empty(half.size), np.empty(half.size)
    # Upside down: this noise grows with altitude, and its rounding would swamp the lower bins.
    for i in range(half.size):
        mean[last - i], variance[last - i] = lines[SIGNAL, MEAN, i], lines[VARIANCE, MEAN, i]
        least = min(least, half[i])
    for source in range(roles.size):
        if roles[source] < 0 and source != without:
            for i in range(half.size):
                variance[last - i] += lines[SOURCES + source, MEAN, i] ** 2
    mean, variance, _ = moving_means(mean, variance, least)
    return mean[::-1], variance[::-1]


@step
def echoes_of(
    elastic: Profile, raman: Profile, of_background: Array, flag: Array, rows: Rows, p: int
) -> Echoes:
    """Smooth one profile of both signals, and scale them in its reference."""
    half, distance, numbers = rows.half, row(rows.distance, p), row(rows.numbers, p)
    cloud, strong = np.zeros(half.size, np.bool_), np.zeros(half.size, np.bool_)
    complete = np.zeros(half.size, np.bool_)
    others, lines = lines_of(elastic, half, rows.scales[0]), lines_of(raman, half, rows.scales[1])
    level, noise = _around(lines, raman.roles, half, rows.of_overlap)
    for i in range(half.size):
        mean, cloud[i] = lines[SIGNAL, MEAN, i], rows.cloud[p, i]
        strong[i] = (level[i] ** 2 > LEAST_SNR**2 * noise[i]) & (level[i] > 0) & (mean > 0)
        complete[i] = np.isfinite(mean + others[SIGNAL, MEAN, i])
    backscatter, length = row(rows.backscatter, p), distance[1] - distance[0]
    air = Air(distance, length, numbers[0], backscatter, numbers[1], numbers[2], cloud)
    reference = _reference(elastic, raman, of_background, cloud, rows, p)
    return Echoes(
        air,
        reference,
        lines,
        strong,
        complete,
        _spread(flag, half),
        relative(elastic, others, reference, -1),
        relative(raman, lines, reference, rows.of_overlap),
    )


@step
def flag_of(elastic: Echo, raman: Echo, p: int) -> Array:
    """The flags of both signals in one profile."""
    one, other = row(elastic.batch.flag, p), row(raman.batch.flag, p)
    flag = np.zeros(one.size, np.int64)
    for i in range(flag.size):
        flag[i] = one[i] | other[i]
    return flag


@step
def _spread(flag: Array, half: Array) -> Array:
    """To each bin's reasons for being NaN, add the cautions of all in its window."""
    cautions, has = 0, np.zeros(flag.size, np.bool_)
    for i in range(flag.size):
        cautions |= flag[i] & ~EXPLAINS_NAN
    while cautions:
        bit = cautions & -cautions
        for i in range(flag.size):
            has[i] = flag[i] & bit != 0
        near, cautions = moving_any(has, half), cautions ^ bit
        for i in range(flag.size):
            flag[i] |= bit * near[i]
    return flag


@step
def _reference(
    elastic: Profile, raman: Profile, of_background: Array, cloud: Array, rows: Rows, p: int
) -> Reference:
    """Bins weigh as their photons do, which makes the calibration a ratio of sums."""
    z, limits, photons = rows.z, row(rows.limits, p), row(rows.shifted, p)
    weights, total, bottom, stop = np.zeros(z.size), 0.0, 0, 0
    for i in range(limits[0], min(limits[1], z.size)):
        if np.isfinite(elastic.value[i] + raman.value[i]):
            weights[i], total = photons[i], total + photons[i]
            bottom, stop = bottom if stop else i, i + 1
    for i in range(bottom, stop):
        weights[i] /= total
    fit, offset = fitted(elastic, bottom, stop, z), offset_of(elastic, of_background)
    lacking = drop(fit, elastic, offset, stop, first_set(cloud, stop), z[1] - z[0])
    is_clean, is_calibrated = fit.is_level and lacking < DEFICIT, True
    for signal in (elastic, raman):
        random, systematic = variances_of_sum(signal, weights, bottom, stop)
        level = weighted_sum(weights, signal.value, bottom, stop)
        is_calibrated &= level > LEAST_SNR / 2 * np.sqrt(random + systematic)
    middle, distance = 0.0, row(rows.distance, p)
    for i in range(bottom, stop):
        middle += weights[i] * distance[i]
    hidden = row(rows.numbers, p)[3]
    return Reference(weights, bottom, stop, middle, hidden, is_clean, is_calibrated)


@step
def relative(signal: Profile, lines: Array, reference: Reference, without: int) -> Array:
    """Estimates of the mean over that in the reference, with errors that are relative."""
    weights, bottom, stop, size = (
        reference.weights,
        reference.bottom,
        reference.stop,
        lines.shape[2],
    )
    level, shared = weighted_sum(weights, signal.value, bottom, stop), 0.0
    for i in range(bottom, stop):
        if weights[i] != 0:
            shared += weights[i] * covariance_with_sum(signal, weights, bottom, stop, i)
    found, inverse, shared = np.empty((ERROR + 1, size)), np.empty(size), shared / level**2
    for i in range(size):
        inverse[i], found[VALUE, i] = 1 / lines[SIGNAL, MEAN, i], lines[SIGNAL, MEAN, i] / level
    for i in range(size):
        found[NOISE, i] = lines[VARIANCE, MEAN, i] * inverse[i] ** 2
        found[SHARED, i], found[SYSTEMATIC, i] = shared, 0.0
    for source in range(signal.roles.size):
        if signal.roles[source] < 0 and source != without:
            moved = weighted_sum(weights, signal.errors[source], bottom, stop) / level
            part = found[SHARED if signal.roles[source] == RANDOM else SYSTEMATIC]
            for i in range(size):
                part[i] += (lines[SOURCES + source, MEAN, i] * inverse[i] - moved) ** 2
    for i in range(size):
        found[ERROR, i] = np.sqrt(found[NOISE, i] + found[SHARED, i] + found[SYSTEMATIC, i])
    return found
