"""A night's signal at full time resolution, cut down to what its quick-look can show."""

import contextlib
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.station.notes import cause, noting
from xlidar.station.settings import CHAINS, Station

#: The steps that mend each profile, and that the overview therefore comes after.
MENDING = ("despike", "correct_dead_time")
#: How far above the lowest bin the signal is shown, in m: beyond tropical cirrus, or the mesopause.
_TROPOSPHERE, _MIDDLE_ATMOSPHERE = 20e3, 110e3
#: Bins are summed until no more than so many are shown.
_ROWS = 600


@dataclass(frozen=True)
class Overview:
    """The signal of one channel."""

    #: The range-corrected signal; or the counts, if that cannot be had.
    signal: xr.Dataset
    clouds: xr.Dataset | None = None
    #: Why the counts are shown.
    remark: str = ""


def overviews(counts: xr.Dataset, station: Station, date: str) -> list[Overview]:
    """One for each channel. Nothing that goes wrong here is the night's fault, or warned of."""
    several = "channel" in counts.dims
    found = []
    for index in range(counts.sizes.get("channel", 1)):
        one = counts.isel(channel=index) if several else counts
        with noting([]):
            try:
                found.append(_overview(one, station, date))
            except Exception as error:
                every = max(one.sizes.get("altitude", 1) // _ROWS, 1)
                few = one.isel(altitude=slice(None, None, every), missing_dims="ignore")
                found.append(Overview(few.copy(deep=True), remark=cause(error)))
    return found


def _overview(counts: xr.Dataset, station: Station, date: str) -> Overview:
    is_high = any(step in station.tables for step in CHAINS["rayleigh"])
    z = altitudes(counts)
    top = z[0] + (_MIDDLE_ATMOSPHERE if is_high else _TROPOSPHERE)
    if (factor := int(np.ceil(np.count_nonzero(z <= top) / _ROWS))) > 1:
        counts = counts.lidar.integrate(altitude=factor * float(np.median(np.diff(z))))
        if "millivolts_per_count" in counts.coords:  # a voltage is the mean of the bins
            scale = counts.variables["millivolts_per_count"]
            counts = counts.assign_coords(millivolts_per_count=scale.copy(data=scale.data / factor))
    step = "subtract_background"
    arguments = station.arguments(step, date) if step in station.tables else {}
    counts = counts.lidar.subtract_background(**arguments)
    clouds = None
    if not is_high:
        with contextlib.suppress(LidarError):  # as for a channel that is not elastic
            clouds = counts.lidar.cloud_mask()[["cloud_base"]]
    signal = counts.sel(altitude=slice(None, top)).lidar.range_corrected()
    name = "range_corrected_signal"
    return Overview(signal[[name, f"{name}_uncertainty_random", "quality_flag"]], clouds)
