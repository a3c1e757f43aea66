"""Nights packed as zip, tar or gzip."""

import gzip
import io
import pickle
import tarfile
import zipfile
from datetime import timedelta

import fsspec
import pytest
import xarray as xr
from hypothesis import given, settings

from tests.io.damage import DAMAGE, survives
from tests.io.recorders.test_scc import write_scc
from tests.io.writers import START, write_licel, write_mcs
from xlidar import LidarError, LidarWarning, open_raw

KINDS = ["zip", "tar", "tar.gz", "TGZ", "tar.bz2", "tar.xz"]


def pack(path, files):
    """`files` maps the names in the archive to their content."""
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return path
    method = {".tar": "", ".TGZ": "gz"}.get(path.suffix, path.suffix[1:])
    with tarfile.open(path, f"w:{method}") as archive:
        for name, content in files.items():
            (entry := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return path


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    for minute in (2, 0, 1):
        counts = {"BT0": [90, 80, 70 + minute], "BC0": [9, 8, minute]}
        write_licel(folder / f"RM203042{minute}.000", counts, START + timedelta(minutes=minute))
    return folder


def contents(folder, prefix=""):
    return {prefix + path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("kind", KINDS)
def test_an_archive_is_a_folder(night, tmp_path, kind):
    others = {"notes.txt": b"clear", "__MACOSX/night/._RM2030420.000": b"\0\5"}
    path = pack(tmp_path / f"a.{kind}", contents(night, "night/") | others)
    for given_path in (path, tmp_path, path / "night", f"{path}/night/RM*"):
        raw = open_raw(given_path)
        assert raw.counts.chunks
        xr.testing.assert_equal(pickle.loads(pickle.dumps(raw)), open_raw(night))
    assert open_raw(path).stray_files == f"{path}/notes.txt"
    assert list(tmp_path.iterdir()) == [path]


def test_gzipped_files_an_archive_at_a_url_and_one_without_a_suffix(night, tmp_path):
    for name, content in contents(night).items():
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress(content))
    xr.testing.assert_equal(open_raw(tmp_path), open_raw(night))
    path = pack(tmp_path / "a.zip", contents(night)).rename(tmp_path / "a")
    xr.testing.assert_equal(open_raw(path), open_raw(night))
    fsspec.filesystem("memory").pipe_file("/packed/a.zip", path.read_bytes())
    xr.testing.assert_equal(open_raw("memory://packed"), open_raw(night))


def test_other_formats_in_an_archive(tmp_path):
    (folder := tmp_path / "plain").mkdir()
    scc = write_scc(tmp_path / "a.nc")
    packed = open_raw(pack(tmp_path / "scc.tar", {"a.nc": scc.read_bytes()}), bin_width=7.5)
    xr.testing.assert_equal(packed, open_raw(scc, bin_width=7.5))
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(scc.read_bytes()))
    xr.testing.assert_equal(packed, open_raw(tmp_path / "a.nc.gz", bin_width=7.5))
    for name in ("R1.001", "U1.001"):
        write_mcs(folder / name, [3, 2, 1])
    xr.testing.assert_equal(open_raw(pack(tmp_path / "a.zip", contents(folder))), open_raw(folder))


def test_dark_files_in_an_archive(night, tmp_path):
    dark = write_licel(
        tmp_path / "d", {"BT0": [60] * 3, "BC0": [0] * 3}, START - timedelta(hours=1)
    )
    path = pack(tmp_path / "a.zip", contents(night) | {"dark/d": dark.read_bytes()})
    assert open_raw(path).dark_files == f"{path}/dark/d"
    assert open_raw(path, dark=path / "dark").counts[0, 0].values.tolist() == [30, 20, 10]
    with pytest.raises(LidarError, match="holds no file at 'drak'"):
        open_raw(path, dark=path / "drak")


