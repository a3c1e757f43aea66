"""The linear depolarization ratio of the air, and of the particles in it."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.polarized_pair import Crosstalk, PolarizedPair
from xlidar.atmosphere.coincidence import nearest
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, plain_dataset, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si
from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, as_bits, flag_where
from xlidar.model.instrument import aligned, coordinate_or, knows, peek, refuse_other_dims, spread
from xlidar.model.packed import Packed
from xlidar.model.sources import COVARIANCE, RATIO_NOISE, SHARED_RATIO_NOISE
from xlidar.model.types import Array, Physical
from xlidar.numerics.running import running_mean
from xlidar.signal.backscatter_ratio import GivenRatio, given_ratio
from xlidar.signal.total_signal import GAIN_RATIO
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, independent_sum, profile_outputs

_VOLUME, _PARTICLE = "volume_depolarization", "particle_depolarization"
_GAIN, _DOUBT = "gain_ratio", "gain_ratio_uncertainty"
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


@dataclass(frozen=True)
class _Gain:
    value: Array
    relative_uncertainty: Array
    flag: Array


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
        `parallel` with ``h=(0, -1)``.
    gain_ratio
        The gain of the cross channel over that of the parallel one, for the signals of one shot,
        which are in mV if analog: one value, one for each profile, or the result of
        `depolarization_calibration`, of which each profile takes the nearest in time. By default
        the data's coordinate of that name.
    gain_ratio_uncertainty
        Its relative standard uncertainty. By default that of the calibration or the data, and 0
        for a number.
    g, h
        The crosstalk, each as (parallel, cross). By default the data's `crosstalk_g` and
        `crosstalk_h`, or else (1, 1) and (1, -1), which are ideal optics.
    backscatter_ratio
        A profile for the total signal, such as the result of `raman_aerosol`. It adds the
        particles' ratio.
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
        little aerosol, and `NO_REFERENCE` where the backscatter ratio has no value.
    """
    pair = PolarizedPair.of(data, "depolarization", parallel, cross, g, h)
    gain = _gain(pair.cross, gain_ratio, gain_ratio_uncertainty)
    inputs: dict[str, xr.Variable | Packed] = {
        "parallel": pack(pair.parallel, "counts"),
        "cross": pack(pair.cross, "counts"),
        "scale": pair.scale,
        "gain": gain,
        "crosstalk": pair.crosstalk,
    }
    outputs = profile_outputs(_VOLUME, [*sources_of(pair.parallel, "counts"), _GAIN])
    parameters = {
        "parallel": parallel,
        "cross": cross,
        _GAIN: gain.parts["value"],
        _DOUBT: gain.parts["relative_uncertainty"],
        **pair.crosstalk.parts,
    }
    ratio = None if backscatter_ratio is None else _ratio_for(pair.parallel, backscatter_ratio)
    if ratio is not None:
        name = "molecular_depolarization_uncertainty"
        doubt = in_si(molecular_depolarization_uncertainty, kinds.FRACTION, name)
        if (air := pair.molecular_depolarization(molecular_depolarization)) is None:
            air, doubt = xr.Variable((), _UNKNOWN_AIR[0]), _UNKNOWN_AIR[1] / _UNKNOWN_AIR[0]
        inputs |= {"ratio": ratio.profiles, "air": air, "air_uncertainty": air * doubt}
        outputs |= profile_outputs(_PARTICLE, noise=True)
        parameters |= {
            "backscatter_ratio": ratio.label,
            "molecular_depolarization": air,
            name: doubt,
        }
    kernel = functools.partial(_depolarization, ratio is not None and ratio.is_shared)
    fields = map_profiles(kernel, inputs, outputs)
    return product(pair.described, "counts", "depolarization", fields, parameters=parameters)


def _gain(cross: xr.Dataset, given: Any, uncertainty: Physical) -> Packed:
    """The input that gives the kernel its `_Gain`."""
    flag, stated = xr.Variable((), FLAG_DTYPE(0)), xr.Variable((), 0.0)
    if isinstance(given, xr.Dataset):
        calibration = _calibration_for(cross, given)
        value, stated = calibration.variables[_GAIN], calibration.variables.get(_DOUBT, stated)
        flag = calibration.variables.get("quality_flag", flag)
    elif given is not None:
        value = spread(cross, given, GAIN_RATIO, _GAIN, along="time")
    elif knows(cross, _GAIN):
        value, stated = cross.variables[_GAIN], coordinate_or(cross, _DOUBT, 0.0).fillna(0.0)
    else:
        raise LidarError(
            "depolarization needs gain_ratio, the gain of the cross channel over that of the "
            "parallel one. Give it, or the result of .lidar.depolarization_calibration()."
        )
    if (known := peek(value)) is not None and np.isnan(known).all():
        raise LidarError("gain_ratio is NaN. Give a number, or calibrate where there is signal.")
    if uncertainty is None:
        relative = stated / value
    elif isinstance(uncertainty, xr.DataArray) and uncertainty.name == _DOUBT:
        # A calibration's own variable is in the units of the gain, as every uncertainty is.
        relative = spread(cross, uncertainty, kinds.NUMBER, _DOUBT, along="time") / value
    else:
        relative = spread(cross, uncertainty, kinds.FRACTION, _DOUBT, along="time")
    return Packed(_Gain, {"value": value, "relative_uncertainty": relative, "flag": flag})


