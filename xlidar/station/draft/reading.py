"""The table [open_raw]: what the files need, beyond the options that were given."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.urls import without_credentials
from xlidar.model.errors import LidarError
from xlidar.model.instrument import coordinate_or, knows
from xlidar.model.nights import solar_time
from xlidar.station.draft.channels import Choice
from xlidar.station.draft.lag import analog_lag
from xlidar.station.draft.lines import guess, key
from xlidar.station.nights import Night
from xlidar.station.notes import cause
from xlidar.station.settings import BLANK

#: What the retrievals need to know, and how to write it.
NEEDED = {
    "wavelength": 'such as "532 nm"',
    "latitude": "degrees north",
    "longitude": "degrees east",
    "station_altitude": 'above sea level, such as "375 m"',
}
#: The arguments of `open_raw` that move a channel's bins.
SHIFTS = ("apply_bin_shift", "bins_before_shot", "trigger_delay")
#: The mean cosine of the sun's hour angle: 1 at noon, and 0 for data around the clock.
_DAYTIME = 0.2
#: In m: the primary bin of a 20 MHz recorder.
_PRIMARY_BIN = 7.5


def reading(
    night: Night, given: dict[str, Any], blanks: list[str], choice: Choice, dark: Sequence[str]
) -> tuple[list[str], dict[str, Any]]:
    """The table's lines, and the arguments of `open_raw` that they stand for."""
    data, options, lines = choice.high.data, dict(given), ["", "[open_raw]"]
    used = data.sel(channel=choice.labels) if _is_named(data) else data

    def guessed(name: str, value: Any, basis: str) -> None:
        if name not in given and not refusal(night, options | {name: value}):
            options[name] = value
            lines.append(guess(name, value, basis))

    if _is_named(data):
        options["channels"] = labels = choice.labels
        is_chosen = len(labels) < len(given.get("channels", ())) or "channels" not in given
        lines.append(key("channels", labels, "guess: the best of those above" * is_chosen))
    lines += [key(name, value) for name, value in given.items() if name != "channels"]
    lines += [key(name, BLANK, NEEDED[name]) for name in blanks]
    is_timed = "timezone" in given or "format='mcs'" not in data.attrs.get("history", "")
    if not is_timed:
        lines.append(key("timezone", BLANK, 'of the clock, such as "Asia/Kolkata" or "UTC"'))
    elif "timezone" not in given:
        lines.append(guess("timezone", "UTC", "change it if the clock shows local time"))
    is_scaled = knows(used, "millivolts_per_count") and "rescale_analog" not in given
    if is_scaled and not refusal(night, options | {"rescale_analog": True}):
        options["rescale_analog"] = True
        lines.append(key("rescale_analog", True, "for nights in which the input range changes"))
    if is_timed and choice.chain != "rayleigh" and _is_daytime(night.open(options)):
        guessed("divide_at", "midnight", 'daytime data, if the time zone is right; else "noon"')
    if (shift := coordinate_or(used, "bin_shift", 0.0).fillna(0)).any():
        primary = min(_PRIMARY_BIN, round(float(np.median(np.diff(data.range))), 2))
        basis = (
            f"the header's lag is {shift.max().item():g} primary bins, which are 7.5 m at 20 MHz"
        )
        guessed("apply_bin_shift", f"{primary:g} m", f"{basis} and 3.75 m at 40 MHz")
    if options.keys().isdisjoint(SHIFTS) and (lags := _lags(choice))[0]:
        guessed("bins_before_shot", *lags)
    if dark and "dark" not in given:
        folder, doubt = _dark_folder(night, options, dark)
        if doubt:
            lines += [f"# Dark files were found, but {doubt}", f"# {key('dark', folder)}"]
        else:
            guessed("dark", folder, "from the folder's name; these files serve every night")
    for name in ("latitude", "longitude", "station_altitude"):
        if name not in given and name not in blanks:
            lines.append("# " + key(name, float(data[name].median()), "as in the files"))
    return lines, options


def _lags(choice: Choice) -> tuple[dict[str, int], str]:
    """Of each analog channel, and their basis. One that shows none gets the first one's."""
    pairs = [(low, high) for high, low in choice.signals if low and low.analog]
    found = {low.label: lag for low, high in pairs if (lag := analog_lag(low, high)) is not None}
    analog = [one.label for signal in choice.signals for one in signal if one and one.analog]
    lags = {label: found.get(label, next(iter(found.values()), 0)) for label in analog}
    basis = "the noise repeats that of the counter so many bins later"
    if found and (others := [label for label in lags if label not in found]):
        basis += f"; assumed for {', '.join(others)}"
    return {label: lag for label, lag in lags.items() if lag > 0}, basis


def _is_named(data: xr.Dataset) -> bool:
    return data.channel.dtype.kind == "U"


def _is_daytime(data: xr.Dataset) -> bool:
    if not knows(data, "longitude"):
        return False
    solar = solar_time(data).values
    day = (solar - solar.astype("datetime64[D]")) / np.timedelta64(1, "D")
    return bool(np.mean(-np.cos(2 * np.pi * day)) > _DAYTIME)


def _dark_folder(night: Night, options: Mapping[str, Any], files: Sequence[str]) -> tuple[str, str]:
    """A folder of dark files, and why it is not used, if it is not."""
    folders = sorted({path.removesuffix(Path(path).name).rstrip("/\\") for path in files})
    folder = folders[-1]
    shown = without_credentials(folder)
    if len(folders) > 1:
        return shown, f"in {len(folders)} folders, while one must serve every night."
    why = refusal(night, {**options, "dark": folder})
    return shown, why and f"do not fit: {why}"


def refusal(night: Night, options: Mapping[str, Any]) -> str:
    """Why the files cannot be opened so, if they cannot. Not every format takes every option."""
    try:
        night.open(options)
    except LidarError as error:
        return cause(error)
    return ""
