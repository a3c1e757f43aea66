"""The equations of a Raman lidar (Ansmann et al. 1990, 1992), on smoothed signals.

With clean air's echo divided out, the Raman signal is ``Q = O exp(-(1 + f) tau)``, and the elastic
one ``E = O R exp(-2 tau)``, each times a constant. O is the overlap, tau the aerosol's optical
depth, R the backscatter ratio, and f the aerosol's extinction at the Raman line over the laser's.
"""

from typing import NamedTuple

import numpy as np

from xlidar.aerosol.raman_echoes import Air, Echoes
from xlidar.aerosol.raman_estimates import (
    ERROR,
    NOISE,
    SHARED,
    SYSTEMATIC,
    VALUE,
    added,
    at,
    doubted,
    put,
    scaled,
    valued,
)
from xlidar.aerosol.raman_lines import LEVEL, SIGNAL, SLOPE, SOURCES, VARIANCE
from xlidar.model.types import Array
from xlidar.numerics.compiled import step
from xlidar.numerics.loops import exponential, first_set
from xlidar.uncertainty.one_profile import RANDOM

#: In K m-1: the usual lapse rate; and the air's temperature, in K, for turning errors of
#: temperature into those of density.
_LAPSE_RATE, _TEMPERATURE = 6.5e-3, 260.0
#: Under this shift a line is rotational, and its strength changes by about so much in a kelvin.
_ROTATIONAL, _PER_KELVIN = 0.02, 2e-3


class Assumed(NamedTuple):
    """What the equations take for granted, and the standard uncertainties of that."""

    angstrom_exponent: float
    backscatter_ratio: float
    reference_uncertainty: float
    angstrom_uncertainty: float
    #: Of the air: relative, and in K m-1.
    density_uncertainty: float
    lapse_rate_uncertainty: float


@step
def drift(air: Air) -> float:
    """The relative change with height of a rotational Raman line's strength, in m-1."""
    return _PER_KELVIN * _LAPSE_RATE if abs(air.shift) < _ROTATIONAL else 0.0


@step
def false_slope(air: Air, assumed: Assumed) -> float:
    """By how much clean air's Raman signal may tilt against the expected one, in m-1."""
    return np.hypot(assumed.lapse_rate_uncertainty / _TEMPERATURE, drift(air))


@step
def share_of(air: Air, angstrom_exponent: float) -> float:
    """The aerosol's f. That of cloud is 1."""
    return np.exp(-angstrom_exponent * air.shift)


@step
def fall_of(lines: Array, roles: Array, half: Array) -> Array:
    """Estimates, without their `ERROR`, of the rate a bin of the exponential with the same line.

    The logarithm of a weak signal is biased, so the signal itself is fitted. An exponential's
    line has a slope over its level that is a Langevin function of the rate, which is inverted
    as in Kroger (2015).
    """
    size = half.size
    fall, tilt, steepness = np.zeros((ERROR, size)), np.empty(size), np.empty(size)
    for i in range(size):
        inverse = 1 / lines[SIGNAL, LEVEL, i]
        tilt[i] = lines[SIGNAL, SLOPE, i] * inverse
        square = tilt[i] ** 2 * (half[i] * (half[i] + 1.0) * (1 / 9))
        pole = 1 / (1 - square) if square < 0.98**2 else np.nan
        gain = (1 - square * (6 + square - 2 * square * square) * (1 / 15)) * pole
        steepness[i] = (3 * gain - 2 + 2 * square * (gain - 1) * pole) * inverse
        fall[VALUE, i] = -gain * tilt[i]
    for i in range(size):
        of_line = lines[VARIANCE, SLOPE, i] + tilt[i] ** 2 * lines[VARIANCE, LEVEL, i]
        fall[NOISE, i] = steepness[i] ** 2 * of_line
    for source in range(roles.size):
        if roles[source] < 0:
            part = fall[SHARED if roles[source] == RANDOM else SYSTEMATIC]
            error = lines[SOURCES + source]
            for i in range(size):
                part[i] += (steepness[i] * (error[SLOPE, i] - tilt[i] * error[LEVEL, i])) ** 2
    return fall


