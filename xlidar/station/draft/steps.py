"""The tables of each chain's steps."""

import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.station.draft.channels import Channel, Choice, bin_height, dead_times, minutes_to_sum
from xlidar.station.draft.lines import guess, key
from xlidar.station.notes import cause
from xlidar.station.settings import BLANK

NO_DEAD_TIME = "No dead time was found"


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
                guess(
                    "dead_time", f"{fits[0].dead_time.item() * 1e9:.2f} ns", "fitted to one night"
                ),
                guess("model", fits[0].dead_time.dead_time_model, "the smaller misfit"),
            ]
        why = f"the fit is poor or unclear ({'; '.join(found)})" if fits else why
    return [
        "",
        f"# {NO_DEAD_TIME}: {why}.",
        "# [correct_dead_time]",
        '# dead_time = "4 ns"',
    ]


def _sums(data: xr.Dataset, minutes: int, height: float) -> list[str]:
    return [
        "",
        "[integrate]",
        guess("time", f"{minutes} min", 'from the strength of the signal; or "night"'),
        guess("altitude", f"{bin_height(data, height):.0f} m", "usual for this chain"),
        "",
        "[subtract_background]",
        "# By default from the highest fifth of the record; or window = [bottom, top].",
    ]


def _glue(choice: Choice) -> list[str]:
    if choice.low is None:
        return []
    low = guess("low", choice.low.label, "analog" if choice.low.analog else "the weak channel")
    return ["", "[glue]", low, guess("high", choice.high.label, "the strong channel")]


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
        guess("altitude", ["30 km", "60 km"], "above aerosol, and under the noise"),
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
        guess("window", "600 m", "usual for this chain"),
        "",
        '# To use a saved calibration, delete this table and give calibration = "file.nc" below.',
        "[raman_calibration]",
        key("sonde", BLANK, 'a path, such as "sondes/{night:%Y%m%d}.txt"'),
        guess("low", choice.low.label, "low J: nearer the laser's line, and stronger"),
        guess("high", choice.high.label, "high J"),
        guess("pool", "1 h", "the sum around the launch; delete it if the sonde has no time"),
        "",
        "[raman_temperature]",
    ]


def _aerosol(data: xr.Dataset, choice: Choice) -> list[str]:
    return [
        *_dead_time(data, choice.low, choice.high),
        *_sums(data, minutes_to_sum(data, choice.high, 9e3, 50), 60),
        *_glue(choice),
        "",
        "# Leaves out the profiles with low cloud, before they are summed.",
        "# [screen_clouds]",
        '# below = "6 km"',
        "",
        "[cloud_mask]",
        "",
        "[fernald]",
        guess("lidar_ratio", "50 sr", 'not from the data; or in its place aod = "an AERONET file"'),
    ]


#: The aerosol chain ends in [fernald], to which the overlap is added.
STEPS = {"rayleigh": _rayleigh, "raman": _raman, "aerosol": _aerosol}
