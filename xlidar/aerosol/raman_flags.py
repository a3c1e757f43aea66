"""The flags of one profile of `raman_aerosol`, and the tests of its cloud and its reference."""

import numpy as np

from xlidar.aerosol.raman_echoes import LEAST_SNR, Air, Echoes, Reference
from xlidar.aerosol.raman_estimates import ERROR, NOISE, VALUE
from xlidar.aerosol.raman_lines import MEAN, SIGNAL, VARIANCE
from xlidar.aerosol.raman_near_range import Found
from xlidar.model.flags import EXPLAINS_NAN, Flag
from xlidar.model.types import Array
from xlidar.numerics.compiled import step
from xlidar.numerics.loops import first_clear, first_from, first_set, moving_any

#: In standard uncertainties: a backscatter that has a lidar ratio, and a value that cannot be.
SIGNIFICANT, _IMPOSSIBLE = 3.0, 5.0
#: In sr: no water cloud has a lidar ratio above the first, and no aerosol one above the second.
_MOST_OF_CLOUD, _MOST_OF_AEROSOL = 40.0, 200.0
#: Above this altitude cloud may be ice, whose lidar ratio can look like that of smoke.
_ICE = 6e3


@step
def clear_smoke(found: Found, z: Array, flag: Array, cloud: Array) -> bool:
    """Take out of `cloud` the layers whose lidar ratio is that of aerosol. True if any was."""
    extinction, backscatter, is_cleared = found.extinction, found.backscatter, False
    start = first_set(found.clouded, 0)
    while found.is_calibrated and start < z.size and z[start] < _ICE:
        stop, peak, is_sound = first_clear(found.clouded, start), start, True
        excess = error = 0.0
        for i in range(start, stop):
            # A counter that misses photons in a cloud makes its lidar ratio too high.
            is_sound &= found.valid[i] and flag[i] & Flag.HIGH_COUNT_RATE.value == 0
            excess += extinction[VALUE, i] - _MOST_OF_CLOUD * backscatter[VALUE, i]
            error += np.hypot(extinction[ERROR, i], _MOST_OF_CLOUD * backscatter[ERROR, i])
            peak = i if backscatter[VALUE, i] > backscatter[VALUE, peak] else peak
        # A water cloud may lie in the smoke, so its brightest part must pass too.
        is_dim = extinction[VALUE, peak] > _MOST_OF_CLOUD * backscatter[VALUE, peak]
        if is_sound and is_dim and excess > error:
            cloud[start:stop].fill(False)
            is_cleared = True
        start = first_set(found.clouded, stop)
    return is_cleared


@step
def flag_bins(
    found: Found, echoes: Echoes, air_depth: Array, begun: int, sure: int, flag: Array
) -> None:
    """All that does not rest on the reference's being clean. Light is seen from the bin `begun`."""
    size, half, valid, clouded = flag.size, found.half, found.valid, found.clouded
    given, lines, complete, lacking = (
        echoes.flag,
        echoes.lines,
        echoes.complete,
        np.zeros(size, np.bool_),
    )
    for i in range(size):
        lacking[i] = given[i] & ~Flag.DIMMED.value & EXPLAINS_NAN != 0
    bridged, has_any = moving_any(lacking, half), first_set(valid, 0) < size
    extinction, backscatter, is_calibrated = (
        found.extinction,
        found.backscatter,
        found.is_calibrated,
    )
    for i in range(size):
        bits = given[i] & ~Flag.DIMMED.value
        if valid[i]:
            is_weak = lines[VARIANCE, MEAN, i] * (2 * LEAST_SNR) ** 2 > lines[SIGNAL, MEAN, i] ** 2
            bits |= Flag.GAP_FILLED.value * bridged[i] | Flag.WEAK_SIGNAL.value * is_weak
            bits |= Flag.CLOUD.value * clouded[i] | Flag.NO_REFERENCE.value * (not is_calibrated)
            if i < sure:
                bits |= Flag.INCOMPLETE_OVERLAP.value
            else:
                bits |= Flag.IMPLAUSIBLE.value * _is_impossible(
                    (extinction[VALUE, i], extinction[ERROR, i]),
                    (backscatter[VALUE, i] if is_calibrated else np.nan, backscatter[ERROR, i]),
                )
        elif not lacking[i]:
            if np.isnan(air_depth[i]):
                bits |= Flag.NO_REFERENCE.value
            elif has_any and half[i] <= i < begun:
                bits |= Flag.OUTSIDE_RANGE.value | Flag.INCOMPLETE_OVERLAP.value
            else:
                bits |= Flag.NO_SIGNAL.value if complete[i] else Flag.FILTER_EDGE.value
        flag[i] = bits


@step
def _is_impossible(extinction: tuple[float, float], backscatter: tuple[float, float]) -> bool:
    """Whether either is negative, or light is lost with nothing there to scatter it."""
    margin, most = _IMPOSSIBLE * extinction[1], backscatter[0] + 2 * backscatter[1]
    is_negative = (extinction[0] < -margin) | (backscatter[0] < -_IMPOSSIBLE * backscatter[1])
    return is_negative | (extinction[0] > _MOST_OF_AEROSOL * (0.0 if most < 0 else most) + margin)


@step
def flag_reference(
    found: Found, air: Air, reference: Reference, raman: Array, sure: int, flag: Array
) -> bool:
    """Pass on to all bins what is wrong with the reference. Returns whether it is valid."""
    if not reference.is_calibrated:
        return False
    inside, valid = 0, found.valid
    for i in range(reference.bottom, reference.stop):
        inside |= flag[i] * (reference.weights[i] > 0)
    is_clean = reference.is_clean and inside & Flag.CLOUD.value == 0
    is_clean = is_clean and not _lacks_backscatter(found, air, reference.distance, raman, sure)
    bits = inside & Flag.BACKGROUND_SUSPECT.value | Flag.POOR_FIT.value * (not is_clean)
    for i in range(flag.size):
        flag[i] |= bits * valid[i]
    return is_clean


@step
def _lacks_backscatter(found: Found, air: Air, middle: float, raman: Array, sure: int) -> bool:
    """Whether the beam is dimmed by more than the backscatter explains, as from a hazy reference.

    It is judged from full overlap, or from the last cloud or gap, up to the reference's `middle`.
    """
    valid, backscatter, distance = found.valid, found.backscatter, air.distance
    last = valid.size - 1
    while last >= 0 and not (valid[last] and raman[NOISE, last] * (2 * LEAST_SNR) ** 2 <= 1):
        last -= 1
    start, most = sure, 0.0
    for i in range(sure, first_from(distance, middle)):
        if found.clouded[i] or (not valid[i] and i < last):
            start, most = i + 1, 0.0
        elif valid[i]:
            most += _MOST_OF_AEROSOL * (backscatter[VALUE, i] + backscatter[ERROR, i])
    if start == valid.size or not distance[start] < middle:
        return False
    of_air = found.false_slope * (distance[start] - middle) * air.cosine
    fall = np.log(raman[VALUE, start]) - SIGNIFICANT * np.hypot(raman[ERROR, start], of_air)
    return fall / 2 > (0.0 if most < 0 else most * air.bin_length)
