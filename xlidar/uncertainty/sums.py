"""Sum profiles in time and bins in altitude, with their noise, errors and flags."""

import itertools
from dataclasses import replace

import numpy as np

from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.sources import COVARIANCE, is_random
from xlidar.model.types import Array
from xlidar.numerics.groups import group_bits, group_sums
from xlidar.numerics.running import running_sum
from xlidar.uncertainty.filtering import filtered_noise
from xlidar.uncertainty.profiles import Profiles
from xlidar.uncertainty.windows import Windows

#: Bins on either side of a hole from which a profile's share of the sum is judged.
_SHARE_HALF_WIDTH = 15


def gathered(
    profiles: Profiles, windows: Windows, members: Array, edges: Array, nights: Array
) -> Profiles:
    """The `members` of each bin in a row, with their noise raised by what they share there.

    `nights` holds the first profile of each night, and one past the last.
    """
    if is_found := windows.flag.any():
        profiles = replace(profiles, flag=profiles.flag | windows.flag)
    if members.size > len(profiles.value):
        profiles = profiles.rearranged(lambda array: array[members])
    if windows.length is None and not is_found:
        return profiles
    used, shared = np.isfinite(profiles.value).any(axis=1), np.ones(members.size)
    first_bins = np.searchsorted(members[edges[:-1]], nights)
    for night, one in windows.overlapping(nights).items():
        if (correlation := one.correlation) is not None:
            for a, b in itertools.pairwise(edges[first_bins[night] : first_bins[night + 1] + 1]):
                rows = members[a:b] - nights[night]
                shared[a:b] = correlation[np.ix_(rows, rows)] @ np.asarray(used)[a:b]
    return profiles.noisier(shared[:, None])


def summed_in_time(profiles: Profiles, edges: Array) -> tuple[Profiles, Array]:
    """The sums of the profiles between each two `edges`, and a column of which ones took part.

    A profile that is NaN throughout drops out. Where one has a hole, the sum of the others is
    scaled up by its share in the bins around.
    """
    is_whole = profiles.value.dtype.kind != "f"
    missing: Array = np.isnan(profiles.value[:, :1] if is_whole else profiles.value)
    used = np.asarray(~missing.all(axis=1, keepdims=True))
    summed = _sums_of_present(profiles, missing, edges)
    if not missing.any():
        return summed, used
    scale = _scale_for_holes(profiles.value, missing & used, edges)
    empty = group_sums(~missing, edges) == 0
    flag = summed.flag | flag_where(~empty & (scale != 1), Flag.GAP_FILLED)
    return replace(summed, flag=flag).scaled(np.where(empty, np.nan, scale)), used


def averaged_in_time(profiles: Profiles, edges: Array) -> tuple[Profiles, Array]:
    """As `summed_in_time`, but the means of what is present, if that is half of the profiles."""
    missing: Array = np.isnan(profiles.value)
    used = np.asarray(~missing.all(axis=1, keepdims=True))
    summed, count = _sums_of_present(profiles, missing, edges), group_sums(~missing, edges)
    few = 2 * count < group_sums(used, edges)
    flag = summed.flag | flag_where(few & (count > 0), Flag.TOO_FEW_PROFILES)
    return replace(summed, flag=flag).scaled(np.where(few | (count == 0), np.nan, 1 / count)), used


def mean_in_time(profiles: Profiles, windows: Windows) -> Profiles:
    """The mean of all profiles as one row, as `integrate` takes it, given their `windows_of`.

    Photon noise averages down, as far as the profiles do not share it. Other errors do not.

    Examples
    --------
    Four profiles halve the noise.

    >>> import xlidar
    >>> from xlidar import extend
    >>> raw = xlidar.simulate.rayleigh(night_length="12 min", atmosphere="ussa76", noise=False)
    >>> data, nights = extend.in_nights(raw, "mean")
    >>> fields = extend.map_nights(
    ...     lambda counts, windows: extend.mean_in_time(counts, windows).fields("mean"),
    ...     nights,
    ...     {"counts": extend.pack(data, "counts"), "windows": extend.windows_of(data)},
    ...     extend.profile_outputs("mean", dims=("night", "altitude")),
    ... )
    >>> print(f"{(fields['mean_uncertainty'] / fields['mean'] ** 0.5).mean():.2f}")
    0.50
    """
    members, edges = np.arange(len(profiles.value)), np.array([0, len(profiles.value)])
    return averaged_in_time(gathered(profiles, windows, members, edges, edges), edges)[0]


