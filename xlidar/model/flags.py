"""The bits of `quality_flag`."""

import enum
from typing import Any

import numpy as np

from xlidar.model.types import Array

FLAG_DTYPE = np.int32


class Flag(enum.IntFlag):
    """Why a value is missing or needs care. Saved files hold these bits, so they never move.

    Examples
    --------
    >>> import xlidar
    >>> xlidar.Flag(34).name
    'NO_SIGNAL|WEAK_SIGNAL'
    """

    MISSING_DATA = 1
    NO_SIGNAL = 2
    OUTSIDE_RANGE = 4
    ABOVE_TOP = 8
    NO_REFERENCE = 16
    WEAK_SIGNAL = 32
    GAP_FILLED = 64
    IMPLAUSIBLE = 128
    BACKGROUND_SUSPECT = 256
    TOO_FEW_PROFILES = 512
    HIGH_COUNT_RATE = 1 << 10
    SATURATED = 1 << 11
    SPIKE_REPLACED = 1 << 12
    BAD_SHAPE = 1 << 13
    LOW_LEVEL = 1 << 14
    HIGH_BACKGROUND = 1 << 15
    DIMMED = 1 << 16
    FILTER_EDGE = 1 << 17
    GLUE_SUSPECT = 1 << 18
    DISAGREES = 1 << 19
    NO_WAVE = 1 << 20
    UNRESOLVED = 1 << 21
    LONG_GAPS = 1 << 22
    UNSTABLE = 1 << 23
    POOR_FIT = 1 << 24
    UNSCREENED = 1 << 25
    INCOMPLETE_OVERLAP = 1 << 26
    CHANNELS_SWAPPED = 1 << 27
    FAR_REFERENCE = 1 << 28
    CLOUD = 1 << 29
    RESAMPLED = 1 << 30


MEANINGS = {
    Flag.MISSING_DATA: "NaN: the input has no value here, or `mask` has taken it out.",
    Flag.NO_SIGNAL: "NaN: the profile has too little signal where the retrieval must start.",
    Flag.OUTSIDE_RANGE: "NaN: outside the altitudes that were asked for or that the method serves.",
    Flag.ABOVE_TOP: (
        "NaN: above the seed, more uncertain than `max_relative_error` allows, or mostly prior."
    ),
    Flag.NO_REFERENCE: "NaN: the reference or seed has no value at this time and altitude.",
    Flag.WEAK_SIGNAL: "Kept: the noise is large here. Average with `integrate` or `smooth`.",
    Flag.GAP_FILLED: "Kept: rests on a bin that was missing and has been estimated.",
    Flag.IMPLAUSIBLE: "Kept: outside what the atmosphere can be. Suspect the detector or aerosol.",
    Flag.BACKGROUND_SUSPECT: (
        "Kept: the background window holds something else, an analog baseline is not flat, or a "
        'detector has a tail. For a tail, try `subtract_background(model="auto")`.'
    ),
    Flag.TOO_FEW_PROFILES: "NaN: the night or the time bin has too few profiles here.",
    Flag.HIGH_COUNT_RATE: "Kept: a high count rate with no dead time given, or a large correction.",
    Flag.SATURATED: "NaN: the count rate is beyond what the dead time lets one correct.",
    Flag.SPIKE_REPLACED: "Kept: a spike was replaced from the bins around it.",
    Flag.BAD_SHAPE: "NaN: screened out, for its slope or for a layer in the window.",
    Flag.LOW_LEVEL: "NaN: screened out, for too little signal.",
    Flag.HIGH_BACKGROUND: "NaN: screened out, for too much background.",
    Flag.DIMMED: "Kept: weaker than its neighbours but of the right shape, as under thin cloud.",
    Flag.FILTER_EDGE: "NaN: the filter reaches beyond the data here.",
    Flag.GLUE_SUSPECT: "Kept: the two signals are not proportional where they were joined.",
    Flag.DISAGREES: (
        "Kept: no seed altitude brought the profile to agree with the reference; or the whole "
        "night is unlike the recent ones, as in a sudden warming."
    ),
    Flag.NO_WAVE: "NaN: no wave, or no further one, stands out from the noise.",
    Flag.UNRESOLVED: (
        "Kept: the record is too short for this period or wavelength, or for a wave energy that "
        "can be compared with those of other nights."
    ),
    Flag.LONG_GAPS: (
        "Kept: much is missing of the night, of some season, or of the altitudes of a column "
        "value, as when a layer lies above the reference."
    ),
    Flag.UNSTABLE: "NaN: the background is close to convective instability, or beyond it.",
    Flag.POOR_FIT: (
        "Kept: the fit misses the data by far more than their noise, or has not converged; or the "
        "reference window is not clean air; or a wave may be no more than what its background "
        "cannot follow."
    ),
    Flag.UNSCREENED: "Kept: the channel does not reach the window of `screen`.",
    Flag.INCOMPLETE_OVERLAP: (
        "Kept: the overlap may be incomplete, or the gate not fully open, here or in the reference "
        "window."
    ),
    Flag.CHANNELS_SWAPPED: (
        "NaN: the wrong channel. Its wavelength or polarization cannot serve the method; or the "
        "ratio rises with temperature, so swap `low` and `high`."
    ),
    Flag.FAR_REFERENCE: "Kept: the sonde is far off in time or place.",
    Flag.CLOUD: (
        "Kept: cloud lies here or in the column, or the reference is over or just under it. See "
        '`cloud_mask` and `screen_clouds`; for temperature, try `seed_altitude="under_cloud"`.'
    ),
    Flag.RESAMPLED: (
        "Kept: summed, averaged or interpolated outside xlidar, so the noise or the shots are "
        "estimates. Use `integrate`, `regrid` or `smooth` for that."
    ),
}

