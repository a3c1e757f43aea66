"""The results of fits over many nights: a trend's responses, and tides."""

from dataclasses import replace
from typing import Any

import xarray as xr
from matplotlib.artist import Artist

from xlidar.model.flags import Flag
from xlidar.model.variables import parent_of
from xlidar.plot.canvas import Canvas
from xlidar.plot.fields import SIGNED, Field
from xlidar.uncertainty.noise import bits_of, flag_beside


def trend(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """The trend, and beside it a panel for the response to each regressor."""
    response = name.removesuffix("_trend") + "_response"
    if response not in data or len(canvas.given()) == 1:
        return SIGNED.draw(data.drop_dims("regressor", errors="ignore"), name, canvas)
    axes = canvas.axes(1 + data.sizes.get("regressor", 1), (4, 6))
    first = SIGNED.draw(data, name, replace(canvas, target=axes[0]))
    return first + responses(data, response, replace(canvas, target=axes[1:]))


def responses(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """A panel for each regressor, since each has units of its own."""
    data = data if "regressor" in data.dims else data.expand_dims("regressor")
    artists = []
    for index, ax in enumerate(canvas.axes(data.sizes["regressor"], (4, 6))):
        one = data.isel(regressor=index)
        units = str(one["regressor_units"].values) if "regressor_units" in one.coords else "1"
        title = f"{one['regressor'].values}, for each {'unit' if units == '1' else units}"
        artists += SIGNED.draw(one, name, replace(canvas, target=ax, title=canvas.title or title))
    return artists


def tides(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """Amplitude and phase side by side, with a line for each period."""
    names = canvas.fitting([key for key in ("tide_amplitude", "tide_phase") if key in data])
    data = data if "period" in data.dims else data.expand_dims("period")
    artists = []
    for key, ax in zip(names, canvas.axes(len(names), (4.5, 6)), strict=True):
        for index in range(data.sizes["period"]):
            one = data[[n for n in data if key in (n, parent_of(str(n)))]].isel(period=index)
            flag = flag_beside(data, key).isel(period=index, missing_dims="ignore")
            one = one.assign(quality_flag=flag)
            is_vague = bool((bits_of(flag) & Flag.UNRESOLVED.value).any())
            label = f"{one['period'].item() / 3600:g} h{', unresolved' * is_vague}"
            style: dict[str, Any] = {"label": label, "linestyle": ":" if is_vague else "-"}
            if key == "tide_phase":  # which wraps round, so its points are not joined
                style |= {"linestyle": "none", "marker": "x" if is_vague else "."}
            style |= canvas.style
            artists += Field().draw(one, key, replace(canvas, target=ax, style=style))
        if key == "tide_phase" and "altitude" in data.dims:
            ax.set_xlim(0, float(data["period"].max()) / 3600)
    return artists
