"""The downward integration against dense matrices, and what one profile's faults may reach."""

import numpy as np
import pytest
import scipy.linalg
import xarray as xr

from tests import forward
from xlidar import Flag
from xlidar.uncertainty.downward import DownwardSum, integrate, noise_from_above, own_and_shared


@pytest.mark.parametrize("correlation", [[1.0], [1.0, 0.6, 0.2]])
def test_the_sum_and_its_variance_are_those_of_its_matrix(correlation):
    for_below, for_itself, for_start, values, variance = np.random.default_rng(0).random((5, 12))
    for_start[:7] = 0
    weights = DownwardSum(for_below, for_itself, for_start, 7)
    matrix = np.triu(np.tile(for_below, (12, 1)), 1) + np.diag(for_itself) + for_start
    lags = np.r_[correlation, np.zeros(12 - len(correlation))]
    covariance = scipy.linalg.toeplitz(lags) * np.sqrt(np.outer(variance, variance))

    sums = np.empty(12)
    assert integrate(weights, values, sums) == pytest.approx(for_start @ values)
    np.testing.assert_allclose(sums, matrix @ values)
    others = noise_from_above(weights, variance, np.array(correlation))
    parts = list(map(own_and_shared, for_itself, for_below, variance, *others))
    np.testing.assert_allclose(np.sum(parts, axis=1), np.diag(matrix @ covariance @ matrix.T))


@pytest.fixture(scope="module")
def density():
    return forward.drawn(forward.expected_counts(level=1e5), 3).lidar.density()


def test_a_gap_in_one_profile_leaves_the_others_alone(density):
    gap = (abs(density.altitude - 45e3) < 400) & (density.time == density.time[1])
    whole = density.lidar.temperature(budget=True)
    holed = density.assign(air_density=density.air_density.where(~gap)).lidar.temperature(
        budget=True
    )
    xr.testing.assert_allclose(holed.isel(time=[0, 2]), whole.isel(time=[0, 2]))
    lost = holed.air_temperature.isnull() & whole.air_temperature.notnull()
    assert gap.any()
    assert (lost == gap).sel(altitude=slice(30e3, 55e3)).all()
    assert (holed.quality_flag.values[gap.T.values] & Flag.MISSING_DATA).all()
    assert abs(holed.air_temperature - whole.air_temperature).max() < 0.5


def test_the_noise_of_the_lowest_bin_does_not_depend_on_where_other_profiles_start(density):
    kept = (density.altitude > 40e3) | (density.time != density.time[1])
    cut = density.assign(air_density=density.air_density.where(kept))
    together, alone = cut.lidar.temperature(), cut.isel(time=[1]).lidar.temperature()
    assert alone.air_temperature.notnull().any()
    for name in ("air_temperature_noise", "air_pressure_noise"):
        np.testing.assert_allclose(together[name].isel(time=[1]), alone[name], rtol=1e-9)


@pytest.mark.parametrize(("altitude", "matters"), [(64e3, False), (58e3, True)])
def test_an_unknown_error_counts_only_where_the_bin_has_weight(density, altitude, matters):
    error = density.air_density_error_extinction
    unknown = density.assign({error.name: error.where(abs(density.altitude - altitude) > 300)})
    found, whole = (d.lidar.temperature(seed_altitude="60 km") for d in (unknown, density))
    under = {"altitude": slice(35e3, 45e3)}
    assert whole.air_temperature.sel(under).notnull().all()
    if matters:
        assert found.air_temperature.sel(under).isnull().all()
    else:
        xr.testing.assert_equal(found, whole)


def test_a_density_with_totals_alone_keeps_the_noise_that_its_bins_share(density):
    totals = density.drop_vars([name for name in density.data_vars if "_error_" in name])
    value, noise = totals.air_density, totals.air_density_noise
    shift = 0.01 * value.values * (totals.altitude.values / 50e3) ** 2

    def retrieved(moved, shared):
        total = noise.copy(data=np.hypot(noise.values, shared))
        given = totals.assign(
            air_density=value.copy(data=value.values + moved),
            air_density_uncertainty=total,
            air_density_uncertainty_random=total,
        )
        found = given.lidar.temperature(seed_altitude="60 km", budget=True)
        return found.sel(altitude=slice(30e3, 50e3))

    plain, moved, doubtful = retrieved(0, 0), retrieved(shift, 0), retrieved(0, shift)
    for name in ("air_temperature", "air_pressure"):
        with_it, without = (one[f"{name}_uncertainty_random"] for one in (doubtful, plain))
        added = np.sqrt(with_it**2 - without**2)
        assert added.notnull().all()
        np.testing.assert_allclose(added, abs(moved[name] - plain[name]), rtol=0.03)
    parts = np.sqrt((doubtful.air_temperature_budget**2).sum("source"))
    np.testing.assert_allclose(parts, doubtful.air_temperature_uncertainty)


def test_why_a_profile_failed_does_not_depend_on_its_neighbours(density):
    noise = density.air_density_noise * xr.DataArray([1e4, 1, 1], dims="time")
    drowned = density.assign(air_density_noise=noise.assign_attrs(density.air_density_noise.attrs))
    together = drowned.lidar.temperature().isel(time=[0])
    alone = drowned.isel(time=[0]).lidar.temperature()
    assert together.air_temperature.isnull().all()
    assert not (together.quality_flag & Flag.ABOVE_TOP).any()
    np.testing.assert_array_equal(together.quality_flag, alone.quality_flag)


def test_a_density_may_come_without_some_of_its_errors(density):
    fewer = density.drop_vars("air_density_error_normalization")
    # The scale cancels, so the temperature has lost nothing.
    for name in ("air_temperature", "air_temperature_uncertainty"):
        xr.testing.assert_allclose(*(one.lidar.temperature()[name] for one in (fewer, density)))
    with pytest.warns(UserWarning, match="only some of its uncertainties"):
        mean = density.drop_vars("air_density_uncertainty_random").lidar.integrate("night")
    xr.testing.assert_allclose(mean.number_density, density.lidar.integrate("night").number_density)
