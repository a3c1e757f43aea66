"""The table of waves, and the station's CSV, can be read without the manual."""

import json

import pandas as pd
import pytest

import xlidar
from xlidar import Flag
from xlidar.station.chain import Outcome
from xlidar.station.nights import Night
from xlidar.station.output import gather_events, write_night


@pytest.fixture(scope="module")
def events():
    wave = xlidar.simulate.Wave(0.02, "7.8 km", "2 h")
    raw = xlidar.simulate.rayleigh(waves=[wave], night_length="3 h", interval=900, bin_width=600)
    return raw.counts.lidar.temperature().lidar.gw_events(max_waves=1)


def with_flag(events, flag):
    return events.assign(quality_flag=events.quality_flag * 0 + int(flag))


def test_units_and_flag_names_follow_the_variables(events):
    table = with_flag(events, Flag.LONG_GAPS | Flag.CLOUD).lidar.gw_table()
    first = ["night", "wave", *events.data_vars]
    assert list(table.columns[: len(first)]) == first
    (row,) = table.to_dict("records")
    assert (row["quality_flag"], row["flags"]) == (2**22 + 2**29, "LONG_GAPS|CLOUD")
    assert (row["period"], row["period_units"]) == (pytest.approx(7200, rel=0.05), "s")
    assert (row["vertical_wavelength_units"], row["vertical_phase_speed_units"]) == ("m", "m s-1")
    for name, values in events.data_vars.items():
        if values.dtype.kind == "f":
            assert row[f"{name.split('_uncertainty')[0]}_units"] == values.attrs["units"]
    assert with_flag(events, 0).lidar.gw_table()["flags"].tolist() == [""]


def test_a_table_without_waves_has_the_same_columns(events):
    empty = events.assign(is_gravity_wave=events.is_gravity_wave & False).lidar.gw_table()
    assert empty.empty
    assert list(empty.columns) == list(events.lidar.gw_table().columns)


def test_nights_of_an_earlier_release_get_units_and_names_too(events, tmp_path, monkeypatch):
    monkeypatch.setattr("xlidar.station.output.draw_quicklook", lambda _, path: path.touch())
    for date in ("2011-07-03", "2011-07-04"):
        outcome = Outcome(Night(date, ()), {"gw_events": with_flag(events, Flag.UNRESOLVED)})
        write_night(tmp_path, outcome, {"settings": {}, "files": []})
    path = tmp_path / "2011-07-03" / "night.json"
    record = json.loads(path.read_text())
    (row,) = record["events"]
    record["events"] = [{k: v for k, v in row.items() if not k.endswith(("flags", "_units"))}]
    path.write_text(json.dumps(record))
    assert gather_events(tmp_path) == 2
    table = pd.read_csv(tmp_path / "gw_events.csv")
    assert table["flags"].tolist() == ["UNRESOLVED"] * 2
    assert table["period_units"].tolist() == ["s"] * 2
    assert table.period.tolist() == pytest.approx([7200] * 2, rel=0.05)
