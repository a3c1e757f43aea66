"""Licel files as the maker's own software lays them out."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings

from tests.io.damage import DAMAGE, survives
from tests.io.writers import START, write_licel, write_mcs
from xlidar import Flag, LidarError, LidarWarning, open_raw


def line(label, *, active=1, kind=1, laser=1, bins=6, width="7.50", light="00532.o", shots=600):
    bits, level = ("00", "3.1746") if kind == 1 else ("16", "0.100")
    settings = f"{active} {kind} {laser} {bins} 1 0850 {width} {light}"
    return f"{settings} 0 0 00 000 {bits} {shots:06d} {level} {label}"


def acquisition(datasets, minute=0, seconds=60):
    """`datasets` maps lines to their value in every bin, or to None for no data."""
    start = START + timedelta(minutes=minute)
    times = " ".join(f"{t:%d/%m/%Y %H:%M:%S}" for t in (start, start + timedelta(seconds=seconds)))
    lasers = f"0000600 0010 0000600 0010 {len(datasets):02d} 0000000 0010 0000000 0000"
    lines = ["name", f"Town {times} 0045 0013.384714 0052.542598 00.0 00.0", lasers, *datasets]
    blocks = (
        np.full(int(text.split()[3]), value, "<u4").tobytes() + b"\r\n"
        for text, value in datasets.items()
        if value is not None
    )
    return "".join(f" {one}\n" for one in lines).encode() + b"\n" + b"".join(blocks)


@pytest.fixture
def opened(tmp_path):
    def open_content(content, **options):
        (tmp_path / "a").write_bytes(content)
        return open_raw(tmp_path / "a", **options)

    return open_content


def test_sums_are_unsigned_and_their_differences_do_not_wrap(opened, tmp_path):
    analog = line("BT0", kind=0, shots=50000)
    raw = opened(acquisition({analog: 50000 * 65535 * 4 // 5, line("BC0"): 7}, seconds=5000))
    millivolts = raw.counts / raw.shots * raw.millivolts_per_count
    np.testing.assert_allclose(millivolts.sel(channel="BT0"), 80)
    assert (raw.counts[0, 1] - raw.counts[0, 0] == 7 - 2621400000).all()


def test_a_store_of_32_bit_counts_does_not_wrap_larger_ones(opened, tmp_path):
    first = opened(acquisition({line("BC0"): 7})).compute()
    first.assign(counts=first.counts.astype("int32")).lidar.save(tmp_path / "a.zarr")
    later = opened(acquisition({line("BC0"): 3_000_000_000}, minute=1))
    later.lidar.save(tmp_path / "a.zarr", append=True)
    assert open_raw(tmp_path / "a.zarr").counts[:, 0, 0].values.tolist() == [7, 3_000_000_000]


@pytest.mark.parametrize(
    ("light", "nanometres", "polarization"),
    [
        ("532.90", 532.9, ""),
        ("0407,05", 407.05, ""),
        ("354.7.s", 354.7, "s"),
        ("00355.p", 355, "p"),
    ],
)
def test_wavelengths(opened, light, nanometres, polarization):
    raw = opened(acquisition({line("BC0", light=light): 1}))
    assert (raw.wavelength * 1e9, raw.polarization) == (pytest.approx(nanometres), polarization)


def test_records_of_each_shot_are_no_profiles(opened):
    others = {line("PD0", kind=0, bins=600): 2, line("PM0", kind=4, bins=600, width="0.00"): 3}
    content = acquisition({**others, line("BC0"): 5})
    assert opened(content).counts.values.tolist() == [[[5] * 6]]
    with pytest.warns(LidarWarning, match="PD0 holds one value a shot"):
        assert (opened(content, channels="PD0").counts == 2).all()
    with pytest.raises(LidarError, match="PM0 has no range bins"):
        opened(content, channels="PM0")


@pytest.mark.parametrize("order", [1, -1])
def test_memories_with_one_id_are_told_apart_by_their_lasers(opened, order):
    datasets = {line("BC0", light="00308.o"): 1, line("BC0", laser=2, light="00355.o"): 2}
    raw = opened(acquisition(dict(list(datasets.items())[::order]))).sel(channel=["BC0", "BC0_2"])
    assert raw.counts[0, :, 0].values.tolist() == [1, 2]
    np.testing.assert_allclose(raw.wavelength, [308e-9, 355e-9])


def test_a_memory_that_is_switched_off_lends_neither_its_label_nor_its_data(opened):
    second = {line("BC0", laser=2): 2}
    both = acquisition({line("BC0"): 1} | second)
    raw = opened(both + acquisition({line("BC0", active=0): 9} | second, 1))
    np.testing.assert_array_equal(raw.counts[..., 0], [[1, 2], [np.nan, 2]])
    assert raw.shots.values.tolist() == [[600, 600], [0, 600]]
    with pytest.raises(LidarError, match=r"the laser that BC0 records.*period="):
        opened(both + acquisition(second, 1))


@pytest.mark.parametrize("inactive", [None, 9])
def test_acquisitions_in_one_file_with_inactive_datasets(opened, inactive):
    def one(minute):
        datasets = {line("BC0"): minute, line("BC1", active=0): inactive, line("BC2"): 10 + minute}
        return acquisition(datasets, minute)

    raw = opened(b"".join(map(one, (0, 1, 2))), on_error="skip")
    assert raw.counts[..., 3].values.tolist() == [[0, 10], [1, 11], [2, 12]]
    assert raw.time.dt.minute.values.tolist() == [0, 1, 2]
    assert opened(one(4)).counts[..., 3].values.tolist() == [[4, 14]]
    with pytest.raises(LidarError, match=r"cut short|too long"):
        opened(one(0) + one(1)[:-3])


def test_acquisitions_within_one_second_are_all_kept(opened):
    raw = opened(b"".join(acquisition({line("BC0"): value}, seconds=0) for value in (4, 4, 5)))
    assert raw.counts[:, 0, 0].values.tolist() == [4, 4, 5]


@settings(max_examples=40)
@given(damage=DAMAGE)
def test_damage(tmp_path_factory, damage):
    datasets = {line("BC0"): 1, line("BC0", laser=2): 2, line("BC1", active=0): None}
    content = b"".join(acquisition(datasets, minute) for minute in (0, 1))
    path = tmp_path_factory.getbasetemp() / "damaged.licel"
    # Acquisitions that no longer fit together are told of by their times.
    survives(path, content, damage, named=False)


@pytest.mark.parametrize(
    ("early", "late"), [(0, 3000), (0, 86400), (0, 2e9), (-86400, 0), (-3e8, 0)]
)
def test_a_time_that_the_shots_contradict_is_not_believed(tmp_path, early, late):
    write_licel(tmp_path / "a", {"BC0": [1, 2]})
    start = START + timedelta(seconds=60 + early)
    write_licel(tmp_path / "b", {"BC0": [1, 2]}, start, seconds=60 + late - early)
    with pytest.warns(LidarWarning, match="b runs from .* where 60 s are due"):
        raw = open_raw(tmp_path)
    assert raw.time[1] == np.datetime64(START + timedelta(seconds=90))
    assert raw.duration == 60


@pytest.mark.parametrize(("days", "shots"), [([1, 1, 1], 600), ([0, 0, 9000], 0)])
def test_a_wrong_stop_date_in_every_file_or_without_shots(tmp_path, days, shots):
    for minute, extra in enumerate(days):
        start, seconds = START + timedelta(minutes=minute), 60 + 86400 * extra
        write_licel(tmp_path / f"a{minute}", {"BC0": [1]}, start, seconds=seconds, shots=shots)
    with pytest.warns(LidarWarning, match="where 60 s are due"):
        raw = open_raw(tmp_path)
    assert raw.time[2] == np.datetime64(START + timedelta(seconds=150))


@pytest.mark.parametrize("seconds", [[60, 75, 170], [900, 900, 910]], ids=["pauses", "wrong rate"])
def test_sound_clocks_raise_no_alarm(tmp_path, seconds):
    for hour, length in enumerate(seconds):
        write_licel(
            tmp_path / f"a{hour}", {"BC0": [1]}, START + timedelta(hours=hour), seconds=length
        )
    assert open_raw(tmp_path).duration.values.tolist() == seconds


@pytest.mark.parametrize("shots", [0, np.nan])
@pytest.mark.parametrize("lazy", [False, True])
def test_counts_without_shots_spoil_no_rate(tmp_path, shots, lazy):
    for minute in range(3):
        write_licel(tmp_path / f"a{minute}", {"BC0": [300] * 4}, START + timedelta(minutes=minute))
    raw = open_raw(tmp_path).lidar.assign_instrument(shots=[600, shots, 600])
    raw = raw if lazy else raw.compute()
    corrected = raw.lidar.correct_dead_time("5 ns")
    assert corrected.counts[1].isnull().all()
    assert corrected.quality_flag[:, 0, 0].values.tolist() == [0, Flag.MISSING_DATA, 0]
    rate = 0.5 / (15 / 299792458)
    for counts, expected in ((raw, 0.5), (corrected, 0.5 / (1 - 5e-9 * rate))):
        night = counts.lidar.integrate("night")
        np.testing.assert_allclose(night.counts / night.shots, expected)


def test_a_recorder_that_writes_no_shots_is_summed_but_not_corrected(tmp_path):
    for minute in range(2):
        write_mcs(tmp_path / f"R{minute}.mcs", [3, 2], START + timedelta(minutes=minute), shots=0)
    raw = open_raw(tmp_path)
    assert raw.lidar.integrate("night").counts.values.ravel().tolist() == [6, 4]
    with pytest.raises(LidarError, match=r"0 throughout.*shots="):
        raw.lidar.correct_dead_time("4 ns")


@pytest.mark.parametrize(("width", "megahertz"), [(7.5, 20), (1.875, 80), (150, 1), (0.6, 250)])
def test_the_true_bin_length(tmp_path, width, megahertz):
    path = write_licel(tmp_path / "a", {"BC0": [1, 2, 3]}, widths={"BC0": width})
    raw = open_raw(path, true_bin_length=True)
    np.testing.assert_allclose(
        raw.altitude - 100, np.array([0.5, 1.5, 2.5]) * 149.896229 / megahertz
    )
    assert open_raw(path).range[0] == pytest.approx(width / 2, abs=0.003)


def test_bins_from_a_dwell_time_are_true_already(tmp_path):
    path = write_mcs(tmp_path / "R1.mcs", [3, 2])
    assert open_raw(path, true_bin_length=True).range[0] == pytest.approx(149.896229)
