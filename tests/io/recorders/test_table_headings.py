"""What a table's headings say is understood, or the user is asked."""

import numpy as np
import pytest

from tests.io.recorders.test_count_table import opened
from xlidar import LidarError, LidarWarning

NOON = [np.datetime64("2020-03-14T12:00")]


def timed(heading, cell, title=""):
    return f"{title}{heading},alt (km),a\n{cell},30.0,9120\n{cell},30.3,8714\n"


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *(
            (heading, "2020-03-14 20:00")
            for heading in (
                *("time (BJT)", "time_bjt", "BJT", "Beijing time", "time (CST = UTC+8)"),
                *("time (+08:00)", "time (Asia/Shanghai)", "时间(北京时)", "北京时间", "北京時間"),
                *(
                    "观测时间\uff08东八区\uff09",
                    "时间【UTC\uff0b8】",
                    "time (yyyy-mm-dd HH:MM BJT)",
                ),
            )
        ),
        ("time (JST)", "2020/3/14 21:00"),
        ("time [UTC+5.5]", "14/03/2020 17:30"),
        ("世界时", "2020年3月14日 12:00"),
        ("时间", "2020年3月14日20时00分\uff08北京时\uff09"),
        ("北京时", "2020/3/14 下午8:00"),
        ("日期,時間(北京時)", "2020年03月14日,20時"),
        ("time", "2020-03-14 20:00 BJT"),
        ("time", "2020-03-14 20:00 GMT+0800"),
        ("time (local)", "2020-03-14T20:00+08:00"),
        ("time (UTC+8)", "2020-03-14 20:00 CST"),
        ("UT", "20200314120000"),
        ("time (UTC)", "Mar 14 2020 12:00 PM"),
    ],
)
def test_a_zone_that_is_certain_is_read(tmp_path, heading, cell):
    for given in ({}, {"timezone": "UTC-03"}):
        raw = opened(tmp_path, timed(heading, cell), "gbk", **given)
        np.testing.assert_array_equal(raw.time, NOON)
        assert raw.channel.values.tolist() == ["a"]


@pytest.mark.parametrize(
    "text",
    [
        *(
            timed(heading, "2020-03-14 20:00")
            for heading in (
                *(
                    "time (IST)",
                    "time CST",
                    "time (local)",
                    "local_time",
                    "LT",
                    "地方时",
                    "当地时间",
                ),
                *("time (station clock)", "time (BJT-8)", "time (UTC or BJT)", "Uhrzeit", "UTC_8"),
            )
        ),
        timed("time", "2020-03-14 20:00 IST"),
        timed("time (UTC)", "2020-03-14 20:00 (local)"),
        timed("time", "2020-03-14 20:00", "# All in local time\n"),
        timed("time", "2020-03-14 20:00", "# Time zone: CST\n"),
        "# time: 2020-03-14 20:00 LT\nalt (km),a\n30,9\n31,8\n",
        "# time (local): 2020-03-14 20:00\nalt (km),a\n30,9\n31,8\n",
        "alt (km),2020-03-14 20:00 CST\n30,9\n31,8\n",
    ],
)
def test_a_zone_in_doubt_is_asked_for(tmp_path, text):
    with pytest.raises(LidarError, match=r"table\.txt .*Pass timezone="):
        opened(tmp_path, text, "gbk")
    np.testing.assert_array_equal(opened(tmp_path, text, "gbk", timezone="+08").time, NOON)
    assert opened(tmp_path, text, "gbk", timezone="UTC").time.dt.hour == 20


@pytest.mark.parametrize(
    "text",
    [
        timed(
            "Date Time (YYYY-MM-DD hh:mm:ss)", "2020-03-14 12:00:00", "# First test of a lidar\n"
        ),
        timed("time", "2020-03-14 20:00", "# 时区\uff1a北京时\n"),
        "观测时间\uff1a2020年3月14日 20:00 北京时\n高度km,a\n30,9\n31,8\n",
        "# Date: 2020/3/14\n# Time (BJT): 20:00\n# Date made: 2021/1/1 10:00\nz_km,a\n3,9\n4,8",
    ],
)
def test_titles(tmp_path, text):
    np.testing.assert_array_equal(opened(tmp_path, text, "gbk").time, NOON)


def test_a_heading_may_tell_the_order_of_day_and_month(tmp_path):
    for order, month in (("dd/mm/yyyy", 4), ("MM/DD/YYYY", 3)):
        assert opened(tmp_path, timed(f"time ({order})", "03/04/2020 20:00")).time.dt.month == month


def test_what_is_not_one_middle_time(tmp_path):
    with pytest.warns(LidarWarning, match="taken for the middle"):
        opened(tmp_path, timed("start time", "2020-03-14 20:00"))
    with pytest.raises(LidarError, match="unclear"):
        opened(tmp_path, timed("time", "2020-03-14 20:00 to 20:30"), timezone="UTC")
    both = timed("UTC,BJT", "2020-03-14 12:00,2020-03-14 20:00")
    with pytest.raises(LidarError, match=r"columns=\['UTC', '', 'alt \(km\)', 'a'\]"):
        opened(tmp_path, both)
    assert opened(tmp_path, both, columns=["UTC", "", "alt (km)", "a"]).time.dt.hour == 12


