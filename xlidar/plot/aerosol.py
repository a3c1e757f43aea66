"""Products of two channels: quantities that are read together, and the overlap function."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist

from xlidar.model.axes import altitudes
from xlidar.model.flags import Flag
from xlidar.plot import series
from xlidar.plot.canvas import Canvas, legend
from xlidar.plot.fields import Field
from xlidar.plot.flagged import GREYED, flags_of

RAMAN = ("aerosol_extinction", "aerosol_backscatter", "aerosol_lidar_ratio")
DEPOLARIZATION = ("volume_depolarization", "particle_depolarization")
_PARTICLE = DEPOLARIZATION[1]
#: An overlap that still rises gives an extinction far under zero.
_NEAR = Flag.INCOMPLETE_OVERLAP.value
_FIELDS = {
    "aerosol_extinction": Field(unframed=_NEAR),
    "aerosol_lidar_ratio": Field(unframed=_NEAR, bounds=(0, 150)),
    **dict.fromkeys(DEPOLARIZATION, Field(bounds=(0, 1))),
}
#: In sr: a profile of the lidar ratio is shown at least up to this.
_USUAL_RATIOS = 100
#: A figure reaches so many times as high as the particles.
_HEADROOM = 1.25
#: They are where they show in so many bins on end, since noise passes for them in a few.
_RUN = 5


def alone(data: xr.Dataset, name: str, canvas: Canvas, clouds: Any = None) -> list[Artist]:
    """One quantity, in a frame that the incomplete overlap does not set."""
    return _FIELDS.get(name, Field()).draw(data, name, canvas, clouds=clouds)


def together(
    names: Sequence[str], data: xr.Dataset, name: str, canvas: Canvas, clouds: Any = None
) -> list[Artist]:
    """Profiles side by side, or sections one over the other, on the same altitudes."""
    held = canvas.fitting([key for key in names if key in data.data_vars] or [name])
    if "altitude" not in data[held[0]].dims:
        return series.draw(data, held[0], canvas, held)
    data = data.compute()
    if not canvas.all_altitudes and (top := top_of_particles(data)) is not None:
        data = data.isel(altitude=altitudes(data) <= top)
        canvas = replace(canvas, all_altitudes=True)
    is_section = Field.is_section(data, held[0])
    size = (8, 4.4) if is_section else (max(3.8, 5 / len(held)), 6.5)
    axes = canvas.axes(len(held), size, stacked=is_section)
    drawn = []
    for key, ax in zip(held, axes, strict=True):
        own = replace(canvas, target=ax)
        if key == _PARTICLE and canvas.greyed == GREYED:  # there it means too little aerosol
            own = replace(own, greyed=GREYED | Flag.WEAK_SIGNAL.value)
        drawn += alone(data, key, own, clouds)
        if key == RAMAN[2] and not is_section:
            ax.set_xlim(0, max(ax.get_xlim()[1], _USUAL_RATIOS))
    for ax in axes[1:]:
        ax.set_ylim(axes[0].get_ylim())
    if canvas.target is None and len(axes) > 1:
        axes[0].figure.suptitle(axes[0].get_title(), fontsize="medium", parse_math=False)
        for ax in axes:
            ax.set_title("")
            legend(ax, below=True)
            if not is_section:
                ax.label_outer()
    return drawn


def top_of_particles(data: xr.Dataset) -> float | None:
    """An altitude a little above the highest layer and the reference, if the data show a layer."""
    if _PARTICLE in data:
        seen = data[_PARTICLE].notnull() & (flags_of(data, _PARTICLE) & Flag.WEAK_SIGNAL.value == 0)
    elif RAMAN[2] in data:
        seen = data[RAMAN[2]].notnull()
    else:
        return None
    if seen.sizes.get("altitude", 0) < _RUN:
        return None
    rows, z = seen.transpose(..., "altitude").values, altitudes(data)
    runs = np.lib.stride_tricks.sliding_window_view(rows, _RUN, axis=-1).all(axis=-1)
    if not runs.any():
        return None
    top = z[0] + _HEADROOM * (z[np.nonzero(runs)[-1].max() + _RUN - 1] - z[0])
    reference = data["reference_top"].values if "reference_top" in data else top
    return float(np.fmax.reduce(reference, axis=None, initial=top))


def overlap(data: xr.Dataset, name: str, canvas: Canvas) -> list[Artist]:
    """The overlap function up to the top of its reference, above which it is 1."""
    if not canvas.all_altitudes and "reference_top" in data and "altitude" in data[name].dims:
        top = np.fmax.reduce(data["reference_top"].values, axis=None)
        if (under := altitudes(data) <= top).sum() > 1:
            data, canvas = data.isel(altitude=under), replace(canvas, all_altitudes=True)
    return Field(bounds=(0, 2)).draw(data, name, canvas)
