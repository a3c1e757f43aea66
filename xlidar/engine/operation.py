"""What every operation shares: data into our model on the way in, labels on the way out."""

import contextvars
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Concatenate, ParamSpec

import xarray as xr

from xlidar.engine.examination import examined
from xlidar.engine.graph import kept_from_fusing
from xlidar.model.axes import (
    with_altitude_axis,
    with_time_axis,
)
from xlidar.model.channels import with_channels
from xlidar.model.errors import LidarError
from xlidar.model.instrument import with_instrument
from xlidar.model.recognition import PROCESSING, with_known_variables
from xlidar.model.types import Data
from xlidar.model.units import dequantify, quantify
from xlidar.model.variables import FINDINGS, FLAGS, LEVEL, attributes, parent_of, spec_of
from xlidar.model.witness import (
    OF_ALTITUDE,
    OF_TIME,
    WITNESSES,
    Testimony,
    passed_on,
    recorded,
    with_recorded_shots,
    witnessed,
)
from xlidar.uncertainty.filtering import FILTERING
from xlidar.uncertainty.noise import is_poisson, noise_of

P = ParamSpec("P")

#: Attributes that describe how a variable was made, and pass on to what is made from it.
CARRIED = (PROCESSING, *FILTERING)

#: Whether an operation is under way. Those that it calls need not examine what it hands them.
_WITHIN = contextvars.ContextVar("within_operation", default=False)


def plain_dataset(data: Data) -> tuple[xr.Dataset, Any]:
    """The data as a Dataset without pint, and the registry of the quantities that it held."""
    if isinstance(data, xr.DataArray):
        dataset = data.to_dataset(name=str(data.name or "unnamed"))
        if "history" in data.attrs:
            dataset.attrs["history"] = data.attrs["history"]
        data = dataset
    if not isinstance(data, xr.Dataset):
        raise LidarError(f"Expected an xarray DataArray or Dataset, not {type(data).__name__}.")
    return dequantify(data)


def standardize(data: Data) -> xr.Dataset:
    """Anyone's data in our model: our names, SI units, ascending altitude, no pint."""
    dataset = with_instrument(with_channels(with_time_axis(plain_dataset(data)[0])), {})
    return with_known_variables(with_altitude_axis(dataset))


def operation(
    function: Callable[Concatenate[xr.Dataset, P], xr.Dataset],
) -> Callable[Concatenate[Data, P], xr.Dataset]:
    """Let a function written for our model take anyone's data, and answer quantities in kind.

    The data are examined for what xarray has made stale, and the result gets fresh witnesses.

    Examples
    --------
    The function gets a Dataset in SI units, whatever the caller has.

    >>> import xarray as xr
    >>> import xlidar
    >>> @xlidar.extend.operation
    ... def highest(data):
    ...     return data.isel(altitude=[-1])
    >>> altitude = xr.Variable("altitude", [30.0, 40.0], {"units": "km"})
    >>> highest(xr.DataArray([900, 200], {"altitude": altitude}, name="counts")).altitude.values
    array([40000.])
    """
    # Another's function may use xarray between the steps that it calls, so those examine too.
    is_ours = str(function.__module__).startswith("xlidar.")

    @functools.wraps(function)
    def examining(data: xr.Dataset, /, *args: P.args, **kwargs: P.kwargs) -> xr.Dataset:
        if _WITHIN.get():
            return function(data, *args, **kwargs)
        token = _WITHIN.set(is_ours)
        try:
            given = examined(data.drop_vars(FINDINGS, errors="ignore"))
            result = function(given if is_ours else passed_on(data, given), *args, **kwargs)
        finally:
            _WITHIN.reset(token)
        if not is_ours:
            result = result.drop_vars(WITNESSES, errors="ignore")
        return passed_on(data, result.drop_vars(FINDINGS, errors="ignore"))

    return trusting_operation(examining)


def trusting_operation(
    function: Callable[Concatenate[xr.Dataset, P], xr.Dataset],
) -> Callable[Concatenate[Data, P], xr.Dataset]:
    """`operation`, for a function that uses neither noise nor shots, and leaves the witnesses."""

    @functools.wraps(function)
    def wrapper(data: Data, /, *args: P.args, **kwargs: P.kwargs) -> xr.Dataset:
        dataset, registry = plain_dataset(data)
        for dim, size in dataset.sizes.items():
            if size == 0:
                raise LidarError(f"The data are empty along {dim!r}. Check what you selected.")
        result = function(standardize(dataset), *args, **kwargs)
        if any(variable.chunks for variable in dataset.data_vars.variables.values()):
            result = kept_from_fusing(result)
        return result if registry is None else quantify(result, registry)

    return wrapper


