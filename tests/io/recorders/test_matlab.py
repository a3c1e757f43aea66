import gzip
import io
import struct
import zipfile

import netCDF4
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from numpy.testing import assert_array_equal

from tests.io.damage import DAMAGE, survives
from xlidar import LidarError, LidarWarning, open_raw
from xlidar.io.files.mat import variables_in

COUNTS = np.arange(100.0, 112).reshape(3, 4)
#: MATLAB's datenum(2000, 1, 1) is 730486.
DATENUMS = 730486 + np.array([72000, 72001.5, 72600]) / 86400
TIMES = np.array(["2000-01-01T20:00", "2000-01-01T20:00:01.5", "2000-01-01T20:10"], "M8[ns]")
HELD = {
    "z": [30.0, 30.5, 31, 31.5],
    "t": DATENUMS,
    "Y": {"low": COUNTS, "far": {"n": COUNTS.T * 2}},
}
COLUMNS = {"z": "altitude (km)", "t": "time", "Y.low": "low", "Y.far.n": "high"}
ONE = {"z": "altitude (km)", "n": "low"}


def saved(held, **options):
    scipy.io.savemat(file := io.BytesIO(), held, **options)
    return b"MATLAB 5.0 MAT-file".ljust(116) + file.getvalue()[116:]


def as_hdf5(held, path):
    """As -v7.3 lays it out: a group for a struct, and dimensions in reverse."""

    def fill(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                fill(group.createGroup(name), value)
                continue
            value = np.atleast_2d(value).T
            dims = [group.createDimension(f"{name}{i}", n) for i, n in enumerate(value.shape)]
            variable = group.createVariable(name, "f8", dims, zlib=True)
            variable[...], variable.MATLAB_class = value, "double"

    with netCDF4.Dataset(path, "w") as root:
        fill(root, held)
    return (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM").ljust(512, b"\0") + path.read_bytes()


@pytest.fixture
def opened(tmp_path):
    def opened(held, columns=None, **arguments):
        (tmp_path / "a.mat").write_bytes(held if isinstance(held, bytes) else saved(held))
        return open_raw(tmp_path / "a.mat", columns=columns, **arguments)

    return opened


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_versions(opened, tmp_path, version):
    content = saved(HELD, do_compression=version == "7")
    if version == "7.3":
        content = as_hdf5(HELD, tmp_path / "plain.h5")
    raw = opened(content, COLUMNS)
    assert raw.counts.dims == ("time", "channel", "altitude")
    assert_array_equal(raw.counts.sel(channel="low"), COUNTS)
    assert_array_equal(raw.counts.sel(channel="high"), 2 * COUNTS)
    assert_array_equal(raw.altitude, [30000, 30500, 31000, 31500])
    assert_array_equal(raw.time, TIMES)
    with pytest.raises(LidarError, match=r"a\.mat .*Y\.low \(3x4 double\), Y\.far\.n \(4x3 .*="):
        opened(content)
    with pytest.raises(LidarError, match=r"a\.mat (is damaged|cannot be read)"):
        opened(content[:-20], COLUMNS)


@pytest.mark.parametrize("dtype", ["f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_classes(opened, dtype):
    counts = np.array([1, 2, 3, -4]).astype(dtype)
    assert_array_equal(opened(HELD | {"n": counts}, ONE).counts, [counts.astype(float)])


def test_big_endian_doubles_that_are_stored_as_bytes():
    matrix = struct.pack(">4I4IHH4sHH4B", 6, 8, 6, 0, 5, 8, 2, 2, 1, 1, b"n", 4, 2, 1, 2, 3, 200)
    content = b"MATLAB 5.0".ljust(124) + b"\1\0MI" + struct.pack(">II", 14, len(matrix)) + matrix
    assert_array_equal(scipy.io.loadmat(io.BytesIO(content))["n"], [[1, 3], [2, 200]])
    assert_array_equal(variables_in(content, ["n"])["n"].values, [[1, 3], [2, 200]])


@pytest.mark.parametrize("turn", [np.array, np.transpose])
def test_a_matrix_with_a_heading_for_each_quantity(opened, turn):
    matrix = turn([[450, 300, 150], [3, 2, 1], [7, -9999, 9], [4, 5, 6]])
    raw = opened({"m": matrix}, {"m": ["range (m)", "", "a", "b (mV)"]}, station_altitude=100)
    assert_array_equal(raw.altitude, [250, 400, 550])
    assert_array_equal(raw.counts, [[9, np.nan, 7], [6, 5, 4]])
    assert raw.detection.values.tolist() == ["photon", "analog"]


def test_channels_in_a_third_dimension(opened):
    held = HELD | {"n": np.stack([COUNTS.T, COUNTS.T + 50], axis=2), "s": [600, 500, 400]}
    raw = opened(held, ONE | {"n": ["a", "b"], "s": "shots"}, channels="b")
    assert_array_equal(raw.counts[:, 0], COUNTS + 50)
    assert_array_equal(raw.shots, [600, 500, 400])
    assert "time" not in raw.coords


def test_zones(opened):
    early = TIMES - np.timedelta64(8, "h")
    assert_array_equal(opened(HELD, COLUMNS | {"t": "北京时间"}).time, early)
    assert_array_equal(opened(HELD, COLUMNS, timezone="Asia/Shanghai").time, early)
    with pytest.warns(LidarWarning, match="middle"):
        opened(HELD, COLUMNS | {"t": "start time"})


@pytest.mark.parametrize(
    ("held", "columns", "cause"),
    [
        ({"n": np.ones((4, 4))}, {}, "the rows or the columns"),
        ({"n": np.ones((2, 2))}, {"n": ["a", "b"]}, "not exactly one side"),
        ({"n": np.ones((3, 5))}, {}, "3x5 values in 'n' for 4 bins"),
        ({"n": np.ones((3, 4, 2))}, {}, "list of headings"),
        ({"n": COUNTS[:2]}, {"Y.low": "b"}, r"\[2, 3\] profiles"),
        ({"n": COUNTS * 1j}, {}, "complex"),
        ({"n": COUNTS > 0}, {}, "logical"),
        ({"n": COUNTS.astype(object)}, {}, "3x4 cell"),
        ({"n": np.zeros(4, [("a", "f8")])}, {}, "1x4 struct"),
        ({"n": []}, {}, "no array of real"),
        ({"n": COUNTS * np.inf}, {}, "Inf"),
        ({"n": COUNTS * np.nan}, {}, "no counts"),
        ({}, {"Y.lo": "b"}, r"no array 'Y\.lo', but .*Y\.low"),
        ({}, {"z": "altitude"}, "m or km"),
        ({}, {"z": ""}, "must name an altitude"),
        ({}, {"t": "range (m)"}, "Keep one"),
        ({}, {"Y.low": "low"}, "label of its own"),
        ({}, {"Y.low": "background"}, "channels="),
        ({}, {"n": "low (MHz)"}, "rates"),
        ({}, {"t": "zenith"}, "zenith_angle="),
        ({"z": [30, 30, 31, 32]}, {}, "distinct"),
        ({"z": [30, 31, 32, -9999]}, {}, "missing"),
        ({"s": [1, 2]}, {"s": "shots"}, "shots="),
        ({"t": DATENUMS[:2]}, {"t": "time"}, "a datenum for each"),
        ({"t": [20.0, 20.5, 21]}, {"t": "time"}, "no datenum"),
        ({"t": DATENUMS.astype("f4")}, {"t": "time"}, "class single"),
        ({"t": DATENUMS[[0, 0, 1]]}, {"t": "time"}, "two profiles"),
        ({}, {"t": "time (local)"}, "timezone="),
        ({"t_LT": DATENUMS}, {"t_LT": "time"}, "timezone="),
    ],
)
def test_refusals(opened, held, columns, cause):
    with pytest.raises(LidarError, match=rf"a\.mat .*{cause}"):
        opened(HELD | {"n": COUNTS} | held, ONE | columns)


def test_a_folder(tmp_path):
    (tmp_path / "a.mat.gz").write_bytes(gzip.compress(saved(HELD | {"t": DATENUMS + 1})))
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("b.mat", saved(HELD))
    (tmp_path / "c.csv").write_text("altitude (m),a\n1,5\n2,4\n")
    raw = open_raw(tmp_path, columns=COLUMNS)
    assert_array_equal(raw.time, [*TIMES, *(TIMES + np.timedelta64(1, "D"))])
    assert raw.stray_files.endswith("c.csv")
    (tmp_path / "d.mat").write_bytes(bytes(300))
    with pytest.raises(LidarError, match=r"d\.mat is damaged"):
        open_raw(tmp_path, columns=COLUMNS)
    assert open_raw(tmp_path).counts.sum() == 9


def test_packing_stays_in_proportion(opened):
    with pytest.raises(LidarError, match="200 times"):
        opened(saved({"n": np.zeros(2**25, "u1")}, do_compression=True), ONE)


def test_numbers_of_an_unknown_type(opened):
    content = bytearray(saved({"n": np.arange(4.0)}))
    content[176:178] = b"\0\x09"
    with pytest.raises(LidarError, match="unknown type"):
        opened(bytes(content), ONE)


@pytest.mark.parametrize("packed", [False, True])
@settings(max_examples=100)
@given(damage=DAMAGE)
def test_damage(tmp_path_factory, packed, damage):
    path, content = tmp_path_factory.getbasetemp() / "a.mat", saved(HELD, do_compression=packed)
    survives(path, content, damage, in_place=True, columns=COLUMNS)


def test_ralmo(real_data):
    path = real_data / "rotational-raman/CoaddedSignals20110909.mat"
    columns = {"Y.alt_an": "height (m)", "Y.JL_an": "JL (mV)", "Y.JH_an": "JH (mV)"}
    raw = open_raw(path, columns=columns, station_altitude="491 m")
    held = scipy.io.loadmat(path, simplify_cells=True)["Y"]
    assert_array_equal(raw.counts.sel(channel="JL"), held["JL_an"])
    assert_array_equal(raw.counts.sel(channel="JH"), held["JH_an"])
    assert_array_equal(raw.altitude, held["alt_an"] + 491)
    assert (raw.detection == "analog").all()


def test_a_range_corrected_signal_is_no_counts(tmp_path):
    (path := tmp_path / "a.mat").write_bytes(saved(HELD))
    raw = open_raw(path, columns={"z": "range (km)", "Y.low": "RCS"})
    assert list(raw.data_vars) == ["range_corrected_signal"]
    assert_array_equal(raw.range_corrected_signal.squeeze(), COUNTS)
