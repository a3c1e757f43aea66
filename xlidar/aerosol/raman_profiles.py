"""The kernel of `raman_aerosol`: extinction, backscatter, their ratio and their flags."""

from dataclasses import replace
from typing import Any

import numpy as np

from xlidar.aerosol.ansmann import Doubts, Echoes, Estimate, Settings, held_log, runs, within
from xlidar.aerosol.overlap import Overlap, at_bin, on_bins
from xlidar.aerosol.raman_column import Retrieved, optical_depths
from xlidar.aerosol.raman_near_range import LEAST_OVERLAP, NearRange, has_begun
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.running import last_true, weighted_sum

#: In standard uncertainties: a backscatter that has a lidar ratio, and a value that cannot be.
_SIGNIFICANT, _IMPOSSIBLE = 3.0, 5.0
#: In sr: no water cloud has a lidar ratio above the first, and no aerosol one above the second.
_MOST_OF_CLOUD, _MOST_OF_AEROSOL = 40.0, 200.0
#: Above this altitude cloud may be ice, whose lidar ratio can look like that of smoke.
_ICE = 6e3


def retrieve(
    settings: Settings, doubts: Doubts, overlap: Overlap, **inputs: Any
) -> dict[str, Array]:
    """All the fields of `raman_aerosol`."""
    z, index = settings.altitude, np.arange(settings.altitude.size)
    echoes = _echoes(settings, overlap, inputs)
    extinction = _extinction(settings, doubts, echoes)
    begun, calibrated = has_begun(echoes), echoes.is_calibrated()
    valid = echoes.strong & begun & np.isfinite(extinction.value + echoes.elastic.mean)
    valid &= echoes.flag & EXPLAINS_NAN == 0

    rough = _backscatter(doubts, echoes, echoes.backscatter_ratio(settings, valid)[0])
    if (smoke := _mistaken_for_cloud(settings, echoes, extinction, rough, valid)).any():
        share = np.where(smoke, np.exp(-settings.angstrom_exponent * echoes.shift), echoes.share)
        echoes = replace(echoes, cloud=echoes.cloud & ~smoke, share=share)
        extinction = _extinction(settings, doubts, echoes)
    near = NearRange.of(settings.half, doubts, overlap, echoes, extinction, rough, valid)
    extinction = extinction.doubted(near.extinction_error(echoes, extinction, valid))
    ratio = _backscatter_ratio(settings, doubts, echoes, valid & (index >= near.first))
    backscatter = _backscatter(doubts, echoes, ratio)
    seen = valid & calibrated & (backscatter.value > _SIGNIFICANT * backscatter.error)

    flag = _flag(settings, echoes, valid, begun, index < near.sure)
    flag |= flag_where(valid & ~calibrated, Flag.NO_REFERENCE)
    in_reference = np.bitwise_or.reduce(flag * (echoes.window > 0), axis=1, keepdims=True)
    is_clean = echoes.is_clean & (in_reference & Flag.CLOUD.value == 0)
    is_clean &= ~_lacks_backscatter(settings, doubts, echoes, backscatter, valid, near.sure)
    flag |= flag_where(valid & calibrated & ~is_clean, Flag.POOR_FIT)
    flag |= (in_reference & Flag.BACKGROUND_SUSPECT.value) * (valid & calibrated)
    impossible = _is_impossible(extinction, backscatter, calibrated)
    flag |= flag_where(valid & impossible & (index >= near.sure), Flag.IMPLAUSIBLE)

    found = Retrieved(settings.half, doubts, echoes, extinction, backscatter, valid, calibrated)
    blank = np.where(calibrated, 0.0, np.nan)
    full_overlap = at_bin(echoes.air.distance, near.first)
    return {
        **extinction.fields("aerosol_extinction", valid),
        **backscatter.fields("aerosol_backscatter", valid & calibrated),
        **ratio.fields("backscatter_ratio", valid & calibrated),
        **extinction.over(backscatter).fields("aerosol_lidar_ratio", seen),
        **optical_depths(found, near, flag),
        "quality_flag": flag,
        "reference_bottom": z[(echoes.window > 0).argmax(axis=1, keepdims=True)] + blank,
        "reference_top": z[last_true(echoes.window > 0)] + blank,
        "reference_valid": is_clean & calibrated,
        "full_overlap": np.where(near.first < z.size, full_overlap, np.nan),
    }


def _echoes(settings: Settings, overlap: Overlap, inputs: dict[str, Any]) -> Echoes:
    """The signals, with an overlap function divided out if there is one."""
    factor: Array | float = 1.0
    if overlap.levels is not None and overlap.table is not None:
        known = on_bins(settings.altitude, overlap.levels, overlap.table)
        factor = np.where(known > LEAST_OVERLAP, 1 / known, np.nan)
    if (doubt := overlap.relative_error(settings.altitude)) is not None:
        raman = inputs["raman"]
        inputs["raman"] = replace(raman, errors={**raman.errors, "overlap": doubt * raman.value})
    return Echoes.of(settings, **inputs, factor=factor)


def _extinction(settings: Settings, doubts: Doubts, echoes: Echoes) -> Estimate:
    air, both = echoes.air, 1 + echoes.share
    found = echoes.raman.fall(settings.half).scaled(1 / (echoes.bin_length * both))
    return found.doubted(
        found.value * doubts.angstrom_exponent * echoes.shift * echoes.share / both * ~echoes.cloud,
        echoes.false_slope(doubts) * air.cosine / both,
        doubts.density * air.backscatter * air.lidar_ratio,
    )


