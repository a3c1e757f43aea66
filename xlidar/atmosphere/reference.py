"""Resolve the `ref`, `seed` and `ozone` arguments against the data that they are to serve."""

import functools
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xlidar.atmosphere import standard
from xlidar.atmosphere.coincidence import nearest
from xlidar.atmosphere.columns import OzoneColumn, PointColumn, StandardColumn, TableColumn
from xlidar.atmosphere.model import MODELS
from xlidar.atmosphere.msis import Msis, MsisColumn
from xlidar.engine.operation import standardize
from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, as_variable, one_of, span
from xlidar.model.axes import altitudes, has_dates, vertical_axis
from xlidar.model.errors import LidarError, warn
from xlidar.model.instrument import aligned, knows, peek, refuse_other_dims, require, spread
from xlidar.model.lookup import only
from xlidar.model.packed import Packed
from xlidar.model.units import conversion, convert
from xlidar.model.variables import VARIABLES
from xlidar.physics.constants import MOLECULE_MASS, SPECIFIC_GAS_CONSTANT

Quantity: TypeAlias = Literal["air_temperature", "air_density"]

_MASS_DENSITY = Kind("a density", "kg m-3", "4e-3 kg m-3", limits=(1e-12, 2))
_NUMBER_DENSITY = Kind("a density", "m-3", "8.3e22 m-3", limits=(1e14, 4e25))
_OZONE = "number_concentration_of_ozone_molecules_in_air"
_FAR_IN_TIME, _FAR_AWAY = 24 * 3600.0, 1000e3


@dataclass(frozen=True)
class Reference:
    """An atmosphere that a retrieval leans on."""

    #: What the history says of it.
    label: str
    #: The kernel's input, which arrives as a `Column`.
    column: Packed
    #: The altitudes between which it has values.
    covers: tuple[float, float] = (-np.inf, np.inf)
    #: Whether it is one value that holds at one altitude.
    is_point: bool = False
    #: The depth of the finest structure that it holds, where that is known.
    resolution: float = 0.0

    def check_covers(self, low: float, high: float, argument: str, asked_by: str) -> None:
        """Refuse altitudes that lie wholly outside the reference."""
        if high < self.covers[0] or low > self.covers[1]:
            raise LidarError(
                f"{argument} covers {span(*self.covers)}, but is needed at {span(low, high)}. "
                f"Move {asked_by} inside it, or give another {argument}."
            )


def resolve(
    value: Any,
    data: xr.Dataset,
    argument: str,
    *needs: Quantity,
    at: xr.Variable | None = None,
    at_argument: str | None = None,
) -> Reference:
    """The atmosphere that an argument stands for.

    Parameters
    ----------
    value
        None, a model's name, an xarray profile, or a value that holds `at` an altitude.
    needs
        The quantities that the kernel will ask for.
    at_argument
        The caller's argument that gives `at`, if it has one.
    """
    if value is None:
        placed = has_dates(data) and knows(data, "latitude") and knows(data, "longitude")
        value = "msis00" if placed else "ussa76"
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return _model(one_of(value, MODELS, argument), data, argument)
    if isinstance(value, xr.Dataset) and "altitude" in value.coords and not value.altitude.ndim:
        level = quantity_of(standardize(value.expand_dims("altitude")), needs[0], argument)
        value = level.squeeze("altitude", drop=True).assign_attrs(units=VARIABLES[needs[0]].units)
    if isinstance(value, xr.Dataset) or (isinstance(value, xr.DataArray) and _is_profile(value)):
        return _profile(value, data, argument, needs)
    if at is None:
        other = f", or that altitude as {at_argument}" if at_argument else ""
        raise LidarError(
            f"{argument} is a single value, and the altitude at which it holds is not known. "
            f"Give a model or a profile as {argument}{other}."
        )
    return _point(value, data, argument, needs[0], at)


def _is_profile(value: xr.DataArray) -> bool:
    return vertical_axis(value.coords.to_dataset()) is not None


