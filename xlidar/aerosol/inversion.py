"""The kernel of `fernald`: the two-component inversion, from a clean window downward.

With X the range-corrected signal, S the aerosol's lidar ratio and S_m the air's, the total
backscatter is ``Y / (Y_top / beta_top + 2 integral of S Y)``, where
``Y = X exp(2 integral of (S - S_m) beta_m)`` and both integrals run up to the window's top.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xlidar.aerosol.clean_air import CleanAir
from xlidar.aerosol.overlap import FURTHEST, Overlap, on_bins
from xlidar.aerosol.reference_search import clean_window
from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import Optics
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.packed import Cropped
from xlidar.model.sources import COVARIANCE
from xlidar.model.types import Array
from xlidar.numerics.running import cumulative_trapezoid, last_true, weighted_sum
from xlidar.uncertainty.downward import DownwardSum
from xlidar.uncertainty.profiles import Profiles

#: The lidar ratios between which one is sought.
_RATIOS = (3.0, 200.0)
_LEAST_SNR = 4.0
#: The length over which the extinction is averaged to fill in under the overlap; a gap to bridge.
_FILL_LENGTH, _MAX_GAP = 45.0, 300.0
#: How far the optical depth that is filled in under the overlap may be off.
_FILL_UNCERTAINTY = 0.25


@dataclass(frozen=True)
class Settings:
    """The arguments of `fernald`, in SI units."""

    altitude: Array
    #: The reference window, or None to find one under `highest` that is `depth` deep.
    reference: slice | None
    highest: int
    depth: float
    backscatter_ratio: float
    reference_uncertainty: float
    lidar_ratio_uncertainty: float


@dataclass(frozen=True)
class _Beam:
    """What the inversion needs whatever the lidar ratio. Unused bins hold zeros."""

    echo: Profiles
    air: CleanAir
    first: Array
    window: Array
    #: Half the length of each layer that is integrated.
    layers: Array
    #: Times the aerosol's extinction and summed, these give the vertical optical depth.
    column: Array
    #: The aerosol, relative to the air, that a window which was found may hold unseen.
    hidden: Array


@dataclass(frozen=True)
class _Solution:
    lidar_ratio: Array
    #: From X to Y; the exponent's share that is proportional to the lidar ratio; the denominator.
    gain: Array
    exponent: Array
    integral: DownwardSum
    denominator: Array
    backscatter: Array
    aod: Array

    @classmethod
    def of(cls, beam: _Beam, lidar_ratio: Array, backscatter_ratio: float) -> "_Solution":
        air = beam.air
        exponent = -2 * cumulative_trapezoid(lidar_ratio * air.backscatter, air.distance)
        gain = np.exp(exponent + 2 * air.air_depth)
        # In the window Y falls as the air does, dimmed as if all had the aerosol's lidar ratio.
        top = last_true(beam.window)
        exponent = exponent - np.take_along_axis(exponent, top, axis=1)
        used = np.flatnonzero(beam.window.any(axis=0))
        bins = slice(used[0], used[-1] + 1) if used.size else slice(0, 0)
        shape = (
            backscatter_ratio
            * air.backscatter[:, bins]
            * np.exp(backscatter_ratio * exponent[:, bins])
        )
        for_start = np.zeros(beam.window.shape)
        for_start[:, bins] = (
            beam.window[:, bins] * gain[:, bins] / weighted_sum(beam.window[:, bins], shape)
        )
        integral = DownwardSum.of(beam.layers, 2 * lidar_ratio * gain, for_start)
        denominator = integral(beam.echo.value)
        total = beam.echo.value * gain / denominator
        aod = weighted_sum(beam.column, lidar_ratio * (total - air.backscatter))
        return cls(lidar_ratio, gain, exponent, integral, denominator, total, aod)


def invert(
    settings: Settings,
    signal: Profiles,
    distance: Array,
    optics: Optics,
    air: Column,
    overlap: Overlap,
    lidar_ratio: dict[str, Array],
) -> dict[str, Any]:
    """Aerosol backscatter and extinction. `lidar_ratio` is a value, a profile or an `aod`."""
    bins = slice(0, settings.highest)
    z = settings.altitude[bins]
    clean = CleanAir.of(z, distance[:, bins], optics, air)
    echo = signal.cropped(bins).scaled(clean.distance**2 * np.exp(2 * clean.ozone_depth))
    factor, first = overlap.applied(z, clean.distance, echo.value / clean.echo)
    beam, measured = _beam(
        settings, echo.scaled(factor) if factor.size > 1 else echo, clean, first, z
    )
    if "aod" in lidar_ratio:
        ratio = _solved(beam, lidar_ratio["aod"], settings.backscatter_ratio)
    else:
        ratio = on_bins(z, **lidar_ratio) if "table" in lidar_ratio else lidar_ratio["value"]
    found = _Solution.of(beam, ratio, settings.backscatter_ratio)

    start = found.integral.start(beam.echo.value)
    noise = np.sqrt(beam.echo.variances_of_sum(found.integral.for_start)[0]) / start
    started = (start > 0) & (noise < 1 / _LEAST_SNR)
    index, top = np.arange(z.size), last_true(beam.window)
    valid = measured & started & (index >= beam.first) & (index <= top) & (found.denominator > 0)
    fields = _with_errors(settings, beam, found, valid, lidar_ratio.get("aod_uncertainty"))
    lowest = np.take_along_axis(clean.distance, np.minimum(first, z.size - 1), axis=1)
    whole = (
        started
        & (beam.first == first)
        & (lowest * clean.cosine <= FURTHEST)
        & np.isfinite(fields["aod"])
    )
    for name in ("aod", "aod_uncertainty", "aod_uncertainty_random"):
        fields[name] = np.where(whole, fields[name], np.nan)

    reason = np.where(index < beam.first, Flag.MISSING_DATA.value, Flag.NO_SIGNAL.value)
    reason = np.where(index < first, (Flag.OUTSIDE_RANGE | Flag.INCOMPLETE_OVERLAP).value, reason)
    reason = np.where((index > top) & (top >= 0), Flag.ABOVE_TOP.value, reason)
    no_ratio = np.isnan(ratio[:, :1] + clean.air_depth[:, -1:]) & (top >= 0)
    reason = np.where(
        no_ratio,
        (Flag.NO_REFERENCE | Flag.POOR_FIT).value
        if "aod" in lidar_ratio
        else Flag.NO_REFERENCE.value,
        reason,
    )
    flag = np.full(signal.value.shape, Flag.ABOVE_TOP.value, FLAG_DTYPE)
    flag[:, bins] = reason * (measured & ~valid) | echo.flag & ~Flag.DIMMED.value
    too_low = fields["aerosol_backscatter"] < -4 * fields["aerosol_backscatter_uncertainty"]
    flag[:, bins] |= flag_where(too_low, Flag.IMPLAUSIBLE)
    flag[:, bins] |= flag_where(~valid & (flag[:, bins] & EXPLAINS_NAN == 0), Flag.NO_SIGNAL)
    # The column's own flag: the cautions on its bins, or why it has no value.
    of_column = np.bitwise_or.reduce(
        flag[:, bins] * ((index >= first) & (index <= top)), axis=1, keepdims=True
    )
    of_column = np.where(
        whole,
        of_column & ~EXPLAINS_NAN,
        of_column | np.where(started, Flag.MISSING_DATA.value, Flag.NO_SIGNAL.value),
    )
    filled = (
        np.take_along_axis(fields["aerosol_extinction"], np.minimum(first, z.size - 1), 1) * lowest
    )
    of_column |= flag_where(
        np.abs(filled) * clean.cosine > np.maximum(fields["aod"] / 2, 0.02), Flag.INCOMPLETE_OVERLAP
    )
    blank = np.where(started, 0.0, np.nan)
    return {
        **{k: Cropped(v, bins) if v.shape[1] > 1 else v for k, v in fields.items()},
        "reference_bottom": z[beam.window.argmax(axis=1, keepdims=True)] + blank,
        "reference_top": z[top] + blank,
        "full_overlap": lowest + blank,
        "coverage": whole
        * (1 - lowest / np.take_along_axis(clean.distance, np.maximum(top, 0), 1)),
        "quality_flag": flag,
        "column_flag": of_column,
    }


def _beam(
    settings: Settings, echo: Profiles, air: CleanAir, first: Array, z: Array
) -> tuple[_Beam, Array]:
    """The beam, and which of its bins were measured."""
    index, step, measured = np.arange(z.size), z[1] - z[0], np.isfinite(echo.value)
    hidden = np.zeros((1, 1))
    if settings.reference is None:
        clean_echo = air.backscatter * np.exp(-2 * air.air_depth)
        low, high, hidden = clean_window(
            echo, clean_echo, air.distance * air.cosine, round(settings.depth / step)
        )
    else:
        low, high = np.array([[[settings.reference.start]], [[settings.reference.stop]]])
    window = (index >= np.maximum(low, first)) & (index < high) & measured
    top = last_true(window)
    if not measured.all():
        echo = echo.bridged(z, _MAX_GAP)
        present = np.isfinite(echo.value)
        first = np.maximum(first, last_true(~present & (index < top)) + 1)
        echo = echo.rearranged(lambda array: np.where(present, array, 0.0), flag=False)
    layers = np.diff(air.distance) / 2 * ((index[:-1] < top) & (index[:-1] >= first))
    column = np.zeros(measured.shape)
    column[:, :-1] = layers
    column[:, 1:] += layers
    # Under the first good bin, the extinction is taken to be that of the next few.
    few = max(round(_FILL_LENGTH / step), 1)
    near = np.minimum(first + np.arange(few), z.size - 1)
    filled = np.take_along_axis(air.distance, near[:, :1], axis=1) / few
    np.put_along_axis(column, near, np.take_along_axis(column, near, axis=1) + filled, axis=1)
    return _Beam(echo, air, first, window, layers, column * air.cosine, hidden), measured


def _solved(beam: _Beam, aod: Array, backscatter_ratio: float) -> Array:
    """The lidar ratio that gives this optical depth; NaN if none between `_RATIOS` does."""
    shape = (len(beam.window), 1)
    ends = [np.full(shape, np.log(ratio)) for ratio in _RATIOS]
    now, before, missed_before = (
        np.full(shape, np.log(40.0)),
        np.full(shape, np.nan),
        np.zeros(shape),
    )
    moving = np.isfinite(aod) & beam.window.any(axis=1, keepdims=True)
    for _ in range(40):
        missed = _Solution.of(beam, np.exp(now), backscatter_ratio).aod - aod
        moving = moving & (np.abs(missed) > 1e-7) & (ends[1] - ends[0] > 1e-4)
        if not moving.any():
            break
        ends = [np.where(missed < 0, now, ends[0]), np.where(missed < 0, ends[1], now)]
        # By secants, and by halves where a secant would leave what is known to hold the root.
        secant = now - missed * (now - before) / (missed - missed_before)
        trial = np.where((secant > ends[0]) & (secant < ends[1]), secant, (ends[0] + ends[1]) / 2)
        before, missed_before, now = now, missed, np.where(moving, trial, now)
    return np.where(np.abs(missed) < 1e-4, np.exp(now), np.nan)


def _with_errors(
    settings: Settings, beam: _Beam, found: _Solution, valid: Array, aod_uncertainty: Array | None
) -> dict[str, Array]:
    echo, total, ratio, integral = beam.echo, found.backscatter, found.lidar_ratio, found.integral
    inverse = 1 / found.denominator
    direct, through, start = found.gain * inverse, total * inverse, integral.start(echo.value)
    aerosol = np.where(valid, total - beam.air.backscatter, np.nan)
    errors = {
        source: error * direct - through * integral(error) for source, error in echo.errors.items()
    }
    own, shared = integral.variances(echo, integral.for_itself - found.gain / total.clip(1e-30))[0]
    own = np.where(total > 1e-30, own * through**2, echo.variance * direct**2)
    errors["shared_noise"] = np.sqrt(shared) * through
    errors["reference"] = through * start * np.hypot(settings.reference_uncertainty, beam.hidden)
    # The change for each relative change of the lidar ratio, through Y and through the integral.
    grown = echo.value * found.exponent
    moved = found.denominator - start + integral(grown) - integral.start(grown)
    by_ratio = total * found.exponent - through * moved

    weights = np.nan_to_num(beam.column * ratio)
    pull = weights * np.nan_to_num(through)
    of_echo = weights * np.nan_to_num(direct) - integral.for_itself * pull
    of_echo -= integral.for_below * (
        np.cumsum(pull, axis=1) - pull
    ) + integral.for_start * pull.sum(axis=1, keepdims=True)
    random, systematic = echo.variances_of_sum(of_echo)
    at_first = (
        np.take_along_axis(a, np.minimum(beam.first, total.shape[1] - 1), 1)
        for a in np.broadcast_arrays(aerosol * ratio, beam.air.distance)
    )
    unseen = _FILL_UNCERTAINTY * np.prod(list(at_first), axis=0) * beam.air.cosine
    systematic = (
        systematic + weighted_sum(weights, errors["reference"]) ** 2 + np.nan_to_num(unseen) ** 2
    )
    aod_by_ratio = found.aod + weighted_sum(weights, by_ratio)
    if aod_uncertainty is None:
        spread, random_spread = np.full((1, 1), settings.lidar_ratio_uncertainty), np.zeros((1, 1))
        aod_spreads = np.sqrt(random + systematic + (aod_by_ratio * spread) ** 2), np.sqrt(random)
        of_ratio = {"lidar_ratio": spread}
    else:
        spread = np.sqrt(random + systematic + aod_uncertainty**2) / np.abs(aod_by_ratio)
        random_spread = np.sqrt(random) / np.abs(aod_by_ratio)
        aod_spreads = aod_uncertainty + 0 * random, 0 * random
        # The ratio moves so as to undo whatever an error, or the noise, does to the optical depth.
        shifts = {s: weighted_sum(weights, e) for s, e in errors.items() if s != "shared_noise"}
        covariance = echo.covariance_with_sum(of_echo)
        noise = np.sqrt(weighted_sum(of_echo, covariance))
        shifts |= {
            "lidar_ratio": np.hypot(aod_uncertainty, np.nan_to_num(unseen)),
            "normalization": noise,
        }
        of_ratio = {source: -shift / aod_by_ratio for source, shift in shifts.items()}
        errors[f"normalization{COVARIANCE}"] = (
            covariance * direct - through * integral(covariance)
        ) / noise

    fields: dict[str, Array] = {}
    for name, sensitivity, scale in (
        ("aerosol_backscatter", by_ratio, None),
        ("aerosol_extinction", by_ratio + aerosol, ratio),
    ):
        moved_too = {s: errors.get(s, 0.0) + sensitivity * change for s, change in of_ratio.items()}
        result = Profiles(aerosol, own, errors | moved_too, echo.flag)
        fields |= (result if scale is None else result.scaled(scale)).fields(name, parts=False)
    del fields["quality_flag"]
    ratio = ratio + 0 * (aerosol if ratio.shape[1] > 1 else found.aod)
    return fields | {
        "aerosol_lidar_ratio": ratio,
        "aerosol_lidar_ratio_uncertainty": ratio * spread,
        "aerosol_lidar_ratio_uncertainty_random": ratio * random_spread,
        "aod": found.aod,
        "aod_uncertainty": aod_spreads[0],
        "aod_uncertainty_random": aod_spreads[1],
    }
