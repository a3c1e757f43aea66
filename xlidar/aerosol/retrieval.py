"""The kernel of `fernald`: overlap, cloud and reference, then the inversion and its flags."""

from dataclasses import replace
from typing import Any

import numpy as np

from xlidar.aerosol.clean_air import CleanAir
from xlidar.aerosol.clouds import REACH, Clouds, find_clouds
from xlidar.aerosol.inversion import Beam, Settings, inverted, solved
from xlidar.aerosol.overlap import FURTHEST, Overlap, at_bin, on_bins, shortfall
from xlidar.aerosol.rayleigh_fit import RayleighFit
from xlidar.aerosol.reference_search import Window, clean_windows
from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import Optics
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.packed import Cropped
from xlidar.model.types import Array
from xlidar.numerics.running import first_true, last_true, running_mean, weighted_sum
from xlidar.uncertainty.profiles import Profiles

#: Cloud under this height is taken to be droplets, which have this lidar ratio at any size.
_LIQUID, _DROPLETS = 4e3, 18.0
#: Haze often reaches up to a cloud under this height, and can then pass for clean air.
_HAZE_TOP = 6e3
#: A reference whose noise could hide so much aerosol, relative to the air, is flagged.
_MOST_HIDDEN = 0.15
#: Layers between the reference and this height are flagged if they hold this optical depth.
_TROPOSPHERE, _NEGLIGIBLE = 12e3, 0.02
#: A cloud's faint fringe reaches this far beyond its edges.
_FRINGE = 60.0
#: A signal that may lack this share to the overlap is flagged.
_HARMLESS_SHORTFALL = 0.1
#: A lidar that is blind up to this height may miss the whole boundary layer.
_BOUNDARY_LAYER = 1e3
_FAULTS = int(Flag.POOR_FIT | Flag.IMPLAUSIBLE | Flag.INCOMPLETE_OVERLAP | Flag.BACKGROUND_SUSPECT)


def retrieve(
    settings: Settings,
    signal: Profiles,
    distance: Array,
    optics: Optics,
    air: Column,
    overlap: Overlap,
    lidar_ratio: dict[str, Array],
) -> dict[str, Any]:
    """Aerosol backscatter and extinction. `lidar_ratio` is a value, a profile or an `aod`."""
    seen = slice(0, max(settings.highest, int(np.searchsorted(settings.altitude, REACH))))
    z = settings.altitude[seen]
    clean = CleanAir.of(z, distance[:, seen], optics, air)
    echo, molecular = (
        clean.corrected(signal.cropped(seen)),
        clean.backscatter * np.exp(-2 * clean.air_depth),
    )
    factor, first, sure = overlap.applied(z, clean.distance, echo.value / molecular)
    if factor.size > 1:
        echo = echo.scaled(factor)
    whole = echo.value / molecular
    if (sure > first).any():
        lacking = shortfall(whole, clean.distance, first, sure)
        flag = echo.flag | flag_where(lacking > _HARMLESS_SHORTFALL, Flag.INCOMPLETE_OVERLAP)
        echo = replace(echo, errors={**echo.errors, "overlap": lacking * echo.value}, flag=flag)
    elif (doubt := overlap.relative_error(z)) is not None:
        echo = replace(echo, errors={**echo.errors, "overlap": doubt * echo.value})
    clouds = find_clouds(z, echo, clean) if settings.clouds else Clouds.none(echo.value.shape)

    bins = slice(0, settings.highest)
    fields, flag, level = _under_ceiling(
        settings, echo.cropped(bins), clean.cropped(bins), clouds, (first, sure), lidar_ratio
    )
    flags = np.full(signal.value.shape, Flag.ABOVE_TOP.value, FLAG_DTYPE)
    flags[:, bins] = flag
    return {
        **{k: Cropped(v, bins) if v.shape[1] > 1 else v for k, v in fields.items()},
        "attenuated_backscatter_ratio": Cropped(whole / level, seen),
        "molecular_attenuated_backscatter": Cropped(clean.echo, seen),
        "quality_flag": flags,
    }


