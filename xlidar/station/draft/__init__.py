"""A starting station file, from what the data show."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xlidar.io.files.paths import Paths
from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError
from xlidar.model.instrument import knows
from xlidar.station.chain import Outcome, run_night
from xlidar.station.draft.channels import channels_of, choose
from xlidar.station.draft.overlap import overlap
from xlidar.station.draft.reading import NEEDED, reading
from xlidar.station.draft.steps import STEPS
from xlidar.station.nights import IS_DARK, Night, find_nights
from xlidar.station.notes import noting, printable
from xlidar.station.settings import BLANK, CHAINS, parse_station

_MOST_PROFILES = 240


@dataclass(frozen=True)
class Draft:
    """The result of `draft`."""

    #: The station file, to be saved as UTF-8.
    text: str
    chain: str
    #: The labels of the channels that it uses, and lines on all that the night showed.
    channels: list[str]
    findings: list[str]
    #: The keys that are marked "FILL IN".
    blanks: list[str]
    warnings: list[str]


def draft(files: Paths, chain: str | None = None, **options: Any) -> Draft:
    """Draft a station file from the night with most files, as ``xlidar init`` does.

    If it has no blanks, it is tried on that night. Nothing is written.

    Parameters
    ----------
    chain
        ``"rayleigh"``, ``"raman"`` or ``"aerosol"``. By default the signals decide.
    **options
        Those of `open_raw`, as text and numbers. They go into the file.
    """
    chain = None if chain is None else one_of(chain, CHAINS, "chain")
    given = {name: value for name, value in options.items() if value is not None}
    notes: list[str] = []
    with noting(notes):
        nights, bad, unused = find_nights(files, given)
        night = _fullest(nights)
        samples = [_sample(night, {"rescale_analog": True} | grid) for grid in night.grids(given)]
        blanks = [name for name in NEEDED if not all(knows(one, name) for one in samples)]
        if "station_altitude" in blanks:  # enough to compare the channels
            samples = [one.lidar.assign_instrument(station_altitude=0) for one in samples]
        channels = [channel for one in samples for channel in channels_of(one)]
        choice = choose(channels, chain)
        dark = [path for path, why in unused.items() if why == IS_DARK]
        table, options = reading(night, given, blanks, choice, dark)
        if options.get("divide_at") != given.get("divide_at"):
            nights, examined = find_nights(files, options)[0], night.files[len(night.files) // 2]
            night = _fullest([one for one in nights if examined in one.files] or nights)
        run = "day" if options.get("divide_at") == "midnight" else "night"
        found = [f"The {run} of {night.date} shows:", *(f"  {one}" for one in channels)]
        lines = [
            f"# Station file for 'xlidar process': the {choice.chain} chain.",
            "# Each table is a method of xlidar and each key one of its arguments; an empty table",
            "# runs with the defaults. Check each value that is marked as a guess.",
            *(f"# {line}" for line in found),
            *table,
            *STEPS[choice.chain](choice.high.data, choice),
        ]
    open_keys = [line.split()[0] for line in lines if f'= "{BLANK}"' in line]
    if choice.chain == "aerosol":
        station = None if open_keys else parse_station(_text(lines), Path.cwd())
        more, sentence = overlap(station, nights)
        lines += more
        found.append(sentence)
    text = _text(lines)
    if not open_keys:
        notes += _doubts(run_night(parse_station(text, Path.cwd()), night), run)
    if bad:
        notes.append(f"Left out {len(bad)} bad file(s). The first: {bad[0]}")
    used = [one.label for one in choice.used]
    return Draft(text, choice.chain, used, found, open_keys, list(dict.fromkeys(notes)))


def _fullest(nights: list[Night]) -> Night:
    return max(nights, key=lambda one: len(one.files))


def _text(lines: list[str]) -> str:
    return "".join(f"{printable(line)}\n" for line in lines)


def _doubts(trial: Outcome, run: str) -> list[str]:
    """What the trial of the settings on one night has shown."""
    found = []
    if trial.reason:
        found.append(f"gives nothing: {trial.reason}")
    elif trial.cautions:
        found.append(f"has {', '.join(trial.cautions)}.")
    if "fernald" in trial.products and trial.products["fernald"].aod.sum() < 0:
        found.append("has a negative optical depth. The overlap may be complete further out.")
    return [f"With these settings that {run} {one}" for one in found]


def _sample(night: Night, given: dict[str, Any]) -> xr.Dataset:
    """The middle of a night, which is darkest, in memory."""
    data = night.open(given)
    if "altitude" not in data.coords:
        raise LidarError("The files do not say how long a bin is. Give bin_width=.")
    data = data.expand_dims([dim for dim in ("time", "channel") if dim not in data.dims])
    start = max(data.sizes["time"] - _MOST_PROFILES, 0) // 2
    return data.isel(time=slice(start, start + _MOST_PROFILES)).compute()