def _backscatter_ratio(settings: Settings, doubts: Doubts, echoes: Echoes, full: Array) -> Estimate:
    ratio, unlike = echoes.backscatter_ratio(settings, full)
    share = np.exp(-settings.angstrom_exponent * echoes.shift)
    # That dimming goes with 1 - f. Where f is 1, the fall of the Raman signal tells its size.
    fall = held_log(echoes.raman.relative(echoes.window).value, full)
    depth = np.where(share == 1, fall / 2, unlike / (1 - share))
    by_exponent = doubts.angstrom_exponent * echoes.shift * 2 * share / (1 + share) * depth
    by_temperature = echoes.drift * echoes.from_reference()
    return ratio.doubted(ratio.value * by_exponent, ratio.value * by_temperature)


def _backscatter(doubts: Doubts, echoes: Echoes, ratio: Estimate) -> Estimate:
    found = replace(ratio, value=ratio.value - 1).scaled(echoes.air.backscatter)
    return found.doubted(doubts.density * found.value)


def _mistaken_for_cloud(
    settings: Settings, echoes: Echoes, extinction: Estimate, backscatter: Estimate, valid: Array
) -> Array:
    """Layers as bright as cloud in the elastic signal, whose lidar ratio is that of aerosol."""
    mistaken = np.zeros(echoes.cloud.shape, bool)
    if not (echoes.cloud & (settings.altitude < _ICE)).any():
        return mistaken
    # A counter that misses photons in a cloud makes its lidar ratio too high.
    sound = valid & echoes.is_calibrated() & (echoes.flag & Flag.HIGH_COUNT_RATE.value == 0)
    excess = extinction.value - _MOST_OF_CLOUD * backscatter.value
    error = np.hypot(extinction.error, _MOST_OF_CLOUD * backscatter.error)
    for row, start, stop in runs(within(echoes.cloud, settings.half)):
        layer = row, slice(start, stop)
        if settings.altitude[start] < _ICE and sound[layer].all():
            # A water cloud may lie in the smoke, so its brightest part must pass too.
            peak = backscatter.value[layer].argmax()
            mistaken[layer] = excess[layer][peak] > 0 and excess[layer].sum() > error[layer].sum()
    return mistaken & echoes.cloud


def _lacks_backscatter(
    settings: Settings,
    doubts: Doubts,
    echoes: Echoes,
    backscatter: Estimate,
    valid: Array,
    sure: Array,
) -> Array:
    """Whether the beam is dimmed by more than the backscatter explains, as from a hazy reference.

    It is judged from full overlap, or from the last cloud or gap, up to the reference.
    """
    index, height = np.arange(valid.shape[1]), echoes.from_reference()
    unknown = within(echoes.cloud, settings.half) | ~valid & (
        index < last_true(valid & ~echoes.weak)
    )
    start = np.maximum(sure, last_true(unknown & (height < 0)) + 1)
    lengths = echoes.bin_length * (valid & (index >= start) & (height < 0))
    most = _MOST_OF_AEROSOL * weighted_sum(lengths, backscatter.value + backscatter.error)
    raman = echoes.raman.relative(echoes.window)
    of_air = echoes.false_slope(doubts) * at_bin(height, start)
    error = np.sqrt(at_bin(raman.variance, start) + of_air**2)
    fall = np.log(at_bin(raman.value, start)) - _SIGNIFICANT * error
    return (at_bin(height, start) < 0) & (fall / 2 > np.maximum(most, 0))


def _is_impossible(extinction: Estimate, backscatter: Estimate, calibrated: Array) -> Array:
    """Where either is negative, or where light is lost with nothing there to scatter it."""
    margin = _IMPOSSIBLE * extinction.error
    most = _MOST_OF_AEROSOL * np.maximum(backscatter.value + 2 * backscatter.error, 0)
    negative = backscatter.value < -_IMPOSSIBLE * backscatter.error
    return (extinction.value < -margin) | calibrated & (
        negative | (extinction.value > most + margin)
    )


def _flag(settings: Settings, echoes: Echoes, valid: Array, begun: Array, near: Array) -> Array:
    index, half = np.arange(valid.shape[1]), settings.half
    flag = echoes.flag & ~Flag.DIMMED.value
    flag |= flag_where(within(flag & EXPLAINS_NAN != 0, half) & valid, Flag.GAP_FILLED)
    flag |= flag_where(valid & echoes.weak, Flag.WEAK_SIGNAL)
    flag |= flag_where(valid & near, Flag.INCOMPLETE_OVERLAP)
    flag |= flag_where(valid & within(echoes.cloud, half), Flag.CLOUD)
    reason = np.where(
        np.isfinite(echoes.raman.mean + echoes.elastic.mean),
        Flag.NO_SIGNAL.value,
        Flag.FILTER_EDGE.value,
    )
    early = ~begun & valid.any(axis=1, keepdims=True) & (index >= half)
    reason = np.where(early, (Flag.OUTSIDE_RANGE | Flag.INCOMPLETE_OVERLAP).value, reason)
    reason = np.where(np.isnan(echoes.air.air_depth), Flag.NO_REFERENCE.value, reason)
    return flag | (reason * (~valid & (flag & EXPLAINS_NAN == 0))).astype(FLAG_DTYPE)