def _under_ceiling(
    settings: Settings,
    echo: Profiles,
    air: CleanAir,
    clouds: Clouds,
    overlap: tuple[Array, Array],
    lidar_ratio: dict[str, Array],
) -> tuple[dict[str, Array], Array, Array]:
    """The fields, their flag, and the level of the signal against clean air in the reference."""
    (first, sure), z = overlap, settings.altitude[: echo.value.shape[1]]
    index, measured = np.arange(z.size), np.isfinite(echo.value)
    height = air.distance * air.cosine
    ratio = echo.scaled(np.exp(2 * air.air_depth) / air.backscatter)
    cloud = clouds.widened(int(np.ceil(_FRINGE / (z[1] - z[0]))))[:, : z.size]
    if settings.reference is None:
        reference, over = clean_windows(ratio, z, height, settings.depth, clouds)
    else:
        ends = np.array([[[settings.reference.start]], [[settings.reference.stop]]])
        reference = Window(ends[0], ends[1], np.zeros((1, 1)))
        over = reference.where(np.zeros((1, 1), bool))
    cloud_ratio = np.where(height < _LIQUID, _DROPLETS, np.nan)
    if settings.cloud_lidar_ratio is not None:
        cloud_ratio = np.full((1, 1), settings.cloud_lidar_ratio)

    def beam_to(window: Window, first: Array) -> Beam:
        return Beam.of(z, echo, air, first, window.bins(z.size), window.hidden, cloud_ratio, cloud)

    beam = beam_to(reference, first)
    if "aod" in lidar_ratio:
        given = solved(beam, lidar_ratio["aod"], settings.backscatter_ratio)
    else:
        given = on_bins(z, **lidar_ratio) if "table" in lidar_ratio else lidar_ratio["value"]
    fields, valid, started = inverted(
        settings, beam, measured, given, lidar_ratio.get("aod_uncertainty")
    )
    bottom, top = beam.window.argmax(axis=1, keepdims=True), last_true(beam.window)
    fit = RayleighFit.of(ratio, beam.window, z)
    next_cloud = first_true(cloud & (index > top))
    deficit = fit.deficit(ratio, (index >= sure) & (index < bottom), z)
    above = (index > top) & (index < next_cloud)
    tests = fit.fields(np.maximum(deficit, fit.drop(ratio, above, z)))
    tests["reference_valid"] &= started & ~(cloud & beam.window).any(axis=1, keepdims=True)
    flag = echo.flag & ~Flag.DIMMED.value
    flag = flag | flag_where(valid & ~tests["reference_valid"], Flag.POOR_FIT)
    flag |= flag_where(valid & (reference.hidden > _MOST_HIDDEN), Flag.WEAK_SIGNAL)
    capped = (next_cloud < z.size) & (at_bin(height, next_cloud) < _HAZE_TOP)
    doubted = capped | (cloud & beam.window).any(axis=1, keepdims=True)
    flag |= flag_where(valid & (doubted | (index <= last_true(beam.cloud))), Flag.CLOUD)
    flag |= flag_where(valid & (index < last_true(~measured & (index < bottom))), Flag.GAP_FILLED)

    highest, cloudy = top, np.array([[bool(layers)] for layers in clouds.layers])
    beyond = RayleighFit.of(ratio, over.bins(z.size), z)
    _add_transmission(fields, fit, beyond, air, last_true(clouds.inside) > top)
    if over.high.any():
        upper = beam_to(over, top + 1)
        theirs, served, _ = inverted(settings, upper, measured & started, given, None)
        served &= index > top
        for name in (name for name, values in theirs.items() if values.shape[1] > 1):
            fields[name] = np.where(served, theirs[name], fields[name])
        flag |= flag_where(served & (index <= last_true(upper.cloud)), Flag.CLOUD)
        valid, highest = valid | served, np.maximum(top, last_true(served))

    reason = np.where(index < beam.first, Flag.MISSING_DATA.value, Flag.NO_SIGNAL.value)
    reason |= flag_where(cloudy & ~started, Flag.CLOUD)
    reason = np.where(index < first, (Flag.OUTSIDE_RANGE | Flag.INCOMPLETE_OVERLAP).value, reason)
    reason = np.where((index > highest) & (top >= 0), Flag.ABOVE_TOP.value, reason)
    unsolved = Flag.NO_REFERENCE | (Flag.POOR_FIT if "aod" in lidar_ratio else Flag(0))
    reason = np.where(
        np.isnan(given[:, :1] + air.air_depth[:, -1:]) & (top >= 0), unsolved.value, reason
    )
    flag |= (reason * (measured & ~valid)).astype(FLAG_DTYPE)
    flag |= flag_where(_too_low(fields, z), Flag.IMPLAUSIBLE)
    flag |= flag_where(~valid & (flag & EXPLAINS_NAN == 0), Flag.NO_SIGNAL)

    blank, lowest = np.where(started, 0.0, np.nan), at_bin(air.distance, first)
    fields |= {name: value + blank for name, value in tests.items() if value.dtype != bool}
    fields |= {
        "reference_valid": tests["reference_valid"],
        "reference_bottom": z[bottom] + blank,
        "reference_top": z[top] + blank,
        "full_overlap": lowest + blank,
        "full_overlap_uncertainty": at_bin(air.distance, sure) - lowest + blank,
    }
    _close_column(fields, flag, beam, first, started, cloudy)
    # The air over a layer may be too noisy for a reference, which then lies under the layer.
    excess = fit.excess(ratio, above & (height < _TROPOSPHERE), z)
    left_out = weighted_sum(excess, given * air.backscatter) * (z[1] - z[0])
    fields["column_flag"] |= flag_where(
        left_out > np.maximum(fields["aod_uncertainty"], _NEGLIGIBLE), Flag.LONG_GAPS
    )
    return fields, flag, fit.level + blank


