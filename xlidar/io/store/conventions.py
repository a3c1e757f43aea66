"""Prepare a product for storage under the CF conventions, whatever the container."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlidar._version import __version__
from xlidar.model.axes import BOUNDS
from xlidar.model.errors import LidarError
from xlidar.model.types import Data
from xlidar.model.units import conversion, dequantify
from xlidar.model.variables import attributes, spec_of

FORMAT_VERSION = 1
#: From coarse to fine. netCDF4's `num2date` knows all but the last.
TIME_UNITS = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
#: Times that are whole milliseconds, which cannot be seen while they are lazy.
_OF_WAVES = ("start_time", "end_time")


def storable(data: Data) -> xr.Dataset:
    """A copy without pint or inherited encodings, with CF attributes that a file can hold."""
    if isinstance(data, xr.DataArray):
        history = {key: value for key, value in data.attrs.items() if key == "history"}
        name = str(data.name or "unnamed")
        if name in data.coords:
            raise LidarError(f"{name!r} names the data and a coordinate. Use rename() first.")
        data = data.to_dataset(name=name).assign_attrs(history)
    if not isinstance(data, xr.Dataset):
        raise LidarError(f"Expected an xarray DataArray or Dataset, not {type(data).__name__}.")
    # Older xarray's drop_encoding() reads lazy data, before the check that they are fresh.
    plain = dequantify(data)[0].copy()
    plain.encoding = {}
    for key, variable in plain.variables.items():
        variable.encoding = {}
        attrs = _storable_attributes(variable.attrs)
        if "units" in attrs and not isinstance(data.variables[key].attrs.get("units"), str):
            attrs["units"] = _cf_units(str(key), str(attrs["units"]))
        if variable.dtype.kind == "M":
            attrs = {k: v for k, v in attrs.items() if k not in ("units", "calendar")}
            if key != BOUNDS:
                attrs.setdefault("units_metadata", "leap_seconds: none")
            if key in _OF_WAVES and variable.chunks is not None:
                variable.data = variable.data.astype("M8[ms]").astype(variable.dtype)
            if key in ("time", "night"):
                attrs = attributes(str(key)) | attrs
        for flags in {"flag_masks", "flag_values"} & attrs.keys():
            # CF wants them in the variable's type, which Zarr's attributes do not keep.
            if variable.dtype.kind in "iu" and np.asarray(attrs[flags]).dtype.kind in "iu":
                attrs[flags] = np.asarray(attrs[flags]).astype(variable.dtype)
        variable.attrs = attrs
    plain.attrs = {
        "title": "Lidar data",
        "history": "xlidar.save()",
        **_storable_attributes(plain.attrs),
        "Conventions": "CF-1.11",
        "xlidar_version": __version__,
        "xlidar_format_version": np.int32(FORMAT_VERSION),
    }
    return plain


def _cf_units(name: str, units: str) -> str:
    """The units of a pint quantity as UDUNITS spells them: by our table, where that agrees."""
    spec = spec_of(name)
    if spec is not None and spec.units is not None and conversion(units, spec.units) == (1, 0):
        return spec.units
    if units in ("", "dimensionless"):
        return "1"
    return units.replace(" ", "").replace("**", "^").replace("delta_", "")


def _storable_attributes(attrs: Mapping[Hashable, Any]) -> dict[str, Any]:
    return {str(key): _storable(value) for key, value in attrs.items() if value is not None}


def _storable(value: Any) -> Any:
    """Text, numbers and flat lists of either stay as they are; anything else becomes text."""
    if isinstance(value, str):
        # File names in another encoding hold surrogates, which UTF-8 cannot.
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "fiu" and value.ndim <= 1:
            return value
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    items = value if isinstance(value, list | tuple) else [value]
    if items and (all(isinstance(item, str) for item in items) or all(map(_is_number, items))):
        return value
    if isinstance(value, bool | dict | list | tuple):
        return json.dumps(value, default=str, ensure_ascii=False)
    return str(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def cf_encoding(data: xr.Dataset, name: str) -> dict[str, Any]:
    """How a variable is stored in any container. Nothing lazy is computed to decide it.

    Times are counted from 1970 in the coarsest unit that holds them, or may be needed to.
    """
    variable = data.variables[name]
    if variable.dtype.kind == "f" and name in data.coords and "_FillValue" not in variable.attrs:
        return {"_FillValue": None}
    if variable.dtype.kind != "M":
        return {}
    unit, may_lack = "ms" if name in _OF_WAVES else "ns", name not in data.coords
    if variable.chunks is None:
        times = variable.values[~np.isnat(variable.values)]
        may_lack |= times.size < variable.size
        unit = next(u for u in TIME_UNITS if u == "ns" or (times.astype(f"M8[{u}]") == times).all())
    return {
        "units": f"{TIME_UNITS[unit]} since 1970-01-01",
        "calendar": "proleptic_gregorian",
        "dtype": "int64",
        **({"_FillValue": np.iinfo(np.int64).min} if may_lack or variable.chunks else {}),
    }
