"""The kernel of `overlap_function`."""

from typing import Any, NamedTuple

import numpy as np

from xlidar.aerosol.ansmann import share_of
from xlidar.aerosol.echo import Echo, profile_of
from xlidar.aerosol.raman_echoes import (
    Air,
    Echoes,
    Reference,
    Rows,
    Settings,
    echoes_of,
    flag_of,
    prepared,
)
from xlidar.aerosol.raman_estimates import (
    ERROR,
    ROLES,
    VALUE,
    Estimate,
    added,
    at,
    doubted,
    put,
    scaled,
    unknown,
    valued,
    write,
)
from xlidar.model.flags import EXPLAINS_NAN, Flag
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, step
from xlidar.numerics.loops import held, or_zero
from xlidar.uncertainty.one_profile import Profile, correlated_bins, variances_of_sum, weighted_sum

#: By this share the ratio of two sound channels may vary along the beam.
_UNLIKE = 0.015


class Given(NamedTuple):
    """The arguments of `overlap_function`, and the relative uncertainty of the air's density."""

    angstrom_exponent: float
    reference_uncertainty: float
    lidar_ratio: float
    lidar_ratio_uncertainty: float
    density_uncertainty: float


def measure_overlap(
    settings: Settings, given: Given, out: dict[str, Array], **inputs: Any
) -> dict[str, Array]:
    """Write all the fields of `overlap_function`."""
    overlap = tuple(out[f"overlap{role}"] for role in ROLES)
    results = overlap, out["quality_flag"], out["reference_bottom"], out["reference_top"]
    _overlap_profiles(*prepared(settings, **inputs), given, out=results)
    return {}


@kernel
def _overlap_profiles(
    ratios: Echo,
    passed: Echo,
    rows: Rows,
    given: Given,
    out: tuple[tuple[Array, ...], Array, Array, Array],
) -> None:
    size = rows.z.size
    for p in range(len(out[1])):
        elastic, raman = profile_of(ratios, p, size), profile_of(passed, p, size)
        flag = flag_of(ratios, passed, p)
        echoes = echoes_of(elastic, raman, ratios.of_background, flag, rows, p)
        reference, known = echoes.reference, np.zeros(size, np.bool_)
        for i in range(size):
            known[i] = echoes.strong[i] & echoes.complete[i] & (echoes.flag[i] & EXPLAINS_NAN == 0)
        overlap, reach = _overlap(echoes, elastic, raman, known, given)
        write(overlap, reference.is_calibrated, out[0], p)
        _flag(echoes, known, reach, out[1][p])
        blank = 0.0 if reference.is_calibrated else np.nan
        out[2][p, 0] = rows.z[reference.bottom] + blank
        out[3][p, 0] = rows.z[reference.stop - 1] + blank


@step
def _overlap(
    echoes: Echoes, elastic: Profile, raman: Profile, known: Array, given: Given
) -> tuple[Array, float]:
    """Its estimates, and the range up to which they are implausible."""
    air, reference, ratios, passed = echoes.air, echoes.reference, echoes.elastic, echoes.raman
    share, found = share_of(air, given.angstrom_exponent), unknown(known.size)
    total, depth = _transmission(echoes, known, share, given.lidar_ratio)
    of_total = _down_to(total, air, given.lidar_ratio)
    of_reference = np.hypot(given.reference_uncertainty, reference.hidden)
    elastic_window, elastic_bins = _noise(elastic, ratios, reference)
    raman_window, raman_bins = _noise(raman, passed, reference)
    for i in range(reference.bottom, known.size):
        put(found, i, Estimate(1.0, 0.0, 0.0, 0.0))
    of_bins = reach = 0.0
    for i in range(reference.bottom - 1, -1, -1):
        if not known[i]:
            continue
        both = 2.0 if air.cloud[i] else 1 + share
        by_reference, by_bin = both * of_total[i], both * given.lidar_ratio * total[i]
        of_bins += or_zero((by_bin * air.bin_length) ** 2 * (elastic_bins[i] + raman_bins[i]))
        # The Raman signal's window also scales the overlap itself, and the two errors add.
        of_scale = (elastic_window + raman_window) * by_reference + 2 * raman_window
        one = added(at(passed, i), Estimate(0.0, 0.0, of_scale * by_reference + of_bins, 0.0))
        one = doubted(one, both * depth[i] * given.lidar_ratio_uncertainty)
        one = doubted(one, by_reference * of_reference)
        one = doubted(one, given.density_uncertainty * (1 - air.distance[i] / reference.distance))
        put(found, i, scaled(valued(one, 1.0), one.value * np.exp(-both * depth[i])))
        # Less backscatter than air has: the channels' overlaps differ, or the window is not clean.
        variance = ratios[ERROR, i] ** 2 + passed[ERROR, i] ** 2 + of_reference**2 + _UNLIKE**2
        if total[i] / air.backscatter[i] < 1 - 5 * np.sqrt(variance):
            reach = max(reach, 2 * air.distance[i])
    return found, reach


