"""No real SABER file is at hand: these are built to the mission's public description."""

import gzip

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xlidar
from xlidar import LidarError, LidarWarning, open_saber


def temperature(km):
    return 280 - km


def pressure(km):
    return 1e5 * np.exp(-km / 7)


def events(count=3, start=3_600_000):
    """Scans stored top first, each on its own heights, with the last levels unfilled."""
    km = 110 - 0.37 * np.arange(270) + 0.11 * (np.arange(count) % 3)[:, None]
    fields = {
        "tpaltitude": km,
        "tpgpaltitude": km * 0.98,
        "ktemp": temperature(km),
        "ktemp_top": km * 0 + 500,
        "pressure": pressure(km) / 100,
        "density": pressure(km) / (1.380649e-23 * temperature(km)) / 1e6,
        "tplatitude": 10 + km / 100,
        "tplongitude": (300 + km / 100) % 360,
        "time": np.rint(start + 60_000 * np.arange(count)[:, None] + 400 * (110 - km)),
    }
    fields = {k: np.pad(v, ((0, 0), (0, 130)), constant_values=-999) for k, v in fields.items()}
    return fields | {"date": np.full(count, 2012060)}


def write(path, fields):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("event", None)
        file.createDimension("altitude", 400)
        for name, values in fields.items():
            kind = "i4" if name in ("date", "time") else "f4"
            variable = file.createVariable(name, kind, ("event", "altitude")[: values.ndim])
            variable.missing_value = np.array(-999, kind)
            variable[:] = values
    return path


def test_events_come_on_one_grid_in_si_units(tmp_path):
    data = open_saber(write(tmp_path / "a.nc", events()))
    np.testing.assert_array_equal(data.altitude, np.arange(10_500, 110_001, 500))
    # The two later scans end above the lowest level.
    assert data.air_temperature.isnull().values.nonzero()[1].tolist() == [0, 0]
    inside = data.isel(altitude=slice(1, None))
    km = np.tile(inside.altitude / 1e3, (3, 1))
    np.testing.assert_allclose(inside.air_temperature, temperature(km), atol=1e-3)
    # Linear interpolation would be 3e-4 out.
    np.testing.assert_allclose(inside.air_pressure, pressure(km), rtol=1e-5)
    molecules = pressure(km) / (1.380649e-23 * temperature(km))
    np.testing.assert_allclose(inside.number_density, molecules, rtol=1e-5)
    assert data.time[0] == np.datetime64("2012-02-29T01:00:20")
    np.testing.assert_allclose(data.latitude, 10.6, atol=1e-4)
    np.testing.assert_allclose(data.longitude, -59.4, atol=1e-4)


def test_position_altitude_and_the_prime_meridian(tmp_path):
    fields = events(1)
    fields["tplongitude"][:, :270] = (fields["tpaltitude"][:, :270] - 40) / 10 % 360
    path = write(tmp_path / "a.nc", fields)
    data = open_saber(path, position_altitude="40 km")
    assert data.longitude.item() == pytest.approx(0, abs=1e-4)
    assert data.latitude.item() == pytest.approx(10.4, abs=1e-4)
    assert data.sizes == {"time": 1, "altitude": 270}
    assert open_saber(path, position_altitude="200 km").latitude.item() == pytest.approx(11.1)


@pytest.mark.parametrize("wraps", [False, True])
def test_a_scan_across_midnight(tmp_path, wraps):
    fields = events(1, start=86_390_000)
    if wraps:
        fields["time"][:, :270] %= 86_400_000
    assert open_saber(write(tmp_path / "a.nc", fields)).time == np.datetime64("2012-03-01T00:00:10")


def test_only_short_holes_are_bridged(tmp_path):
    fields = events()
    km = fields["tpaltitude"]
    fields["ktemp"][((km > 40) & (km < 45)) | ((km > 70) & (km < 71))] = -999
    data = open_saber(write(tmp_path / "a.nc", fields))
    assert data.air_temperature.sel(altitude=slice(40e3, 45e3)).isnull().all()
    np.testing.assert_allclose(data.air_temperature.sel(altitude=70.5e3), 209.5, atol=1e-3)
    assert data.air_pressure.sel(altitude=42e3).notnull().all()


def test_a_folder_of_packed_early_and_repeated_files(tmp_path):
    early = events(start=0)
    for old, new in [("Ktemp", "ktemp"), ("latitude", "tplatitude"), ("longitude", "tplongitude")]:
        early[old] = early.pop(new)
    late = write(tmp_path / "a.nc", events())
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(late.read_bytes()))
    write(tmp_path / "b.nc", early)
    (tmp_path / "notes.txt").write_text("orbits")
    data = open_saber(tmp_path)
    assert data.sizes["time"] == 6
    assert data.indexes["time"].is_monotonic_increasing
    xr.testing.assert_equal(data.isel(time=slice(3, None)), open_saber(tmp_path / "a.nc.gz"))


@pytest.mark.parametrize("name", ["ktemp", "tpaltitude", "time", "date", "tplatitude"])
def test_an_unfilled_event_is_left_out(tmp_path, name):
    fields = events()
    fields[name][1] = -999
    with pytest.warns(LidarWarning, match=r"a\.nc \(event 1\)"):
        assert open_saber(write(tmp_path / "a.nc", fields)).sizes["time"] == 2


def test_bad_files_are_refused_or_skipped(tmp_path):
    whole = write(tmp_path / "good.nc", events()).read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[:-4])
    (tmp_path / "cut.nc.gz").write_bytes(gzip.compress(whole)[:-40])
    (tmp_path / "SABER_L2A_1.nc").write_text("<html>")
    write(tmp_path / "web.nc", events() | {"tplatitudeAVG": np.zeros(3)})
    causes = {"cut.nc": "cut short", "cut.nc.gz": "cut short", "web.nc": "CDAWeb"}
    for name, cause in (causes | {"SABER_L2A_1.nc": "not a netCDF"}).items():
        with pytest.raises(LidarError, match=f"{name}.*{cause}"):
            open_saber(tmp_path / name)
    with pytest.warns(LidarWarning, match="4 bad file") as caught:
        assert open_saber(tmp_path, on_error="skip").sizes["time"] == 3
    assert len(caught) == 1


def test_it_seeds_a_retrieval_and_is_saved(tmp_path):
    saber = open_saber(write(tmp_path / "a.nc", events()))
    night = xlidar.simulate.rayleigh(
        start="2012-02-28", night_length="1 h", latitude=10, longitude=-60, noise=False
    ).counts.lidar.integrate(time="night")
    density = night.lidar.density(ref=saber, ref_altitude="40 km")
    at_40_km = density.number_density.interp(altitude=40e3).item()
    assert at_40_km == pytest.approx(pressure(40) / (1.380649e-23 * 240), rel=0.02)
    seeded = [
        density.lidar.temperature(seed=seed, seed_altitude="80 km").air_temperature
        for seed in (saber, "200 K")
    ]
    low = {"altitude": slice(40e3, 65e3)}
    np.testing.assert_allclose(seeded[0].sel(low), seeded[1].sel(low), atol=0.3, equal_nan=False)
    saber.lidar.save(tmp_path / "saved.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "saved.nc"), saber)
