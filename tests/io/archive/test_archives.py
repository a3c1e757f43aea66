"""Licel dialects, dark files, delays, and archives as stations keep them."""

import ast
import gzip
import re
import tracemalloc
import warnings
from datetime import timedelta

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.writers import START, write_licel, write_mcs
from xlidar import LidarError, LidarWarning, open_raw
from xlidar.cli import main

COUNTS = np.arange(8) * 1000
BOTH = {"BT0": COUNTS, "BC0": COUNTS}
SCAN = "0.0 90.0 10.0 -90.0 -30.0 5.0 12.5"


def minute(number):
    return START + timedelta(minutes=number)


@pytest.mark.parametrize(
    ("site", "encoding"),
    [("São Paul", "cp1252"), ("格尔木", "gbk"), ("Łódź 12", "utf-8"), ("", "ascii")],
)
def test_site_names(tmp_path, site, encoding):
    raw = open_raw(write_licel(tmp_path / "a", BOTH, site=site, encoding=encoding))
    assert raw.attrs.get("site", "") == site
    assert_array_equal(raw.counts, [[COUNTS, COUNTS]])


def test_a_scan_is_opened_one_pointing_at_a_time(tmp_path):
    for i, angle in enumerate((-90, -30, -90)):
        place = f"0100 -060.0 -003.1 {angle:.1f} 10.0 20.0 1000.0"
        write_licel(tmp_path / f"a{i}", BOTH, minute(i), scan=SCAN, place=place)
    with pytest.raises(LidarError, match=r"0.0 deg: 2 file.*60.0 deg: 1 file.*pointing="):
        open_raw(tmp_path)
    assert open_raw(tmp_path, pointing=0).sizes["time"] == 2
    slant = open_raw(tmp_path, pointing=60)
    assert_allclose(slant.altitude[0], 100 + 3.75 / 2)
    assert_array_equal(slant.counts, [[COUNTS, COUNTS]])


@pytest.mark.parametrize(("dwell", "unit"), [(2, 0), (2e-3, 1), (2e-6, 2), (2000, 3)])
def test_dwell_units(tmp_path, dwell, unit):
    raw = open_raw(write_mcs(tmp_path / "R1.001", COUNTS, dwell=dwell, unit=unit))
    assert_allclose(np.diff(raw.range), 299.792458)


def test_the_most_common_bin_width_is_the_default(tmp_path):
    path = write_licel(tmp_path / "a", {"BC1": COUNTS, **BOTH}, widths={"BC1": 30})
    with pytest.warns(LidarWarning, match=r"channels=\['BC1'\] for those of 30 m"):
        assert open_raw(path).channel.values.tolist() == ["BT0", "BC0"]
    with pytest.raises(LidarError, match="differ in bin width"):
        open_raw(path, channels=["BC0", "BC1"])


def test_the_periods_in_an_error_choose_its_groups(tmp_path):
    for i, width in enumerate((7.5, 7.5, 15)):
        write_licel(
            tmp_path / f"a{i}", {"BC0": COUNTS}, minute(i * 1e6), seconds=61, widths={"BC0": width}
        )
    with pytest.raises(LidarError, match="bin width") as error:
        open_raw(tmp_path)
    periods = map(ast.literal_eval, re.findall(r"period=(\(.*?\))", str(error.value)))
    assert [open_raw(tmp_path, period=one).sizes["time"] for one in periods] == [2, 1]


def test_delays(tmp_path):
    path = write_licel(tmp_path / "a", BOTH, shift="03 750")
    plain = open_raw(path)
    assert_array_equal(plain.bin_shift, [3.75, 0])
    assert_array_equal(plain.counts, [[COUNTS, COUNTS]])
    shifted = open_raw(path, apply_bin_shift="3.75 m")
    assert shifted.counts.chunks
    assert shifted.counts.attrs == plain.counts.attrs
    assert_array_equal(shifted.counts, [[COUNTS[2:], COUNTS[:6]]])
    assert_array_equal(shifted.altitude, plain.altitude[:6])
    assert_array_equal(open_raw(path, bins_before_shot={"BC0": 1}).counts[0, :, 0], [0, 1000])
    assert_allclose(open_raw(path, trigger_delay="1 us").altitude, plain.altitude + 149.896229)
    early = open_raw(path, trigger_delay="-100 ns")
    assert_array_equal(early.counts[0, 0], COUNTS[2:])
    assert_allclose(early.range[0], 18.75 - 14.9896229)
    for wrong in ({"apply_bin_shift": True}, {"bins_before_shot": 8}, {"trigger_delay": "-1 ms"}):
        with pytest.raises(LidarError, match=next(iter(wrong))):
            open_raw(path, **wrong)


