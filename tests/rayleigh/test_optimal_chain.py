"""What later steps make of an optimal estimate. All counts are simulated."""

import functools
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

from tests import forward
from tests.rayleigh.test_optimal_temperature import draws, error, mean_counts, prior
from tests.xarray_operations import attempted
from xlidar import Flag, LidarError, LidarWarning, station


@functools.cache
def exact(**options):
    return mean_counts().lidar.optimal_temperature(prior(15), dead_time="4 ns", **options)


def truth(step, top=125e3, temperature=forward.wavy_temperature):
    return forward.truth(np.arange(0, top + 1, step), temperature)


@pytest.mark.parametrize("step", [50, 1000])
def test_the_kernels_take_the_prior_out_of_a_comparison(step):
    found = exact().lidar.compare(truth(step))
    print(f"{abs(error(exact())).max():.2f} K, and {found.max_absolute_difference:.2f} K after")
    assert abs(error(exact())).max() > 1
    assert found.max_absolute_difference < 0.1
    assert (found.difference.notnull() == exact().air_temperature.notnull()).all()


def test_structure_between_the_levels_is_not_aliased():
    rippled = truth(50, temperature=lambda z: forward.wavy_temperature(z) + 3 * np.cos(z / 159.155))
    found = forward.between(exact().lidar.compare(rippled), 29, 70)
    assert abs(found.difference).max() < 0.2  # picked at the levels, it would be 3 K


def test_a_reference_that_ends_early_serves_as_far_as_it_goes():
    found = exact().lidar.compare(truth(50, top=40e3))
    assert abs(forward.between(found.difference, 25, 38)).max(skipna=False) < 0.1
    assert abs(found.difference.sel(altitude=40e3)) < 0.2
    assert (forward.between(found.quality_flag, 41, 70) == Flag.NO_REFERENCE).all()


def test_some_altitudes_compare_as_they_do_among_all():
    part = forward.between(exact(), 50, 70).lidar.compare(truth(50))
    whole = forward.between(exact().lidar.compare(truth(50)), 50, 70)
    np.testing.assert_allclose(part.difference, whole.difference)
    for columns in (slice(20), slice(25, 46), slice(None, None, 5)):
        with pytest.raises(LidarError, match="whole averaging_kernel"):
            forward.between(exact(), 50, 70).isel(kernel_altitude=columns).lidar.compare("ussa76")


def test_fits_from_different_bottoms_compare_after_they_are_joined():
    fits = [exact(bottom="30 km"), exact()]
    joined = xr.concat(
        fits, "run", join="outer", data_vars="all", coords="minimal", compat="override"
    )
    found = joined.lidar.compare(truth(50)).difference
    for one, fit in zip(found, fits, strict=True):
        alone = fit.lidar.compare(truth(50)).difference.reindex(altitude=found.altitude)
        np.testing.assert_allclose(one, alone, atol=0.02)


def test_without_kernels_the_smoothing_error_is_added():
    fit = exact(kernels=False)
    assert "averaging_kernel" not in fit
    both = np.hypot(fit.air_temperature_uncertainty, fit.air_temperature_uncertainty_smoothing)
    np.testing.assert_allclose(fit.lidar.compare(truth(50)).difference_uncertainty, both)
    with pytest.warns(LidarWarning, match="pull of the prior"):
        fit.drop_vars("air_temperature_uncertainty_smoothing").lidar.compare("ussa76")


def test_means_in_time_have_the_stated_noise_and_their_kernels():
    means = draws().lidar.integrate(time="15 min")
    assert means.air_temperature.dims == ("time", "altitude")
    found = forward.between(means.lidar.compare(truth(50)), 30, 78)
    ratio = np.sqrt(
        (found.difference / found.difference_uncertainty_random).var("time", ddof=1).mean()
    )
    assert ratio == pytest.approx(1, abs=0.1)
    assert not found.quality_flag.any()
    total = np.sqrt((means.air_temperature_budget**2).sum("source", min_count=1))
    np.testing.assert_allclose(total, means.air_temperature_uncertainty)


