"""Hand the constants of a calibration, or those that a user gives, to a kernel."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.coincidence import nearest
from xlidar.engine.blocks import map_nights, renamed
from xlidar.engine.operation import standardize
from xlidar.model.arguments import Kind, variable_in_si
from xlidar.model.axes import has_dates
from xlidar.model.errors import LidarError
from xlidar.model.flags import FLAG_DTYPE, Flag, as_bits
from xlidar.model.instrument import aligned, refuse_other_dims, spread
from xlidar.model.nights import in_nights
from xlidar.model.packed import Output, Packed
from xlidar.model.types import Array
from xlidar.raman.law import CONSTANTS, Constants
from xlidar.uncertainty.windows import in_mean, overlap_of

_A = Kind("a temperature", "K", "878 K", limits=(1e-3, 1e5), difference=True)
_B = Kind("a number", "1", "-3.19")
#: The flags of a calibration that pass on to the temperatures made with it.
CAUTIONS = (Flag.POOR_FIT | Flag.FAR_REFERENCE | Flag.RESAMPLED).value
#: Where the mean of several calibrations is checked against their scatter.
_USUAL_TEMPERATURE = 260.0


def names(size: int) -> list[str]:
    """The variables that hold so many constants and their covariance."""
    letters = list(CONSTANTS)[:size]
    pairs = [f"{one}{other}_covariance" for one, other in itertools.combinations(letters, 2)]
    return [*letters, *(f"{letter}_uncertainty" for letter in letters), *pairs]


def as_fields(constants: Constants) -> dict[str, Array]:
    """Columns under their `names`."""
    size, covariance = constants.values.shape[1], constants.covariance
    spreads = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    table = np.c_[constants.values, spreads, covariance[:, *np.triu_indices(size, 1)]]
    return dict(zip(names(size), table.T[..., None], strict=True))


def from_fields(**fields: Array) -> Constants:
    """The reverse of `as_fields`. An uncertainty that is not given is 0."""
    size = 3 if "c" in fields else 2
    table = np.hstack(
        np.broadcast_arrays(*(fields.get(name, np.zeros((1, 1))) for name in names(size)))
    )
    table = table.astype(float)
    covariance = table[:, size : 2 * size, None] ** 2 * np.eye(size)
    rows, columns = np.triu_indices(size, 1)
    covariance[:, rows, columns] = covariance[:, columns, rows] = table[:, 2 * size :]
    return Constants(table[:, :size], covariance)


def checked(calibration: Any, argument: str) -> xr.Dataset:
    """A calibration in our model."""
    if not isinstance(calibration, xr.Dataset) or not {"a", "b"} <= set(calibration.data_vars):
        raise LidarError(
            f"{argument} must be the result of raman_calibration, or a Dataset with a and b. "
            "Open a saved one with xarray.load_dataset()."
        )
    calibration = standardize(calibration)
    if "a_uncertainty" in calibration and "ab_covariance" not in calibration:
        raise LidarError(
            f"{argument} has uncertainties but no ab_covariance. The errors of a and b nearly "
            "cancel, so without it they would be overstated tenfold and more. Add it."
        )
    return calibration


def packed(calibration: xr.Dataset) -> Packed:
    """The input that gives a kernel a calibration's `Constants`."""
    return Packed(from_fields, {n: calibration.variables[n] for n in names(3) if n in calibration})


def for_profiles(data: xr.Dataset, calibration: Any, a: Any, b: Any) -> xr.Dataset:
    """The constants of each of the data's profiles, on the data's dimensions."""
    if calibration is None:
        if a is None or b is None:
            raise LidarError("Give a calibration, from raman_calibration, or both a and b.")
        return xr.Dataset({"a": _given(data, a, _A, "a"), "b": _given(data, b, _B, "b")})
    if a is not None or b is not None:
        raise LidarError("Give a calibration or a and b, not both.")
    calibration = checked(calibration, "calibration")
    if "time" in calibration.dims and not _has_the_times_of(calibration, data):
        calibration = nightly_means(calibration)
        if calibration.sizes["time"] > 1 and not has_dates(data):
            raise LidarError("calibration has several nights and the data no time. Select one.")
        calibration = nearest(data, calibration, "calibration").picked(calibration)
    calibration = aligned(data, calibration, "calibration")
    refuse_other_dims(data, calibration.variables["a"], "calibration")
    return calibration


