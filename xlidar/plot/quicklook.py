"""The range-corrected signal of one shot, in the units that stations know it in."""

from dataclasses import replace
from typing import Any

import xarray as xr
from matplotlib.artist import Artist

from xlidar.model.instrument import coordinate_or, is_analog, knows
from xlidar.model.light import is_cross
from xlidar.model.recognition import steps_of
from xlidar.plot.canvas import Canvas
from xlidar.plot.fields import Field
from xlidar.plot.labels import title_of
from xlidar.plot.selection import along, parts
from xlidar.plot.values import companions
from xlidar.signal.counter import exposure, per_shot

_NAME = "range_corrected_signal"
_WORDS = {"p": "parallel", "parallel": "parallel", "analog": "analog", "photon": "counting"}
_FIELD = Field(log=True, floored=True)


def draw(data: xr.Dataset, name: str, canvas: Canvas, clouds: Any = None) -> list[Artist]:
    """Draw a panel for each channel, since each has units of its own."""
    panels = parts(data, ["channel"])
    several = along(data, _NAME) is not None
    axes = canvas.axes(len(panels), (8, 4) if several else (5, 6), stacked=several)
    drawn = []
    for ax, (_, part) in zip(axes, panels, strict=True):
        factor, label = _scale(part)
        part = part.assign(
            {
                key: part[key].copy(data=(part.variables[key] * factor).data)
                for key in companions(_NAME)
                if key in part
            }
        )
        field = replace(_FIELD, label=label)
        title = canvas.title
        if title is None:
            title = ", ".join(filter(None, [title_of(part.squeeze()), *_details(part)]))
        drawn += field.draw(part, _NAME, replace(canvas, target=ax, title=title), clouds=clouds)
    return drawn


def _details(data: xr.Dataset) -> list[str]:
    """The polarization and the detection, by which stations tell channels of one wavelength."""
    held = (str(coordinate_or(data, key, "").values) for key in ("polarization", "detection"))
    polarization, detection = (_WORDS.get(label, "") for label in held)
    return ["cross" if is_cross(data).all() else polarization, detection]


def _scale(data: xr.Dataset) -> tuple[xr.Variable | float, str | None]:
    """The factor to the signal of one shot, and the label. Others' signals stay as they are."""
    if "range_corrected" not in steps_of(data, _NAME) or not knows(data, "shots"):
        return 1.0, None
    if not is_analog(data).any():
        size, units = 1e-6 / exposure(data), "MHz"
    else:
        size, units = per_shot(data), "mV" if knows(data, "millivolts_per_count") else "count"
    return 1e-6 * size, f"Range-corrected signal per shot ({units} km²)"
