"""Take each profile through Fernald's inversion, under its cloud and over it, and flag it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xlidar.aerosol.echo import Echo, offset_of, profile_of
from xlidar.aerosol.fernald_flags import Extent, column_flag, flag_bins
from xlidar.aerosol.inversion import Air, beam_of, invert, solve
from xlidar.aerosol.inversion_errors import Column, Doubts, close, errors_of, variances
from xlidar.aerosol.rayleigh_fit import DEFICIT, Fit, deficit, drop, excess, fitted
from xlidar.model.flags import Flag
from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, kernel, row, step
from xlidar.numerics.loops import fill, first_from, first_set, last_set
from xlidar.uncertainty.one_profile import Profile, variances_of_sum, weighted_sum

_LEAST_SNR = 4.0
#: Layers between the reference and this height are flagged if they hold this optical depth.
_TROPOSPHERE, _NEGLIGIBLE = 12e3, 0.02
#: Real air differs from the model's by about this much between windows under and over a cloud.
_AIR_ACROSS_CLOUD = 0.02
_LEFT_OUT = Flag.LONG_GAPS.value

_ROLES = ("", "_uncertainty", "_uncertainty_random")
OF_COLUMN = (
    *(f"aod{role}" for role in _ROLES),
    "cloud_optical_depth",
    "cloud_optical_depth_uncertainty",
    "coverage",
    *(f"reference_{name}" for name in ("bottom", "top", "slope", "misfit", "deficit")),
    "full_overlap",
    "full_overlap_uncertainty",
)


class Given(NamedTuple):
    """The altitudes under the ceiling, whether the lidar ratio is solved for, and arguments."""

    z: Array
    solves: bool
    backscatter_ratio: float
    reference_uncertainty: float
    lidar_ratio_uncertainty: float


class Rows(NamedTuple):
    """Arrays with a row for each profile, or one for all."""

    distance: Array
    backscatter: Array
    air_depth: Array
    #: The bins in cloud, and those with its fringe.
    inside: Array
    cloud: Array
    cloud_ratio: Array
    lidar_ratio: Array
    #: The first good and sure bins; the ends of the reference, and of the window over the cloud.
    limits: Array
    #: The beam's cosine; an optical depth and its uncertainty; what the two windows may hide.
    numbers: Array


class Results(NamedTuple):
    """Each quantity is its value, its uncertainty, the random part of that, and its own noise."""

    backscatter: tuple[Array, ...]
    extinction: tuple[Array, ...]
    lidar_ratio: tuple[Array, ...]
    of_column: tuple[Array, ...]
    attenuated: Array
    flag: Array
    column_flag: Array
    reference_valid: Array

    @classmethod
    def of(cls, out: Mapping[str, Array]) -> "Results":
        """From the arrays of the product's variables."""
        profiles = (
            tuple(out[f"aerosol_{name}{role}"] for role in (*_ROLES, "_noise"))
            for name in ("backscatter", "extinction")
        )
        others = ("attenuated_backscatter_ratio", "quality_flag", "column_flag", "reference_valid")
        return cls._make(
            [
                *profiles,
                tuple(out[f"aerosol_lidar_ratio{role}"] for role in _ROLES),
                tuple(out[name] for name in OF_COLUMN),
                *(out[name] for name in others),
            ]
        )


class _Stretch(NamedTuple):
    """What the inversion from one window has given."""

    started: bool
    first: int
    column: Column
    cloud_depth: float
    cloud_error: float


@kernel
def invert_profiles(echo: Echo, ratios: Echo, rows: Rows, given: Given, out: Results) -> None:
    """`echo` is corrected for range, and `ratios` are the signals over that of clean air."""
    for p in range(len(out.flag)):
        for arrays in (out.backscatter, out.extinction):
            for array in arrays:
                fill(array[p], 0, array.shape[1], np.nan)
        for array in out.lidar_ratio:
            fill(array[p], 0, array.shape[1], np.nan)
        ratio = profile_of(ratios, p, given.z.size)
        level = _profile(echo, ratio, offset_of(ratio, ratios.of_background), rows, given, p, out)
        value, factor, attenuated = echo.batch.value[p], row(ratios.factor, p), out.attenuated[p]
        for i in range(factor.size):
            attenuated[i] = value[i] * factor[i] * (1 / level)
        fill(attenuated, factor.size, attenuated.size, np.nan)


