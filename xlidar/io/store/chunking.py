"""Cut a product into the chunks in which it is stored."""

import math
from collections.abc import Hashable, Mapping

import xarray as xr

#: The dimensions along which a store grows, and the longest chunk on each.
RECORDS: Mapping[Hashable, int] = {"time": 2048, "night": 64}


def chunk_lengths(data: xr.Dataset, most_values: int, *, grows: bool) -> dict[Hashable, int]:
    """One length for each dimension. Records are cut first and profiles last.

    With `grows`, chunks may be longer than the data are so far.
    """
    lengths = {dim: max(size, 1) for dim, size in data.sizes.items()}
    for dim in lengths.keys() & RECORDS.keys():
        lengths[dim] = RECORDS[dim] if grows else min(RECORDS[dim], lengths[dim])
    for variable in data.variables.values():
        for dim in sorted(variable.dims, key=lambda dim: (dim not in RECORDS, dim == "altitude")):
            values = math.prod(lengths[one] for one in variable.dims)
            if values > most_values:
                lengths[dim] = max(1, lengths[dim] * most_values // values)
    return lengths


def in_chunks(variable: xr.Variable, lengths: tuple[int, ...]) -> xr.Variable:
    """Lazy data in blocks that are each one stored chunk, so that no two tasks share a chunk."""
    if variable.chunks is None:
        return variable
    # Only neighbours exchange data, for which a cluster's all-to-all shuffle would be a detour.
    return variable.copy(data=variable.data.rechunk(lengths, method="tasks"))
