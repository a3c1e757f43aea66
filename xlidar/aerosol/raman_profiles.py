"""The kernel of `raman_aerosol`: extinction, overlap, backscatter, their ratio and the column."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xlidar.aerosol.ansmann import LEAST_SNR, Echoes, Estimate, Settings, held, within
from xlidar.aerosol.overlap import Overlap, at_bin, on_bins
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.running import first_true, last_true, running_mean, running_sum, weighted_sum

#: In K m-1: the usual lapse rate; and the air's temperature, in K, for turning errors of
#: temperature into those of density.
_LAPSE_RATE, _TEMPERATURE = 6.5e-3, 260.0
#: Under this shift a line is rotational, and its strength changes by about so much in a kelvin.
_ROTATIONAL, _PER_KELVIN = 0.02, 2e-3
#: Less extinction than this lidar ratio gives shows an overlap that still rises, within this range.
_LEAST_RATIO, _FURTHEST = 10.0, 8e3
#: Its tail is doubted for as far again, but at most for this length.
_LONGEST_TAIL = 1.5e3
#: Backscatter is used from this share of the Raman signal's greatest, relative to clean air's.
_LEAST_OVERLAP = 0.2
#: For the column under full overlap: the depth above in which a lidar ratio is measured, the usual
#: one that stands in with its spread, and how far that part of the optical depth may be off.
_FILL_DEPTH, _USUAL_RATIO, _RATIO_SPREAD, _FILL_UNCERTAINTY = 500.0, 50.0, 20.0, 0.2
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Doubts:
    """Standard uncertainties: of the Angstrom exponent, and of the air's density and lapse rate."""

    angstrom_exponent: float
    density: float
    lapse_rate: float


def retrieve(
    settings: Settings, doubts: Doubts, overlap: Overlap, **inputs: Any
) -> dict[str, Array]:
    """All the fields of `raman_aerosol`."""
    z, half, distance = settings.altitude, settings.half, inputs["distance"]
    factor: Array | float = 1.0
    if overlap.levels is not None and overlap.table is not None:
        known = on_bins(z, overlap.levels, overlap.table)
        factor = np.where(known > _LEAST_OVERLAP, 1 / known, np.nan)
    if (doubt := overlap.relative_error(z)) is not None:
        raman = inputs["raman"]
        inputs["raman"] = replace(raman, errors={**raman.errors, "overlap": doubt * raman.value})
    echoes = Echoes.of(settings, **inputs, factor=factor)
    air, index = echoes.air, np.arange(z.size)
    extinction = _extinction(settings, doubts, echoes)
    near = np.where(echoes.strong & (distance < _FURTHEST), echoes.raman.mean, 0.0)
    begun = index >= first_true(near > _LEAST_OVERLAP * near.max(axis=1, keepdims=True))
    valid = echoes.strong & begun & np.isfinite(extinction.value + echoes.elastic.mean)
    valid &= echoes.flag & EXPLAINS_NAN == 0

    rough = echoes.backscatter_ratio(settings, valid)[0].value
    first, sure = _full_overlap(overlap, doubts, echoes, extinction, rough, valid, half)
    extinction = extinction.doubted(_of_overlap(echoes, extinction, valid, first, sure))
    calibrated = echoes.is_calibrated()
    ratio = _backscatter_ratio(settings, doubts, echoes, valid & (index >= first))
    backscatter = replace(ratio, value=ratio.value - 1).scaled(air.backscatter)
    backscatter = backscatter.doubted(doubts.density * backscatter.value)
    seen = valid & calibrated & (backscatter.value > _SIGNIFICANT * np.sqrt(backscatter.variance))

    flag = _flag(settings, echoes, valid, begun, index < sure)
    flag |= flag_where(valid & ~calibrated, Flag.NO_REFERENCE)
    in_reference = np.bitwise_or.reduce(flag * (echoes.window > 0), axis=1, keepdims=True)
    is_clean = echoes.fit.is_level & (in_reference & Flag.CLOUD.value == 0)
    flag |= flag_where(valid & calibrated & ~is_clean, Flag.POOR_FIT)
    flag |= (in_reference & Flag.BACKGROUND_SUSPECT.value) * (valid & calibrated)
    for one in (extinction, backscatter):
        negative = one.value < -(_SIGNIFICANT + 2) * np.sqrt(one.variance)
        flag |= flag_where(valid & negative & (index >= sure), Flag.IMPLAUSIBLE)
    blank = np.where(calibrated, 0.0, np.nan)
    return {
        **extinction.fields("aerosol_extinction", valid),
        **backscatter.fields("aerosol_backscatter", valid & calibrated),
        **ratio.fields("backscatter_ratio", valid & calibrated),
        **_quotient(extinction, backscatter).fields("aerosol_lidar_ratio", seen),
        **_column(doubts, echoes, extinction, backscatter, valid, flag, sure, half),
        "quality_flag": flag,
        "reference_bottom": z[(echoes.window > 0).argmax(axis=1, keepdims=True)] + blank,
        "reference_top": z[last_true(echoes.window > 0)] + blank,
        "reference_valid": is_clean & calibrated,
        "full_overlap": np.where(first < z.size, at_bin(distance, first), np.nan),
    }


