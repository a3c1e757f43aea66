"""Subtract what a recorder measures with the telescope covered."""

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import product
from xlidar.model.axes import is_ranged
from xlidar.model.errors import LidarError
from xlidar.model.flags import Flag, flag_where
from xlidar.model.instrument import coordinate_or, knows
from xlidar.model.types import Array
from xlidar.uncertainty.noise import pack
from xlidar.uncertainty.profiles import Profiles, profile_outputs

#: The noise of the dark is the same in every profile, so it does not average out over time.
_SOURCE = "systematic"


def subtract_dark(data: xr.Dataset, dark: xr.Dataset) -> xr.Dataset:
    """Take the mean dark signal of a shot, times the shots, off each profile."""
    if "altitude" not in data.dims:
        raise LidarError("dark= needs the width of the bins. Give bin_width=.")
    for one, which in ((data, "data"), (dark, "dark files")):
        if not knows(one, "shots"):
            raise LidarError(
                f"The {which} do not give their shots, to which dark= is scaled. Give those of "
                "one profile as shots=, which then holds for the dark files too."
            )
    dark = _matched(data, dark if "time" in dark.dims else dark.expand_dims("time"))
    counts = dark.variables["counts"].isel(altitude=slice(data.sizes["altitude"])).astype(float)
    shots = dark.variables["shots"]
    shots = shots.set_dims({"time": dark.sizes["time"], **shots.sizes})
    fired = counts.notnull() & (shots > 0)
    total = xr.Dataset(
        {"counts": counts.where(fired).sum("time", min_count=1)},
        {name: data.variables[name] for name in ("altitude", "detection") if name in data.coords},
    )
    if "time" in total.dims:
        raise LidarError("A channel changes its detection. Open its periods apart to use dark=.")
    inputs = {
        "counts": pack(data, "counts"),
        "dark": pack(total, "counts"),
        "shots": data.variables["shots"],
        "dark_shots": shots.where(fired).sum("time"),
    }
    fields = map_profiles(_subtract, inputs, profile_outputs("counts", [_SOURCE]))
    parameters = {"profiles": dark.sizes["time"], "shots": shots.sum("time")}
    return product(data, "counts", "subtract_dark", fields, parameters=parameters)


def _subtract(
    counts: Profiles, dark: Profiles, shots: Array, dark_shots: Array
) -> dict[str, Array]:
    share = np.where(shots > 0, shots / dark_shots, np.nan)
    value = counts.value - share * dark.value
    # Errors add with their signs. Mixed signs let this one, which is independent from bin to bin,
    # grow on average with the root of the number of bins summed.
    signs = np.where(np.random.default_rng(0).random(value.shape[1]) < 0.5, -1.0, 1.0)
    errors = {_SOURCE: share * np.sqrt(dark.variance) * signs}
    flag = counts.flag | dark.flag | flag_where(~(shots > 0), Flag.MISSING_DATA)
    return Profiles(value, counts.variance, errors, flag).fields("counts")


def _matched(data: xr.Dataset, dark: xr.Dataset) -> xr.Dataset:
    """The data's channels of the dark files, which must have been recorded alike."""
    labels, own = (np.ravel(coordinate_or(one, "channel", "").values) for one in (data, dark))
    if missing := [str(label) for label in labels if label not in own]:
        raise LidarError(
            f"The dark files have no channels {missing}. Give dark files of the same recorder, "
            "or leave those out of channels=."
        )
    if "channel" in dark.dims:
        dark = dark.sel(channel=data.variables["channel"].values)
    name = "range" if is_ranged(data) else "altitude"
    ours, theirs = (coordinate_or(one, name, np.nan).values for one in (data, dark))
    if theirs.size < ours.size or not np.allclose(ours, theirs.ravel()[: ours.size]):
        raise LidarError(
            f"The dark files have {theirs.size} bins out to {theirs.max():g} m, and the data "
            f"{ours.size} out to {ours[-1]:g} m. Give dark files with the settings of the data."
        )
    for label in labels:
        both = [one.sel(channel=label) if "channel" in one.dims else one for one in (data, dark)]
        if not (both[1].variables["shots"] > 0).any():
            raise LidarError(f"The dark files have no shots in {label}. Leave it out of channels=.")
        kinds = {kind for one in both for kind in np.ravel(coordinate_or(one, "detection", ""))}
        if len(kinds - {""}) > 1:
            raise LidarError(
                f"The data and the dark files have {label} as both analog and photon counting. "
                "Say which it is with detection=, or give dark files of the same recorder."
            )
        scales = [np.ravel(coordinate_or(one, "millivolts_per_count", np.nan)) for one in both]
        if np.isfinite(np.unique(np.concatenate(scales))).sum() > 1:
            raise LidarError(
                f"The data and the dark files have {label} at several input ranges, and the dark "
                "signal depends on the range. Open each range apart, with its own dark files."
            )
    return dark
