import numpy as np
import pytest
import xarray as xr

import xlidar
from xlidar import station


@pytest.fixture
def counts(tmp_path):
    """Three simulated nights, of which the second has no echo."""
    raw = xlidar.simulate.rayleigh(
        nights=3, night_length="30 min", interval="15 min", bin_width=600
    )
    raw.counts[2:4] = np.random.default_rng(0).poisson(600, raw.counts[2:4].shape)
    raw[["counts"]].lidar.save(tmp_path / "counts.nc")
    return tmp_path / "counts.nc"


def test_from_files_to_products_without_a_word(counts, tmp_path, capfd, monkeypatch):
    monkeypatch.setattr("xlidar.station.output.draw_quicklook", lambda _, path: path.touch())
    found = station.survey(counts)
    assert found.summary["Profiles"] == "6"
    assert found.channels["nm"].tolist() == ["589"]
    made = station.draft(counts)
    assert (made.chain, made.blanks) == ("rayleigh", [])
    assert list(tmp_path.iterdir()) == [counts]
    (tmp_path / "station.toml").write_text(made.text)
    seen = []
    arguments = (tmp_path / "station.toml", counts, str(tmp_path / "out"))
    run = station.process(*arguments, progress=lambda run: seen.append(len(run.nights)))
    assert seen == [0, 1, 2, 3]
    assert run.dates("kept") == ["2011-07-03", "2011-07-05"]
    assert run.nights["2011-07-04"][0] == "skipped"
    assert run.events == 0
    saved = xr.load_dataset(tmp_path / "out/2011-07-05/temperature.nc").air_temperature
    np.testing.assert_allclose(saved.sel(altitude=40e3, method="nearest"), 254, atol=8)
    again = station.process(*arguments)
    assert (again.due, again.dates("done")) == ([], run.dates("kept"))
    assert capfd.readouterr() == ("", "")


def test_errors_name_the_arguments_of_the_function(counts, tmp_path):
    with pytest.raises(xlidar.LidarError, match="chain='rayliegh'"):
        station.draft(counts, "rayliegh")
    (tmp_path / "station.toml").write_text("[temperature]")
    with pytest.raises(xlidar.LidarError, match="Change output="):
        station.process(tmp_path / "station.toml", counts, counts / "out")
