"""Wave events: where and when in a night, their scales, and their histograms."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from xlidar.engine.operation import standardize
from xlidar.model.errors import LidarError
from xlidar.model.recognition import input_name
from xlidar.model.types import Array
from xlidar.plot.canvas import COLOURS, Canvas, along_axis, say_empty
from xlidar.plot.cells import edges_of
from xlidar.plot.flagged import GREY, flags_of
from xlidar.plot.selection import drawable, parts, selected

_SCALES = ("vertical_wavelength", "period")
_EXTENT = ("start_time", "end_time", "bottom_altitude", "top_altitude", "amplitude")
_KINDS = ("is_gravity_wave", "is_tide", "period_resolved")
#: For each histogram: its classes, the events' variable, the axis, and its unit in SI units.
_HISTOGRAMS = {
    "wavelength_histogram": ("wavelength_bin", _SCALES[0], "Vertical wavelength (km)", 1e3),
    "period_histogram": ("period_bin", _SCALES[1], "Observed period (h)", 3600.0),
}


def _loaded(data: xr.Dataset, needed: tuple[str, ...], dims: list[str]) -> xr.Dataset:
    for name in needed:
        input_name(data, "A figure of wave events", name)
    data = data if "wave" in data.dims else data.expand_dims("wave")
    spreads = [f"{name}_uncertainty" for name in _SCALES]
    return selected(data, list(dict.fromkeys([*needed, *spreads, *_KINDS])), dims, ["wave"])


def waves_beside(events: Any, spectrum: xr.Dataset) -> xr.Dataset | None:
    """The events of a spectrum's night and channel."""
    if events is None:
        return None
    found = _loaded(standardize(events), _SCALES, ["night", "channel"])
    for dim in ("night", "channel"):
        if dim in found.coords and dim in spectrum.coords:
            found = found if dim in found.dims else found.expand_dims(dim)
            found = found.isel({dim: found[dim].values == spectrum[dim].values})
            if found.sizes[dim] == 0:
                raise LidarError(f"events lack this spectrum's {dim}. Find them in the same data.")
    return xr.Dataset({name: ("event", found[name].values.ravel()) for name in _SCALES})