#: The bits that say why a value is NaN. The others are cautions on values that are kept.
EXPLAINS_NAN = sum(flag.value for flag, meaning in MEANINGS.items() if meaning.startswith("NaN"))

#: A column value is flagged if it holds less than this of its altitudes. Wave energy grows with
#: height, so without the top twentieth of 30 to 60 km it is already about a tenth too low.
_FULL_COVERAGE = 0.95


def flag_where(condition: Any, flag: Flag) -> Array:
    """`flag` where the condition holds, and 0 elsewhere.

    Examples
    --------
    >>> import xlidar
    >>> xlidar.extend.flag_where([False, True], xlidar.Flag.WEAK_SIGNAL).tolist()
    [0, 32]
    """
    flags: Array = np.multiply(condition, int(flag), dtype=FLAG_DTYPE)
    return flags


def with_coverage(flag: Array, used: Array, asked: Array | float) -> dict[str, Array]:
    """The `coverage` and `column_flag` of a value from the `used` bins of so many `asked` for."""
    count = used.sum(axis=-1, keepdims=True)
    cautions = np.bitwise_or.reduce(flag * used, axis=-1, keepdims=True) & ~EXPLAINS_NAN
    cautions = cautions | flag_where(count < _FULL_COVERAGE * asked, Flag.LONG_GAPS)
    return {
        "coverage": np.minimum(np.nan_to_num(count / asked), 1),
        "column_flag": np.where(count > 0, cautions, Flag.MISSING_DATA.value),
    }


def anywhere(flags: Array, flag: Flag, axis: int | None = None) -> Array:
    """`flag` if any of these has it, along an axis or at all, and else 0."""
    return flag_where((flags & flag.value).any(axis=axis, keepdims=axis is not None), flag)


def as_bits(flag: Array) -> Array:
    """A flag that xarray may have turned into floats: NaN by masking, fractions by averaging."""
    if flag.dtype.kind == "f":
        flag = np.nan_to_num(flag)
        flag = np.where((flag % 1 == 0) & (flag < 2**31), flag, Flag.RESAMPLED.value)
    return flag.astype(FLAG_DTYPE, copy=False)


def flag_attributes() -> dict[str, Any]:
    """The CF attributes of `quality_flag`."""
    return {
        "standard_name": "quality_flag",
        "long_name": "quality flag",
        "flag_masks": np.array([flag.value for flag in Flag], FLAG_DTYPE),
        "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
    }
