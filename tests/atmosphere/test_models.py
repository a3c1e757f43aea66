import socket

import numpy as np
import pymsis
import pytest
import xarray as xr

import xlidar
from tests import forward
from xlidar.atmosphere.msis import Msis, MsisColumn

Z = np.arange(0, 121e3, 2500.0)
TIMES = np.array(["2011-07-03T17:20", "2031-01-31T23:45"], "datetime64[ns]")


@pytest.mark.parametrize(("model", "version"), [("msis00", 0), ("msis21", 2.1)])
def test_msis_is_pymsis_in_si_units_and_needs_no_network(model, version, monkeypatch):
    monkeypatch.delattr(socket, "socket")
    air = xlidar.atmosphere(model, Z, TIMES, 20, 110, f107=70)
    raw = pymsis.calculate(
        TIMES, 110, 20, Z / 1e3, [70] * 2, [150] * 2, [[4] * 7] * 2, version=version
    )
    np.testing.assert_allclose(air.air_density, raw.squeeze()[..., 0], rtol=1e-6)
    np.testing.assert_allclose(air.air_temperature, raw.squeeze()[..., 10], rtol=1e-6)
    np.testing.assert_allclose(
        air.number_density, np.nansum(raw.squeeze()[..., 1:10], -1), rtol=3e-3
    )
    np.testing.assert_allclose(air.air_pressure[:, 0], 101e3, rtol=0.02)
    assert "F10.7 70" in air.history


def test_the_coarse_grid_follows_the_model():
    z = np.arange(130, 100e3, 370.0)[None]
    column = MsisColumn(Msis("msis00"), TIMES[:, None], np.array([[20.0]]), np.array([[110.0]]))
    exact = xlidar.atmosphere("msis00", z[0], TIMES, 20, 110)
    low = z[0] < 60e3
    np.testing.assert_allclose(column.density(z)[:, low], exact.air_density[:, low], rtol=5e-4)
    np.testing.assert_allclose(column.temperature(z), exact.air_temperature, atol=0.7)


def test_shapes_follow_the_arguments():
    assert xlidar.atmosphere("ussa76", "30 km").air_temperature.item() == pytest.approx(226.509)
    sites = xr.DataArray([0, 60], {"station": ["a", "b"]})
    air = xlidar.atmosphere("msis00", Z, "2020-01-01T05:30+05:30", sites, 0)
    assert air.air_density.dims == ("station", "altitude")
    assert air.time == np.datetime64("2020-01-01")
    with pytest.raises(xlidar.LidarError, match="needs time and longitude"):
        xlidar.atmosphere("msis00", Z, latitude=3)


def test_any_profile_serves_as_reference():
    counts = forward.drawn(forward.expected_counts(), 2, minutes=600)
    air = forward.truth(np.arange(60e3, 0, -100))
    pressure = air.air_density * air.air_temperature * forward.GAS_CONSTANT
    sonde = xr.Dataset(
        {
            "p": ("z", pressure.values / 100, {"units": "hPa", "standard_name": "air_pressure"}),
            "temp": ("z", air.air_temperature.values - 273.15, {"units": "degC"}),
        },
        {"z": ("z", air.altitude.values / 1e3, {"units": "km"})},
    )
    expected = counts.lidar.density(ref=air).air_density
    np.testing.assert_allclose(counts.lidar.density(ref=sonde).air_density, expected, rtol=1e-5)
    series = (air.air_density * xr.DataArray([1.1, 1], {"time": counts.time[::-1]})).rename("rho")
    found = counts.lidar.density(ref=series.assign_attrs(units="kg m-3").chunk()).air_density
    ratio = forward.between(found / expected, 30, 50).mean("altitude")
    np.testing.assert_allclose(ratio, [1, 1.1], rtol=1e-3)
    assert counts.lidar.temperature(seed=sonde).seed_altitude.max() <= 60e3


def test_a_column_asks_the_model_once_for_an_hour_and_its_levels(monkeypatch):
    points, calculate = [], pymsis.calculate
    monkeypatch.setattr(
        pymsis, "calculate", lambda *a, **k: points.append(len(a[0])) or calculate(*a, **k)
    )

    def temperature(minutes, z, f107=91.0, latitude=-33.0):
        time = np.datetime64("1983-02-03T04", "ns") + np.timedelta64(minutes, "m")
        place = np.array([[time]]), np.array([[latitude]]), np.array([[7.0]])
        model = Msis("msis00", f107, f107)
        found = MsisColumn(model, *place).temperature(np.array([z]))
        asked = len(points)
        np.testing.assert_allclose(
            found, model.at(np.array([z]), *place)["air_temperature"], rtol=2e-3
        )
        del points[asked:]

    temperature(5, [60e3, 140e3])
    temperature(50, [70e3, 75e3])
    assert len(points) == 1
    temperature(50, [40e3, 75e3])
    temperature(5, [60e3, 140e3], f107=240.0)
    temperature(5, [60e3, 140e3], latitude=70.0)
    assert len(points) == 4
