import gzip
import zipfile

import numpy as np
import pytest
from hypothesis import given

from tests.io.damage import DAMAGE, survives
from tests.io.writers import write_licel
from xlidar import LidarError, LidarWarning, open_raw

TIMED = "time,range (m),shots,BC0\n" + "".join(
    f"2020-03-14 20:0{minute}:00,{150 * (level + 1)},600,{10 * minute + level}\n"
    for minute in (1, 0)
    for level in range(3)
)


def opened(tmp_path, text, encoded="utf-8", **arguments):
    (tmp_path / "table.txt").write_bytes(text.encode(encoded))
    return open_raw(tmp_path / "table.txt", **arguments)


@pytest.mark.parametrize(
    ("text", "encoded", "labels"),
    [
        ("altitude (km),low,high\n30,900,90\n30.5,800,80\n", "utf-8-sig", ["low", "high"]),
        ("Night\r\nALT;a;b\r\nkm;-;-\r\n30,5;800;80\r\n30,0;900;90\r\n", "utf-16", ["a", "b"]),
        (
            "海拔(米),通道1,通道2\n30000,900,90\n30500,800,80\n合计,1700,170",
            "gbk",
            ["通道1", "通道2"],
        ),
        ("# z\t355\t532\n#\n3e4 900 90\n3.05e4 800 80\n", "ascii", ["355", "532"]),
        ("  30000  900  90\n  30500  800  80\n", "ascii", ["counts 1", "counts 2"]),
        ("alt_km,counts_C,Channel M\n30,900,90\n30.5,800,80\n", "ascii", ["counts_C", "Channel M"]),
        ("alt_km,L,H\n30,900,90\n30.5,800,80\n", "ascii", ["L", "H"]),
        ("year,hour,alt_km,a,b\n2020,20,30,900,90\n2020,20,30.5,800,80\n", "ascii", ["a", "b"]),
        ("bin,alt_km,a,a_err,b\n0,30,900,30,90\n1,30.5,800,28,80\n", "ascii", ["a", "b"]),
    ],
)
def test_forms(tmp_path, text, encoded, labels):
    raw = opened(tmp_path, text, encoded)
    assert raw.counts.chunks
    assert raw.channel.values.tolist() == labels
    assert raw.altitude.values.tolist() == [30000, 30500]
    assert raw.counts.values.tolist() == [[900, 800], [90, 80]]


@pytest.mark.parametrize(
    ("name", "altitude", "distance"),
    [("altitude", 1000, 1800), ("height", 1100, 2000), ("range", 600, 1000)],
)
def test_geometry(tmp_path, name, altitude, distance):
    place = {"station_altitude": 100, "zenith_angle": 60}
    raw = opened(tmp_path, "1,5\n2,4\n", columns=[f"{name} (km)", "a"], **place)
    assert [raw.altitude[0], raw.range[0]] == pytest.approx([altitude, distance])


def test_times(tmp_path):
    raw = opened(tmp_path, TIMED, timezone="UTC+02:00")
    np.testing.assert_array_equal(
        raw.time, np.array(["2020-03-14T18:00", "2020-03-14T18:01"], "M8")
    )
    assert raw.counts.values.tolist() == [[[0, 1, 2]], [[10, 11, 12]]]
    assert raw.shots.values.tolist() == [600, 600]
    assert np.isnan(raw.station_altitude)
    for date in ("14.03.2020", "3/14/2020", "14 Mar 2020"):
        assert opened(tmp_path, TIMED.replace("2020-03-14", date), timezone="+02").equals(raw)
    wide = "range (m),2020-03-14T18:00Z,2020-03-14T18:01Z\n150,0,10\n300,1,11\n450,2,12\n"
    assert opened(tmp_path, wide).counts.variable.equals(raw.counts.variable)
    np.testing.assert_array_equal(opened(tmp_path, wide, timezone="+02").time, raw.time)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("30 900\n30.5 800\n", "m or km"),
        ("foo bar\n3000 900\n4000 800\n", "no column named altitude"),
        ("alt (m),a (MHz)\n1,2\n2,3\n", "rates"),
        ("alt (m),a\n1,2\n2,3\n1,4\n", "line 2 again"),
        ("alt (m);a\n1;2.345\n2;3.456\n", "decimal="),
        ("alt (m)\ta\n1\t9.120\n2\t905\n", "decimal="),
        ("9120 30000\n1714 30300\n1800 30600\n", "does not run like altitudes"),
        ("range (m),a,zenith\n1,2,0\n2,3,30\n", "not one angle"),
        ("pres,temp,alt\n1000,300,109\n900,290,1009\n", "no column of counts"),
        (TIMED.replace("2020-03-14", "03/04/2020"), "either way round"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, cause):
    with pytest.raises(LidarError, match=rf"table\.txt .*{cause}"):
        opened(tmp_path, text)


