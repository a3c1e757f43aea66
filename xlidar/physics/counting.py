"""A photon counter with a dead time. A load is a count rate times that dead time."""

from typing import Any

import numpy as np
import numpy.typing as npt

MODELS = ("nonparalyzable", "paralyzable")

#: The true loads beyond which a correction would mostly magnify the dead time's own error.
_LIMITS = {"nonparalyzable": 9.0, "paralyzable": 0.9}


def correction(recorded_load: npt.NDArray[Any], model: str) -> tuple[npt.NDArray[Any], ...]:
    """True counts over recorded ones, and the derivative of the true by the recorded.

    Both are NaN where the counter is too near its limit.
    """
    limit, y = _LIMITS[model], recorded_load
    if model == "nonparalyzable":
        factor = 1 / (1 - np.where(y <= limit / (1 + limit), y, np.nan))
        return factor, factor**2
    import scipy.special

    # Lambert's function is slow, and for most bins its series is exact to 1e-11.
    load = y * (1 + y * (1 + y * (3 / 2 + y * (8 / 3 + y * 125 / 24))))
    strong = y > 4e-3
    load[strong] = -scipy.special.lambertw(-y[strong].astype(np.float64), 0).real
    load[y > limit * np.exp(-limit)] = np.nan
    factor = np.exp(load)
    return factor, factor / (1 - load)


def response(true_load: npt.NDArray[Any], model: str) -> tuple[npt.NDArray[Any], ...]:
    """The share that is recorded; the counts' slope by the true ones; the share's by the load."""
    if model == "nonparalyzable":
        share = 1 / np.where(true_load > -1, 1 + true_load, np.nan)
        return share, share**2, -(share**2)
    share = np.exp(-true_load)
    return share, share * (1 - true_load), -share


def narrowing(true_load: npt.NDArray[Any], model: str) -> npt.NDArray[Any]:
    """The variance of an ideal counter's output over its mean."""
    if model == "nonparalyzable":
        return 1 / (1 + true_load) ** 2
    return 1 - 2 * true_load * np.exp(-true_load)
