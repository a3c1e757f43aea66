"""Products saved in format version 1 open, and go on through the chain, in every release."""

import lzma
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests import test_conformance as conformance
from xlidar import Flag

FOLDER = Path(__file__).parent / "products_v1"
KINDS = sorted(path.name.removesuffix(".nc.xz") for path in FOLDER.glob("*.nc.xz"))


def mean_of_nights(data):
    return data.lidar.climatology(by="all")


def in_coarser_bins(data):
    return data.lidar.integrate(altitude=2 * float(data.altitude.diff("altitude").mean()))


def as_a_reference(data):
    return conformance.temperature().isel(time=[0]).lidar.compare(data.isel(time=0, drop=True))


def as_a_calibration(sonde):
    # Without its date and place, which are far from those of the simulated night.
    sonde = sonde.squeeze().drop_vars(["time", "latitude", "longitude"])
    return conformance.raman().lidar.raman_calibration(sonde, low="low", high="high")


def with_units(data):
    """For the products with which a chain ends."""
    return data.lidar.quantify().pint.dequantify()


#: By default a product goes into a climatology.
NEXT = {
    **dict.fromkeys(["licel", "assign_instrument", "despike", "screen", "glue"], in_coarser_bins),
    **dict.fromkeys(["subtract_background", "correct_dead_time", "integrate"], in_coarser_bins),
    **dict.fromkeys(["simulated_rayleigh", "simulated_raman"], in_coarser_bins),
    **dict.fromkeys(["climatology", "climatology-season", "trend", "gw_statistics"], with_units),
    "tides": with_units,
    "simulated_elastic": in_coarser_bins,
    "estimate_dead_time": lambda data: conformance.counts().lidar.correct_dead_time(data.dead_time),
    "mcs": lambda data: in_coarser_bins(data.lidar.assign_instrument(station_altitude=0)),
    "sonde": as_a_calibration,
    "compare-aod": with_units,
    "atmosphere": as_a_reference,
    "density": lambda data: data.lidar.perturbation(),
    "temperature": lambda data: data.lidar.perturbation(),
    "gw_events": lambda data: data.lidar.gw_statistics(),
    "raman_calibration": lambda data: conformance.raman().lidar.raman_temperature(calibration=data),
    "lidar_constant": lambda data: conformance.elastic().lidar.aod(data),
}


@pytest.mark.parametrize("kind", KINDS)
def test_opens_whole_and_continues(kind, tmp_path):
    (tmp_path / "old.nc").write_bytes(lzma.decompress((FOLDER / f"{kind}.nc.xz").read_bytes()))
    old = xr.load_dataset(tmp_path / "old.nc")
    assert old.xlidar_format_version == 1
    result = NEXT.get(kind, mean_of_nights)(old)
    values = [name for name in result.data_vars if f"{name}_uncertainty" in result]
    assert any(np.isfinite(result[name]).any() for name in values or result.data_vars)


@pytest.mark.parametrize("kind", ["temperature", "compare", "smooth"])
def test_a_store_of_a_product_takes_nights_that_have_gained_variables(kind, tmp_path):
    case = next(case for case in conformance.CASES if case.split("-")[0] == kind)
    (tmp_path / "old.nc").write_bytes(lzma.decompress((FOLDER / f"{kind}.nc.xz").read_bytes()))
    old = xr.load_dataset(tmp_path / "old.nc")
    old.lidar.save(tmp_path / "old.zarr")
    new = conformance.eager(case).sel(altitude=old.altitude.values).isel(time=slice(-4, None))
    for part in (new.isel(time=[0, 1]), new.isel(time=[2, 3])):
        part.lidar.save(tmp_path / "old.zarr", append=True)
    both = xr.open_zarr(tmp_path / "old.zarr").compute()
    xr.testing.assert_equal(both.isel(time=slice(3, None)), new[list(both)])
    for name in both:
        before = both[name].isel(time=slice(3))
        missing = before.isnull() | (before == 0) & (name == "column_flag")
        assert before.variable.equals(old[name].variable) if name in old else missing.all()
    assert "resampled" in both.quality_flag.flag_meanings
    assert not (both.lidar.integrate("night").quality_flag & Flag.RESAMPLED.value).any()


def test_a_store_grows_and_gives_temperatures(tmp_path):
    with tarfile.open(FOLDER / "counts.zarr.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    path = tmp_path / "counts.zarr"
    old = xr.open_zarr(path).compute()
    later = old.assign_coords(time=old.time.copy(data=old.time + np.timedelta64(1, "D")))
    later.lidar.save(path, append=True)
    both = xr.open_zarr(path)
    xr.testing.assert_equal(both.compute(), xr.concat([old, later], "time"))
    kelvin = both.lidar.temperature().air_temperature.sel(altitude=40e3, method="nearest")
    # The simulated air is at 255 K there, give or take a wave of 2 % and the noise.
    np.testing.assert_allclose(kelvin, 255, atol=20)
