"""The result of `cloud_mask`: by itself, or as the bases in another figure."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patheffects import withStroke

from xlidar.engine.operation import standardize
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, Flag
from xlidar.model.recognition import input_name
from xlidar.plot import flagged
from xlidar.plot.canvas import COLOURS, Canvas, along_axis
from xlidar.plot.cells import edges_of, time_cells
from xlidar.plot.selection import along, in_order, parts, selected

_CLEAR, _CLOUD = "#DCEEF9", COLOURS[0]
#: Room above the highest bin that was seen, in km, for the top of a cloud that ends the view.
_MARGIN = 0.5
#: Where a flag has these, air that is not marked as cloud need not be clear.
_UNSEEN = EXPLAINS_NAN | Flag.WEAK_SIGNAL.value
#: How each end of a layer is marked in a section, and in a profile.
_ENDS = {"cloud_base": ("^", "--", "black"), "cloud_top": ("v", ":", COLOURS[1])}


def draw(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw cloud and clear air, with bases and tops; where the lidar did not see is blank."""
    z, dim = altitudes(data[[name]]), along(data, name)
    data = data.isel({dim: in_order(data, dim)}) if dim else data
    dims = ["channel", "layer", *([dim] if dim else [])]
    panels = parts(selected(data, [name, *_ENDS], dims, ["altitude"]), ["channel"])
    axes = canvas.axes(len(panels), (8, 4) if dim else (4, 6), stacked=bool(dim))
    meshes: list[Artist] = []
    for ax, (_, part) in zip(axes, panels, strict=True):
        held = part[name].transpose("altitude", ...).values.reshape(z.size, -1)
        bits = flagged.flags_of(part, name).transpose("altitude", ...).values.reshape(held.shape)
        edges, columns = time_cells(part[dim].values) if dim else (np.array([0, 1]), np.array([0]))
        cells = np.full((z.size, edges.size - 1), np.nan)
        flag = np.zeros(cells.shape, bits.dtype)
        cells[:, columns] = np.where((bits & _UNSEEN == 0) | (held == 1), held, np.nan)
        flag[:, columns] = bits
        scale: dict[str, Any] = {"cmap": ListedColormap([_CLEAR, _CLOUD]), "vmin": 0, "vmax": 1}
        km = edges_of(z) / 1e3
        greys = scale | {"cmap": flagged.GREYS.reversed()}  # so that cloud stays the darker
        meshes.append(
            canvas.mesh(
                ax, edges, km, cells, "Cloud mask", flag, ("clear", "cloud"), greys, **scale
            )
        )
        seen = np.flatnonzero(np.isfinite(cells).any(axis=1))
        if seen.size and not canvas.all_altitudes:
            ax.set_ylim(km[0], km[seen[-1] + 1] + _MARGIN)
        for end in _ENDS:
            if end in part:
                mark(ax, part[end], dim)
        if dim:
            along_axis(ax, dim)
        else:
            ax.set_xticks([])
        ax.set_ylabel("Altitude (km)")
        canvas.caption(ax, part)
    return meshes


def bases_for(clouds: Any, shown: xr.Dataset, dim: str | None) -> xr.DataArray:
    """The bases of the `clouds` that belong to a section along `dim`, or to profiles."""
    found = standardize(clouds)
    found = found[[input_name(found, "clouds=", "cloud_base")]]
    for key in ("channel",) if dim else ("channel", "time"):
        if key in found.dims and key in shown.coords:
            if not (own := np.isin(found[key].values, shown[key].values)).any():
                raise LidarError(f"clouds lack this figure's {key}. Find them in the same data.")
            found = found.isel({key: own})
    if dim and dim not in found.coords:
        raise LidarError(
            f"clouds have no {dim}, which this figure has. Find them in the same data."
        )
    return found["cloud_base"].compute()


def mark(ax: Axes, ends: xr.DataArray, dim: str | None) -> None:
    """Points over time, or lines across a profile. The limits stay."""
    marker, dashes, colour = _ENDS[str(ends.name)]
    label, km = str(ends.name).replace("_", " "), ends.values.ravel() / 1e3
    low, high = ax.get_ylim()
    shown = (km >= low) & (km <= high)
    if dim is None:
        for one in km[shown]:
            ax.axhline(one, color=colour, linestyle=dashes, linewidth=1, label=label)
    elif shown.any():
        time = ends[dim].broadcast_like(ends).transpose(*ends.dims).values.ravel()
        style: dict[str, Any] = {"color": colour, "ms": 5 if ends[dim].size < 60 else 2.5, "mew": 0}
        style["path_effects"] = [withStroke(linewidth=1.2, foreground="white")]
        ax.plot(time[shown], km[shown], marker, label=label, scalex=False, scaley=False, **style)
