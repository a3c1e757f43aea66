"""Where a figure goes, and the axes and text that all figures share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import QuadMesh
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator
from matplotlib.transforms import ScaledTranslation

from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.plot import flagged
from xlidar.plot.labels import title_of
from xlidar.plot.text import verbatim

Target: TypeAlias = Axes | Sequence[Axes] | Array | None

#: The palette of Okabe and Ito, which colour-blind readers can tell apart, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
#: The letters that fit side by side under a panel.
_LEGEND_WIDTH = 56


@dataclass(frozen=True)
class Canvas:
    """What the caller of `plot` asked of the figure."""

    target: Target
    title: str | None
    style: Mapping[str, Any]
    #: The caller chose the altitudes, so noise at their top is shown too.
    all_altitudes: bool = False
    #: The bits of the flags whose values are grey.
    greyed: int = flagged.GREYED

    def given(self) -> list[Axes]:
        """The caller's axes, if any."""
        given = [] if self.target is None else list(np.array(self.target, object).flat)
        if not all(isinstance(ax, Axes) for ax in given):
            raise LidarError(f"ax={self.target!r} is not a matplotlib Axes. Use plt.subplots().")
        return given

    def fitting(self, panels: list[str]) -> list[str]:
        """These panels, or the first alone if the caller gave a single Axes."""
        return panels[:1] if len(self.given()) == 1 else panels

    def axes(self, panels: int, size: tuple[float, float], *, stacked: bool = False) -> list[Axes]:
        """The caller's axes, or those of a new figure with panels of this size in inches."""
        if self.target is None:
            import matplotlib.pyplot as plt

            rows, columns = (panels, 1) if stacked else (1, panels)
            figure = plt.figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
            return list(figure.subplots(rows, columns, squeeze=False).flat)
        given = self.given()
        if len(given) != panels:
            raise LidarError(
                f"This figure has {panels} panel(s), but ax holds {len(given)}. Give as many "
                "Axes as panels, or select less, as in data.isel(channel=0)."
            )
        return given

    def line(
        self, ax: Axes, x: Array, y: Array, label: str, flag: Any = 0, **defaults: Any
    ) -> Line2D:
        """A line in the caller's style, else in the first colour that the axes do not hold.

        Its points are grey where their `flag` says so.
        """
        style = {"color": next_colour(ax), "label": label, "linewidth": 1.2, **defaults}
        style |= normalize_kwargs(dict(self.style), Line2D)
        line = ax.add_line(Line2D(x, y, **style))
        flagged.grey_line(ax, line, np.broadcast_to(np.asarray(flag) & self.greyed, np.shape(y)))
        return line

    def mesh(
        self,
        ax: Axes,
        x: Array,
        y: Array,
        cells: Array,
        label: str,
        flag: Any = 0,
        key: Sequence[str] = (),
        greys: Mapping[str, Any] | None = None,
        **defaults: Any,
    ) -> QuadMesh:
        """Coloured cells between these edges in the caller's style, with a colour bar.

        They are grey where their `flag` says so, on the scale `greys` or else that of the colours.
        A `key` names the values 0 and 1.
        """
        if "norm" in self.style:
            defaults = {"cmap": defaults["cmap"]}
        mesh = ax.pcolormesh(x, y, cells, **{"rasterized": True, **defaults, **self.style})
        if np.isfinite(cells).any():
            ends = "neither" if key else "both"
            bar = ax.figure.colorbar(mesh, ax=ax, extend=ends, pad=0.02, label=label)
            if key:
                bar.set_ticks([0.25, 0.75], labels=key)
            verbatim(bar.ax.yaxis.label)
            bits = np.broadcast_to(np.asarray(flag) & self.greyed, cells.shape)
            flagged.grey_mesh(ax, x, y, cells, bits, **(greys or {"norm": mesh.norm}))
        else:
            say_empty(ax)
        return mesh

    def caption(self, ax: Axes, data: xr.Dataset, note: str = "", *, full: bool = False) -> None:
        """Title a panel with what has been selected, and name its labelled lines.

        The legend of a section, or of a panel that is `full`, goes below it if the layout allows.
        """
        title = ", ".join(filter(None, [title_of(data), note]))
        heading = ax.set_title(title if self.title is None else self.title, fontsize="medium")
        verbatim(heading, ax.xaxis.label, ax.yaxis.label)
        full = full or any(isinstance(one, QuadMesh) for one in ax.collections)
        legend(ax, below=full and ax.figure.get_constrained_layout())


def name_ticks(axis: Axis, names: Sequence[str]) -> None:
    """Put these names at 0, 1, 2 and so on."""
    axis.set_ticks(range(len(names)), names)
    verbatim(*axis.get_ticklabels())


def next_colour(ax: Axes) -> str:
    """The first colour that the lines of the axes use least."""
    return min(COLOURS, key=[str(line.get_color()) for line in ax.lines].count)


def legend(ax: Axes, *, below: bool = False) -> None:
    """Name what is labelled, each label once, and the flags of what is grey."""
    handles, labels = ax.get_legend_handles_labels()
    named = {label: handles[labels.index(label)] for label in labels} | flagged.note(ax)
    # Asked for by name, the search for a free place does not warn when it is slow.
    place: dict[str, Any] = {"loc": "best"}
    if below:
        under_label = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under_label}
        widths = [max(map(len, label.splitlines())) for label in named]
        half = (len(widths) + 1) // 2
        fits = max(widths[:half], default=0) + max(widths[half:], default=0) <= _LEGEND_WIDTH
        place |= {"ncols": 2 if fits else 1, "frameon": False, "borderpad": 0}
    if named:
        # Inside a panel, a list of flags takes a line for each.
        texts = [text if below else flagged.stacked(text) for text in named]
        box = ax.legend(named.values(), texts, fontsize="small", **place)
        box.set_in_layout(below)  # or one that is wider than its panel would squeeze it further
        verbatim(*box.get_texts())


def log_axis(ax: Axes) -> None:
    """Make the horizontal axis logarithmic, with labels that do not run into each other."""
    ax.set_xscale("log")
    ax.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    ax.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1, 2)))


def along_axis(ax: Axes, dim: str) -> None:
    """Label the horizontal axis as months, years or UTC, whatever zone matplotlib is set to."""
    if dim == "month":
        ax.set_xticks(range(1, 13), list("JFMAMJJASOND"))
    elif dim == "year":
        ax.xaxis.set(major_locator=MaxNLocator(integer=True, min_n_ticks=1))
        ax.xaxis.set_major_formatter("{x:.0f}")
    else:
        ticks = AutoDateLocator(tz="UTC", minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
        labels = ConciseDateFormatter(ticks, tz="UTC")  # type: ignore[no-untyped-call]
        ax.xaxis.set(major_locator=ticks, major_formatter=labels)
    ax.set_xlabel("Time (UTC)" if dim == "time" else dim.capitalize())


def say_empty(ax: Axes, text: str = "no values") -> None:
    """Mark a panel that has nothing to show."""
    if text not in [held.get_text() for held in ax.texts]:
        ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", color="0.4")
