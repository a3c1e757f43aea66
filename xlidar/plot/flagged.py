"""Flagged values are drawn over in grey, and the legend names their flags."""

import textwrap
import weakref
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from xlidar.model.flags import EXPLAINS_NAN, Flag, as_bits
from xlidar.model.types import Array
from xlidar.uncertainty.noise import flag_beside

#: Cautions that sound data carry too, and that leave a value within its stated uncertainty.
_ORDINARY = (
    Flag.WEAK_SIGNAL
    | Flag.GAP_FILLED
    | Flag.SPIKE_REPLACED
    | Flag.DIMMED
    | Flag.UNSCREENED
    | Flag.RESAMPLED
)
#: The flags that are greyed unless the caller names others.
GREYED = sum(flag.value for flag in Flag if not flag & (_ORDINARY | EXPLAINS_NAN))
GREY = "0.66"
#: Short of white, which is a gap; and a scale, so that layers still show.
GREYS = LinearSegmentedColormap.from_list("greys", ["0.3", "0.87"])
_FLAGS_SHOWN: "weakref.WeakKeyDictionary[Artist, int]" = weakref.WeakKeyDictionary()


def flags_of(data: xr.Dataset, name: str) -> xr.DataArray:
    """The bits of each value of a variable."""
    flag = flag_beside(data, name).set_dims(dict(data[name].sizes))
    return xr.DataArray(as_bits(flag.transpose(*data[name].dims).values), dims=data[name].dims)


def grey_line(ax: Axes, line: Line2D, bits: Array) -> None:
    """Draw over those points of a line that have any bits."""
    x, y = np.asarray(line.get_xdata()), np.asarray(line.get_ydata())
    chosen = (bits != 0) & np.isfinite(x) & np.isfinite(y)
    if not chosen.any():
        return
    x, y = (np.where(chosen, v, np.nan) if v.dtype.kind == "f" else v for v in (x, y))
    style: dict[str, Any] = {"marker": line.get_marker(), "markersize": line.get_markersize()}
    if style["marker"] == "None":  # a point without flagged neighbours makes no line
        alone = chosen & ~np.r_[False, chosen[:-1]] & ~np.r_[chosen[1:], False]
        style = {"marker": "o", "markersize": 2.5, "markevery": alone.tolist()}
    style |= {"linestyle": line.get_linestyle(), "linewidth": line.get_linewidth() + 0.3}
    over = ax.add_line(Line2D(x, y, color=GREY, zorder=line.get_zorder(), **style))
    name_flags(over, bits[chosen])


def grey_mesh(ax: Axes, x: Array, y: Array, cells: Array, bits: Array, **scale: Any) -> None:
    """Draw over those cells of a mesh that have any bits."""
    chosen = (bits != 0) & np.isfinite(cells)
    if chosen.any():
        cells = np.where(chosen, cells, np.nan)
        style: dict[str, Any] = {"cmap": GREYS, "rasterized": True, **scale}
        over = ax.pcolormesh(x, y, cells, **style)
        name_flags(over, bits[chosen])


def name_flags(artist: Artist, bits: Array) -> None:
    """Have the legend name these bits for as long as the artist is in its axes."""
    _FLAGS_SHOWN[artist] = int(np.bitwise_or.reduce(bits, axis=None))


def note(ax: Axes) -> dict[str, Artist]:
    """The legend's entry for all that is grey in the axes, if anything is."""
    bits = np.bitwise_or.reduce([_FLAGS_SHOWN.get(child, 0) for child in ax.get_children()])
    return {listed("flagged", bits): Patch(color=GREY)} if bits else {}


def stacked(label: str) -> str:
    """The label of a `note` with a flag to a line, and any other as it is."""
    return label.replace(", ", ",\n") if label.startswith("flagged: ") else label


def listed(heading: str, bits: Array) -> str:
    """The names of all these bits, for a legend."""
    held = Flag(int(np.bitwise_or.reduce(bits, axis=None)))
    return textwrap.fill(f"{heading}: {', '.join(str(flag.name) for flag in held)}", 44)
