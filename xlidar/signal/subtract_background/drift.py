"""Spread a fitted background and its errors over the bins of a profile."""

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel
from xlidar.signal.subtract_background.far_end import CONSTANT, EXPONENTIAL, drift_at
from xlidar.signal.subtract_background.fit import Fit


def spread(fit: Fit, z: Array, start: Array, is_free: bool, errors: Array) -> Array:
    """The background, and the signal's errors from its noise and its model; columns if constant.

    `start` is the altitude of each window's first bin, and `is_free` whether the decay length was
    fitted. The counts' `errors` lose what the fit has found in them.
    """
    count, kind, _ = fit.shifts.shape
    if kind == CONSTANT:
        errors -= fit.shifts.transpose(0, 2, 1)
        own = (-np.sqrt(np.maximum(c[:, 0], 0)) for c in (fit.from_noise, fit.from_model))
        return np.array([fit.parameters[:, :1], *own])
    covariances = np.zeros((count, 2, EXPONENTIAL, EXPONENTIAL))
    covariances[:, :, :kind, :kind] = np.stack([fit.from_noise, fit.from_model], axis=1)
    found = np.zeros((3, count, z.size))
    _spread(fit.parameters, covariances, fit.shifts, z, start, is_free, out=(found, errors))
    return found


@kernel
def _spread(
    parameters: Array,
    covariances: Array,
    shifts: Array,
    z: Array,
    start: Array,
    is_free: bool,
    out: tuple[Array, Array],
) -> None:
    (found, errors), kind = out, shifts.shape[1]
    slopes = np.zeros((EXPONENTIAL, z.size))
    for p in range(len(parameters)):
        offset, drift, rate = parameters[p, 0], parameters[p, 1], 1 / parameters[p, 2]
        if np.isnan(offset):
            found[0, p].fill(np.nan)
            continue
        for i in range(z.size):
            scaled = (z[i] - start[p]) * rate
            shape = drift_at(kind, scaled)
            found[0, p, i] = offset + drift * shape
            slopes[0, i], slopes[1, i], slopes[2, i] = 1.0, shape, drift * shape * scaled * is_free
        # One profile stands for all the parameters' errors, signed as it goes with the window's
        # start. The parameters that a model lacks have no covariance.
        at_start = 1.0 if kind == EXPONENTIAL else 0.0
        for source in range(2):
            c, error = covariances[p, source], found[1 + source, p]
            for i in range(z.size):
                shape, decay = slopes[1, i], slopes[2, i]
                with_offset = c[0, 0] + c[0, 1] * shape + c[0, 2] * decay
                with_drift = c[1, 0] + c[1, 1] * shape + c[1, 2] * decay
                with_decay = c[2, 0] + c[2, 1] * shape + c[2, 2] * decay
                size = np.sqrt(max(with_offset + with_drift * shape + with_decay * decay, 0.0))
                error[i] = size if with_offset + at_start * with_drift < 0 else -size
        for source in range(errors.shape[1]):
            for a in range(kind):
                shift = shifts[p, a, source]
                for i in range(z.size):
                    errors[p, source, i] -= shift * slopes[a, i]