def test_climatology_is_of_the_temperature_and_keeps_the_kernels():
    days = np.datetime64("2011-07-03T15", "ns") + np.arange(100) * np.timedelta64(12, "D")
    fit = draws().assign_coords(time=days)
    mean = fit.lidar.climatology(by="all")
    assert mean.number_of_nights.dims == ("altitude",)
    found = forward.between(mean.lidar.compare(truth(50)), 30, 78)
    assert abs(found.difference / found.difference_uncertainty).max(skipna=False) < 4
    trend = fit.lidar.trend()
    assert "air_temperature_trend" in trend
    assert "kernel_altitude" not in trend.dims


@pytest.mark.parametrize(
    ("step", "arguments"),
    [
        ("smooth", {"window": "3 km"}),
        ("regrid", {"altitude": "2 km"}),
        ("integrate", {"altitude": "2 km"}),
        *((name, {}) for name in ("perturbation", "gw_spectrum", "gw_events", "gw_energy")),
    ],
)
def test_steps_across_altitudes_refuse_it(step, arguments):
    with pytest.raises(LidarError, match="correlation of its noise"):
        getattr(draws().lidar, step)(**arguments)


def test_they_refuse_a_comparison_too():
    with pytest.raises(LidarError, match="correlation of its noise"):
        exact().lidar.compare("ussa76").lidar.regrid("2 km")


def test_correlated_noise_is_no_alarm_but_a_mean_by_xarray_is():
    mean = forward.expected_counts(level=300, step=600.0).drop_vars("shots")
    weak = forward.drawn(mean, 12).lidar.optimal_temperature(grid="600 m", kernels=False)
    for fit in (weak, draws(), draws().drop_dims(["channel", "kernel_altitude"])):
        masked = fit.lidar.mask()
        assert (masked.air_temperature.notnull() == fit.air_temperature.notnull()).all()
    _, told = attempted(lambda: weak.coarsen(time=3).mean().lidar.compare("ussa76"))
    assert "RESAMPLED" in told


def test_the_figure_shows_profile_kernels_response_and_residuals():
    axes = Figure().subplots(1, 4)
    exact().lidar.plot("optimal_temperature", ax=axes)
    shown = forward.between(exact(), 0, axes[0].get_ylim()[1])
    np.testing.assert_array_equal(axes[0].lines[0].get_xdata(), shown.air_temperature)
    assert 6 < len(axes[1].lines) <= 12
    np.testing.assert_array_equal(axes[2].lines[1].get_xdata(), shown.measurement_response)
    assert [line.get_label() for line in axes[3].lines] == ["channel high", "channel low"]
    exact(kernels=False).lidar.plot("optimal_temperature", ax=Figure().subplots(1, 2))


@pytest.mark.parametrize("beside", ["", '[correct_dead_time]\ndead_time = "4 ns"\n[temperature]\n'])
def test_a_station_fits_the_counts_as_they_were_recorded(beside, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if not beside:  # the figure is built in both cases, but rendering it takes seconds
        monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: Path(path).touch())
    counts = forward.drawn(mean_counts(), 4, minutes=15)
    counts = counts.assign_coords(
        shots=counts.shots + xr.zeros_like(counts.isel(altitude=0, drop=True))
    )
    counts.lidar.assign_instrument().lidar.save("counts.nc")
    tables = '[integrate]\ntime = "30 min"\n[optimal_temperature]\ndead_time = "4.3 ns"\n'
    Path("station.toml").write_text(tables + beside, "utf-8")
    (date,) = station.process("station.toml", "counts.nc", "out").dates("kept")
    fit = xr.load_dataset(Path("out", date, "optimal_temperature.nc"))
    np.testing.assert_allclose(fit.dead_time.sel(channel="high"), 4e-9, rtol=0.05)
    assert fit.lidar.integrate("night").air_temperature.dims == ("time", "altitude")
    assert list(Path("out", date).glob("*.png"))
