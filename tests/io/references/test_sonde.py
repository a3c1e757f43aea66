import contextlib

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xlidar
from xlidar import LidarError, LidarWarning, open_sonde
from xlidar.physics.gravity import geometric_altitude

# The 1976 standard atmosphere: geopotential m, hPa, Celsius; and the geometric m of those levels.
LEVELS = [(0, 1013.25, 15.0), (5000, 540.2, -17.5), (11000, 226.32, -56.5), (20000, 54.749, -56.5)]
GEOMETRIC = [0, 5003.9, 11019.1, 20063.1]


def plain(header="alt,pres,temp", row=lambda z, p, t: (z, p, t), levels=LEVELS):
    return "\n".join([header, *(",".join(map(str, row(*level))) for level in levels)])


def wyoming(day=1):
    head = f"<H2>X Observations at 12Z {day:02} Feb 2020</H2>\n<PRE>\n---\n"
    rows = [("PRES", "HGHT", "TEMP"), ("hPa", "m", "C"), (1050.0, -300, "")]
    rows += [(p, z, t + day - 1) for z, p, t in LEVELS]
    return head + "".join("{:>7}{:>7}{:>7}\n".format(*row) for row in rows)


def igra(when="00 2303"):
    head = f"#XXM00000001 2020 02 01 {when}    4 {'':17}  455000   100000\n"
    return head + "".join(
        f"20 -9999 {round(100 * p):6}B{-9999 if z else 0:5}B{round(10 * t):5}B"
        + "-9999 " * 4
        + "\n"
        for z, p, t in LEVELS
    )


@pytest.mark.parametrize(
    ("content", "keywords"),
    [
        (plain(), {"geopotential": True}),
        (plain("GPH,P,T", lambda z, p, t: (z / 1e3, p * 100, t + 273.15)), {}),
        (plain("z [gpm],p_kPa,T (°F)", lambda z, p, t: (z, p / 10, t * 1.8 + 32)), {}),
        (plain("位势高度(米),气压(百帕),温度(℃)").encode("gbk"), {}),
        (plain("gph,p,t", levels=LEVELS[::-1]), {}),
        (plain("gph,p,t", levels=LEVELS + LEVELS[2::-1]), {}),
        (plain("gph,p,x"), {"columns": {"temperature": "X"}}),
        (wyoming(), {}),
    ],
)
def test_standard_atmosphere(read, content, keywords):
    sonde = read(content, **keywords)
    np.testing.assert_allclose(sonde.altitude, GEOMETRIC, atol=0.3)
    np.testing.assert_allclose(sonde.air_temperature, [288.15, 255.65, 216.65, 216.65])
    np.testing.assert_allclose(sonde.air_pressure, [101325, 54020, 22632, 5474.9])


def test_missing_heights_and_pressures_are_hypsometric(read):
    # A mean temperature in place of the logarithmic one costs 0.2 % in layers this deep.
    np.testing.assert_allclose(read(igra()).altitude, GEOMETRIC, rtol=2e-3)
    bare = read(plain("p,t", lambda z, p, t: (p, t)), station_altitude=0)
    np.testing.assert_allclose(bare.altitude, GEOMETRIC, rtol=2e-3)
    gap = read(plain("gph,p,t").replace("540.2", ""))
    assert gap.air_pressure[1] == pytest.approx(54020, rel=2e-3)


