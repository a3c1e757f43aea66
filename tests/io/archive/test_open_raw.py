import pickle
import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.writers import START, write_licel, write_mcs
from xlidar import LidarError, LidarWarning
from xlidar.io import open_raw

COUNTS = np.arange(8) * 1000
NAN = np.nan


def later(seconds):
    return START + timedelta(seconds=seconds)


def times(*texts):
    return np.array(texts, "datetime64[ns]")


@pytest.mark.parametrize(("date", "dwell", "unit"), [("%m-%d-%y", 2, 0), ("%m%d%Y", 2000, 3)])
def test_mcs(tmp_path, date, dwell, unit):
    path = write_mcs(tmp_path / "R1.001", [0, 2**32 - 1], date=date, dwell=dwell, unit=unit)
    raw = open_raw(path, timezone="Asia/Kolkata")
    assert_array_equal(raw.counts, [[[0, 2**32 - 1]]])
    assert_array_equal(raw.time, times("2020-03-04T14:30"))
    assert_allclose(raw.altitude, [149.896229, 449.688687])
    assert raw.shots.item() == 5000
    assert np.isnan(raw.station_altitude)
    assert "duration" not in raw.coords
    placed = open_raw(path, duration="251 s", station_altitude="1 km", zenith_angle=60)
    assert_array_equal(placed.time, times("2020-03-04T20:02:05.5"))
    assert_allclose(placed.altitude, 1000 + raw.range.values / 2)


def test_mcs_channels_are_paired_and_gaps_are_nan(tmp_path):
    starts = {"R1.001": 1, "U1.001": 0, "U1.002": 250, "R1.003": 500, "U1.003": 501}
    for name, second in starts.items():
        write_mcs(tmp_path / name, [second], later(second))
    raw = open_raw(tmp_path, channels=["R", "U"])
    assert_array_equal(raw.counts[..., 0], [[1, 0], [NAN, 250], [500, 501]])
    assert_array_equal(raw.shots[1], [0, 5000])


@pytest.mark.parametrize(("newline", "comment"), [("\r\n", ""), ("\n", f'"{"a b " * 500}"')])
def test_licel(tmp_path, newline, comment):
    datasets = {"BT0": COUNTS, "S2A0": [1, 2], "BC0": COUNTS + 1, "OF0": [0]}
    place = "0100 -060.0 -003.1 -90 00 30.0 1013.0"
    path = write_licel(tmp_path / "a", datasets, place=place, newline=newline, comment=comment)
    raw = open_raw(path, timezone="UTC-4")
    assert raw.counts.dtype.kind == "i"
    assert_array_equal(raw.counts, [[COUNTS, COUNTS + 1]])
    assert_array_equal(raw.time, times("2020-03-05T00:00:30"))
    assert_allclose(raw.altitude[:2], [103.75, 111.25])
    assert_allclose(raw.millivolts_per_count, [500 / 4095, NAN])
    assert raw.detection.values.tolist() == ["analog", "photon"]
    scalars = [raw[n].item() for n in ("wavelength", "latitude", "longitude", "duration")]
    assert scalars == [532e-9, -3.1, -60, 60]
    assert_array_equal(open_raw(path, channels=["S2A0", "BC0"]).counts[0, 0, :3], [1, 2, NAN])


def test_settings_that_change_keep_their_dimensions(tmp_path):
    write_licel(tmp_path / "b", {"BT0": COUNTS, "BC0": COUNTS})
    write_licel(tmp_path / "a", {"BT0": COUNTS, "BC0": COUNTS}, later(86400), seconds=30, volts=0.1)
    raw = open_raw(tmp_path)
    assert_array_equal(raw.duration, [60, 30])
    assert_allclose(raw.millivolts_per_count * 4095, [[500, NAN], [100, NAN]])


def test_batches_are_lazy_and_picklable(tmp_path):
    for i in range(600):
        write_mcs(tmp_path / f"R1.{i:03d}", [i], later(i))
    raw = pickle.loads(pickle.dumps(open_raw(tmp_path)))
    assert len(raw.counts.data.dask) == 2
    assert_array_equal(raw.counts[:, 0, 0], np.arange(600))
    (tmp_path / "R1.599").unlink()
    with pytest.raises(LidarError, match=r"R1\.599 cannot be read"):
        raw.compute()


def test_paths(tmp_path):
    folder = tmp_path / "夜 [1]"
    folder.mkdir()
    for name, second in {"R1.001": 0, "U1.001": 0, "R[1].001": 60}.items():
        write_mcs(folder / name, [second], later(second))
    (folder / "notes.txt").write_text("cloudy")
    assert open_raw(folder / "R[1].001").counts.values.item() == 60
    assert open_raw(folder / "[RU]1.*").counts.shape == (1, 2, 1)
    for paths in (folder, [folder, folder / "R1.001"], tmp_path / "**" / "*", tmp_path / "*"):
        assert open_raw(paths).counts.shape == (2, 2, 1)
    with pytest.raises(LidarError, match=r"notes\.txt is not a"):
        open_raw(folder / "notes.txt")


@pytest.mark.parametrize(
    ("other", "message", "fix"),
    [
        ({"widths": {"BC0": 30}}, r"30 m: channels=\['BC0'\]", {"channels": "BC1"}),
        ({"place": "0200 -060.0 -003.1 00"}, "station altitude", {"station_altitude": 100}),
        ({"place": "0100 -060.0 -003.1 30"}, "zenith angle", {"zenith_angle": 0}),
    ],
)
def test_files_without_a_common_grid(tmp_path, other, message, fix):
    write_licel(tmp_path / "a", {"BC0": COUNTS})
    write_licel(tmp_path / "b", {"BC0": COUNTS, "BC1": COUNTS}, later(60), **other)
    with pytest.raises(LidarError, match=message):
        open_raw(tmp_path)
    assert open_raw(tmp_path, **fix).altitude[0] == 103.75


