"""The range of full overlap, which is the instrument's, from the clearest of some nights."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from xlidar.model.flags import Flag
from xlidar.model.types import Array
from xlidar.station.chain import run_night
from xlidar.station.draft.lines import guess
from xlidar.station.nights import Night
from xlidar.station.settings import Station

_MOST_NIGHTS, _MOST_FILES = 5, 240
#: The share of the profiles that count as the clearest. The very lowest may owe it to noise.
_CLEAREST = 0.25
_UNKNOWN = [
    "# The overlap was not estimated, so each profile finds its own, which haze can spoil.",
    '# full_overlap = "500 m"',
    '# full_overlap_uncertainty = "100 m"',
]


def overlap(station: Station | None, nights: Sequence[Night]) -> tuple[list[str], str]:
    """The lines for [fernald], and a sentence on what was found.

    Haze that thickens upward makes the signal rise on where the overlap is already complete.
    So the profiles in which it stops rising lowest tell most.
    """
    if station is None:
        return _UNKNOWN, "To estimate the overlap, run init again with what is to be filled in."
    tables = {name: given for name, given in station.tables.items() if name != "cloud_mask"}
    station = dataclasses.replace(station, tables=tables)
    spread = np.unique(np.linspace(0, len(nights) - 1, _MOST_NIGHTS).round().astype(int))
    found = [one for index in spread if (one := _rises(station, nights[index])).size]
    if not found:
        return _UNKNOWN, "The overlap could not be estimated. Set full_overlap in [fernald]."
    rises = np.concatenate(found)
    clearest = rises[rises[:, 1] <= np.quantile(rises[:, 1], _CLEAREST, method="lower")]
    full, level = np.median(clearest, axis=0)
    doubt = max(level - full, np.ptp(clearest[:, 0]) / 2)
    sure = (
        "One night cannot tell the instrument from its haze: give init several, with a clear one."
        if len(found) == 1
        else f"Night by night it stops at {', '.join(f'{one[:, 1].min():.0f}' for one in found)} m."
    )
    sentence = (
        f"The overlap is complete at a range of {full:.0f} to {full + doubt:.0f} m, by the "
        f"clearest {len(clearest)} of {len(rises)} profile(s) in {len(found)} night(s)."
    )
    lines = [
        f"# {sentence}",
        "# The signal's steep rise ends at the first range, and it stops rising at the second.",
        f"# {sure}",
        guess("full_overlap", f"{np.floor(full):.0f} m", "a measured value is better"),
        guess("full_overlap_uncertainty", f"{doubt:.0f} m", "it enters that of the optical depth"),
    ]
    return lines, f"{sentence} {sure}" if len(found) == 1 else sentence


def _rises(station: Station, night: Night) -> Array:
    """A row for each profile without low cloud: where the steep rise ends, and where any does."""
    start = max(len(night.files) - _MOST_FILES, 0) // 2
    part = dataclasses.replace(night, files=night.files[start : start + _MOST_FILES])
    product = run_night(station, part).products.get("fernald")
    if product is None:
        return np.empty((0, 2))
    full = product.full_overlap.values.ravel()
    rises = np.c_[full, full + np.ravel(product.get("full_overlap_uncertainty", 0))]
    is_clear = product.column_flag.values.ravel() & Flag.CLOUD.value == 0
    kept: Array = rises[is_clear & np.isfinite(rises).all(axis=1)]
    return kept