@pytest.mark.parametrize(
    ("when", "time"),
    [("00 2303", "01-31T23:03"), ("12 9999", "02-01T12:00"), ("99 0510", "02-01T05:10")],
)
def test_igra_release(read, when, time):
    assert read(igra(when)).time == np.datetime64(f"2020-{time}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (plain("alt,p,T (K)"), "line 2.*units={'temperature': 'degC'}"),
        (plain(row=lambda z, p, t: (z / 0.3048, p, t)), "units={'altitude': 'ft'}"),
        ("alt,t\n10,15\n50,14.8", "units={'altitude': 'm'} or"),
        (plain("height,p,t"), "above='sea'"),
        (plain("z (m agl),p,t"), "station_altitude="),
        (plain("alt,temp,temperature"), "several columns"),
        (plain(levels=LEVELS + LEVELS[:3]), "out of order"),
        (plain().replace("-17.5", "175"), "'175' on line 3"),
        (wyoming()[:-3], "line 10.*cut short"),
        (igra()[:-30], "3 of the 4 levels"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(LidarError, match=message):
        read(content)


def test_heights_above_ground(read):
    sonde = read("z (m agl),t\n0,15\n1000,8.5", station_altitude="375 m", time="2020-02-01")
    assert sonde.altitude.values.tolist() == [375, 1375]
    assert sonde.time == np.datetime64("2020-02-01")


def test_many_soundings(read):
    page = wyoming(3) + wyoming(1)
    every = read(page)
    assert every.air_temperature.sel(altitude=15e3).values == pytest.approx([216.65, 218.65])
    assert read(page, time="2020-02-03T20:00+08:00").air_temperature[0] == pytest.approx(290.15)
    with pytest.raises(LidarError, match=r"nearest is of 2020-02-03T12:00.*max_time"):
        read(page, time="2020-03-01")
    rows = [(f"2020-02-0{day} 11:00", *level) for day in (1, 2) for level in LEVELS]
    assert read(plain("time,alt,p,t", lambda *row: row, rows)).sizes["time"] == 2


@given(st.sampled_from([plain(), wyoming(), igra() + igra("12 1100")]), st.data())
@pytest.mark.filterwarnings("ignore::xlidar.LidarWarning")
def test_damage_gives_a_profile_or_our_error(read, content, data):
    start = data.draw(st.integers(0, len(content)))
    stop = start + data.draw(st.sampled_from([0, 1, 3, 999]))
    patch = data.draw(st.text('09-.,;e"# \n\0é', max_size=3))
    with contextlib.suppress(LidarError):
        assert (np.diff(read(content[:start] + patch + content[stop:]).altitude) > 0).all()


# File, time, latitude, then height and Celsius at 500 hPa, and hPa, height and Celsius at the top.
REPORTS = """
wyoming_csv/*high_alt*          2010-12-09T11:06  43.56  5600 -20.9  7.5 32485 -56.9
wyoming_csv/*missing*           2011-12-31T23:32    nan  5880  -3.9   50 20590 -62.1
wyoming_csv/*g_sounding.csv     1999-05-03T23:02  35.18  5670 -14.9  251 10505 -52.5
wyoming_csv/*heights*           2023-05-22T11:04  35.18  5790 -11.3  5.8 34988 -27.7
wyoming_html/*high_alt*         2010-12-09T12:00  43.56  5600 -20.9  7.5 32485 -56.9
wyoming_html/*missing*          2012-01-01T00:00    nan  5880  -3.9   50 20590 -62.1
wyoming_html/*g_sounding.html   1999-05-04T00:00  35.18  5670 -14.9  251 10505 -52.5
wyoming_html/*heights*          2023-05-22T12:00  35.18  5790 -11.3  5.8 34988 -27.7
wyoming_html/*no_station*       1976-03-04T00:00  36.88  5700 -16.1   23 25232 -57.1
wyoming_text/94578*             2008-11-16T12:00 -27.38  5820  -8.7 34.2 23002 -57.3
wyoming_text/94610*             2010-03-22T00:00 -31.93  5810 -11.9  8.8 32054 -39.5
wyoming_text/bna*               2014-02-20T12:00    nan  5690 -17.3  100 16190 -63.7
igra2/AUM*                      2015-01-23T11:34 48.2333 5470 -26.5   10 30590 -55.1
igra2/USM*                      2010-05-31T23:03 71.2889 5420 -27.2  9.8 31966 -33.4
"""


def real(folder, pattern, **keywords):
    (path,) = (folder / "sonde").glob(pattern)
    sonde = open_sonde(path, **keywords)
    assert (np.diff(sonde.altitude) > 0).all()
    assert "time" in sonde.dims or np.isfinite(sonde.to_dataarray()).all()
    return sonde


@pytest.mark.parametrize("line", REPORTS.strip().splitlines(), ids=lambda line: line.split()[0])
def test_real_reports(real_data, line):
    pattern, time, latitude, *expected = line.split()
    sonde = real(real_data, pattern, time=time)
    assert sonde.time == np.datetime64(time)
    np.testing.assert_equal(float(sonde.get("latitude", np.nan)), float(latitude))
    assert ("longitude" in sonde.coords) == (latitude != "nan")
    rows = np.c_[
        sonde.air_pressure / 100, sonde.geopotential_height, sonde.air_temperature - 273.15
    ]
    top = -2 if "AUM" in pattern else -1  # Vienna reports one more level, without a height
    found = [*rows[rows[:, 0] == 500][0, 1:], *rows[top]]
    assert found == pytest.approx(list(map(float, expected)))


@pytest.mark.parametrize(
    ("pattern", "time", "height", "kelvin", "hpa", "top", "uncertainty"),
    [
        ("arm*/sgp*", "2019-01-01T05:32", 9999.2, 223.86, 266.81, 24570, None),
        ("arm*/*231600*", "2006-01-19T23:16", 10006.0, 243.55, 288.60, 32958, None),
        ("gruan/*RS41*", "2017-03-03T10:58:21.278", 9992.5, 210.58, 252.40, 31093, 0.173 / 2),
        ("gruan/*RS92*", "2011-01-01T10:45:10", 9991.1, 217.26, 257.23, 33906, 0.126),
    ],
)
def test_real_flights(real_data, pattern, time, height, kelvin, hpa, top, uncertainty):
    gap = pytest.warns(LidarWarning, match="no temperatures from")
    with gap if "RS41" in pattern else contextlib.nullcontext():
        sonde = real(real_data, pattern)
    assert sonde.time == np.datetime64(time)
    level = sonde.isel(altitude=np.abs(sonde.geopotential_height.values - height).argmin())
    assert level.geopotential_height == pytest.approx(height, abs=0.06)
    assert level.air_temperature == pytest.approx(kelvin, abs=0.006)
    assert level.air_pressure == pytest.approx(100 * hpa, abs=0.6)
    assert sonde.geopotential_height[-1] == pytest.approx(top, abs=0.6)
    if uncertainty:
        assert level.air_temperature_uncertainty == pytest.approx(uncertainty, abs=6e-4)
        assert level.altitude == pytest.approx(10002.1 if "41" in pattern else 10000.8, abs=0.06)
        converted = geometric_altitude(52.21, sonde.geopotential_height)
        np.testing.assert_allclose(converted, sonde.altitude, atol=2)
        assert (sonde.latitude, sonde.longitude) == (52.21, 14.12)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("wyoming_csv/*no_data*", "no data.*Unable to retrieve"),
        ("wyoming_html/*no_data*", "no data.*Can't get 72681"),
        ("arm*/*050300*", "1 of its 1885 levels: the flight failed"),
    ],
)
def test_real_refusals(real_data, pattern, message):
    with pytest.raises(LidarError, match=message):
        real(real_data, pattern)


