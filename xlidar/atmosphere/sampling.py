"""A reference as the lidar would see it: coincident with each profile, at its resolution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.coincidence import Match, nearest
from xlidar.atmosphere.columns import Column, TableColumn
from xlidar.atmosphere.model import MODELS
from xlidar.atmosphere.reference import (
    Quantity,
    Reference,
    levels_beside,
    plausible,
    resolve,
    standardized_argument,
)
from xlidar.model.arguments import one_of
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.packed import Packed
from xlidar.model.types import Array
from xlidar.numerics.caching import cached
from xlidar.physics.constants import MOLECULE_MASS
from xlidar.uncertainty.filtering import Filtering

#: How far from the lidar's profile its partner may be by default, and a photometer's record.
MAX_DISTANCE, MAX_TIME, MAX_PHOTOMETER_TIME = "500 km", "12 h", "1 h"
#: The finest structure of a reference that is followed when it is averaged over a bin.
_FINEST = 30.0
#: Altitudes further apart than this are selected levels, not bins.
_DEEPEST_BIN = 2e3


def coincident(
    value: Any,
    data: xr.Dataset,
    argument: str,
    name: str,
    max_distance: float,
    max_time: float,
    fix: str | None = None,
) -> tuple[Reference, Match | None]:
    """A model, or of some profiles the partner of each of the data's; NaN where it has none."""
    quantity: Quantity = "air_density" if name.endswith("density") else "air_temperature"
    if not isinstance(value, xr.Dataset | xr.DataArray):
        if value is not None:
            try:
                one_of(value, MODELS, argument)
            except LidarError as error:
                raise LidarError(f"{error} Give a model's name, or xarray profiles.") from None
        return resolve(value, data, argument, quantity), None
    profiles = standardized_argument(value, argument)
    match = nearest(data, profiles, argument, max_distance=max_distance, max_time=max_time, fix=fix)
    table = levels_beside(data, match.picked(plausible(profiles, quantity, argument)), argument)
    parts = {"levels": xr.Variable("_level", altitudes(profiles)), quantity: table}
    label = str(profiles.attrs.get("title", "profiles"))
    own = Filtering.of(profiles, quantity if quantity in profiles else str(next(iter(profiles))))
    return Reference(label, Packed(TableColumn, parts), resolution=own.width), match


@dataclass(frozen=True)
class Sampler:
    """Averages a column over the lidar's bins, and applies the filters that its data had."""

    altitude: Array
    filtering: Filtering

    @classmethod
    def of(cls, data: xr.Dataset, name: str, reference: Reference) -> "Sampler":
        """For a variable of the data. A reference that is as coarse as it is taken as it is."""
        filtering = Filtering.of(data, name)
        if reference.resolution > 0.75 * filtering.width:
            filtering = replace(filtering, response=np.ones(1), fine_step=0.0)
        return cls(altitudes(data), filtering)

    @cached
    def _kernel(self) -> tuple[Array, Array]:
        """Offsets from a bin's middle, and their weights."""
        step, response = self.filtering.fine_step, self.filtering.response
        within = max(round(step / _FINEST), 1) if step <= _DEEPEST_BIN else 1
        weights = np.repeat(response, within) / within
        return (np.arange(weights.size) - (weights.size - 1) / 2) * step / within, weights

    def temperature(self, column: Column, bins: slice) -> Array:
        """Temperature in some bins and NaN in the others, or where the kernel leaves the column."""
        offsets, weights = self._kernel
        z = self.altitude[bins]
        if offsets.size == 1:
            return self._placed(column.temperature(z[None]), bins)
        step = offsets[1] - offsets[0]
        fine = column.temperature(
            np.arange(z[0] + offsets[0], z[-1] + offsets[-1] + 1.5 * step, step)[None]
        )
        start = np.rint((z - z[0]) / step).astype(int)
        return self._placed(np.array([np.correlate(row, weights)[start] for row in fine]), bins)

    def sampled(self, name: str, column: Column, bins: slice) -> Array:
        """That or a density; the latter at the middle of the bins, which smoothing keeps."""
        if not name.endswith("density"):
            return self.temperature(column, bins)
        density = self._placed(column.density(self.altitude[None, bins]), bins)
        return density / MOLECULE_MASS if name == "number_density" else density

    def _placed(self, values: Array, bins: slice) -> Array:
        whole = np.full((len(values), self.altitude.size), np.nan)
        whole[:, bins] = values
        return whole
