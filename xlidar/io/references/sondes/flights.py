"""Which rows of a table belong to one flight, and in which order."""

import itertools
from dataclasses import replace

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.io.references.sondes.sounding import Sounding, rough_altitude
from xlidar.model.types import Array

_BETWEEN_FLIGHTS = np.timedelta64(45, "m")
#: Two reports of one level of one flight differ by less, in K.
_MOST_DISAGREEMENT = 3.0


def flights(times: Array, *, in_any_order: bool) -> list[Array]:
    """The rows of each flight. Of several, a row without a time belongs to none."""
    rows = np.flatnonzero(~np.isnat(times))
    if in_any_order:
        rows = rows[np.argsort(times[rows], kind="stable")]
    jumps = np.flatnonzero(np.abs(np.diff(times[rows])) > _BETWEEN_FLIGHTS) + 1
    if not jumps.size:
        return [np.arange(times.size)]
    return [rows[start:stop] for start, stop in itertools.pairwise([0, *jumps, rows.size])]


def sorted_levels(sounding: Sounding) -> Sounding:
    """From the ground up: by pressure, and where that is missing by height."""
    level, height = rough_altitude(sounding.pressure), sounding.heights
    both = np.flatnonzero(np.isfinite(level + height))
    both = both[np.argsort(height[both])]
    shift = np.interp(height, height[both], (level - height)[both]) if both.size else 0
    level = np.where(np.isnan(level), height + shift, level)
    # Of two rows for one level the first stands, so the fuller one goes first.
    order = np.lexsort((np.isnan(sounding.pressure), height, level))
    measured = order[np.isfinite(sounding.temperature[order])]
    apart = np.abs(np.diff(sounding.temperature[measured])) > _MOST_DISAGREEMENT
    if (clash := apart & (np.diff(level[measured]) == 0)).any():
        first, second = sounding.temperature[measured][clash.argmax() :][:2]
        raise BadFileError(
            f"has both {first:.1f} K and {second:.1f} K at one level. Remove one of the rows, or "
            "if they are of two flights, give each its own file"
        )
    names = ("temperature", "pressure", "altitude", "geopotential_height")
    fields = {name: getattr(sounding, name) for name in names}
    return replace(sounding, **{k: v[order] for k, v in fields.items() if v is not None})