def test_an_archive_named_dark_is_a_dark_folder(night, tmp_path):
    covered = write_licel(tmp_path / "d", {"BT0": [60] * 3}, START - timedelta(hours=1))
    (folder := tmp_path / "in").mkdir()
    pack(folder / "night.zip", contents(night))
    dark = pack(folder / "dark.zip", {"d": covered.read_bytes()})
    for path in (folder, folder / "*.zip"):
        assert open_raw(path).sizes["time"] == 3
        assert open_raw(path).dark_files == f"{dark}/d"
    for path in (dark, folder / "dark*"):
        assert open_raw(path).sizes["time"] == 1
    assert open_raw(folder, channels="BT0", dark=dark).counts[0, 0, 0] == 30


def test_files_packed_twice_are_not_lost_in_silence(night, tmp_path):
    (name, first), *rest = contents(night).items()
    inner = {f"{name}.gz": gzip.compress(first)}
    twins = pack(tmp_path / "twins.tar", contents(night) | inner)
    assert open_raw(twins).sizes["time"] == 3
    for nested in (inner, {"b.zip": pack(tmp_path / "b.zip", {name: first}).read_bytes()}):
        with pytest.raises(LidarError, match="inside another archive"):
            open_raw(pack(tmp_path / "a.tar", dict(rest) | nested))


@pytest.mark.parametrize("content", [b"", bytes(900), gzip.compress(bytes(900))], ids=range(3))
def test_an_archive_with_nothing_in_it_is_a_bad_file(night, tmp_path, content):
    (tmp_path / "a.gz").write_bytes(content)
    with pytest.raises(LidarError, match=r"a\.gz is empty"):
        open_raw([night, tmp_path])


def test_names_and_links_lead_nowhere(night, tmp_path):
    (folder := tmp_path / "in").mkdir()
    outside = write_licel(tmp_path / "outside", {"BC0": [5, 5, 5]}, START - timedelta(hours=1))
    first, second, _ = contents(night).values()
    path = pack(folder / "a.tar", {"../outside": first, str(outside): second, "../../x": b"x"})
    with tarfile.open(path, "a") as archive:
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, str(outside)
        archive.addfile(link)
    raw = open_raw(path)
    assert raw.counts.sel(channel="BC0")[:, 0].values.tolist() == [9, 9]
    assert raw.stray_files == f"{path}/x"


@pytest.mark.parametrize("kind", ["zip", "tar.gz"])
def test_an_archive_that_unpacks_too_far_is_refused(night, tmp_path, kind):
    path = pack(tmp_path / f"a.{kind}", contents(night) | {"zeros": bytes(34 * 2**20)})
    with pytest.raises(LidarError, match=rf"a\.{kind} unpacks to more than 200 times"):
        open_raw(path)


def test_a_cut_archive_loses_no_file_in_silence(night, tmp_path):
    path = pack(tmp_path / "a.tar", contents(night))
    with tarfile.open(path) as archive:
        path.write_bytes(path.read_bytes()[: archive.getmembers()[2].offset])
    with pytest.raises(LidarError, match=r"a\.tar is damaged or cut short"):
        open_raw(path)
    with pytest.warns(LidarWarning, match=r"a\.tar is damaged"):
        assert open_raw([path, night], on_error="skip").sizes["time"] == 3


def test_an_archive_that_changes_is_not_misread(night, tmp_path):
    raw = open_raw(pack(tmp_path / "a.zip", contents(night)))
    pack(tmp_path / "a.zip", {"first": b"x"} | contents(night))
    with pytest.raises(LidarError, match="changed since it was opened"):
        raw.compute()


@pytest.fixture(scope="module", params=["zip", "tar", "tar.gz"])
def whole(night, tmp_path_factory, request):
    return pack(tmp_path_factory.mktemp("packed") / f"a.{request.param}", contents(night))


@settings(max_examples=25)
@given(damage=DAMAGE)
def test_damage(whole, damage):
    survives(whole.with_name(f"b{whole.name}"), whole.read_bytes(), damage, in_place=True)
