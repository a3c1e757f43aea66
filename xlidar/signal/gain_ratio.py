"""Bring a `gain_ratio` argument, with its uncertainty and flag, to the profiles of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.coincidence import nearest
from xlidar.engine.operation import plain_dataset
from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind
from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, as_bits
from xlidar.model.instrument import aligned, coordinate_or, knows, peek, refuse_other_dims, spread
from xlidar.model.packed import Packed
from xlidar.model.types import Array, Physical

GAIN, _DOUBT = "gain_ratio", "gain_ratio_uncertainty"
_UNCERTAINTY = Kind("an uncertainty of the gain", "1", "5 %", limits=(0, 1e9))


@dataclass(frozen=True)
class Gain:
    """Of the cross channel over the parallel one, as a kernel sees it."""

    value: Array
    uncertainty: Array
    flag: Array

    @property
    def cautions(self) -> Array:
        """The flags that pass on to all that is made with it."""
        return as_bits(self.flag) & ~EXPLAINS_NAN


def given_gain(
    cross: xr.Dataset, purpose: str, given: Any, uncertainty: Physical
) -> tuple[Packed, dict[str, xr.Variable]]:
    """The input that gives a kernel its `Gain`, and what the history says of it."""
    flag, stated = xr.Variable((), FLAG_DTYPE(0)), xr.Variable((), 0.0)
    if isinstance(given, xr.Dataset):
        calibration = _calibration_for(cross, given)
        value, stated = calibration.variables[GAIN], calibration.variables.get(_DOUBT, stated)
        flag = calibration.variables.get("quality_flag", flag)
    elif given is not None:
        value = spread(cross, given, kinds.GAIN_RATIO, GAIN, along="time")
    elif knows(cross, GAIN):
        value, stated = cross.variables[GAIN], coordinate_or(cross, _DOUBT, 0.0).fillna(0.0)
    else:
        raise LidarError(
            f"{purpose} needs gain_ratio, the gain of the cross channel over that of the "
            "parallel one. Give it, or the result of .lidar.depolarization_calibration()."
        )
    if (known := peek(value)) is not None and np.isnan(known).all():
        raise LidarError("gain_ratio is NaN. Give a number, or calibrate where there is signal.")
    if _is_percentage(uncertainty):
        stated = value * spread(cross, uncertainty, kinds.FRACTION, _DOUBT, along="time")
    elif uncertainty is not None:
        stated = spread(cross, uncertainty, _UNCERTAINTY, _DOUBT, along="time")
    parts = {"value": value, "uncertainty": stated, "flag": flag}
    return Packed(Gain, parts), {GAIN: value, _DOUBT: stated}


def _is_percentage(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_percentage, value))
    if isinstance(value, xr.DataArray):
        return _is_percentage(value.attrs.get("units", value.data))
    text = value if isinstance(value, str) else str(getattr(value, "units", ""))
    return "%" in text or "percent" in text


def _calibration_for(data: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """For each profile, the calibration that is nearest in time."""
    calibration = plain_dataset(given)[0]
    if GAIN not in calibration.data_vars:
        raise LidarError(
            "gain_ratio is a Dataset without that variable. Give a number, or the result of "
            ".lidar.depolarization_calibration()."
        )
    # The lidar may have moved since, so only the time counts.
    calibration = calibration.drop_vars(["latitude", "longitude"], errors="ignore")
    calibration = aligned(data, nearest(data, calibration, GAIN).picked(calibration), GAIN)
    refuse_other_dims(data, calibration.variables[GAIN], GAIN)
    return calibration
