"""Aerosol optical depth between and beyond the wavelengths at which it was measured."""

from typing import Any

import numpy as np
import numpy.typing as npt


def at_wavelength(
    wavelengths: npt.NDArray[Any], depths: npt.NDArray[Any], wanted: float
) -> npt.NDArray[Any]:
    """Each record's optical depth, by the power law through two of its channels that have data.

    They are the nearest on either side, or the nearest two. `depths` has the channels last.
    Where a depth is not positive the line is straight instead. Beyond the channels by more than
    a third of the wavelength, the result is NaN.
    """
    x, known = np.log(wavelengths / wanted), np.isfinite(depths)
    distance = np.where(known, np.abs(x), np.inf)
    one = distance.argmin(axis=-1, keepdims=True)
    others = np.where(np.arange(x.size) == one, np.inf, distance)
    opposite = np.where(x * x[one] < 0, others, np.inf)
    bracketed = np.isfinite(opposite.min(axis=-1, keepdims=True))
    two = np.where(bracketed, opposite, others).argmin(axis=-1, keepdims=True)
    a, b = (np.take_along_axis(depths, index, axis=-1) for index in (one, two))
    with np.errstate(all="ignore"):
        share = x[one] / (x[one] - x[two])
        value = np.where((a > 0) & (b > 0), a * (b / a) ** share, a + (b - a) * share)
    value = np.where(
        (bracketed | (np.abs(x[one]) < np.log(4 / 3)))
        & np.isfinite(others.min(axis=-1, keepdims=True)),
        value,
        np.nan,
    )
    return np.where(np.abs(x[one]) < 1e-3, a, value)[..., 0]
