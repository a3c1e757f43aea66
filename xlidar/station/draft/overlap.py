"""The range of full overlap, which is the instrument's, from the clearest of some nights."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xlidar.aerosol.full_overlap import FURTHEST
from xlidar.station.chain import run_night
from xlidar.station.draft.lines import guess
from xlidar.station.nights import Night
from xlidar.station.settings import Station

_MOST_NIGHTS, _MOST_FILES = 5, 240
#: The share of the profiles that count as the clearest.
_CLEAREST = 0.25
#: Against the signal of clean air. Real air differs from the model's by 2 %, so only the overlap
#: can make a signal lower than the first. Above the second, haze can shape it as the overlap does.
_TOO_LOW, _HAZY = 0.98, 1.5
#: In m: an overlap that ends further out hides much of a boundary layer.
_FAR = 1e3
_UNKNOWN = [
    "# The overlap was not estimated, so each profile finds its own, which haze can spoil.",
    '# full_overlap = "500 m"',
    '# full_overlap_uncertainty = "100 m"',
]


class _Rise(NamedTuple):
    """What one profile shows of the overlap. Ranges are in m."""

    #: The peak of the near signal over that of clean air. Low cloud makes it large too.
    haze: float
    #: Where the steep rise ends, and how much further the signal still rises, at least a bin.
    full: float
    further: float


def overlap(station: Station | None, nights: Sequence[Night]) -> tuple[list[str], list[str]]:
    """The lines for [fernald], and sentences on what was found.

    Haze that thickens upward prolongs the signal's rise, and haze that thins cuts it short. So
    the profiles with least haze tell most.
    """
    if station is None:
        return _UNKNOWN, ["To estimate the overlap, run init again with what is to be filled in."]
    tables = {name: given for name, given in station.tables.items() if name != "cloud_mask"}
    station = dataclasses.replace(station, tables=tables)
    spread = np.unique(np.linspace(0, len(nights) - 1, _MOST_NIGHTS).round().astype(int))
    found = [one for index in spread if (one := _rises(station, nights[index]))]
    if not found:
        return _UNKNOWN, ["The overlap could not be estimated. Set full_overlap in [fernald]."]
    rises = sorted(rise for night in found for rise in night)
    clearest = np.array(rises[: int(np.ceil(_CLEAREST * len(rises)))])
    haze, full, further = np.median(clearest, axis=0)
    further = max(further, clearest[:, 1].max() - full)
    sentences = [
        f"The overlap is complete at a range of {full:.0f} to {full + further:.0f} m, by the "
        f"clearest {len(clearest)} of {len(rises)} profile(s) in {len(found)} run(s)."
    ]
    if len(found) > 1:
        sentences.append(f"Run by run it is {', '.join(f'{min(n).full:.0f}' for n in found)} m.")
    if haze > _HAZY:
        sentences.append(
            f"This is unsure: even there, haze makes the signal {haze:.1f} times that of clean "
            "air, and can move that range either way. Give init a clearer run."
        )
    elif len(found) == 1:
        sentences.append("One run cannot show how steady that is. Give init several.")
    if full > _FAR:
        sentences.append("The optical depth misses any haze that lies only under that range.")
    return [
        *(f"# {one}" for one in sentences),
        guess("full_overlap", f"{np.floor(full):.0f} m", "a measured value is better"),
        guess("full_overlap_uncertainty", f"{further:.0f} m", "how much further it may be"),
    ], sentences


def _rises(station: Station, night: Night) -> list[_Rise]:
    """One for each profile that has a reference."""
    start = max(len(night.files) - _MOST_FILES, 0) // 2
    part = dataclasses.replace(night, files=night.files[start : start + _MOST_FILES])
    product = run_night(station, part).products.get("fernald")
    if product is None:
        return []
    profiles = (product.isel(time=index) for index in range(product.sizes["time"]))
    return [_rise(one) for one in profiles if one.full_overlap.notnull()]


def _rise(profile: xr.Dataset) -> _Rise:
    full = profile.full_overlap.item()
    level = full + profile.full_overlap_uncertainty.item()
    distance, ratio = profile.range.values, profile.attenuated_backscatter_ratio.values
    near = (distance >= full - 1) & (distance <= max(FURTHEST, level + 1))
    if profile.reference_valid and (enough := near & (ratio >= _TOO_LOW)).any():
        full = distance[enough][0]
    haze = np.fmax.reduce(ratio[near], initial=0.0)
    return _Rise(haze, full, max(level - full, distance[1] - distance[0]))
