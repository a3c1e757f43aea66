"""Smoothing kernels, and their application to profiles with noise and errors."""

import functools
from dataclasses import replace

import numpy as np

from xlidar.model.arguments import one_of
from xlidar.model.axes import even_bin_height
from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.convolution import filtered
from xlidar.uncertainty.filtering import filtered_noise
from xlidar.uncertainty.profiles import Profiles

KERNELS = ("boxcar", "hann", "savgol", "lowpass")

#: The steepest exponential that is smoothed without bias. Anything steeper is noise or a layer.
_STEEPEST = 2e3
#: Beyond this range the inverse square falls more gently than the air does.
_NEAR_RANGE = 10e3
#: Gaps up to this share of the kernel's length are bridged.
_BRIDGED = 0.25


def kernel_for(z: Array, kernel: str, length: float, order: int, argument: str) -> Array:
    """The weights of a kernel on these altitudes, if a window of this length suits them."""
    step = even_bin_height(z, "smooth")
    one_of(kernel, KERNELS, "kernel")
    longest = z.size * step / (3 if kernel == "lowpass" else 1) - 2 * step
    if not 0.98 * step <= length <= longest:
        raise LidarError(
            f"{argument} is {length:g} m, but the data have {z.size} bins of {step:g} m. "
            f"Give a length from {step:g} m to {int(longest)} m, with its units."
        )
    weights = _weights(kernel, length / step, order)
    if weights.max() > 1 - 1e-9 and length > 1.02 * step:
        least = (order // 2 * 2 + 3 if kernel == "savgol" else 3) * step
        raise LidarError(f"A {kernel} of {length:g} m smooths nothing. Give {least:g} m or more.")
    return weights


def _weights(kernel: str, bins: float, order: int) -> Array:
    """The symmetric weights, with a sum of 1, of a kernel whose window is so many bins."""
    if abs(bins - round(bins)) < 0.02 * min(bins, 5):  # 299.79 m bins are 300 m bins
        bins = round(bins)
    x = np.arange(-np.ceil(1.5 * bins), np.ceil(1.5 * bins) + 1)
    if kernel == "boxcar":
        # Part weights at the ends keep an even or a fractional number of bins centred.
        weights = np.clip(bins / 2 + 0.5 - np.abs(x), 0, 1)
    elif kernel == "hann":
        weights = np.where(np.abs(x) < bins / 2, np.cos(np.pi * x / bins) ** 2, 0.0)
    else:
        import scipy.signal

        if kernel == "savgol":
            length = int(bins) // 2 * 2 + 1
            return scipy.signal.savgol_coeffs(length, min(order, length - 1))
        weights = scipy.signal.firwin(x.size, min(2 / bins, 0.999), window="hann")
    weights = np.trim_zeros(np.where(np.abs(weights) > 1e-14, weights, 0.0))
    return weights / weights.sum()


def smoothed(profiles: Profiles, weights: Array, step: float, *, exponential: bool) -> Profiles:
    """The profiles under the kernel. Short gaps are bridged for their neighbours, and stay."""
    import scipy.ndimage

    present = np.isfinite(profiles.value)
    z = step * np.arange(present.shape[1])
    whole = profiles.bridged(z, _BRIDGED * weights.size * step, 7e3 if exponential else np.inf)
    result = whole.rearranged(lambda array: filtered(array, weights), flag=False)
    inflation, correlation = _noise_after(
        profiles.correlation.astype(float).tobytes(), weights.tobytes()
    )
    gain = (
        _exponential_gain(whole.value, weights, step) if exponential and weights.size > 1 else 1.0
    )
    result = result.scaled(1 / gain)
    # Noise that falls with the signal makes up for the gain, which therefore stays out of it.
    variance = filtered(np.broadcast_to(whole.variance, present.shape), weights**2) * inflation
    lost = present & np.isnan(result.value)

    flag = profiles.flag | flag_where(lost, Flag.FILTER_EDGE)
    cautions = np.broadcast_to(profiles.flag & ~EXPLAINS_NAN, present.shape)
    held = int(np.bitwise_or.reduce(cautions, axis=None))
    for bit in Flag(held):
        reached = scipy.ndimage.maximum_filter1d(cautions & bit.value, weights.size)
        flag = flag | reached * present
    value = np.where(present, result.value, np.nan)
    return replace(result, value=value, variance=variance, flag=flag, correlation=correlation)


def smoothed_counts(counts: Profiles, weights: Array, z: Array, distance: Array) -> Profiles:
    """`smoothed`, with the steep fall of the near range taken out while the kernel is applied.

    That fall would give the lower bins most of the weight, and so move a layer or a ratio up.
    """
    step = float(z[1] - z[0])
    squared = np.maximum(distance, weights.size * step / 2) ** 2
    flat = np.nan_to_num(squared / (squared + _NEAR_RANGE**2), nan=1.0)
    # A background does not fall with range; where the far end shows one, it is set aside.
    tenth = max(z.size // 20, 1)
    ends = [
        counts.value[:, part].mean(axis=1, keepdims=True)
        for part in (slice(-tenth, None), slice(-2 * tenth, -tenth))
    ]
    noise = np.sqrt(2 * counts.variance[:, -tenth:].mean(axis=1, keepdims=True) / tenth)
    sky = np.where(np.abs(ends[1] - ends[0]) <= 0.02 * np.abs(ends[0]) + 4 * noise, ends[0], 0.0)
    signal = replace(counts, value=counts.value - sky).scaled(flat)
    result = smoothed(signal, weights, step, exponential=True).scaled(1 / flat)
    return replace(result, value=result.value + sky)


def _exponential_gain(values: Array, weights: Array, step: float) -> Array:
    """The factor by which the kernel raises an exponential that has the local slope."""
    x = step * (np.arange(weights.size) - weights.size // 2)
    size = np.abs(weights)
    level = filtered(values, size)
    lean = np.where(level == 0, 0.0, np.abs(filtered(values, size * x) / level))
    return np.interp(lean, *_gain_by_lean(weights.tobytes(), step))


# These two cost more than a batch of fine profiles does, and are the same for all batches.
@functools.lru_cache(maxsize=16)
def _gain_by_lean(packed_weights: bytes, step: float) -> tuple[Array, Array]:
    """For exponentials of rising slope: their centre under the kernel, and the kernel's gain."""
    weights = np.frombuffer(packed_weights)
    x, size = step * (np.arange(weights.size) - weights.size // 2), np.abs(weights)
    rates = np.linspace(0, min(1 / _STEEPEST, 3 / x[-1]), 400)[:, None]
    curves = np.exp(rates * x)
    return curves @ (size * x) / (curves @ size), curves @ weights


@functools.lru_cache(maxsize=16)
def _noise_after(correlation: bytes, weights: bytes) -> tuple[float, Array]:
    return filtered_noise(np.frombuffer(correlation), np.frombuffer(weights))
