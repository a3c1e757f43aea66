"""The optical depths of aerosol and cloud. The Raman signal's fall gives them with no integral."""

from dataclasses import dataclass, replace

import numpy as np

from xlidar.aerosol.ansmann import Doubts, Echoes, Estimate, held, runs, within
from xlidar.aerosol.overlap import at_bin
from xlidar.aerosol.raman_near_range import LEAST_RATIO, NearRange
from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.running import first_true, last_true, median, weighted_sum

#: For the column under full overlap: the depth above in which a lidar ratio is measured, the usual
#: one that stands in with its spread, and how far that part of the optical depth may be off.
_FILL_DEPTH, _USUAL_RATIO, _RATIO_SPREAD, _FILL_UNCERTAINTY = 500.0, 50.0, 20.0, 0.3
#: A boundary layer can hide under a signal that starts higher than this over the lidar.
_MOST_UNSEEN = 500.0
#: The clear air on either side of a cloud is averaged over at most this depth.
_BESIDE_CLOUD = 3e3


@dataclass(frozen=True)
class Retrieved:
    """The profiles that the optical depths rest on."""

    half: Array
    doubts: Doubts
    echoes: Echoes
    extinction: Estimate
    backscatter: Estimate
    valid: Array
    calibrated: Array


def optical_depths(found: Retrieved, near: NearRange, flag: Array) -> dict[str, Array]:
    """`aod` from the lidar to the reference, `cloud_optical_depth`, and their flag."""
    echoes, index = found.echoes, np.arange(found.half.size)
    distance, inside = echoes.air.distance, echoes.window > 0
    bottom, top = inside.argmax(axis=1, keepdims=True), last_true(inside)
    clear = found.valid & ~within(echoes.cloud, found.half)
    start = first_true(clear & (index >= near.sure))

    between = echoes.cloud & (index > start)
    of_clouds, under_reference = _cloud_falls(found, between, clear, start, bottom)
    measured = _above_overlap(found, start, top, under_reference)
    filled = _under_overlap(found, clear, start, near.unequal)
    aod = _sum(measured, filled)
    whole = found.calibrated & np.isfinite(aod.value) & (start < bottom)
    # Cloud in the incomplete overlap has no clear air under it to be measured against.
    is_measured = (start < index.size) & (echoes.cloud == between).all(axis=1, keepdims=True)
    cloud = of_clouds.scaled(np.where(is_measured, echoes.air.cosine / 2, np.nan))

    lowest = first_true(found.valid)
    unseen = at_bin(distance, lowest - at_bin(found.half[None], lowest)) * echoes.air.cosine
    guessed = (filled.value > np.maximum(aod.value / 2, 0.02)) | (unseen > _MOST_UNSEEN)
    of_bins = np.bitwise_or.reduce(flag * (index >= start) * (index <= top), axis=1, keepdims=True)
    column_flag = (
        of_bins & ~(EXPLAINS_NAN | Flag.WEAK_SIGNAL.value)
        | flag_where(echoes.cloud.any(axis=1, keepdims=True), Flag.CLOUD)
        | flag_where(whole & (guessed | near.unequal), Flag.INCOMPLETE_OVERLAP)
        | flag_where(whole & (aod.value < -3 * aod.error), Flag.IMPLAUSIBLE)
        | flag_where(~whole, Flag.NO_SIGNAL)
    )
    fields = aod.fields("aod", whole)
    del fields["aod_noise"]
    return fields | {
        "cloud_optical_depth": cloud.value,
        "cloud_optical_depth_uncertainty": cloud.error + 0 * cloud.value,
        "column_flag": column_flag,
        "coverage": whole * (1 - at_bin(distance, start) / at_bin(distance, top)).clip(0),
    }


def _sum(one: Estimate, other: Estimate) -> Estimate:
    parts = one.noise + other.noise, one.shared + other.shared, one.systematic + other.systematic
    return Estimate(one.value + other.value, *parts)


def _above_overlap(found: Retrieved, start: Array, top: Array, clouds: Estimate) -> Estimate:
    """The optical depth from the bin `start` to the reference, less that of cloud."""
    echoes, air, doubts = found.echoes, found.echoes.air, found.doubts
    raman, share = echoes.raman.relative(echoes.window), at_bin(echoes.share, start)
    level, *variances = (
        at_bin(part, start) for part in (raman.value, raman.noise, raman.shared, raman.systematic)
    )
    fall = _sum(Estimate(np.log(level), *variances), clouds.scaled(-1.0))
    fall = fall.doubted(doubts.density, echoes.drift * at_bin(echoes.from_reference(), start))
    depth = fall.scaled(air.cosine / (1 + share))
    return depth.doubted(
        depth.value * doubts.angstrom_exponent * echoes.shift * share / (1 + share),
        doubts.density * air.cosine * (at_bin(air.air_depth, top) - at_bin(air.air_depth, start)),
    )


