"""The coordinates that describe the instrument."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, one_of, variable_in_si
from xlidar.model.errors import LidarError
from xlidar.model.lookup import find
from xlidar.model.types import Array, D
from xlidar.model.variables import COORDINATES, attributes


@dataclass(frozen=True)
class Property:
    """A property of the instrument. One without a kind is text."""

    kind: Kind | None
    usual_names: tuple[str, ...] = ()
    #: The dimension that a plain list of values is taken to lie along.
    along: str = "time"
    #: The texts that it may be, if not any.
    choices: tuple[str, ...] = ()


PROPERTIES = {
    "wavelength": Property(kinds.WAVELENGTH, along="channel"),
    "emitted_wavelength": Property(kinds.WAVELENGTH, along="channel"),
    "polarization": Property(None, along="channel"),
    "detection": Property(None, along="channel", choices=("photon", "analog")),
    "latitude": Property(kinds.LATITUDE, ("lat", "station_latitude")),
    "longitude": Property(kinds.LONGITUDE, ("lon", "station_longitude")),
    "station_altitude": Property(kinds.ELEVATION, ("station_height", "site_altitude")),
    "zenith_angle": Property(kinds.ZENITH_ANGLE, ("zenith",)),
    "shots": Property(Kind("a number", "1", "5000", limits=(0, np.inf)), ("laser_shots",)),
    "duration": Property(kinds.DURATION),
    "pulse_energy": Property(kinds.ENERGY),
    "divide_at": Property(None, choices=("noon", "midnight")),
}


def with_instrument(data: xr.Dataset, given: Mapping[str, Any]) -> xr.Dataset:
    """Give the instrument's coordinates our names and SI units; those `given` override."""
    coords, replaced = {}, []
    for name in PROPERTIES:
        found = _find(data, name)
        if name in given:
            coords[name] = _coordinate(name, _on_dimensions(data, name, given[name]))
        elif found is None or (found == name and _is_ours(data, name)):
            continue
        else:
            coords[name] = _coordinate(name, _once(data.variables[found].to_base_variable()))
        if found is not None:
            replaced.append(found)
    return data.drop_vars(replaced).assign_coords(coords) if coords else data


def _once(variable: xr.Variable) -> xr.Variable:
    """Without the repeats along altitude that a round trip through a table leaves."""
    if "altitude" not in variable.dims or variable.chunks is not None or not variable.size:
        return variable
    first = variable.isel(altitude=0)
    return first if variable.broadcast_equals(first) else variable


def _is_ours(data: xr.Dataset, name: str) -> bool:
    return name in data.coords and data.variables[name].attrs == attributes(name)


def _find(data: xr.Dataset, name: str) -> str | None:
    if name in data.variables:
        return name
    standard_name = COORDINATES[name].standard_name
    return find(
        data,
        f"the {name}",
        accept=lambda variable: variable.dtype.kind in "fium",
        standard_names=[standard_name] if standard_name else [],
        usual_names=(name, *PROPERTIES[name].usual_names),
    )


def _coordinate(name: str, variable: xr.Variable) -> xr.Variable:
    if kind := PROPERTIES[name].kind:
        variable = variable_in_si(variable, kind, name)
    elif PROPERTIES[name].choices and variable.chunks is None:
        for value in np.unique(variable.values.astype(str)):
            one_of(str(value), PROPERTIES[name].choices, name)
    return xr.Variable(variable.dims, variable.data, attributes(name))


def _on_dimensions(data: xr.Dataset, name: str, value: Any) -> xr.Variable:
    """An argument of `assign_instrument` as a Variable on the data's own dimensions."""
    kind = PROPERTIES[name].kind
    if kind is not None:
        return spread(data, value, kind, name, along=PROPERTIES[name].along)
    if isinstance(value, Mapping):
        value = _by_channel(data, value, name)
    if isinstance(value, xr.DataArray):
        return _fitted(data, aligned(data, value, name).variable, name, "channel")
    text = np.asarray(value, str)
    return _fitted(data, xr.Variable(("item",)[: text.ndim], text), name, "channel")


