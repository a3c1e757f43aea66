"""Clouds, the Rayleigh fit and the signal per shot, on simulated skies."""

import itertools

import numpy as np
import pytest
import xarray as xr

import xlidar
from tests.plot.test_flagged import colour_at, is_grey
from tests.plot.test_kinds import drawn, legend
from xlidar import Flag, LidarError
from xlidar.simulate import Layer

GRID = {"bin_width": "60 m", "bins": 1000, "night_length": "20 min", "interval": "5 min"}


def sky(depth, km, **options):
    """Haze, and a cloud of 600 m with its base at this altitude."""
    cloud = Layer(depth, "20 sr", "slab", depth="600 m", altitude=1e3 * km + 300)
    options = GRID | {"gate_altitude": 0, "lidar_constant": 2e13} | options
    return xlidar.simulate.elastic("hu2006_l625", layers=[Layer(0.1), cloud], **options).counts


@pytest.fixture(scope="module")
def cirrus():
    return sky(0.2, 10)


def marks(ax, label):
    return np.concatenate([one.get_ydata() for one in ax.lines if one.get_label() == label])


def test_the_air_over_a_dense_cloud_is_not_drawn_as_clear():
    found = sky(6, 3).lidar.cloud_mask()
    (mesh,) = drawn(found, altitude=(0, "15 km"), flags=[])
    under, inside, over = (colour_at(mesh.axes, found.time.values[1], km) for km in (2, 3.2, 10))
    assert (over == 1).all()
    assert inside.sum() + 1 < under.sum() < 2.9
    np.testing.assert_allclose(marks(mesh.axes, "cloud base"), [3] * 4, atol=0.1)


def test_flagged_cloud_is_darker_than_flagged_clear_air(cirrus):
    found = cirrus.lidar.cloud_mask().isel(time=0)
    found["quality_flag"] |= Flag.HIGH_COUNT_RATE.value
    (mesh,) = drawn(found)
    clear, cloud = (colour_at(mesh.axes, 0.5, km) for km in (5, 10.3))
    assert is_grey(clear)
    assert is_grey(cloud)
    assert cloud[0] + 0.4 < clear[0]


def test_a_cloud_above_the_rest_of_the_signal_is_in_the_frame(cirrus):
    signal = cirrus.lidar.range_corrected()[["range_corrected_signal"]]
    values = signal.range_corrected_signal
    signal["range_corrected_signal_uncertainty"] = abs(values) * (signal.altitude > 4e3)
    clouds = cirrus.lidar.cloud_mask()
    for data in (signal, signal.isel(time=0)):
        assert drawn(data)[0].axes.get_ylim()[1] < 6
        ax = drawn(data, clouds=clouds)[0].axes
        assert ax.get_ylim()[1] > 11
        np.testing.assert_allclose(marks(ax, "cloud base"), 10, atol=0.1)
    with pytest.raises(LidarError, match="lack this figure's time"):
        drawn(signal.isel(time=0), clouds=clouds.isel(time=[1, 2]))


@pytest.mark.parametrize(("km", "verdict"), [((14, 16), "failed"), ((7, 9), "passed")])
def test_rayleigh_fit(km, verdict):
    counts = sky(0.2, 14.7, lidar_constant=2e14).isel(time=0)
    result = counts.lidar.fernald("50 sr", reference=(1e3 * km[0], 1e3 * km[1]))
    signal, air, ratio, _ = result.lidar.plot("rayleigh_fit")
    z = signal.get_ydata()
    inside = (z > km[0]) & (z < km[1])
    assert ratio.get_xdata()[inside].mean() == pytest.approx(1, abs=0.03)
    # The curve is the recorded signal times the square of the range, on one scale.
    recorded = (counts * counts.range**2).values[: z.size]
    scale = (signal.get_xdata() / recorded)[(z > 2) & (z < 9)]
    np.testing.assert_allclose(scale, scale.mean(), rtol=0.01)
    # At 532 nm, air at 5 km backscatters 0.93 /Mm/sr, and that beneath lets 90 % through.
    assert np.interp(5, z, air.get_xdata()) == pytest.approx(0.84, rel=0.05)
    assert f"km: {verdict}" in legend(signal)[2]
    (window,) = signal.axes.patches
    assert (window.get_y(), window.get_height()) == pytest.approx((km[0], 2), abs=0.15)


def test_a_rayleigh_fit_is_of_one_profile(cirrus):
    with pytest.raises(LidarError, match=r"isel\(time=0\)"):
        drawn(cirrus.lidar.fernald("50 sr"), "rayleigh_fit")


@pytest.mark.parametrize(
    ("instrument", "expected", "words"),
    [
        # Two photons a shot in a bin of 1 microsecond; or two counts of 0.5 mV.
        ({"detection": "photon"}, 2, ("MHz km²", "532 nm, counting")),
        ({"detection": "analog", "millivolts_per_count": 0.5}, 1, ("mV km²", "532 nm, analog")),
    ],
)
def test_the_signal_is_per_shot_and_only_a_gap_is_blank(instrument, expected, words):
    z = 149.896229 * np.arange(1, 1001)
    shots = np.array([1000, 250, 1000, 1000])
    time = np.datetime64("2020-01-01", "ns") + np.arange(4) * np.timedelta64(1, "m")
    values = 100 + 2.0 * shots[:, None] * (z < 10e3) / (z / 1e3) ** 2
    values[2, 20], values[3, 20] = 90, np.nan
    counts = xr.Dataset({"counts": (("time", "altitude"), values)}, {"time": time, "altitude": z})
    counts = counts.lidar.assign_instrument(wavelength="532 nm", station_altitude=0)
    counts = counts.assign_coords(shots=("time", shots), **instrument)
    (mesh,) = drawn(counts, "quicklook", altitude=(0, "9 km"))
    np.testing.assert_allclose(mesh.get_array()[5:20], expected, rtol=1e-3)
    assert np.ma.getmaskarray(mesh.get_array())[20].tolist() == [False, False, False, True]
    assert words[0] in mesh.colorbar.ax.get_ylabel()
    assert mesh.axes.get_title() == words[1]
    (line,) = drawn(counts.isel(time=[1]), "quicklook")
    assert line.axes.get_title() == f"2020-01-01 00:01 UTC, {words[1]}"


def test_a_range_corrected_signal_of_ones_own_is_drawn_as_it_is():
    z = np.arange(100, 5e3, 100)
    own = xr.Dataset({"range_corrected_signal": ("altitude", 0.5 * np.exp(-z / 1.6e3))})
    for kind in (None, "quicklook"):
        (line,) = drawn(own.assign_coords(altitude=z, shots=600), kind)
        np.testing.assert_array_equal(line.get_xdata(), own.range_corrected_signal)
    line.figure.draw_without_rendering()
    labels = [one for one in line.axes.get_xticklabels(which="both") if one.get_text()]
    boxes = [one.get_window_extent() for one in labels]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
