"""The kernel of `fernald`: overlap, cloud and reference, and then the inversion."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xlidar.aerosol.clean_air import CleanAir
from xlidar.aerosol.clouds import REACH, Clouds, find_clouds
from xlidar.aerosol.echo import echo_of
from xlidar.aerosol.fernald_profile import Given, Results, Rows, invert_profiles
from xlidar.aerosol.full_overlap import shortfall
from xlidar.aerosol.overlap import Overlap, on_bins
from xlidar.aerosol.reference_search import Window, clean_windows
from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import Optics
from xlidar.model.flags import Flag, flag_where
from xlidar.model.packed import Cropped
from xlidar.model.types import Array
from xlidar.uncertainty.profiles import Profiles

#: Cloud under this height is taken to be droplets, which have this lidar ratio at any size.
_LIQUID, _DROPLETS = 4e3, 18.0
#: A signal that may lack this share to the overlap is flagged.
_HARMLESS_SHORTFALL = 0.1


@dataclass(frozen=True)
class Settings:
    """The arguments of `fernald`, in SI units."""

    altitude: Array
    #: The reference window, or None to find one under `highest` that is `depth` deep.
    reference: slice | None
    highest: int
    depth: float
    clouds: bool
    cloud_lidar_ratio: float | None
    backscatter_ratio: float
    reference_uncertainty: float
    lidar_ratio_uncertainty: float


def retrieve(
    settings: Settings,
    signal: Profiles,
    distance: Array,
    optics: Optics,
    air: Column,
    overlap: Overlap,
    lidar_ratio: dict[str, Array],
    out: dict[str, Array],
) -> dict[str, Any]:
    """Aerosol backscatter and extinction. `lidar_ratio` is a value, a profile or an `aod`."""
    seen = slice(0, max(settings.highest, int(np.searchsorted(settings.altitude, REACH))))
    z, shape = settings.altitude[seen], (len(signal.value), seen.stop)
    clean = CleanAir.of(z, distance[:, seen], optics, air)
    to_ratio, height = clean.distance**2 / clean.echo, clean.distance * clean.cosine
    factor, first, sure = overlap.applied(z, clean.distance, signal.value, to_ratio)
    correction, to_ratio = clean.correction * factor, to_ratio * factor
    signal = _with_doubt(signal, overlap, settings.altitude, clean.distance, to_ratio, first, sure)
    clouds = find_clouds(z, signal, clean, correction) if settings.clouds else Clouds.none(shape)

    z = z[: settings.highest]
    if settings.reference is None:
        windows = clean_windows(signal, z, height, settings.depth, clouds, to_ratio)
    else:
        none = Window(np.zeros((1, 1), int), np.zeros((1, 1), int), np.zeros((1, 1)))
        low, high = none.low + settings.reference.start, none.high + settings.reference.stop
        windows = Window(low, high, none.hidden), none
    cloud_ratio = np.where(height < _LIQUID, _DROPLETS, np.nan)
    if settings.cloud_lidar_ratio is not None:
        cloud_ratio = np.full((1, seen.stop), settings.cloud_lidar_ratio)
    unknown = np.full((1, 1), np.nan)
    ratio = (
        on_bins(z, **lidar_ratio) if "table" in lidar_ratio else lidar_ratio.get("value", unknown)
    )
    aod = [lidar_ratio.get(name, unknown) for name in ("aod", "aod_uncertainty")]
    limits = [first, sure, *(end for window in windows for end in (window.low, window.high))]
    numbers = [clean.cosine, *aod, *(window.hidden for window in windows)]
    invert_profiles(
        echo_of(signal, correction, seen.stop),
        echo_of(signal, to_ratio, seen.stop),
        Rows(
            *(clean.distance, clean.backscatter, clean.air_depth, clouds.inside),
            *(clouds.with_fringe(z[1] - z[0]), cloud_ratio),
            ratio.astype(float),
            np.hstack(np.broadcast_arrays(*limits)),
            np.hstack(np.broadcast_arrays(*numbers), dtype=float),
        ),
        Given(
            *(z, "aod" in lidar_ratio, settings.backscatter_ratio),
            *(settings.reference_uncertainty, settings.lidar_ratio_uncertainty),
        ),
        out=Results.of(out),
    )
    return {"molecular_attenuated_backscatter": Cropped(clean.echo, seen)}


def _with_doubt(
    signal: Profiles,
    overlap: Overlap,
    z: Array,
    distance: Array,
    to_ratio: Array,
    first: Array,
    sure: Array,
) -> Profiles:
    """The signal with the error that its overlap may have."""
    if (sure > first).any():
        doubt = shortfall(distance, signal.value, to_ratio, first, sure)
        flag = signal.flag | flag_where(doubt > _HARMLESS_SHORTFALL, Flag.INCOMPLETE_OVERLAP)
        signal = replace(signal, flag=flag)
    elif (stated := overlap.relative_error(z)) is not None:
        doubt = stated
    else:
        return signal
    return replace(signal, errors={**signal.errors, "overlap": doubt * signal.value})
