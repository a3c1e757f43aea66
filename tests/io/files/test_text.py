import gzip
import zipfile

import numpy as np
import pytest

from xlidar import LidarError
from xlidar.io.files import text
from xlidar.io.files.cells import heading
from xlidar.io.files.table import find_table


def table_of(content):
    lines = text.lines_of(content.encode())
    return find_table(lines, lambda headings: {"z", "t"} <= {one.name for one in headings})


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "header"),
    [(name, "高度,T (°C)") for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "gbk")]
    + [("cp1252", "Höhe,T (°C)")],
)
def test_encodings(encoding, header, end):
    assert text.lines_of(f"{header}{end}1,2".encode(encoding)) == [header, "1,2"]


def test_packed_files(tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(gzip.compress(b"one"))
    with zipfile.ZipFile(tmp_path / "b", "w") as archive:
        archive.writestr("x", "two")
        archive.writestr("y", "three")
    assert text.read_bytes(tmp_path / "a") == b"one"
    assert text.read_bytes(tmp_path / "b", "y") == b"three"
    with pytest.raises(LidarError, match="member="):
        text.read_bytes(tmp_path / "b")
    (tmp_path / "c").write_bytes(gzip.compress(b"one")[:-6])
    with pytest.raises(LidarError, match="cut short"):
        text.read_bytes(tmp_path / "c")
    monkeypatch.setattr(text, "MOST_BYTES", 2**20)
    (tmp_path / "d").write_bytes(gzip.compress(bytes(2**21)))
    with pytest.raises(LidarError, match="more than 1 MiB"):
        text.read_bytes(tmp_path / "d")


@pytest.mark.parametrize(
    "written", ["T (degC)", "T [°C]", "T_C", "t/°c", "T°C", "T in deg C", "T_deg_C", "T(CELSIUS)"]
)
def test_units_in_headings(written):
    assert heading(written)[:2] == ("t", "degC")


@pytest.mark.parametrize(
    "content",
    [
        "z [m],T [K]\n1200,280.5\n2400,n/a",
        'Flight 7\n\n"Z";"t";\nm;K;\n1.200;280,5;\n;;\n2.400;-9999;\nEnd of data',
        "# z (m)  T (K)\n# checked\n1200 280.5\n\n2.4e3 ///\n",
        "z_m\tT_K\n1 200\t280,5 K\n2400\t#N/A",
        "|z (m)|T (K)|\n|--|--|\n|1,200|280.5|\n|2,400||",
    ],
)
def test_dialects(content):
    table = table_of(content)
    column = {one[:2]: index for index, one in enumerate(table.headings)}
    np.testing.assert_array_equal(table.numbers(column["z", "m"]), [1200, 2400])
    np.testing.assert_array_equal(table.numbers(column["t", "K"]), [280.5, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("z;t\n1,200;280", "'1,200' on line 2.*decimal="),
        ("z;t\n1;2\nabout 3;4", "'about 3' on line 3"),
        ("z,t\n1,2\n1,200,3", "3 cells on line 3"),
        ("z t p\n1 2 3\n4 5", "2 cells on line 3"),
        ("z,t\n", "no rows"),
    ],
)
def test_doubt_names_the_line(content, message):
    with pytest.raises(LidarError, match=message):
        table_of(content).numbers(0)
