"""Bring a `backscatter_ratio` argument to the altitudes and times of the data."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.coincidence import nearest
from xlidar.atmosphere.reference import standardized_argument
from xlidar.engine.blocks import map_profiles
from xlidar.engine.examination import examined
from xlidar.engine.operation import product
from xlidar.model.arguments import span
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError, warn
from xlidar.model.instrument import aligned, coordinate_or, peek, refuse_other_dims
from xlidar.model.light import SAME_LINE
from xlidar.model.packed import Packed
from xlidar.model.recognition import companions_of
from xlidar.model.types import Array
from xlidar.model.variables import FINDINGS
from xlidar.signal.regrid import regrid
from xlidar.uncertainty.filtering import Filtering
from xlidar.uncertainty.noise import noise_of, pack, scatter_variance, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs

NAME = "backscatter_ratio"
_DAY = 24 * 3600.0
#: Most of a profile under this is a ratio less 1, or a backscatter coefficient.
_LEAST = 0.5
_RIPPLE = 1e-9


@dataclass(frozen=True)
class GivenRatio:
    """The backscatter of aerosol and air over that of air, beside each profile of the data."""

    #: The kernel's input, which arrives as `Profiles`.
    profiles: Packed
    wavelength: xr.Variable
    #: Whether it was not measured with each profile, so that its noise is the same in many.
    is_shared: bool
    #: How many of the data's bins are worth one of its independent noise.
    correlated_bins: float
    #: What the history says of it.
    label: str

    def is_of_other(self, laser: xr.Variable) -> xr.Variable:
        """Whether it is known to have been measured at another wavelength."""
        return abs(self.wavelength - laser) > SAME_LINE


def given_ratio(value: Any, data: xr.Dataset) -> GivenRatio:
    """For each profile of the data, the ratio that is nearest in time, on the data's altitudes."""
    ratio = _with_noise(examined(standardized_argument(_selected(value), NAME)))
    levels, z = altitudes(ratio), altitudes(data)
    if levels.shape != z.shape or not np.allclose(levels, z, rtol=0, atol=1e-3):
        try:
            ratio = regrid(ratio.drop_vars("range", errors="ignore"), z)
        except LidarError:
            raise LidarError(
                f"{NAME} covers {span(levels[0], levels[-1])}, and the data {span(z[0], z[-1])}. "
                "Give a profile within the data, with the units of its altitudes."
            ) from None
    match = nearest(data, ratio, NAME)
    offset = np.abs(match.time_offset.values)
    if (offset > _DAY).any():
        warn(
            f"For some profiles, the nearest {NAME} is more than a day away. Give a nearer one; "
            "or, if the aerosol has not changed, select one and drop its 'time'."
        )
    wavelength = ratio["wavelength"].variable if "wavelength" in ratio.coords else None
    if wavelength is not None:  # as a variable, it is picked with the profiles
        ratio = ratio.drop_vars("wavelength").assign(wavelength=wavelength)
    is_shared = (offset > 1).any() or ratio.sizes.get("time", 1) < data.sizes.get("time", 1)
    ratio = match.picked(ratio)
    ratio = ratio.squeeze([d for d, size in ratio.sizes.items() if size == 1], drop=True)
    ratio = aligned(data, ratio, NAME)
    refuse_other_dims(data, ratio.variables[NAME], NAME)
    ratio = ratio if wavelength is None else ratio.set_coords("wavelength")
    return GivenRatio(
        pack(ratio, NAME),
        coordinate_or(ratio, "wavelength", np.nan),
        bool(is_shared),
        float(2 * Filtering.of(ratio, NAME).correlation.sum() - 1),
        f"profile of {span(levels[0], levels[-1])}",
    )


def _selected(value: Any) -> xr.Dataset:
    """The ratio with its uncertainties and flag, and nothing else."""
    if isinstance(value, xr.DataArray):
        return value.to_dataset(name=NAME)
    if not isinstance(value, xr.Dataset) or NAME not in value.data_vars:
        raise LidarError(
            f"{NAME} must be a profile: the result of .lidar.raman_aerosol(), a Dataset that "
            f"holds {NAME!r}, or a DataArray along altitude."
        )
    variables = {str(name): value.variables[name] for name in value.data_vars}
    kept = {NAME, "quality_flag", *companions_of(NAME, variables)}
    return value.drop_vars(set(variables) - kept)


def _with_noise(ratio: xr.Dataset) -> xr.Dataset:
    """The ratio with its noise stated, before interpolation hides that."""
    values = peek(ratio.variables[NAME])
    if values is not None:
        present = values[np.isfinite(values)]
        if not present.size or np.quantile(present, 0.75) < _LEAST:
            raise LidarError(
                f"{NAME} is {'far under 1' if present.size else 'NaN throughout'}. It must be the "
                "backscatter of aerosol and air together over that of air, which is 1 in clean air."
            )
    outputs = profile_outputs(NAME, sources_of(ratio, NAME))
    kernel = functools.partial(_stated, noise_of(ratio, NAME) is None)
    fields = map_profiles(kernel, {"ratio": pack(ratio, NAME)}, outputs)
    return product(ratio, NAME, "", fields, parameters={}).drop_vars(FINDINGS, errors="ignore")


def _stated(from_scatter: bool, ratio: Profiles) -> dict[str, Array]:
    if from_scatter:
        # Beside bins that are exactly 1, the edge of a layer would otherwise pass for noise.
        ripple = _RIPPLE * (np.arange(ratio.value.shape[1]) % 2)
        ratio = replace(ratio, variance=scatter_variance(ratio.value + ripple, ratio.correlation))
    # A table of a few levels has no scatter to go by.
    return replace(ratio, variance=np.nan_to_num(ratio.variance)).fields(NAME)