def _model(name: str, data: xr.Dataset, argument: str) -> Reference:
    if name == "ussa76":
        return Reference(name, Packed(StandardColumn, {}), (-5e3, standard.TOP))
    purpose = f"{argument}={name!r}"
    if not has_dates(data):
        raise LidarError(
            f"{purpose} needs the time of the profiles. Give the data a 'time' coordinate, with "
            f"assign_coords(), or use {argument}='ussa76'."
        )
    require(data, purpose, "latitude", "longitude")
    place = {key: data.variables[key] for key in ("time", "latitude", "longitude")}
    return Reference(str(Msis(name)), Packed(functools.partial(MsisColumn, Msis(name)), place))


def _point(
    value: Any, data: xr.Dataset, argument: str, quantity: Quantity, at: xr.Variable
) -> Reference:
    if quantity == "air_temperature":
        kind = kinds.TEMPERATURE
    else:
        kind = _NUMBER_DENSITY if _counts_molecules(value, argument) else _MASS_DENSITY
    variable = spread(data, value, kind, argument, along="time")
    single = variable.size == 1 and variable.chunks is None
    label = f"{variable.values.item():.8g} {kind.units}" if single else "a value for each profile"
    if kind is _NUMBER_DENSITY:
        variable = variable * MOLECULE_MASS
    return Reference(label, Packed(PointColumn, {"value": variable, "altitude": at}), is_point=True)


def _counts_molecules(value: Any, argument: str) -> bool:
    given = as_variable(value, argument)
    if "units" in given.attrs:
        return conversion(str(given.attrs["units"]), "m-3") is not None
    return bool((given.values > 1e10).any())


def _profile(
    value: xr.Dataset | xr.DataArray, data: xr.Dataset, argument: str, needs: tuple[Quantity, ...]
) -> Reference:
    profile = standardized_argument(value, argument)
    levels = altitudes(profile)
    parts = {"levels": xr.Variable("_level", levels)}
    covered = np.ones(levels.size, bool)
    for quantity in needs:
        table = _beside(data, plausible(profile, quantity, argument), argument)
        parts[quantity] = table
        if (values := peek(table)) is not None:
            covered &= np.isfinite(values).reshape(-1, levels.size).any(axis=0)
    if not covered.any():
        raise LidarError(f"{argument} holds only NaN. Give a profile with values, or a model.")
    covers = (float(levels[covered][0]), float(levels[covered][-1]))
    origin = str(profile.attrs.get("title") or profile.attrs.get("history", ""))
    label = f"profile of {span(*covers)}" + (f" ({origin.splitlines()[0]})" if origin else "")
    return Reference(label, Packed(TableColumn, parts), covers)


def standardized_argument(value: xr.Dataset | xr.DataArray, argument: str) -> xr.Dataset:
    """Profiles given as an argument, in our model. An error says which argument is at fault."""
    try:
        profile = standardize(value)
        altitudes(profile)
    except LidarError as error:
        raise LidarError(f"In {argument}: {error}") from None
    for name, variable in profile.coords.items():  # as in a reanalysis on pressure levels
        if "air_pressure" not in profile.data_vars and conversion(
            variable.attrs.get("units", "1"), "Pa"
        ):
            pressure = convert(variable.variable.to_base_variable(), "Pa", str(name))
            profile = profile.drop_vars([name]).assign(air_pressure=pressure)
    return profile


def plausible(profile: xr.Dataset, quantity: Quantity, argument: str) -> xr.DataArray:
    """A quantity of a profile, without fill values. Mostly impossible values are an error."""
    table = quantity_of(profile, quantity, argument)
    z = altitudes(profile)
    if quantity == "air_temperature":
        low, high = np.full(z.size, 90.0), np.where(z < 100e3, 400.0, 3000.0)
    else:
        usual = standard.standard_density(np.minimum(z, standard.TOP))
        low, high = np.where(z < 100e3, usual / 10, 0), usual * 10
    values = table.variable
    possible = (values > xr.Variable("altitude", low)) & (values < xr.Variable("altitude", high))
    judged = values.notnull() & xr.Variable("altitude", z < 100e3)
    if values.chunks is None and (possible & judged).sum() < judged.sum() / 10:
        raise LidarError(
            f"The {quantity} of {argument} is not that of air, if its units are "
            f"{VARIABLES[quantity].units}. Set the 'units' attribute of each of its variables."
        )
    return table.copy(data=values.where(possible).transpose(*table.dims).data)


