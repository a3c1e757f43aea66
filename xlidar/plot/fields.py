"""A quantity against altitude: a profile at one time, a time-height section over several."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xlidar.model.axes import altitudes, has_dates
from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.model.variables import VARIABLES
from xlidar.plot.canvas import Canvas, axis_label, say_empty, time_axis
from xlidar.plot.cells import altitude_edges, time_cells
from xlidar.plot.selection import channels, drawable, selected

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

#: The share of values, in per cent, that may pass each end of a colour scale.
_OUTLIERS = 1.0


@dataclass(frozen=True)
class Field:
    """How a quantity is shown."""

    cmap: str = "viridis"
    log: bool = False
    #: Zero lies in the middle of the scale.
    centred: bool = False
    percent: bool = False

    def draw(self, data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
        """Draw the profiles or the sections of a variable."""
        altitudes(data[[name]])
        dims = ["altitude", "channel", *(["time"] if has_dates(data) else [])]
        if "time" not in data[name].dims or data.sizes["time"] == 1:
            data = selected(data, [name, f"{name}_uncertainty"], dims)
            return self._profiles(data, name, canvas)
        parts = channels(selected(data, [name], dims))
        times = _in_order(data["time"].values)
        axes = canvas.axes(len(parts), (8, 4.5 if len(parts) == 1 else 3), stacked=True)
        return [
            self._section(ax, part.isel(time=times), name, canvas)
            for ax, (_, part) in zip(axes, parts, strict=True)
        ]

    def _values(self, variable: xr.DataArray) -> Array:
        values = variable.transpose("altitude", ...).values
        return drawable(values, log=self.log) * (100 if self.percent else 1)

    def _label(self, name: str) -> str:
        return axis_label(VARIABLES[name].long_name, "%" if self.percent else VARIABLES[name].units)

    def _profiles(self, data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
        (ax,) = canvas.axes(1, (5, 6))
        km = altitudes(data) / 1e3
        lines: list[Artist] = []
        for label, part in channels(data):
            values = self._values(part[name])
            line = canvas.line(ax, values, km, label)
            lines.append(line)
            if f"{name}_uncertainty" in part:
                spread = self._values(part[f"{name}_uncertainty"].broadcast_like(part[name]))
                low, high = values - spread, values + spread
                if self.log:  # a band that reaches zero ends just beyond the smallest value
                    low = np.maximum(low, np.fmin.reduce(values) / 2)
                ax.fill_betweenx(km, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
        if np.isnan(self._values(data[name])).all():
            say_empty(ax)
        elif self.log:
            ax.set_xscale("log")
        ax.margins(y=0)
        ax.autoscale_view()
        if self.centred:
            reach = np.abs(ax.get_xlim()).max()
            ax.set_xlim(-reach, reach, auto=None)
        ax.set(xlabel=self._label(name), ylabel="Altitude (km)")
        ax.grid(alpha=0.3)
        canvas.caption(ax, data)
        return lines

    def _section(self, ax: Axes, data: xr.Dataset, name: str, canvas: Canvas) -> Artist:
        values, km = self._values(data[name]), altitude_edges(altitudes(data)) / 1e3
        filled = np.flatnonzero(np.isfinite(values).any(axis=1))
        if filled.size:
            values, km = values[filled[0] : filled[-1] + 1], km[filled[0] : filled[-1] + 2]
        edges, columns = time_cells(data["time"].values)
        cells = np.full((len(values), edges.size - 1), np.nan)
        cells[:, columns] = values
        style = {"cmap": self.cmap, "rasterized": True, **canvas.style}
        if "norm" not in style:
            style = self._colour_scale(values[np.isfinite(values)]) | style
        mesh = ax.pcolormesh(edges, km, cells, **style)
        if filled.size:
            ax.figure.colorbar(mesh, ax=ax, label=self._label(name), extend="both", pad=0.02)
        else:
            say_empty(ax)
        time_axis(ax)
        ax.set_ylabel("Altitude (km)")
        canvas.caption(ax, data)
        return mesh

    def _colour_scale(self, values: Array) -> dict[str, Any]:
        if values.size == 0:
            return {}
        low, high = np.percentile(values, [_OUTLIERS, 100 - _OUTLIERS])
        if self.centred:
            high = max(-low, high) or 1.0
            low = -high
        return {"norm": "log" if self.log else "linear", "vmin": low, "vmax": high}


def _in_order(time: Array) -> Array:
    """The positions of the times in rising order."""
    if np.isnat(time).any() or np.unique(time).size < time.size:
        raise LidarError(
            "A section needs each profile at a time of its own, but times are missing or repeat. "
            "Use data.sel(time=data.time.notnull()).drop_duplicates('time')."
        )
    return np.argsort(time)
