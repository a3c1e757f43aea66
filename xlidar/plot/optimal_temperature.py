"""One profile of optimal estimation, with its kernels, its response and its residuals."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.plot.canvas import COLOURS, Canvas, legend, say_empty
from xlidar.plot.flagged import flags_of
from xlidar.plot.selection import parts, selected
from xlidar.plot.values import companions
from xlidar.uncertainty.estimates import FIT_DIMS

#: At most so many rows of the kernel are drawn.
_ROWS = 12
#: In km: so much is shown over the top of the profile.
_OVER_TOP = 15


def draw(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """A panel for each, as far as the product holds them."""
    if "altitude" not in data[name].dims:
        raise LidarError("An optimal estimate is drawn against altitude. Select no single one.")
    names = [*companions("air_temperature"), name, "prior_temperature"]
    names += ["averaging_kernel", "fit_residual"]
    data = selected(data, names, ["channel", *FIT_DIMS], ["altitude"])
    panels = canvas.fitting([one for one in _PANELS if one in data.data_vars])
    axes, km = canvas.axes(len(panels), (3.2, 6)), altitudes(data) / 1e3
    held = km[np.isfinite(data["air_temperature"].values)]
    top = km[-1] if canvas.all_altitudes or not held.size else min(held[-1] + _OVER_TOP, km[-1])
    drawn: list[Artist] = []
    for ax, panel in zip(axes, panels, strict=True):
        function, label = _PANELS[panel]
        drawn += function(ax, data.sel(altitude=slice(None, top * 1e3 + 1)), canvas)
        ax.autoscale_view()
        ax.set(xlabel=label, ylim=(km[0], top))
        ax.grid(alpha=0.3)
        legend(ax)
    axes[0].set_ylabel("Altitude (km)")
    canvas.caption(axes[0], data.drop_dims("channel", errors="ignore"))
    return drawn


def _profile(ax: Axes, data: xr.Dataset, canvas: Canvas) -> list[Artist]:
    km, value = altitudes(data) / 1e3, data["air_temperature"].values
    line = canvas.line(ax, value, km, "lidar", flags_of(data, "air_temperature").values)
    spread = np.asarray(data.get("air_temperature_uncertainty", 0.0))
    ax.fill_betweenx(km, value - spread, value + spread, color=line.get_color(), alpha=0.25, lw=0)
    if "prior_temperature" in data:
        ax.plot(data["prior_temperature"].values, km, "k--", linewidth=1, label="prior")
    if np.isnan(value).all():
        say_empty(ax)
    return [line]


def _kernels(ax: Axes, data: xr.Dataset, canvas: Canvas) -> list[Artist]:
    kernel = data["averaging_kernel"].transpose("altitude", ...).values
    rows, km = kernel[np.isfinite(kernel).all(axis=1)], data["kernel_altitude"].values / 1e3
    step = max(-(-len(rows) // _ROWS), 1)
    return [canvas.line(ax, row, km, "") for row in rows[::-step]]


def _response(ax: Axes, data: xr.Dataset, canvas: Canvas) -> list[Artist]:
    ax.axvline(1, color="black", linewidth=0.8)
    km, response = altitudes(data) / 1e3, data["measurement_response"].values
    return [canvas.line(ax, response, km, "", color=COLOURS[0])]


def _residuals(ax: Axes, data: xr.Dataset, canvas: Canvas) -> list[Artist]:
    ax.axvspan(-1, 1, color="0.9", lw=0)
    km = data["bin_altitude"].values / 1e3
    return [
        canvas.line(ax, part["fit_residual"].values, km, label, linewidth=0.6)
        for label, part in parts(data, ["channel"])
    ]


_PANELS = {
    "air_temperature": (_profile, "Air temperature (K)"),
    "averaging_kernel": (_kernels, "Averaging kernel"),
    "measurement_response": (_response, "Measurement response"),
    "fit_residual": (_residuals, "Residual over its noise"),
}