def _extinction(settings: Settings, doubts: Doubts, echoes: Echoes) -> Estimate:
    air, both = echoes.air, 1 + echoes.share
    length = air.distance[:, 1:2] - air.distance[:, :1]
    found = echoes.raman.fall(settings.half).scaled(1 / (length * both))
    gradient = np.hypot(doubts.lapse_rate / _TEMPERATURE, _drift(echoes)) * air.cosine
    return found.doubted(
        found.value * doubts.angstrom_exponent * echoes.shift * echoes.share / both * ~echoes.cloud,
        gradient / both,
        doubts.density * air.backscatter * air.lidar_ratio,
    )


def _drift(echoes: Echoes) -> Array:
    """The relative change with height of a rotational Raman line's strength, in m-1."""
    return (np.abs(echoes.shift) < _ROTATIONAL) * _PER_KELVIN * _LAPSE_RATE


def _from_reference(echoes: Echoes) -> Array:
    height = echoes.air.distance * echoes.air.cosine
    return height - weighted_sum(echoes.window, height)


def _backscatter_ratio(settings: Settings, doubts: Doubts, echoes: Echoes, full: Array) -> Estimate:
    ratio, unlike = echoes.backscatter_ratio(settings, full)
    share = np.exp(-settings.angstrom_exponent * echoes.shift)
    # That dimming goes with 1 - f. Where f is 1, the fall of the Raman signal tells its size.
    fall = np.log(held(echoes.raman.relative(echoes.window).value, full))
    depth = np.where(share == 1, fall / 2, unlike / (1 - share))
    by_exponent = doubts.angstrom_exponent * echoes.shift * 2 * share / (1 + share) * depth
    return ratio.doubted(
        *(ratio.value * e for e in (by_exponent, _drift(echoes) * _from_reference(echoes)))
    )


def _full_overlap(
    overlap: Overlap,
    doubts: Doubts,
    echoes: Echoes,
    extinction: Estimate,
    ratio: Array,
    valid: Array,
    half: Array,
) -> tuple[Array, Array]:
    """Columns of the first bin whose window has full overlap, and of the first that is sure."""
    distance = echoes.air.distance
    lower = distance[:, np.maximum(np.arange(half.size) - half, 0)]
    if overlap.full is not None:
        first = first_true(valid & (lower >= overlap.full - 1e-3))
        further = np.zeros((1, 1))
    else:
        least = _LEAST_RATIO * np.nan_to_num(np.maximum(ratio - 1, 0)) * echoes.air.backscatter
        enough = extinction.value + 2 * np.sqrt(extinction.variance) > least
        near = np.where(valid & (distance < _FURTHEST), echoes.raman.mean, 0.0)
        # Not under the peak: a signal that is still to rise has not had its full overlap.
        risen = np.maximum.accumulate(near, axis=1) > 0.9 * near.max(axis=1, keepdims=True)
        first = first_true(valid & enough & risen)
        rose = first > first_true(valid)
        if rose.any():  # a slow tail shows only in the mean over a greater depth
            wide = round(_LONGEST_TAIL / 2 / np.max(distance[:, 1] - distance[:, 0]))
            judged = valid & (np.arange(half.size) >= first) & ~within(echoes.cloud, half)
            excess, noise = (
                running_mean(np.where(judged, values, np.nan), wide)
                for values in (extinction.value - least, extinction.noise + extinction.shared)
            )
            noise = noise * np.minimum(2 * half / np.maximum(running_sum(judged, wide), 1), 1)
            lacks = excess + 4 * np.sqrt(noise) + doubts.lapse_rate / _TEMPERATURE < 0
            first = np.maximum(first, rose * last_true(lacks & judged & (distance < _FURTHEST)))
        further = np.minimum(at_bin(distance, first), _LONGEST_TAIL) * rose
    further = further if overlap.further is None else overlap.further
    first = np.maximum(first, first_true(lower >= overlap.nearest))
    return first, np.maximum(
        first_true(distance >= at_bin(distance, first) + further - 1e-3), first
    )