def _sums_of_present(profiles: Profiles, missing: Array, edges: Array) -> Profiles:
    """Noise adds in quadrature, and the errors that all profiles share add as they are."""
    present = ~missing if missing.any() else None

    def total(values: Array) -> Array:
        return group_sums(values, edges, present)

    value = total(profiles.value)
    variance = value if profiles.variance is profiles.value else total(profiles.variance)
    errors: dict[str, Array] = {}
    for source, error in profiles.errors.items():
        if source.endswith(COVARIANCE):
            parent = source.removesuffix(COVARIANCE)
            errors[source] = np.nan_to_num(total(error * profiles.errors[parent]) / errors[parent])
        elif is_random(source):
            errors[source] = np.copysign(np.sqrt(total(error**2)), total(error))
        else:
            errors[source] = total(error)

    flag = group_bits(profiles.flag, edges, present) & ~EXPLAINS_NAN
    if present is not None:
        flag = np.where(group_sums(present, edges) == 0, group_bits(profiles.flag, edges), flag)
    return Profiles(value, variance, errors, flag, profiles.correlation)


def _scale_for_holes(value: Array, holes: Array, edges: Array) -> Array:
    scale = np.ones((len(edges) - 1, value.shape[1]))
    for group in np.flatnonzero(group_sums(holes, edges).any(axis=1)):
        rows = slice(edges[group], edges[group + 1])
        present = np.isfinite(value[rows])
        values = np.where(present, value[rows], 0.0)
        mean = np.nan_to_num(values.sum(axis=0) / present.sum(axis=0))
        shares = running_sum(values, _SHARE_HALF_WIDTH) / running_sum(
            present * mean, _SHARE_HALF_WIDTH
        )
        lost = np.zeros(value.shape[1])
        for share, known, hole in zip(shares, present, holes[rows], strict=True):
            judged = np.flatnonzero(known & np.isfinite(share))
            if hole.any():
                lost[hole] += (
                    np.interp(np.flatnonzero(hole), judged, share[judged]) if judged.size else 1
                )
        count = present.any(axis=1).sum()
        # In weak signal a share is mostly noise; no profile is believed to be ten times the rest.
        scale[group] = count / np.clip(count - lost, present.sum(axis=0) / 10, count)
    return scale


def bin_sums(values: Array, factor: int) -> Array:
    """The sums of each `factor` bins from the lowest on, without the remainder at the top."""
    stop = values.shape[-1] // factor * factor
    return values[..., :stop].reshape(*values.shape[:-1], -1, factor) @ np.ones(factor)


def summed_in_altitude(profiles: Profiles, factor: int) -> Profiles:
    """The sums of each `factor` bins. One that lacks a bin is NaN."""
    if factor == 1:
        return profiles
    gain, correlation = filtered_noise(profiles.correlation, np.ones(factor), factor)

    def summed(array: Array) -> Array:
        return bin_sums(np.broadcast_to(array, profiles.value.shape), factor)

    value, flag = summed(profiles.value), profiles.flag
    variance = value if profiles.variance is profiles.value else summed(profiles.variance)
    errors = {source: summed(error) for source, error in profiles.errors.items()}
    if flag.shape[1] > 1:
        starts = np.arange(value.shape[1]) * factor
        flag = np.bitwise_or.reduceat(flag[:, : starts[-1] + factor], starts, axis=1)
    return Profiles(value, variance if gain == 1 else variance * gain, errors, flag, correlation)
