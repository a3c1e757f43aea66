"""Values without altitude: points with error bars over time, a panel for each variable."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from xlidar.model.flags import EXPLAINS_NAN
from xlidar.plot.canvas import COLOURS, Canvas, along_axis, legend, name_ticks, say_empty
from xlidar.plot.flagged import GREY, flags_of, listed
from xlidar.plot.labels import shown_as
from xlidar.plot.selection import along, drawable, parts, selected
from xlidar.plot.text import verbatim

_LINES = ("season", "channel", "wavelength")


def draw(data: xr.Dataset, name: str, canvas: Canvas, beside: Sequence[str] = ()) -> list[Artist]:
    """Draw a variable, and under it those `beside` it that the data hold."""
    names = canvas.fitting([name, *(n for n in beside if n in data.data_vars and n != name)])
    held = loaded(data, names)
    axes = canvas.axes(len(names), (8, 4 if len(names) == 1 else 2.3), stacked=True)
    lines = [line for ax, n in zip(axes, names, strict=True) for line in panel(ax, held, n, canvas)]
    for ax in axes[1:] if canvas.target is None else []:
        ax.sharex(axes[0])
    for ax in axes[:-1] if canvas.target is None else []:
        ax.label_outer()
    canvas.caption(axes[0], held)
    if name == "lidar_constant" and "mean_lidar_constant" in data:
        for mean in data["mean_lidar_constant"].values.flat:
            axes[0].axhline(mean, color="black", ls="--", lw=1, label=f"mean: {mean:.3g}")
        legend(axes[0])
    return lines


def loaded(data: xr.Dataset, names: list[str]) -> xr.Dataset:
    """The variables with their uncertainties and flags, in memory."""
    dim = along(data, names[0])
    marks = [
        n for n in ["profile_valid"] if n in data and set(data[n].dims) <= set(data[names[0]].dims)
    ]
    wanted = [*names, *(f"{name}_uncertainty" for name in names), *marks]
    return selected(data, wanted, [*_LINES, *([dim] if dim else [])])


def panel(ax: Axes, data: xr.Dataset, name: str, canvas: Canvas, label: str = "") -> list[Artist]:
    """Draw one variable. Values without a time stand side by side, each with its figure."""
    factor, axis_label = shown_as(data, name)
    dim = along(data, name)
    lines: list[Artist] = []
    labelled = parts(data, _LINES)
    for index, (own_label, part) in enumerate(labelled):
        x = part[dim].values if dim else np.array([index])
        y = drawable(np.atleast_1d(part[name].values)) * factor
        size = 4 if y.size < 200 else 2
        ax.xaxis.update_units(x)  # type: ignore[no-untyped-call]
        text = ", ".join(filter(None, [label, own_label if dim else ""]))
        marker = "o^v"[index // len(COLOURS) % 3]  # a photometer's channels outnumber the colours
        flag = np.atleast_1d(flags_of(part, name))
        line = canvas.line(ax, x, y, text, flag, linestyle="none", marker=marker, markersize=size)
        lines.append(line)
        figure = f"{y[0]:#.4g}"
        if f"{name}_uncertainty" in part:
            spread = drawable(np.atleast_1d(part[f"{name}_uncertainty"].values)) * factor
            colours = [GREY if bits & canvas.greyed else line.get_color() for bits in flag]
            ax.vlines(x, y - spread, y + spread, colors=colours, lw=0.8, alpha=0.6)
            if spread[0] > 0:  # both end at the second digit of the uncertainty
                digits = 1 - int(np.floor(np.log10(spread[0])))
                figure = " ± ".join(_rounded(one, digits) for one in (y[0], spread[0]))
        if dim is None and np.isfinite(y[0]):
            ax.annotate(figure, (index, y[0]), (8, 0), textcoords="offset points", va="center")
        if (out := np.isfinite(y) & np.asarray(part.get("profile_valid", 1) == 0)).any():
            ax.plot(x[out], y[out], "kx", ms=8, mew=0.8, label="screened out")
        if (lost := np.isnan(y) & (flag & EXPLAINS_NAN != 0)).any():
            _mark_lost(ax, x[lost], listed("no value", flag[lost]))
    ax.autoscale_view()
    if dim:
        along_axis(ax, dim)
    else:
        name_ticks(ax.xaxis, [text for text, _ in labelled])
        ax.set_xlim(-0.5, len(labelled) - 0.3)
    if not np.isfinite(data[name]).any():
        say_empty(ax)
    verbatim(ax.set_ylabel(axis_label))
    ax.grid(alpha=0.3)
    return lines


def _rounded(value: float, digits: int) -> str:
    return f"{value:.{digits}f}" if 0 <= digits < 7 else f"{round(value, digits):g}"


def _mark_lost(ax: Axes, x: np.ndarray, label: str) -> None:
    """Crosses on the horizontal axis, where they cannot be taken for values."""
    place = ax.get_xaxis_transform()
    ax.plot(x, np.zeros(x.size), "x", color="0.3", label=label, transform=place, clip_on=False)
