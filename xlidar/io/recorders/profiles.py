"""Counts that a table or a MATLAB file has given whole, as a Dataset."""

import re
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.cells import plain
from xlidar.io.files.errors import BadFileError
from xlidar.model.errors import warn
from xlidar.model.types import Array
from xlidar.model.variables import attributes

_AN_END = re.compile(r"(?<![a-z])(start|begin|end|stop)|开始|起始|结束", re.IGNORECASE)


@dataclass(frozen=True)
class Profiles:
    """What has been read."""

    #: "counts" or "range_corrected_signal".
    name: str
    #: Floats along time, channel and bin. They are given up to the Dataset.
    counts: Array
    labels: Sequence[str]
    #: Altitude, height or range, and its rising values in metres.
    measure: str
    levels: Array
    #: Without them, one profile has no dimension of time, and several have one without dates.
    times: Array | None
    #: The dimensions and values of other coordinates.
    coords: Mapping[str, tuple[Any, Any]]

    def as_dataset(self) -> xr.Dataset:
        """With integers if all counts are there and whole."""
        import dask.array

        coords = {**self.coords, "channel": ("channel", self.labels)}
        if self.times is not None:
            ordered = np.sort(self.times).astype("M8[ms]")
            if (twice := ordered[1:][ordered[1:] == ordered[:-1]]).size:
                raise BadFileError(
                    f"has two profiles at {twice[0]} UTC. Give each a time of its own"
                )
            coords["time"] = ("time", self.times)
        if self.measure != "altitude":
            coords["station_altitude"] = ((), np.nan)
        counts = _whole(self.counts) if self.name == "counts" else self.counts
        # A name of its own spares dask from hashing every count.
        lazy = dask.array.from_array(counts, -1, name=f"counts-{uuid.uuid4().hex}")
        data = xr.Dataset(
            # `standardize` adds their attributes. To check given units, it would have to load pint.
            {self.name: (("time", "channel", self.measure), lazy)},
            {name: (*value, attributes(name)) for name, value in coords.items()}
            | {self.measure: (self.measure, self.levels, {"units": "m"})},
        )
        return data.isel(time=0) if self.times is None and len(counts) == 1 else data


def warn_unless_middle(heading: str) -> None:
    """Tell of times whose heading says that they are starts or ends."""
    if _AN_END.search(plain(heading)):
        warn(
            f"The times under {heading!r} are taken for the middle of each accumulation. "
            "Shift them by half its duration with assign_coords."
        )


def _whole(counts: Array) -> Array:
    """As integers in the same memory, if that changes none."""
    step = max(2**16 // counts[0].size, 1)
    parts = [counts[at : at + step] for at in range(0, len(counts), step)]
    if not all((np.rint(part) == part).all() and np.abs(part).max() < 2**53 for part in parts):
        return counts
    for part in parts:
        part.view(np.int64)[...] = part.astype(np.int64)
    return counts.view(np.int64)
