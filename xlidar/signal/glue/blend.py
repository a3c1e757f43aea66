"""The kernel of `glue`: scale two signals to each other in a window, and blend them across it."""

from dataclasses import dataclass

import numpy as np

from xlidar.atmosphere.optics import Optics, in_sodium_layer
from xlidar.atmosphere.standard import standard_density
from xlidar.model.axes import bin_height
from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.sources import COVARIANCE, is_random
from xlidar.model.types import Array
from xlidar.numerics.running import (
    cumulative_trapezoid,
    first_true,
    last_true,
    sum_from_top,
    weighted_sum,
)
from xlidar.uncertainty.profiles import Profiles, independent_sum

#: A window that is found is this share of its height deep, and starts this far over the peak of
#: the high signal, under which a gate or chopper may still be opening.
_DEPTH, _ABOVE_PEAK = 0.15, 1.25
#: The signal-to-noise ratio of the low signal over the window: where the window is put if the
#: count rate is unknown, the least to which it is raised, and the least that is glued at all.
_AMPLE_SNR, _FAIR_SNR, _LEAST_SNR = 200.0, 30.0, 5.0
#: A ratio that changes by more than this across the window, and significantly, is flagged.
_TILT = 0.02
#: An analog signal is held against the counted one at this many times the window's height. Its
#: drift is harmless up to the first share, and flagged from the second.
_HIGHER, _HARMLESS_DRIFT, _DRIFT = 1.5, 0.015, 0.05
#: The window then moves down, to this many times the count rate that is otherwise allowed.
_FASTER = 2.0


@dataclass(frozen=True)
class Settings:
    """The arguments of `glue`, in SI units."""

    altitude: Array
    window: tuple[float, float] | None
    scale_to_high: bool


def sources_after(low: list[str], high: list[str], *, analog: bool) -> list[str]:
    """The sources of error of the glued signal, whose `low` part may be `analog`."""
    renamed = ["low_background" if source == "background" else source for source in low]
    return list(
        dict.fromkeys([*high, *renamed, "glue", f"glue{COVARIANCE}", *["glue_drift"] * analog])
    )


def join(
    settings: Settings,
    low: Profiles,
    high: Profiles,
    linear_up_to: Array,
    analog: Array,
    distance: Array,
    low_optics: Optics,
    high_optics: Optics,
    optics: Optics,
) -> dict[str, Array]:
    """One signal, at the wavelength of `optics`, from two without background."""
    z = settings.altitude
    distance = np.broadcast_to(distance, (len(distance), z.size))
    high = high.broadcast_to(low.value.shape)
    if settings.window is None:
        bottom, top = _window(low, high, linear_up_to, z, distance)
    else:
        bottom, top = (np.full((1, 1), end) for end in settings.window)
    recorded = low, high
    low, high = (
        _at_wavelength(signal, own, optics, z, distance)
        for signal, own in ((low, low_optics), (high, high_optics))
    )
    drift = np.zeros((1, 1))
    if analog.any():
        ground = _ground(z, distance)
        drift = analog * _drift(low, high, z - ground, bottom - ground, top - ground)
        lower = np.abs(drift) > _HARMLESS_DRIFT
        if settings.window is None and lower.any():
            moved = _window(*recorded, linear_up_to * _FASTER, z, distance)
            bottom, top = np.where(lower, moved[0], bottom), np.where(lower, moved[1], top)
            drift = analog * _drift(low, high, z - ground, bottom - ground, top - ground)
    inside = (z >= bottom - 1e-3) & (z <= top + 1e-3) & np.isfinite(low.value + high.value)
    sums = [weighted_sum(inside, signal.value) for signal in (low, high)]
    # With these weights, the sum of a change of either signal is the relative change of its sum.
    weights = [inside / total for total in sums]
    covariances = [s.covariance_with_sum(w) for s, w in zip((low, high), weights, strict=True)]
    noise = np.sqrt(sum(weighted_sum(w, c) for w, c in zip(weights, covariances, strict=True)))
    scale = np.where(
        (sums[0] > 0) & (sums[1] > 0) & (noise < 1 / _LEAST_SNR), sums[0] / sums[1], np.nan
    )

    upper = np.clip((z - bottom) / (top - bottom), 0, 1)
    shares = ((1 - upper) / scale, upper) if settings.scale_to_high else (1 - upper, upper * scale)

    def part(share: Array, values: Array) -> Array:
        return np.where(share == 0, 0.0, share * values)

    parts = part(shares[0], low.value), part(shares[1], high.value)
    by_scale = -parts[0] if settings.scale_to_high else parts[1]
    errors = [
        {
            source: part(share, error) + sign * by_scale * weighted_sum(weight, error)
            for source, error in signal.errors.items()
        }
        for signal, share, weight, sign in zip((low, high), shares, weights, (1, -1), strict=True)
    ]
    with_scale = part(shares[0], covariances[0]) - part(shares[1], covariances[1])
    own = {
        "glue": by_scale * noise,
        "glue_drift": by_scale * drift,
        f"glue{COVARIANCE}": np.where(noise > 0, with_scale / noise, 0),
    }
    value = np.where(np.isnan(scale), np.nan, parts[0] + parts[1])
    variance = part(shares[0] ** 2, low.variance) + part(shares[1] ** 2, high.variance)

    flag = np.where(upper < 1, low.flag, 0) | np.where(upper > 0, high.flag, 0)
    suspect = _tilted(low, high, weights, upper) | (
        weighted_sum(inside, high.value > linear_up_to * 2) > 0
    )
    suspect = suspect | ((np.abs(drift) > _DRIFT) & (upper < 1))
    flag |= flag_where(suspect & np.isfinite(value), Flag.GLUE_SUSPECT)
    flag |= flag_where(np.isnan(value) & (flag & EXPLAINS_NAN == 0), Flag.NO_SIGNAL)
    glued = Profiles(value, variance, _merged(*errors, own), flag)
    return {
        **glued.fields("counts"),
        "glue_scale": scale,
        "glue_scale_uncertainty": scale * noise,
        "glue_bottom": bottom + 0 * scale,
        "glue_top": top + 0 * scale,
    }


