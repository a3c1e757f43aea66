"""A starting station file, from what the data show."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xlidar.io.files.paths import Paths
from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError
from xlidar.model.instrument import knows
from xlidar.station.chain import Outcome, run_night
from xlidar.station.channels import (
    Channel,
    Choice,
    bin_height,
    channels_of,
    choose,
    dead_times,
    minutes_to_sum,
)
from xlidar.station.nights import Night, find_nights
from xlidar.station.notes import cause, noting, printable
from xlidar.station.settings import BLANK, CHAINS, parse_station

#: What the retrievals need to know, and how to write it.
_NEEDED = {
    "wavelength": 'such as "532 nm"',
    "latitude": "degrees north",
    "longitude": "degrees east",
    "station_altitude": 'above sea level, such as "375 m"',
}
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
        nights, bad, _ = find_nights(files, given)
        night = max(nights, key=lambda one: len(one.files))
        samples = [_sample(night, grid) for grid in night.grids(given)]
        blanks = [name for name in _NEEDED if not all(knows(one, name) for one in samples)]
        if "station_altitude" in blanks:  # enough to compare the channels
            samples = [one.lidar.assign_instrument(station_altitude=0) for one in samples]
        channels = [channel for one in samples for channel in channels_of(one)]
        choice = choose(channels, chain)
        data = choice.high.data
        found = [f"The night of {night.date} shows:", *(f"  {one}" for one in channels)]
        lines = [
            f"# Station file for 'xlidar process': the {choice.chain} chain.",
            "# Each table is a method of xlidar and each key one of its arguments; an empty table",
            "# runs with the defaults. The values are guesses, so check them.",
            *(f"# {line}" for line in found),
            *_reading(data, given, blanks, choice),
            *_STEPS[choice.chain](data, choice),
        ]
    text = "".join(f"{printable(line)}\n" for line in lines)
    open_keys = [line.split()[0] for line in lines if f'= "{BLANK}"' in line]
    if not open_keys:
        notes += _doubts(run_night(parse_station(text, Path.cwd()), night))
    if bad:
        notes.append(f"Left out {len(bad)} bad file(s). The first: {bad[0]}")
    used = [one.label for one in (choice.low, choice.high) if one]
    return Draft(text, choice.chain, used, found, open_keys, list(dict.fromkeys(notes)))


def _doubts(trial: Outcome) -> list[str]:
    """What the trial of the settings on one night has shown."""
    found = []
    if trial.reason:
        found.append(f"gives nothing: {trial.reason}")
    elif trial.cautions:
        found.append(f"has {', '.join(trial.cautions)}.")
    if "fernald" in trial.products and trial.products["fernald"].aod.sum() < 0:
        found.append("has a negative optical depth. Set full_overlap in [fernald].")
    return [f"With these settings that night {one}" for one in found]


def _sample(night: Night, given: dict[str, Any]) -> xr.Dataset:
    """The middle of a night, which is darkest, in memory."""
    data = night.open(given)
    if "altitude" not in data.coords:
        raise LidarError("The files do not say how long a bin is. Give bin_width=.")
    data = data.expand_dims([dim for dim in ("time", "channel") if dim not in data.dims])
    start = max(data.sizes["time"] - _MOST_PROFILES, 0) // 2
    return data.isel(time=slice(start, start + _MOST_PROFILES)).compute()


def _key(name: str, value: Any, comment: str = "") -> str:
    # JSON's strings, numbers and lists are also TOML's.
    text = json.dumps(value, ensure_ascii=False, default=str)
    text = "".join(one if one.isprintable() else f"\\U{ord(one):08X}" for one in text)
    return f"{name} = {text}" + (comment and f"  # {comment}")


def _reading(
    data: xr.Dataset, given: dict[str, Any], blanks: list[str], choice: Choice
) -> list[str]:
    lines = ["", "[open_raw]"]
    history = data.attrs.get("history", "")
    if data.channel.dtype.kind == "U":
        lines.append(_key("channels", [one.label for one in (choice.low, choice.high) if one]))
    lines += [_key(name, value) for name, value in given.items() if name != "channels"]
    lines += [_key(name, BLANK, _NEEDED[name]) for name in blanks]
    if "timezone" not in given and "format='mcs'" in history:
        lines.append(_key("timezone", BLANK, 'of the clock, such as "Asia/Kolkata" or "UTC"'))
    elif "timezone" not in given:
        lines.append(_key("timezone", "UTC", "assumed: change it if the clock shows local time"))
    for name in ("latitude", "longitude", "station_altitude"):
        if name not in given and name not in blanks:
            lines.append("# " + _key(name, float(data[name].median()), "as in the files"))
    return lines


def _dead_time(data: xr.Dataset, low: Channel | None, high: Channel) -> list[str]:
    if high.analog:
        return []
    why = "only a weak or analog channel beside it could tell it"
    if low is not None:
        try:
            fits, why = dead_times(data, low, high), "the channels share too little signal"
        except LidarError as error:
            fits, why = [], cause(error)
        found = [
            f"{fit.dead_time.dead_time_model} {fit.dead_time.item() * 1e9:.2f} ns, "
            f"misfit {fit.misfit.item():.1f}"
            for fit in fits
        ]
        if fits and not fits[0].quality_flag:
            return [
                "",
                f"# From the ratio of {high.label} to {low.label}: {'; '.join(found)}.",
                "[correct_dead_time]",
                _key("dead_time", f"{fits[0].dead_time.item() * 1e9:.2f} ns"),
                _key("model", fits[0].dead_time.dead_time_model),
            ]
        why = f"the fit is poor or unclear ({'; '.join(found)})" if fits else why
    return [
        "",
        f"# No dead time was found: {why}.",
        "# [correct_dead_time]",
        '# dead_time = "4 ns"',
    ]


def _sums(data: xr.Dataset, minutes: int, height: float) -> list[str]:
    return [
        "",
        "[integrate]",
        _key("time", f"{minutes} min", 'or "night"'),
        _key("altitude", f"{bin_height(data, height):.0f} m"),
        "",
        "[subtract_background]",
        "# By default from the highest fifth of the record; or window = [bottom, top].",
    ]


def _glue(choice: Choice) -> list[str]:
    if choice.low is None:
        return []
    low = _key("low", choice.low.label, "analog" if choice.low.analog else "the weak channel")
    return ["", "[glue]", low, _key("high", choice.high.label, "the strong channel")]


def _rayleigh(data: xr.Dataset, choice: Choice) -> list[str]:
    return [
        *([] if choice.high.analog else ["", "[despike]"]),
        *_dead_time(data, choice.low, choice.high),
        "",
        "# Masks profiles that cloud or a fault has spoilt.",
        "[screen]",
        *_sums(data, minutes_to_sum(data, choice.high, 55e3, 20), 300),
        *_glue(choice),
        "",
        "# [smooth]",
        '# window = "1.5 km"  # raises the top, and damps short waves',
        "",
        "[density]",
        '# bottom = "30 km"  # by default 25 km, or where the gate is open; raise it above aerosol',
        '# ref = "msis00"  # or the path of a sonde',
        "",
        "[temperature]",
        '# seed = "msis00"',
        "",
        "[gw_events]",
        _key("altitude", ["30 km", "60 km"]),
        "",
        "# [gw_spectrum]",
        "# [gw_energy]",
    ]


def _raman(data: xr.Dataset, choice: Choice) -> list[str]:
    assert choice.low is not None
    return [
        *_dead_time(data, None, choice.high),
        *_sums(data, minutes_to_sum(data, choice.high, 7e3, 200), 60),
        "",
        "[smooth]",
        _key("window", "600 m"),
        "",
        '# To use a saved calibration, delete this table and give calibration = "file.nc" below.',
        "[raman_calibration]",
        _key("sonde", BLANK, 'a path, such as "sondes/{night:%Y%m%d}.txt"'),
        _key("low", choice.low.label, "the low-J channel: nearer the laser's line, and stronger"),
        _key("high", choice.high.label),
        _key("pool", "1 h", "the sum around the launch; delete it if the sonde has no time"),
        "",
        "[raman_temperature]",
    ]


def _aerosol(data: xr.Dataset, choice: Choice) -> list[str]:
    return [
        *_dead_time(data, choice.low, choice.high),
        *_sums(data, minutes_to_sum(data, choice.high, 9e3, 50), 60),
        *_glue(choice),
        "",
        "[fernald]",
        _key("lidar_ratio", "50 sr", 'assumed; or in its place aod = "an AERONET file"'),
        _key("max_reference_altitude", "10 km", "under most cirrus, whose lidar ratio differs"),
        '# full_overlap = "500 m"  # by default, where the signal stops rising',
    ]


_STEPS = {"rayleigh": _rayleigh, "raman": _raman, "aerosol": _aerosol}
