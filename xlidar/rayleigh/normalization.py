"""The kernel of `density`: correct the signal for transmission and scale it to a reference."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import Optics, in_sodium_layer
from xlidar.atmosphere.standard import standard_density
from xlidar.model.axes import bin_height
from xlidar.model.flags import FLAG_DTYPE, Flag, flag_where
from xlidar.model.packed import Cropped
from xlidar.model.sources import COVARIANCE
from xlidar.model.types import Array
from xlidar.numerics.running import (
    cumulative_trapezoid,
    last_true,
    longest_run,
    running_mean,
    running_sum,
    weighted_sum,
    window_weights,
)
from xlidar.rayleigh import layers
from xlidar.rayleigh.aerosol_share import with_ratio_noise
from xlidar.rayleigh.gate import first_open_bin
from xlidar.uncertainty.budget import budget_fields
from xlidar.uncertainty.profiles import Profiles

#: The sources of error that this step adds.
SOURCES = ("normalization", f"normalization{COVARIANCE}", "reference", "ozone", "extinction")

#: Where the reference is put by default, if the window's signal-to-noise ratio there is this good.
_USUAL_ALTITUDE = 40e3
_USUAL_SNR = 50.0
#: The depth over which a bin's signal-to-noise ratio is judged.
_SNR_DEPTH = 5e3
_MAX_ITERATIONS = 30


@dataclass(frozen=True)
class Settings:
    """The arguments of `density`, in SI units."""

    altitude: Array
    bins: slice
    #: The middle of the reference window; "snr" for Chen's rule; None for the usual place.
    ref_altitude: float | str | None
    ref_window: float
    ref_covers: tuple[float, float]
    ref_is_point: bool
    ref_uncertainty: float
    ozone_uncertainty: float
    extinction_uncertainty: float
    snr_threshold: float
    min_snr: float
    tolerance: float
    #: Whether the input is a lidar's echo, and whether the result starts where its gate is open.
    is_echo: bool
    from_gate: bool
    budget: bool
    #: The bins over which the noise of a backscatter ratio is correlated.
    ratio_bins: float = 0.0


def retrieve(
    settings: Settings, signal: Profiles, distance: Array, optics: Optics, reference: Column
) -> dict[str, Any]:
    """Mass density from a signal without background."""
    bins = settings.bins
    z, flag = settings.altitude[bins], np.zeros(signal.value.shape, FLAG_DTYPE) | signal.flag
    distance = np.broadcast_to(distance, (len(distance), settings.altitude.size))
    shut, cloud = _shut_and_cloudy(settings, signal, distance)
    distance = distance[:, bins]
    # Over the sodium layer the echo is too weak to use, and dimmed by the layer.
    sodium = np.logical_or.accumulate(in_sodium_layer(optics.wavelength, z), axis=1)
    ozone_depth = optics.ozone_depth(z, distance)
    echo = signal.cropped(bins).scaled(
        np.where(sodium, np.nan, distance**2 * np.exp(2 * ozone_depth))
    )
    # A counter that saturates looks like a gate. Its bins have their own flag, and stay.
    dropped = shut & (flag[:, bins] & Flag.HIGH_COUNT_RATE.value == 0) & settings.from_gate
    if dropped.any():
        echo = echo.scaled(np.where(dropped, np.nan, 1.0))

    half_width = round(_SNR_DEPTH / 2 / bin_height(settings.altitude))
    bin_snr = running_mean(echo.value, half_width) / np.sqrt(
        running_mean(echo.variance, half_width)
    )
    middle = _reference_altitude(settings, echo, bin_snr, z, shut, cloud)
    weights, target = _window(settings, echo, reference, z, middle)
    scale, air_depth = _iterate(settings, echo.value, weights, target, optics, z, distance)

    density = echo.scaled(scale)
    density, window_snr = _with_errors(settings, density, weights / target, ozone_depth, air_depth)
    no_reference = np.isnan(target)
    usable = (window_snr >= settings.min_snr) & np.isfinite(scale[:, :1]) & (scale[:, :1] > 0)
    no_signal = ~no_reference & ~usable
    failed = no_reference | no_signal
    if failed.any():
        density = replace(density, value=np.where(failed, np.nan, density.value))

    flag &= ~Flag.DIMMED.value  # the scaling has undone it
    flag[:, : bins.start] |= Flag.OUTSIDE_RANGE.value
    flag[:, bins.stop :] |= Flag.OUTSIDE_RANGE.value
    weak = (bin_snr < settings.snr_threshold) & np.isfinite(density.value)
    flag[:, bins] |= flag_where(weak, Flag.WEAK_SIGNAL) | (
        flag_where(sodium | dropped, Flag.OUTSIDE_RANGE)
        | flag_where(no_signal, Flag.NO_SIGNAL)
        | flag_where(no_reference, Flag.NO_REFERENCE)
    )
    flag[:, bins] |= _spoilt(settings, np.isfinite(density.value), z, middle, shut, cloud)
    fields = density.fields("air_density")
    if settings.budget:
        fields |= budget_fields(density, "air_density")
    return {
        **{name: Cropped(values, bins) for name, values in fields.items()},
        "quality_flag": flag,
        "reference_altitude": np.where(failed, np.nan, middle),
    }


def _shut_and_cloudy(settings: Settings, signal: Profiles, distance: Array) -> tuple[Array, Array]:
    """For the bins asked for: whether a gate still dims them, and whether they lie in a layer."""
    z, bins = settings.altitude, settings.bins
    signal = with_ratio_noise(signal, settings.ratio_bins)
    shut = np.zeros((1, z.size), bool)
    if settings.is_echo:
        air = np.where(distance > 0, standard_density(z) / distance**2, np.nan)
        shut = np.arange(z.size) < first_open_bin(signal, air, z, z[bins.start])
    near = slice(np.searchsorted(z, z[bins.start] - layers.UNDER), None)
    # A ramp would pass for the lower edge of a layer.
    factor = np.where(shut[:, near], np.nan, distance[:, near] ** 2)
    density = replace(signal, errors={}).cropped(near).scaled(factor)
    cloud = layers.in_layer(density, z[near], is_echo=settings.is_echo)
    return shut[:, bins], cloud[:, bins.start - near.start : bins.stop - near.start]


def _spoilt(
    settings: Settings, kept: Array, z: Array, middle: Array, shut: Array, cloud: Array
) -> Array:
    """The flags of a shut gate and of layers. In the reference window they spoil the scale."""
    window = np.abs(z - middle) < settings.ref_window / 2
    flag = flag_where(shut, Flag.INCOMPLETE_OVERLAP) | flag_where(kept & cloud, Flag.CLOUD)
    for bad, caution in ((shut, Flag.INCOMPLETE_OVERLAP), (cloud, Flag.POOR_FIT)):
        if (in_window := (bad & window).any(axis=1, keepdims=True)).any():
            flag = flag | flag_where(in_window, caution)
    return flag


def _reference_altitude(
    settings: Settings, echo: Profiles, bin_snr: Array, z: Array, shut: Array, cloud: Array
) -> Array:
    """The middle of each profile's reference window."""
    if isinstance(settings.ref_altitude, float):
        return np.full((1, 1), settings.ref_altitude)
    half = settings.ref_window / 2
    low, high = max(z[0], settings.ref_covers[0]) + half, min(z[-1], settings.ref_covers[1]) - half
    if low > high:
        return np.full((1, 1), (low + high) / 2)
    low = np.minimum(np.maximum(low, z[np.minimum(last_true(shut) + 1, z.size - 1)] + half), high)
    if settings.ref_altitude == "snr":
        _, stop = longest_run(bin_snr >= settings.snr_threshold)
        return np.clip(z[np.clip(stop - 1, 0, z.size - 1)], low, high)
    usual = np.clip(_USUAL_ALTITUDE, low, high)
    independent_bins = settings.ref_window / bin_height(z) / echo.correlated_bins
    snr = np.where((z >= low) & (z <= high) & np.isfinite(echo.value), bin_snr, np.nan)
    if cloud.any():  # a window with a layer in it is the last choice
        snr = snr * (running_sum(cloud, int(half / bin_height(z)) + 2) < 0.5)
    snr = np.nan_to_num(snr * np.sqrt(max(independent_bins, 1)), nan=-np.inf)
    # The nearest place with signal enough; failing that, the place with the most.
    enough = snr >= np.minimum(_USUAL_SNR, snr.max(axis=1, keepdims=True))
    nearest = z[np.where(enough, np.abs(z - usual), np.inf).argmin(axis=1, keepdims=True)]
    return np.where(np.abs(nearest - usual) <= bin_height(z), usual, nearest)


