"""Subtract the sky and detector background."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.optics import in_sodium_layer
from xlidar.atmosphere.reference import resolve
from xlidar.engine.blocks import Inputs, map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, one_of, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError, warn
from xlidar.model.instrument import coordinate_or, is_analog, peek
from xlidar.model.packed import Output
from xlidar.model.recognition import input_name, refuse_after, steps_of
from xlidar.model.sources import error_name
from xlidar.model.types import Physical, Window
from xlidar.signal.counter import linear_up_to
from xlidar.signal.range_correction import SIGNALS, UNDONE, as_counts
from xlidar.signal.subtract_background.far_end import MODELS
from xlidar.signal.subtract_background.subtraction import SOURCES, Settings, subtract
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import no_totals, profile_outputs


@operation
def subtract_background(
    data: xr.Dataset,
    window: Window | None = None,
    *,
    model: str = "constant",
    decay_length: Physical = None,
    residual_signal: bool = True,
    ref: Any = "ussa76",
    max_count_rate: Physical = "2 MHz",
) -> xr.Dataset:
    """Estimate each profile's background from a window of altitudes, and subtract it.

    Counts that come out negative are kept: clipping them would bias all that follows. An analog
    baseline that is not flat enters the uncertainty, and is flagged where it matters.

    Parameters
    ----------
    window
        By default the highest fifth of the record; for a model other than a constant, all above
        100 km, and at least the highest third. At 589 nm the sodium layer, 80 to 110 km, is left
        out of any window.
    model
        ``"constant"``; or, for the noise that a strong echo induces in the detector,
        ``"linear"`` or ``"exponential"`` in altitude, the latter on top of a constant.
        ``"auto"`` takes the exponential for the profiles whose far end slopes, and else a constant.
    decay_length
        Of the exponential. By default it is fitted to each profile, which costs precision.
    residual_signal
        Allow for the molecular signal that is left in the window, by fitting it beside the
        background, in the window and up to 12 km below. If False, take the window's mean.
    ref
        The atmosphere that gives that signal its shape, as in `density`. A sonde helps where
        the record ends in the troposphere.
    max_count_rate
        Bins above it are flagged, unless the counts were corrected for dead time.

    Returns
    -------
    xarray.Dataset
        `counts`, with its uncertainties and flag, and `background`, in counts a bin, which
        lies along `altitude` unless `model` is ``"constant"``.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="15 min", background=20)
    >>> signal = raw.lidar.subtract_background()
    >>> print(f"{signal.background.mean():.0f} counts in a bin")
    20 counts in a bin
    """
    plan = planned(
        data,
        window,
        model=model,
        decay_length=decay_length,
        residual_signal=residual_signal,
        ref=ref,
        max_count_rate=max_count_rate,
    )
    return _subtracted(data, *plan, totals=True)


def _subtracted(
    data: xr.Dataset, settings: Settings, inputs: Inputs, parameters: dict[str, Any], totals: bool
) -> xr.Dataset:
    outputs = profile_outputs("counts", [*sources_of(data, "counts"), *SOURCES])
    own = ["background", *(error_name("counts", source) for source in SOURCES)]
    outputs |= dict.fromkeys(own, Output(() if settings.model == "constant" else ("altitude",)))
    outputs |= {} if totals else no_totals("counts")
    fields = map_profiles(functools.partial(subtract, settings), inputs, outputs)
    return product(data, "counts", "subtract_background", fields, parameters=parameters)


def planned(
    data: xr.Dataset,
    window: Window | None = None,
    *,
    model: str = "constant",
    decay_length: Physical = None,
    residual_signal: bool = True,
    ref: Any = "ussa76",
    max_count_rate: Physical = "2 MHz",
) -> tuple[Settings, Inputs, dict[str, Any]]:
    """The settings and inputs of `subtract`, and the parameters for the history."""
    input_name(data, "subtract_background", "counts")
    refuse_after(data, "counts", "subtract_background")
    one_of(model, (*MODELS, "auto"), "model")
    length = None if decay_length is None else in_si(decay_length, kinds.ALTITUDE, "decay_length")
    if length is not None and (model not in ("exponential", "auto") or length <= 0):
        raise LidarError(
            "decay_length must be above zero, and goes with model='exponential' or 'auto'. "
            "Give one such as '20 km', or leave it out."
        )
    altitude = altitudes(data)
    limits = None if window is None else window_in_si(window, kinds.ALTITUDE, "window")
    if limits is not None:
        bins = bins_in(limits, altitude, "window", least=1 if model == "constant" else 8)
        wavelength = peek(coordinate_or(data, "wavelength", np.nan))
        if wavelength is not None and in_sodium_layer(wavelength[..., None], altitude[bins]).any():
            warn(
                "At 589 nm the window overlaps the sodium layer, whose bins (80 to 110 km) are "
                "left out. Move the window above it."
            )
    air = resolve(ref, data, "ref", "air_density")
    settings = Settings(altitude, limits, bool(residual_signal), model, length)
    inputs: Inputs = {
        "counts": pack(data, "counts"),
        # Only the shape of the molecular signal depends on it, so altitude can stand in.
        "distance": data.variables.get("range", data.variables["altitude"]),
        "wavelength": coordinate_or(data, "wavelength", np.nan),
        "analog": is_analog(data),
        "ref": air.column,
        "linear_up_to": linear_up_to(
            data, in_si(max_count_rate, kinds.COUNT_RATE, "max_count_rate")
        ),
    }
    parameters = {
        "window": limits or "far end",
        "model": model,
        **({"decay_length": length or "fitted"} if model in ("exponential", "auto") else {}),
        "residual_signal": settings.residual_signal,
        "ref": air.label,
    }
    return settings, inputs, parameters


def without_background(
    data: xr.Dataset, purpose: str, ref: Any = "ussa76", *, totals: bool = True
) -> xr.Dataset:
    """Counts with no background: as they are, by the default way, or from a corrected signal.

    A step that only packs them for its kernel needs no `totals`; see `no_totals`.
    """
    if input_name(data, purpose, *SIGNALS) != "counts":
        return as_counts(data, purpose)
    if {"subtract_background", UNDONE} & set(steps_of(data, "counts")):
        return data
    return (
        subtract_background(data, ref=ref)
        if totals
        else _subtracted(data, *planned(data, ref=ref), totals)
    )
