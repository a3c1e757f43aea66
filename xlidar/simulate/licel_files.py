"""Simulated counts as the files of a Licel transient recorder."""

import os
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.types import Data

_PREFIX = "simulated-"
_BITS = 12
_POLARIZATIONS = {"parallel": "p", "cross": "s"}
_PLACE = ("station_altitude", "longitude", "latitude", "zenith_angle")
_NEEDED = ("time", "range", "shots", "duration", "wavelength", "detection", *_PLACE)


def write_licel(data: Data, folder: str | os.PathLike[str]) -> None:
    """Write simulated counts as Licel binary files, one for each profile.

    Use it to try `xlidar.open_raw` or a nightly job without a lidar. The files are no copy of
    the simulation: they lack its truth and pulse energy, and hold whole seconds (UTC) and whole
    nanometres. Counting channels become ``BC0``, ``BC1`` and so on, in their order, and analog
    ones ``BT0``, ``BT1``. The site is named "Simulated".

    Parameters
    ----------
    data
        The result of `rayleigh`, `raman` or `elastic` with noise, or some of its times.
    folder
        It is made if need be. It may hold only files of this function, so that simulated and
        measured files never mix. Those of the same times are replaced.

    Examples
    --------
    >>> import xlidar
    >>> night = xlidar.simulate.rayleigh(night_length="15 min")
    >>> xlidar.simulate.write_licel(night, "simulated")
    >>> dict(xlidar.open_raw("simulated").counts.sizes)
    {'time': 5, 'channel': 1, 'altitude': 1200}
    """
    counts = _recordable(data)
    starts = counts["time"].values - pd.to_timedelta(counts["duration"].values / 2, "s")
    starts = starts.round("s")
    if not starts.is_unique:
        raise LidarError("data has profiles under 1 s apart. Simulate a longer interval.")
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        others = sorted(one.name for one in folder.iterdir() if not one.name.startswith(_PREFIX))
        if others:
            raise LidarError(
                f"folder='{folder}' holds other files, such as {others[0]}. Give the simulated "
                "files a folder of their own."
            )
        for index, start in enumerate(starts):
            name, profile = f"{_PREFIX}{start:%Y%m%d-%H%M%S}.licel", counts.isel(time=index)
            body = b"".join(row.astype("<u4").tobytes() + b"\r\n" for row in profile.values)
            (folder / name).write_bytes(_header(name, start, profile) + body)
    except OSError as error:
        raise LidarError(
            f"Cannot write to folder='{folder}': {error.strerror}. Give another folder."
        ) from error


def _recordable(data: Data) -> xr.DataArray:
    """The counts in memory on ``(time, channel, altitude)``, if a recorder could hold them."""
    counts = data.get("counts") if isinstance(data, xr.Dataset) else data
    if not isinstance(counts, xr.DataArray) or not set(_NEEDED) <= set(counts.coords):
        raise LidarError("data holds no simulated counts. Give the result of xlidar.simulate.")
    counts = counts.expand_dims([dim for dim in ("time", "channel") if dim not in counts.dims])
    distance = np.atleast_1d(counts["range"].values)
    if set(counts.dims) != {"time", "channel", "altitude"} or not np.allclose(
        distance, distance[0] * (1 + 2 * np.arange(distance.size))
    ):
        raise LidarError(
            "data must have all its bins, and no further dimension. Select only times."
        )
    counts = counts.transpose("time", "channel", "altitude").compute()
    if counts.dtype.kind not in "iu" or ((counts < 0) | (counts >= 2**32)).any():
        raise LidarError(
            "data has counts that are not whole numbers from 0 to 2³² - 1, as a Licel file needs. "
            "Simulate with noise=True and a weaker signal, and write the counts as they come."
        )
    return counts.assign_coords(duration=counts["duration"].broadcast_like(counts["time"]))


def _header(name: str, start: pd.Timestamp, profile: xr.DataArray) -> bytes:
    shots, duration = int(profile["shots"]), float(profile["duration"])
    stop = start + pd.Timedelta(seconds=round(duration))
    place = " ".join(f"{float(profile[key]):g}" for key in _PLACE)
    lines = [
        name,
        f"Simulated {start:%d/%m/%Y %H:%M:%S} {stop:%d/%m/%Y %H:%M:%S} {place}",
        f"{shots:07d} {round(shots / duration):04d} 0000000 0000 {profile.sizes['channel']:02d}",
    ]
    bins, width = profile.sizes["altitude"], 2 * float(profile["range"][0])
    used = Counter[str]()
    for channel in profile:
        if channel["detection"].item() == "analog":
            volts = float(channel["millivolts_per_count"]) * (2**_BITS - 1) / 1e3
            kind, bits, level, letters = 0, _BITS, volts, "BT"
        else:
            kind, bits, level, letters = 1, 0, 0.0, "BC"
        label = channel["channel"].item() if "channel" in channel.coords else ""
        polarization = _POLARIZATIONS.get(label, "o")
        light = f"{1e9 * float(channel['wavelength']):05.0f}.{polarization}"
        lines.append(
            f"1 {kind} 1 {bins:05d} 1 0000 {width:g} {light} 0 0 00 000 {bits:02d} {shots:06d} "
            f"{level:.3f} {letters}{used[letters]}"
        )
        used[letters] += 1
    return "".join(f" {line:77}\r\n" for line in lines).encode() + b"\r\n"
