"""The real nights, opened as their stations describe them."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import scipy.io
import xarray as xr

import xlidar


def gadanki(folder):
    """The site is inferred: the files name none."""
    return xlidar.open_raw(
        str(folder / "mcs/gadanki-night/[RU]453.*"),
        timezone="Asia/Kolkata",
        wavelength="532 nm",
        latitude=13.5,
        longitude=79.2,
        station_altitude="375 m",
    ).compute()


def poker_flat(folder, what):
    """Relative "density" or the station's "temperature" (R. Collins, CEDAR Madrigal)."""
    file, column, attrs = {
        "density": ("pfl2015_01_25_rayleigh_density.hdf5", "rle", {}),
        "temperature": ("pfl_temp_25_01_2015.hdf5", "tn", {"units": "K"}),
    }[what]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of metadata tables that netCDF4 skips
        with netCDF4.Dataset(folder / "products" / file) as held:
            table = pd.DataFrame(np.asarray(held["Data/Table Layout"][:]))
    table["time"] = pd.to_datetime((table.ut1_unix + table.ut2_unix) / 2, unit="s")
    data = table.set_index(["time", "gdalt"])[column].to_xarray().rename(gdalt="altitude")
    data.altitude.attrs["units"] = "km"
    return data.rename(what).assign_attrs(attrs).assign_coords(latitude=65.1, longitude=-147.5)


def coral(folder):
    """Temperatures of the CORAL lidar (B. Kaifler, DLR), in which 0 marks a missing value."""
    held = xr.load_dataset(folder / "products/20190725-2110_T15Z900.nc", decode_times=False)
    start = np.datetime64(int(held.time_offset.item()), "s")
    data = held[["temperature", "temperature_err"]].where(held.temperature > 0)
    return data.assign_coords(
        time=start + held.time.values.astype("timedelta64[ms]"),
        latitude=held.station_latitude.item(),
        longitude=held.station_longitude.item(),
    )


def ralmo(folder):
    """Thirty analog profiles of the RALMO lidar's rotational Raman channels, offsets still in."""
    held = scipy.io.loadmat(
        folder / "rotational-raman/CoaddedSignals20110909.mat", simplify_cells=True
    )["Y"]
    signals = xr.DataArray(
        [held["JL_an"], held["JH_an"]],
        {"channel": ["JL", "JH"], "altitude": held["alt_an"]},
        ("channel", "time", "altitude"),
    )
    return signals.lidar.assign_instrument(detection="analog", station_altitude="491 m")


def arm_raman(folder):
    """One 10 s profile of the ARM Raman lidar, in which 382 bins precede the shot."""
    held = xr.load_dataset(folder / "rotational-raman/sgprlC1.a0.20160131.000000.nc")
    coords = {"channel": ["t1", "t2"], "range": (np.arange(4000) - 381.5) * 7.5}
    counts = xr.DataArray([held.t1_counts_high.values, held.t2_counts_high.values], coords)
    return counts.lidar.assign_instrument(station_altitude=held.alt.item(), shots=295)
