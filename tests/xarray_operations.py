"""What users do with xarray between two steps. The conformance tests try each on every method."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pint_xarray  # noqa: F401  (registers `.pint`)
import xarray as xr

import xlidar


def reopened(data, **options):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # of floats saved as integers
        data.to_netcdf(Path(folder) / "data.nc")
        back = xr.load_dataset(Path(folder) / "data.nc", **options)
    return back if isinstance(data, xr.Dataset) else back[data.name]


def in_kilometres(data):
    return data.assign_coords(altitude=("altitude", data.altitude.values / 1e3, {"units": "km"}))


def halves_joined(data, dim):
    half = data.sizes[dim] // 2
    parts = [data.isel({dim: slice(half, None)}), data.isel({dim: slice(half)})]
    options = {"data_vars": "minimal"} if isinstance(data, xr.Dataset) else {}
    return xr.concat(parts, dim, coords="minimal", compat="equals", join="exact", **options)


def without_one_profile(data):
    return data.where(data.time != data.time.values[2])


def thrice(data):
    return f"{3 * np.diff(data.time.values[:2])[0] // np.timedelta64(1, 's')}s"


def between_bins(data):
    return data.interp(altitude=(data.altitude.values[1:] + data.altitude.values[:-1]) / 2)


def between_profiles(data):
    return data.interp(time=data.time.values[:-1] + np.diff(data.time.values) / 2)


def rolled_alone(data, **window):
    """The main variable under a running mean, and its uncertainties left as they are."""
    if isinstance(data, xr.DataArray):
        return data.rolling(window, center=True).mean()
    name = next(iter(data))
    return data.assign({name: data[name].rolling(window, center=True).mean()})


#: These change no value, and must give the same numbers.
SAME = {
    "transpose": lambda d: d.transpose(*reversed(list(d.dims))),
    "chunk": lambda d: d.chunk({"time": 5}),
    "concat in time": lambda d: halves_joined(d, "time"),
    "concat in altitude": lambda d: halves_joined(d, "altitude"),
    "descending": lambda d: d.sortby("altitude", ascending=False),
    "kilometres": in_kilometres,
    "where": lambda d: d.where(d.time == d.time),
    "astype": lambda d: d.astype(float),
    "saved": reopened,
}
#: These must raise no alarm either.
HARMLESS = SAME | {
    "part of the night": lambda d: d.isel(time=slice(2, -2)),
    "every second profile": lambda d: d.isel(time=slice(None, None, 2)),
    "every second bin": lambda d: d.isel(altitude=slice(None, None, 2)),
    "every second bin, lazily": lambda d: d.chunk().isel(altitude=slice(None, None, 2)),
    "top cut off": lambda d: d.isel(altitude=slice(-20)),
    "one profile": lambda d: d.isel(time=3),
    "one profile, drop=True": lambda d: d.isel(time=3, drop=True),
    "masked": without_one_profile,
    "masked and dropped": lambda d: without_one_profile(d).dropna("time", how="all"),
    "reindexed": lambda d: d.drop_isel(time=2).reindex(time=d.time.values),
    "reindexed, lazily": lambda d: d.chunk().drop_isel(time=2).reindex(time=d.time.values),
    "single precision": lambda d: d.astype("float32"),
    "shifted clock": lambda d: d.assign_coords(time=d.time.values + np.timedelta64(437, "s")),
    "quantified": lambda d: d.lidar.quantify(),
    "coordinates dropped": lambda d: d.drop_vars(["witness", "time_witness", "altitude_witness"]),
}
#: These leave the noise, the shots or the length of a bin stale.
MIXING = {
    "resample sum": lambda d: d.resample(time=thrice(d)).sum(min_count=1),
    "resample mean": lambda d: d.resample(time=thrice(d)).mean(),
    "resample median": lambda d: d.resample(time=thrice(d)).median(),
    "resample mean, lazily": lambda d: d.chunk().resample(time=thrice(d)).mean(),
    "coarsen sum": lambda d: d.coarsen(time=3, boundary="trim").sum(),
    "coarsen sum, lazily": lambda d: d.chunk().coarsen(time=3, boundary="trim").sum(),
    "coarsen sum, saved": lambda d: reopened(reopened(d).coarsen(time=3, boundary="trim").sum()),
    "coarsen sum, saved, lazily": lambda d: MIXING["coarsen sum, saved"](d).chunk(),
    "coarsen mean": lambda d: d.coarsen(time=3, boundary="trim").mean(),
    "coarsen mean, no attributes": lambda d: d.coarsen(time=2, boundary="trim").mean(
        keep_attrs=False
    ),
    "coarsen bins sum": lambda d: d.coarsen(altitude=3, boundary="trim").sum(),
    "coarsen bins mean": lambda d: d.coarsen(altitude=3, boundary="trim").mean(),
    "every second bin, summed": lambda d: (
        d.isel(altitude=slice(None, None, 2)).coarsen(altitude=2, boundary="trim").sum()
    ),
    "nearest bins": lambda d: d.reindex(
        altitude=np.arange(*d.altitude.values[[0, -1]], 1.4 * np.diff(d.altitude)[0]),
        method="nearest",
    ),
    "grouped by night": lambda d: (
        d.assign_coords(night=("time", d.time.values[0 * np.arange(d.sizes["time"])]))
        .groupby("night")
        .sum(min_count=1)
    ),
    "rolling sum, declared": lambda d: (
        d.rolling(time=3, center=True).sum().assign_coords(window_length="30 min")
    ),
    "sum": lambda d: d.sum("time", min_count=1),
    "mean": lambda d: d.mean("time"),
    "weighted mean": lambda d: d.weighted(xr.ones_like(d.time, float)).mean("time"),
    "rolling sum": lambda d: d.rolling(time=3, center=True).sum(),
    "rolling sum, lazily": lambda d: d.chunk().rolling(time=3, center=True).sum(),
    "rolling mean": lambda d: d.rolling(time=3, center=True).mean(),
    "rolling bins sum": lambda d: d.rolling(altitude=3, center=True).sum(),
    "rolling bins mean": lambda d: d.rolling(altitude=3, center=True).mean(),
    "rolling mean of one variable": lambda d: rolled_alone(d, time=3),
    "rolling bins mean of one variable": lambda d: rolled_alone(d, altitude=3),
    "interp in altitude": between_bins,
    "interp in time": between_profiles,
}


def attempted(call):
    """The computed result of a call, or None if it was refused; and what the user was told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xlidar.LidarWarning)
        try:
            result = call().compute().pint.dequantify()
        except xlidar.LidarError as error:
            return None, [str(error)]
    told = [str(one.message) for one in caught]
    if (result.quality_flag & xlidar.Flag.RESAMPLED.value).any():
        told.append("RESAMPLED")
    return result, told
