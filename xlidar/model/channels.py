"""Stack the channels that a user holds as separate variables."""

from collections.abc import Hashable, Iterable

import xarray as xr

from xlidar.model.arguments import one_of
from xlidar.model.axes import vertical_axis
from xlidar.model.errors import LidarError
from xlidar.model.recognition import PROCESSING, companions_of, is_in_counts
from xlidar.model.units import conversion, convert
from xlidar.model.variables import attributes, spec_of
from xlidar.model.witness import WITNESSES


def with_channels(data: xr.Dataset, names: Iterable[str] | None = None) -> xr.Dataset:
    """These variables as ``counts(channel, ...)``; by default several that are in counts."""
    if "units" in data.attrs and "counts" not in data:
        data = _with_shared_attributes(data)
    if names is None:
        names = _in_counts(data)
        if len(names) < 2:
            return data
    labels = [names] if isinstance(names, str) else list(names)
    for label in labels:
        one_of(label, list(map(str, data.data_vars)), "channels")
    if not labels or len(set(labels)) < len(labels):
        raise LidarError("channels must name each variable once, as in ['high', 'low'].")
    if "counts" in data.data_vars and "counts" not in labels:
        raise LidarError("The data already hold 'counts'. List it in channels too, or drop it.")
    variables = {str(name): data.variables[name] for name in data.data_vars}
    _refuse_unlike([variables[label] for label in labels], labels)
    data = _without_old_channels(data, labels)

    units = ["mV" if _is_voltage(variables[label]) else "count" for label in labels]
    companions = [
        {role: name for name, role in companions_of(label, variables).items()} for label in labels
    ]
    members = {"counts": labels} | {
        f"counts_{role}": [found[role] for found in companions]
        for role in companions[0]
        if all(role in found for found in companions)
    }
    stacked = {}
    for ours, theirs in members.items():
        parts = [convert(variables[n], unit, n) for n, unit in zip(theirs, units, strict=True)]
        joined = xr.Variable.concat([p.transpose(*parts[0].dims) for p in parts], "channel")
        stacked[ours] = xr.Variable(
            joined.dims, joined.data, {**parts[0].attrs, **attributes(ours)}
        )
    coords = {"channel": xr.Variable("channel", labels, attributes("channel"))}
    if "mV" in units:
        kinds = ["analog" if unit == "mV" else "photon" for unit in units]
        coords["detection"] = xr.Variable("channel", kinds, attributes("detection"))
    used = [*labels, *(name for found in companions for name in found.values())]
    return data.drop_vars(used).assign(stacked).assign_coords(coords)


def _with_shared_attributes(data: xr.Dataset) -> xr.Dataset:
    """``to_dataset("channel")`` moves the attributes of the counts to the Dataset."""
    if not is_in_counts(xr.Variable((), 0, data.attrs)):
        return data
    shared = {key: value for key, value in data.attrs.items() if key != "history"}
    data = data.assign({n: v.assign_attrs(shared) for n, v in data.items() if not v.attrs})
    return data.drop_attrs(deep=False).assign_attrs(
        {k: data.attrs[k] for k in data.attrs.keys() - shared.keys()}
    )


def _in_counts(data: xr.Dataset) -> list[str]:
    """The profiles in units of counts that have no name of ours, and are no uncertainty."""
    variables = {str(name): data.variables[name] for name in data.data_vars}
    names = [n for n, v in variables.items() if is_in_counts(v) and spec_of(n) is None]
    if "counts" in variables or len(names) < 2 or (axis := vertical_axis(data)) is None:
        return []
    ancillary = {other for name in names for other in companions_of(name, variables)}
    (dim,) = data.variables[axis[0]].dims
    return [name for name in names if dim in variables[name].dims and name not in ancillary]


def _is_voltage(variable: xr.Variable) -> bool:
    return conversion(str(variable.attrs.get("units", "count")), "V") is not None


def _refuse_unlike(variables: list[xr.Variable], labels: list[str]) -> None:
    def described(variable: xr.Variable) -> tuple[list[str], str]:
        return sorted(map(str, variable.dims)), str(variable.attrs.get(PROCESSING, ""))

    for label, variable in zip(labels, variables, strict=True):
        if "channel" in variable.dims:
            raise LidarError(f"{label!r} already lies along 'channel'. Select one variable.")
        if conversion(
            str(variable.attrs.get("units", "count")), "count"
        ) is None and not _is_voltage(variable):
            raise LidarError(
                f"{label!r} has units {variable.attrs['units']!r}, but a channel is sums of "
                "photons or a voltage. Leave it out of channels."
            )
        if described(variable) != described(variables[0]):
            raise LidarError(
                f"{labels[0]!r} and {label!r} differ in their dimensions or processing, so they "
                f"are no channels of one recording. Select one, as in data[{label!r}]."
            )


def _without_old_channels(data: xr.Dataset, labels: list[str]) -> xr.Dataset:
    """Fit to the labels what ``to_dataset("channel")`` has left along that dimension."""
    left: list[Hashable] = [name for name, v in data.variables.items() if "channel" in v.dims]
    if not left:
        return data.drop_vars("channel", errors="ignore")
    if "channel" in data.indexes and set(labels) <= set(data.indexes["channel"]):
        return data.sel(channel=labels)
    # Nothing ties the order of the variables to that along the dimension.
    differing = [
        name
        for name in left
        if name not in WITNESSES
        and not (
            data[name].chunks is None
            and data[name].variable.broadcast_equals(data[name].variable.isel(channel=0))
        )
    ]
    if differing:
        raise LidarError(
            f"{differing} lie along 'channel', and which of their values belong to {labels} is not "
            "known. Use the counts from before they were split; or drop those with drop_vars(), "
            "and give them by label, as in .lidar.assign_instrument(wavelength={label: value})."
        )
    return data.isel(channel=0, drop=True)
