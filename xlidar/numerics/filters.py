"""Polynomials and low-pass filters as least-squares fits, which take gaps and uneven samples."""

from dataclasses import dataclass

import numpy as np

from xlidar.numerics import Array


def low_pass(values: Array, x: Array, cutoff: float, order: int) -> Array:
    """A series with gaps under the Butterworth filter."""
    present = np.isfinite(values[None])
    return least_squares(values[None], present, x, Butterworth(order, cutoff), None)[0][0]


@dataclass(frozen=True)
class Polynomial:
    """Legendre polynomials."""

    order: int

    def terms(self, x: Array) -> tuple[Array, Array]:
        """The columns to fit, and the penalty on each."""
        scaled = 2 * (x - x[0]) / (x[-1] - x[0]) - 1
        return np.polynomial.legendre.legvander(scaled, self.order), np.zeros(self.order + 1)


@dataclass(frozen=True)
class Butterworth:
    """Sines and cosines, each held back by a penalty that gives it the filter's gain.

    That is ``1 / (1 + (cutoff / wavelength) ** (2 * order))``, with no shift of phase.
    """

    order: int
    cutoff: float

    def terms(self, x: Array) -> tuple[Array, Array]:
        """The columns to fit, and the penalty on each."""
        step, period = np.median(np.diff(x)), x[-1] - x[0] + 3 * self.cutoff
        highest = min(1e3 ** (1 / (2 * self.order)) / self.cutoff, 0.5 / step)
        k = np.arange(1, int(highest * period) + 1) / period
        phase = 2 * np.pi * np.outer(x - x[0], k)
        penalty = period / step / 2 * (k * self.cutoff) ** (2 * self.order)
        line = Polynomial(1).terms(x)[0]
        return np.c_[line, np.cos(phase), np.sin(phase)], np.r_[0, 0, penalty, penalty]


def least_squares(
    values: Array,
    weights: Array,
    x: Array,
    basis: Polynomial | Butterworth,
    noise: Array | None,
    correlation: Array | None = None,
) -> tuple[Array, Array]:
    """The fit to each row, and the share of the noise variance that it leaves."""
    fit, kept = np.full(values.shape, np.nan), np.full(values.shape, np.nan)
    weights = np.asarray(weights, float)
    # Rows with the same weights, as most are, share one solution.
    patterns, of_row = np.unique(weights, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        used = pattern > 0
        if used.sum() < basis.order + 3 or np.median(np.diff(x[used])) <= 0:
            continue
        terms, penalty = basis.terms(x[used])
        root = np.sqrt(pattern[used])
        # By QR, since the penalties span too many powers of ten for normal equations.
        q = np.linalg.qr(np.r_[terms * root[:, None], np.diag(np.sqrt(penalty))])[0][: root.size]
        cells = np.ix_(of_row.ravel() == number, used)
        fit[cells] = (values[cells] * root) @ q @ q.T / root
        v = pattern[used] * (1 if noise is None else np.nan_to_num(noise[used]) + 1e-30)
        kept[cells] = 1 - 2 * (q * q).sum(axis=1) + ((q @ (q.T * v @ q)) * q).sum(axis=1) / v
        if correlation is not None:
            left = np.eye(root.size) - q @ q.T
            kept[cells] = ((left @ correlation[np.ix_(used, used)]) * left).sum(axis=1)
    return fit, kept
