"""Figures of the products. The other modules, and matplotlib, are imported with the first one."""

import importlib
from typing import TYPE_CHECKING, Any

from xlidar.model.types import Data, Window

if TYPE_CHECKING:
    from matplotlib.artist import Artist


def plot(
    data: Data,
    /,
    kind: str | None = None,
    *,
    ax: Any = None,
    altitude: Window | None = None,
    title: str | None = None,
    reference: Any = None,
    events: Data | None = None,
    signal: Data | None = None,
    sonde: Data | None = None,
    clouds: Data | None = None,
    flags: Any = None,
    **style: Any,
) -> "list[Artist]":
    """Draw the figure that suits a product.

    One time gives a profile with a band of one standard uncertainty, and a line for each channel.
    Several give a time-height section, with a panel for each channel and gaps left blank. Spectra
    are a night's means, with their noise floors and dominant values. Lazy data are computed, as
    far as they are drawn. A logarithmic scale leaves out values that are not positive.

    Parameters
    ----------
    kind
        A kind of plot from the manual, such as ``"pressure"``. By default the data decide.
    ax
        The matplotlib Axes to draw in, or one for each panel. By default a new pyplot figure.
        A figure with a panel for each of several quantities draws the first alone if given one.
    altitude
        The altitudes to show of a profile or section. By default, those that have values, but
        for noise far above the signal.
    title
        In place of the time and channel. It is shown as typed, never as mathtext.
    reference
        For a profile of temperature or density: a model's name, a sonde or satellite profiles, a
        list of these, or a dict of them by label. For an `aod`, a photometer's series. Each is
        paired and filtered as `compare` does by default.
    events
        For spectra: the result of `gw_events`, whose waves are marked in place of the peaks.
    signal, sonde
        For one Raman calibration: what it was fitted to, to draw ln Q against 1 / T.
    clouds
        For the range-corrected signal and aerosol profiles: the result of `cloud_mask`, whose
        bases are marked.
    flags
        The flags whose values are grey, given as to `mask`; ``[]`` for none. By default all
        cautions but those that sound data carry too, such as `WEAK_SIGNAL`.
    **style
        Passed to matplotlib: to ``plot`` for lines (``color``, ``label``), and to ``pcolormesh``
        for sections (``cmap``, ``vmin``, ``vmax``, ``norm``).

    Returns
    -------
    list of matplotlib.artist.Artist
        The lines or meshes of the values, in order. Reach the rest by ``.axes`` and ``.figure``.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h")
    >>> profile = raw.lidar.integrate("night", altitude="1 km").lidar.temperature()
    >>> (line,) = profile.lidar.plot()
    >>> line.axes.get_xlabel()
    'Air temperature (K)'
    """
    from xlidar.plot.canvas import Canvas
    from xlidar.plot.flagged import GREYED
    from xlidar.plot.kinds import draw
    from xlidar.signal.mask import _chosen

    further = {"reference": reference, "events": events, "signal": signal, "sonde": sonde}
    further["clouds"] = clouds
    greyed = GREYED if flags is None else _chosen(flags)
    canvas = Canvas(ax, title, style, altitude is not None, greyed)
    return draw(data, kind, altitude, canvas, further)


def __getattr__(name: str) -> Any:
    if name != "KINDS":
        raise AttributeError(f"module 'xlidar.plot' has no attribute {name!r}")
    return importlib.import_module("xlidar.plot.kinds").KINDS
