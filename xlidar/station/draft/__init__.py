"""A starting station file, from what the data show."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from xlidar.io.files.paths import Paths
from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError
from xlidar.model.instrument import knows
from xlidar.station.chain import Outcome, run_night
from xlidar.station.draft.channels import Channel, Choice, channels_of, choose
from xlidar.station.draft.overlap import overlap
from xlidar.station.draft.pairs import depolarization, raman_aerosol
from xlidar.station.draft.reading import NEEDED, SHIFTS, reading, refusal
from xlidar.station.draft.steps import NO_DEAD_TIME, STEPS
from xlidar.station.nights import IS_DARK, Night, find_nights
from xlidar.station.notes import noting, printable
from xlidar.station.settings import BLANK, CHAINS, parse_station

_MOST_PROFILES = 240
#: So many other channels are tried for aerosol, if the first gives no profile.
_MOST_RETRIES = 2


@dataclass(frozen=True)
class Draft:
    """The result of `draft`."""

    #: The station file, to be saved as UTF-8.
    text: str
    chain: str
    #: The labels of the main retrieval's channels, and lines on all that the night showed.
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
    files
        The raw files, as `paths` in `open_raw`.
    chain
        ``"rayleigh"``, ``"raman"`` or ``"aerosol"``. By default the signals decide.
    **options
        Those of `open_raw`, as text and numbers. They go into the file.

    Examples
    --------
    >>> import xlidar
    >>> xlidar.simulate.write_licel(xlidar.simulate.rayleigh(night_length="15 min"), "raw")
    >>> made = xlidar.station.draft("raw")
    >>> made.chain, made.channels, made.blanks
    ('rayleigh', ['BC0'], [])
    """
    chain = None if chain is None else one_of(chain, CHAINS, "chain")
    given = {name: value for name, value in options.items() if value is not None}
    notes: list[str] = []
    with noting(notes):
        nights, bad, unused = find_nights(files, given)
        night = _fullest(nights)
        samples = [_sample(night, _on_one_scale(night, grid)) for grid in night.grids(given)]
        blanks = [name for name in NEEDED if not all(knows(one, name) for one in samples)]
        channels = [channel for one in samples for channel in channels_of(_placed(one))]
        choice = choose(channels, chain)
    dark = [path for path, why in unused.items() if why == IS_DARK]
    seen = _Seen(files, given, nights, blanks, dark)
    made, serves = _drafted(seen, channels, choice)
    for _ in range(_MOST_RETRIES * (choice.chain == "aerosol")):
        if serves:
            break
        tried = [one.label for one in choice.used]
        channels = [
            replace(one, fault="it gave no profile") if one.label in tried else one
            for one in channels
        ]
        try:
            choice = choose([one for one in channels if not one.fault], "aerosol")
        except LidarError:  # no other channel is fit
            break
        other, serves = _drafted(seen, channels, choice)
        made = other if serves else made
    notes += made.warnings
    if bad:
        notes.append(f"Left out {len(bad)} bad file(s). The first: {bad[0]}")
    return replace(made, warnings=list(dict.fromkeys(notes)))


@dataclass(frozen=True)
class _Seen:
    """What holds whichever channels are chosen."""

    files: Paths
    given: dict[str, Any]
    nights: list[Night]
    #: What neither the files nor the options say of the station.
    blanks: list[str]
    dark: list[str]


def _drafted(seen: _Seen, channels: list[Channel], choice: Choice) -> tuple[Draft, bool]:
    """The file for a choice of channels, and False if its trial gave nothing."""
    notes: list[str] = []
    nights, night = seen.nights, _fullest(seen.nights)
    with noting(notes):
        table, options = reading(night, seen.given, seen.blanks, choice, seen.dark)
        data = choice.high.data
        if any(name in options and name not in seen.given for name in ("dark", *SHIFTS)):
            data = _placed(_sample(night, options))
        if options.get("divide_at") != seen.given.get("divide_at"):
            examined = night.files[len(night.files) // 2]
            nights = find_nights(seen.files, options)[0]
            night = _fullest([one for one in nights if examined in one.files] or nights)
        run = "day" if options.get("divide_at") == "midnight" else "night"
        found = [f"The {run} of {night.date} shows:", *(f"  {one}" for one in channels)]
        lines = [
            f"# Station file for 'xlidar process': the {choice.chain} chain.",
            "# Each table is a method of xlidar and each key one of its arguments; an empty table",
            "# runs with the defaults. Check each value that is marked as a guess.",
            *(f"# {line}" for line in found),
            *table,
            *STEPS[choice.chain](data, choice),
        ]
    if any(NO_DEAD_TIME in line for line in lines):
        found.append(f"{NO_DEAD_TIME}. Give the counter's in [correct_dead_time].")
    blanks = [line.split()[0] for line in lines if f'= "{BLANK}"' in line]
    if choice.chain == "aerosol":
        station = None if blanks else parse_station(_text(lines), Path.cwd())
        more, sentences = overlap(station, nights)
        lines += [*more, *raman_aerosol(data, choice), *depolarization(data, choice)]
        found += sentences
    text = _text(lines)
    trial = None if blanks else run_night(parse_station(text, Path.cwd()), night)
    if trial and trial.reason and len(choice.signals) > 1 and "[fernald]" not in trial.reason:
        made, serves = _drafted(seen, channels, replace(choice, raman=None, polarized=None))
        left_out = f"Raman and cross channels are left out, since with them: {trial.reason}"
        return replace(made, warnings=[*made.warnings, left_out]), serves
    notes += _doubts(trial, run) if trial else []
    used = [one.label for one in choice.used]
    return Draft(text, choice.chain, used, found, blanks, notes), not (trial and trial.reason)


def _on_one_scale(night: Night, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with that for a change of input range if the format takes it."""
    rescaled = {"rescale_analog": True} | options
    return options if refusal(night, rescaled) else rescaled


def _placed(data: xr.Dataset) -> xr.Dataset:
    """At sea level if the station's altitude is unknown, which is enough to compare channels."""
    if knows(data, "station_altitude"):
        return data
    placed: xr.Dataset = data.lidar.assign_instrument(station_altitude=0)
    return placed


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
