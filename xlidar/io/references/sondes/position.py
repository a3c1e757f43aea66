"""Where a sonde was released, from angles in any units and spelling."""

import re
from collections.abc import Mapping

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.io.references.sondes.fills import unmarked
from xlidar.model.types import Array

AXES = ("latitude", "longitude")

_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])|弧度", re.IGNORECASE)
_DEGREES = re.compile(r"deg|°|(?<![纬经])度", re.IGNORECASE)
_FORWARDS = re.compile(r"(?i:north|east|(?<![a-z])[ne](?![a-z]))|[北东]")
_BACKWARDS = re.compile(r"(?i:south|west|(?<![a-z])[sw](?![a-z]))|[南西]|deg(rees?)?[SW]\b")
_PART = r"[0-9]{1,2}(?:[.,][0-9]+)?(?![0-9])"
#: Decimal degrees, or degrees, minutes and seconds. Any sign may stand for a garbled degree sign.
ANGLE = (
    r"(?P<before>[NSEW] ?)?(?P<sign>[-+]?)"
    rf"(?:(?P<whole>[0-9]{{1,3}})[°度: ] ?(?P<minutes>{_PART})"
    rf"(?:['\u2032分: ] ?(?P<seconds>{_PART}))?|(?P<plain>[0-9]+(?:[.,][0-9]*)?))"
    r"(?P<after> ?(?:[°度分秒?'\"\u2032\ufffdÂ]|deg(?:rees?)?_?)* ?"
    r"(?:(?:rad(?:ians?)?|north|south|east|west|[NSEW])(?![a-z]))?)"
)
_ANGLE = re.compile(ANGLE, re.IGNORECASE)


def written(text: str) -> tuple[float, str]:
    """The number in an angle such as ``12.5°S`` or ``12°30'``, and the words around it."""
    match = _ANGLE.fullmatch(text.strip())
    if match is None:
        return np.nan, ""
    parts = [match["whole"] or match["plain"], match["minutes"], match["seconds"]]
    size = sum(float(part.replace(",", ".")) / 60**at for at, part in enumerate(parts) if part)
    return -size if match["sign"] == "-" else size, f"{match['before'] or ''} {match['after']}"


def degrees(values: Array | float, units: str) -> Array:
    """Angles towards north or east, with NaN for fills."""
    angles = np.asarray(values, float)
    # -99.99 is a fill only as a latitude, which it cannot be.
    angles = np.where(np.abs(angles) <= 360, angles, unmarked(angles))
    if _RADIANS.search(units):
        angles = np.degrees(angles)
    if _FORWARDS.search(units) or not _BACKWARDS.search(units):
        return angles
    # Units of netCDF count backwards, but in "-12.5°S" the sign only repeats the letter.
    return -angles if re.fullmatch(r"(?i)degrees?_\w+", units) else -np.abs(angles)


def release_point(angles: Mapping[str, Array], height: Array | None = None) -> tuple[float, float]:
    """The lowest, else the first, position on a track. A longitude alone counts for nothing."""
    latitude, longitude = np.broadcast_arrays(
        *(np.ravel(angles.get(axis, np.nan)) for axis in AXES)
    )
    north = np.abs(latitude) <= 90
    both = north & (longitude >= -180) & (longitude <= 360)
    rows = np.flatnonzero(both if both.any() else north)
    if not rows.size:
        return np.nan, np.nan
    row = rows[0]
    if height is not None and height.size == latitude.size:
        levels = height[rows][np.isfinite(height[rows])]
        row = rows[-1] if levels.size and levels[0] - levels[-1] > np.ptp(levels) / 2 else row
    return float(latitude[row]), float(longitude[row]) if both[row] else np.nan


def refuse_bare_radians(place: tuple[float, float], units: str) -> None:
    """As degrees, all positions in radians lie in the open sea of the Gulf of Guinea."""
    latitude, longitude = place
    small = 0 < abs(latitude) <= np.pi / 2 and -np.pi <= longitude <= 2 * np.pi
    if small and not any(
        rule.search(units) for rule in (_DEGREES, _RADIANS, _FORWARDS, _BACKWARDS)
    ):
        raise BadFileError(
            f"has the position {latitude:g}, {longitude:g} without units, which may be radians. "
            "Pass latitude= and longitude= in degrees"
        )
