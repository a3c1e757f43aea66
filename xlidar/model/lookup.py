"""Find a variable in a user's data: by our name, by CF attributes, or by a usual name."""

from collections.abc import Callable, Collection, Hashable, Iterable

import xarray as xr

from xlidar.model.errors import LidarError


def only(candidates: Iterable[Hashable], role: str, fix: str) -> str | None:
    """The one candidate for a role, or None. Two are an error that lists both."""
    names = sorted({str(name) for name in candidates})
    if len(names) > 1:
        raise LidarError(f"{' and '.join(map(repr, names))} could each be {role}. {fix}")
    return names[0] if names else None


def find(
    data: xr.Dataset,
    role: str,
    *,
    accept: Callable[[xr.Variable], bool],
    standard_names: Collection[str] = (),
    cf_coordinate: str | None = None,
    usual_names: Collection[str] = (),
) -> str | None:
    """The variable that plays a role: by standard name, other CF attributes, then usual name."""
    pool = {name: variable for name, variable in data.variables.items() if accept(variable)}

    def by_standard_name() -> list[Hashable]:
        return [name for name in pool if pool[name].attrs.get("standard_name") in standard_names]

    def by_cf_attributes() -> list[Hashable]:
        if cf_coordinate is None or not pool:
            return []
        import cf_xarray  # noqa: F401  (registers `.cf`)

        cf = xr.Dataset(coords=pool).cf
        axis = {"vertical": "Z", "time": "T"}.get(cf_coordinate)
        return [*cf.coordinates.get(cf_coordinate, ()), *cf.axes.get(axis, ())]

    def by_usual_name() -> list[Hashable]:
        return [name for name in pool if str(name).lower() in usual_names]

    for rule in (by_standard_name, by_cf_attributes, by_usual_name):
        if name := only(rule(), role, "Drop the one that is not, with drop_vars()."):
            return name
    return None
