"""The gain of the cross channel over that of the parallel one."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.polarized_pair import Crosstalk, PolarizedPair
from xlidar.engine.blocks import map_nights, map_profiles
from xlidar.engine.examination import examined
from xlidar.engine.operation import operation, product, standardize
from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, window_in_si
from xlidar.model.axes import altitudes, has_dates
from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.nights import Nights
from xlidar.model.packed import Output, Packed
from xlidar.model.types import Array, Data, Physical, Window
from xlidar.model.variables import attributes
from xlidar.signal.counter import per_shot
from xlidar.uncertainty.noise import pack
from xlidar.uncertainty.profiles import Profiles, profile_outputs
from xlidar.uncertainty.sums import mean_in_time
from xlidar.uncertainty.windows import Windows, windows_of

_PURPOSE = "depolarization_calibration"
#: The window is also judged in so many parts, which must give the same gain.
_PARTS, _LEAST_BINS = 8, 4
#: Beside their noise, the ratios of the parts and of the profiles may scatter by these fractions.
_OF_PARTS, _OF_PROFILES = 0.0075, 0.02
#: The air has changed if a part's echo differs by this fraction and so many standard deviations.
_MOST_CHANGE, _SIGNIFICANT = 0.2, 4.0
#: The gain is weak if its signals are more uncertain than the first, and lost in the second.
_WEAK, _MOST_NOISE = 0.03, 0.3
#: The most that an error of the angle may leave in the gain.
_MOST_RESIDUE = 0.01
#: The most by which the two positions may differ: that of a calibrator about 10 degrees off.
_MOST_ASYMMETRY = 4.0


@dataclass(frozen=True)
class _Measurement:
    """Cross over parallel, in the whole window and then in each part, with relative variances."""

    ratio: Array
    #: The parallel signal of one shot.
    level: Array
    random: Array
    systematic: Array
    flag: Array


@operation
def depolarization_calibration(
    data: xr.Dataset,
    minus45: Data | None = None,
    *,
    parallel: Any,
    cross: Any,
    window: Window,
    molecular_depolarization: Physical = None,
    molecular_depolarization_uncertainty: Physical = 0.1,
    g: tuple[float, float] | None = None,
    h: tuple[float, float] | None = None,
) -> xr.Dataset:
    """The `gain_ratio` for `depolarization`, from a pair at +-45 degrees or from clean air.

    For a pair it is the geometric mean of the two ratios of cross to parallel signal, in which an
    error of the angle cancels (Freudenthaler 2016). All profiles of a measurement are summed.

    Parameters
    ----------
    minus45
        The measurement at -45 degrees; the data are then that at +45. Without it, the data are an
        ordinary measurement, and the window must be free of particles.
    parallel, cross, g, h
        As in `depolarization`.
    window
        The altitudes over which the signals are summed.
    molecular_depolarization
        For the method of clean air: the air's ratio behind the filter, 0.004 if that is narrow
        and 0.014 if wide. By default the data's. The gain is only as good as this value.
    molecular_depolarization_uncertainty
        Its relative standard uncertainty.

    Returns
    -------
    xarray.Dataset
        `gain_ratio` at the middle `time` of the data, with its uncertainties. The flag is
        `POOR_FIT` if the ratio changes within the window or in time, if the air changes between
        the two positions, if they are far from +-45 degrees, or if they are one measurement.

    References
    ----------
    - Freudenthaler (2016), Atmos. Meas. Tech. 9, 4181.

    Examples
    --------
    From clean air, for a simulated gain ratio of 2:

    >>> import xlidar
    >>> raw = xlidar.simulate.elastic(layers=[], channels=["parallel", "cross"], gain_ratio=2)
    >>> result = raw.lidar.depolarization_calibration(
    ...     parallel="parallel",
    ...     cross="cross",
    ...     window=("2 km", "4 km"),
    ...     molecular_depolarization=0.004,
    ... )
    >>> print(f"{result.gain_ratio.item():.1f}")
    2.0
    """
    limits = window_in_si(window, kinds.ALTITUDE, "window")
    pair = PolarizedPair.of(_along_time(data), _PURPOSE, parallel, cross, g, h)
    inputs: dict[str, xr.Variable | Packed] = {"first": _measurement(pair, limits)}
    parameters = {"parallel": parallel, "cross": cross, "window": limits, **pair.crosstalk.parts}
    if minus45 is not None:
        other = _along_time(examined(standardize(minus45)))
        inputs["second"] = _measurement(
            PolarizedPair.of(other, _PURPOSE, parallel, cross, g, h), limits
        )
        kernel, parameters["method"] = functools.partial(_from_pair), "+-45 degrees"
    elif (air := pair.molecular_depolarization(molecular_depolarization)) is not None:
        name = "molecular_depolarization_uncertainty"
        doubt = in_si(molecular_depolarization_uncertainty, kinds.FRACTION, name)
        inputs["air"], kernel = _for_all_times(air), functools.partial(_from_clean_air, doubt)
        parameters |= {"method": "clean air", "molecular_depolarization": air, name: doubt}
    else:
        raise LidarError(
            f"{_PURPOSE} needs the measurement at -45 degrees as minus45; or, for clean air, "
            "molecular_depolarization, which is 0.004 behind a narrow filter and 0.014 behind a "
            "wide one."
        )
    optics = {name: _for_all_times(part) for name, part in pair.crosstalk.parts.items()}
    inputs["crosstalk"] = Packed(Crosstalk, optics)
    fields = map_profiles(kernel, inputs, profile_outputs("gain_ratio", dims=()))
    coords = {}
    if has_dates(data):
        time = data.variables["time"].values
        middle = time.min() + (time.max() - time.min()) / 2
        coords["time"] = xr.Variable((), middle, attributes("time"))
    return product(pair.described, None, _PURPOSE, fields, coords=coords, parameters=parameters)


def _along_time(data: xr.Dataset) -> xr.Dataset:
    return data if "time" in data.dims else data.expand_dims("time")


def _for_all_times(value: xr.Variable) -> xr.Variable:
    return value.mean("time") if "time" in value.dims else value


def _measurement(pair: PolarizedPair, window: tuple[float, float]) -> Packed:
    bins = bins_in(window, altitudes(pair.parallel), "window", least=_LEAST_BINS)
    outputs = dict.fromkeys(("ratio", "level", "random", "systematic"), Output(("night", "_part")))
    fields = map_nights(
        functools.partial(_measure, bins),
        Nights(np.zeros(1, "datetime64[ns]"), np.array([0, pair.parallel.sizes["time"]])),
        {
            "parallel": pack(pair.parallel, "counts"),
            "cross": pack(pair.cross, "counts"),
            "scale": pair.scale,
            "to_shot": per_shot(pair.parallel),
            "windows": windows_of(pair.parallel),
        },
        {**outputs, "flag": Output(("night",), FLAG_DTYPE)},
        {"_part": 1 + _PARTS},
    )
    return Packed(_Measurement, {name: field.isel(night=0) for name, field in fields.items()})


def _measure(
    bins: slice, parallel: Profiles, cross: Profiles, scale: Array, to_shot: Array, windows: Windows
) -> dict[str, Array]:
    pair = [parallel.cropped(bins), cross.cropped(bins).scaled(scale)]
    pair = [one.scaled(to_shot) for one in pair]
    both = np.isfinite(pair[0].value + pair[1].value)
    pair = [replace(one, value=np.where(both, one.value, np.nan)) for one in pair]
    means = [mean_in_time(one, windows) for one in pair]
    used = np.isfinite(means[0].value)
    part = np.arange(used.size) * _PARTS // used.size
    weights = np.r_[used, used & (part == np.arange(_PARTS)[:, None])].astype(float)
    weights = weights / weights.sum(axis=1, keepdims=True).clip(1)
    sums, random, systematic = [], np.zeros(1), np.zeros(1)
    for mean in means:
        sums.append(weights @ np.nan_to_num(mean.value[0]))
        variances = mean.variances_of_sum(weights)
        random = random + variances[0][:, 0] / sums[-1] ** 2
        systematic = systematic + variances[1][:, 0] / sums[-1] ** 2
    flags = (means[0].flag | means[1].flag) * used & ~EXPLAINS_NAN
    ratio = np.where(sums[0] > 0, sums[1] / sums[0], np.nan)
    changes = flag_where(_changes_in_time(pair[0], pair[1], ratio[0]), Flag.POOR_FIT)
    return {
        "ratio": ratio,
        "level": sums[0],
        "random": random,
        "systematic": systematic,
        "flag": np.bitwise_or.reduce(flags, axis=1) | changes,
    }


def _changes_in_time(parallel: Profiles, cross: Profiles, ratio: Array) -> Array:
    """Whether the profiles disagree, as when a cloud passes or the calibrator still turns."""
    weights = np.isfinite(parallel.value).astype(float)
    pair = parallel.scaled(ratio), cross
    expected, found = (np.nansum(one.value, axis=1) for one in pair)
    noise = sum(one.variances_of_sum(weights)[0][:, 0] for one in pair)
    return _scatters((found - expected) ** 2 / (noise + (_OF_PROFILES * expected) ** 2))


def _scatters(squares: Array) -> Array:
    """Whether squared departures, in standard deviations, exceed what chance gives 1 in 10 000."""
    counted = np.isfinite(squares)
    total: Array = np.where(counted, squares, 0).sum(axis=-1, keepdims=True)
    return total > 2 * counted.sum(axis=-1, keepdims=True) + 16


def _from_pair(first: _Measurement, second: _Measurement, crosstalk: Crosstalk) -> dict[str, Array]:
    # At 45 degrees each channel sees as much as of light that is wholly depolarized.
    ratio = np.sqrt(first.ratio) * np.sqrt(second.ratio) / crosstalk.signal_ratio(np.ones(1))
    random = (first.random + second.random) / 4
    systematic = (np.sqrt(first.systematic) + np.sqrt(second.systematic)) ** 2 / 4
    poor = flag_where(_is_no_pair(first, second, crosstalk, ratio[:, :1]), Flag.POOR_FIT)
    gain = _Measurement(ratio, first.level, random, systematic, first.flag | second.flag | poor)
    return _fields(gain, systematic)


def _is_no_pair(
    first: _Measurement, second: _Measurement, crosstalk: Crosstalk, gain: Array
) -> Array:
    """Whether the two are not the same air, seen from either side of the laser's plane."""
    asymmetry = np.abs(np.log(first.ratio / second.ratio))
    is_one = ~(asymmetry > 1e-12).any(axis=1, keepdims=True) & np.isfinite(gain)

    # Each channel sees the echo times G + H a. The two positions must have opposite a.
    seen = [crosstalk.depolarization(one.ratio / gain)[0] for one in (first, second)]
    a = [(1 - d) / (1 + d) for d in seen]
    contrast = crosstalk.h_parallel / crosstalk.g_parallel - crosstalk.h_cross / crosstalk.g_cross
    residue = np.abs(contrast * (a[0] + a[1]) / 2)
    askew = (asymmetry > np.log(_MOST_ASYMMETRY)) | (residue > _MOST_RESIDUE)

    before, after = (
        one.level / (crosstalk.g_parallel + crosstalk.h_parallel * own)
        for one, own in zip((first, second), a, strict=True)
    )
    allowed = np.log1p(_MOST_CHANGE) + _SIGNIFICANT * np.sqrt(first.random + second.random)
    changed = (np.abs(np.log(before / after)) > allowed).any(axis=1, keepdims=True)
    poor: Array = is_one | askew[:, :1] | changed
    return poor


