"""Delays and dark files for tables and stored counts, as for the recorders' own files."""

import pytest

from xlidar import LidarError, open_raw


def table(path, axis, values):
    rows = (f"{1000 + 150 * row},{value},{value + 1}" for row, value in enumerate(values))
    path.write_text("\n".join([f"{axis} (m),low,high", *rows]))
    return path


@pytest.mark.parametrize("axis", ["range", "altitude"])
def test_a_table_takes_delays(tmp_path, axis):
    path = table(tmp_path / "a.csv", axis, [10, 20, 30, 40])
    raw = open_raw(path, bins_before_shot={"high": 1}, trigger_delay="1 us", station_altitude=0)
    assert raw.counts.values.tolist() == [[10, 20, 30], [21, 31, 41]]
    assert raw.altitude[0] == raw.range[0] == pytest.approx(1149.896)


def test_tables_and_stored_counts_take_dark_files(tmp_path):
    path = table(tmp_path / "a.csv", "range", [10, 20, 30])
    dark = table(tmp_path / "b.csv", "range", [2, 4, 6])
    with pytest.raises(LidarError, match="shots="):
        open_raw(path, dark=dark)
    assert open_raw(path, dark=dark, shots=100).counts.values.tolist() == [[8, 16, 24]] * 2
    open_raw(path, shots=100, station_altitude=0).lidar.save(tmp_path / "a.nc")
    open_raw(dark, shots=200, station_altitude=0).lidar.save(tmp_path / "b.nc")
    stored = open_raw(tmp_path / "a.nc", dark=tmp_path / "b.nc", bins_before_shot=1)
    assert stored.counts.sel(channel="low").values.tolist() == [18, 27]