def test_a_change_of_input_range_within_a_night(tmp_path):
    write_licel(tmp_path / "a", BOTH)
    write_licel(tmp_path / "b", {"BT0": 5 * COUNTS, "BC0": COUNTS}, minute(1), volts=0.1)
    with pytest.raises(LidarError, match=r"input range .* BT0 .*rescale_analog"):
        open_raw(tmp_path)
    assert open_raw(tmp_path, channels="BC0").sizes["time"] == 2
    night = open_raw(tmp_path, rescale_analog=True).lidar.integrate("night").isel(time=0)
    millivolts = night.counts / night.shots * night.millivolts_per_count
    assert_allclose(millivolts.sel(channel="BT0"), COUNTS / 600 * 500 / 4095)
    assert_array_equal(night.counts.sel(channel="BC0"), 2 * COUNTS)


def test_dark_files_come_off_with_their_noise(tmp_path):
    rng, bins = np.random.default_rng(1), 4000
    (tmp_path / "Dark").mkdir()
    for i in range(22):
        name, shots, sky = (f"Dark/d{i}", 300, 0) if i < 2 else (f"a{i}", 600, 50)
        datasets = {
            "BT0": np.rint(rng.normal(sky + 10 * shots, np.sqrt(shots), bins)),
            "BC0": rng.poisson(sky + shots / 10, bins),
        }
        write_licel(tmp_path / name, datasets, minute(i), shots=shots)
    assert len(open_raw(tmp_path).dark_files.splitlines()) == 2
    raw = open_raw(tmp_path, dark=tmp_path / "Dark")
    assert raw.counts.chunks
    integrate = raw.lidar.integrate
    for data, truth in (
        (raw, 50),
        (integrate("night"), 1000),
        (integrate("night", altitude="30 m"), 4000),
    ):
        for label in BOTH:
            one = data.sel(channel=label).compute()
            scatter = np.sqrt(((one.counts - truth) ** 2).mean())
            assert_allclose(np.sqrt((one.counts_uncertainty**2).mean()), scatter, rtol=0.1)
    write_licel(tmp_path / "Dark/d0", datasets, minute(-9000), volts=0.1)
    with pytest.raises(LidarError, match="input ranges"):
        open_raw(tmp_path, dark=tmp_path / "Dark")


def test_a_nested_archive(tmp_path):
    names = ["2020/夜 [1]/b", "2020/Darkhan/a", "2019/z", "2020/dark_current/a", ".trash/a"]
    for i, name in enumerate(names):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        write_licel(tmp_path / name, {f"BC{i % 2}": [i]}, minute(i))
    (tmp_path / "2019/copy").write_bytes((tmp_path / names[0]).read_bytes())
    (tmp_path / "2019/loop").symlink_to(tmp_path)
    assert_array_equal(open_raw(tmp_path).counts[..., 0], [[0, np.nan], [np.nan, 1], [2, np.nan]])
    assert open_raw(tmp_path / "2020/*/*").sizes["time"] == 2
    for dark in ("2020/dark_current", "*/dark_*/*"):
        assert open_raw(tmp_path / dark).counts.values.item() == 3


def test_a_clock_that_was_set_back_is_noticed(tmp_path):
    write_licel(tmp_path / "a", BOTH)
    write_licel(tmp_path / "b", BOTH, minute(0.5))
    with pytest.warns(LidarWarning, match="overlap by 30 s"):
        open_raw(tmp_path)


def test_garbled_counts_are_found_on_opening(tmp_path):
    good = write_licel(tmp_path / "a", BOTH, minute(2)).read_bytes()
    (tmp_path / "b").write_bytes(good[:-20] + bytes(20))
    (tmp_path / "c").write_bytes(good[:-40] + bytes(20) + good[-20:])
    with pytest.raises(LidarError, match="b is garbled"):
        open_raw(tmp_path)
    with pytest.warns(LidarWarning, match="2 bad"):
        assert open_raw(tmp_path, on_error="skip").compute().sizes["time"] == 1


def test_padding_out_of_proportion_is_refused(tmp_path):
    datasets = {f"BC{i}": np.zeros(1 if i else 50_000) for i in range(200)}
    with pytest.raises(LidarError, match="padding"):
        open_raw(write_licel(tmp_path / "a", datasets))


FIELDS = [
    b"",
    b"0",
    b"-1",
    b"9" * 11,
    b"9" * 400,
    b"1e308",
    b"1e-320",
    b"nan",
    b'"',
    b"\n",
    b"\xff",
]


