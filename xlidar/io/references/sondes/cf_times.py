"""When a profile in a netCDF file was begun."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.table_times import times_of
from xlidar.io.references.sondes.fills import is_mark
from xlidar.io.references.sondes.sounding import NO_TIME

_ATTRIBUTES = ("launch_time", "release_time", "launch_datetime", "time_coverage_start")
#: The epochs that xarray reads rightly. It passes over "BJT", and takes "UTC+8" for 8 hours west.
_PLAIN_EPOCH = re.compile(r"(\d{4}|1)-\d\d?-\d[-+T:.\d ]*(Z|UTC|GMT)?", re.IGNORECASE)


def launch_time(time: xr.Variable | None, attrs: Mapping[str, Any]) -> tuple[np.datetime64, str]:
    """By the time variable, else a global attribute; and why it is lost, if the file has one."""
    lost = ""
    if time is not None:
        units = str(time.attrs.get("units", ""))
        known = time.values[~is_mark(time.values) & (np.abs(time.values) < 1e30)]
        if known.size and (found := _decoded(known.min(), units, time.attrs)) is not None:
            return found, ""
        lost = f"has no clear date and zone in its time variable, whose units are {units!r}"
    texts = {key.lower(): str(value).strip() for key, value in attrs.items()}
    for key in (key for key in _ATTRIBUTES if key in texts):
        try:
            return times_of([texts[key]], None)[0].astype("M8[ms]"), ""
        except BadFileError:
            lost = f"has no clear date and zone in {key}, {texts[key][:40]!r}"
    return NO_TIME, lost


def _decoded(value: float, units: str, attrs: Mapping[str, Any]) -> np.datetime64 | None:
    step, _, epoch = units.strip().partition(" since ")
    if not _PLAIN_EPOCH.fullmatch(epoch.strip()):
        try:
            units = f"{step} since {times_of([epoch.strip()], None)[0].astype('M8[ms]')}"
        except BadFileError:
            return None
    described = {"units": units, "calendar": str(attrs.get("calendar", "standard"))}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of what gives no datetime64, which is seen below
            time = xr.coders.CFDatetimeCoder().decode(xr.Variable((), value, described)).values
    except (ValueError, OverflowError, TypeError, ImportError):
        return None
    if time.dtype.kind != "M":
        return None
    return np.datetime64((time + np.timedelta64(500, "us")).astype("M8[ms]")[()], "ms")
