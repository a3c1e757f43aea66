"""SCC's pre-processed signals."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

from tests import forward
from tests.aerosol import sky
from tests.io.damage import DAMAGE, survives
from xlidar import Flag, LidarError, LidarWarning, open_raw

S, P = "range_corrected_signal", "polarization"
DUST = sky.layer(0.15, 3e3, 400)
ECHO = sky.counts((DUST, 50), sky=0, top=15e3, step=30.0, zenith=5)
SIGNAL = (ECHO * ECHO.range**2).values * np.array([1, 0.1, 0.01])[:, None, None] * [[1], [2]]
START = 1_600_000_000.0


def write_elpp(path, start=START, form="NETCDF4", **changes):
    """A parallel, a cross and a nitrogen channel, for two hours."""
    cloud = np.zeros(SIGNAL.shape[1:], "i1")
    cloud[1, -3:] = 2
    variables = {
        S: (("channel", "time", "level"), SIGNAL),
        f"{S}_statistical_error": (("channel", "time", "level"), 0.002 * SIGNAL),
        f"{S}_channel_name": ("channel", ["par", "perp", "n2"]),
        f"{S}_emission_wavelength": ("channel", [532.0, 532, 532]),
        f"{S}_detection_wavelength": ("channel", [532.0, 532, 607]),
        f"{S}_detection_mode": ("channel", np.int8([1, 2, 3])),
        f"{P}_channel_configuration": ("channel", np.int8([1, 2, 3])),
        f"{P}_channel_geometry": ("channel", np.int8([1, 2, 0])),
        f"{P}_crosstalk_parameter_g": ("channel", [1, 1, np.nan]),
        f"{P}_crosstalk_parameter_h": ("channel", [0.99, -0.98, np.nan]),
        f"{P}_gain_factor": ("depolarization", [0.5]),
        f"{P}_gain_factor_statistical_error": ("depolarization", [0.015]),
        f"{P}_gain_factor_correction": ("depolarization", [1.25]),
        f"{P}_gain_factor_correction_systematic_error": ("depolarization", [0.05]),
        "depolarization_calibration_index": ("channel", [0, 0, np.nan]),
        "cloud_mask": (("time", "level"), cloud),
        "range": ("level", ECHO.range.values),
        "time": ("time", [start, start + 3600], {"units": "seconds since 1970-01-01T00:00:00Z"}),
        "time_bounds": (("time", "nv"), start + np.array([[0, 3600], [3600, 7200]])),
        "shots": ("time", np.int32([36000, 35000])),
        "laser_pointing_angle": ("angle", [5.0]),
        "laser_pointing_angle_of_profiles": ("time", np.int8([0, 0])),
        "latitude": forward.LATITUDE,
        "longitude": forward.LONGITUDE,
        "station_altitude": forward.STATION,
    } | changes
    xr.Dataset({k: v for k, v in variables.items() if v is not None}).to_netcdf(path, format=form)
    return path


def test_signals_errors_and_instrument(tmp_path):
    data = open_raw(write_elpp(tmp_path / "a.nc"))
    assert data[S].chunks
    assert_array_equal(data[S], SIGNAL.swapaxes(0, 1))
    assert_allclose(data[f"{S}_uncertainty"], 0.002 * data[S])
    assert_allclose(data.altitude, forward.STATION + ECHO.range * np.cos(np.radians(5)))
    assert data.time[0] == np.datetime64("2020-09-13T12:56:40")
    assert_allclose(data.wavelength, [532e-9, 532e-9, 607e-9])
    assert_allclose(data.emitted_wavelength, 532e-9)
    assert data.polarization.values.tolist() == ["parallel", "cross", "total"]
    assert data.detection.values.tolist() == ["analog", "photon", "photon"]
    assert (data.quality_flag[1, :, -3:] == Flag.CLOUD).all()
    assert (data.quality_flag != 0).sum() == 9


@pytest.mark.parametrize(("geometry", "ratio"), [([1, 2, 0], 0.4), ([2, 1, 0], 2.5)])
def test_the_gain_is_that_of_the_cross_channel_on_either_side(tmp_path, geometry, ratio):
    sides = {f"{P}_channel_geometry": ("channel", geometry)}
    data = open_raw(write_elpp(tmp_path / "a.nc", **sides))
    assert_allclose(data.gain_ratio, [ratio, ratio, np.nan])
    assert_allclose(data.gain_ratio_uncertainty[:2], 0.05 * ratio)


def test_the_signal_gives_the_aerosol_that_made_it(tmp_path):
    data = open_raw(write_elpp(tmp_path / "a.nc"))
    with pytest.warns(LidarWarning, match="'perp'.*'n2'"):
        result = data.lidar.fernald(50, ref=sky.AIR).compute()
    assert_allclose(result.aod[:, 0], 0.15, atol=0.003)
    assert result.aod[:, 1:].isnull().all()


def test_files_are_joined_in_time(tmp_path):
    write_elpp(tmp_path / "a.nc", START + 7200)
    write_elpp(tmp_path / "b.nc")
    data = open_raw(tmp_path, "elpp", "n2")
    assert data[S].shape == (4, 1, ECHO.size)
    assert (np.diff(data.time) == np.timedelta64(1, "h")).all()


TWO_ANGLES = {
    "laser_pointing_angle": ("angle", [5.0, 30.0]),
    "laser_pointing_angle_of_profiles": ("time", [0, 1]),
}


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({f"{S}_statistical_error": None}, {}, "no variable .*statistical_error"),
        ({"time_bounds": (("time", "nv"), np.full((2, 2), np.nan))}, {}, "time_bounds"),
        (TWO_ANGLES, {}, "zenith_angle="),
        ({}, {"bins_before_shot": 3}, "range-corrected"),
        ({}, {"format": "scc"}, "no SCC raw file"),
    ],
)
def test_refusals(tmp_path, changes, arguments, message):
    with pytest.raises(LidarError, match=message):
        open_raw(write_elpp(tmp_path / "a.nc", **changes), **arguments)


@pytest.fixture(scope="module", params=["NETCDF4", "NETCDF3_CLASSIC"])
def whole(tmp_path_factory, request):
    path = write_elpp(tmp_path_factory.mktemp("elpp") / "a.nc", form=request.param)
    open_raw(path).compute()  # so that imports do not count as memory
    return path


@settings(max_examples=10)
@given(damage=DAMAGE)
def test_damage(whole, damage):
    survives(whole.with_name("bad.nc"), whole.read_bytes(), damage, in_place=True)


def test_real_files(real_data):
    found = {}
    for path in sorted(real_data.glob("raman-aerosol/hohenpeissenberg/*elpp*")):
        data = open_raw(path).compute()
        with xr.open_dataset(path) as theirs:
            assert_allclose(data.altitude, theirs.altitude[0], atol=0.01)
            assert_array_equal(data[S], theirs[S].transpose("time", ...))
            error = theirs[f"{S}_statistical_error"].transpose("time", ...)
            assert_array_equal(data[f"{S}_uncertainty"], error)
        found |= {label: data.sel(channel=label) for label in data.channel.values}
    assert {
        label: (round(one.wavelength.item() * 1e9), one.polarization.item())
        for label, one in found.items()
    } == {
        "oh000": (355, "total"),
        "oh001": (387, "total"),
        "oh002": (532, "total"),
        "oh003": (532, "cross"),
        "oh008": (607, "total"),
        "oh011": (1064, "total"),
    }
    # The chain's own product has a volume depolarization of 0.0238 there.
    total, cross = (found[c][S][0].sel(altitude=slice(1200, 1600)) for c in ("oh002", "oh003"))
    across = cross.mean() / cross.gain_ratio / 2
    assert across / (total.mean() - across) == pytest.approx(0.0238, abs=5e-4)