def _of_overlap(
    echoes: Echoes, extinction: Estimate, valid: Array, first: Array, sure: Array
) -> Array:
    """What the overlap may take from the extinction: a tail, and all that is negative under it."""
    distance = echoes.air.distance
    tail = np.maximum(1 - distance / at_bin(distance, sure), 0) / at_bin(distance, sure)
    under = valid & (np.arange(valid.shape[1]) < first)
    return np.hypot(tail / 2 / (1 + echoes.share), under * np.maximum(-extinction.value, 0))


def _quotient(extinction: Estimate, backscatter: Estimate) -> Estimate:
    """A window's slope and its mean have independent noise."""
    value = extinction.value / backscatter.value
    above, below = (
        extinction.scaled(1 / backscatter.value),
        backscatter.scaled(value / backscatter.value),
    )
    parts = above.noise + below.noise, above.shared + below.shared
    return Estimate(value, *parts, above.systematic + below.systematic)


def _flag(settings: Settings, echoes: Echoes, valid: Array, begun: Array, near: Array) -> Array:
    index, half = np.arange(valid.shape[1]), settings.half
    flag = echoes.flag & ~Flag.DIMMED.value
    flag |= flag_where(within(flag & EXPLAINS_NAN != 0, half) & valid, Flag.GAP_FILLED)
    weak = echoes.raman.variances[2] > (echoes.raman.mean / (2 * LEAST_SNR)) ** 2
    flag |= flag_where(valid & weak, Flag.WEAK_SIGNAL)
    flag |= flag_where(valid & near, Flag.INCOMPLETE_OVERLAP)
    flag |= flag_where(valid & within(echoes.cloud, half), Flag.CLOUD)
    reason = np.where(
        np.isfinite(echoes.raman.mean + echoes.elastic.mean),
        Flag.NO_SIGNAL.value,
        Flag.FILTER_EDGE.value,
    )
    early = ~begun & valid.any(axis=1, keepdims=True) & (index >= half)
    reason = np.where(early, (Flag.OUTSIDE_RANGE | Flag.INCOMPLETE_OVERLAP).value, reason)
    reason = np.where(np.isnan(echoes.air.air_depth[:, -1:]), Flag.NO_REFERENCE.value, reason)
    return flag | (reason * (~valid & (flag & EXPLAINS_NAN == 0))).astype(FLAG_DTYPE)


