"""The standard uncertainty from each source."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from xlidar.model.axes import altitudes
from xlidar.plot.canvas import COLOURS, Canvas, log_axis, name_ticks, say_empty
from xlidar.plot.labels import shown_as
from xlidar.plot.selection import averaged, drawable, parts, selected

#: The range of uncertainties that is shown.
_DEPTH = 1e4


def draw(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw lines against altitude, or bars for a column; of several times, the root mean square."""
    parent = name.removesuffix("_budget")
    data = selected(data, [name, parent], ["altitude", "time", "channel"], ["source"])
    budget, label = data[name], shown_as(data, name)[1].replace(" by source", "")
    if parent.endswith("density") and parent in data:
        # Noisy densities pass through zero, so the scale is their mean.
        mean = averaged(data[[parent]], "time", "profiles")[0][parent]
        budget, label = 100 * budget / mean.where(mean > 0), "Standard uncertainty of density (%)"
    squares, note = averaged((budget**2).to_dataset(name="square"), "time", "profiles")
    panels = parts(squares, ["channel"])
    is_profile = "altitude" in squares.dims
    drawn = []
    axes = canvas.axes(len(panels), (5.5, 6 if is_profile else 3.5))
    for ax, (_, part) in zip(axes, panels, strict=True):
        sources = [str(source).replace("_", " ") for source in part["source"].values]
        each = part["square"].transpose("source", ...).values
        rows = dict(zip([*sources, "combined"], np.sqrt([*each, each.sum(axis=0)]), strict=True))
        if is_profile:
            drawn += _lines(ax, rows, altitudes(part) / 1e3, canvas)
        else:
            colours = [*[COLOURS[0]] * len(sources), "black"]
            style = {"color": colours, **canvas.style}
            drawn += ax.barh(range(len(rows)), list(rows.values()), **style).patches
            name_ticks(ax.yaxis, list(rows))
            ax.yaxis.set_inverted(True)
        if not (rows["combined"] > 0).any():
            say_empty(ax)
        ax.set_xlabel(label)
        canvas.caption(ax, part, note.replace("mean", "rms"))
    return drawn


def _lines(ax: Axes, rows: dict[str, np.ndarray], km: np.ndarray, canvas: Canvas) -> list[Artist]:
    lines: list[Artist] = []
    colours = len(COLOURS) - 1  # black is for the sum
    for index, (source, values) in enumerate(rows.items()):
        style = {"color": COLOURS[index % colours], "linestyle": "--" if index >= colours else "-"}
        if source == "combined":
            style = {"color": "black", "linestyle": "-"}
        if (values > 0).any():
            lines.append(canvas.line(ax, drawable(values, log=True), km, source, **style))
    if lines and (rows["combined"] > 0).any():
        log_axis(ax)
        ax.margins(y=0)
        ax.autoscale_view()
        high = 2 * min(np.nanmax(rows["combined"]), 100 * np.nanmedian(rows["combined"]))
        ax.set_xlim(min(high / _DEPTH, np.nanmin(rows["combined"]) / 10) or high / _DEPTH, high)
    ax.set_ylabel("Altitude (km)")
    ax.grid(alpha=0.3)
    return lines
