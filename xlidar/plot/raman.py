"""The Raman calibration, the scan of its settings and the sensitivity to its constants."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist

from xlidar.engine.operation import standardize
from xlidar.model.axes import altitudes, has_dates
from xlidar.model.errors import LidarError
from xlidar.model.recognition import input_name
from xlidar.plot import series
from xlidar.plot.canvas import Canvas, say_empty
from xlidar.plot.cells import edges_of
from xlidar.plot.flagged import flags_of
from xlidar.plot.references import on_altitudes
from xlidar.plot.selection import averaged, drawable, parts, selected
from xlidar.signal.counter import per_shot, two_channels
from xlidar.signal.subtract_background import without_background

#: With more noise than this the logarithm of the ratio is biased, and the bin is left out.
_NOISIEST = 0.1


def calibration(
    data: xr.Dataset, name: str, canvas: Canvas, signal: Any = None, sonde: Any = None
) -> list[Artist]:
    """Draw the constants over time; or, with the signal and the sonde, the fit itself."""
    if signal is None and sonde is None:
        return series.draw(data, name, canvas, beside=("b", "c", "misfit"))
    if signal is None or sonde is None or "low_channel" not in data.attrs or "b" not in data:
        raise LidarError(
            "The fit is drawn from the whole result of raman_calibration, with both the signal= "
            "and the sonde= that it was given."
        )
    constants = selected(data, ["a", "b", "c"], [])
    low, high = (_profile(one, constants) for one in _channels(signal, data))
    temperature = on_altitudes(sonde, low, "counts", "sonde", np.inf, np.inf)[1].values
    (weak, weak_noise), (strong, strong_noise) = _per_shot(high), _per_shot(low)
    used = (np.hypot(weak_noise, strong_noise) < _NOISIEST) & np.isfinite(temperature)
    (ax,) = canvas.axes(1, (6.5, 4.5))
    inverse, log_ratio = 1 / temperature[used], np.log(strong / weak)[used]
    style = {"c": altitudes(low)[used] / 1e3, "s": 10, **canvas.style}
    points = ax.scatter(1e3 * inverse, log_ratio, **style)
    drawn: list[Artist] = [points]
    if used.any():
        ax.figure.colorbar(points, ax=ax, label="Altitude (km)", pad=0.02)
        a, b, c = (float(constants.get(key, 0.0)) for key in "abc")
        x = np.linspace(inverse.min(), inverse.max())
        text = f"a = {a:.1f} K, b = {b:.3f}" + (f", c = {c:.3g} K²" if c else "")
        y, flag = a * x + b + c * x**2, flags_of(constants, "a")
        drawn.append(replace(canvas, style={}).line(ax, 1e3 * x, y, text, flag, color="black"))
    else:
        say_empty(ax)
    ax.set(xlabel="1000 / T of the sonde (K⁻¹)", ylabel="ln Q")
    ax.grid(alpha=0.3)
    canvas.caption(ax, constants)
    return drawn


def _channels(signal: Any, calibration: xr.Dataset) -> list[xr.Dataset]:
    counts = standardize(signal)
    input_name(counts, "signal", "counts")
    low, high = (calibration.attrs[f"{which}_channel"] for which in ("low", "high"))
    return list(two_channels(counts, low=low, high=high))


def _profile(channel: xr.Dataset, constants: xr.Dataset) -> xr.Dataset:
    """The profile nearest to the calibration in time, less its background."""
    if "time" in channel.dims and has_dates(channel) and has_dates(constants):
        channel = channel.isel(
            time=np.argmin(abs(channel["time"].values - constants["time"].values))
        )
    names = ["counts", "counts_uncertainty_random"]
    return selected(without_background(channel, "plot"), names, [], ["altitude"])


def _per_shot(channel: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The signal on the scale that defines Q, and its relative noise."""
    counts = drawable(channel["counts"].values, log=True)
    size = per_shot(channel)
    return counts * size.values, channel["counts_uncertainty_random"].values / counts


def stability(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw the changes of the constants, and what they do to the temperature."""
    return series.draw(data, name, canvas, beside=("b_change", "difference"))


def scan(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw the deviation from the sonde against the smoothing, with a line for each window."""
    name = "mean_absolute_difference"
    data, note = averaged(
        selected(data, [name], ["time"], ["smoothing", "window"]), "time", "profiles"
    )
    (ax,) = canvas.axes(1, (6.5, 4.5))
    lines: list[Artist] = []
    for _, part in parts(data, ["window"]):
        label = f"{part['window_bottom'].item() / 1e3:g} to {part['window_top'].item() / 1e3:g} km"
        km, values = np.atleast_1d(part["smoothing"] / 1e3, part[name])
        flag = flags_of(part, name)
        lines.append(canvas.line(ax, km, values, f"window {label}", flag, marker="o", markersize=4))
    if data[name].isnull().all():
        say_empty(ax)
    ax.autoscale_view()
    ax.set(xlabel="Smoothing (km)", ylabel="Mean absolute difference from the sonde (K)")
    ax.grid(alpha=0.3)
    canvas.caption(ax, data, note)
    return lines


def sensitivity(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Draw the change of temperature for errors in the two constants."""
    name, dims = "mean_difference", ["b_error", "a_error"]
    data, note = averaged(selected(data, [name], ["time"], dims), "time", "profiles")
    if set(data.dims) != set(dims):
        raise LidarError("The sensitivity is drawn over a_error and b_error. Select neither.")
    cells = drawable(data[name].transpose(*dims).values)
    reach = np.abs(np.nan_to_num(cells)).max() or 1.0
    y, x = (edges_of(100 * data[dim].values) for dim in dims)
    (ax,) = canvas.axes(1, (6, 4.8))
    scale: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    flag = flags_of(data, name).transpose(*dims)
    mesh = canvas.mesh(ax, x, y, cells, "Mean change of temperature (K)", flag, **scale)
    ax.set(xlabel="Error of a (%)", ylabel="Error of b (%)")
    canvas.caption(ax, data, note)
    return [mesh]