def test_real_archives(real_data):
    assert real(real_data, "igra2/AUM*", time="2015-01-23T12").sizes["altitude"] == 39
    with pytest.warns(LidarWarning, match="Left out 1 .* has 0 of the"):
        assert real(real_data, "igra2/USM*").sizes["time"] == 2


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("licel/manaus-night/sonde_data.txt", (109, 300.95, 100000)),
        ("synthetic/sonde_lalinet.txt", (7.5, 273.15, 101300)),
    ],
)
def test_real_tables_without_units(real_data, name, first):
    level = open_sonde(real_data / name).isel(altitude=0)
    assert (level.altitude, level.air_temperature, level.air_pressure) == first


@pytest.mark.parametrize("days", [[1], [1, 2]])
def test_serves_retrievals_and_is_saved(read, tmp_path, days):
    z = np.arange(500.0, 80e3, 500)
    air = xlidar.atmosphere("ussa76", z)
    levels = np.c_[z, air.air_pressure, air.air_temperature]
    rows = [(f"2020-02-0{day} 11:00", *level) for day in days for level in levels]
    sonde = read(plain("time,alt,p,t", lambda *row: row, rows), latitude=45.5, longitude=0)
    counts = (1e19 * air.air_density / z**2).rename("counts").assign_attrs(units="count")
    counts = counts.reindex(altitude=np.arange(500.0, 150e3, 500), fill_value=0) + 1
    counts = counts.assign_coords(time=np.datetime64("2020-02-01T12", "ns"))
    counts = counts.lidar.assign_instrument(
        wavelength="532 nm", station_altitude=0, latitude=45.5, longitude=0
    )
    density = counts.lidar.density(ref=sonde, ref_altitude="40 km", extinction=False, ozone=None)
    temperature = density.lidar.temperature(seed=sonde, seed_altitude="70 km")
    assert abs(temperature.lidar.compare(sonde).difference.sel(altitude=40e3)) < 0.5
    for one in (sonde, read(wyoming())):
        one.lidar.save(tmp_path / "sonde.nc")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "sonde.nc"), one)
    assert abs(air.lidar.compare(one).difference.sel(altitude=8e3)) < 0.05
