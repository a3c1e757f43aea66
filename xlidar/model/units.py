"""Read unit strings, and move data between pint quantities and plain arrays."""

import functools
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.types import Data

# Spellings in real files that pint does not know, or reads as something else (C is coulomb).
_SPELLINGS = {
    r"|1|-|none|unitless|a\.? ?u\.?|arb.*|relative": "dimensionless",
    r"counts?|photons?|photon[ _]counts?": "count",
    r"deg(rees?)?[ _]?(north|east|n|e)|°": "degree",
    r"(m|meters?|metres?) ?(above .*|a\.?m?\.?s\.?l\.?|msl|a\.?g\.?l\.?)": "meter",
    r"c|°c|celsius|deg(rees?)?[ _]?(c|celsius)": "degC",
    r"k|kelvins?|deg(rees?)?[ _]?(k|kelvins?)": "kelvin",
    r"mb": "millibar",
    r"km( ?(above .*|a\.?m?\.?s\.?l\.?|msl|a\.?g\.?l\.?))?": "kilometer",
}

#: The scales that defaults and wavelengths need, so that these do not make pint load its units.
_SCALES = {("kilometer", "m"): 1e3, ("nm", "m"): 1e-9, ("MHz", "Hz"): 1e6}


@functools.lru_cache(maxsize=256)
def pint_spelling(units: str) -> str:
    """Rewrite a CF unit string, such as ``kg m-3``, in a form that any pint registry reads."""
    units = units.strip()
    for pattern, spelling in _SPELLINGS.items():
        if re.fullmatch(pattern, units, flags=re.IGNORECASE):
            return spelling
    units = re.sub(r"^(molec(ules?)?|#) ?(?=/)", "1", units)
    units = re.sub(r"^(molec(ules?)?|#) ", "", units)
    return re.sub(r"(?<=[A-Za-z])(-?\d+)", r"**\1", units)


@functools.cache
def _registry() -> Any:
    # Private, since registries do not mix and the user's must stay as it is.
    import pint

    return pint.UnitRegistry()


@functools.lru_cache(maxsize=256)
def conversion(units: str, target: str) -> tuple[float, float] | None:
    """Scale and offset from `units` to `target`; None if they are unknown or do not match."""
    source, target = pint_spelling(units), pint_spelling(target)
    if source == target:
        return 1.0, 0.0
    if (source, target) in _SCALES:
        return _SCALES[source, target], 0.0
    try:
        zero, one = (_registry().Quantity(x, source).m_as(target) for x in (0.0, 1.0))
    except Exception:  # pint's parser raises a dozen unrelated types on text it cannot read
        return None
    return float(one - zero) if zero == 0 else round(float(one - zero), 12), float(zero)


def is_si(units: str) -> bool:
    """Whether units are known, and have neither a prefix nor an offset."""
    try:
        one = _registry().Quantity(1.0, pint_spelling(units))
        return bool(np.isclose(one.to_base_units().magnitude, 1, rtol=1e-12, atol=0))
    except Exception:  # as in `conversion`
        return False


def convert(
    variable: xr.Variable, target: str, name: str, *, difference: bool = False
) -> xr.Variable:
    """Express a variable in `target` units, lazily. One without units is taken to be in them.

    A `difference`, such as an uncertainty, takes no offset: 1 degC is 1 K.
    """
    units = str(variable.attrs.get("units", target))
    found = conversion(units, target)
    if found is None:
        raise LidarError(
            f"{name!r} has units {units!r}, which cannot be converted to {target!r}. "
            "If that 'units' attribute is wrong, correct it; if not, work out the values in "
            f"{target!r}."
        )
    scale, offset = found[0], 0.0 if difference else found[1]
    if (scale, offset) == (1, 0):
        return xr.Variable(variable.dims, variable.data, {**variable.attrs, "units": target})
    values = variable.data.astype(float)
    # Dividing by a whole number rounds correctly: 532 nm becomes exactly 532e-9 m.
    whole = round(1 / scale)
    values = values / whole if abs(whole * scale - 1) < 1e-12 else values * scale
    return xr.Variable(variable.dims, values + offset, {**variable.attrs, "units": target})