def _from_clean_air(
    doubt: float, first: _Measurement, crosstalk: Crosstalk, air: Array
) -> dict[str, Array]:
    expected = crosstalk.signal_ratio(air)
    of_air = doubt * air / crosstalk.depolarization(expected)[1] / expected
    return _fields(replace(first, ratio=first.ratio / expected), first.systematic + of_air**2)


def _fields(gain: _Measurement, systematic: Array) -> dict[str, Array]:
    """`systematic` is the relative variance from the signals and from the method."""
    whole, random = gain.ratio[:, :1], np.sqrt(gain.random[:, :1])
    of_signals = np.sqrt(gain.random + gain.systematic)[:, :1]
    found = (whole > 0) & np.isfinite(whole) & (of_signals < _MOST_NOISE)
    variance = gain.random * np.maximum(gain.ratio, whole) ** 2 + (_OF_PARTS * whole) ** 2
    departs = _scatters(((gain.ratio - whole) ** 2 / variance)[:, 1:])
    value = np.where(found, whole, np.nan)
    return {
        "gain_ratio": value,
        "gain_ratio_uncertainty_random": value * random,
        "gain_ratio_uncertainty": value * np.sqrt(gain.random + systematic)[:, :1],
        "quality_flag": gain.flag
        | flag_where(~found, Flag.NO_SIGNAL)
        | flag_where(found & (of_signals > _WEAK), Flag.WEAK_SIGNAL)
        | flag_where(found & departs, Flag.POOR_FIT),
    }