def _given(data: xr.Dataset, value: Any, kind: Kind, name: str) -> xr.Variable:
    if isinstance(value, xr.DataArray) and not set(value.dims) & set(data.dims):
        return variable_in_si(value, kind, name)  # trial values, along dimensions of their own
    return spread(data, value, kind, name, along="time")


def _has_the_times_of(calibration: xr.Dataset, data: xr.Dataset) -> bool:
    if not (has_dates(calibration) and has_dates(data)):
        return calibration.sizes["time"] == data.sizes.get("time")
    times = calibration.indexes["time"]
    return times.is_unique and bool(np.isin(data["time"].values, times.values).all())


def nightly_means(calibration: xr.Dataset, *, all_as_one: bool = False) -> xr.Dataset:
    """The mean constants of each night, along `time`."""
    calibration, nights = in_nights(
        calibration.drop_vars("time", errors="ignore") if all_as_one else calibration, None
    )
    size = 3 if "c" in calibration else 2
    fields = map_nights(
        _mean,
        nights,
        {"constants": packed(calibration), "overlap": overlap_of(calibration)},
        dict.fromkeys(names(size), Output(("night",))),
    )
    means = xr.Dataset(fields, attrs=calibration.attrs).rename_dims(night="time")
    if has_dates(calibration):
        middles = (nights.edges[1:] + nights.edges[:-1] - 1) // 2
        means = means.assign_coords(time=calibration["time"].values[middles])
    if "quality_flag" in calibration:
        flags = {"flag": calibration.variables["quality_flag"], "a": calibration.variables["a"]}
        common = map_nights(_common, nights, flags, {"flag": Output(("night",), FLAG_DTYPE)})[
            "flag"
        ]
        means["quality_flag"] = renamed(common, "night", "time")
    if "sonde_uncertainty" in calibration:
        means["sonde_uncertainty"] = calibration.variables["sonde_uncertainty"].max()
    return means.assign_coords(
        {d: calibration[d] for d in means.dims if d != "time" and d in calibration.coords}
    )


def _common(flag: Array, a: Array) -> dict[str, Array]:
    """The cautions that most of a night's calibrations carry."""
    flags = as_bits(flag[np.isfinite(a)])
    most = [
        bit.value for bit in Flag(CAUTIONS) if 2 * np.count_nonzero(flags & bit.value) > flags.size
    ]
    return {"flag": np.array(sum(most))}


def _mean(constants: Constants, overlap: Array) -> dict[str, Array]:
    """The weighted mean, with the covariance that the scatter shows if that is the larger."""
    good = np.isfinite(constants.values).all(axis=1)
    kept = Constants(constants.values[good], constants.covariance[good])
    usual = np.full((1, 1), _USUAL_TEMPERATURE)
    variance = kept.spread(usual)[:, 0] ** 2
    stated = bool((variance > 0).all())
    weights = 1 / variance if stated else np.ones(variance.size)
    weights = weights / weights.sum()
    mean = weights @ kept.values if good.any() else constants.values[0] * np.nan
    covariance = np.tensordot(weights**2, kept.covariance, 1)
    if variance.size > 2 and stated:
        apart = (kept.values - mean) @ kept.terms(usual)[0, :, 0]
        covariance *= max(np.sum(apart**2 / variance) / (variance.size - 1), 1.0)
    elif variance.size > 2:
        covariance = np.cov(kept.values.T) / variance.size
    covariance = covariance * in_mean(overlap.mean(), np.maximum(variance.size, 1))
    return {
        name: column[0]
        for name, column in as_fields(Constants(mean[None], covariance[None])).items()
    }