def _merged(*parts: dict[str, Array]) -> dict[str, Array]:
    """The errors of both signals and the scale: in quadrature if random, else with their sign."""
    low, *others = parts
    background = {"low_background": low.pop("background")} if "background" in low else {}
    all_parts = [low, background, *others]
    merged: dict[str, Array] = {}
    for source in dict.fromkeys(source for part in all_parts for source in part):
        if not is_random(source):
            merged[source] = np.asarray(sum(part.get(source, 0.0) for part in all_parts))
        elif not source.endswith(COVARIANCE):
            merged |= independent_sum(source, all_parts)
    return merged


def _at_wavelength(
    signal: Profiles, own: Optics, wanted: Optics, z: Array, distance: Array
) -> Profiles:
    """The signal as clean standard air would have dimmed it at another wavelength."""
    sodium = np.logical_or.accumulate(in_sodium_layer(own.wavelength, z), axis=1)
    same = np.array_equal(own.wavelength, wanted.wavelength, equal_nan=True)
    if same and not sodium.any():
        return signal
    air = cumulative_trapezoid(np.nan_to_num(standard_density(z[None])), distance)
    depths = [o.mass_extinction * air + o.ozone_depth(z, distance) for o in (own, wanted)]
    factor = np.where(sodium, np.nan, np.exp(2 * np.nan_to_num(depths[0] - depths[1])))
    moved = signal.scaled(factor)
    flag = moved.flag | flag_where(sodium, Flag.OUTSIDE_RANGE)
    return Profiles(moved.value, moved.variance, moved.errors, flag, moved.correlation)


def _ground(z: Array, distance: Array) -> Array:
    return z[0] - distance[:, :1] * bin_height(z) / (distance[:, 1:2] - distance[:, :1])


def _drift(low: Profiles, high: Profiles, height: Array, bottom: Array, top: Array) -> Array:
    """By how much the ratio of the signals changes from the window to further up, beyond noise.

    Up there the counter is linear, so the change is the analog signal's fault.
    """
    present = np.isfinite(low.value + high.value)
    windows = [present & (height >= bottom * f) & (height <= top * f) for f in (1, _HIGHER)]
    change, variance = np.zeros((2, 1, 1))
    for signal, sign in ((low, 1), (high, -1)):
        near, far = (weighted_sum(window, signal.value) for window in windows)
        change = change + sign * np.log(far / near)
        variance = variance + signal.variances_of_sum(windows[1] / far - windows[0] / near)[0]
    return np.nan_to_num(np.sign(change) * np.sqrt(np.maximum(change**2 - 9 * variance, 0)))


def _window(
    low: Profiles, high: Profiles, linear_up_to: Array, z: Array, distance: Array
) -> tuple[Array, Array]:
    """The lowest window in which the high signal is linear, if the low one reaches that far."""
    step, index = bin_height(z), np.arange(z.size)
    height = z - _ground(z, distance).min()
    end = np.minimum(index + np.maximum(_DEPTH * height / step, 5).astype(int), z.size - 1)

    def over_window(values: Array) -> Array:
        above = sum_from_top(np.nan_to_num(np.broadcast_to(values, low.value.shape)))
        return above - above[:, end]

    level = over_window(high.value) / np.maximum(end - index, 1)
    peak = last_true(level >= 0.9 * level.max(axis=1, keepdims=True))
    is_open = height >= _ABOVE_PEAK * height[peak]
    inflation = low.correlated_bins
    snr = over_window(low.value) / np.sqrt(over_window(low.variance) * inflation)
    whole = over_window(np.isfinite(low.value + high.value)) > 0.8 * (end - index)
    linear = np.where(np.isnan(linear_up_to), snr < _AMPLE_SNR, level * 1.5 < linear_up_to)
    # A cloud may exceed the rate at one end of a window, or saturate the counter under it.
    linear &= over_window(high.value > 2 * linear_up_to) == 0
    usable = is_open & whole
    wanted = first_true(usable & linear)
    faded = first_true((index > first_true(usable)) & ~(snr > _FAIR_SNR))
    # The edges of a cloud pass for noise in an analog signal, so it may recover above them.
    reached = (index < faded) | (index == wanted) & (snr > _FAIR_SNR)
    start = last_true(usable & (index <= wanted) & reached)
    start = np.where(start < 0, z.size - 2, np.minimum(start, z.size - 2))
    return z[start], z[end[start]]


def _tilted(low: Profiles, high: Profiles, weights: list[Array], upper: Array) -> Array:
    """Whether the ratio of the signals differs between the two halves of the window."""
    changes, variance = [], np.zeros((1, 1))
    for signal, weight in zip((low, high), weights, strict=True):
        halves = [weight * half for half in (upper >= 0.5, upper < 0.5)]
        contrast = halves[0] / weighted_sum(halves[0], signal.value) - halves[1] / weighted_sum(
            halves[1], signal.value
        )
        changes.append(
            np.log(weighted_sum(halves[0], signal.value) / weighted_sum(halves[1], signal.value))
        )
        variance = variance + weighted_sum(contrast, signal.covariance_with_sum(contrast))
    return np.abs(changes[0] - changes[1]) > np.hypot(_TILT / 2, 4 * np.sqrt(variance))
