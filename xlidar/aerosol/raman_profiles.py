"""The kernel of `raman_aerosol`: extinction, backscatter, their ratio and their flags."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xlidar.aerosol.ansmann import (
    Assumed,
    backscatter_of,
    extinction_of,
    fall_of,
    false_slope,
    logarithm_of,
    ratio_of,
    share_of,
)
from xlidar.aerosol.echo import Echo, profile_of
from xlidar.aerosol.overlap import Overlap, on_bins
from xlidar.aerosol.raman_column import optical_depths
from xlidar.aerosol.raman_echoes import Rows, Settings, echoes_of, flag_of, prepared, relative
from xlidar.aerosol.raman_estimates import (
    ERROR,
    ROLES,
    VALUE,
    at,
    divided,
    error_of,
    put,
    unknown,
    write,
)
from xlidar.aerosol.raman_flags import SIGNIFICANT, clear_smoke, flag_bins, flag_reference
from xlidar.aerosol.raman_lines import MEAN, SIGNAL
from xlidar.aerosol.raman_near_range import (
    LEAST_OVERLAP,
    Found,
    doubt_extinction,
    near_range,
    rise_of,
)
from xlidar.model.flags import EXPLAINS_NAN
from xlidar.model.types import Array
from xlidar.numerics.compiled import bins, kernel, row, step
from xlidar.numerics.loops import moving_any

PROFILES = ("aerosol_extinction", "aerosol_backscatter", "aerosol_lidar_ratio", "backscatter_ratio")
OF_COLUMN = (
    *(f"aod{role}" for role in ROLES[:3]),
    *("cloud_optical_depth", "cloud_optical_depth_uncertainty", "coverage"),
    *("reference_bottom", "reference_top", "full_overlap"),
)


class Results(NamedTuple):
    """The arrays of the product. Each of the `PROFILES` has one for each of the `ROLES`."""

    profiles: tuple[tuple[Array, ...], ...]
    of_column: tuple[Array, ...]
    flag: Array
    column_flag: Array
    reference_valid: Array

    @classmethod
    def of(cls, out: Mapping[str, Array]) -> "Results":
        """From those of its variables."""
        return cls(
            tuple(tuple(out[name + role] for role in ROLES) for name in PROFILES),
            tuple(out[name] for name in OF_COLUMN),
            *(out[name] for name in ("quality_flag", "column_flag", "reference_valid")),
        )


def retrieve(
    settings: Settings, assumed: Assumed, overlap: Overlap, out: dict[str, Array], **inputs: Any
) -> dict[str, Array]:
    """Write all the fields of `raman_aerosol`. An overlap function is divided out first."""
    factor: Array | float = 1.0
    if overlap.levels is not None and overlap.table is not None:
        known = on_bins(settings.altitude, overlap.levels, overlap.table)
        factor = np.where(known > LEAST_OVERLAP, 1 / known, np.nan)
    if (doubt := overlap.relative_error(settings.altitude)) is not None:
        raman = inputs["raman"]
        inputs["raman"] = replace(raman, errors={**raman.errors, "overlap": doubt * raman.value})
    ranges = (overlap.full, overlap.further, overlap.nearest)
    stated = np.broadcast_arrays(*(np.atleast_2d(np.nan if r is None else r) for r in ranges))
    _retrieve_profiles(
        *prepared(settings, **inputs, factor=factor),
        np.hstack(stated, dtype=float),
        assumed,
        out=Results.of(out),
    )
    return {}


@kernel
def _retrieve_profiles(
    elastic: Echo, raman: Echo, rows: Rows, stated: Array, assumed: Assumed, out: Results
) -> None:
    z, half = rows.z, rows.half
    for p in range(len(out.flag)):
        signal, flag = profile_of(raman, p, z.size), flag_of(elastic, raman, p)
        echoes = echoes_of(
            profile_of(elastic, p, z.size), signal, elastic.of_background, flag, rows, p
        )
        air, reference, mean = echoes.air, echoes.reference, echoes.lines[SIGNAL, MEAN]
        is_calibrated, tilt = reference.is_calibrated, false_slope(air, assumed)
        begun, end = rise_of(mean, echoes.strong, row(rows.received, p), air.distance)
        fall = fall_of(echoes.lines, signal.roles, half)
        valid = _valid(fall, echoes.strong, echoes.complete, echoes.flag, begun)
        logarithm = logarithm_of(echoes.raman, valid)

        # A first look, as if in full overlap, tells smoke from cloud and finds the near range.
        extinction = extinction_of(fall, air, assumed, valid)
        ratio = ratio_of(echoes, assumed, logarithm, valid, 0, of_lines=False)
        backscatter, clouded = backscatter_of(ratio, air, assumed), moving_any(air.cloud, half)
        found = Found(half, extinction, backscatter, valid, clouded, is_calibrated, tilt)
        if clear_smoke(found, z, echoes.flag, air.cloud):
            extinction, clouded = (
                extinction_of(fall, air, assumed, valid),
                moving_any(air.cloud, half),
            )
            found = Found(half, extinction, backscatter, valid, clouded, is_calibrated, tilt)
        near = near_range(found, mean, air, end, row(stated, p))

        doubt_extinction(extinction, near, air, share_of(air, assumed.angstrom_exponent))
        ratio = ratio_of(echoes, assumed, logarithm, valid, near.first, of_lines=True)
        backscatter = backscatter_of(ratio, air, assumed)
        found = Found(half, extinction, backscatter, valid, clouded, is_calibrated, tilt)
        estimates = extinction, backscatter, _lidar_ratio(extinction, backscatter), ratio
        for k in range(len(estimates)):
            write(estimates[k], is_calibrated or k == 0, out.profiles[k], p)

        # The overlap function's error cancels in the ratio of the signals, but not in the fall.
        passed, air_depth = echoes.raman, row(rows.air_depth, p)
        if rows.of_overlap >= 0:
            passed = relative(signal, echoes.lines, reference, -1)
        flag_bins(found, echoes, air_depth, begun, near.sure, out.flag[p])
        is_valid = flag_reference(found, air, reference, passed, near.sure, out.flag[p])
        aod, cloud, coverage, bits = optical_depths(
            found, near, air, air_depth, reference, signal, passed, assumed, out.flag[p]
        )
        out.reference_valid[p, 0], out.column_flag[p, 0] = is_valid, bits
        blank, of_aod = 0.0 if is_calibrated else np.nan, 0 * error_of(aod)
        values = (
            aod.value + of_aod,
            error_of(aod) + of_aod,
            np.sqrt(aod.noise + aod.shared) + of_aod,
            cloud.value,
            error_of(cloud) + 0 * cloud.value,
            coverage,
            z[reference.bottom] + blank,
            z[reference.stop - 1] + blank,
            air.distance[near.first] if near.first < z.size else np.nan,
        )
        for k in range(len(values)):
            out.of_column[k][p, 0] = values[k]


@step
def _valid(fall: Array, strong: Array, complete: Array, flag: Array, begun: int) -> Array:
    """The bins that have a result."""
    valid = np.zeros(flag.size, np.bool_)
    for i in bins(begun, flag.size):
        is_measured = complete[i] & np.isfinite(fall[VALUE, i]) & (flag[i] & EXPLAINS_NAN == 0)
        valid[i] = strong[i] & is_measured
    return valid


@step
def _lidar_ratio(extinction: Array, backscatter: Array) -> Array:
    found = unknown(extinction.shape[1])
    for i in range(extinction.shape[1]):
        if backscatter[VALUE, i] > SIGNIFICANT * backscatter[ERROR, i]:
            put(found, i, divided(at(extinction, i), at(backscatter, i)))
    return found