def product(
    data: xr.Dataset,
    source: str | None,
    step: str,
    fields: Mapping[str, xr.Variable],
    *,
    coords: Mapping[str, Any] | None = None,
    attrs: Mapping[str, Any] | None = None,
    units: str | None = None,
    parameters: Mapping[str, Any],
) -> xr.Dataset:
    """Label the results of a step, and give them the coordinates and history of its input.

    Parameters
    ----------
    source
        The variable that the results were made from; its `CARRIED` attributes pass on.
    coords
        New coordinates: Variables, or the values of a dimension. The input's coordinates are
        kept unless they lie along a dimension that is replaced or gone.
    attrs
        Attributes for the values, beside the table's and those carried.
    units
        For the variables that take those of what they were made from.
    parameters
        The resolved arguments, in SI units, for the history.

    Examples
    --------
    >>> import xlidar
    >>> air = xlidar.atmosphere("ussa76", ["30 km", "50 km"])
    >>> fields = {"air_temperature": air.air_temperature.variable + 2}
    >>> result = xlidar.extend.product(air, "air_temperature", "warm", fields, parameters={"by": 2})
    >>> result.air_temperature.attrs["units"], result.altitude.values.tolist()
    ('K', [30000.0, 50000.0])
    """
    inherited = data.variables[source].attrs if source else {}
    carried = {key: inherited[key] for key in CARRIED if key in inherited}
    carried[PROCESSING] = f"{carried.get(PROCESSING, '')} {step}".strip()
    variables = {}
    for name, field in fields.items():
        is_ours = name in FLAGS or spec_of(name) is not None
        labels = attributes(name, units) if is_ours or name not in data else {}
        tied = [n for n in (f"{name}_uncertainty", f"{name}_uncertainty_random") if n in fields]
        if name not in FLAGS and parent_of(name) is None:
            tied += [f for f in FLAGS if f in fields and set(fields[f].dims) <= set(field.dims)][:1]
            if tied:
                labels |= {"ancillary_variables": " ".join(tied), **carried, **(attrs or {})}
        variables[name] = xr.Variable(field.dims, field.data, labels)
    new: dict[Hashable, xr.Variable] = {
        name: value
        if isinstance(value, xr.Variable)
        else xr.Variable(name, value, attributes(name))
        for name, value in (coords or {}).items()
    }
    kept_dims = {dim for field in fields.values() for dim in field.dims} - set(new)
    gone = [
        name
        for name in data.coords
        if name in (*new, *fields, LEVEL) or not set(data.variables[name].dims) <= kept_dims
    ]
    kept = data.coords.to_dataset().drop_vars(gone).coords
    result = xr.Dataset(variables, kept, data.attrs | _history(data, step, parameters))
    return result.assign_coords(new) if new else result


def with_history(data: xr.Dataset, step: str, parameters: Mapping[str, Any]) -> xr.Dataset:
    """Append a call to the history."""
    return data.assign_attrs(_history(data, step, parameters))


def _history(data: xr.Dataset, step: str, parameters: Mapping[str, Any]) -> dict[str, str]:
    call = ", ".join(f"{name}={_as_text(value)}" for name, value in parameters.items())
    lines = [*str(data.attrs.get("history", "")).splitlines(), f"xlidar.{step}({call})"]
    return {"history": "\n".join(lines)}


def _as_text(value: Any) -> str:
    if isinstance(value, xr.Variable):
        if value.size > 24 or value.chunks is not None:
            return f"<{value.size} values>"
        value = value.values.tolist()
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_as_text, value))})"
    return f"{value:.8g}" if isinstance(value, float) else repr(value)


def with_witnesses(data: xr.Dataset, new_shots: bool = False) -> xr.Dataset:
    """Give witnesses to data that have not been examined, and so keep what the old ones say."""
    testimony = Testimony.of(data)
    renew = [] if "bin_height" in recorded(data) or OF_ALTITUDE in data.coords else [OF_ALTITUDE]
    if new_shots:
        data = data.drop_vars("estimated_shots", errors="ignore")
    # Once their shots are right, plain counts have nothing stale that their values do not show.
    plain = "counts" in data and is_poisson(data, "counts") and noise_of(data, "counts") is None
    if (new_shots and plain) or not (testimony.in_time or OF_TIME in testimony.unheard):
        renew.append(OF_TIME)
    data = witnessed(data, *renew) if renew else data
    return with_recorded_shots(data) if new_shots or OF_TIME in renew else data
