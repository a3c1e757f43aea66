"""What a station sees of a night, kept or skipped. The counts are simulated."""

from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from matplotlib.collections import QuadMesh

from tests.plot.test_aerosol_figures import marks, sky
from xlidar import Flag, station
from xlidar.station.chain import run_night
from xlidar.station.nights import find_nights
from xlidar.station.quicklook import quicklook
from xlidar.station.settings import read_station

STATION = """
[integrate]
time = "10 min"
[fernald]
lidar_ratio = "50 sr"
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def outcome_of(counts, settings=STATION):
    counts.to_dataset().assign_attrs(site="Hefei").lidar.save("counts.nc")
    Path("station.toml").write_text(settings)
    read = read_station("station.toml")
    (night,), *_ = find_nights("counts.nc", read.tables["open_raw"], Path("out"))
    return run_night(read, night, for_quicklook=True)


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def columns(ax):
    return next(one for one in ax.collections if isinstance(one, QuadMesh)).get_array().shape[1]


def test_a_night_shows_every_profile_with_its_clouds_and_then_the_products():
    figure = quicklook(outcome_of(sky(0.2, 10)))
    assert figure.get_suptitle().startswith("Hefei, night of 2005-06-29, 532 nm")
    signal, section, profile, fit, depth = panels(figure)
    assert (columns(signal), columns(section)) == (4, 2)
    np.testing.assert_allclose(marks(signal, "cloud base"), [10] * 4, atol=0.1)
    assert fit.get_title().startswith("Rayleigh fit")
    np.testing.assert_allclose(depth.lines[0].get_ydata(), 0.1, atol=0.03)
    assert depth.get_ylim()[0] <= 0
    assert signal.get_xlim() == section.get_xlim() == depth.get_xlim()
    figure.draw_without_rendering()
    for ax in (signal, section, profile, fit, depth):
        assert not (ax.get_legend() and ax.get_legend().get_window_extent().overlaps(ax.bbox))


def test_the_profile_that_is_shown_is_not_the_most_flagged():
    outcome = outcome_of(sky(0.2, 10), STATION.replace("10 min", "5 min"))
    result = outcome.products["fernald"]
    result["aerosol_backscatter"] = result.aerosol_backscatter.where(result.altitude < 6e3)
    others = result.time != result.time[2]
    result["quality_flag"] |= others.astype("i4") * Flag.GLUE_SUSPECT.value
    minute = result.time[2].dt.strftime("%H:%M").item()
    assert minute in panels(quicklook(outcome))[2].get_title()


def test_a_skipped_day_has_its_picture_until_it_is_kept():
    counts = sky(6, 1.5, start="2005-06-30T02:00")
    day = '[open_raw]\ndivide_at = "midnight"\n' + STATION
    figure = quicklook(outcome_of(counts, day + 'reference = ["20 km", "22 km"]'))
    assert figure.get_suptitle().startswith("Hefei, day of 2005-06-30, 532 nm\nSkipped: [fernald]")
    (signal,) = panels(figure)
    np.testing.assert_allclose(marks(signal, "cloud base"), [1.5] * 4, atol=0.1)

    picture = Path("out/skipped/2005-06-30.png")
    assert station.process("station.toml", "counts.nc", "out").dates("skipped")
    assert matplotlib.image.imread(picture).std() > 0.1
    Path("counts.nc").unlink()
    sky(0.2, 10, start="2005-06-30T02:00").lidar.save("counts.nc")
    Path("station.toml").write_text(day)
    assert station.process("station.toml", "counts.nc", "out", update=True).dates("kept")
    assert not picture.exists()


def test_counts_without_a_range_are_shown_as_they_are():
    bare = sky(0.2, 10).drop_vars(["range", "station_altitude"])
    (signal,) = panels(quicklook(outcome_of(bare)))
    assert "Not range-corrected" in signal.get_title()
    assert columns(signal) == 4