def quantity_of(profile: xr.Dataset, quantity: Quantity, argument: str) -> xr.DataArray:
    """Temperature or mass density, from whichever variables a profile has."""
    for name in (quantity, quantity.replace("air_", "true_")):
        if name in profile.data_vars:
            return profile[name]
    if quantity == "air_density":
        if "number_density" in profile.data_vars:
            return profile["number_density"] * MOLECULE_MASS
        if {"air_pressure", "air_temperature"} <= set(profile.data_vars):
            pressure, temperature = profile["air_pressure"], profile["air_temperature"]
            return pressure / (SPECIFIC_GAS_CONSTANT * temperature.variable)
    others = ", number_density, or air_pressure with air_temperature" * (quantity == "air_density")
    raise LidarError(
        f"{argument} must hold {quantity}{others}, with units, but holds "
        f"{', '.join(map(repr, profile.data_vars))}. If one of your variables is that, give it "
        "this name and a 'units' attribute that says what it is in; if not, give another "
        f"{argument}."
    )


def _beside(data: xr.Dataset, table: xr.DataArray, argument: str) -> xr.Variable:
    """A table with, for each of the data's profiles, the nearby row that is nearest in time."""
    several = table.sizes.get("time", 1) > 1
    fix = "select one along time, which is then used at any distance"
    match = nearest(data, table, argument, max_distance=_FAR_AWAY if several else np.inf, fix=fix)
    if (np.abs(match.time_offset.values) > _FAR_IN_TIME).any():
        warn(f"For some profiles, the nearest one in {argument} is more than a day away.")
    return levels_beside(data, match.picked(table), argument)


def levels_beside(data: xr.Dataset, table: xr.DataArray, argument: str) -> xr.Variable:
    """A table on the data's own dimensions, with its altitudes along ``_level``."""
    table = table.squeeze([dim for dim in table.dims if table.sizes[dim] == 1], drop=True)
    table = aligned(data, table, argument)
    refuse_other_dims(data, table.variable, argument, "altitude")
    variable = table.variable.transpose(..., "altitude")
    return xr.Variable((*variable.dims[:-1], "_level"), variable.data)


def resolve_ozone(value: Any, data: xr.Dataset) -> Reference | None:
    """The ozone that the argument stands for; its column is an `OzoneColumn`."""
    if value is None or value is False:
        return None
    if value is True or not isinstance(value, xr.Dataset | xr.DataArray):
        one_of("standard" if value is True else value, ["standard"], "ozone")
        return Reference("standard", Packed(OzoneColumn, {}))
    profile = standardized_argument(value, "ozone")
    names = [str(name) for name in profile.data_vars if "altitude" in profile[name].dims]
    by_standard_name = [n for n in names if profile[n].attrs.get("standard_name") == _OZONE]
    by_name = [n for n in names if "ozone" in n.lower() or "o3" in n.lower()]
    name = only(by_standard_name or by_name or names, "the ozone", "Pass only that variable.")
    if name is None or "units" not in profile[name].attrs or name == "counts":
        raise LidarError(
            "ozone must be a number density, with a 'units' attribute such as 'm-3'. Multiply a "
            "mixing ratio, as a plain fraction, by the number density of air first."
        )
    table = profile[name].copy(data=convert(profile.variables[name], "m-3", "ozone").data)
    levels = altitudes(profile)
    parts = {"levels": xr.Variable("_level", levels), "ozone": _beside(data, table, "ozone")}
    return Reference(f"profile of {span(levels[0], levels[-1])}", Packed(OzoneColumn, parts))