def _calibration_for(data: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """For each profile, the calibration that is nearest in time."""
    calibration = plain_dataset(given)[0]
    if _GAIN not in calibration.data_vars:
        raise LidarError(
            "gain_ratio is a Dataset without that variable. Give a number, or the result of "
            ".lidar.depolarization_calibration()."
        )
    # The lidar may have moved since, so only the time counts.
    calibration = calibration.drop_vars(["latitude", "longitude"], errors="ignore")
    calibration = aligned(data, nearest(data, calibration, _GAIN).picked(calibration), _GAIN)
    refuse_other_dims(data, calibration.variables[_GAIN], _GAIN)
    return calibration


def _ratio_for(parallel: xr.Dataset, value: Any) -> GivenRatio:
    ratio = given_ratio(value, parallel)
    other = peek(ratio.is_of_other(coordinate_or(parallel, "wavelength", np.nan)))
    if other is not None and other.any():
        raise LidarError(
            "backscatter_ratio is for another wavelength than the two channels have. Give the "
            "ratio at theirs, or leave it out."
        )
    return ratio


def _depolarization(
    ratio_is_shared: bool,
    parallel: Profiles,
    cross: Profiles,
    scale: Array,
    gain: _Gain,
    crosstalk: Crosstalk,
    ratio: Profiles | None = None,
    **air: Array,
) -> dict[str, Array]:
    volume = _volume(parallel, cross, scale, gain, crosstalk)
    if ratio is None:
        return volume.fields(_VOLUME)
    particle = _particle(volume, ratio, ratio_is_shared, **air)
    return volume.fields(_VOLUME) | particle.fields(_PARTICLE, parts=False)


def _volume(
    parallel: Profiles, cross: Profiles, scale: Array, gain: _Gain, crosstalk: Crosstalk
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
    errors = {_GAIN: -slope * signal_ratio * gain.relative_uncertainty}
    for source in (source for source in parallel.errors if not source.endswith(COVARIANCE)):
        errors |= independent_sum(source, (of_parallel.errors, of_cross.errors))
    flag = parallel.flag | cross.flag | as_bits(gain.flag) & ~EXPLAINS_NAN
    variance = of_parallel.variance + of_cross.variance
    volume = Profiles(value, variance, errors, flag, parallel.correlation)

    weak = parallel.value**2 < _LEAST_SNR**2 * parallel.variances()[0]
    weak = (weak | (volume.variances()[0] > _MOST_NOISE**2)) & np.isfinite(value)
    uncalibrated = np.isnan(gain.value)
    flag = flag | flag_where(uncalibrated, Flag.NO_REFERENCE) | flag_where(weak, Flag.WEAK_SIGNAL)
    flag = flag | flag_where(np.isnan(value) & (flag & EXPLAINS_NAN == 0), Flag.NO_SIGNAL)
    return replace(volume, flag=flag | flag_where(~weak & _is_impossible(volume), Flag.IMPLAUSIBLE))


def _particle(
    volume: Profiles, ratio: Profiles, is_shared: bool, air: Array, air_uncertainty: Array
) -> Profiles:
    d, r = volume.value, ratio.value
    denominator = (1 + air) * r - (1 + d)
    denominator = np.where(denominator == 0, np.nan, denominator)
    value = ((1 + air) * d * r - (1 + d) * air) / denominator
    by_volume = ((1 + air) * r - air + value) / denominator
    by_ratio = (1 + air) * (d - value) / denominator
    by_air = (d * r - (1 + d) - value * r) / denominator

    particle = volume.scaled(by_volume)
    random, combined = ratio.variances()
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
    flag = (
        volume.flag
        | (ratio.flag & ~EXPLAINS_NAN) * known
        | flag_where(known & too_little, Flag.WEAK_SIGNAL)
        | flag_where(~too_little & _is_impossible(particle), Flag.IMPLAUSIBLE)
        | flag_where(np.isfinite(d) & np.isnan(r), Flag.NO_REFERENCE)
        | flag_where(np.isfinite(d + r) & ~known, Flag.NO_SIGNAL)
    )
    return replace(particle, flag=flag)


def _is_impossible(ratio: Profiles) -> Array:
    return np.abs(ratio.value - 0.5) > 0.5 + _SLACK + _SIGNIFICANT * np.sqrt(ratio.variances()[1])
