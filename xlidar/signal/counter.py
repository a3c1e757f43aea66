"""From counts to count rates, and the channels of a recorder."""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.axes import bin_spacing, has_dates
from xlidar.model.errors import LidarError, warn
from xlidar.model.instrument import coordinate_or, is_analog, knows, peek, require
from xlidar.model.recognition import steps_of
from xlidar.model.variables import LEVEL, SUMMED
from xlidar.physics.constants import SPEED_OF_LIGHT


def bin_length(data: xr.Dataset) -> xr.Variable:
    """The length of a bin along the beam, which is their spacing unless the data say otherwise."""
    return data.variables["bin_length"] if "bin_length" in data.coords else bin_spacing(data)


def shots_of(data: xr.Dataset) -> xr.Variable:
    """The shots in each profile, as far as they are known after xarray's sums; else NaN."""
    shots = data.variables.get("estimated_shots", coordinate_or(data, "shots", np.nan))
    return shots * data.variables[SUMMED].fillna(1) if SUMMED in data.coords else shots


def with_sure_shots(data: xr.Dataset, purpose: str) -> xr.Dataset:
    """For a step whose result goes with the shots: flag the profiles for which they are a guess.

    Data without shots are refused, in an error that names the step by `purpose`.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="6 min", shots=5000)
    >>> xlidar.extend.with_sure_shots(raw, "my_step").shots.values.tolist()
    [5000, 5000]
    """
    if "estimated_shots" in data.coords and not knows(data, "shots"):
        raise LidarError(
            f"{purpose} needs the shots, which xarray has dropped in combining the profiles. Sum "
            "with .lidar.integrate() instead, or give the shots that each profile now holds, "
            "with .lidar.assign_instrument(shots=...)."
        )
    require(data, purpose, "shots")
    if (shots := peek(data.variables["shots"])) is not None and not (shots > 0).any():
        raise LidarError(
            f"{purpose} needs the shots, but the data give 0 throughout. Give the right number, "
            "as in .lidar.assign_instrument(shots=5000)."
        )
    doubtful = coordinate_or(data, SUMMED, 1) != 1
    if "estimated_shots" in data.coords:
        doubtful = xr.Variable((), True)
        if not has_dates(data):  # no spacing tells how many profiles went in
            data = data.drop_vars("estimated_shots")
    if doubtful.chunks is None and doubtful.any():
        warn(
            f"{purpose} depends on the shots, but the profiles have been combined outside xlidar, "
            "which leaves the shots of one. The result rests on a guess, and is flagged RESAMPLED. "
            "Sum with .lidar.integrate() instead, or give the shots that each profile now holds, "
            "with .lidar.assign_instrument(shots=...), and for sliding windows of another program "
            "their seconds too, with .assign_coords(window_length=...)."
        )
    level = coordinate_or(data, LEVEL, np.nan)
    return data.assign_coords({LEVEL: level.where(level.notnull() | ~doubtful, 1.0)})


def exposure(data: xr.Dataset) -> xr.Variable:
    """The seconds for which a bin counted photons; NaN if analog, or if the shots are unknown."""
    seconds = shots_of(data) * (2 * bin_length(data) / SPEED_OF_LIGHT)
    return seconds.where(~is_analog(data))


def per_shot(data: xr.Dataset) -> xr.Variable:
    """The factor from summed counts to those of one shot, or to millivolts if analog."""
    millivolts = coordinate_or(data, "millivolts_per_count", 1.0).fillna(1.0)
    return millivolts / coordinate_or(data, "shots", 1.0)


def is_corrected(data: xr.Dataset) -> xr.Variable:
    """Whether each channel has been corrected for dead time."""
    return coordinate_or(data, "corrected_dead_time", 0.0) > 0


def linear_up_to(data: xr.Dataset, count_rate: float) -> xr.Variable:
    """The counts in a bin at this rate; NaN where no dead time is left to worry about."""
    if not (knows(data, "shots") or knows(data, "estimated_shots")) or "glue" in steps_of(
        data, "counts"
    ):
        return xr.Variable((), np.nan)
    return (exposure(data) * count_rate).where(~is_corrected(data))


def labels_of(data: xr.Dataset) -> list[Any]:
    """The labels of the channels, if the data have any."""
    return np.atleast_1d(data["channel"].values).tolist() if "channel" in data.coords else []


def channel_of(data: xr.Dataset, label: Any, argument: str) -> xr.Dataset:
    """The channel that an argument names."""
    labels = labels_of(data)
    if not np.isscalar(label) or labels.count(label) != 1:
        raise LidarError(
            f"{argument}={label!r} names none of the data's channels, which are "
            f"{', '.join(map(repr, labels)) or 'none'}. Give one of their labels."
        )
    return data.isel(channel=labels.index(label)) if "channel" in data.dims else data


def two_channels(data: xr.Dataset, **labels: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """The channels that two arguments name, such as `low` and `high`, in that order."""
    (first, one), (second, other) = labels.items()
    pair = channel_of(data, one, first), channel_of(data, other, second)
    if one == other:
        raise LidarError(f"{first} and {second} are both {one!r}. Name two different channels.")
    return pair
