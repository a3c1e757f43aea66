"""Filters with any weights, at a cost that hardly grows with their number."""

import numpy as np

from xlidar.numerics import Array
from xlidar.numerics.compiled import kernel

#: Up to so many weights, plain sums are faster than Fourier transforms.
_MOST_PLAIN = 128
#: A transform rounds all its results by up to this, times the norms of its values and weights.
_ROUNDING = 1e-15
#: A sum is taken plainly if that exceeds this share of the sizes of its own terms.
_TOLERANCE = 1e-11


def filtered(values: Array, weights: Array) -> Array:
    """Each profile under the weights; NaN where they cover a NaN or run off the end."""
    import scipy.fft
    import scipy.ndimage

    if weights.size <= _MOST_PLAIN:
        return scipy.ndimage.correlate1d(values, weights, mode="constant", cval=np.nan)
    rows = np.asarray(values, float).reshape(-1, values.shape[-1])
    # In short pieces that overlap, so that the rounding of strong bins reaches few weak ones.
    length = scipy.fft.next_fast_len(3 * weights.size, real=True)
    step = length - weights.size + 1
    padded = np.zeros((len(rows), -(-rows.shape[1] // step) * step + weights.size - 1))
    np.copyto(padded[:, : rows.shape[1]], rows, where=np.isfinite(rows))
    pieces = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)[:, ::step]

    def transformed(pieces: Array, weights: Array) -> Array:
        spectra = scipy.fft.rfft(pieces)
        spectra *= scipy.fft.rfft(weights, length).conj()
        return scipy.fft.irfft(spectra, length)[..., :step].reshape(len(rows), -1)

    sums = sizes = transformed(pieces, weights)
    if min(weights.min(), padded.min()) < 0:
        sizes = transformed(np.abs(pieces), np.abs(weights))
    rounding = _ROUNDING * np.sqrt(np.einsum("ijk,ijk->ij", pieces, pieces) * np.sum(weights**2))
    return _checked(rows, np.asarray(weights, float), sums, sizes, rounding, step).reshape(
        values.shape
    )


@kernel
def _checked(
    values: Array, weights: Array, sums: Array, sizes: Array, rounding: Array, step: int
) -> Array:
    """The `sums` of the windows that start at each bin, centred, and redone where in doubt."""
    result, width = np.empty(values.shape), weights.size
    for p in range(len(values)):
        line, missing, signal = values[p], -1, -1
        result[p] = np.nan
        for last in range(line.size):
            if not np.isfinite(line[last]):
                missing = last
            elif line[last] != 0:
                signal = last
            first = last - width + 1
            if first <= missing:
                continue
            total = sums[p, first]
            if signal < first:
                total = 0.0
            elif not rounding[p, first // step] < _TOLERANCE * sizes[p, first]:
                total = np.dot(weights, line[first : last + 1])
            result[p, first + width // 2] = total
    return result