def is_quantity(value: object) -> bool:
    """Whether this is a pint Quantity, of whichever registry."""
    return hasattr(value, "_REGISTRY") and hasattr(value, "magnitude")


def units_of(quantity: Any) -> str:
    """The units of a Quantity as text, whatever format its registry prefers."""
    return format(quantity.units, "D")


def _magnitude(quantity: Any) -> Any:
    return quantity.magnitude


def _quantity_in(variable: xr.Variable) -> Any:
    """The Quantity that a variable holds, or that describes its dask blocks; else None."""
    held = variable._data  # `.data` would load a variable that is still in its file
    for candidate in (held, getattr(held, "_meta", None)):
        if is_quantity(candidate):
            return candidate
    return None


def dequantify(data: xr.Dataset) -> tuple[xr.Dataset, Any]:
    """Move pint units into attributes. Also gives the data variables' registry, or None."""
    plain, registry = {}, None
    for name, variable in data.variables.items():
        quantity = _quantity_in(variable)
        if quantity is None:
            continue
        if name in data.data_vars:
            registry = quantity._REGISTRY
        values = quantity.magnitude
        if not is_quantity(variable.data):  # chunked after it was quantified
            values = variable.data.map_blocks(_magnitude, meta=values)
        units = units_of(quantity)
        labelled = values.dtype.kind in "fiu" and "flag_masks" not in variable.attrs
        attrs = {**variable.attrs, "units": units} if labelled else variable.attrs
        plain[name] = xr.Variable(variable.dims, values, attrs)
    if not plain:
        return data, None
    variables = {**data.variables, **plain}
    return xr.Dataset(
        {name: variables[name] for name in data.data_vars},
        {name: variables[name] for name in data.coords},
        data.attrs,
    ), registry


def quantify(data: Data, registry: Any = None) -> Any:
    """Turn data variables into pint quantities, and leave the coordinates as they are.

    Unlike ``.pint.quantify()`` this reads CF spellings such as ``kg m-3``, and selection by
    altitude goes on working. Flags and other variables without units stay plain, unless they are
    lazy: xarray cannot compute plain and quantified dask arrays together, so then every lazy
    variable and coordinate becomes a quantity.

    Parameters
    ----------
    registry
        The pint registry to use. By default, that of pint-xarray.

    Examples
    --------
    >>> import xlidar
    >>> air = xlidar.atmosphere("ussa76", ["0 km", "30 km"]).lidar.quantify()
    >>> air.air_pressure.data.to("hPa").magnitude.round(2)
    array([1013.25,   11.97])
    """
    import pint_xarray

    registry = pint_xarray.unit_registry if registry is None else registry

    def quantified(name: Hashable, variable: xr.Variable) -> xr.Variable:
        attrs = dict(variable.attrs)
        units = str(attrs.pop("units", "1"))
        try:
            unit = registry.Unit(pint_spelling(units))
        except Exception as error:
            raise LidarError(
                f"{name!r} has units {units!r}, which pint does not know. "
                "Correct its 'units' attribute."
            ) from error
        return xr.Variable(variable.dims, registry.Quantity(variable.data, unit), attrs)

    dataset = data.to_dataset(name="_value") if isinstance(data, xr.DataArray) else data
    plain = {k: v for k, v in dataset.variables.items() if _quantity_in(v) is None}
    with_units = [
        name
        for name, variable in plain.items()
        if name in dataset.data_vars and "units" in variable.attrs and variable.dtype.kind in "fiu"
    ]
    lazy = [name for name, variable in plain.items() if variable.chunks is not None]
    chosen = [*with_units, *lazy] if set(with_units) & set(lazy) else with_units
    dataset = dataset.assign({name: quantified(name, plain[name]) for name in chosen})
    return dataset["_value"].rename(data.name) if isinstance(data, xr.DataArray) else dataset