@settings(max_examples=120)
@given(
    kind=st.sampled_from(["licel", "scan", "mcs"]),
    edits=st.lists(
        st.tuples(
            st.integers(0, 600), st.sampled_from(FIELDS) | st.binary(max_size=4), st.booleans()
        ),
        min_size=1,
        max_size=2,
    ),
    on_error=st.sampled_from(["raise", "skip"]),
)
def test_altered_files_give_data_or_a_lidar_error(tmp_path_factory, kind, edits, on_error):
    folder = tmp_path_factory.getbasetemp() / f"altered-{kind}"
    folder.mkdir(exist_ok=True)
    for i in (0, 1):
        path = folder / f"R1.00{i}"
        if kind == "mcs":
            write_mcs(path, COUNTS, minute(i))
        else:
            place = "0100 -060.0 -003.1 -90"
            write_licel(path, BOTH, minute(i), scan=SCAN * (kind == "scan"), place=place)
    content = path.read_bytes()
    for at, new, whole_field in edits:
        fields = [one.span() for one in re.finditer(rb"\S+", content)]
        start, stop = fields[at % len(fields)] if whole_field else (at % len(content),) * 2
        content = content[:start] + new + content[stop if whole_field else stop + len(new) :]
    path.write_bytes(content)
    open_raw(folder / "R1.000").compute()  # so that imports are not counted
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore", category=LidarWarning):
            assert open_raw(folder, on_error=on_error).compute().sizes["altitude"] == 8
    except LidarError:
        pass
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.parametrize("engine", ["licel", "mcs"])
def test_engines(tmp_path, engine):
    for i in range(3):
        path = tmp_path / f"R1.00{i}"
        if engine == "mcs":
            write_mcs(path, COUNTS + i, minute(-i))
        else:
            write_licel(path, {"BT0": COUNTS + i, "BC0": COUNTS}, minute(-i), seconds=60 - i)
    with xr.open_dataset(path, timezone="UTC+01:00") as guessed:
        expected = open_raw(path, timezone="UTC+01:00")
        assert guessed.counts.chunks is None
        assert guessed.counts[0, 0, 1] == 1002
        xr.testing.assert_equal(
            guessed.counts.reset_coords(drop=True), expected.counts.reset_coords(drop=True)
        )
    with xr.open_mfdataset(sorted(tmp_path.iterdir()), engine=engine) as many:
        assert many.counts.chunks
        assert_array_equal(many.counts, open_raw(tmp_path).counts)
        assert engine == "mcs" or many.duration.values.tolist() == [58, 59, 60]
    other = xr.backends.list_engines()["mcs" if engine == "licel" else "licel"]
    assert not any(map(other.guess_can_open, (path, tmp_path, "missing", b"\xfc\xff", "a\0")))


def test_info(tmp_path):
    write_licel(tmp_path / "a", BOTH)
    write_licel(tmp_path / "b", {"BC0": COUNTS}, minute(1), shots=500)
    (tmp_path / "RM2030420.010").touch()
    result = CliRunner().invoke(main, ["info", str(tmp_path)])
    assert result.exit_code == 0
    for text in ("2020-03-04T20:00:30 to 2020-03-04T20:01:30", "8 bins of 7.5 m", "010 is empty"):
        assert text in result.output
    assert re.search(r"BC0 +2 +photon +532 +o +500 to 600", result.output)
    assert CliRunner().invoke(main, ["info", str(tmp_path / "missing")]).exit_code == 1


def test_golmud_opens_without_arguments(real_data):
    with pytest.warns(LidarWarning, match=r"\['BT2', 'BC2'\] for those of 30 m"):
        assert open_raw(real_data / "licel/golmud").counts.shape == (1, 4, 4095)


def test_the_bin_shift_aligns_analog_and_counting(real_data):
    def lag(**options):
        raw = open_raw(real_data / "licel/sirta-ipral", channels=["BT5", "BC5"], **options)
        analog, counting = np.diff(raw.counts.sum("time").values[:, 1000:3800].astype(float))
        return np.correlate(analog, counting[12:-12]).argmax() - 12

    assert (lag(), lag(apply_bin_shift="7.5 m")) == (4, 0)


def test_a_windows_copy_is_no_new_channel(tmp_path):
    for name in ("R1.001", "Copy of R1.001", "Copy (2) of R1.001"):
        write_mcs(tmp_path / name, [3, 2, 1])
    assert open_raw(tmp_path).channel.values.tolist() == ["R"]


def test_gzipped_raw_files_are_not_missed(tmp_path):
    plain = write_licel(tmp_path / "a", {"BC0": [3, 2, 1]})
    (tmp_path / "a.gz").write_bytes(gzip.compress(plain.read_bytes()))
    assert open_raw(tmp_path).stray_files == str(tmp_path / "a.gz")
    packed = (tmp_path / "a.gz").rename(tmp_path / "b.gz")
    plain.unlink()
    for path in (tmp_path, packed):
        assert open_raw(path).counts.values.ravel().tolist() == [3, 2, 1]


def test_engines_take_the_decoding_keywords(tmp_path):
    path = write_mcs(tmp_path / "R1.001", [3, 2, 1])
    with xr.open_dataset(path, engine="mcs", decode_timedelta=False, decode_times=True) as data:
        assert data.counts.sum() == 6