def spread(data: xr.Dataset, value: Any, kind: Kind, name: str, *, along: str) -> xr.Variable:
    """A physical argument that may differ between profiles, in SI units on the data's dimensions.

    It is one value, a list `along` a dimension, a mapping by channel label, or a DataArray.
    """
    if isinstance(value, Mapping):
        value, along = _by_channel(data, value, name), "channel"
    if isinstance(value, xr.DataArray):
        value = aligned(data, value, name)
    return _fitted(data, variable_in_si(value, kind, name), name, along)


def _by_channel(data: xr.Dataset, values: Mapping[Any, Any], name: str) -> Any:
    if "channel" not in data.coords:
        raise LidarError(f"{name} is given by channel, but the data have none. Give one value.")
    labels = data.variables["channel"].values
    missing = [label for label in labels.ravel().tolist() if label not in values]
    if missing:
        raise LidarError(f"{name} has no value for the channels {missing}. Add one for each.")
    return [values[label] for label in labels.tolist()] if labels.ndim else values[labels.item()]


def aligned(data: xr.Dataset, value: D, name: str, *, but: str = "") -> D:
    """An argument with its labelled dimensions in the order of the data's, `but` one."""
    for dim in value.dims:
        if dim in value.indexes and dim in data.coords and dim not in ("altitude", but):
            try:
                value = value.sel({dim: data.variables[dim].values})
            except KeyError:
                raise LidarError(
                    f"{name} lacks some of the data's {dim} values. Give one for each."
                ) from None
    return value


def refuse_other_dims(data: xr.Dataset, value: xr.Variable, name: str, *own: str) -> None:
    """Refuse an argument with a dimension, besides its `own`, that does not match the data's."""
    for dim, size in value.sizes.items():
        if dim not in own and data.sizes.get(dim) != size:
            raise LidarError(
                f"{name} has {size} values along {dim!r}, where the data have "
                f"{data.sizes.get(dim, 'no such dimension')}. Select one, or give one for each."
            )


def _fitted(data: xr.Dataset, variable: xr.Variable, name: str, along: str) -> xr.Variable:
    if variable.dims == ("item",):
        fits = [d for d in (along, "channel", "time") if data.sizes.get(d) == variable.size]
        variable = xr.Variable(fits[:1] or [along], variable.data, variable.attrs)
    refuse_other_dims(data, variable, name)
    return variable


def peek(variable: xr.Variable) -> Array | None:
    """The values of a variable, unless looking at them would start a dask computation."""
    return variable.values if variable.chunks is None else None


def knows(data: xr.Dataset, name: str) -> bool:
    """Whether the data have this coordinate, with a value other than NaN."""
    if name not in data.coords:
        return False
    values = peek(data.variables[name])
    return values is None or values.dtype.kind != "f" or not np.isnan(values).all()


def coordinate_or(data: xr.Dataset, name: str, default: Any) -> xr.Variable:
    """A coordinate, or a scalar in its place where the data have none."""
    return data.variables[name] if name in data.coords else xr.Variable((), default)


def is_analog(data: xr.Dataset) -> xr.Variable:
    """Whether each channel is analog. One of unknown detection is taken to count photons."""
    return coordinate_or(data, "detection", "photon") == "analog"


def require(data: xr.Dataset, purpose: str, *names: str) -> None:
    """Refuse data that lack any of these coordinates, and name the arguments that supply them."""
    missing = [name for name in names if name != "range" and not knows(data, name)]
    # A reader that does not know the station's altitude marks it NaN: its altitudes are heights.
    placed = "station_altitude" not in data.coords or knows(data, "station_altitude")
    if "range" in names and not (placed and "range" in data.coords):
        missing.append("station_altitude")
    if missing:
        examples = (getattr(PROPERTIES[name].kind, "example", "...") for name in missing)
        call = ", ".join(f"{n}={e!r}" for n, e in zip(missing, examples, strict=True))
        raise LidarError(
            f"{purpose} needs the {' and '.join(missing)}, which the data do not give. "
            f"Add your own values in place of these: .lidar.assign_instrument({call})."
        )
