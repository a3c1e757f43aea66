"""Stations' text exports: their dates, positions and fills."""

import contextlib
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.references.air import HEIGHTS, PLACE, TIME, assert_standard, levels
from xlidar import LidarError, LidarWarning


def table(names="time", cells="2020-03-14 12:00", *, title="", place="39.8,-116.47", rows=None):
    rows = levels() if rows is None else rows
    lines = [f"{cells},{place}," + ",".join(map(str, row)) for row in rows]
    return "\n".join([title, f"{names},lat,lon,gph,p,t", *lines])


def page(title="Observations for Station 54511 at 12 UTC 14 Mar 2020", place=PLACE):
    head = f"<H1>{title}</H1>\n<H3>A TOWN</H3>\n"
    head += "<BR/><I>Latitude: {:.3f} Longitude: {:.3f}</I>\n<PRE>\n-----\n".format(*place)
    rows = [("PRES", "HGHT", "TEMP", "SPED"), ("hPa", "m", "C", "m/s")]
    rows += [(p, int(z), t, 1.5) for z, p, t in levels()]
    return head + "".join("{:>7}{:>7}{:>7}{:>7}\n".format(*row) for row in rows) + "</PRE>\n"


def vaisala(when="2020-03-14T12:00:00", north="39.800000°N", form="{:>13}", separator=""):
    head = {
        "Station name": "A town",
        "Report date and time": "2021-01-01T00:00:00",
        "Balloon release date and time": when,
        "Release point latitude": north,
        "Release point longitude": "116.470000°W",
        "Surface temperature": "14.2 °C",
    }
    rows = [("n", "Elapsed time", "TimeUTC", "GpsHeightMSL", "HeightMSL", "P", "Temp", "RH")]
    rows += [("", "s", "hh:mm:ss", "m", "m", "hPa", "°C", "%")]
    rows += [(i, i, f"12:00:0{i}", z + 9, z, p, t, "/////") for i, (z, p, t) in enumerate(levels())]
    lines = [f"{label:40}\t{value}" for label, value in head.items()]
    return "\r\n".join([*lines, "", *(separator.join(map(form.format, row)) for row in rows)])


def cma(launches=((54511, 14, 12),)):
    rows = [
        f"{site} 39.8 -116.47 31.3 2020 3 {day} {hour} {p:.4f} {z:.4f} {t + day - 14:.4f} null"
        for site, day, hour in launches
        for z, p, t in levels()
    ]
    rows += [*rows[:3], rows[1].replace(" 800.0000", " 999999.0000")]
    rows += ["{} 39.8 -116.47 31.3 2020 3 {} {} 600 999999 999998 null".format(*launches[0])]
    np.random.default_rng(1).shuffle(rows)
    names = "Station_Id_C Lat Lon Alti Year_Data Mon_Data Day_Data Hour_Data PRS_HWC GPH TEM DPT"
    return "\n".join([names, *rows])


