"""The tables of each chain's steps."""

import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.station.draft.channels import (
    Channel,
    Choice,
    Signal,
    bin_height,
    dead_times,
    minutes_to_sum,
)
from xlidar.station.draft.lines import guess, key
from xlidar.station.notes import cause
from xlidar.station.settings import BLANK

NO_DEAD_TIME = "No dead time was found"


def _dead_time(data: xr.Dataset, signals: list[Signal]) -> list[str]:
    """One model for all counters, that of the first with a good fit, and a value for each."""
    counters = [one for one in signals if not one.high.analog]
    if not counters:
        return []
    model, values, notes, whys = "", {}, [], []
    for high, low in counters:
        fits, why = _fits(data, low, high)
        fits = [fit for fit in fits if model in ("", fit.dead_time.dead_time_model)]
        if low and fits and not fits[0].quality_flag:
            model = fits[0].dead_time.dead_time_model
            values[high.label] = f"{fits[0].dead_time.item() * 1e9:.2f} ns"
            notes.append(f"# From the ratio of {high.label} to {low.label}: {_described(fits)}.")
        else:
            whys.append(f"the fit is poor or unclear ({_described(fits)})" if fits else why)
    if not values:
        return [
            "",
            f"# {NO_DEAD_TIME}: {whys[0]}.",
            "# [correct_dead_time]",
            '# dead_time = "4 ns"',
        ]
    source, usual = next(iter(values.items()))
    if lacking := [one.high.label for one in counters if one.high.label not in values]:
        notes.append(f"# Not fitted, and taken to be that of {source}: {', '.join(lacking)}.")
    # A weak counter is taken to be like the strong one, as in the fit.
    each = {
        c.label: values.get(s.high.label, usual) for s in counters for c in s if c and not c.analog
    }
    return [
        "",
        *notes,
        "[correct_dead_time]",
        guess("dead_time", each if len(values) > 1 else usual, "fitted to one night"),
        guess("model", model, "the smaller misfit"),
    ]


def _fits(data: xr.Dataset, low: Channel | None, high: Channel) -> tuple[list[xr.Dataset], str]:
    """The estimates of a dead time, and why there may be none."""
    if low is None:
        return [], "only a weak or analog channel beside it could tell it"
    try:
        return dead_times(data, low, high), "the channels share too little signal"
    except LidarError as error:
        return [], cause(error).rstrip(".")


def _described(fits: list[xr.Dataset]) -> str:
    return "; ".join(
        f"{fit.dead_time.dead_time_model} {fit.dead_time.item() * 1e9:.2f} ns, "
        f"misfit {fit.misfit.item():.1f}"
        for fit in fits
    )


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
    pairs = [(low, high) for high, low in choice.signals if low]
    if not pairs:
        return []
    lows, highs = ([one.label for one in side] for side in zip(*pairs, strict=True))
    basis = "analog" if all(low.analog for low, _ in pairs) else "the weak channel"
    if len(pairs) == 1:
        return [
            "",
            "[glue]",
            guess("low", lows[0], basis),
            guess("high", highs[0], "the strong channel"),
        ]
    return [
        "",
        "# Each glued signal takes the label of its high channel.",
        "[glue]",
        guess("low", lows, basis),
        guess("high", highs, "the strong channels"),
    ]


def _rayleigh(data: xr.Dataset, choice: Choice) -> list[str]:
    return [
        *([] if choice.high.analog else ["", "[despike]"]),
        *_dead_time(data, choice.signals),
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
        *_dead_time(data, [Signal(choice.high)]),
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
    named = [guess("channel", choice.high.label, "the best elastic signal")] * (
        len(choice.signals) > 1
    )
    return [
        *_dead_time(data, choice.signals),
        *_sums(data, minutes_to_sum(data, choice.high, 9e3, 50), 60),
        *_glue(choice),
        "",
        "# Leaves out the profiles with low cloud, before they are summed.",
        "# [screen_clouds]",
        '# below = "6 km"',
        "",
        "[cloud_mask]",
        *named,
        "",
        "[fernald]",
        *named,
        guess("lidar_ratio", "50 sr", 'not from the data; or in its place aod = "an AERONET file"'),
    ]


#: The aerosol chain ends in [fernald], to which the overlap is added.
STEPS = {"rayleigh": _rayleigh, "raman": _raman, "aerosol": _aerosol}