def _window(
    settings: Settings, echo: Profiles, reference: Column, z: Array, middle: Array
) -> tuple[Array, Array]:
    """The weight of each bin in the reference window, and the reference's sum with them."""
    half = max(settings.ref_window, bin_height(z)) / 2
    shares = window_weights(z, middle - half, middle + half)
    used = np.flatnonzero(shares.any(axis=0))
    bins = slice(used[0], used[-1] + 1)
    expected = reference.density(z[None, bins])
    known = np.where(np.isfinite(expected), shares[:, bins], 0.0)
    weights = np.zeros(echo.value.shape)
    # A single value says nothing of the slope; level weights make an error in the slope cancel.
    level = np.nan_to_num(1 / expected) if settings.ref_is_point else 1.0
    weights[:, bins] = np.where(np.isfinite(echo.value[:, bins]), known * level, 0.0)
    target = (weights[:, bins] * np.nan_to_num(expected)).sum(axis=1, keepdims=True)
    return weights, np.where(known.any(axis=1, keepdims=True), target, np.nan)


def _iterate(
    settings: Settings,
    echo: Array,
    weights: Array,
    target: Array,
    optics: Optics,
    z: Array,
    distance: Array,
) -> tuple[Array, Array]:
    """The factor from echo to density, and the molecular optical depth (Chen 2015, section 2.2)."""
    depth = np.zeros((1, z.size))
    scale = target / weighted_sum(weights, echo) + depth
    holes = None if np.isfinite(echo).all() else np.isnan(echo)
    moving = np.isfinite(scale[:, :1]) & (scale[:, :1] > 0) & (optics.mass_extinction > 0)
    for _ in range(_MAX_ITERATIONS):
        if not moving.any():
            break
        density = echo * scale
        if holes is not None:
            density = np.where(holes, np.nan_to_num(standard_density(z)), density)
        new_depth = cumulative_trapezoid(density, distance * optics.mass_extinction)
        inverse_transmission = np.exp(2 * np.clip(new_depth, -3, 3))
        new_scale = inverse_transmission * (
            target / weighted_sum(weights, echo * inverse_transmission)
        )
        change = np.abs(new_scale / scale - 1).max(axis=1, keepdims=True)
        # A profile that has converged is left alone, so that its neighbours cannot change it.
        if moving.all():
            scale, depth = new_scale, new_depth
        else:
            scale, depth = np.where(moving, new_scale, scale), np.where(moving, new_depth, depth)
        moving = moving & (change > settings.tolerance)
    return scale, depth


def _with_errors(
    settings: Settings, density: Profiles, weights: Array, ozone_depth: Array, air_depth: Array
) -> tuple[Profiles, Array]:
    """The density with all its errors, and the signal-to-noise ratio of its reference window.

    With these `weights` the density sums to 1, and it still must when an error has moved it.
    """
    value = density.value
    weights = np.nan_to_num(weights)

    def normalized(error: Array) -> Array:
        return error - value * weighted_sum(weights, error)

    covariance = density.covariance_with_sum(weights)
    noise = np.sqrt(weighted_sum(weights, covariance))
    background = weighted_sum(weights, density.errors.get("background", np.zeros_like(weights)))
    through_air = normalized(2 * air_depth * value)
    errors = {source: normalized(error) for source, error in density.errors.items()}
    errors |= {
        "normalization": -value * noise,
        f"normalization{COVARIANCE}": covariance * np.where(noise > 0, 1 / noise, 0.0),
        "reference": settings.ref_uncertainty * (value + through_air),
        "ozone": normalized(2 * settings.ozone_uncertainty * ozone_depth * value),
        "extinction": settings.extinction_uncertainty * through_air,
    }
    return replace(density, errors=errors), 1 / np.hypot(noise, background)
