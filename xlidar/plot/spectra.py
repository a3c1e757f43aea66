"""A night's mean wave spectra, with their noise floors and dominant values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.plot.canvas import Canvas, say_empty
from xlidar.plot.selection import channels, drawable, selected

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Spectrum:
    """The variables that go with a spectrum, and the units that it is shown in."""

    dim: str
    floor: str
    dominant: str
    quantity: str
    units: str
    #: One of `units`, in SI units.
    size: float


SPECTRA = {
    "mean_vertical_spectrum": Spectrum(
        "wavenumber",
        "vertical_noise_floor",
        "dominant_wavelength",
        "Vertical wavenumber",
        "km",
        1e3,
    ),
    "mean_frequency_spectrum": Spectrum(
        "frequency", "frequency_noise_floor", "dominant_period", "Frequency", "h", 3600
    ),
}

_SIZE = (5, 4.2)


def one(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw one spectrum."""
    return _panels(data, [name], canvas)


def both(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw the spectra side by side, or the first if there is room for only one."""
    names = [name] if len(canvas.given()) == 1 else [n for n in SPECTRA if n in data.data_vars]
    return _panels(data, names, canvas)


def _panels(data: xr.Dataset, names: list[str], canvas: Canvas) -> list[Artist]:
    wanted = []
    for name in names:
        spectrum = SPECTRA[name]
        if data[name].sizes.get(spectrum.dim) is None:
            raise LidarError(f"{name!r} has no {spectrum.dim!r} axis. Plot the whole spectrum.")
        wanted += [name, f"{name}_uncertainty", spectrum.floor, spectrum.dominant]
    data = selected(data, wanted, ["channel", *(SPECTRA[name].dim for name in names)])
    axes = canvas.axes(len(names), _SIZE)
    return [
        line
        for ax, name in zip(axes, names, strict=True)
        for line in _panel(ax, data, name, canvas)
    ]


def _panel(ax: Axes, data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    spectrum = SPECTRA[name]
    cycles = drawable(np.atleast_1d(data[spectrum.dim].values), log=True) * spectrum.size
    lines: list[Artist] = []
    shown = False
    for label, part in channels(data):
        # A density per cycle per kilometre is a thousandth of that per cycle per metre.
        values = {
            key: drawable(np.atleast_1d(variable.values), log=True) / spectrum.size
            for key, variable in part.data_vars.items()
        }
        power = np.where(np.isnan(cycles), np.nan, values[name])
        line = canvas.line(ax, cycles, power, label)
        lines.append(line)
        if np.isnan(power).all():
            continue
        shown, colour = True, line.get_color()
        if (spread := values.get(f"{name}_uncertainty")) is not None:
            low = np.maximum(power - spread, np.nanmin(power) / 2)
            ax.fill_between(cycles, low, power + spread, color=colour, alpha=0.25, linewidth=0)
        if spectrum.floor in values:
            ax.plot(cycles, values[spectrum.floor], "--", color=colour, lw=1, label="photon noise")
        dominant = values.get(spectrum.dominant, [np.nan])[0]
        if np.isfinite(dominant):
            text = f"dominant: {dominant:.1f} {spectrum.units}"
            ax.axvline(1 / dominant, color=colour, linestyle=":", label=text)
    if shown:
        ax.set(xscale="log", yscale="log")
        ax.autoscale_view()
    else:
        say_empty(ax)
    ax.set_xlabel(f"{spectrum.quantity} (cycles/{spectrum.units})")
    ax.set_ylabel(f"Power spectral density (per cycle/{spectrum.units})")
    ax.grid(alpha=0.3)
    canvas.caption(ax, data)
    return lines