def draw(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw one night's waves as boxes in time and altitude, and those of more by their scales."""
    if data.sizes.get("night", 1) > 1 or "start_time" not in data:
        return scales(data, name, canvas)
    panels = parts(_loaded(data, (*_SCALES, *_EXTENT, *_KINDS), ["channel"]), ["channel"])
    boxes: list[Artist] = []
    for ax, (_, part) in zip(canvas.axes(len(panels), (8, 4), stacked=True), panels, strict=True):
        waves = [wave for _, wave in parts(part, ["wave"]) if wave[_SCALES[0]].notnull()]
        boxes += [_box(ax, wave, canvas) for wave in waves]
        if waves:
            low, high = ax.dataLim.intervaly
            ax.set_ylim(low - 0.05 * (high - low), high + 0.4 * (high - low))  # room for a legend
            along_axis(ax, "time")
        else:
            say_empty(ax, "no waves")
        ax.set_ylabel("Altitude (km)")
        canvas.caption(ax, part)
    return boxes


def _box(ax: Axes, wave: xr.Dataset, canvas: Canvas) -> Artist:
    length, period, amplitude = (wave[name].item() for name in (*_SCALES, "amplitude"))
    hours = f"{period / 3600:.1f} h{'' if wave['period_resolved'] else ' (unresolved)'}"
    label = (
        f"{'tide' if wave['is_tide'] else 'wave'}: {length / 1e3:.1f} km, "
        f"{'too slow for a period' if np.isinf(period) else hours}, {amplitude * 100:.2g} %"
    )
    time = np.array([wave["start_time"].values, wave["end_time"].values])[[0, 1, 1, 0, 0]]
    km = np.array([wave["bottom_altitude"], wave["top_altitude"]])[[0, 0, 1, 1, 0]] / 1e3
    ax.xaxis.update_units(time)  # type: ignore[no-untyped-call]
    # Waves that fill the night share their outline, so the later ones are dashed.
    dashes = ("-", "--", ":")[len(ax.patches) % 3]
    flag = flags_of(wave, "amplitude").item()
    line = canvas.line(ax, time, km, label, flag, linewidth=2, linestyle=dashes)
    ax.fill(
        time, km, color=GREY if flag & canvas.greyed else line.get_color(), alpha=0.12, linewidth=0
    )
    return line


def scales(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw vertical wavelength against period, with rings for unresolved periods."""
    data = _loaded(data, _SCALES, ["night", "month", "season", "year", "channel"])
    (ax,) = canvas.axes(1, (6, 4.5))
    lines: list[Artist] = []
    for label, part in parts(data, ["channel"]):
        flat = {key: drawable(values.values.ravel()) for key, values in part.data_vars.items()}
        hours, km = flat["period"] / 3600, flat["vertical_wavelength"] / 1e3
        flag = flags_of(part, "period").values.ravel()
        line = canvas.line(ax, hours, km, label, flag, linestyle="none", marker="o", markersize=4)
        lines.append(line)
        across, up = (flat.get(f"{key}_uncertainty", np.nan) for key in _SCALES[::-1])
        colours = [GREY if bits & canvas.greyed else line.get_color() for bits in flag]
        bars: dict[str, Any] = {"colors": colours, "linewidth": 0.8, "alpha": 0.6}
        ax.hlines(km, hours - across / 3600, hours + across / 3600, **bars)
        ax.vlines(hours, km - up / 1e3, km + up / 1e3, **bars)
        if (unresolved := (flat.get("period_resolved") == 0) & np.isfinite(hours)).any():
            ring: dict[str, Any] = {"color": "black", "mfc": "none", "ms": 8, "mew": 0.8}
            ax.plot(hours[unresolved], km[unresolved], "o", label="period unresolved", **ring)
    shown = data.where(np.isfinite(data["period"]))
    if shown["period"].notnull().any():
        ax.set_xlim(0, 1.2 * shown["period"].max().item() / 3600)
        ax.set_ylim(0, 1.2 * shown["vertical_wavelength"].max().item() / 1e3)
    else:
        say_empty(ax, "no waves")
    ax.set(xlabel="Observed period (h)", ylabel="Vertical wavelength (km)")
    ax.grid(alpha=0.3)
    canvas.caption(ax, data)
    return lines


def histograms(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw the numbers of gravity waves by vertical wavelength and by period."""
    if name in _HISTOGRAMS:
        names = [key for key in _HISTOGRAMS if key in data]
        classes = [_HISTOGRAMS[key][0] for key in names]
        data = selected(data, [*names, "resolved_period_histogram"], ["channel"], classes)
    else:
        names = list(_HISTOGRAMS)
        data = _counted(_loaded(data, (*_SCALES, *_KINDS), ["night", "channel"]))
    names = canvas.fitting(names)
    steps: list[Artist] = []
    for ax, key in zip(canvas.axes(len(names), (5, 4)), names, strict=True):
        dim, _, axis_label, size = _HISTOGRAMS[key]
        edges = edges_of(data[dim].values / size)
        for (label, part), colour in zip(parts(data, ["channel"]), COLOURS * 9, strict=False):
            style = {"color": colour, "label": label, "linewidth": 1.5, **canvas.style}
            steps.append(ax.stairs(part[key].values, edges, **style))
            filled = part.get(f"resolved_{key}", part[key])
            text = "" if filled.name == key else "period resolved"
            ax.stairs(filled.values, edges, fill=True, color=style["color"], alpha=0.3, label=text)
        if not data[key].any():
            say_empty(ax, "no waves")
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel=axis_label, ylabel="Gravity waves", xlim=edges[[0, -1]])
        canvas.caption(ax, data)
    return steps


def _counted(events: xr.Dataset) -> xr.Dataset:
    """Histograms by kilometre and by hour, laid out as those of `gw_statistics`."""
    counted = xr.Dataset()
    over = [dim for dim in ("night", "wave") if dim in events.dims]
    for key, (dim, name, _, size) in _HISTOGRAMS.items():
        classes = events[name].where(events["is_gravity_wave"] == 1) // size
        last = np.nanmax(np.r_[drawable(classes.values.ravel()), 9])
        lower: Array = np.arange(last + 2)
        inside = classes == xr.DataArray(lower, {dim: (lower + 0.5) * size}, dim)
        counted[key] = inside.sum(over)
        if name == "period":
            counted[f"resolved_{key}"] = (inside & (events["period_resolved"] == 1)).sum(over)
    return counted
