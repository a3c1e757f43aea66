"""Tell the numbers that stand for a missing value from measurements.

999 may be a true pressure and 9999 a true height, so those stay if the other levels bear them out.
"""

from dataclasses import replace

import numpy as np

from xlidar.io.references.sondes.sounding import (
    ZERO_CELSIUS,
    Sounding,
    rough_altitude,
    with_heights,
    with_pressures,
)
from xlidar.model.types import Array

_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 99999.99, 999999, 9999999)
_OTHERS = (-99, -99.9, -99.99, -888, -888.8, -8888, -32767, -32768, 32766, 32767, 65535)
_MARKS = np.array([*_NINES, *(-nines for nines in _NINES), *_OTHERS])
#: No measurement is this large in any units. China's codes for what is missing start here.
_TOO_LARGE = 999_000
#: The metres by which a level may miss its hypsometric height: always, and for each one of the way.
_SLACK, _SLACK_PER_METRE = 15.0, 0.03


def is_mark(values: Array) -> Array:
    """Where values are, to single precision, among the usual marks of a missing one."""
    return np.asarray(np.isclose(values[..., None], _MARKS, rtol=7e-8, atol=0).any(axis=-1))


def bounded(values: Array) -> Array:
    """Values with NaN for those too large to be measurements."""
    return np.where(np.abs(values) < _TOO_LARGE, values, np.nan)


def unmarked(values: Array) -> Array:
    """Values with NaN for all that may be a fill."""
    return np.where(is_mark(values), np.nan, bounded(values))


def without_fills(sounding: Sounding) -> Sounding:
    """The sounding with NaN for its fills, whichever units its file had them in."""
    kelvin = unmarked(sounding.temperature)
    kelvin[is_mark(kelvin - ZERO_CELSIUS) | (np.abs(kelvin) > 900)] = np.nan
    pascals = sounding.pressure
    pascals = np.where((pascals > 0) & (pascals < 120e3), pascals, np.nan)
    doubted = is_mark(pascals) | is_mark(pascals / 100)
    sure_pascals = np.where(doubted, np.nan, pascals)

    heights: dict[str, Array] = {}
    sure_metres = np.full(kelvin.size, np.nan)
    for name in ("altitude", "geopotential_height"):
        if (given := getattr(sounding, name)) is not None:
            metres = np.where(is_mark(given / 1e3), np.nan, bounded(given))
            sure = np.where(is_mark(metres) | is_mark(metres / 0.3048), np.nan, metres)
            sure_metres = sure if np.isfinite(sure).any() else sure_metres
            heights[name] = _true_heights(metres, sure, sure_pascals, kelvin)
    if doubted.any():
        pascals = _true_pressures(pascals, sure_pascals, sure_metres, kelvin)
    return replace(
        sounding,
        temperature=kelvin,
        pressure=pascals,
        altitude=heights.get("altitude"),
        geopotential_height=heights.get("geopotential_height"),
    )


def _true_heights(metres: Array, sure: Array, pascals: Array, kelvin: Array) -> Array:
    doubted = np.flatnonzero(np.isfinite(metres) & np.isnan(sure))
    if not doubted.size:
        return metres
    expected, known = np.full(metres.size, np.nan), np.isfinite(kelvin + pascals)
    expected[known] = with_heights(sure[known], pascals[known], kelvin[known], None)
    true = _agrees(metres[doubted], expected[doubted], sure[known])
    alone = np.isnan(expected[doubted])
    true[alone] = _in_step(metres, sure, doubted[alone])
    if doubted.size == 1 and np.isnan(sure).all():  # only the station's height is given
        true = np.abs(metres[doubted] - rough_altitude(pascals[doubted])) < 500
    metres[doubted[~true]] = np.nan
    return metres


def _true_pressures(pascals: Array, sure: Array, metres: Array, kelvin: Array) -> Array:
    doubted = np.flatnonzero(np.isfinite(pascals) & np.isnan(sure))
    expected, known = np.full(pascals.size, np.nan), np.flatnonzero(np.isfinite(kelvin + metres))
    known = known[np.argsort(metres[known], kind="stable")]
    if known.size:
        expected[known] = with_pressures(sure[known], metres[known], kelvin[known])
    level, sure_level = rough_altitude(pascals), rough_altitude(sure)
    true = _agrees(level[doubted], rough_altitude(expected[doubted]), sure_level[known])
    alone = np.isnan(expected[doubted])
    true[alone] = _in_order(level, sure_level, doubted[alone])
    pascals[doubted[~true]] = np.nan
    return pascals


def _agrees(found: Array, expected: Array, anchors: Array) -> Array:
    """Whether heights are as expected, the more closely the nearer a sure level is."""
    anchors = np.r_[-np.inf, np.sort(anchors[np.isfinite(anchors)]), np.inf]
    above = np.searchsorted(anchors, np.nan_to_num(expected))
    way = np.minimum(anchors[above] - expected, expected - anchors[above - 1])
    return np.asarray(np.abs(found - expected) <= _SLACK + _SLACK_PER_METRE * way)


def _neighbours(sure: Array, rows: Array) -> tuple[Array, Array]:
    """The two nearest sure rows, on either side if there are such."""
    known = np.flatnonzero(np.isfinite(sure))
    after = np.searchsorted(known, rows).clip(1, known.size - 1)
    return known[after - 1], known[after]


def _in_step(values: Array, sure: Array, rows: Array) -> Array:
    """Whether the values in these rows keep the pace of their neighbours."""
    if np.isfinite(sure).sum() < 2:
        return np.zeros(rows.size, bool)
    first, second = _neighbours(sure, rows)
    pace = (sure[second] - sure[first]) / (second - first)
    missed = values[rows] - sure[first] - pace * (rows - first)
    return np.asarray(np.abs(missed) <= _SLACK + np.abs(pace) / 5)


def _in_order(values: Array, sure: Array, rows: Array) -> Array:
    """Whether the values in these rows lie on the right side of both their neighbours."""
    if np.isfinite(sure).sum() < 2:
        return np.zeros(rows.size, bool)
    pair = np.array(_neighbours(sure, rows))
    sides = (values[rows] - sure[pair]) * (rows - pair) * (sure[pair[1]] - sure[pair[0]])
    return np.asarray((sides > 0).all(axis=0))
