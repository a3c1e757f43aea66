"""Where a figure goes, and the axes and text that all figures share."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

Target: TypeAlias = "Axes | Sequence[Axes] | Array | None"

#: The palette of Okabe and Ito, which colour-blind readers can tell apart, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

_VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Canvas:
    """What the caller of `plot` asked of the figure."""

    target: Target
    title: str | None
    style: Mapping[str, Any]

    def given(self) -> list[Axes]:
        """The caller's axes, if any."""
        from matplotlib.axes import Axes

        given = [] if self.target is None else list(np.array(self.target, object).flat)
        if not all(isinstance(ax, Axes) for ax in given):
            raise LidarError(f"ax={self.target!r} is not a matplotlib Axes. Use plt.subplots().")
        return given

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

    def line(self, ax: Axes, x: Array, y: Array, label: str) -> Line2D:
        """A line in the caller's style, else in the first colour that the axes do not hold."""
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.lines import Line2D

        used = [str(line.get_color()) for line in ax.lines]
        style = {"color": min(COLOURS, key=used.count), "label": label, "linewidth": 1.2}
        style |= normalize_kwargs(dict(self.style), Line2D)
        return ax.add_line(Line2D(x, y, **style))  # type: ignore[arg-type]

    def caption(self, ax: Axes, data: xr.Dataset) -> None:
        """Title a panel with what has been selected, and name its labelled lines."""
        ax.set_title(_selected(data) if self.title is None else self.title, **_VERBATIM)
        if ax.get_legend_handles_labels()[0]:
            for text in ax.legend(fontsize="small").get_texts():
                text.set(**_VERBATIM)


def _selected(data: xr.Dataset) -> str:
    scalars = {name: coord.values for name, coord in data.coords.items() if coord.ndim == 0}
    parts = [
        pd.Timestamp(scalars[name]).strftime(form)
        for name, form in (("night", "night of %Y-%m-%d"), ("time", "%Y-%m-%d %H:%M UTC"))
        if name in scalars and scalars[name].dtype.kind == "M" and not np.isnat(scalars[name])
    ]
    if "channel" in scalars:
        parts.append(f"channel {scalars['channel']}")
    return ", ".join(parts)


def axis_label(quantity: str, units: str | None) -> str:
    """A quantity with its units, given in CF spelling."""
    label = quantity[0].upper() + quantity[1:]
    if units in (None, "1", quantity.removesuffix("s")):
        return label
    raised = re.sub(r"-?\d+", lambda power: power[0].translate(_SUPERSCRIPTS), str(units))
    return f"{label} ({raised})"


def time_axis(ax: Axes) -> None:
    """Label the horizontal axis in UTC, whatever zone matplotlib is set to."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ticks = AutoDateLocator(tz="UTC", minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    labels = ConciseDateFormatter(ticks, tz="UTC")  # type: ignore[no-untyped-call]
    ax.xaxis.set(major_locator=ticks, major_formatter=labels, label_text="Time (UTC)")


def say_empty(ax: Axes) -> None:
    """Mark a panel that has nothing to show."""
    ax.text(0.5, 0.5, "no values", transform=ax.transAxes, ha="center", color="0.4")
