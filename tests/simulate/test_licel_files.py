"""Simulated files come back from the reader, which real files have tested, as they went in."""

import numpy as np
import pytest

import xlidar
from xlidar import LidarError
from xlidar.simulate import elastic, raman, rayleigh, write_licel

CASES = {
    "one channel": (lambda: rayleigh(night_length="9 min", zenith_angle=20, lazy=True), ["BC0"]),
    "one profile": (lambda: rayleigh("deng2017", longitude=-60.25).isel(time=1), ["BC0"]),
    "analog": (
        lambda: raman(night_length="10 min", detection={"low": "analog", "high": "photon"}),
        ["BT0", "BC0"],
    ),
    "nitrogen": (lambda: elastic(channels=["elastic", "nitrogen"]), ["BT0", "BT1"]),
}


@pytest.mark.parametrize("case", CASES)
def test_round_trip(case, tmp_path):
    make, labels = CASES[case]
    made = make()
    write_licel(made, tmp_path / "new" / "raw")
    read = xlidar.open_raw(tmp_path / "new" / "raw")
    assert read.channel.values.tolist() == labels
    assert read.attrs["site"] == "Simulated"
    np.testing.assert_array_equal(read.counts.squeeze(), made.counts.squeeze())
    assert np.abs(read.time.values - made.time.values).max() <= np.timedelta64(1, "s")
    for name in ("altitude", "duration", "latitude", "longitude", "millivolts_per_count"):
        if name in made.coords:
            np.testing.assert_allclose(read[name], made[name], rtol=1e-9)
    assert (read.shots.values == made.shots.values.max()).all()
    np.testing.assert_allclose(read.wavelength, made.wavelength, atol=0.5e-9)


def test_polarization_is_kept(tmp_path):
    write_licel(elastic(channels=["parallel", "cross"]).counts, tmp_path)
    assert xlidar.open_raw(tmp_path).polarization.values.tolist() == ["p", "s"]


def test_simulated_files_join_only_their_like(tmp_path):
    night = rayleigh(night_length="9 min")
    write_licel(night.isel(time=[0, 1]), tmp_path)
    write_licel(night, tmp_path)
    assert len(list(tmp_path.iterdir())) == 3
    (tmp_path / "RM1261600.003").touch()
    with pytest.raises(LidarError, match="holds other files, such as RM1261600"):
        write_licel(night, tmp_path)
    with pytest.raises(LidarError, match="Cannot write to folder"):
        write_licel(night, tmp_path / "RM1261600.003")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda night: night[["true_density"]], "no simulated counts"),
        (lambda night: night.counts.values, "no simulated counts"),
        (lambda night: night.isel(altitude=slice(5, None)), "all its bins"),
        (lambda night: night.expand_dims(site=2), "further dimension"),
        (lambda night: night.counts / 2, "not whole numbers"),
        (lambda night: -night.counts, "not whole numbers"),
        (lambda night: night.counts.astype("i8") + 2**32, "not whole numbers"),
        (lambda night: night.isel(time=[0, 0]), "under 1 s apart"),
    ],
)
def test_what_no_recorder_could_write_is_refused(spoil, message, tmp_path):
    with pytest.raises(LidarError, match=message):
        write_licel(spoil(rayleigh(night_length="9 min")), tmp_path)
    assert not list(tmp_path.iterdir())
