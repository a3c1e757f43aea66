"""The figures of Liu et al. (2016), and those computed from its constants."""

import numpy as np
import pytest
import xarray as xr

from xlidar import LidarError

# Table 2, and the first rows of Table 3 with the constants that they are held against.
A = [916.42, 810.51, 839.63, 877.83, 881.65, 882.22, 845.53, 894.45, 853.84]
A += [862.85, 878.26, 902.88, 926.30, 893.81, 997.40, 859.82, 882.38]
B = [-3.33, -2.94, -3.05, -3.18, -3.21, -3.21, -3.08, -3.26, -3.11]
B += [-3.14, -3.19, -3.29, -3.39, -3.26, -3.65, -3.14, -3.22]
TABLE_2 = xr.Dataset({"a": ("time", A), "b": ("time", B)})


def test_sensitivity():
    profile = xr.DataArray(np.linspace(278.5, 239.5, 200), {"altitude": np.linspace(1e3, 8e3, 200)})
    grid = profile.rename("air_temperature").lidar.raman_sensitivity(a=878.13, b=-3.19)
    expected = {(4, 0): 10.36, (4, 4): 20.92, (-4, -4): -19.39, (4, -4): 0.57, (0, 4): 10.15}
    found = [grid.mean_difference.sel(a_error=a / 100, b_error=b / 100).item() for a, b in expected]
    print(np.round(found, 2), grid.share_within.item() * 81)
    np.testing.assert_allclose(found, list(expected.values()), atol=0.05)
    assert grid.share_within * 81 == pytest.approx(24)


def test_the_constants_of_table_2_scatter_by_little_in_temperature():
    table = TABLE_2.lidar.raman_stability()
    covariance = np.cov(A, B)
    spread = {"a_uncertainty": covariance[0, 0] ** 0.5, "b_uncertainty": covariance[1, 1] ** 0.5}
    calibration = TABLE_2.mean().assign(spread)
    ratio = np.exp(np.mean(A) / 259 + np.mean(B))
    counts = xr.DataArray(
        np.outer([ratio, 1], np.r_[1e12 * 0.5 ** np.arange(50), np.zeros(50)]),
        {"channel": ["L", "H"], "altitude": np.arange(100) * 100.0},
    ).lidar.subtract_background(residual_signal=False)

    def stated(ab):
        result = counts.lidar.raman_temperature(
            calibration.assign(ab_covariance=ab), low="L", high="H"
        )
        return result.air_temperature_uncertainty[20].item()

    print(table.difference.std(ddof=1).item(), stated(covariance[0, 1]), stated(0.0))
    assert table.difference.std(ddof=1) == pytest.approx(0.6, abs=0.05)
    assert stated(covariance[0, 1]) == pytest.approx(0.6, abs=0.05)
    assert stated(0.0) == pytest.approx(17, abs=0.5)
    with pytest.raises(LidarError, match="ab_covariance"):
        counts.lidar.raman_temperature(calibration, low="L", high="H")


def test_a_later_night_against_earlier_constants():
    later = xr.Dataset(
        {"a": ("time", [919.53, 908.31, 845.09]), "b": ("time", [-3.11, -3.07, -2.85])}
    )
    table = later.lidar.raman_stability(xr.Dataset({"a": 865.23, "b": -2.93}))
    np.testing.assert_allclose(table.a_change, [0.063, 0.050, -0.023], atol=1e-3)
    np.testing.assert_allclose(table.b_change, [-0.061, -0.048, 0.027], atol=1e-3)
    assert abs(table.difference).max() < 3
