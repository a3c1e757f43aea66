"""Take every variable of a product, with its uncertainties and flags, through one linear step."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xlidar.model.flags import FLAG_DTYPE, as_bits
from xlidar.model.packed import Output, Packed
from xlidar.model.sources import sources_in
from xlidar.model.types import Array
from xlidar.model.variables import FLAGS, VARIABLES, parent_of
from xlidar.model.witness import PROFILES
from xlidar.physics.constants import MOLECULE_MASS
from xlidar.uncertainty.noise import flag_of, noise_of, pack, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs

#: Given a variable's name, its `Profiles` and the outputs wanted of them, runs the kernel.
Step = Callable[[str, Packed, Mapping[str, Output]], dict[str, xr.Variable]]

#: The profiles that fall exponentially with altitude.
EXPONENTIAL = (
    "air_density",
    "number_density",
    "relative_density",
    "air_pressure",
    "range_corrected_signal",
    "counts",
)
#: In a budget, the entry that holds the noise.
_NOISE_ENTRIES = ("detection", "noise")


def values_along(data: xr.Dataset, dims: Collection[str]) -> list[str]:
    """The numbers along any of these dimensions, main ones first; no uncertainty or flag."""
    names = [
        str(name)
        for name, variable in data.data_vars.variables.items()
        if set(dims) & set(variable.dims)
        and variable.dtype.kind in "fiu"
        and name not in FLAGS
        and parent_of(str(name)) not in data.data_vars
    ]
    order = [*PROFILES, *VARIABLES]
    return sorted(
        names,
        key=lambda name: (
            noise_of(data, name) is None and name not in PROFILES,
            -data[name].ndim,
            order.index(name) if name in order else len(order),
        ),
    )


def stepped(data: xr.Dataset, dims: Collection[str], step: Step) -> dict[str, xr.Variable]:
    """The data variables after a step along some dimensions. The others stay as they are.

    A verdict along these dimensions, true or false, has no mean and is left out.
    """
    names = values_along(data, dims)
    fields = {
        str(name): variable
        for name, variable in data.data_vars.variables.items()
        if not set(dims) & set(variable.dims)
    }
    for name in names:
        # The first variable on a flag's dimensions is the one that it goes with.
        own = [key for key in FLAGS if key in data and set(data[key].dims) == set(data[name].dims)]
        has_flag = bool(own) or name == names[0]
        if name == "number_density" and "air_density_noise" in fields:  # which alone has the errors
            roles = ("", "_uncertainty", "_uncertainty_random")
            held = (role for role in roles if f"air_density{role}" in fields)
            found = {name + role: fields[f"air_density{role}"] / MOLECULE_MASS for role in held}
        elif noise_of(data, name) is not None or _is_bare_profile(data, name):
            found = _with_noise(data, name, step)
        else:
            found = _plain(data, name, step, with_flag=has_flag)
        made = found.pop("quality_flag", None)
        if made is not None and has_flag:
            fields.setdefault((*own, "quality_flag")[0], made)
        fields |= found
        for other in map(str, data.data_vars):
            if parent_of(other) == name and other not in fields:
                fields[other] = _plain(data, other, step)[other]
        if f"{name}_budget" in fields:
            fields[f"{name}_budget"] = _budget(data, fields, name, step)
    order = [*map(str, data.data_vars), *fields]
    return {name: fields[name] for name in sorted(fields, key=order.index)}


def _is_bare_profile(data: xr.Dataset, name: str) -> bool:
    """Whether it is a profile whose noise has to be estimated, in data that state none."""
    stated = any(parent_of(str(other)) for other in data.data_vars)
    return name in PROFILES and "altitude" in data[name].dims and not stated


def _core(data: xr.Dataset, name: str) -> tuple[str, ...]:
    return ("altitude",) * ("altitude" in data[name].dims)


def _with_noise(data: xr.Dataset, name: str, step: Step) -> dict[str, xr.Variable]:
    listed = sources_of(data, name) if sources_in(data.data_vars, name) else []
    outputs = profile_outputs(name, listed, _core(data, name), noise=f"{name}_noise" in data)
    if f"{name}_uncertainty" in data and f"{name}_uncertainty_random" not in data:
        del outputs[f"{name}_uncertainty_random"]
    return step(name, pack(data, name), outputs)


def _plain(
    data: xr.Dataset, name: str, step: Step, *, with_flag: bool = False
) -> dict[str, xr.Variable]:
    """A variable without noise; also an error that all values share."""
    parts, outputs = {"value": data.variables[name]}, {name: Output(_core(data, name))}
    if with_flag and (flag := flag_of(data, name)) is not None:
        parts["flag"], outputs["quality_flag"] = flag, Output(_core(data, name), FLAG_DTYPE)
    return step(name, Packed(_exact, parts), outputs)


def _exact(value: Array, flag: Array | None = None) -> Profiles:
    exact = Profiles(value.astype(float), np.zeros(value.shape), {}, np.zeros((1, 1), FLAG_DTYPE))
    return exact if flag is None else replace(exact, flag=as_bits(flag))


def _budget(
    data: xr.Dataset, fields: Mapping[str, xr.Variable], name: str, step: Step
) -> xr.Variable:
    """The entries that all values share stay as they are, and those from noise come down."""
    source = data["source"].variable.to_base_variable()
    is_noise = source.copy(data=np.isin(source.values, _NOISE_ENTRIES))
    is_background = source == "background"
    before, after = data.variables[f"{name}_budget"], fields[f"{name}_budget"]
    random = [one[f"{name}_uncertainty_random"] ** 2 for one in (data.variables, fields)]
    # The background's entry is part noise, which the bins of a profile share, and part not.
    of_background = (random[0] - (before**2).where(is_noise, 0).sum("source")).clip(0) ** 0.5
    key, shared = "entry_uncertainty_random", Packed(_shared, {"value": of_background})
    of_background = step("entry", shared, {key: Output(_core(data, name))})[key]
    noise = (random[1] - of_background**2).clip(0)
    rest = (after**2).where(~is_noise & ~is_background, 0).sum("source")
    background = (fields[f"{name}_uncertainty"] ** 2 - noise - rest).clip(0)
    squares = (after**2).where(~is_noise, noise).where(~is_background, background)
    return (squares**0.5 + 0 * fields[name]).transpose(*after.dims)


def _shared(value: Array) -> Profiles:
    return replace(_exact(value), errors={"shared_noise": value})


def labelled_like(data: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """A result with those attributes of its input's variables that the step has not written."""
    for name, variable in result.data_vars.variables.items():
        if name in data.data_vars and name not in FLAGS:
            variable.attrs = {**data.variables[name].attrs, **variable.attrs}
    return result


def with_top(result: xr.Dataset, main: str) -> xr.Dataset:
    """A result whose `top_altitude`, if it has one, is again that of its highest value."""
    if "top_altitude" not in result or "altitude" not in result[main].dims:
        return result
    held = result.variables[main].notnull()
    top = (held * result.variables["altitude"].to_base_variable()).max("altitude")
    top = top.where(held.any("altitude"))
    return result.assign(top_altitude=(top.dims, top.data, result["top_altitude"].attrs))
