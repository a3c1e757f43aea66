"""The low-J and the high-J signal, free of background and on a scale that lasts between nights."""

from typing import Any

import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.instrument import coordinate_or
from xlidar.model.packed import Packed
from xlidar.model.recognition import input_name
from xlidar.signal.counter import labels_of, per_shot, two_channels
from xlidar.signal.fitness import blanked, unfit_for_ratio
from xlidar.signal.subtract_background import without_background
from xlidar.uncertainty.noise import pack


def raman_pair(
    data: xr.Dataset, purpose: str, low: Any, high: Any
) -> tuple[xr.Dataset, dict[str, xr.Variable | Packed]]:
    """What describes the result, and the kernel's inputs `low`, `high` and `scale`.

    The `scale` takes the ratio of the counts to that of a shot each, in millivolts if analog.
    """
    input_name(data, purpose, "counts")
    if low is None or high is None:
        labels = labels_of(data)
        raise LidarError(
            f"{purpose} needs low and high, the labels of the channels nearer to and further from "
            f"the laser line. The data have {', '.join(map(repr, labels)) or 'no channels'}."
        )
    given = two_channels(data, low=low, high=high)
    unfit = unfit_for_ratio(*given, purpose)
    pair = [blanked(without_background(channel, purpose), unfit) for channel in given]
    by_channel = [name for name in data.coords if "channel" in data[name].dims and name != "shots"]
    inputs = {"low": pack(pair[0], "counts"), "high": pack(pair[1], "counts")}
    return pair[0].drop_vars(by_channel, errors="ignore"), {
        **inputs,
        "scale": per_shot(pair[0]) / per_shot(pair[1]),
    }


def distance_of(data: xr.Dataset) -> xr.Variable:
    """The range of each bin; failing that, its height over the station, or its altitude."""
    ground = coordinate_or(data, "station_altitude", 0.0).fillna(0.0)
    return data.variables.get("range", data.variables["altitude"] - ground)