def test_doubtful_headers(tmp_path):
    path = write_licel(tmp_path / "a", {"BC0": COUNTS}, place="0100 0030.5 0114.4 -60")
    with pytest.raises(LidarError, match="zenith_angle="):
        open_raw(path, latitude=30.5)
    with pytest.warns(LidarWarning, match="latitude 114.4"):
        assert "latitude" not in open_raw(path, zenith_angle=30).coords


def test_bad_and_duplicate_files(tmp_path):
    good = write_mcs(tmp_path / "R1.001", COUNTS).read_bytes()
    (tmp_path / "R1.002").write_bytes(good)
    assert open_raw(tmp_path).sizes["time"] == 1
    (tmp_path / "R1.003").write_bytes(good[:-4])
    (tmp_path / "R1.004").touch()
    write_mcs(tmp_path / "R1.005", COUNTS + 1)
    with pytest.raises(LidarError, match=r"R1\.003 is cut short"):
        open_raw(tmp_path)
    with pytest.warns(LidarWarning, match="3 bad") as caught:
        raw = open_raw(tmp_path, on_error="skip")
    assert len(caught) == 1
    assert "R1.004 is empty" in raw.skipped_files
    assert "R1.005 has the same time" in raw.skipped_files
    assert_array_equal(raw.counts, [[COUNTS]])


def test_clock_changes(tmp_path):
    def opened(start, seconds=60):
        path = write_licel(tmp_path / "a", {"BC0": COUNTS}, start, seconds=seconds)
        return open_raw(path, timezone="Europe/Berlin")

    across = opened(datetime(2020, 10, 25, 2, 59, 30), 60 - 3600)
    assert_array_equal(across.time, times("2020-10-25T01:00"))
    assert opened(datetime(2020, 3, 29, 1, 59, 30), 3660).duration == 60
    with pytest.raises(LidarError, match="came twice"):
        opened(datetime(2020, 10, 25, 2, 30))
    with pytest.raises(LidarError, match="skipped"):
        opened(datetime(2020, 3, 29, 2, 30))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"timezone": "India"}, "not a time zone"),
        ({"channels": "X"}, r"\['R'\]"),
        ({"format": "licel"}, "usable licel"),
        ({"on_error": "ignore"}, "'skip'"),
        ({"wavelenght": "532 nm"}, "Did you mean 'wavelength'"),
    ],
)
def test_bad_arguments(tmp_path, arguments, message):
    write_mcs(tmp_path / "R1.001", COUNTS)
    with pytest.raises(LidarError, match=message):
        open_raw(tmp_path, **arguments)


@settings(max_examples=150)
@given(licel=st.booleans(), cut=st.booleans(), at=st.integers(0, 470), byte=st.integers(0, 255))
def test_damage_gives_data_or_a_lidar_error(tmp_path_factory, licel, cut, at, byte):
    path = tmp_path_factory.getbasetemp() / "damaged"
    write_licel(path, {"BT0": COUNTS, "BC0": COUNTS}) if licel else write_mcs(path, COUNTS)
    content = bytearray(path.read_bytes())
    at %= len(content)
    content[at] = byte
    path.write_bytes(content[:at] if cut else content)
    with warnings.catch_warnings(action="ignore", category=LidarWarning):
        try:
            raw = open_raw(path).compute()
        except LidarError:
            return
    assert not cut
    assert raw.sizes["altitude"] == 8


def test_gadanki(real_data):
    folder = real_data / "mcs/gadanki-night"
    raw = open_raw(folder / "[RU]453.*", timezone="Asia/Kolkata")
    assert raw.counts.shape == (94, 2, 1024)
    assert_array_equal(raw.time[0], times("1998-10-21T14:13:16")[0])
    assert_array_equal(raw.counts[0].sum("altitude"), [14380308, 10388837])
    assert_array_equal(raw.counts[0, 0, [100, 150, 200]], [156065, 9743, 866])
    whole = open_raw(folder)
    assert (whole.counts.shape, whole.counts.dtype.kind) == ((100, 2, 1024), "i")


@pytest.mark.parametrize(
    ("paths", "channels", "sizes"),
    [
        ("manaus-night", None, (119, 5)),
        ("manaus-2010-2011", None, (2, 5)),
        ("aeroparque/a2080500.00*", None, (2, 4)),
        ("ccny", None, (1, 8)),
        ("golmud", ["BT2", "BC2"], (1, 2)),
        ("granada-day", None, (1, 8)),
        ("medellin", None, (2, 2)),
        ("saopaulo-2017", None, (3, 12)),
        ("saopaulo-ipen-2012", None, (1, 2)),
        ("sirta-ipral", None, (4, 18)),
    ],
)
def test_licel_dialects(real_data, paths, channels, sizes):
    raw = open_raw(real_data / "licel" / paths, channels=channels).compute()
    assert raw.counts.shape[:2] == sizes
    assert raw.counts.dtype.kind == "i"
    assert raw.zenith_angle == (75 if paths == "medellin" else 0)


def test_scaling_matches_the_ascii_export(real_data):
    path = real_data / "licel/ccny/ol2591915.334472"
    exported = np.loadtxt(f"{path}.txt", skiprows=12, encoding="latin-1")
    raw = open_raw(path).isel(time=0)
    per_shot = raw.counts / raw.shots
    millivolts = (per_shot * raw.millivolts_per_count).sel(channel="BT0")
    # The export is rounded to six significant digits.
    assert_allclose(millivolts, exported[:, 0], rtol=5e-6)
    assert_allclose(per_shot.sel(channel="BC0") * 150 / 3.75, exported[:, 1], rtol=5e-6)