@step
def _profile(
    echo: Echo, ratio: Profile, offset: Array, rows: Rows, given: Given, p: int, out: Results
) -> float:
    """Returns the level of the signal against clean air in the reference."""
    z, limits, numbers = given.z, row(rows.limits, p), row(rows.numbers, p)
    air = Air(
        z,
        row(rows.distance, p),
        numbers[0],
        row(rows.backscatter, p),
        row(rows.air_depth, p),
        rows.cloud[p],
        row(rows.cloud_ratio, p),
    )
    first, sure, step = limits[0], limits[1], z[1] - z[0]
    bottom, stop = _measured(ratio.value, max(limits[2], first), limits[3])
    lidar_ratio, stated = np.empty(z.size), row(rows.lidar_ratio, p)
    fill(lidar_ratio, 0, z.size, stated[-1])
    for i in range(min(stated.size, z.size)):
        lidar_ratio[i] = stated[i]
    if given.solves and stop and np.isfinite(numbers[1]):
        beam = beam_of(profile_of(echo, p, stop), air, first, bottom)
        fill(lidar_ratio, 0, z.size, solve(beam, numbers[1], given.backscatter_ratio))
    spread = given.lidar_ratio_uncertainty
    doubts = Doubts(np.hypot(given.reference_uncertainty, numbers[3]), spread, numbers[2])
    lower = _stretch(echo, air, lidar_ratio, (first, bottom, stop), given, doubts, p, out)

    fit, next_cloud = fitted(ratio, bottom, stop, z), first_set(air.cloud[: z.size], stop)
    lacking = deficit(fit, ratio, sure, bottom, step)
    lacking = max(lacking, drop(fit, ratio, offset, stop, next_cloud, step))
    in_cloud = False
    for i in range(bottom, stop):
        in_cloud |= air.cloud[i] and np.isfinite(ratio.value[i])
    is_valid = fit.is_level and lacking < DEFICIT and lower.started and not in_cloud

    cloud_depth, cloud_error, upper_stop = lower.cloud_depth, lower.cloud_error, 0
    last_cloud = last_set(rows.inside[p], rows.inside.shape[1])
    if last_cloud >= stop:
        depth, error = _across_cloud(fit, fitted(ratio, limits[4], limits[5], z), air.cosine)
        cloud_depth, cloud_error = cloud_depth + depth, np.hypot(cloud_error, error)
        upper_bottom, upper_stop = _measured(ratio.value, max(limits[4], stop), limits[5])
        if upper_stop and lower.started:
            doubts = Doubts(np.hypot(given.reference_uncertainty, numbers[4]), spread, np.nan)
            _stretch(
                echo, air, lidar_ratio, (stop, upper_bottom, upper_stop), given, doubts, p, out
            )

    is_unsolved = np.isnan(lidar_ratio[0] + air.depth[z.size - 1])
    extent = Extent(
        first,
        lower.first,
        bottom,
        stop,
        next_cloud,
        upper_stop,
        numbers[3],
        lower.started,
        is_valid,
        in_cloud,
        last_cloud >= 0,
        is_unsolved,
        given.solves,
    )
    backscatter, error, flag = out.backscatter[0][p], out.backscatter[1][p], out.flag[p]
    flag_bins(air, extent, ratio.value, row(echo.batch.flag, p), backscatter, error, flag)
    aod, nearest = lower.column, min(first, z.size - 1)
    filled = abs(out.extinction[0][p, nearest]) * air.distance[nearest] * air.cosine
    bits, whole = column_flag(air, extent, flag, aod.aod, aod.aod_uncertainty, filled)
    # The air over a layer may be too noisy for a reference, which then lies under the layer.
    left_out = 0.0
    highest = min(next_cloud, first_from(air.distance, _TROPOSPHERE / air.cosine))
    for i, share in enumerate(excess(fit, ratio, offset, stop, highest, step)):
        left_out += share * lidar_ratio[stop + i] * air.backscatter[stop + i] * step
    is_left_out = whole and left_out > max(aod.aod_uncertainty, _NEGLIGIBLE)
    out.column_flag[p, 0], out.reference_valid[p, 0] = bits | _LEFT_OUT * is_left_out, is_valid

    blank, of_aod = 0.0 if lower.started else np.nan, 0.0 if whole else np.nan
    of_cloud, lowest = blank if lower.first == first else np.nan, air.distance[nearest]
    values = (
        aod.aod + of_aod,
        aod.aod_uncertainty + of_aod,
        aod.aod_noise + of_aod,
        cloud_depth + of_cloud,
        cloud_error + 0 * cloud_depth + of_cloud,
        1 - lowest / air.distance[stop - 1] if whole else 0.0,
        z[bottom] + blank,
        z[stop - 1] + blank,
        fit.slope + 0 * fit.level + blank,
        fit.misfit + blank,
        lacking + 0 * fit.level + blank,
        lowest + blank,
        air.distance[min(sure, z.size - 1)] - lowest + blank,
    )
    for k, array in enumerate(out.of_column):
        array[p, 0] = values[k]
    if out.lidar_ratio[0].shape[1] == 1:
        _write_ratio(lidar_ratio[0] + 0 * aod.aod, aod, p, 0, out)
    return fit.level + blank


