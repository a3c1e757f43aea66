"""Find the profiles that cloud, stray light or a failing laser have spoiled."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_nights, map_profiles
from xlidar.engine.operation import operation, product, standardize
from xlidar.model import arguments as kinds
from xlidar.model.arguments import all_in_si, bins_in, whole_number, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.instrument import aligned, coordinate_or, is_analog, refuse_other_dims
from xlidar.model.nights import Nights, in_nights
from xlidar.model.packed import Output, Packed
from xlidar.model.recognition import input_name, refuse_after
from xlidar.model.types import Physical, Window
from xlidar.signal.screen import criteria
from xlidar.signal.subtract_background import without_background
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import profile_outputs

#: Above this an analog channel shows its baseline, not the air.
_ANALOG_REACH = 25e3


@operation
def screen(
    data: xr.Dataset,
    window: Window = ("30 km", "60 km"),
    *,
    reference: Any = "night",
    max_slope_error: Physical = 0.05,
    max_shape_error: Physical = 0.15,
    min_level: Physical = 1 / 3,
    dimmed_level: Physical = 0.7,
    max_background: float = 3.0,
) -> xr.Dataset:
    """Mask the profiles whose shape, level or background is unlike that of good ones.

    The slope test is that of Gong et al. (2023, section 2.3). Each test allows for the
    profile's noise, and each channel is judged by itself. One that does not reach the window, as
    an analog one does not above 25 km, is kept and flagged as unscreened.

    Parameters
    ----------
    window
        The altitudes in which the signal is judged.
    reference
        What good profiles look like: ``"night"`` for the median of the same night; a number for
        the median of that many earlier good nights, which also finds a night that is bad
        throughout; or other counts that are known to be good. With a number, a lasting change
        that air can make, such as a sudden warming, is kept and flagged `DISAGREES`.
    max_slope_error
        By how much the logarithmic slope may differ, as a fraction of it.
    max_shape_error
        By how much any sixth of the window may depart from the reference, once level and slope
        are taken out.
    min_level, dimmed_level
        A profile with less signal a shot than the first fraction is masked. One with less than
        the second is flagged as dimmed, and kept.
    max_background
        The factor by which the background may exceed the reference's.

    Returns
    -------
    xarray.Dataset
        `counts`, NaN in masked profiles, with the reason in the flag; `profile_valid`; and the
        `relative_level`, `relative_slope` and `relative_background` of each profile.

    References
    ----------
    - Gong et al. (2023), Acta Optica Sinica 43, doi:10.3788/AOS230524.

    Examples
    --------
    A cloud takes nine tenths of the third profile.

    >>> import xlidar
    >>> counts = xlidar.simulate.rayleigh(night_length="15 min").counts
    >>> counts[2] = counts[2] // 10
    >>> counts.lidar.screen().profile_valid.values
    array([ True,  True, False,  True,  True])
    """
    input_name(data, "screen", "counts")
    refuse_after(data, "counts", "screen")
    single = "time" not in data.dims
    data, nights = in_nights(data, None)
    limits = window_in_si(window, kinds.ALTITUDE, "window")
    numbers = all_in_si(
        max_slope_error=(max_slope_error, kinds.FRACTION),
        max_shape_error=(max_shape_error, kinds.FRACTION),
        min_level=(min_level, kinds.FRACTION),
        dimmed_level=(dimmed_level, kinds.FRACTION),
        max_background=(max_background, kinds.NUMBER),
    )
    measures = _measures(data, limits)
    good, changed, label = _reference(
        data, nights, measures, reference, limits, criteria.Limits(**numbers)
    )
    per_profile = ("relative_level", "relative_slope", "relative_background")
    fields = map_profiles(
        functools.partial(criteria.judge, criteria.Limits(**numbers)),
        {
            "counts": pack(data, "counts"),
            "measures": Packed(dict, measures),
            "good": good,
            "changed": changed,
            "out_of_reach": is_analog(data) & (limits[0] >= _ANALOG_REACH),
        },
        {
            **profile_outputs("counts", sources_of(data, "counts")),
            "profile_valid": Output((), bool),
            **dict.fromkeys(per_profile, Output(())),
        },
    )
    if "background" in data.data_vars:
        fields["background"] = data.variables["background"]
    parameters = {"window": limits, "reference": label, **numbers}
    result = product(data, "counts", "screen", fields, parameters=parameters)
    return result.isel(time=0) if single else result


def _measures(data: xr.Dataset, window: tuple[float, float]) -> dict[str, xr.Variable]:
    bins = bins_in(window, altitudes(data), "window", least=criteria.PARTS)
    signal = without_background(data, "screen")
    return map_profiles(
        functools.partial(
            criteria.measure, np.linspace(bins.start, bins.stop, criteria.PARTS + 1).astype(int)
        ),
        {
            "signal": pack(signal, "counts"),
            "background": signal.variables.get("background", xr.Variable((), np.nan)),
            "shots": coordinate_or(data, "shots", 1.0),
        },
        {**dict.fromkeys(("mean", "noise"), Output(("_part",))), "has_echo": Output((), bool)},
        {"_part": criteria.PARTS + 1},
    )


def _reference(
    data: xr.Dataset,
    nights: Nights,
    measures: Mapping[str, xr.Variable],
    reference: Any,
    window: tuple[float, float],
    limits: criteria.Limits,
) -> tuple[xr.Variable, xr.Variable, Any]:
    """For each profile, the measures of a good one and whether the air has changed; and a label."""
    changed = xr.Variable((), 0.0)
    if isinstance(reference, xr.Dataset | xr.DataArray):
        other = aligned(data, standardize(reference), "reference", but="time")
        other = other if "time" in other.dims else other.expand_dims("time")
        if not np.array_equal(altitudes(other), altitudes(data)):
            raise LidarError(
                "reference must have the data's altitudes. Sum both alike, or neither."
            )
        whole = Nights(nights.dates[:1], np.array([0, other.sizes["time"]]))
        good = _typical(whole, _measures(other, window)).isel(night=0)
        refuse_other_dims(data, good, "reference", "_part")
        return good, changed, "other counts"
    good = _typical(nights, measures)
    if isinstance(reference, str) and reference != "night":
        raise LidarError(f"reference={reference!r} must be 'night', a number of nights, or counts.")
    if reference != "night":
        nightly = good.stack(_all=("night", "_part"))
        days = (nights.dates - nights.dates[0]) / np.timedelta64(1, "D")
        found = map_profiles(
            functools.partial(criteria.recent, limits, whole_number(reference, "reference"), days),
            {"nightly": nightly},
            dict.fromkeys(("recent", "changed"), Output(("_all",))),
        )
        sizes = {"night": nights.dates.size, "_part": criteria.PARTS + 1}
        good, changed = (variable.unstack(_all=sizes) for variable in found.values())
    own = {"night": xr.Variable("time", nights.of_profiles)}
    return good.isel(own), changed.isel({**own, "_part": 0}, missing_dims="ignore"), reference


def _typical(nights: Nights, measures: Mapping[str, xr.Variable]) -> xr.Variable:
    inputs = {name: measures[name] for name in ("mean", "noise")}
    return map_nights(
        criteria.median_profile, nights, inputs, {"good": Output(("night", "_part"))}
    )["good"]
