"""Take the aerosol's backscatter and extinction out of a signal, given its backscatter ratio."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.columns import Column, continued
from xlidar.atmosphere.standard import standard_density
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import product
from xlidar.model.axes import altitudes, bin_height
from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.instrument import peek
from xlidar.model.light import Light, is_cross, light_of
from xlidar.model.packed import Packed
from xlidar.model.sources import RATIO_NOISE, SHARED_RATIO_NOISE
from xlidar.model.types import Array
from xlidar.numerics.running import (
    cumulative_trapezoid,
    first_true,
    last_true,
    running_mean,
    running_sum,
)
from xlidar.physics.constants import MOLECULE_MASS
from xlidar.physics.scattering import molecular_lidar_ratio, rayleigh_cross_section
from xlidar.signal.backscatter_ratio import GivenRatio
from xlidar.signal.fitness import blanked
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs

#: Aerosol is usual under the first altitude and rare over the second. Over the third, a ratio adds
#: nothing but its noise.
_USUAL_TOP, _UNUSUAL_TOP, _CLEAN = 30e3, 35e3, 42e3
#: The most relative noise that is of use: in a bin, and over the usual top in a kilometre.
_MOST_NOISE, _MOST_NOISE_ALOFT = 0.2, 0.03
#: A layer counts at any altitude if it stands out by so many standard deviations.
_SIGNIFICANT = 5.0
#: The reach of a layer's flanks, and the depth over which the correction fades out.
_FLANK = 2e3
#: A ratio that ends this far over 1 has left a part of its layer in the signal.
_LEFT_OVER = 0.01
#: Two bands of the spectrum of noise: the share of the variance, and the radians in the length
#: over which the noise is correlated.
_BANDS = ((0.25, np.pi / 8), (0.75, 5 * np.pi / 8))
#: In m-1.
_RAMAN_SHIFTS = {Light.NITROGEN: 2331e2, Light.OXYGEN: 1556e2}
#: The ratio's flags that say nothing of the corrected signal.
_NOT_PASSED_ON = EXPLAINS_NAN | Flag.CLOUD.value | Flag.WEAK_SIGNAL.value


@dataclass(frozen=True)
class _Settings:
    altitude: Array
    lidar_ratio: float
    lidar_ratio_uncertainty: float
    #: The sources that hold the ratio's noise.
    noise_sources: tuple[str, ...]


def without_aerosol(
    signal: xr.Dataset,
    ratio: GivenRatio,
    reference: Packed,
    lidar_ratio: float,
    lidar_ratio_uncertainty: float,
) -> xr.Dataset:
    """Counts without background, as air without aerosol would have given them."""
    wavelength, light = signal.variables["wavelength"], light_of(signal)
    shift = sum((light == kind) * shift for kind, shift in _RAMAN_SHIFTS.items())
    laser = 1 / (1 / wavelength + shift)
    unfit = ratio.is_of_other(laser) | is_cross(signal)
    if (known := peek(unfit)) is not None and known.any():
        raise LidarError(
            "backscatter_ratio tells the aerosol's share only at its own wavelength, and not in a "
            "cross-polarized channel. Select the total, parallel or nitrogen channels of the "
            "laser line at which it was measured, with .sel(channel=...)."
        )
    noise_sources = SHARED_RATIO_NOISE if ratio.is_shared else RATIO_NOISE
    settings = _Settings(altitudes(signal), lidar_ratio, lidar_ratio_uncertainty, noise_sources)
    sources = [*sources_of(signal, "counts"), "backscatter_ratio", "lidar_ratio", *noise_sources]
    fields = map_profiles(
        functools.partial(_without_aerosol, settings),
        {
            "signal": pack(blanked(signal, unfit), "counts"),
            "ratio": ratio.profiles,
            "reference": reference,
            "distance": signal.variables["range"],
            "wavelength": wavelength,
            "laser": laser,
        },
        profile_outputs("counts", sources),
    )
    corrected = product(signal, "counts", "", fields, parameters={})
    return corrected.drop_attrs(deep=False).assign_attrs(signal.attrs)


def with_ratio_noise(signal: Profiles, correlated_bins: float) -> Profiles:
    """A corrected signal for finding layers and gates, which the ratio's noise must not mimic."""
    modes = [e for s, e in signal.errors.items() if s in (*RATIO_NOISE, *SHARED_RATIO_NOISE)]
    if not modes:
        return signal
    return replace(signal, variance=signal.variance + correlated_bins * sum(e * e for e in modes))