@step
def extinction_of(fall: Array, air: Air, assumed: Assumed, valid: Array) -> Array:
    """Estimates of the aerosol's extinction in the `valid` bins."""
    found, share = np.empty((ERROR + 1, valid.size)), share_of(air, assumed.angstrom_exponent)
    by_exponent = assumed.angstrom_uncertainty * air.shift * share / (1 + share)
    by_slope, cloud, backscatter = (
        false_slope(air, assumed) * air.cosine,
        air.cloud,
        air.backscatter,
    )
    by_density, per_length = assumed.density_uncertainty * air.lidar_ratio, 1 / air.bin_length
    for i in range(valid.size):
        one_way = (0.5 if cloud[i] else 1 / (1 + share)) if valid[i] else np.nan
        one = scaled(at(fall, i), one_way * per_length)
        one = doubted(one, 0.0 if cloud[i] else one.value * by_exponent)
        put(found, i, doubted(doubted(one, by_slope * one_way), by_density * backscatter[i]))
    return found


@step
def logarithm_of(raman: Array, valid: Array) -> Array:
    """Of the relative Raman signal, in the `valid` bins."""
    logarithm = np.zeros(valid.size)
    for i in range(valid.size):
        if valid[i]:
            logarithm[i] = np.log(raman[VALUE, i])
    return logarithm


@step
def _unlike_dimming(
    echoes: Echoes, share: float, logarithm: Array, valid: Array, first: int
) -> tuple[Array, Array]:
    """The optical depth by which the two wavelengths' dimming differs, from the reference down.

    It is known from the bin `first` on. Also gives the logarithm as it is held where it is not.
    """
    size, cloud, reference = valid.size, echoes.air.cloud, echoes.reference
    unlike, depth, power = np.empty(size), np.empty(size), (1 - share) / (1 + share)
    lowest, total, middle = first_set(valid, first), 0.0, 0.0
    last = logarithm[lowest] if lowest < size else 0.0
    for i in range(size):
        now = logarithm[i] if valid[i] and i >= first else last
        total += (0.0 if cloud[i] else power) * (now - last)
        unlike[i], depth[i], last = total, now, now
    for i in range(reference.bottom, reference.stop):
        middle += reference.weights[i] * i
    centre = round(middle)
    offset = (0.0 if cloud[centre] else power) * depth[centre] - unlike[centre]
    for i in range(size):
        unlike[i] += offset
    return unlike, depth


@step
def ratio_of(
    echoes: Echoes, assumed: Assumed, logarithm: Array, valid: Array, first: int, of_lines: bool
) -> Array:
    """Estimates of R in the `valid` bins, for an overlap that is complete from the bin `first`.

    With `of_lines` they hold the errors of the Angstrom exponent and of a rotational line's drift.
    """
    air, reference, elastic, raman = echoes.air, echoes.reference, echoes.elastic, echoes.raman
    found, share = np.empty((ERROR + 1, valid.size)), share_of(air, assumed.angstrom_exponent)
    undimmed = np.empty(valid.size)
    unlike, depth = _unlike_dimming(echoes, share, logarithm, valid, first)
    of_reference = np.hypot(assumed.reference_uncertainty, reference.hidden)
    # That dimming goes with 1 - f. Where f is 1, the fall of the Raman signal tells its size.
    dimming, per_dimming = (depth, 0.5) if share == 1 else (unlike, 1 / (1 - share))
    by_exponent = assumed.angstrom_uncertainty * air.shift * 2 * share / (1 + share) * per_dimming
    by_temperature, cloud, distance = drift(air) * air.cosine, air.cloud, air.distance
    for i in range(valid.size):
        passed = exponential(-unlike[i] / 8) ** 8
        undimmed[i] = assumed.backscatter_ratio * passed if valid[i] else np.nan
    for i in range(valid.size):
        gain = 1.0 if (i < first) | cloud[i] else 2 / (1 + share)
        one = doubted(added(at(elastic, i), scaled(at(raman, i), gain)), of_reference)
        if of_lines:
            one = doubted(one, by_exponent * dimming[i])
            one = doubted(one, by_temperature * (distance[i] - reference.distance))
        put(found, i, scaled(valued(one, 1.0), elastic[VALUE, i] / raman[VALUE, i] * undimmed[i]))
    return found


@step
def backscatter_of(ratio: Array, air: Air, assumed: Assumed) -> Array:
    """Estimates of the aerosol's backscatter, from those of R."""
    found, backscatter = np.empty(ratio.shape), air.backscatter
    for i in range(backscatter.size):
        one = scaled(valued(at(ratio, i), ratio[VALUE, i] - 1), backscatter[i])
        put(found, i, doubted(one, assumed.density_uncertainty * one.value))
    return found