@step
def _measured(values: Array, low: int, high: int) -> tuple[int, int]:
    """A window without the missing bins at its ends; zeros if that leaves nothing."""
    while low < high and not np.isfinite(values[low]):
        low += 1
    while low < high and not np.isfinite(values[high - 1]):
        high -= 1
    return (low, high) if low < high else (0, 0)


@step
def _stretch(
    echo: Echo,
    air: Air,
    lidar_ratio: Array,
    limits: tuple[int, int, int],
    given: Given,
    doubts: Doubts,
    p: int,
    out: Results,
) -> _Stretch:
    """Invert from the first of these bins up to a window between the other two, and write it."""
    lowest, bottom, stop = limits
    if not stop:
        return _Stretch(
            False, lowest, Column(np.nan, np.nan, np.nan, np.nan, np.nan), np.nan, np.nan
        )
    beam = beam_of(profile_of(echo, p, stop), air, lowest, bottom)
    found = invert(beam, lidar_ratio, given.backscatter_ratio)
    start = weighted_sum(found.for_start, beam.echo.value, bottom, stop)
    noise = np.sqrt(variances_of_sum(beam.echo, found.for_start, bottom, stop)[0])
    started, aerosol = start > _LEAST_SNR * noise, np.empty(stop)
    measured = echo.batch.value[p]
    for i in range(stop):
        is_valid = started & (i >= beam.first) & (found.denominator[i] > 0)
        particles = found.backscatter[i] - air.backscatter[i] + 0 * measured[i]
        aerosol[i] = particles if is_valid else np.nan
    errors = errors_of(beam, found, lidar_ratio, given.backscatter_ratio, doubts)
    column = close(beam, found, errors, doubts, aerosol[min(beam.first, stop - 1)])

    sensitivity, scale = np.empty(stop), np.empty(stop)
    for of_extinction, arrays in enumerate((out.backscatter, out.extinction)):
        for i in range(stop):
            sensitivity[i] = errors.by_ratio[i] + of_extinction * aerosol[i]
            ratio = found.lidar_ratio[i]
            scale[i] = (ratio if of_extinction else 1.0) + 0 * aerosol[i]
        random, systematic = variances(errors, sensitivity)
        value, total, from_noise, own = arrays[0][p], arrays[1][p], arrays[2][p], arrays[3][p]
        for i in bins(lowest, stop):
            value[i], own[i] = aerosol[i] * scale[i], np.sqrt(errors.own[i]) * scale[i]
        for i in bins(lowest, stop):
            variance = 0.0 if random[i] < 0 else random[i]
            from_noise[i] = np.sqrt(variance) * scale[i]
            total[i] = np.sqrt(variance + systematic[i]) * scale[i]
    for i in range(lowest, stop if out.lidar_ratio[0].shape[1] > 1 else 0):
        _write_ratio(lidar_ratio[i] + 0 * aerosol[i], column, p, i, out)
    cloud_depth = cloud_error = 0.0
    for i in range(lowest, last_set(air.cloud, stop) + 1):
        if air.cloud[i] and beam.column[i] != 0:
            cloud_depth += beam.column[i] * out.extinction[0][p, i]
            cloud_error += beam.column[i] * out.extinction[1][p, i]  # as if all went together
    return _Stretch(started, beam.first, column, cloud_depth, cloud_error)


@step
def _write_ratio(value: float, column: Column, p: int, i: int, out: Results) -> None:
    out.lidar_ratio[0][p, i] = value
    out.lidar_ratio[1][p, i] = value * column.ratio_uncertainty
    out.lidar_ratio[2][p, i] = value * column.ratio_noise


@step
def _across_cloud(under: Fit, over: Fit, cosine: float) -> tuple[float, float]:
    """The optical depth of cloud above the reference, by how it dims the air over it."""
    error = np.sqrt(under.error**2 + over.error**2 + _AIR_ACROSS_CLOUD**2)
    return cosine / 2 * np.log(under.level / over.level), cosine / 2 * error