def _without_aerosol(
    settings: _Settings,
    signal: Profiles,
    ratio: Profiles,
    reference: Column,
    distance: Array,
    wavelength: Array,
    laser: Array,
) -> dict[str, Any]:
    z = settings.altitude
    measured = (ratio.value > 0) & np.isfinite(ratio.variances()[1])
    ratio = _filled(ratio, measured, z)
    weight = _weight(ratio, z)
    is_elastic = np.isclose(laser, wavelength, rtol=1e-6, atol=0)
    density = continued(reference.density(z[None]), z)
    molecules = np.where(np.isnan(density), standard_density(z), density) / MOLECULE_MASS
    air_backscatter = molecules * rayleigh_cross_section(laser) / molecular_lidar_ratio(laser)
    # Up and back, for each unit of the ratio. The way back takes an Angstrom exponent of 1.
    extinction = settings.lidar_ratio * air_backscatter * (1 + laser / wavelength)
    extinction = np.nan_to_num(extinction) * (np.arange(z.size) >= first_true(measured))

    def used(values: Array) -> Array:
        return np.where(weight > 0, weight * values, 0.0)

    def depth_above(excess: Array) -> Array:
        depth = cumulative_trapezoid(extinction * excess, np.nan_to_num(distance))
        return depth[:, -1:] - depth

    excess = used(ratio.value - 1)
    depth = depth_above(excess)
    air = signal.scaled(np.exp(-depth) / (1 + is_elastic * excess))

    def error_from(of_ratio: Array) -> Array:
        change = used(of_ratio)
        return -air.value * (is_elastic * change / (1 + excess) + depth_above(change))

    random, combined = ratio.variances()
    systematic = error_from(np.sqrt(np.maximum(combined - random, 0)))
    unseen = _unseen(ratio, weight, z)
    modes = zip(settings.noise_sources, _noise_modes(ratio, z), strict=True)
    errors = {
        **air.errors,
        "backscatter_ratio": np.copysign(np.hypot(systematic, air.value * unseen), systematic),
        "lidar_ratio": -air.value * depth * settings.lidar_ratio_uncertainty,
        **{source: error_from(mode) for source, mode in modes},
    }
    flag = signal.flag | _cautions(ratio, measured, weight, z)
    return replace(air, errors=errors, flag=flag).fields("counts")


def _filled(ratio: Profiles, measured: Array, z: Array) -> Profiles:
    """The ratio with its holes bridged and its lowest value held beneath; NaN over its top."""
    ratio = replace(ratio, value=np.where(measured, ratio.value, np.nan)).bridged(z, np.inf)
    held = np.minimum(np.maximum(np.arange(z.size), first_true(measured)), z.size - 1)
    return ratio.rearranged(lambda array: np.take_along_axis(array, held, axis=1), flag=False)


def _weight(ratio: Profiles, z: Array) -> Array:
    """From 0 to 1: how much of the ratio is applied. It fades out, as a step looks like a layer."""
    step, known = bin_height(z), np.isfinite(ratio.value)
    reach = max(round(_FLANK / step), 1)
    noise = np.sqrt(running_mean(ratio.variance / ratio.value**2, max(reach // 2, 1)))
    in_a_kilometre = noise * np.sqrt(min(ratio.correlated_bins * step / 1e3, 1))
    aloft = np.clip(2 - 2 * in_a_kilometre / _MOST_NOISE_ALOFT, 0, 1)
    aloft = aloft * np.clip((_CLEAN - z) / (2 * _FLANK), 0, 1)
    usual = np.maximum(aloft, np.clip(1 - (z - _USUAL_TOP) / _FLANK, 0, 1)) * (noise < _MOST_NOISE)
    in_layer = ratio.value - 1 > _SIGNIFICANT * np.sqrt(ratio.variances()[1])
    return np.where(known, np.fmax(usual, running_sum(in_layer, reach) > 0.5), 0.0)


def _unseen(ratio: Profiles, weight: Array, z: Array) -> Array:
    """How much aerosol may go on upward from where the ratio was last applied in full."""
    last = np.maximum(
        np.maximum.accumulate(np.where(weight >= 1, np.arange(z.size), -1), axis=1), 0
    )
    excess = running_mean(ratio.value - 1, max(round(_FLANK / bin_height(z)), 1))
    excess = np.minimum(excess, ratio.value - 1 + 2 * np.sqrt(ratio.variance))
    excess = np.take_along_axis(np.fmax(excess, 0), last, axis=1)
    return (1 - weight) * excess * np.exp((z[last] - z) / _FLANK)


def _noise_modes(ratio: Profiles, z: Array) -> list[Array]:
    """Error profiles whose squares add up to the ratio's noise, and which smoothing damps as it.

    That noise is correlated in altitude unlike the signal's, and often the same in many profiles,
    so it cannot join the signal's variance. A sine and a cosine stand for each band of it.
    """
    noise = np.sqrt(ratio.variance)
    length = max(ratio.correlated_bins, 1) * bin_height(z)
    modes = [np.sqrt(np.maximum(ratio.variances()[0] - ratio.variance, 0))]
    for share, radians in _BANDS:
        modes += [np.sqrt(share) * noise * wave(radians * z / length) for wave in (np.cos, np.sin)]
    return modes


def _cautions(ratio: Profiles, measured: Array, weight: Array, z: Array) -> Array:
    """The ratio's own flags, and those for aerosol that may be left in the signal."""
    applied = weight > 0
    top = np.maximum(last_true(applied), 0)
    # A ratio that ends low says nothing of the aerosol just over its usual top either.
    doubted = np.where(z[top] < _USUAL_TOP - bin_height(z), _UNUSUAL_TOP, _USUAL_TOP)
    guessed = (applied & ~measured) | (~applied & (z < doubted))
    left_over = ratio.value - 1 - _SIGNIFICANT * np.sqrt(ratio.variances()[1]) > _LEFT_OVER
    cut = np.take_along_axis(left_over & applied, top, axis=1)
    return (
        (ratio.flag & ~_NOT_PASSED_ON) * applied
        | flag_where(guessed, Flag.GAP_FILLED)
        | flag_where(cut & (z > z[top]) & (z <= z[top] + 2 * _FLANK), Flag.CLOUD)
    )
