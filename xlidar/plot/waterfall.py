"""Perturbation profiles side by side, each at its time, so that phase fronts can be followed."""

import math

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import date2num

from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.plot.canvas import COLOURS, Canvas, along_axis, say_empty
from xlidar.plot.selection import along, in_order, parts, selected
from xlidar.plot.values import Values, companions

#: Of more profiles than this, every second, third and so on is drawn.
_MOST = 30


def draw(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw a panel for each channel."""
    altitudes(data[[name]])
    if along(data, name) != "time":
        raise LidarError("A waterfall needs profiles at several times. Leave kind out for one.")
    stride = math.ceil(data.sizes["time"] / _MOST)
    data = data.isel(time=in_order(data, "time")[::stride])
    panels = parts(selected(data, companions(name), ["channel"], ["time", "altitude"]), ["channel"])
    axes = canvas.axes(len(panels), (9, 4.5), stacked=True)
    return [
        line
        for ax, (_, part) in zip(axes, panels, strict=True)
        for line in _panel(ax, part, name, canvas)
    ]


def _panel(ax: Axes, data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    found = Values.of(data, name)
    bins = found.bins(with_noise=canvas.all_altitudes)
    km, days = altitudes(data)[bins] / 1e3, date2num(data["time"].values)  # type: ignore[no-untyped-call]
    step = np.median(np.diff(days))
    values = np.where(found.clear | canvas.all_altitudes, found.value, np.nan)[bins]
    usual = np.percentile(abs(found.value[found.clear]), 97) if found.clear.any() else 0
    per_step = float(f"{usual:.1g}") or 1.0
    lines: list[Artist] = []
    for day, profile, flag in zip(days, values.T, found.flag[bins].T, strict=True):
        x = day + profile * step / per_step
        lines.append(canvas.line(ax, x, km, "", flag, color=COLOURS[0], linewidth=0.9))
        ax.axvline(day, color="0.85", linewidth=0.5, zorder=0)
    if not found.clear.any():
        say_empty(ax)
    ax.margins(y=0)
    ax.autoscale_view()
    ax.set(xlim=(days[0] - 2 * step, days[-1] + 2 * step), ylabel="Altitude (km)")
    along_axis(ax, "time")
    # On a line of its own, which leaves the end of the first to the date.
    ax.set_xlabel(f"Time (UTC)\nThe step between profiles is a perturbation of {per_step:g} %")
    canvas.caption(ax, data)
    return lines
