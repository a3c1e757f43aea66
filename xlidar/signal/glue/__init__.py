"""Join a signal that serves low altitudes to one that serves high ones."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.optics import in_sodium_layer, resolve_optics
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product, standardize
from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, one_of, span, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.instrument import coordinate_or, is_analog, knows, peek, require
from xlidar.model.light import is_cross
from xlidar.model.packed import Output
from xlidar.model.recognition import input_name, steps_of
from xlidar.model.types import Physical, Window
from xlidar.signal.counter import channel_of, exposure, is_corrected, two_channels
from xlidar.signal.fitness import blanked, unfit_to_glue, without_wavelength
from xlidar.signal.glue import blend
from xlidar.signal.glue.other_lidar import brought_to, extended
from xlidar.signal.range_correction import SIGNALS, as_given, is_on_recorded_scale
from xlidar.signal.subtract_background import without_background
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import profile_outputs

#: The count rates up to which the high signal is trusted, without and with a dead time.
_RAW_RATE, _CORRECTED_RATE = 1e6, 5e6
#: They are raised by this for an analog partner, whose baseline spoils its weak signals.
_FOR_ANALOG = 3.0


@operation
def glue(
    data: xr.Dataset,
    low: Any = None,
    *,
    high: Any,
    window: Window | None = None,
    scale_to: str | None = None,
    max_count_rate: Physical = None,
    max_time: Physical = "24 h",
) -> xr.Dataset:
    """Join two signals into one, by the ratio of their sums over a window.

    The result is `low` under the window, `high` over it and a linear blend inside. Each profile
    has a scale of its own, whose uncertainty is carried on. The background is subtracted first
    if it has not been. Of two wavelengths the result has that of `low`, unless that is 589 nm;
    the other signal is converted for the extinction of standard air and ozone.

    Parameters
    ----------
    low
        The label of the weak or analog channel. Not needed if the data are one channel.
    high
        The label of the strong or counting channel; or one channel of another lidar, which is
        brought to the data's altitudes, continued upward, and paired by the nearest time.
    window
        By default the lowest in which `high` is past its peak and under `max_count_rate`, as
        far as `low` has signal there. Its depth is then 15 % of its height. It is put at twice
        that rate if an analog `low` drifts against `high`.
    scale_to
        ``"low"`` or ``"high"``: whose counts and shots the result keeps. By default the high
        channel's, but the data's own when `high` is another lidar.
    max_count_rate
        Up to which `high` is linear: by default 1 MHz, or 5 MHz if corrected for dead time;
        three times that if `low` is analog.
    max_time
        How far in time another lidar's profile may be.

    Returns
    -------
    xarray.Dataset
        `counts` without background, with uncertainties and flag; and for each profile the
        `glue_scale`, which is `low` over `high`, and the `glue_bottom` and `glue_top`.
        A `range_corrected_signal` stays one.

    References
    ----------
    - Hu et al. (2006), Chinese Journal of Quantum Electronics 23, 307: joining two lidars.

    Examples
    --------
    The weak channel has a tenth of the strong one's signal.

    >>> import xlidar
    >>> gains = {"strong": 1, "weak": 0.1}
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h", channels=gains)
    >>> night = raw.lidar.integrate("night")
    >>> glued = night.lidar.glue("weak", high="strong", window=("40 km", "45 km"))
    >>> print(f"{glued.glue_scale.item():.1f}")
    0.1
    """
    input_name(data, "glue", *SIGNALS)
    foreign = isinstance(high, xr.Dataset | xr.DataArray)
    scale_to = one_of(scale_to or ("low" if foreign else "high"), ("low", "high"), "scale_to")
    limits = None if window is None else window_in_si(window, kinds.ALTITUDE, "window")
    if foreign:
        if scale_to == "high":
            raise LidarError("Another lidar is scaled to the data. Leave scale_to out.")
        lower, upper = _with_other_lidar(data, low, high, limits, max_time)
    else:
        lower, upper = (
            without_background(c, "glue") for c in two_channels(data, low=low, high=high)
        )
    unfit = unfit_to_glue(lower, upper)
    lower, upper = blanked(lower, unfit), blanked(upper, unfit)
    z = altitudes(lower)
    if limits is not None:
        bins_in(limits, z, "window", least=2)
    kept = _describing(lower, upper, upper if scale_to == "high" else lower)
    if max_count_rate is None:
        rate = _RAW_RATE + (_CORRECTED_RATE - _RAW_RATE) * is_corrected(upper)
        rate = rate * (1 + (_FOR_ANALOG - 1) * is_analog(lower))
    else:
        rate = xr.Variable((), in_si(max_count_rate, kinds.COUNT_RATE, "max_count_rate"))
    if not is_on_recorded_scale(upper):
        rate = rate * np.nan
    differ = not _same_wavelength(lower, upper)
    ozone = "standard" if differ else None
    fix = "It is needed to glue two wavelengths. Retrieve from each of the signals on its own."
    optics = {
        name: resolve_optics(
            without_wavelength(signal, unfit), extinction=differ, ozone=ozone, fix=fix
        )[0]
        for name, signal in (("low_optics", lower), ("high_optics", upper), ("optics", kept))
    }
    analog = is_analog(lower)
    sources = blend.sources_after(
        sources_of(lower, "counts"),
        sources_of(upper, "counts"),
        analog=analog.chunks is not None or bool(analog.any()),
    )
    per_profile = ("glue_scale", "glue_scale_uncertainty", "glue_bottom", "glue_top")
    fields = map_profiles(
        functools.partial(blend.join, blend.Settings(z, limits, scale_to == "high")),
        {
            "low": pack(lower, "counts"),
            "high": pack(upper, "counts"),
            "linear_up_to": exposure(upper) * rate,
            "analog": analog,
            "distance": lower.variables.get("range", lower.variables["altitude"]),
            **optics,
        },
        {**profile_outputs("counts", sources), **dict.fromkeys(per_profile, Output(()))},
    )
    parameters = {
        "low": low,
        "high": "another lidar" if foreign else high,
        "window": limits or "from the count rate",
        "scale_to": scale_to,
        "max_count_rate": rate,
    }
    return as_given(product(kept, "counts", "glue", fields, parameters=parameters), data)


def _with_other_lidar(
    data: xr.Dataset, low: Any, high: Any, window: tuple[float, float] | None, max_time: Physical
) -> tuple[xr.Dataset, xr.Dataset]:
    if low is not None or data.sizes.get("channel", 1) > 1:
        data = channel_of(data, low, "low")
    other = standardize(high)
    if other.sizes.get("channel", 1) > 1:
        raise LidarError("high has several channels. Select one, with .sel(channel=...).")
    other = other.squeeze("channel") if "channel" in other.dims else other
    require(data, "glue", "range")
    require(other, "glue (in high)", "range")
    if any("smooth" in steps_of(one, input_name(one, "glue", *SIGNALS)) for one in (data, other)):
        raise LidarError("Two lidars are glued before they are smoothed. Call smooth after glue.")
    ours, theirs = altitudes(data), altitudes(other)
    shared = max(ours[0], theirs[0]), min(ours[-1], theirs[-1])
    if shared[0] >= shared[1] or (window and (window[0] > shared[1] or window[1] < shared[0])):
        raise LidarError(
            f"The data cover {span(ours[0], ours[-1])} and high covers "
            f"{span(theirs[0], theirs[-1])}. The glue window must lie in both."
        )
    lower = extended(without_background(data, "glue"), theirs[-1])
    upper = without_background(other, "glue (in high)")
    upper = brought_to(lower, upper, in_si(max_time, kinds.DURATION, "max_time"))
    return lower, upper


def _same_wavelength(lower: xr.Dataset, upper: xr.Dataset) -> bool:
    """Whether the wavelengths can be seen, without computing, to need no conversion."""
    if not (knows(lower, "wavelength") and knows(upper, "wavelength")):
        return True
    same = peek(lower.variables["wavelength"] == upper.variables["wavelength"])
    return same is not None and bool(same.all())


def _describing(lower: xr.Dataset, upper: xr.Dataset, kept: xr.Dataset) -> xr.Dataset:
    """The signal whose scale is kept, with the coordinates that the glued one will have."""
    kept = kept.drop_vars("channel", errors="ignore")
    for signal in (lower, upper):
        if "polarization" in signal.coords:  # what is cross-polarized in part counts as that
            own = coordinate_or(kept, "polarization", "")
            label = signal.variables["polarization"].where(is_cross(signal), own)
            kept = kept.assign_coords(polarization=label)
    if not knows(lower, "wavelength"):
        return kept
    wavelength = lower.variables["wavelength"]
    sodium = wavelength.copy(data=in_sodium_layer(wavelength.data, np.array(90e3)))
    chosen = wavelength.where(~sodium, coordinate_or(upper, "wavelength", wavelength.data))
    return kept.assign_coords(wavelength=(chosen.dims, chosen.data, wavelength.attrs))
