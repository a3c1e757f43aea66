"""A night's mean wave spectra, with their noise floors and dominant values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from xlidar.model.errors import LidarError
from xlidar.model.variables import FLAGS
from xlidar.plot.canvas import COLOURS, Canvas, next_colour, say_empty
from xlidar.plot.events import waves_beside
from xlidar.plot.flagged import flags_of
from xlidar.plot.selection import averaged, drawable, parts, selected


@dataclass(frozen=True)
class Spectrum:
    """The variables that go with a spectrum, and the units that it is shown in."""

    dim: str
    floor: str
    dominant: str
    #: The variable of `gw_events` that is marked.
    event: str
    quantity: str
    units: str
    #: One of `units`, in SI units.
    size: float


SPECTRA = {
    "mean_vertical_spectrum": Spectrum(
        "wavenumber",
        "vertical_noise_floor",
        "dominant_wavelength",
        "vertical_wavelength",
        "Vertical wavenumber",
        "km",
        1e3,
    ),
    "mean_frequency_spectrum": Spectrum(
        "frequency", "frequency_noise_floor", "dominant_period", "period", "Frequency", "h", 3600
    ),
}

_SIZE = (5, 4.2)
_LINES = ("year", "season", "month", "night", "channel")
#: The range of power that is shown; a denoised spectrum falls without end.
_DEPTH = 1e6


def one(data: xr.Dataset, name: str, canvas: Canvas, events: Any = None) -> list[Artist]:
    """Draw one spectrum."""
    return _panels(data, [name], canvas, events)


def both(data: xr.Dataset, name: str, canvas: Canvas, events: Any = None) -> list[Artist]:
    """Draw the spectra side by side, or the first if there is room for only one."""
    names = canvas.fitting([n for n in SPECTRA if n in data.data_vars])
    return _panels(data, names, canvas, events)


def _panels(data: xr.Dataset, names: list[str], canvas: Canvas, events: Any) -> list[Artist]:
    wanted = []
    for name in names:
        spectrum = SPECTRA[name]
        if data[name].sizes.get(spectrum.dim) is None:
            raise LidarError(f"{name!r} has no {spectrum.dim!r} axis. Plot the whole spectrum.")
        wanted += [name, f"{name}_uncertainty", spectrum.floor, spectrum.dominant]
    data = selected(data, wanted, [*_LINES, *(SPECTRA[name].dim for name in names)])
    note = ""
    if "night" in data.dims and len(parts(data, _LINES)) > len(COLOURS):
        # Neither the nights' uncertainties nor their peaks are those of the mean.
        kept = [n for name in names for n in (name, SPECTRA[name].floor, *FLAGS) if n in data]
        data, note = averaged(data[kept], "night", "nights")
    lines = [(label, part, waves_beside(events, part)) for label, part in parts(data, _LINES)]
    axes = canvas.axes(len(names), _SIZE)
    drawn = []
    for ax, name in zip(axes, names, strict=True):
        drawn += [_line(ax, name, canvas, *line, alone=len(lines) == 1) for line in lines]
        spectrum = SPECTRA[name]
        if (data[name] > 0).any():
            ax.set(xscale="log", yscale="log")
            ax.autoscale_view()
            low, high = ax.get_ylim()
            ax.set_ylim(max(low, high / _DEPTH), high, auto=None)
        else:
            say_empty(ax)
        ax.set_xlabel(f"{spectrum.quantity} (cycles/{spectrum.units})")
        ax.set_ylabel(f"Power spectral density (per cycle/{spectrum.units})")
        ax.grid(alpha=0.3)
        canvas.caption(ax, data, note)
    return drawn


def _line(
    ax: Axes,
    name: str,
    canvas: Canvas,
    label: str,
    data: xr.Dataset,
    waves: xr.Dataset | None,
    *,
    alone: bool,
) -> Artist:
    spectrum = SPECTRA[name]
    cycles = drawable(np.atleast_1d(data[spectrum.dim].values), log=True) * spectrum.size
    # A density per cycle per kilometre is a thousandth of that per cycle per metre.
    values = {
        key: drawable(np.atleast_1d(variable.values), log=True) / spectrum.size
        for key, variable in data.data_vars.items()
    }
    power = np.where(np.isnan(cycles), np.nan, values[name])
    line = canvas.line(ax, cycles, power, label, flags_of(data, name))
    if np.isnan(power).all():
        return line
    colour = line.get_color()
    if (spread := values.get(f"{name}_uncertainty")) is not None:
        low = np.maximum(power - spread, np.nanmin(power) / 2)
        ax.fill_between(cycles, low, power + spread, color=colour, alpha=0.25, linewidth=0)
    if spectrum.floor in values:
        ax.plot(cycles, values[spectrum.floor], "--", color=colour, lw=1, label="photon noise")
    dominant = values.get(spectrum.dominant, [np.nan])[0]
    if waves is not None:
        lengths = waves[spectrum.event].values / spectrum.size
        for length in lengths[np.isfinite(lengths)]:
            text = f"wave: {length:.1f} {spectrum.units}" if alone else "wave"
            mark = next_colour(ax) if alone else colour
            ax.axvline(1 / length, color=mark, linestyle="-.", lw=1, label=text)
    elif np.isfinite(dominant):
        text = f"dominant: {dominant:.1f} {spectrum.units}" if alone else "dominant"
        ax.axvline(1 / dominant, color=colour, linestyle=":", label=text)
    return line
