"""Subtract what a recorder measures with the telescope covered."""

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import product
from xlidar.io.archive.settings import by_time_and_channel
from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.uncertainty.noise import pack
from xlidar.uncertainty.profiles import Profiles, profile_outputs

#: The noise of the dark is the same in every profile, so it does not average out over time.
_SOURCE = "systematic"


def subtract_dark(data: xr.Dataset, dark: xr.Dataset) -> xr.Dataset:
    """Take the mean dark signal of a shot, times the shots, off each profile."""
    _require_alike(data, dark)
    counts = dark.variables["counts"].isel(altitude=slice(data.sizes["altitude"])).astype(float)
    shots = dark.variables["shots"]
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
        "dark_shots": (fired * shots).sum("time"),
    }
    fields = map_profiles(_subtract, inputs, profile_outputs("counts", [_SOURCE]))
    parameters = {"profiles": dark.sizes["time"], "shots": shots.sum("time")}
    return product(data, "counts", "subtract_dark", fields, parameters=parameters)


def _subtract(
    counts: Profiles, dark: Profiles, shots: Array, dark_shots: Array
) -> dict[str, Array]:
    share = shots / dark_shots
    value = counts.value - share * dark.value
    # Errors add with their signs. Mixed signs let this one, which is independent from bin to bin,
    # grow on average with the root of the number of bins summed.
    signs = np.where(np.random.default_rng(0).random(value.shape[1]) < 0.5, -1.0, 1.0)
    errors = {_SOURCE: share * np.sqrt(dark.variance) * signs}
    return Profiles(value, counts.variance, errors, counts.flag | dark.flag).fields("counts")


def _require_alike(data: xr.Dataset, dark: xr.Dataset) -> None:
    ours, theirs = data.variables["range"].values, dark.variables["range"].values
    if theirs.size < ours.size or not np.allclose(ours, theirs[: ours.size]):
        raise LidarError(
            f"The dark files have {theirs.size} bins out to {theirs[-1]:g} m, and the data "
            f"{ours.size} out to {ours[-1]:g} m. Give dark files with the settings of the data."
        )
    for index, label in enumerate(data.channel.values):
        if not by_time_and_channel(dark, "shots")[:, index].sum() > 0:
            raise LidarError(f"The dark files have no shots in {label}. Leave it out of channels=.")
        both = [by_time_and_channel(one, "millivolts_per_count")[:, index] for one in (data, dark)]
        scales = np.unique(np.concatenate(both))
        if np.isfinite(scales).sum() > 1:
            raise LidarError(
                f"The data and the dark files have {label} at several input ranges, and the dark "
                "signal depends on the range. Open each range apart, with its own dark files."
            )
