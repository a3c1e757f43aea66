"""Rebuild series from their strongest wavelet components (Gong et al. 2023, section 2.2)."""

import functools
from dataclasses import dataclass

import numpy as np

from xlidar.model.types import Array

_CYCLES = np.fft.rfftfreq(2048)


@dataclass(frozen=True)
class Denoising:
    """A decomposition into details at each level and the approximation that is left."""

    wavelet: str
    levels: int
    keep: int
    #: The paper's way: a decimated transform, and each series keeps its own largest components.
    each_by_itself: bool

    def gain(self, cycles: Array, power: Array, floor: Array, scatter: Array) -> Array:
        """The share of the power that each night's strongest stationary components keep.

        The stationary transform is a bank of filters, so it can act on the spectrum itself. Each
        night's mean `power`, its noise `floor` and that floor's `scatter` are a row, on a grid
        that rises evenly from 0 by that night's `cycles` a sample.
        """
        responses = np.array([_responses(self, power.shape[1], step) for step in cycles.tolist()])
        known, bands = np.isfinite(power), responses**2
        # Noise fills the finest components; rank by what the night surely has above it.
        excess = np.einsum("ncg,ng->nc", bands, np.where(known, power - floor, 0))
        doubt = np.sqrt(np.einsum("ncg,ng->nc", bands**2, np.where(known, scatter**2, 0)))
        strongest = np.argsort(3 * doubt - excess)[:, : self.keep, None]
        return np.take_along_axis(responses, strongest, axis=1).sum(axis=1) ** 2

    def rebuilt(self, series: Array, slots: Array, waves: Array) -> tuple[Array, Array]:
        """Each series from its own largest decimated components, and the share of noise it keeps.

        Parameters
        ----------
        series
            Values on ``(series, samples)`` with 0 in gaps.
        slots
            The place of each sample on an even grid.
        waves
            The Fourier factors on ``(samples, frequencies)``.
        """
        parts = _components(self, int(slots[-1]) + 1)[:, slots][:, :, slots]
        components = series @ parts
        energy = (components**2).sum(axis=2)
        kept = np.argsort(np.argsort(-energy, axis=0), axis=0) < self.keep
        choices, of_series = np.unique(kept, axis=1, return_inverse=True)
        gains = np.mean(np.abs(np.tensordot(choices.T, parts, 1) @ waves) ** 2, axis=1)
        return (components * kept[..., None]).sum(axis=0), gains[of_series.ravel()]


@functools.lru_cache(maxsize=16)
def _components(denoising: Denoising, length: int) -> Array:
    """For each component, the matrix that takes a series to it. They add up to the identity."""
    import pywt

    # Zeros beyond the ends, for as far as the coarsest wavelet reaches.
    block = 2**denoising.levels
    padded = block * (length // block + pywt.Wavelet(denoising.wavelet).dec_len)
    parts = pywt.mra(np.eye(length, padded), denoising.wavelet, denoising.levels, transform="dwt")
    return np.array(parts)[..., :length]


@functools.lru_cache(maxsize=256)
def _responses(denoising: Denoising, size: int, step: float) -> Array:
    """The gain of each stationary component on an even grid of cycles. They add up to 1."""
    import pywt

    impulse = np.eye(1, 2 * (_CYCLES.size - 1))[0]
    parts = pywt.mra(impulse, denoising.wavelet, denoising.levels, transform="swt")
    gains = np.fft.rfft(parts).real
    return np.array([np.interp(step * np.arange(size), _CYCLES, row) for row in gains])