@pytest.mark.parametrize(
    ("header", "encoded"),
    [
        ("no,range (km),counts,background,error,shots,zenith,integration time (s)", "ascii"),
        ("序号,距离(km),光子数,背景,误差,脉冲数,天顶角,积分时间(s)", "gbk"),
        ("行号,距离/千米,回波信号,背景噪声,光子数误差,累加次数,天顶角(度),激光能量", "utf-8"),
        ("序號,距離\uff08公里\uff09,光子數,背景值,標準差,雷射脈衝數,天頂角,信噪比", "gbk"),
        ("編號,range (km),光子數,背景,誤差,脈衝數,天頂角,備註", "big5"),
    ],
)
def test_chinese_columns_are_like_their_english_twins(tmp_path, header, encoded):
    text = f"{header}\n1,30.0,9120,12,95,5000,60,10\n2,30.3,8714,12,93,5000,60,10\n"
    raw = opened(tmp_path, text, encoded, station_altitude=0)
    assert raw.channel.values.tolist() == [header.split(",")[2]]
    assert raw.counts.values.tolist() == [[9120, 8714]]
    assert raw.shots == 5000
    assert raw.altitude.values == pytest.approx([15000, 15150])


def test_chinese_rates_products_and_angles(tmp_path):
    for name, cause in (("计数率", "rates"), ("消光係數", "no column of counts")):
        with pytest.raises(LidarError, match=cause):
            opened(tmp_path, f"海拔(km),{name}\n1,5\n2,4\n")
    raw = opened(tmp_path, "距离(km),模擬,光子,仰角\n1,5,5,30\n2,4,4,30\n", station_altitude=0)
    assert raw.detection.values.tolist() == ["analog", "photon"]
    assert raw.altitude.values == pytest.approx([500, 1000])


@pytest.mark.parametrize("bins", [3, 50])
@pytest.mark.parametrize("names", [("z", "a"), ("a", "z"), ("z", "a", "b")])
def test_row_vectors(tmp_path, names, bins):
    z = 30000 + 300 * np.arange(bins)
    vectors = {"z": z, "a": 9e12 // z**2, "b": 4e20 // z**4.0}
    text = "".join("".join(f"{value:16.7e}" for value in vectors[name]) + "\n" for name in names)
    with pytest.raises(LidarError, match="Name each row, as in columns="):
        opened(tmp_path, text)
    raw = opened(tmp_path, text, columns=[name.replace("z", "altitude (m)") for name in names])
    np.testing.assert_array_equal(raw.altitude, z)
    np.testing.assert_array_equal(raw.counts, [vectors[name] for name in names if name != "z"])


def test_many_channels_of_few_bins_are_no_row_vectors(tmp_path):
    text = "".join(
        f"{z} {' '.join(str(z // n) for n in range(2, 30))}\n" for z in (900, 1000, 1100)
    )
    assert opened(tmp_path, text).counts.shape == (28, 3)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Year,Month,Day,Hour", "2020,3,14,12"),
        ("day,mon,yr,hour (BJT),min,sec", "14,03,2020,20,0,0.0"),
        ("年,月,日,时(北京时),分", "2020,3,14,20,0"),
    ],
)
def test_a_time_spread_over_columns_is_read(tmp_path, heading, cell):
    raw = opened(tmp_path, timed(heading, cell))
    assert list(raw.time.values) == NOON
    assert raw.channel.values.tolist() == ["a"]


@pytest.mark.parametrize(
    ("heading", "cell", "message"),
    [
        ("year,month,day,hour LT", "2020,3,14,20", "timezone="),
        ("year,month,day,hour,minute", "2020,3,14,,10", "unclear"),
        ("year,month,day,hour", "2020,3,14,20.5", "unclear"),
    ],
)
def test_a_doubtful_time_over_columns_is_refused(tmp_path, heading, cell, message):
    with pytest.raises(LidarError, match=message):
        opened(tmp_path, timed(heading, cell))


def beside_counts(heading):
    return f"range (m),counts,{heading}\n150,900,8.5\n300,800,7\n"


@pytest.mark.parametrize(
    "heading", ["RCS_532", "range-corrected signal", "Pr2", "signal*r^2", "NRB", "距离平方信号"]
)
def test_a_range_corrected_column_is_never_counts(tmp_path, heading):
    text = beside_counts(heading)
    assert opened(tmp_path, text).channel.values.tolist() == ["counts"]
    named = opened(tmp_path, text, channels=heading)
    assert list(named.data_vars) == ["range_corrected_signal"]
    assert named.range_corrected_signal.values.tolist() == [[8.5, 7]]
    assert "counts" not in opened(tmp_path, text, columns=["range (m)", "", heading])
    with pytest.raises(LidarError, match="Open them apart"):
        opened(tmp_path, text, channels=["counts", heading])


@pytest.mark.parametrize("heading", ["ln(Pr2)", "log10 signal", "signal (dB)"])
def test_logarithms_are_no_signal(tmp_path, heading):
    assert opened(tmp_path, beside_counts(heading)).channel.values.tolist() == ["counts"]
    with pytest.raises(LidarError, match="logarithms"):
        opened(tmp_path, beside_counts(heading), channels=heading)


@pytest.mark.parametrize(
    ("heading", "is_channel"),
    [
        *((one, False) for one in ("MJD", "overlap", "counts_unc", "dark", "重叠因子", "Δcounts")),
        *((one, True) for one in ("R2", "RR2", "analog", "second harmonic", "DB", "ch 2")),
    ],
)
def test_what_is_a_channel(tmp_path, heading, is_channel):
    assert (heading in opened(tmp_path, beside_counts(heading)).channel) == is_channel
