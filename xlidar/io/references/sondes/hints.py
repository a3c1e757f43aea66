"""What the user says about a sonde's file."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Hints:
    """The arguments of `open_sonde`, which describes each, checked and in SI units."""

    columns: Mapping[str, str]
    units: Mapping[str, str]
    decimal: str | None
    geopotential: bool | None
    above: str | None
    station_altitude: float | None
    #: The latitude and the longitude, as far as they are given.
    place: Mapping[str, float]
    time: np.datetime64 | None
    max_time: float
    timezone: datetime.tzinfo | None
    site: str | None
