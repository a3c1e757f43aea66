"""One picture of a night, whether it was kept or skipped."""

import functools
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.station.chain import VARIABLES, Outcome
from xlidar.station.overview import Overview

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: For the panels that would look alike.
_TITLES = {
    "optical depth": "From the profiles",
    "aod": "From the lidar constant",
    "Rayleigh fit": "Rayleigh fit",
}
#: What a panel shows, and how to draw it.
_Panel = tuple[str, Callable[["Axes"], object]]


def draw_quicklook(outcome: Outcome, path: Path) -> None:
    """Write the `quicklook` of a night."""
    quicklook(outcome).savefig(path, dpi=100)


def quicklook(outcome: Outcome) -> "Figure":
    """The signal of each channel; then the main product and what follows from it."""
    # Not through pyplot, which would look for a display.
    from matplotlib.figure import Figure

    from xlidar.plot.text import verbatim

    panels: list[_Panel] = [
        ("signal", functools.partial(_signal, one)) for one in outcome.overviews
    ]
    if outcome.products:
        main = outcome.products[outcome.main]
        labels = main.channel.values.tolist() if "channel" in main.dims else [None]
        panels += [panel for label in labels for panel in _panels(outcome, label)]
    rows, heading = (len(panels) + 1) // 2, _heading(outcome)
    figure = Figure(figsize=(12, 4 * rows + 0.3 + 0.2 * heading.count("\n")), layout="constrained")
    verbatim(figure.suptitle(heading))
    for place, (name, draw) in enumerate(panels, 1):
        ax = figure.add_subplot(rows, min(len(panels), 2), place)
        try:
            draw(ax)
            if name in _TITLES:
                title = ", ".join(filter(None, [_TITLES[name], ax.get_title()]))
                verbatim(ax.set_title(title, size="medium"))
        except LidarError as error:
            text = textwrap.fill(f"No {name}: {error}"[:400], 60)
            ax.set_axis_off()
            verbatim(ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes))
    return figure


def _heading(outcome: Outcome) -> str:
    held = [one.signal for one in outcome.overviews] or list(outcome.products.values())
    site = next((one.attrs["site"] for one in held if one.attrs.get("site")), None)
    title = f"{site}, night of {outcome.night.date}" if site else f"Night of {outcome.night.date}"
    metres = [m for one in held if "wavelength" in one.coords for m in one.wavelength.values.flat]
    if colours := sorted({round(m * 1e9) for m in metres if m > 0}):
        title += f", {' and '.join(map(str, colours))} nm"
    if outcome.reason:
        return f"{title}\n{textwrap.fill(f'Skipped: {outcome.reason}'[:600], 120)}"
    if outcome.cautions:
        return f"{title}\n{textwrap.fill('Flagged values: ' + ', '.join(outcome.cautions), 120)}"
    return title


def _signal(overview: Overview, ax: "Axes") -> None:
    if overview.remark:
        overview.signal.lidar.plot("counts", ax=ax)
        remark = textwrap.fill(f"Not range-corrected: {overview.remark}"[:200], 70)
        ax.set_title(f"{ax.get_title()}\n{remark}".strip(), size="small")
    else:
        overview.signal.lidar.plot("quicklook", ax=ax, clouds=overview.clouds)


def _panels(outcome: Outcome, label: str | None) -> list[_Panel]:
    products = {
        name: data.sel(channel=label) if label and "channel" in data.dims else data
        for name, data in outcome.products.items()
    }
    main = fullest = products[outcome.main]
    values = main[VARIABLES[outcome.main]]
    if "time" in values.dims:
        filled = values.count([dim for dim in values.dims if dim != "time"])
        fullest = main.isel(time=np.argmax(filled.values))

    def plain(data: xr.Dataset, kind: str | None = None) -> Callable[["Axes"], object]:
        return lambda ax: data.lidar.plot(kind, ax=ax)

    def waves(ax: "Axes") -> None:
        given = products.get("perturbation")
        (given or main.lidar.perturbation(altitude=("30 km", "60 km"))).lidar.plot(ax=ax)

    panels: list[_Panel] = [(outcome.main, plain(main))]
    if values.sizes.get("time", 1) > 1 and "altitude" in values.dims:
        panels.append(("profile", plain(fullest)))
        if outcome.main in ("temperature", "density"):
            panels.append(("perturbation", waves))
    if outcome.main == "fernald":
        panels.append(("Rayleigh fit", plain(fullest, "rayleigh_fit")))
        panels.append(("optical depth", plain(main, "aod")))
    for name in ("gw_spectrum", "aod"):
        if name in products and name != outcome.main:
            panels.append((name, plain(products[name])))
    return panels
