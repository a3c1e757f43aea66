"""The overlap function, from an elastic and a Raman channel."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.ansmann import Echoes, Estimate, Settings, held
from xlidar.aerosol.raman_aerosol import ANGSTROM, filtered
from xlidar.aerosol.raman_pair import Pair, half_widths
from xlidar.aerosol.reference_window import resolve_reference
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import all_in_si
from xlidar.model.axes import altitudes
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical, Window
from xlidar.numerics.running import cumulative_trapezoid, last_true, sum_from_top, weighted_sum
from xlidar.uncertainty.filtering import Filtering
from xlidar.uncertainty.profiles import profile_outputs

#: By this share the ratio of two sound channels may vary along the beam.
_UNLIKE = 0.015


@operation
def overlap_function(
    data: xr.Dataset,
    elastic: Any = None,
    *,
    raman: Any,
    lidar_ratio: Physical = "50 sr",
    smoothing: Any = None,
    angstrom_exponent: float = 1.0,
    reference: Window | None = None,
    ref: Any = None,
    ozone: Any = "standard",
    reference_uncertainty: Physical = 0.01,
    lidar_ratio_uncertainty: Physical = 0.2,
) -> xr.Dataset:
    """The share of the beam that the telescope sees (Wandinger and Ansmann 2002).

    The ratio of the two signals gives the backscatter free of the overlap. With a lidar ratio,
    that gives the aerosol's transmission. What else the Raman signal lacks is the overlap. Both
    channels must share one overlap. Use the sum of a clear night.

    Parameters
    ----------
    elastic, raman, angstrom_exponent, ref, ozone
        As in `raman_aerosol`.
    lidar_ratio, lidar_ratio_uncertainty
        Of the aerosol under the reference, and its relative uncertainty.
    smoothing
        As in `raman_aerosol`. By default a tenth of the range, and at least three bins.
    reference, reference_uncertainty
        A window of clean air in full overlap, as in `fernald`.

    Returns
    -------
    xarray.Dataset
        `overlap`, with uncertainties and flag, which is 1 from the window up; and
        `reference_bottom` and `reference_top`. `fernald` and `raman_aerosol` take it as `overlap`.
    """
    pair = Pair.of(data, "overlap_function", elastic, raman, ref, ozone)
    signal, z = pair.elastic, altitudes(pair.elastic)
    if smoothing is None:
        half, smoothed = (
            (np.arange(z.size) // 20).clip(1, max(round(500 / (z[1] - z[0])), 1)),
            "auto",
        )
    else:
        half, smoothed = half_widths(signal, smoothing)
    window, highest, depth, said = resolve_reference(signal, pair.air, reference, "2 km", "30 km")
    numbers = all_in_si(
        angstrom_exponent=(angstrom_exponent, ANGSTROM),
        reference_uncertainty=(reference_uncertainty, kinds.FRACTION),
    )
    ratio = all_in_si(
        lidar_ratio=(lidar_ratio, kinds.LIDAR_RATIO),
        lidar_ratio_uncertainty=(lidar_ratio_uncertainty, kinds.FRACTION),
    )
    settings = Settings(z, half, window, highest, depth, True, backscatter_ratio=1.0, **numbers)
    fields = map_profiles(
        functools.partial(_overlap, settings, pair.air_doubts[0], **ratio),
        pair.inputs,
        {
            **profile_outputs("overlap", noise=True),
            **dict.fromkeys(("reference_bottom", "reference_top"), Output(())),
        },
    )
    coords, attrs = filtered(Filtering.of(pair.raman, "counts"), half)
    parameters = {**pair.record, "smoothing": smoothed, "reference": said, **ratio, **numbers}
    return product(
        signal,
        "counts",
        "overlap_function",
        fields,
        coords=coords,
        attrs=attrs,
        parameters=parameters,
    )


def _overlap(
    settings: Settings,
    of_air: float,
    lidar_ratio: float,
    lidar_ratio_uncertainty: float,
    **inputs: Any,
) -> dict[str, Array]:
    echoes = Echoes.of(settings, **inputs)
    air, z, inside = echoes.air, settings.altitude, echoes.window > 0
    bottom, calibrated = inside.argmax(axis=1, keepdims=True), echoes.is_calibrated()
    under, both = np.arange(z.size) < bottom, 1 + echoes.share
    elastic, raman = (one.relative(echoes.window) for one in (echoes.elastic, echoes.raman))
    known = echoes.strong & np.isfinite(echoes.elastic.mean) & (echoes.flag & EXPLAINS_NAN == 0)
    ratio = held(elastic.value / raman.value, known)

    def down_to(backscatter: Array) -> Array:
        integral = cumulative_trapezoid(lidar_ratio * backscatter * under, air.distance)
        return integral[:, -1:] - integral

    # The ratio holds a little of the transmission too, which a few rounds take out.
    depth = np.zeros((1, 1))
    for _ in range(4):
        total = ratio * np.exp(-(1 - echoes.share) * depth) * air.backscatter
        depth = down_to(total - air.backscatter)
    by_reference = both * down_to(total)
    by_bin = both * lidar_ratio * total * echoes.bin_length * (under & known)
    shared = raman.shared + _noise_of_transmission(echoes, by_reference, by_bin)
    of_reference = np.hypot(settings.reference_uncertainty, echoes.hidden)
    found = Estimate(raman.value**0, raman.noise, shared, raman.systematic).doubted(
        both * depth * lidar_ratio_uncertainty,
        by_reference * of_reference,
        of_air * (1 - air.distance / weighted_sum(echoes.window, air.distance)),
    )
    valid = calibrated & (known | ~under)
    fields = found.scaled(raman.value * np.exp(-both * depth)).fields("overlap", valid)
    for name, values in fields.items():
        fields[name] = np.where(valid & ~under, float(name == "overlap"), values)

    # Less backscatter than air has: the channels' overlaps differ, or the window is not clean.
    error = np.sqrt(elastic.variance + raman.variance + of_reference**2 + _UNLIKE**2)
    negative = under & known & (total / air.backscatter < 1 - 5 * error)
    flag = _flag(echoes, under, valid, calibrated)
    reach = 2 * np.where(negative, air.distance, 0.0).max(axis=1, keepdims=True)
    flag |= flag_where(valid & under & (air.distance < reach), Flag.IMPLAUSIBLE)
    blank = np.where(calibrated, 0.0, np.nan)
    ends = {"reference_bottom": z[bottom] + blank, "reference_top": z[last_true(inside)] + blank}
    return {**fields, **ends, "quality_flag": flag}


def _noise_of_transmission(echoes: Echoes, by_reference: Array, by_bin: Array) -> Array:
    """Its relative variance, from its change with the signals' ratio in the window and by bin."""
    of_window, of_bins = [], np.zeros((1, 1))
    for one in (echoes.elastic, echoes.raman):
        level = weighted_sum(echoes.window, one.signal.value)
        of_window.append(one.signal.variances_of_sum(echoes.window)[0] / level**2)
        of_bins = of_bins + one.signal.variance * one.signal.correlated_bins / one.mean**2
    elastic, raman = of_window
    # The Raman signal's window also scales the overlap itself, and the two errors add.
    of_scale = (elastic + raman) * by_reference**2 + 2 * raman * by_reference
    return of_scale + sum_from_top(np.nan_to_num(by_bin**2 * of_bins))


def _flag(echoes: Echoes, under: Array, valid: Array, calibrated: Array) -> Array:
    flag = np.where(under | ~calibrated, echoes.flag & ~Flag.DIMMED.value, 0).astype(FLAG_DTYPE)
    flag |= flag_where(~valid & (flag & EXPLAINS_NAN == 0), Flag.NO_SIGNAL)
    highest_cloud = last_true(echoes.cloud & (under | (echoes.window > 0)))
    flag |= flag_where(valid & (np.arange(under.shape[1]) <= highest_cloud), Flag.CLOUD)
    return flag | flag_where(valid & under & ~echoes.is_clean, Flag.POOR_FIT)