def _under_overlap(found: Retrieved, clear: Array, start: Array, unequal: Array) -> Estimate:
    """The optical depth under the bin `start`, as the backscatter times the lidar ratio above."""
    air, index = found.echoes.air, np.arange(found.half.size)
    rise = found.echoes.bin_length * air.cosine
    above = clear & (index >= start) & (index < start + _FILL_DEPTH / rise)
    lidar_ratio = _lidar_ratio(found, above)
    # The nearest good value stands in for cloud, and for the air under the first bin.
    good = clear & (index >= start * unequal)
    lengths = rise * ((index < start) + (index == start) / 2 - (index == 0) / 2)
    lengths = lengths + (index == 0) * air.distance[:, :1] * air.cosine
    integral, error = (
        weighted_sum(lengths, held(values, good))
        for values in (found.backscatter.value, found.backscatter.error)
    )
    depth = lidar_ratio.scaled(integral)
    return depth.doubted(_FILL_UNCERTAINTY * depth.value, lidar_ratio.value * error)


def _lidar_ratio(found: Retrieved, bins: Array) -> Estimate:
    """That of some bins; or the usual one, if they hold too little aerosol to tell."""
    windows = weighted_sum(bins, 1 / (2 * found.half[None] + 1))
    # A mean of slopes is the difference between its two ends, so its noise falls faster.
    extinction = found.extinction.mean_over(bins, 1 + 5 * windows**2)
    backscatter = found.backscatter.mean_over(bins, np.maximum(windows, 1))
    measured = extinction.over(backscatter)
    # Judged at the usual ratio, so that a low value does not pass for a precise one.
    spread = np.hypot(extinction.error, _USUAL_RATIO * backscatter.error) / backscatter.value
    good = (spread > 0) & (spread < _RATIO_SPREAD) & (measured.value > LEAST_RATIO)
    return Estimate(
        np.where(good, measured.value, _USUAL_RATIO),
        np.where(good, measured.noise, 0.0),
        np.where(good, measured.shared, 0.0),
        np.where(good, measured.systematic, _RATIO_SPREAD**2),
    )


def _cloud_falls(
    found: Retrieved, cloud: Array, clear: Array, start: Array, bottom: Array
) -> tuple[Estimate, Estimate]:
    """The fall of the log of the Raman signal across all clouds, and those under `bottom`."""
    echoes, signal = found.echoes, found.echoes.raman.signal
    none = Estimate(*np.zeros((4, len(cloud), 1)))
    if not cloud.any():
        return none, none
    index = np.arange(cloud.shape[1])
    usable = ~echoes.cloud & np.isfinite(signal.value) & (index >= start)
    haze = np.where(
        found.calibrated, _USUAL_RATIO * found.backscatter.value, found.extinction.value
    )
    # The dimming in each bin, with that of the nearest clear bin under and over a cloud.
    good = clear & (index >= start)
    dimming = [
        held(haze[:, ::way], good[:, ::way])[:, ::way] * 2 * echoes.bin_length for way in (1, -1)
    ]
    rise = np.broadcast_to(echoes.bin_length * echoes.air.cosine, none.value.shape)
    tilt = echoes.false_slope(found.doubts) * rise
    noise = np.broadcast_to(signal.variance * signal.correlated_bins, cloud.shape)

    # Along the first axis: all clouds, and those under the reference.
    weights, (fall, doubt) = np.zeros((2, *cloud.shape)), np.zeros((2, 2, len(cloud), 1))
    for row, base, stop in runs(cloud):
        into = slice(0, 1 + (base < bottom[row, 0])), row
        most = round(_BESIDE_CLOUD / rise[row, 0])
        beside = 0.0
        sides = index[:base][::-1][:most], index[stop:][:most]
        for sign, outward, dims in zip((1, -1), sides, dimming, strict=True):
            bins = outward[np.logical_and.accumulate(usable[row, outward])]
            level, count, error = _level_beside(
                signal.value[row, bins], noise[row, bins], dims[row, bins], tilt[row, 0]
            )
            fall[into] += sign * np.log(level)
            doubt[into] += error**2
            weights[*into, bins[:count]] += sign / (count * level)
            beside += median(dims[row, bins[: most // 3 + 1]]) / 2 if bins.size else 0.0
        # Aerosol within the cloud counts as cloud. It may be as dense as in the air beside it.
        doubt[into] += (np.hypot(tilt[row], beside) * (stop - base)) ** 2
    falls = []
    for value, of_bins, of_air in zip(fall, weights, doubt, strict=True):
        random, systematic = signal.variances_of_sum(of_bins)
        falls.append(replace(none, value=value, noise=random, systematic=systematic + of_air))
    return falls[0], falls[1]


def _level_beside(
    signal: Array, variance: Array, dimming: Array, tilt: float
) -> tuple[float, int, float]:
    """The signal's mean outward from a cloud's edge, its number of bins, and its relative bias.

    More bins lower the noise, but take in dimming by aerosol and the error of the air's density.
    The mean ends where the two together are least. It is NaN if the beam does not get through.
    """
    count = np.arange(1, signal.size + 1)
    bias = np.hypot(np.cumsum(np.maximum(np.cumsum(dimming), 0)) / count, tilt * count / 2)
    noise = np.sqrt(np.cumsum(variance)) / count
    if signal.size == 0 or not signal.mean() > 5 * noise[-1]:
        return np.nan, 1, np.nan
    best = np.hypot(noise / signal.mean(), bias).argmin()
    return signal[: best + 1].mean(), best + 1, bias[best]
