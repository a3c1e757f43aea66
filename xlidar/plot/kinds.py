"""The table of figures, and the choice among them. A new product adds a row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import xarray as xr

from xlidar.model import arguments
from xlidar.model.arguments import bins_in, one_of, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.operation import standardize
from xlidar.model.recognition import input_name
from xlidar.model.types import Data, Window
from xlidar.plot import spectra
from xlidar.plot.canvas import Canvas, Target
from xlidar.plot.fields import Field

if TYPE_CHECKING:
    from matplotlib.artist import Artist


@dataclass(frozen=True)
class Kind:
    """A kind of figure."""

    #: Data that hold one of these can be drawn; `draw` is given the first that they hold.
    variables: tuple[str, ...]
    draw: Callable[[xr.Dataset, str, Canvas], list[Artist]]


#: Unless one is named, the first kind that fits is drawn, so later steps of a chain come first.
KINDS = {
    "gw_spectrum": Kind(tuple(spectra.SPECTRA), spectra.both),
    "vertical_spectrum": Kind(("mean_vertical_spectrum",), spectra.one),
    "frequency_spectrum": Kind(("mean_frequency_spectrum",), spectra.one),
    "perturbation": Kind(("perturbation",), Field("RdBu_r", centred=True, percent=True).draw),
    "temperature": Kind(("air_temperature",), Field("inferno").draw),
    "density": Kind(("air_density", "number_density", "relative_density"), Field(log=True).draw),
    "pressure": Kind(("air_pressure",), Field(log=True).draw),
    "snr": Kind(("snr",), Field(log=True).draw),
    "range_corrected_signal": Kind(("range_corrected_signal",), Field(log=True).draw),
    "counts": Kind(("counts",), Field(log=True).draw),
}


def plot(
    data: Data,
    /,
    kind: str | None = None,
    *,
    ax: Target = None,
    altitude: Window | None = None,
    title: str | None = None,
    **style: Any,
) -> list[Artist]:
    """Draw the figure that suits a product.

    One time gives a profile with a band of one standard uncertainty, and a line for each channel.
    Several give a time-height section, with a panel for each channel and gaps left blank. Spectra
    are a night's means, with their noise floors and dominant values. Lazy data are computed, as
    far as they are drawn. A logarithmic scale leaves out values that are not positive.

    Parameters
    ----------
    kind
        A key of `xlidar.plot.KINDS`, such as ``"pressure"``. By default the data decide.
    ax
        The matplotlib Axes to draw in, or one for each panel. By default a new pyplot figure.
        ``"gw_spectrum"`` takes two; given one, it draws the vertical spectrum alone.
    altitude
        The altitudes to show of a profile or section. By default, those that have values.
    title
        In place of the time and channel. It is shown as typed, never as mathtext.
    **style
        Passed to matplotlib: to ``plot`` for lines (``color``, ``label``), and to ``pcolormesh``
        for sections (``cmap``, ``vmin``, ``vmax``, ``norm``).

    Returns
    -------
    list of matplotlib.artist.Artist
        The lines or meshes of the values, in order. Reach the rest by ``.axes`` and ``.figure``.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> air = xlidar.atmosphere("ussa76", np.arange(0, 80e3, 500))
    >>> (line,) = air.lidar.plot("pressure", ax=Figure().subplots())
    >>> line.axes.get_xlabel()
    'Air pressure (Pa)'
    """
    dataset = standardize(data)
    chosen = _fitting(dataset) if kind is None else one_of(kind, KINDS, "kind")
    name = input_name(dataset, f"A plot of kind {chosen!r}", *KINDS[chosen].variables)
    if altitude is not None:
        if "altitude" not in dataset[name].dims:
            raise LidarError(f"{name!r} does not vary with altitude. Leave altitude= out.")
        window = window_in_si(altitude, arguments.ALTITUDE, "altitude")
        dataset = dataset.isel(altitude=bins_in(window, altitudes(dataset), "altitude", least=2))
    return KINDS[chosen].draw(dataset, name, Canvas(ax, title, style))


def _fitting(data: xr.Dataset) -> str:
    for name, kind in KINDS.items():
        if any(variable in data.data_vars for variable in kind.variables):
            return name
    known = dict.fromkeys(variable for kind in KINDS.values() for variable in kind.variables)
    raise LidarError(
        f"There is no figure for {', '.join(map(repr, data.data_vars)) or 'empty data'}. Give "
        f"data that hold one of {', '.join(map(repr, known))}, or use xarray's own .plot()."
    )
