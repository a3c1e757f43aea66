"""The signal against that of clean air, with the reference window and its tests."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.recognition import input_name
from xlidar.plot.canvas import COLOURS, Canvas, log_axis, say_empty
from xlidar.plot.flagged import flags_of
from xlidar.plot.selection import drawable, selected

_AIR = "molecular_attenuated_backscatter"
_WINDOW = ("reference_bottom", "reference_top")
#: How the outcome of each test is written, and the factor to those units.
_TESTS = {
    "reference_slope": ("slope {:+z.1f} %/km", 1e5),
    "reference_misfit": ("misfit {:.1f}", 1),
    "reference_deficit": ("deficit {:.0f} %", 100),
}
#: The altitudes reach this many times as far above the lowest as the window's top does.
_REACH = 1.6


def draw(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw one profile and that of clean air; beside them, their ratio."""
    for needed in (_AIR, *_WINDOW):
        input_name(data, "A Rayleigh fit", needed)
    if "altitude" not in data[name].dims:
        raise LidarError("A Rayleigh fit is drawn against altitude. Select no single one.")
    names = [name, _AIR, *_WINDOW, *_TESTS, "reference_valid"]
    data = selected(data, names, [], ["altitude"])
    km = altitudes(data) / 1e3
    bottom, top = (data[key].item() / 1e3 for key in _WINDOW)
    shown = np.full(km.shape, canvas.all_altitudes) | ~(km > km[0] + _REACH * (top - km[0]))
    data, km = data.isel(altitude=shown), km[shown]
    ratio, air, flag = drawable(data[name].values), data[_AIR].values * 1e6, flags_of(data, name)

    axes = canvas.axes(len(canvas.fitting(["signal", "ratio"])), (5, 6))
    curves = ((drawable(ratio * air, log=True), air), (ratio, np.ones(km.size)))
    drawn: list[Artist] = []
    for ax, (signal, clean) in zip(axes, curves, strict=False):
        drawn.append(canvas.line(ax, signal, km, "signal", flag, linewidth=0.9))
        drawn += ax.plot(clean, km, color="black", linestyle="--", linewidth=1, label="clean air")
        if np.isfinite(signal).any():
            _frame(ax, signal, clean, km, log=ax is axes[0])
        else:
            say_empty(ax)
        if np.isfinite(top):
            valid = bool(data.get("reference_valid", True))
            label = _outcome(data, bottom, top) if ax is axes[0] else ""
            ax.axhspan(bottom, top, color=COLOURS[2 if valid else 1], alpha=0.2, lw=0, label=label)
        ax.set_ylabel("Altitude (km)")
        ax.grid(alpha=0.3)
        canvas.caption(ax, data, full=True)
    axes[0].set_xlabel("Attenuated backscatter (Mm⁻¹ sr⁻¹)")
    for ax in axes[1:]:
        ax.set_xlabel("Signal over that of clean air")
    return drawn


def _frame(ax: Axes, signal: np.ndarray, clean: np.ndarray, km: np.ndarray, *, log: bool) -> None:
    """Neither noise nor a dense cloud sets the limits."""
    low, high = np.nanpercentile(signal, [5, 99 if log else 90])
    if log:
        log_axis(ax)
        least, most = np.nanmin(clean), np.nanmax(clean)
        ax.set_xlim(max(min(low, least), least / 10) / 1.5, 1.5 * max(high, most))
    else:
        ax.set_xlim(max(min(low - 0.1, 0.8), 0), max(1.1 * high, 1.2))
    ax.set_ylim(km[0], km[-1])


def _outcome(data: xr.Dataset, bottom: float, top: float) -> str:
    verdict = ""
    if "reference_valid" in data:
        verdict = ": passed" if data["reference_valid"] else ": failed"
    tests = (
        text.format(data[k].item() * scale) for k, (text, scale) in _TESTS.items() if k in data
    )
    return f"reference {bottom:.1f} to {top:.1f} km{verdict}\n{', '.join(tests)}".strip()
