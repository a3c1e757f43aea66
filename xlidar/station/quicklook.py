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
from xlidar.station.settings import OF_PAIRS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: For the panels that would look alike.
_TITLES = {
    "optical depth": "From the profiles",
    "aod": "From the lidar constant",
    "Rayleigh fit": "Rayleigh fit",
    "raman_aerosol": "Raman method",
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

    from xlidar.plot.canvas import legend
    from xlidar.plot.text import verbatim

    panels: list[_Panel] = [
        ("signal", functools.partial(_signal, one)) for one in outcome.overviews
    ]
    if outcome.products and outcome.main not in OF_PAIRS:
        main = outcome.products[outcome.main]
        labels = main.channel.values.tolist() if "channel" in main.dims else [None]
        panels += [panel for label in labels for panel in _panels(outcome, label)]
    panels += _of_pairs(outcome)
    rows, heading = (len(panels) + 1) // 2, _heading(outcome)
    size = 12, 4.3 * rows + 0.3 + 0.2 * heading.count("\n")
    figure = Figure(figsize=size, layout="constrained")
    verbatim(figure.suptitle(heading))
    for place, (name, draw) in enumerate(panels, 1):
        ax = figure.add_subplot(rows, min(len(panels), 2), place)
        try:
            draw(ax)
            if name in _TITLES:
                title = ", ".join(filter(None, [_TITLES[name], ax.get_title()]))
                verbatim(ax.set_title(title, size="medium"))
            legend(ax, below=True)
        except LidarError as error:
            text = textwrap.fill(f"No {name}: {error}"[:400], 60)
            ax.set_axis_off()
            verbatim(ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes))
    _align_times([ax for ax in figure.axes if ax.get_xlabel() == "Time (UTC)"])
    return figure


def _align_times(axes: list["Axes"]) -> None:
    """Give the panels one span of time: that of the sections, as a series has a margin."""
    sections = [ax for ax in axes if ax.get_ylabel() == "Altitude (km)"]
    if ends := [end for ax in sections for end in ax.get_xlim()]:
        for ax in axes:
            ax.set_xlim(min(ends), max(ends))


def _heading(outcome: Outcome) -> str:
    from xlidar.plot.labels import run_of

    held = [one.signal for one in outcome.overviews] or list(outcome.products.values())
    site = next((one.attrs["site"] for one in held if one.attrs.get("site")), None)
    run = f"{run_of(held[0])} of {outcome.night.date}"
    title = f"{site}, {run}" if site else run.capitalize()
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
    main = products[outcome.main]
    values, soundest = main[VARIABLES[outcome.main]], _soundest(main, VARIABLES[outcome.main])

    def plain(data: xr.Dataset, kind: str | None = None) -> Callable[["Axes"], object]:
        return lambda ax: data.lidar.plot(kind, ax=ax)

    def depth(data: xr.Dataset) -> Callable[["Axes"], object]:
        def draw(ax: "Axes") -> None:
            data.lidar.plot("aod", ax=ax)
            ax.update_datalim([(0, 0)], updatex=False)
            ax.autoscale_view()

        return draw

    def waves(ax: "Axes") -> None:
        given = products.get("perturbation")
        (given or main.lidar.perturbation(altitude=("30 km", "60 km"))).lidar.plot(ax=ax)

    panels: list[_Panel] = [(outcome.main, (depth if outcome.main == "aod" else plain)(main))]
    if values.sizes.get("time", 1) > 1 and "altitude" in values.dims:
        panels.append(("profile", plain(soundest)))
        if outcome.main in ("temperature", "density"):
            panels.append(("perturbation", waves))
    if outcome.main == "fernald":
        panels.append(("Rayleigh fit", plain(soundest, "rayleigh_fit")))
        panels.append(("optical depth", depth(main)))
    for name in ("gw_spectrum", "aod"):
        if name in products and name != outcome.main:
            panels.append((name, (depth if name == "aod" else plain)(products[name])))
    return panels


def _of_pairs(outcome: Outcome) -> list[_Panel]:
    """A panel for each quantity of the retrievals from two signals."""
    from xlidar.plot.aerosol import DEPOLARIZATION, RAMAN, top_of_particles

    quantities = {"raman_aerosol": RAMAN, "depolarization": DEPOLARIZATION}

    def draw(step: str, name: str, ax: "Axes") -> None:
        data = outcome.products[step]
        top = top_of_particles(data)
        span = None if top is None else (f"{data.altitude.values[0]} m", f"{top} m")
        alone = data.drop_vars(set(quantities[step]) - {name}, errors="ignore")
        alone.lidar.plot(step, ax=ax, altitude=span)
        if top is not None:
            ax.set_ylim(data.altitude.values[0] / 1e3, top / 1e3)

    return [
        (step, functools.partial(draw, step, name))
        for step, names in quantities.items()
        for name in names
        if name in outcome.products.get(step, ())
    ]


def _soundest(product: xr.Dataset, name: str) -> xr.Dataset:
    """The profile with the least share of flagged values, unless it is far shorter than most."""
    from xlidar.plot.flagged import GREYED, flags_of

    if "time" not in product[name].dims:
        return product
    held, others = product[name].notnull(), set(product[name].dims) - {"time"}
    count = held.sum(others).values
    flagged = (held & (flags_of(product, name) & GREYED != 0)).sum(others).values
    is_short = count < np.median(count[count > 0] if count.any() else count) / 2
    return product.isel(time=np.lexsort((-count, flagged / np.maximum(count, 1), is_short))[0])
