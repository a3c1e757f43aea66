"""The linear depolarization ratio of the air, and of the particles in it."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.particle_input import Matching, ParticleInput
from xlidar.aerosol.polarized_pair import Crosstalk, PolarizedPair
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si
from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.instrument import coordinate_or
from xlidar.model.packed import Packed
from xlidar.model.sources import COVARIANCE, RATIO_NOISE, SHARED_RATIO_NOISE
from xlidar.model.types import Array, Physical
from xlidar.numerics.running import running_mean
from xlidar.signal.gain_ratio import GAIN, Gain, given_gain
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, independent_sum, profile_outputs

_VOLUME, _PARTICLE = "volume_depolarization", "particle_depolarization"
#: The air's ratio behind a narrow filter, and a doubt of which twice reaches that of a wide one.
_UNKNOWN_AIR = (0.004, 0.005)
#: A bin is weak if its parallel signal has less than this signal-to-noise ratio, or if the volume
#: ratio has more noise than this.
_LEAST_SNR, _MOST_NOISE = 5.0, 0.05
#: A cross signal under this signal-to-noise ratio takes its variance from so many bins each side.
_FEW_PHOTONS, _NEIGHBOURS = 3.0, 5
#: There is too little aerosol under this backscatter ratio, or over this uncertainty.
_LEAST_RATIO, _MOST_UNCERTAINTY = 1.1, 0.1
#: A ratio is implausible if it lies outside 0 to 1 by this much and so many uncertainties.
_SLACK, _SIGNIFICANT = 0.002, 4.0
#: No profile of the atmosphere has most of its volume ratios over this.
_MOST_TYPICAL = 0.75
#: The particles' ratio is unresolved if unlike resolutions may move it by this much.
_MOST_MISMATCH = 0.005


@operation
def depolarization(
    data: xr.Dataset,
    *,
    parallel: Any,
    cross: Any,
    gain_ratio: Physical | xr.Dataset = None,
    gain_ratio_uncertainty: Physical = None,
    g: tuple[float, float] | None = None,
    h: tuple[float, float] | None = None,
    backscatter_ratio: xr.DataArray | xr.Dataset | None = None,
    molecular_depolarization: Physical = None,
    molecular_depolarization_uncertainty: Physical = 0.1,
) -> xr.Dataset:
    """The volume linear depolarization ratio, and that of the particles (Freudenthaler 2016).

    With ideal optics the volume ratio is ``cross / (gain_ratio * parallel)``. The background is
    subtracted first if it has not been. A `range_corrected_signal` serves as well.

    Parameters
    ----------
    parallel, cross
        The labels of the channels polarized along and across the laser. A total channel serves as
        `parallel` with ``h=(0, -1)``; `gain_ratio` is then half the ratio of the two gains.
    gain_ratio
        The gain of the cross channel over that of the parallel one, for the signals of one shot,
        which are in mV if analog: one value, one for each profile, or the result of
        `depolarization_calibration`, of which each profile takes the nearest in time. By default
        the data's coordinate of that name.
    gain_ratio_uncertainty
        Its standard uncertainty, in the units of the gain; a percentage, such as ``"5 %"``, is of
        the gain. By default that of the calibration or the data, and 0 for a number.
    g, h
        The crosstalk, each as (parallel, cross). By default the data's `crosstalk_g` and
        `crosstalk_h`, or else (1, 1) and (1, -1), which are ideal optics.
    backscatter_ratio
        A profile, or the result of `raman_aerosol` or `fernald`. It adds the particles' ratio, at
        its own resolution. It is taken to be of the total signal, unless it names the parallel
        channel or polarization; then the light that it misses is added.
    molecular_depolarization
        Of clean air behind the filter: 0.004 if that is narrow, 0.014 if wide. By default the
        data's; or else 0.004, with an uncertainty of 0.005.
    molecular_depolarization_uncertainty
        Its relative standard uncertainty, where it is known.

    Returns
    -------
    xarray.Dataset
        `volume_depolarization`, and with a backscatter ratio `particle_depolarization`, with
        uncertainties. The flag then serves both: it is `WEAK_SIGNAL` also where there is too
        little aerosol, and `NO_REFERENCE` where the backscatter ratio has no value. To mask the
        volume ratio alone, leave `backscatter_ratio` out.

    References
    ----------
    - Freudenthaler (2016), Atmos. Meas. Tech. 9, 4181.

    Examples
    --------
    >>> import xlidar
    >>> dust = xlidar.simulate.Layer(0.3, shape="slab", altitude="3 km", depolarization=0.3)
    >>> raw = xlidar.simulate.elastic(layers=dust, channels=["parallel", "cross"])
    >>> result = raw.lidar.depolarization(parallel="parallel", cross="cross", gain_ratio=1)
    >>> result.volume_depolarization.sel(altitude=[1e3, 3e3], method="nearest").values.round(3)
    array([[0.004, 0.221]])
    """
    pair = PolarizedPair.of(data, "depolarization", parallel, cross, g, h)
    gain, said = given_gain(pair.cross, "depolarization", gain_ratio, gain_ratio_uncertainty)
    inputs: dict[str, xr.Variable | Packed] = {
        "parallel": pack(pair.parallel, "counts"),
        "cross": pack(pair.cross, "counts"),
        "scale": pair.scale,
        "gain": gain,
        "crosstalk": pair.crosstalk,
    }
    outputs = profile_outputs(_VOLUME, [*sources_of(pair.parallel, "counts"), GAIN])
    parameters = {"parallel": parallel, "cross": cross, **said, **pair.crosstalk.parts}
    given = None
    if backscatter_ratio is not None:
        given = ParticleInput.of(pair, parallel, backscatter_ratio)
        name = "molecular_depolarization_uncertainty"
        doubt = in_si(molecular_depolarization_uncertainty, kinds.FRACTION, name)
        if (air := pair.molecular_depolarization(molecular_depolarization)) is None:
            air, doubt = xr.Variable((), _UNKNOWN_AIR[0]), _UNKNOWN_AIR[1] / _UNKNOWN_AIR[0]
        inputs |= {
            "ratio": given.ratio.profiles,
            "contrast": given.contrast,
            "distance": coordinate_or(pair.parallel, "range", 1.0),
            "air": air,
            "air_uncertainty": air * doubt,
        }
        outputs |= profile_outputs(_PARTICLE, noise=True)
        parameters |= {
            "backscatter_ratio": given.ratio.label,
            "backscatter_ratio_h_over_g": given.contrast,
            "molecular_depolarization": air,
            name: doubt,
        }
    kernel: Callable[..., dict[str, Array]] = _volume_alone
    if given is not None:
        kernel = functools.partial(_both, given.matching, given.ratio.is_shared)
    fields = map_profiles(kernel, inputs, outputs)
    result = product(pair.described, "counts", "depolarization", fields, parameters=parameters)
    if given is not None:
        result.variables[_PARTICLE].attrs |= given.matching.attrs
    return result


def _volume_alone(**inputs: Any) -> dict[str, Array]:
    return _volume(**inputs).fields(_VOLUME)


def _both(
    matching: Matching,
    is_shared: bool,
    parallel: Profiles,
    cross: Profiles,
    scale: Array,
    gain: Gain,
    crosstalk: Crosstalk,
    distance: Array,
    ratio: Profiles,
    **others: Array,
) -> dict[str, Array]:
    volume = matched = _volume(parallel, cross, scale, gain, crosstalk)
    if matching.half.any():
        parallel, cross = (matching.smoothed(one, distance) for one in (parallel, cross))
        matched = _volume(parallel, cross, scale, gain, crosstalk)
        value = matched.value + 0 * volume.value
        matched = replace(matched, value=value, flag=matched.flag | volume.flag)
    particle = _particle(matched, ratio, is_shared, matching.mismatch(ratio.value), **others)
    return volume.fields(_VOLUME) | particle.fields(_PARTICLE, parts=False)


def _volume(
    parallel: Profiles, cross: Profiles, scale: Array, gain: Gain, crosstalk: Crosstalk
) -> Profiles:
    per_count = scale / gain.value / np.where(parallel.value > 0, parallel.value, np.nan)
    signal_ratio = cross.value * per_count
    value, slope = crosstalk.depolarization(signal_ratio)
    value = np.where(np.isfinite(value), value, np.nan)

    # A bin that happens to hold no photon is not free of noise.
    few = cross.value**2 <= _FEW_PHOTONS**2 * cross.variance
    variance = np.where(few, running_mean(cross.variance, _NEIGHBOURS), cross.variance)
    of_cross = replace(cross, variance=variance).scaled(slope * per_count)
    of_parallel = parallel.scaled(-slope * signal_ratio / parallel.value)
    errors = {GAIN: -slope * signal_ratio * gain.uncertainty / gain.value}
    for source in (source for source in parallel.errors if not source.endswith(COVARIANCE)):
        errors |= independent_sum(source, (of_parallel.errors, of_cross.errors))
    flag = parallel.flag | cross.flag | gain.cautions
    variance = of_parallel.variance + of_cross.variance
    volume = Profiles(value, variance, errors, flag, parallel.correlation)

    weak = parallel.value**2 < _LEAST_SNR**2 * parallel.variances()[0]
    weak = (weak | (volume.variances()[0] > _MOST_NOISE**2)) & np.isfinite(value)
    uncalibrated = np.isnan(gain.value)
    flag = flag | flag_where(uncalibrated, Flag.NO_REFERENCE) | flag_where(weak, Flag.WEAK_SIGNAL)
    flag = flag | flag_where(np.isnan(value) & (flag & EXPLAINS_NAN == 0), Flag.NO_SIGNAL)
    # A gain from two measurements at 0 degrees makes the ratio of clean air 1.
    sound = ~weak & np.isfinite(value)
    high = (sound & (value > _MOST_TYPICAL)).sum(axis=1, keepdims=True)
    miscalibrated = np.isfinite(value) & (2 * high > sound.sum(axis=1, keepdims=True))
    implausible = miscalibrated | ~weak & _is_impossible(volume)
    return replace(volume, flag=flag | flag_where(implausible, Flag.IMPLAUSIBLE))


def _particle(
    volume: Profiles,
    ratio: Profiles,
    is_shared: bool,
    mismatch: Array,
    contrast: Array,
    air: Array,
    air_uncertainty: Array,
) -> Profiles:
    d = volume.value
    (of_air, air_slope), (of_all, slope) = _seen(contrast, air), _seen(contrast, d)
    to_total = of_air / of_all
    r = ratio.value * to_total
    denominator = (1 + air) * r - (1 + d)
    denominator = np.where(denominator == 0, np.nan, denominator)
    value = ((1 + air) * d * r - (1 + d) * air) / denominator
    by_ratio = (1 + air) * (d - value) / denominator
    by_volume = ((1 + air) * r - air + value) / denominator - by_ratio * r * slope
    by_air = (d * r - (1 + d) - value * r) / denominator + by_ratio * r * air_slope

    particle = volume.scaled(by_volume)
    random, combined = ratio.scaled(to_total).variances()
    errors = {
        **particle.errors,
        # The ratio's noise is smoothed unlike that of the channels, so it is kept apart.
        (SHARED_RATIO_NOISE if is_shared else RATIO_NOISE)[0]: by_ratio * np.sqrt(random),
        "backscatter_ratio": by_ratio * np.sqrt(np.maximum(combined - random, 0)),
        "reference": by_air * air_uncertainty,
    }
    particle = replace(particle, value=value, errors=errors)

    # Near its pole the ratio is no longer linear in its errors.
    near_pole = denominator < _SIGNIFICANT * np.sqrt(combined + volume.variances()[1])
    too_little = (r < _LEAST_RATIO) | near_pole | (particle.variances()[1] > _MOST_UNCERTAINTY**2)
    known = np.isfinite(value)
    moved = np.abs(by_ratio) * (np.abs(mismatch * to_total) - _SIGNIFICANT * np.sqrt(random))
    flag = (
        volume.flag
        | (ratio.flag & ~EXPLAINS_NAN) * known
        | flag_where(known & too_little, Flag.WEAK_SIGNAL)
        | flag_where(~too_little & (moved > _MOST_MISMATCH), Flag.UNRESOLVED)
        | flag_where(~too_little & _is_impossible(particle), Flag.IMPLAUSIBLE)
        | flag_where(np.isfinite(d) & np.isnan(ratio.value), Flag.NO_REFERENCE)
        | flag_where(np.isfinite(d + ratio.value) & ~known, Flag.NO_SIGNAL)
    )
    return replace(particle, flag=flag)


def _seen(contrast: Array, d: Array) -> tuple[Array, Array]:
    """What a channel sees of an echo with this ratio, and the derivative of its logarithm."""
    share = 1 + contrast * (1 - d) / (1 + d)
    return share, -2 * contrast / (1 + d) ** 2 / share


def _is_impossible(ratio: Profiles) -> Array:
    return np.abs(ratio.value - 0.5) > 0.5 + _SLACK + _SIGNIFICANT * np.sqrt(ratio.variances()[1])