def _too_low(fields: dict[str, Array], z: Array) -> Array:
    """Where backscatter is well below zero, and so is its mean over the bins around.

    One bin alone proves nothing: a count that is low by chance also understates its noise.
    """
    value, error = fields["aerosol_backscatter"], fields["aerosol_backscatter_uncertainty"]
    half = max(round(75 / (z[1] - z[0])), 2)
    around = running_mean(value, half) < -2 * np.sqrt(running_mean(error**2, half))
    return around & (value < -4 * error)


def _add_transmission(
    fields: dict[str, Array], under: RayleighFit, over: RayleighFit, air: CleanAir, cloudy: Array
) -> None:
    """Add the cloud above the reference, by how it dims the air over it; NaN if none is seen."""
    depth = air.cosine / 2 * np.log(under.level / over.level)
    # Real air differs from the model's by about 2 % between the two windows.
    error = air.cosine / 2 * np.sqrt(under.error**2 + over.error**2 + 0.02**2)
    name = "cloud_optical_depth"
    fields[name] = fields[name] + np.where(cloudy, depth, 0)
    error = np.hypot(fields[f"{name}_uncertainty"], np.where(cloudy, error, 0))
    fields[f"{name}_uncertainty"] = error + 0 * fields[name]


def _close_column(
    fields: dict[str, Array], flag: Array, beam: Beam, first: Array, started: Array, cloudy: Array
) -> None:
    """Give the optical depths their flag and coverage, and NaN where they have no value."""
    air, index, top = beam.air, np.arange(flag.shape[1]), last_true(beam.window)
    lowest = at_bin(air.distance, first)
    unseen = lowest * air.cosine > FURTHEST
    of_bins = np.bitwise_or.reduce(flag * ((index >= first) & (index <= top)), 1, keepdims=True)
    # Noise can make a small optical depth negative, but not together with a sign of a fault.
    high = lowest * air.cosine > _BOUNDARY_LAYER
    negative = fields["aod"] < np.where(
        high | (of_bins & _FAULTS != 0), 0, -3 * fields["aod_uncertainty"]
    )
    whole = started & (beam.first == first) & ~unseen & ~negative & np.isfinite(fields["aod"])
    why = np.where(started, Flag.MISSING_DATA.value, Flag.NO_SIGNAL.value)
    why |= flag_where(started & negative, Flag.IMPLAUSIBLE)
    why |= np.bitwise_or.reduce(flag, 1, keepdims=True) & Flag.CHANNELS_SWAPPED.value
    filled = np.abs(at_bin(fields["aerosol_extinction"], first)) * lowest * air.cosine
    guessed = started & (high | (filled > np.maximum(fields["aod"] / 2, 0.02)))
    fields["column_flag"] = (
        np.where(whole, of_bins & ~EXPLAINS_NAN, of_bins | why)
        | flag_where(guessed, Flag.INCOMPLETE_OVERLAP)
        | flag_where(cloudy, Flag.CLOUD)
    )
    fields["coverage"] = whole * (1 - lowest / at_bin(air.distance, top))
    for name in ("aod", "aod_uncertainty", "aod_uncertainty_random"):
        fields[name] = np.where(whole, fields[name], np.nan)
    for name in ("cloud_optical_depth", "cloud_optical_depth_uncertainty"):
        fields[name] = np.where(started & (beam.first == first), fields[name], np.nan)
