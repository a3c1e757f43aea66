import netCDF4
import numpy as np
import pytest
import xarray as xr

import xlidar
from xlidar import LidarError, LidarWarning, open_cosmic, open_saber

KM = np.arange(400) / 10


def write(folder, product="wetPrf", km=KM, **attrs):
    attrs = {
        **{"year": 2020, "month": 3, "day": 4, "hour": 5, "minute": 6, "second": 7.5},
        **{"lat": "12.5", "lon": "-170.25", "bad": "0", "errstr": ""},
        **attrs,
    }
    fields = {"Temp": -2 * km, "Pres": 1000 * np.exp(-km / 7), "Lat": km / 10, "Lon": 177 + km / 8}
    fields["Lon"] = (fields["Lon"] + 180) % 360 - 180
    if product != "atmPrf":
        fields["Vp"] = km * 0
    if product == "wetPf2":
        fields |= {"lat": fields.pop("Lat"), "lon": fields.pop("Lon"), "temp_dry": km * 0}
    fields = {name: np.where((km < 1) | (km > 38), -999, v) for name, v in fields.items()}
    path = folder / f"{product}_C001.2020.064.{len(list(folder.iterdir()))}_nc"
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.setncatts(attrs)
        file.createDimension("MSL_alt", km.size)
        for name, values in {"MSL_alt": km, **fields}.items():
            variable = file.createVariable(name, "f4", "MSL_alt", fill_value=-999.0)
            variable[:] = values
            variable.setncatts({"missing_value": "-999"})
    return path


@pytest.fixture
def real(real_data):
    return open_cosmic(real_data / "satellite")


def test_the_real_file(real):
    assert real.sizes == {"time": 1, "altitude": 400}
    assert real.time == np.datetime64("2007-08-28T15:04:51")
    known = real.air_temperature.dropna("altitude").altitude
    assert (known.size, known[0], known[-1]) == (312, 400, 31_500)
    level = real.sel(altitude=30e3).squeeze()
    assert level.air_temperature.item() == pytest.approx(273.15 - 42.369, abs=5e-4)
    assert level.air_pressure.item() == pytest.approx(1260.08, abs=5e-3)
    np.testing.assert_allclose([level.latitude, level.longitude], [66.680, 105.579], atol=5e-4)


def test_the_real_file_serves_a_retrieval_and_is_saved(real, tmp_path):
    night = xlidar.simulate.rayleigh(
        start="2007-08-28",
        night_length="1 h",
        latitude=66,
        longitude=106,
        gate_altitude="15 km",
        noise=False,
    ).counts.lidar.integrate(time="night")
    density = night.lidar.density(ref=real, ref_altitude="28 km", bottom="20 km")
    level = real.sel(altitude=28e3)
    expected = (level.air_pressure / (287.05 * level.air_temperature)).item()
    assert density.air_density.interp(altitude=28e3).item() == pytest.approx(expected, rel=0.01)
    result = density.lidar.temperature(seed=real, seed_altitude="30 km")
    assert "COSMIC" in result.history.splitlines()[-1]
    assert result.air_temperature.notnull().any()
    real.lidar.save(tmp_path / "saved.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "saved.nc"), real)


@pytest.mark.parametrize(
    ("product", "km"), [("wetPrf", KM), ("wetPf2", KM), ("atmPrf", KM), ("atmPrf", KM[::-1])]
)
def test_each_product(tmp_path, product, km):
    data = open_cosmic(write(tmp_path, product, km))
    np.testing.assert_array_equal(data.altitude, 100 * np.arange(400))
    expected = np.where((KM < 1) | (KM > 38), np.nan, 273.15 - 2 * KM)
    np.testing.assert_allclose(data.air_temperature[0], expected, atol=1e-4)
    assert data.air_pressure.sel(altitude=7e3).item() == pytest.approx(1e5 / np.e)
    assert (data.latitude.item(), data.longitude.item()) == pytest.approx((3, -179.25))
    assert data.time == np.datetime64("2020-03-04T05:06:07.5")
    assert ("dry" in data.title) == (product == "atmPrf")


def test_without_a_track_the_nominal_position_is_used(tmp_path):
    path = write(tmp_path, "wetPf2")
    with netCDF4.Dataset(path, "a") as file:
        file.set_auto_maskandscale(False)
        file["lat"][:] = -999
    data = open_cosmic(path)
    assert (data.latitude.item(), data.longitude.item()) == (12.5, -170.25)


def test_profiles_of_one_second_on_different_levels(tmp_path):
    write(tmp_path, "atmPrf")
    write(tmp_path, "atmPrf", KM + 0.033)
    data = open_cosmic(tmp_path / "*_nc")
    assert data.indexes["time"].is_unique
    np.testing.assert_allclose(data.air_temperature.sel(altitude=20e3), [233.15] * 2, atol=1e-4)


@pytest.mark.parametrize("mark", ["1", 1])
def test_profiles_marked_bad(tmp_path, mark):
    bad = write(tmp_path, bad=mark, errstr="L2 too noisy", hour=1)
    with pytest.raises(LidarError, match=f"{bad.name} is marked bad.*L2 too noisy"):
        open_cosmic(bad)
    write(tmp_path, bad=mark, hour=2)
    write(tmp_path, bad=0)
    with pytest.warns(LidarWarning, match="2 bad profile") as caught:
        assert open_cosmic(tmp_path).time.dt.hour.values.tolist() == [5]
    assert len(caught) == 1


def test_refusals(tmp_path):
    wet = write(tmp_path)
    with pytest.raises(LidarError, match=r"mix.*dry"):
        open_cosmic([wet, write(tmp_path, "atmPrf")])
    with pytest.raises(LidarError, match="no valid date"):
        open_cosmic(write(tmp_path, month=13))
    with pytest.raises(LidarError, match=f"{wet.name} is not a SABER"):
        open_saber(wet)
    with pytest.raises(LidarError, match="30 km"):
        open_cosmic(wet, position_altitude=30)
    with pytest.raises(LidarError, match="too fine"):
        open_cosmic(wet, altitude_step=0)
