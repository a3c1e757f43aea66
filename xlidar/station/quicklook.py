"""One picture of a night."""

import textwrap
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.station.chain import VARIABLES, Outcome

#: The signal is shown this far above the product, in m, for the cloud that may be there.
_HEADROOM = 8e3
#: For the two panels that would look alike.
_TITLES = {"optical depth": "From the profiles", "aod": "From the lidar constant"}
#: What a panel shows, and how to get it.
_Panel = tuple[str, Callable[[], xr.Dataset]]


def draw_quicklook(outcome: Outcome, path: Path) -> None:
    """The signal, the main product and what follows from it; for each channel that is left."""
    # Not through pyplot, which would look for a display.
    from matplotlib.figure import Figure

    from xlidar.plot.text import verbatim

    main = outcome.products[outcome.main]
    labels = main.channel.values.tolist() if "channel" in main.dims else [None]
    panels = [(label, panel) for label in labels for panel in _panels(outcome, label)]
    rows = (len(panels) + 1) // 2
    figure = Figure(figsize=(12, 4 * rows + 0.3), layout="constrained")
    site = main.attrs.get("site")
    title = f"{site}, night of {outcome.night.date}" if site else f"Night of {outcome.night.date}"
    cautions = f"\nFlagged values: {', '.join(outcome.cautions)}" if outcome.cautions else ""
    verbatim(figure.suptitle(title + cautions))
    for place, (label, (name, source)) in enumerate(panels, 1):
        ax = figure.add_subplot(rows, 2, place)
        try:
            source().lidar.plot(ax=ax)
            if name in _TITLES:
                ax.set_title(
                    ", ".join(filter(None, [_TITLES[name], ax.get_title()])), size="medium"
                )
        except LidarError as error:
            text = f"No {name}{f' of {label}' if label else ''}: {error}"
            ax.set_axis_off()
            verbatim(ax.text(0.5, 0.5, textwrap.fill(text[:400], 60), ha="center", va="center"))
    figure.savefig(path, dpi=100)


def _panels(outcome: Outcome, label: str | None) -> list[_Panel]:
    def own(data: xr.Dataset) -> xr.Dataset:
        return data.sel(channel=label) if label and "channel" in data.dims else data

    assert outcome.signal is not None
    products = {name: own(product) for name, product in outcome.products.items()}
    main, signal = products[outcome.main], own(outcome.signal)
    values = main[VARIABLES[outcome.main]]

    def fullest(data: xr.Dataset) -> xr.Dataset:
        if "time" not in values.dims or "time" not in data.dims:
            return data
        filled = values.count([dim for dim in values.dims if dim != "time"])
        return data.sel(time=filled.idxmax(), method="nearest")

    def echo() -> xr.Dataset:
        shown = signal.lidar.range_corrected()
        if "altitude" in values.dims:
            top = values.altitude.where(values.notnull()).max().item()
            shown = shown.sel(altitude=slice(None, top + _HEADROOM))
        return fullest(shown) if "channel" in shown.dims else shown

    panels: list[_Panel] = [("signal", echo), (outcome.main, lambda: main)]
    if values.sizes.get("time", 1) > 1 and "altitude" in values.dims:
        panels.append(("profile", lambda: fullest(main)))
        if outcome.main in ("temperature", "density"):
            given = products.get("perturbation")
            waves = ("30 km", "60 km")
            panels.append(
                ("perturbation", lambda: given or main.lidar.perturbation(altitude=waves))
            )
        elif outcome.main == "fernald":
            panels.append(("optical depth", lambda: main[["aod", "aod_uncertainty"]]))
    for name in ("gw_spectrum", "aod"):
        if name in products and name != outcome.main:
            panels.append((name, products[name].copy))
    return panels
