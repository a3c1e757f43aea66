"""The results of `compare`, and optical depth against a photometer."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from xlidar.atmosphere.photometer import optical_depth
from xlidar.atmosphere.sampling import MAX_DISTANCE, MAX_PHOTOMETER_TIME
from xlidar.model.recognition import input_name
from xlidar.plot import series
from xlidar.plot.canvas import Canvas, say_empty
from xlidar.plot.fields import RATIO, SIGNED
from xlidar.plot.flagged import flags_of
from xlidar.plot.labels import held_units
from xlidar.plot.references import THROUGH_COMPARE
from xlidar.plot.selection import parts


def compared(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw the difference of temperatures, the ratio of densities, or both optical depths."""
    units = held_units(data, name)
    if units not in ("K", "1"):
        return RATIO.draw(data, input_name(data, "This figure", "ratio"), canvas)
    if units == "K":
        return SIGNED.draw(data, input_name(data, "This figure", "difference"), canvas)
    held = series.loaded(data, ["difference", "reference"])
    held = held.rename(
        {n: str(n).replace("difference", "aod") for n in held if "difference" in str(n)}
    )
    return _with_photometer(held.assign(aod=held["aod"] + held["reference"]), canvas)


def aod(data: xr.Dataset, name: str, canvas: Canvas, reference: Any = None) -> list[Artist]:
    """Draw optical depths, with the photometer's record nearest to each if one is given."""
    if reference is None:
        return series.draw(data, name, canvas)
    held = series.loaded(data, [name])
    paired = optical_depth(
        reference,
        held,
        "reference",
        max_time=MAX_PHOTOMETER_TIME,
        max_distance=MAX_DISTANCE,
        fix=THROUGH_COMPARE,
    )
    values = paired.value.compute() + xr.zeros_like(held.variables[name])
    return _with_photometer(held.assign(reference=values), canvas)


def _with_photometer(data: xr.Dataset, canvas: Canvas) -> list[Artist]:
    axes = canvas.axes(len(canvas.fitting(["series", "scatter"])), (5.5, 4.2))
    lines = series.panel(axes[0], data, "aod", canvas, "lidar")
    plain = replace(canvas, style={"marker": "s", "markerfacecolor": "none"})
    theirs = data[["reference"]].rename(reference="aod")
    lines += series.panel(axes[0], theirs, "aod", plain, "photometer")
    for ax in axes[1:]:
        _scatter(ax, data, canvas)
    for ax in axes:
        canvas.caption(ax, data)
    return lines


def _scatter(ax: Axes, data: xr.Dataset, canvas: Canvas) -> None:
    for label, part in parts(data, ["channel"]):
        x, y = (part[name].values.ravel() for name in ("reference", "aod"))
        flag = flags_of(part, "aod").values.ravel()
        canvas.line(ax, x, y, label, flag, linestyle="none", marker="o", markersize=4)
    both = np.array([data["reference"].values, data["aod"].values]).reshape(2, -1)
    both = both[:, np.isfinite(both).all(axis=0)]
    if both.size:
        ends = [min(both.min(), 0), 1.1 * max(both.max(), 0.01)]
        ax.plot(ends, ends, color="0.4", linewidth=0.8, label="1:1")
        ax.set(xlim=ends, ylim=ends)
    else:
        say_empty(ax)
    ax.set(xlabel="Optical depth, photometer", ylabel="Optical depth, lidar")
    ax.grid(alpha=0.3)