def _column(
    doubts: Doubts,
    echoes: Echoes,
    extinction: Estimate,
    backscatter: Estimate,
    valid: Array,
    flag: Array,
    sure: Array,
    half: Array,
) -> dict[str, Array]:
    """The optical depths. The Raman signal's fall gives them without any integral."""
    air, index = echoes.air, np.arange(valid.shape[1])
    rise = (air.distance[:, 1:2] - air.distance[:, :1]) * air.cosine
    top, raman = last_true(echoes.window > 0), echoes.raman.relative(echoes.window)
    both = 1 + echoes.share.min(axis=1, keepdims=True)
    cloudy = within(echoes.cloud, half)
    # Across each cloud, from the last bin under it to the first above.
    edges = np.diff(cloudy & (index > sure), axis=1, prepend=False, append=False)[:, :-1]
    sign = np.where(edges, np.where(cloudy, 1.0, -1.0), 0.0)
    fall = np.where(valid, np.log(raman.value), np.nan)
    under = sign * (index <= top)
    at_start = (index == sure).astype(float)
    depth = weighted_sum(at_start - under, fall) * air.cosine / both
    noise = weighted_sum(at_start + under**2, raman.noise) + at_bin(raman.shared, sure)
    heights = np.abs(at_bin(_from_reference(echoes), sure))
    of_air = np.hypot(doubts.density, _drift(echoes) * heights)
    scale = (air.cosine / both) ** 2
    aod = Estimate(
        depth, noise * scale, 0 * depth, (at_bin(raman.systematic, sure) + of_air**2) * scale
    )
    aod = aod.doubted(
        depth * doubts.angstrom_exponent * echoes.shift * (both - 1) / both,
        doubts.density * air.cosine * (at_bin(air.air_depth, top) - at_bin(air.air_depth, sure)),
    )

    # Under full overlap the backscatter is still good, and the lidar ratio above makes it extinction.
    above = (index >= sure) & (index < sure + _FILL_DEPTH / rise) & valid & ~cloudy
    sums = [weighted_sum(above, one.value) for one in (extinction, backscatter)]
    independent = np.maximum(above.sum(axis=1, keepdims=True) / at_bin(2 * half[None] + 1, sure), 1)
    spreads = [
        np.sqrt(
            weighted_sum(above, np.sqrt(a)) ** 2 / independent
            + weighted_sum(above, np.sqrt(b)) ** 2
        )
        for a, b in ((one.noise, one.shared + one.systematic) for one in (extinction, backscatter))
    ]
    measured = sums[0] / sums[1]
    spread = np.hypot(spreads[0], _USUAL_RATIO * spreads[1]) / sums[1]
    good = (sums[1] > 0) & (spread < _RATIO_SPREAD) & (measured > _LEAST_RATIO)
    lidar_ratio = np.where(good, measured, _USUAL_RATIO)
    lowest = np.minimum(first_true(valid), sure)
    lengths = (
        rise * ((index >= lowest) & (index <= sure)) * (1 - at_start / 2 - (index == lowest) / 2)
    )
    lengths = lengths + (index == lowest) * at_bin(air.distance, lowest) * air.cosine
    filled = lidar_ratio * weighted_sum(lengths * ~cloudy, held(backscatter.value, valid))
    unsure = lidar_ratio * weighted_sum(lengths, np.sqrt(held(backscatter.variance, valid)))
    relative = np.hypot(np.where(good, spread, _RATIO_SPREAD) / lidar_ratio, _FILL_UNCERTAINTY)
    aod = replace(aod, value=depth + filled).doubted(filled * relative, unsure)

    whole = (
        echoes.is_calibrated()
        & np.isfinite(aod.value)
        & (sure < (echoes.window > 0).argmax(axis=1)[:, None])
    )
    of_bins = np.bitwise_or.reduce(flag * ((index >= sure) & (index <= top)), axis=1, keepdims=True)
    of_bins = of_bins & ~(EXPLAINS_NAN | Flag.WEAK_SIGNAL.value)
    of_bins |= flag_where(cloudy.any(axis=1, keepdims=True), Flag.CLOUD)
    of_bins |= flag_where(filled > np.maximum(aod.value / 2, 0.02), Flag.INCOMPLETE_OVERLAP)
    of_bins |= flag_where(aod.value < -_SIGNIFICANT * np.sqrt(aod.variance), Flag.IMPLAUSIBLE)
    plain = np.where(valid, np.log(echoes.raman.mean), np.nan)
    of_cloud = weighted_sum(sign, plain) * air.cosine / 2
    passed = (sign.sum(axis=1, keepdims=True) == 0) & ~(cloudy & (index <= sure)).any(
        1, keepdims=True
    )
    of_cloud = np.where(passed & valid.any(axis=1, keepdims=True), of_cloud, np.nan)
    thickness = (cloudy * rise).sum(axis=1, keepdims=True)
    of_air = thickness * np.hypot(doubts.lapse_rate / _TEMPERATURE, _drift(echoes))
    error = np.sqrt(weighted_sum(sign**2, echoes.raman.relative().variance) + of_air**2)
    fields = aod.fields("aod", whole)
    del fields["aod_noise"]
    return fields | {
        "cloud_optical_depth": of_cloud,
        "cloud_optical_depth_uncertainty": error * air.cosine / 2 + 0 * of_cloud,
        "column_flag": of_bins | flag_where(~whole, Flag.NO_SIGNAL),
        "coverage": whole * (1 - at_bin(air.distance, sure) / at_bin(air.distance, top)).clip(0),
    }
