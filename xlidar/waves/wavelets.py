"""Rebuild series from their strongest wavelet components (Gong et al. 2023, section 2.2)."""

import functools
from dataclasses import dataclass

import numpy as np

from xlidar.model.types import Array


@dataclass(frozen=True)
class Denoising:
    """A decomposition into details at each level and the approximation that is left."""

    wavelet: str
    levels: int
    keep: int
    #: The paper's way: a decimated transform, and each series keeps its own largest components.
    each_by_itself: bool

    def __call__(
        self, series: Array, noise: Array, slots: Array, waves: Array
    ) -> tuple[Array, Array]:
        """The rebuilt series, and the share of white noise that each keeps at each frequency.

        Parameters
        ----------
        series, noise
            Values on ``(series, samples)`` with 0 in gaps, and their noise variance.
        slots
            The place of each sample on an even grid.
        waves
            The Fourier factors on ``(samples, frequencies)``.
        """
        parts = _components(self, int(slots[-1]) + 1)[:, slots][:, :, slots]
        components = series @ parts
        energy = (components**2).sum(axis=2)
        if not self.each_by_itself:
            # Noise fills the finest components; rank by what the whole night surely has above it.
            shares = (parts**2).sum(axis=2)
            expected = shares @ noise.sum(axis=0)
            scatter = np.sqrt(2 * shares @ (noise**2).sum(axis=0))
            energy = (energy.sum(axis=1) - expected - 3 * scatter)[:, None]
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
    transform = "dwt" if denoising.each_by_itself else "swt"
    impulses = np.eye(length, padded)
    return np.array(pywt.mra(impulses, denoising.wavelet, denoising.levels, transform=transform))[
        ..., :length
    ]
