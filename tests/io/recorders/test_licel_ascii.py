from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given

from tests.io.damage import DAMAGE, survives
from tests.io.writers import START, write_licel
from xlidar import LidarError, LidarWarning, open_raw

RANDOM = np.random.default_rng(1)
SUMS = {"BT0": RANDOM.integers(7000, 2_000_000, 80), "BC0": RANDOM.integers(0, 4000, 80)}


def write_export(path, start=START, *, style="txt", divisor=4095, decimal="."):
    times = " ".join(f"{t:%d/%m/%Y %H:%M:%S}" for t in (start, start + timedelta(seconds=60)))
    head = [
        "RM2030420.010",
        f"Sao Paul {times} 0100 -060.0 -003.1 00",
        "0000000 0010 0000600 0010 02",
        "1 0 2 00080 1 0920 7.50 00532.o 0 0 00 000 12 000600 0.500 BT0",
        "1 1 2 00080 1 0920 7.50 00532.o 0 0 00 000 00 000600 3.1746 BC0",
    ]
    values = zip(SUMS["BT0"] / 600 * 500 / divisor, SUMS["BC0"] / 600 * 150 / 7.5, strict=True)
    rows = [f"{mv:8.4f}\t{mhz:8.4f}".replace(".", decimal) for mv, mhz in values]
    if style == "txt":
        lines = [*head, "532.000 .o analog 0 \t532.000 .o photon 0 ", *rows]
    else:
        rows = [f"{index:5}\t{row}" for index, row in enumerate(rows)]
        lines = [f"# {line}" for line in head] + rows
    if style == "csv":
        head = [line.replace(" ", " ; ").replace("Sao ; ", "Sao ") for line in head]
        lines = head + [row.replace("\t", " ; ") for row in rows]
    path.write_bytes("".join(f"{line}\r\n" for line in lines).encode())
    return path


@pytest.mark.parametrize("divisor", [4095, 4096])
@pytest.mark.parametrize(("style", "decimal"), [("txt", ","), ("csv", "."), ("dat", ".")])
def test_export_equals_its_binary_file(tmp_path, style, decimal, divisor):
    export = open_raw(write_export(tmp_path / "a", style=style, divisor=divisor, decimal=decimal))
    assert export.counts.chunks
    assert export.equals(open_raw(write_licel(tmp_path / "b", SUMS)))


def test_a_profile_counts_once(tmp_path):
    for style in ("txt", "csv"):
        write_export(tmp_path / f"a.{style}", style=style)
    assert open_raw(tmp_path).sizes["time"] == 1
    write_licel(tmp_path / "b", SUMS)
    write_export(tmp_path / "later.txt", START + timedelta(minutes=1))
    raw = open_raw(tmp_path)
    np.testing.assert_array_equal(raw.counts, [list(SUMS.values())] * 2)
    assert raw.stray_files.split("\n") == [str(tmp_path / name) for name in ("a.csv", "a.txt")]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [(b"00080", b"999999999", "cut short"), (b"\r\n ", b"\r\nx", "garbled"), (b"", b"", "no end")],
)
def test_bad_exports_are_named_or_skipped(tmp_path, old, new, cause):
    content = write_export(tmp_path / "bad.txt").read_bytes()
    (tmp_path / "bad.txt").write_bytes(content.replace(old, new) if old else content[:-4])
    write_export(tmp_path / "good.txt", START + timedelta(minutes=1))
    with pytest.raises(LidarError, match=rf"bad\.txt .*{cause}"):
        open_raw(tmp_path)
    with pytest.warns(LidarWarning, match=r"bad\.txt"):
        assert open_raw(tmp_path, on_error="skip").sizes["time"] == 1


@given(DAMAGE)
def test_damage(tmp_path_factory, damage):
    path = write_export(tmp_path_factory.getbasetemp() / "export.txt")
    survives(path, path.read_bytes(), damage)


@pytest.mark.parametrize(
    "name",
    ["ccny/ol2591915.334472.txt"]
    + [f"manaus-2010-2011/RM1120200.012.{style}" for style in ("txt", "csv", "dat")],
)
def test_real_exports(real_data, name):
    export, binary = (open_raw(real_data / "licel" / one) for one in (name, name[:-4]))
    # Half the last digit: of six significant ones at CCNY, and of 2.0000 mV at Manaus.
    np.testing.assert_allclose(export.counts, binary.counts, rtol=6e-6 if "ccny" in name else 3e-5)
    assert export.coords.equals(binary.coords)


def test_real_exports_with_other_dataset_types(real_data):
    folder = real_data / "licel/chiangmai-ascii"
    assert open_raw(folder).channel.values.tolist() == ["BT0", "BC0"]
    raw = open_raw(folder / "24-03-2024.dat", channels=["BT0", "S2A0"])
    # The first row has 5.13323 mV and a standard error of 0.00517099 mV, from 16 shots.
    assert raw.counts[0, :, 0].values.tolist() == [10765, 42]
