"""A quantity against altitude: profiles at one time, a section over several."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from xlidar.model.axes import altitudes
from xlidar.model.flags import Flag
from xlidar.model.types import Array
from xlidar.plot import series
from xlidar.plot.canvas import COLOURS, Canvas, along_axis, log_axis, next_colour, say_empty
from xlidar.plot.cells import edges_of, time_cells
from xlidar.plot.clouds import bases_for, mark
from xlidar.plot.flagged import GREY
from xlidar.plot.labels import shown_as
from xlidar.plot.references import sampled
from xlidar.plot.selection import along, drawable, in_order, parts, selected
from xlidar.plot.values import Values, companions

#: The share of values, in per cent, that may pass each end of a colour scale.
_OUTLIERS = 1.0
#: So few nights are easier to compare as lines.
_FEW_NIGHTS = 3
#: Unflagged values alone set a colour scale if they are at least this share.
_ENOUGH = 0.1
#: So much is shown above the highest cloud base, in m.
_OVER_CLOUD = 2e3
_DASHES = ("--", "-.", ":")


@dataclass(frozen=True)
class Field:
    """How a quantity is shown."""

    cmap: str = "viridis"
    log: bool = False
    #: The value in the middle of the scale, for a quantity that departs from it either way.
    centre: float | None = None
    #: In place of the variable's own name and units.
    label: str | None = None
    #: Values under a logarithmic colour scale's zero take its lowest colour, and are not blank.
    floored: bool = False
    #: Values with these flags do not set the limits of a profile, unless nearly all have them.
    unframed: int = 0
    #: The scale starts at the first, and does not pass the second.
    bounds: tuple[float, float] | None = None

    @staticmethod
    def is_section(data: xr.Dataset, name: str) -> bool:
        """Whether a variable is drawn in colours, and not as lines."""
        dim = along(data, name)
        few = dim == "night" and data.sizes[dim] <= _FEW_NIGHTS
        return not (dim is None or few or _moves(data))

    def draw(
        self, data: xr.Dataset, name: str, canvas: Canvas, reference: Any = None, clouds: Any = None
    ) -> list[Artist]:
        """Draw the profiles or the sections of a variable; at one altitude, its series."""
        if "altitude" not in data[name].dims and reference is None:
            return series.draw(data, name, canvas)
        altitudes(data[[name]])
        dim = along(data, name)
        lines = ["season", "channel", *([dim] if dim else [])]
        data = selected(data, companions(name), lines, ["altitude"])
        if dim is None or reference is not None or not self.is_section(data, name):
            return self._profiles(data, name, canvas, lines, reference, clouds)
        panels = parts(data.isel({dim: in_order(data, dim)}), ["channel"])
        axes = canvas.axes(len(panels), (8, 4.5 if len(panels) == 1 else 3), stacked=True)
        return [
            self._section(ax, part, name, dim, canvas, clouds)
            for ax, (_, part) in zip(axes, panels, strict=True)
        ]

    def _profiles(
        self,
        data: xr.Dataset,
        name: str,
        canvas: Canvas,
        dims: list[str],
        reference: Any,
        clouds: Any,
    ) -> list[Artist]:
        references = [] if reference is None else sampled(reference, data, name)
        (ax,) = canvas.axes(1, (5, 6))
        km, earlier = altitudes(data) / 1e3, ax.dataLim.frozen()
        profiles = parts(data, dims)
        crowd = {"color": COLOURS[0], "alpha": 0.4} if len(profiles) > 2 * len(COLOURS) else {}
        lines: list[Artist] = []
        reach, heights = [], []
        marks = None if clouds is None else bases_for(clouds, data, None)
        for label, part in profiles:
            found = Values.of(part, name, log=self.log)
            label = "" if crowd else label or ("lidar" if references else "")
            line = canvas.line(ax, found.value, km, label, found.flag, **crowd)
            lines.append(line)
            if not found.clear.any():
                continue
            spread = np.nan_to_num(found.uncertainty)
            low, high = found.value - spread, found.value + spread
            if self.log:  # a band that reaches zero ends just beyond the smallest value
                low = np.maximum(low, np.nanmin(found.value) / 2)
            grey = found.flag & canvas.greyed != 0
            beside_grey = np.convolve(grey, np.ones(3))[1:-1] > 0
            for where, colour in ((~grey, line.get_color()), (beside_grey, GREY)):
                if spread[where].any():
                    ax.fill_betweenx(km, low, high, where, color=colour, alpha=0.25, linewidth=0)
            bins = found.bins(with_noise=canvas.all_altitudes, up_to=_over(marks, data))
            clear = found.clear[bins]
            if (
                sound := clear & (found.flag[bins] & self.unframed == 0)
            ).sum() > _ENOUGH * clear.sum():
                clear = sound
            reach += [low[bins][clear], high[bins][clear]]
            heights.append(km[bins])
            for _, values in references if len(profiles) == 1 else []:
                reach.append(values.values[bins][clear])
        for index, (label, values) in enumerate(references):
            style: dict[str, Any] = {"color": next_colour(ax), "ls": _DASHES[index % 3], "lw": 1.2}
            rows = drawable(values.transpose("altitude", ...).values, log=self.log)
            for row in rows.reshape(km.size, -1).T:
                ax.plot(row, km, label=label, **style)
        if reach:
            self._frame(ax, earlier, np.concatenate(reach), np.concatenate(heights))
        else:
            say_empty(ax)
        if marks is not None:
            mark(ax, marks, None)
        ax.set(xlabel=self.label or shown_as(data, name)[1], ylabel="Altitude (km)")
        ax.grid(alpha=0.3)
        canvas.caption(ax, data)
        return lines

    def _frame(self, ax: Axes, earlier: Bbox, values: Array, km: Array) -> None:
        """Set the limits by these values and altitudes, and by what the axes held before."""
        if self.centre is not None:
            values = np.r_[values, 2 * self.centre - values]
            ax.axvline(self.centre, color="0.4", linewidth=0.8)
        if self.bounds is not None:
            values = np.r_[self.bounds[0], np.clip(values, *self.bounds)]
        ax.dataLim = earlier
        ax.update_datalim([[np.nanmin(values), km.min()], [np.nanmax(values), km.max()]])
        if self.log:
            log_axis(ax)
        elif ax.get_xscale() == "linear":  # labels such as -0.025 would run into each other
            ax.locator_params("x", steps=[1, 2, 5, 10], nbins=6)
        ax.margins(y=0)
        ax.autoscale_view()

    def _section(
        self, ax: Axes, data: xr.Dataset, name: str, dim: str, canvas: Canvas, clouds: Any
    ) -> Artist:
        found = Values.of(data, name, log=self.log)
        marks = None if clouds is None else bases_for(clouds, data, dim)
        bins = found.bins(with_noise=canvas.all_altitudes, up_to=_over(marks, data))
        values, clear = found.value[bins], found.clear[bins]
        grey = found.flag[bins] & canvas.greyed != 0
        sound = clear & ~grey
        scale = self._colour_scale(values[sound if sound.sum() > _ENOUGH * clear.sum() else clear])
        greys = self._colour_scale(values[clear & grey])
        if self.floored and np.isfinite(values).any():
            negative = data[name].transpose("altitude", ...).values[bins] <= 0
            values = np.where(negative, np.nanmin(values), values)
        km = edges_of(altitudes(data))[bins.start :][: len(values) + 1] / 1e3
        edges, columns = time_cells(data[dim].values)
        cells = np.full((len(values), edges.size - 1), np.nan)
        flag = np.zeros(cells.shape, found.flag.dtype)
        cells[:, columns], flag[:, columns] = values, found.flag[bins]
        label = self.label or shown_as(data, name)[1]
        mesh = canvas.mesh(ax, edges, km, cells, label, flag, greys=greys, cmap=self.cmap, **scale)
        if (near := np.flatnonzero((flag & Flag.INCOMPLETE_OVERLAP.value).any(axis=1))).size:
            ax.axhline(km[near[-1] + 1], color="0.3", ls=":", label="top of incomplete overlap")
        if self.centre is not None:  # the middle of the map is white, as a gap would be
            ax.patch.set(hatch="////", edgecolor="0.8")
        if marks is not None:
            mark(ax, marks, dim)
        along_axis(ax, dim)
        ax.set_ylabel("Altitude (km)")
        canvas.caption(ax, data)
        return mesh

    def _colour_scale(self, values: Array) -> dict[str, Any]:
        if values.size == 0:
            return {}
        low, high = np.percentile(values, [_OUTLIERS, 100 - _OUTLIERS])
        if self.centre is not None:
            reach = max(self.centre - low, high - self.centre) or 1.0
            low, high = self.centre - reach, self.centre + reach
        if self.bounds is not None and high > self.bounds[0]:
            low, high = self.bounds[0], min(high, self.bounds[1])
        return {"norm": "log" if self.log else "linear", "vmin": low, "vmax": high}


SIGNED = Field("RdBu_r", centre=0)
RATIO = Field("RdBu_r", centre=1)


def _over(bases: xr.DataArray | None, data: xr.Dataset) -> int:
    """The bin that a figure must reach to show all clouds."""
    if bases is None or bases.isnull().all():
        return 0
    return int(np.searchsorted(altitudes(data), bases.max().item() + _OVER_CLOUD))


def _moves(data: xr.Dataset) -> bool:
    """Whether the profiles are from places far apart, as a satellite's are."""
    places = [data[name] for name in ("latitude", "longitude") if name in data.coords]
    return any("time" in place.dims and np.ptp(place.values) > 0.5 for place in places)
