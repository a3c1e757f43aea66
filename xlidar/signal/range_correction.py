"""Let a range-corrected signal stand in for counts, where only the signal's shape matters."""

import functools

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import product
from xlidar.model.flags import Flag, flag_where
from xlidar.model.instrument import require
from xlidar.model.recognition import steps_of
from xlidar.model.types import Array
from xlidar.model.variables import parent_of
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs

CORRECTED = "range_corrected_signal"
#: What a method accepts that needs only the shape of the signal.
SIGNALS = ("counts", CORRECTED)
#: The step that marks counts as made from a range-corrected signal.
UNDONE = "undo_range_correction"


def as_counts(data: xr.Dataset, purpose: str) -> xr.Dataset:
    """A range-corrected signal as counts without background, on whatever scale it has."""
    require(data, purpose, "range")
    result = product(data, CORRECTED, UNDONE, rescaled(data, CORRECTED), parameters={})
    return result.drop_attrs(deep=False).assign_attrs(data.attrs)


def as_given(result: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """A step's counts, corrected for range again if its input was."""
    if "counts" in given.data_vars:
        return result
    others = [name for name in result.data_vars if "counts" not in (name, parent_of(str(name)))]
    corrected = product(result, "counts", "", rescaled(result, "counts"), parameters={})
    kept = {name: result.variables[name] for name in others if name not in corrected}
    return corrected.assign(kept).drop_attrs(deep=False).assign_attrs(result.attrs)


def is_on_recorded_scale(signal: xr.Dataset) -> bool:
    """Whether counts still tell the count rate: any range correction was ours, and just undone."""
    steps = " ".join(steps_of(signal, "counts"))
    return UNDONE not in steps.replace(f"range_corrected {UNDONE}", "")


def rescaled(data: xr.Dataset, name: str) -> dict[str, xr.Variable]:
    """The variables of the one of the `SIGNALS` that follow from the other."""
    new, power = (CORRECTED, 2) if name == "counts" else ("counts", -2)
    return map_profiles(
        functools.partial(_rescaled, new, power),
        {"signal": pack(data, name), "distance": data.variables["range"]},
        profile_outputs(new, sources_of(data, name)),
    )


def _rescaled(name: str, power: int, signal: Profiles, distance: Array) -> dict[str, Array]:
    factor = distance.astype(float) ** power
    lost = np.isinf(factor)
    fields = signal.scaled(np.where(lost, np.nan, factor)).fields(name)
    return {**fields, "quality_flag": signal.flag | flag_where(lost, Flag.OUTSIDE_RANGE)}