@step
def _transmission(
    echoes: Echoes, known: Array, share: float, lidar_ratio: float
) -> tuple[Array, Array]:
    """Under the reference: the total backscatter, and the aerosol's optical depth up to there."""
    air, bottom, ratio = echoes.air, echoes.reference.bottom, np.empty(known.size)
    for i in range(known.size):
        ratio[i] = echoes.elastic[VALUE, i] / echoes.raman[VALUE, i]
    ratio = held(ratio, known, True)
    total, aerosol, depth = np.empty(bottom), np.empty(bottom), np.zeros(bottom)
    # The ratio holds a little of the transmission too, which a few rounds take out.
    for _ in range(4):
        for i in range(bottom):
            unlike = (0.0 if air.cloud[i] else 1 - share) * depth[i]
            total[i] = ratio[i] * np.exp(-unlike) * air.backscatter[i]
            aerosol[i] = total[i] - air.backscatter[i]
        depth = _down_to(aerosol, air, lidar_ratio)
    return total, depth


@step
def _down_to(backscatter: Array, air: Air, lidar_ratio: float) -> Array:
    """The optical depth from the bin over these, which adds nothing, down to each."""
    depth, total, above = np.empty(backscatter.size), 0.0, 0.0
    for i in range(backscatter.size - 1, -1, -1):
        total += (backscatter[i] + above) * (air.distance[i + 1] - air.distance[i]) / 2
        depth[i], above = lidar_ratio * total, backscatter[i]
    return depth


@step
def _noise(signal: Profile, mean: Array, reference: Reference) -> tuple[float, Array]:
    """Relative variances: of the signal in the window, and of each bin under it in a long sum."""
    weights, bottom, stop = reference.weights, reference.bottom, reference.stop
    level, of_bins = weighted_sum(weights, signal.value, bottom, stop), np.empty(bottom)
    correlated = correlated_bins(signal.correlation)
    for i in range(bottom):
        of_bins[i] = signal.variance[i] * correlated / (mean[VALUE, i] * level) ** 2
    return variances_of_sum(signal, weights, bottom, stop)[0] / level**2, of_bins


@step
def _flag(echoes: Echoes, known: Array, reach: float, flag: Array) -> None:
    air, reference, highest_cloud = echoes.air, echoes.reference, -1
    for i in range(reference.stop):
        if air.cloud[i] and (i < reference.bottom or reference.weights[i] > 0):
            highest_cloud = i
    for i in range(flag.size):
        is_under, bits = i < reference.bottom, 0
        if is_under or not reference.is_calibrated:
            bits = echoes.flag[i] & ~Flag.DIMMED.value
        if reference.is_calibrated and (known[i] or not is_under):
            bits |= Flag.CLOUD.value * (i <= highest_cloud)
            bits |= Flag.POOR_FIT.value * (is_under and not reference.is_clean)
            bits |= Flag.IMPLAUSIBLE.value * (is_under and air.distance[i] < reach)
        else:
            bits |= Flag.NO_SIGNAL.value * (bits & EXPLAINS_NAN == 0)
        flag[i] = bits