def test_folders(tmp_path):
    for name, minute, counts in (("a", 5, 1), ("b", 0, 2), ("copy", 0, 2), ("bad", 9, "x")):
        text = f"# time: 2020-03-14 20:0{minute}\nalt (km),a\n1,{counts}\n2,0\n"
        (tmp_path / name).write_text(text)
    (tmp_path / "sonde").write_text("pres,temp,alt\n1000,300,109\n900,290,1009\n")
    with pytest.warns(LidarWarning, match="bad has 'x' on line 3"):
        raw = open_raw(tmp_path, on_error="skip")
    assert raw.counts.values.tolist() == [[[2, 0]], [[1, 0]]]
    assert raw.stray_files == str(tmp_path / "sonde")
    write_licel(tmp_path / "licel", {"BC0": [1, 2, 3]})
    assert len(open_raw(tmp_path).stray_files.split("\n")) == 5


def test_packed_tables_stay_in_proportion(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(TIMED.encode()))
    assert open_raw(tmp_path / "a.gz").counts.sum() == 36
    for method, cause in ((zipfile.ZIP_DEFLATED, "200 times"), (zipfile.ZIP_BZIP2, "method")):
        with zipfile.ZipFile(tmp_path / "b.zip", "w", method) as archive:
            archive.writestr("table.csv", b"\n" * (2**25 + 1))
        with pytest.raises(LidarError, match=rf"b\.zip .*{cause}"):
            open_raw(tmp_path / "b.zip")
    (tmp_path / "c.gz").write_bytes(gzip.compress(b"\n" * 2**23))
    with pytest.raises(LidarError, match=r"c\.gz .*100 times"):
        open_raw(tmp_path / "c.gz")


@pytest.mark.parametrize(
    "content", [TIMED.encode(), b"3000 900 1\n3300 800 2\n", gzip.compress(TIMED.encode(), mtime=0)]
)
@given(damage=DAMAGE)
def test_damage(tmp_path_factory, content, damage):
    survives(tmp_path_factory.getbasetemp() / "table.csv", content, damage)


@pytest.mark.parametrize("name", ["signal_532.txt", "SynthProf_cld6km_abl1500_v2.txt"])
def test_published_simulated_signals(real_data, name):
    raw, table = (
        open_raw(real_data / "synthetic" / name),
        np.loadtxt(real_data / "synthetic" / name),
    )
    np.testing.assert_array_equal(raw.counts, [table[:, -1]])
    np.testing.assert_array_equal(raw.altitude, table[:, 0])


@pytest.mark.parametrize(
    "text",
    [
        "time (UTC+8),alt (m),a\n2020-03-04 20:00,1,5\n2020-03-04 20:00,2,4\n",
        "time_UTC-03:30,alt (m),a\n2020-03-04 08:30,1,5\n2020-03-04 08:30,2,4\n",
        "time (GMT),alt (m),a\n2020-03-04 12:00,1,5\n2020-03-04 12:00,2,4\n",
        "# Time: 14:00:00\n# Date: 2020-03-04\nalt (m),a\n1,5\n2,4\n",
        "alt (m),04-Mar-2020 14:00:00\n1,5\n2,4\n",
    ],
)
def test_times_in_headings_and_titles(tmp_path, text):
    times = opened(tmp_path, text, timezone="+02").time
    np.testing.assert_array_equal(times, [np.datetime64("2020-03-04T12:00")])


def test_analog_columns_are_not_taken_for_photons(tmp_path):
    raw = opened(tmp_path, "alt (m),Analog,BT0,a (V),BC0\n1,5,5,5,5\n2,4,4,4,4\n")
    assert raw.detection.values.tolist() == ["analog", "analog", "analog", "photon"]


def test_a_column_of_zenith_angles_tilts_the_beam(tmp_path):
    text = "range (m),a,zenith (deg)\n1000,5,60\n2000,4,60\n"
    assert opened(tmp_path, text, station_altitude=0).altitude.values == pytest.approx([500, 1000])
    assert opened(tmp_path, text, station_altitude=0, zenith_angle=0).altitude[0] == 1000


def test_a_table_named_like_an_mcs_file(tmp_path):
    (tmp_path / "night1.001").write_text(TIMED)
    assert open_raw(tmp_path).counts.sum() == 36


@pytest.mark.parametrize("content", [b"", bytes(400)])
def test_a_ruined_table_is_not_stray(tmp_path, content):
    (tmp_path / "a.csv").write_text(TIMED)
    for name in ("b.csv", "._a.csv", "lock"):
        (tmp_path / name).write_bytes(content)
    with pytest.raises(LidarError, match=r"b\.csv .*empty or not text"):
        open_raw(tmp_path)
    with pytest.warns(LidarWarning, match="Left out 1 bad"):
        assert len(open_raw(tmp_path, on_error="skip").stray_files.splitlines()) == 2
