"""The aerosol optical depth that a sun photometer, or a user, gives for each profile."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.coincidence import Match, nearest
from xlidar.engine.operation import standardize
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si
from xlidar.model.errors import LidarError
from xlidar.model.instrument import aligned, knows, refuse_other_dims, require, spread
from xlidar.model.types import Physical
from xlidar.physics.angstrom import at_wavelength

#: What a photometer is good to, where nothing else is said.
_UNCERTAINTY = 0.01


@dataclass(frozen=True)
class OpticalDepth:
    """Vertical optical depths on the data's dimensions; NaN where there is none."""

    label: Any
    value: xr.Variable
    uncertainty: xr.Variable
    match: Match | None = None


def optical_depth(
    given: Any,
    data: xr.Dataset,
    argument: str,
    *,
    uncertainty: Physical = None,
    max_time: Physical,
    max_distance: Physical,
    fix: str | None = None,
) -> OpticalDepth:
    """A number, a value for each profile, or of a series the record nearest in time."""
    stated = (
        None if uncertainty is None else in_si(uncertainty, kinds.NUMBER, f"{argument}_uncertainty")
    )
    spread_of = xr.Variable((), _UNCERTAINTY if stated is None else stated)
    is_series = isinstance(given, xr.DataArray) and bool({"time", "wavelength"} & set(given.coords))
    if not (is_series or isinstance(given, xr.Dataset)):
        value = spread(data, given, kinds.OPTICAL_DEPTH, argument, along="time")
        return OpticalDepth(value, value, spread_of)
    series = standardize(given.rename("aod") if is_series else given)
    if "aod" not in series.data_vars:
        raise LidarError(
            f"{argument} holds no 'aod'. Read a photometer with xlidar.open_aeronet()."
        )
    series = _at_our_wavelength(
        series[[n for n in ("aod", "aod_uncertainty") if n in series]], data, argument
    )
    if series["aod"].dims == ("time",) and series["aod"].chunks is None:
        series = series.dropna("time", subset=["aod"])
        if series.sizes["time"] == 0:
            raise LidarError(f"{argument} holds only NaN at the lidar's wavelength. Give another.")
    match = nearest(
        data,
        series,
        argument,
        max_time=in_si(max_time, kinds.DURATION, "max_time"),
        max_distance=in_si(max_distance, kinds.DISTANCE, "max_distance"),
        fix=fix,
    )
    paired = aligned(data, match.picked(series), argument)
    refuse_other_dims(data, paired.variables["aod"], argument)
    if stated is None and "aod_uncertainty" in paired:
        spread_of = paired.variables["aod_uncertainty"]
    return OpticalDepth(
        str(series.attrs.get("title", "a series")), paired.variables["aod"], spread_of, match
    )


def _at_our_wavelength(series: xr.Dataset, data: xr.Dataset, argument: str) -> xr.Dataset:
    if "wavelength" in series.dims:
        require(data, f"{argument} at several wavelengths", "wavelength")
        theirs, table = series["wavelength"].values, series["aod"].transpose(..., "wavelength")
        ours = data.variables["wavelength"].compute()
        values = np.stack(
            [at_wavelength(theirs, table.values, w) for w in ours.values.ravel()], axis=-1
        )
        shape, dims = (*table.shape[:-1], *ours.shape), (*table.dims[:-1], *ours.dims)
        return series.drop_dims("wavelength").assign(aod=(dims, values.reshape(shape)))
    if knows(series, "wavelength") and knows(data, "wavelength"):
        ratio = series.variables["wavelength"] / data.variables["wavelength"]
        if ratio.chunks is None and (abs(ratio - 1) > 0.02).any():
            raise LidarError(
                f"{argument} is at {series['wavelength'].values.flat[0] * 1e9:g} nm, which is not "
                "the lidar's wavelength. Give open_aeronet() the lidar's, or none."
            )
    return series
