"""Models, sondes and satellite profiles on the altitudes of the profile beside them."""

import functools
from typing import Any

import xarray as xr

from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.sampling import MAX_DISTANCE, MAX_TIME, Sampler, coincident
from xlidar.engine.blocks import map_profiles
from xlidar.model.arguments import DISTANCE, DURATION, in_si
from xlidar.model.errors import LidarError
from xlidar.model.packed import Output
from xlidar.model.types import Array
from xlidar.plot.canvas import COLOURS

#: What to do about a reference that is too far off: `plot` has no limits to raise.
THROUGH_COMPARE = "plot the result of compare, where you can raise max_distance and max_time"


def sampled(given: Any, data: xr.Dataset, name: str) -> list[tuple[str, xr.Variable]]:
    """Each reference, paired and filtered as `compare` does it, with its label."""
    if name not in ("air_temperature", "air_density", "number_density"):
        raise LidarError(
            f"{name!r} has no absolute scale to hold a reference against. Leave reference= out."
        )
    many = ["time"] * (data.sizes.get("time", 1) > len(COLOURS))
    if dims := [dim for dim in ("night", "month", "year") if dim in data.dims] + many:
        choice = ", ".join(f"{dim}=0" for dim in dims)
        raise LidarError(
            "reference= is drawn with a few profiles, not with a section. Select one, as in "
            f"data.isel({choice}), or use data.lidar.compare(reference).lidar.plot()."
        )
    if isinstance(given, dict):
        labelled = [(str(label), one) for label, one in given.items()]
    else:
        labelled = [("", one) for one in (given if isinstance(given, list | tuple) else [given])]
    reach = in_si(MAX_DISTANCE, DISTANCE, "max_distance"), in_si(MAX_TIME, DURATION, "max_time")
    found = []
    for label, one in labelled:
        own_label, values = on_altitudes(one, data, name, "reference", *reach)
        found.append((label or own_label, values))
    return found


def on_altitudes(
    given: Any, data: xr.Dataset, name: str, argument: str, max_distance: float, max_time: float
) -> tuple[str, xr.Variable]:
    """What to call one reference, and its density, or else its temperature, beside a variable."""
    reference, _ = coincident(given, data, argument, name, max_distance, max_time, THROUGH_COMPARE)
    sample = functools.partial(_sample, Sampler.of(data, name, reference), name)
    inputs: dict[str, Any] = {"like": data.variables[name], "column": reference.column}
    values = map_profiles(sample, inputs, {"value": Output()})["value"].compute()
    label = (
        given if isinstance(given, str) else str(getattr(given, "attrs", {}).get("title", argument))
    )
    return label, values


def _sample(sampler: Sampler, name: str, like: Array, column: Column) -> dict[str, Array]:
    return {"value": sampler.sampled(name, column, slice(0, like.shape[1]))}
