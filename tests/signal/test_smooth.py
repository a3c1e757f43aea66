import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xlidar import Flag, LidarError

Z = np.arange(20e3, 80e3, 100)
KERNELS = ["boxcar", "hann", "savgol", "lowpass"]


def profile(values, name="air_temperature"):
    return xr.Dataset(
        {name: ("altitude", values), f"{name}_uncertainty": ("altitude", 1 + 0 * Z)},
        {"altitude": Z},
    )


def resolution(result):
    return [
        result[name][0].item() / 100
        for name in ("vertical_resolution", "vertical_resolution_cutoff")
    ]


@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        ([3], (3, 2.383)),
        ([5], (5, 4.083)),
        ([11], (11, 9.088)),
        ([21], (21, 17.388)),
        ([11, 11], (11, 12.372)),
    ],
)
def test_both_ndacc_resolutions_of_boxcars(windows, expected):
    data = profile(0 * Z + 250)
    for bins in windows:
        data = data.lidar.smooth(100 * bins)
    assert resolution(data) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("kernel", KERNELS)
def test_resolutions_are_what_an_impulse_and_a_wave_show(kernel):
    def chain(values):
        return profile(250 + values).lidar.smooth("2 km", kernel=kernel).lidar.smooth("600 m")

    result = chain(1.0 * (Z == 50e3))
    width, cutoff = resolution(result)
    response = result.air_temperature.dropna("altitude") - 250
    fine = np.interp(np.arange(45e3, 55e3), response.altitude, response)
    assert (fine > fine.max() / 2).sum() / 100 == pytest.approx(width, abs=0.03)
    wave = chain(np.cos(np.pi * (Z - 50e3) / (100 * cutoff))).air_temperature.sel(altitude=50e3)
    assert wave - 250 == pytest.approx(0.5, abs=2e-3)


def test_resolution_passes_through_sums_and_retrievals():
    counts = profile(1e9 * np.exp(-Z / 7e3), "counts")[["counts"]]
    summed = counts.lidar.smooth("1.1 km").lidar.integrate(altitude="1.1 km")
    assert resolution(summed) == pytest.approx((11, 12.372), abs=1e-3)
    assert resolution(summed.lidar.snr()) == resolution(summed)


@given(st.sampled_from(KERNELS), st.floats(4e3, 12e3), st.floats(500, 5e3))
def test_an_exponential_comes_through_unchanged(kernel, scale_height, window):
    counts = profile(1e9 * np.exp(-Z / scale_height), "counts")
    result = counts.lidar.smooth(window, kernel=kernel)
    assert result.counts.count() > 400
    assert abs(result.counts / counts.counts - 1).max() < 1e-5


def test_edges_are_flagged_and_a_hole_costs_only_itself():
    values = 200 + Z / 1e3
    values[300] = np.nan
    result = profile(values).assign(mine=("altitude", Z)).lidar.smooth("1.1 km")
    np.testing.assert_allclose(result.air_temperature[5:-5], values[5:-5])
    assert list(result.quality_flag[[0, 4, 5, 300, -5]]) == [Flag.FILTER_EDGE] * 2 + [
        0,
        1,
        Flag.FILTER_EDGE,
    ]
    assert result.air_temperature_uncertainty[100] == pytest.approx(11**-0.5)
    np.testing.assert_array_equal(result.mine, Z)
    with pytest.raises(LidarError, match="with its units"):
        profile(values).lidar.smooth(2)
