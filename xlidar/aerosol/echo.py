"""An elastic signal as the compiled aerosol kernels take it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import row, step
from xlidar.numerics.loops import has_gaps
from xlidar.uncertainty.one_profile import Batch, Profile, batch_of, load
from xlidar.uncertainty.profiles import Profiles


class Echo(NamedTuple):
    """Signals, and the factor for each bin by which they are to be taken."""

    batch: Batch
    factor: Array
    #: Which of the sources of error are the background's.
    of_background: Array


def echo_of(signal: Profiles, factor: Array | float, bins: int, *, all_errors: bool = True) -> Echo:
    """The lowest `bins` of a signal times a factor, with all its errors or the background's."""
    errors = {s: e for s, e in signal.errors.items() if all_errors or "background" in s}
    flag = np.broadcast_to(signal.flag, (len(signal.flag), signal.value.shape[1]))
    factor = np.atleast_2d(np.asarray(factor, float))[:, :bins]
    return Echo(
        batch_of(replace(signal, errors=errors, flag=flag)),
        np.broadcast_to(factor, (len(factor), bins)),
        np.array(["background" in source for source in errors], bool),
    )


@step
def profile_of(echo: Echo, index: int, bins: int) -> Profile:
    """The lowest bins of one profile, times the factor."""
    roles, errors = echo.batch.roles, np.empty((echo.batch.roles.size, bins))
    profile = Profile(np.empty(bins), np.empty(bins), errors, roles, echo.batch.correlation)
    load(echo.batch, index, 0, row(echo.factor, index)[:bins], profile)
    return profile


@step
def offset_of(profile: Profile, of_background: Array) -> Array:
    """The square of how much the background that was subtracted may be wrong."""
    squares = np.zeros(profile.value.size)
    for source in range(of_background.size):
        if of_background[source]:
            error = profile.errors[source]
            for i in range(squares.size):
                squares[i] += error[i] * error[i]
    return squares


@step
def bridge(profile: Profile, z: Array, max_gap: float) -> None:
    """Fill gaps of up to `max_gap` linearly, from the bins on either side."""
    value, variance, errors, below = profile.value, profile.variance, profile.errors, -1
    for above in range(value.size if has_gaps(value) else 0):
        if np.isfinite(value[above]):
            if 0 <= below < above - 1 and z[above - 1] - z[below] <= max_gap + 1e-3:
                for i in range(below + 1, above):
                    upper = (z[i] - z[below]) / (z[above] - z[below])
                    value[i] = (1 - upper) * value[below] + upper * value[above]
                    variance[i] = (1 - upper) * variance[below] + upper * variance[above]
                    for s in range(len(errors)):
                        errors[s, i] = (1 - upper) * errors[s, below] + upper * errors[s, above]
            below = above
