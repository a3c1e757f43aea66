"""The arguments that place a window of clean air."""

from typing import Any

import xarray as xr

from xlidar.atmosphere.reference import Reference
from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, bins_in, in_si, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.types import Physical, Window

BACKSCATTER_RATIO = Kind("a number", "1", "1.05", limits=(1, 10))


def resolve_reference(
    data: xr.Dataset, air: Reference, reference: Window | None, depth: Physical, ceiling: Physical
) -> tuple[slice | None, int, float, Any]:
    """The window's bins if given; the bin it lies under; the depth to seek; and their history."""
    z, deep = altitudes(data), in_si(depth, kinds.DEPTH, "reference_depth")
    if reference is not None:
        limits = window_in_si(reference, kinds.ALTITUDE, "reference")
        window = bins_in(limits, z, "reference")
        air.check_covers(*limits, "ref", "reference")
        return window, max(window.stop, 3), deep, limits
    name, fix = "max_reference_altitude", "Raise it."
    top = min(in_si(ceiling, kinds.ALTITUDE, name), air.covers[1])
    if top == air.covers[1]:
        name, fix = "ref", "Give a ref that reaches higher, or a model."
    return (
        None,
        bins_in((z[0], top), z, name, least=12, fix=fix).stop,
        deep,
        f"found, {deep:g} m deep",
    )