EXPORTS = {
    "page": page(),
    "page in lower case": page().lower(),
    "page with the month in full": page("Observations for Station 1 at 12 UTC 14 March 2020"),
    "vaisala": vaisala().encode("cp1252"),
    "vaisala in UTF-16": vaisala().encode("utf-16"),
    "vaisala in upper case": vaisala().upper(),
    "vaisala aligned left": vaisala(form="{:<14}"),
    "vaisala with tabs": vaisala(separator="\t"),
    "vaisala with decimal commas": vaisala(form="{}", separator=";").replace(".", ","),
    "vaisala with commas": vaisala(form="{}", separator=",").replace("\t", ","),
    "vaisala with minutes": vaisala("14.03.2020 12:00", "39°48'00\"N"),
    "vaisala with a garbled degree": vaisala(north="39.8?N"),
    "cma": cma(),
    "cma with commas": cma().replace(" ", ",").lower(),
    "chinese": table("时间(北京时)", "2020年3月14日 20:00")
    .replace("lat,lon,gph,p,t", "纬度,经度,位势高度,气压,温度")
    .encode("gbk"),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(read, name):
    assert_standard(read(EXPORTS[name]))
    with pytest.raises(LidarError, match="nearest is of 2020-03-14T12:00"):
        read(EXPORTS[name], time="2020-01-01")


def test_each_sounding_of_a_page_has_its_own_place(read):
    both = read(page() + page("Observations for Station 2 at 00 UTC 5 Apr 2020", (-3.15, 60)))
    assert both.latitude.values.tolist() == [39.8, -3.15]
    assert both.time[1] == np.datetime64("2020-04-05")


@pytest.mark.parametrize("title", ["", "Observations for Station 54511, noon"])
def test_a_lost_time_is_told(read, title):
    with pytest.warns(LidarWarning, match="no title.*any date"):
        assert "time" not in read(page(title)).coords
    with pytest.warns(LidarWarning, match="given the time 2020-03-14T12:00 unchecked"):
        assert_standard(read(page(title), time=TIME))


@pytest.mark.parametrize(
    ("names", "cells", "title"),
    [
        ("time", "14/03/2020 12:00", ""),
        ("time", "3/14/2020 12:00 PM", ""),
        ("time", "2020/3/14 12:00", ""),
        ("valid", "2020031412", ""),
        ("time", "2020-03-14T12", ""),
        ("time (UTC+8)", "2020-03-14 20:00", ""),
        ("Time_BJT", "2020-03-14 20:00", ""),
        ("time (local),time (UTC)", "2020-03-14 20:00,2020-03-14 12:00", ""),
        ("time,Date,TimeUTC", "0,14-Mar-2020,12:00:00", ""),
        ("date,hour", "20200314,12", ""),
        ("年,月,日,时(北京时)", "2020,3,14,20", ""),
        ("year,month,day,hour,minute", "2020,3,14,12,0", ""),
        ("time (s)", "0", "# Launch time (BJT): 2020/3/14 20:00"),
        ("n", "0", "Release date,14/03/2020\nRelease time,12:00:00"),
        ("time", "12:00:00", "Date: 2020-03-14"),
        ("n", "0", "# Launched 2020-03-14 12:00"),
        ("n", "0", "Started at 14 March 2020 12:00 UTC"),
        ("n", "0", "Date of export: 2021-01-01 00:00\nDatum: 14.03.2020 12:00"),
        ("n", "0", "探空时间\uff1a2020年3月14日20时(北京时)"),
    ],
)
def test_dates(read, names, cells, title):
    assert_standard(read(table(names, cells, title=title)))


@pytest.mark.parametrize(
    ("content", "message", "settled"),
    [
        (table("time (local)", "2020-03-14 20:00"), "timezone=", {"timezone": "Asia/Shanghai"}),
        (table("time", "2020-03-14 17:30 IST"), "timezone=", {"timezone": "UTC+05:30"}),
        (table("date", "2020-03-14"), "no full date.*time=", {"time": TIME}),
        (cma([(54511, 14, 12), (58362, 14, 12)]), "58362.*site=", {"site": 54511}),
        (table(place="0.69,-2.03"), "radians.*latitude=", {"latitude": 39.8, "longitude": -116.47}),
    ],
    ids=range(5),
)
def test_doubts_name_their_argument(read, content, message, settled):
    with pytest.raises(LidarError, match=message):
        read(content)
    assert_standard(read(content, **settled))


def test_time_settles_day_and_month(read):
    content = table(cells="03/04/2020 12:00")
    with pytest.raises(LidarError, match=r"either way round.*time="):
        read(content)
    for day in ("2020-03-04", "2020-04-03"):
        assert read(content, time=f"{day}T11").time == np.datetime64(f"{day}T12")
    for dated in (content, table("date", "2020-03-14")):
        with pytest.raises(LidarError, match="no sounding within"):
            read(dated, time="2020-05-05")


@pytest.mark.parametrize(
    "content",
    [
        vaisala("/////"),
        table(cells="1584187200"),
        table("date", "43904.5"),
        table(cells="43904.5"),
        table(cells="14 März 2020 12:00"),
    ],
    ids=range(5),
)
def test_an_unreadable_date_is_never_passed_over(read, content):
    with pytest.raises(LidarError, match="Pass time="):
        read(content)
    with pytest.warns(LidarWarning, match="unchecked"):
        assert_standard(read(content, time=TIME))


@pytest.mark.parametrize(
    "content",
    [vaisala("Sat Mar 14 12:00:00 2020"), table("n", "0", title="A town, 14.03.2020")],
    ids=range(2),
)
def test_a_date_that_is_not_taken_is_told(read, content):
    with pytest.warns(LidarWarning, match="2020.*any date"):
        assert "time" not in read(content).coords


@pytest.mark.parametrize(
    "title", ["Time step: 2 s", "Balloon of 2000 g", "Exported 2021-01-01 10:00", "Software 2.16.0"]
)
def test_seconds_of_flight_and_other_numbers_are_no_date(read, title):
    content = table("time", "{}", title=title).format(*range(40000, 40007))
    assert "time" not in read(content).coords


def test_soundings_whose_rows_are_mixed(read):
    content = cma([(54511, 15, 0), (54511, 14, 12)])
    assert_standard(read(content, time="2020-03-14T13"))
    both = read(content)
    assert both.air_temperature.sel(altitude=5e3).diff("time") == pytest.approx(1)
    assert "nominal" in both.time.long_name
    with pytest.raises(LidarError, match=r"both .* at one level"):
        read(cma([(54511, 14, 12), (54511, 20, 12)]).replace(" 3 20 12 ", " 3 14 12 "))


@pytest.mark.parametrize(
    ("names", "place"),
    [
        ("lat (rad),lon_rad", "{},{}".format(*np.radians(PLACE))),
        ("lat (degrees),lon (°W)", "39.8,116.47"),
        ("lat (N/S),lon (E/W)", "39.8,-116.47"),
        ("lat,lon", "39.8N,116.47 W"),
    ],
)
def test_angles(read, names, place):
    assert_standard(read(table(place=place).replace("lat,lon", names)))


def test_small_angles_in_degrees_are_believed(read):
    content = table(place="0.69,-2.03").replace("lat,", "lat (deg),")
    assert_standard(read(content), place=(0.69, -2.03))


@pytest.mark.parametrize(
    "fill", ["999999.0", "-9999", "99999", "9999", "999.9", "32766", "-888.8", "/////", "null"]
)
@pytest.mark.parametrize("column", range(6))
def test_fills_in_any_column(read, fill, column):
    for row in (0, 1, 4, 6):
        lines = [line.split(",") for line in table().split("\n")]
        lines[2 + row][column] = fill
        sonde = read("\n".join(map(",".join, lines)))
        z, p, t = levels(np.delete(HEIGHTS, row) if column == 5 else HEIGHTS).T
        np.testing.assert_allclose(sonde.geopotential_height, z, atol=3)
        np.testing.assert_allclose(sonde.air_pressure, 100 * p, rtol=1.5e-3)
        np.testing.assert_allclose(sonde.air_temperature, t + 273.15)
        assert (sonde.time, sonde.latitude, sonde.longitude) == (TIME, *PLACE)


def test_minus_99_is_no_temperature(read):
    assert read("alt,t (degC)\n100,-99\n1000,8.5\n2000,2").altitude[0] == 1000


def test_nines_that_are_measurements_stay(read):
    heights = [119.3, 600, 999, 3100, 9999, 10400]
    assert levels(heights)[0, 1] == 999
    assert_standard(read(table(rows=levels(heights))), heights)
    bare = read("p,t\n999,14\n850,5\n700,-4", station_altitude=999 - 880)
    assert bare.air_pressure[0] == 99900
    assert read("alt,t\n0,15\n999,8.5\n2000,2").altitude[1] == 999
    assert read("alt,t\n0,15\n999,-17\n10000,-50").altitude.size == 2


def test_a_base_that_is_not_the_station_is_refused(read):
    with pytest.raises(LidarError, match="700 hPa, far from 120 m"):
        read("p,t\n999,9999\n700,-4\n500,-21", station_altitude=120)


@given(
    st.sampled_from(
        [page(), vaisala(), cma([(1, 14, 12), (1, 15, 0)]), table("date", "3/14/2020")]
    ),
    st.data(),
)
@pytest.mark.filterwarnings("ignore::xlidar.LidarWarning")
def test_damage_quickly_gives_a_profile_or_our_error(read, content, data):
    start = data.draw(st.integers(0, len(content)))
    stop = start + data.draw(st.sampled_from([0, 1, 3, 999]))
    patch = data.draw(st.text('09-.,;:/e"# \t\n°', max_size=3)) * data.draw(
        st.sampled_from([1, 999])
    )
    keywords = data.draw(st.sampled_from([{}, {"time": TIME}]))
    begun = time.process_time()
    with contextlib.suppress(LidarError):
        sonde = read(content[:start] + patch + content[stop:], **keywords)
        assert (np.diff(sonde.altitude) > 0).all()
    assert time.process_time() - begun < 2
