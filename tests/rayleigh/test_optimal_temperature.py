"""Optimal estimation against a forward model that shares no code with it, and a real night."""

import functools
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import xarray as xr

from tests import forward, real
from tests.forward import between
from xlidar import Flag, LidarError, LidarWarning
from xlidar.rayleigh.optimal_temperature import retrieval, solver

FIT = {"dead_time": "5 ns", "dead_time_uncertainty": "3 ns"}
LEVELS = np.arange(0, 130e3, 500)


def prior(offset):
    """Without the wave that the truth has."""
    return forward.truth(LEVELS, lambda z: forward.smooth_temperature(z) + offset)


@functools.cache
def mean_counts(model="nonparalyzable", level=1e6, **options):
    """Two channels with a dead time of 4 ns. The high one loses a sixth of its counts at 25 km."""
    shots = int(level / 3)
    return forward.as_channels(
        **{
            label: forward.with_dead_time(
                forward.expected_counts(level=level * share, **options).assign_coords(shots=shots),
                4e-9,
                model,
            )
            for label, share in (("high", 1), ("low", 0.05))
        }
    )


@functools.cache
def draws():
    return forward.drawn(mean_counts(), 100).lidar.optimal_temperature(
        prior(15), **FIT, budget=True
    )


def error(fit):
    return fit.air_temperature - forward.wavy_temperature(fit.altitude.values)


def flagged(fit, flag):
    return (fit.quality_flag & flag.value != 0).any("altitude")


@pytest.mark.parametrize(
    ("model", "options"),
    [("nonparalyzable", {}), ("paralyzable", {"wavelength": 355, "step": 100.0})],
)
def test_closure_with_a_prior_that_is_15_k_off(model, options):
    fit = mean_counts(model, **options).lidar.optimal_temperature(
        prior(15), **FIT, dead_time_model=model
    )
    measured = (fit.measurement_response > 0.97) & fit.air_temperature.notnull()
    worst, tau = abs(error(fit)).where(measured).max().item(), fit.dead_time[0].item()
    print(f"{worst:.2f} K up to {fit.altitude[measured][-1].item():.0f} m; {tau * 1e9:.3f} ns")
    assert measured.sum() > 45
    assert worst < 0.5
    assert tau == pytest.approx(4e-9, rel=0.05)
    np.testing.assert_allclose(fit.background, 20, rtol=0.01)
    assert (abs(error(fit)) > fit.air_temperature_uncertainty).sum() == 0


def test_scatter_cost_and_dead_time_over_noise_draws():
    fit = draws()
    measured = fit.air_temperature.notnull().all("time")
    stated = np.sqrt((fit.air_temperature_uncertainty_random**2).mean("time"))
    ratio = fit.air_temperature.where(measured, drop=True).std("time", ddof=1) / stated
    slabs = np.sqrt((ratio**2).coarsen(altitude=8, boundary="trim").mean())
    tau = fit.dead_time.sel(channel="high")
    print(f"scatter {slabs.min():.2f} to {slabs.max():.2f} of the stated")
    print(f"cost {fit.cost.mean():.2f}, {tau.mean() * 1e9:.2f} +- {tau.std() * 1e9:.2f} ns")
    assert slabs.min() > 0.9
    assert slabs.max() < 1.1
    assert fit.cost.mean() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(tau, 4e-9, rtol=0.05)
    for name in ("dead_time", "background"):
        own = fit.sel(channel="high")
        assert own[name].std() / own[f"{name}_uncertainty_random"].mean() == pytest.approx(
            1, abs=0.2
        )
    assert fit.converged.all()
    assert not fit.quality_flag.where(fit.air_temperature.notnull(), 0).any()
    total = np.sqrt((fit.air_temperature_budget**2).sum("source", min_count=1))
    np.testing.assert_allclose(total, fit.air_temperature_uncertainty)


def test_bias_with_noise():
    """The target is 0.5 K where the response exceeds 0.97. The highest such level misses it.

    There the prior leaves 0.43 K. The rest is of second order in the noise, since temperature goes
    with the inverse of density. Each draw has a twin with the opposite noise, so few are needed.
    """
    counts, fit = forward.drawn(mean_counts(), 25), draws().isel(time=slice(25))
    twins = counts.copy(data=np.rint(2 * mean_counts().values - counts.values).astype(int).clip(0))
    errors = (error(fit) + error(twins.lidar.optimal_temperature(prior(15), **FIT))) / 2
    measured = fit.measurement_response.mean("time") > 0.97
    bias = errors.mean("time").where(measured, drop=True)
    print(f"{bias[-1]:.2f} K at the highest level, at most {abs(bias[:-1]).max():.2f} K beneath")
    assert abs(bias[:-1]).max(skipna=False) < 0.5
    of_prior = 15 * (1 - fit.measurement_response.mean("time"))
    of_noise = (fit.air_temperature_uncertainty_random**2 / fit.air_temperature).mean("time")
    assert 0 < (bias - of_prior)[-1] < 2 * of_noise.sel(altitude=bias.altitude[-1])


def test_moving_the_prior_moves_the_result_as_the_kernels_say():
    cold, warm = (mean_counts().lidar.optimal_temperature(prior(k), **FIT) for k in (-10, 10))
    moved = warm.air_temperature - cold.air_temperature
    predicted = 20 * (
        1 - (warm.averaging_kernel + cold.averaging_kernel).sum("kernel_altitude") / 2
    )
    print(f"moved by up to {moved.max():.2f} K, {abs(moved - predicted).max():.3f} K from that")
    assert moved.max() > 1
    assert abs(moved - predicted).max() < 0.1


def test_what_is_mostly_prior_is_nan_with_a_flag():
    fit = draws().isel(time=0)
    above = fit.altitude > fit.top_altitude
    assert fit.air_temperature[above].isnull().all()
    assert (fit.quality_flag[above] == Flag.ABOVE_TOP).all()
    assert fit.measurement_response[above][0] < 0.9 <= fit.measurement_response[~above].min()


def test_ozone_in_the_budget_is_what_a_change_of_it_does():
    fit, other = (
        mean_counts().lidar.optimal_temperature(
            prior(0), **FIT, budget=True, ozone_cross_section=f"{factor * 2.812e-25} m^2"
        )
        for factor in (1, 1.1)
    )
    moved = abs(other.air_temperature - fit.air_temperature)
    stated = fit.air_temperature_budget.sel(source="ozone")
    np.testing.assert_allclose(between(stated, 25, 45), between(moved, 25, 45), rtol=0.03)


def posed(model):
    """The problem that a call hands to the solver, and the result."""
    counts = forward.drawn(mean_counts(model, 1e5, top=130e3), 1)[0]
    with mock.patch.object(retrieval, "solved", wraps=solver.solved) as solved:
        fit = counts.lidar.optimal_temperature(prior(15), **FIT, dead_time_model=model, grid="3 km")
    problem = solved.call_args.args[0]
    return problem, np.r_[np.ones(fit.altitude.size), [1e-2, 1, 1e-10] * 2], fit


@pytest.mark.parametrize("model", ["nonparalyzable", "paralyzable"])
def test_jacobian_agrees_with_finite_differences(model):
    problem, scales, _ = posed(model)
    state, worst = problem.prior, 0
    for column, step in zip(problem.model(state).jacobian.T, np.diag(scales / 100), strict=False):
        change = problem.model(state + step).counts - problem.model(state - step).counts
        worst = max(worst, abs(change / (2 * step.sum()) - column).max() / abs(column).max())
    print(f"{worst:.1e} of each column's largest value")
    assert worst < 1e-4


def test_scipy_finds_the_same_solution_without_the_jacobian():
    problem, scales, fit = posed("nonparalyzable")
    bound = np.diag(problem.precision) > 0
    root = np.linalg.cholesky(problem.precision[np.ix_(bound, bound)]).T

    def residuals(scaled):
        seen, mean = problem.counts, problem.model(problem.prior + scaled * scales).counts
        deviance = 2 * scipy.special.kl_div(seen, mean).clip(0)
        return np.r_[np.sign(seen - mean) * np.sqrt(deviance), root @ (scaled * scales)[bound]]

    found = scipy.optimize.least_squares(residuals, np.ones(scales.size), diff_step=1e-4).x
    state = problem.prior + found * scales
    apart = abs(fit.air_temperature - state[: fit.altitude.size]).max().item()
    print(f"{apart:.4f} K apart")
    assert apart < 0.02
    assert state[-4] == pytest.approx(fit.dead_time[0].item(), rel=1e-3)


def test_beside_the_integration_at_equal_resolution():
    """One linear channel in bins of 1 km, which are also the levels of both results."""
    mean = forward.expected_counts(step=1000.0, level=3e6, background=60).drop_vars("shots")
    counts, found = forward.drawn(mean, 40), {}
    for name in ("temperature", "optimal_temperature"):
        method = getattr(counts.lidar, name)
        result = method(prior(15))
        warm, cold = (getattr(counts[:8].lidar, name)(prior(k)) for k in (10, -10))
        rms = np.sqrt((error(result) ** 2).mean("time"))
        moved = (warm.air_temperature - cold.air_temperature).mean("time")
        errors = [np.sqrt((between(rms, km - 2, km + 2) ** 2).mean()).item() for km in (40, 60, 78)]
        pulls = moved.interp(altitude=[60e3, 78e3]).values
        found[name] = top, *_ = result.top_altitude.median().item(), np.array(errors), pulls
        print(name, top, "m; rms", np.round(errors, 2), "K; for 20 K", pulls.round(2), "K")
    classical, optimal = found.values()
    assert abs(optimal[0] - classical[0]) < 8e3
    np.testing.assert_allclose(optimal[1], classical[1], rtol=0.3)
    assert 0 < optimal[2][1] < 2


def test_a_short_record_lowers_the_top_and_stays_right():
    tops = []
    for end in (70e3, 90e3, 160e3):
        counts = forward.expected_counts(top=end).drop_vars("shots")
        fit = counts.lidar.optimal_temperature(prior(15))
        assert (abs(error(fit)) > fit.air_temperature_uncertainty).sum() == 0
        tops.append(fit.top_altitude.item())
    print(tops)
    assert 30e3 < tops[0] < tops[1] < tops[2]


def test_gadanki_from_the_raw_files(real_data):
    night = real.gadanki(real_data).lidar.integrate(time="night").squeeze("time")
    fit, other = (
        night.lidar.optimal_temperature(
            dead_time=given, dead_time_uncertainty="5 ns", dead_time_model="paralyzable"
        )
        for given in ("10 ns", "15 ns")
    )
    corrected = night.lidar.correct_dead_time("13.2 ns", model="paralyzable")
    glued = corrected.lidar.glue(low="U", high="R")
    classical = between(glued.lidar.temperature().lidar.regrid(fit.altitude.values), 35, 65)
    own, strong = between(fit, 35, 65), fit.sel(channel="R")
    apart = own.air_temperature - classical.air_temperature.values
    tau, doubt = strong.dead_time.item(), strong.dead_time_uncertainty.item()
    print(f"{tau * 1e9:.2f} +- {doubt * 1e9:.2f} ns; misfit {fit.misfit.values.round(2)}")
    print(f"from {fit.channel_bottom.values} m to {fit.top_altitude.item()} m")
    print(f"{apart.mean():.2f} K, rms {np.sqrt((apart**2).mean()):.2f}, {abs(apart).max():.2f} K")
    for one in (own.air_temperature_uncertainty, classical.air_temperature_uncertainty):
        print(f"uncertainty {one.min():.2f} to {one.max():.2f} K")
    assert abs(tau - 13.2e-9) < min(doubt, 1e-9)
    # The other prior lets R start 7 km lower, where the counter leaves its model.
    assert abs(other.dead_time[0] - tau) < other.dead_time_uncertainty[0] < 5e-9 / 2
    moved = (other.air_temperature - fit.air_temperature).where(other.quality_flag == 0)
    assert abs(moved / other.air_temperature_uncertainty).max() < 1.5
    assert (fit.misfit < 1.5).all()
    print("POOR_FIT at", fit.altitude[fit.quality_flag & Flag.POOR_FIT.value != 0].values)
    assert not flagged(between(fit, 40, 90), Flag.POOR_FIT)
    both = np.hypot(own.air_temperature_uncertainty, classical.air_temperature_uncertainty.values)
    assert (abs(apart) < 2 * both).all()


@pytest.mark.parametrize("level", [30, 1e3, 1e7])
def test_sound_counts_raise_no_alarm(level):
    mean = forward.expected_counts(level=level, background=0.5).drop_vars("shots")
    fit = forward.drawn(mean, 12).lidar.optimal_temperature(prior(15))
    assert fit.converged.all()
    assert not flagged(fit, Flag.POOR_FIT).any()
    assert (abs(error(fit)) > 3 * fit.air_temperature_uncertainty).mean() < 0.01


def test_a_wrong_dead_time_that_is_fixed_gives_a_poor_fit():
    counts = forward.drawn(mean_counts(), 1)
    for given, is_poor in (("4 ns", False), ("6 ns", True)):
        fit = counts.lidar.optimal_temperature(dead_time=given, dead_time_uncertainty=0)
        assert flagged(fit, Flag.POOR_FIT).item() == is_poor


@pytest.mark.parametrize(("given", "widened"), [(4.8e-9, False), (8e-9, True)])
def test_a_prior_dead_time_that_the_counts_contradict_widens_the_uncertainty(given, widened):
    fit = mean_counts().lidar.optimal_temperature(prior(0), dead_time=f"{given} s")
    assert (abs(error(fit)) > 1.5 * fit.air_temperature_uncertainty).sum() == 0
    assert (abs(fit.dead_time - 4e-9) < 2 * fit.dead_time_uncertainty).all()
    assert (fit.dead_time_uncertainty[1] > given / 10) == widened


def test_a_counter_that_leaves_its_model_widens_the_dead_time_s_uncertainty():
    """The strong channel has 1 % too many counts under 28 km."""
    mean = mean_counts()
    bent = mean.copy(data=mean.values * (1 + np.outer([0.01, 0], mean.altitude < 28e3)))
    given = {"dead_time": "4 ns", "dead_time_uncertainty": {"high": "3 ns", "low": "0.1 ns"}}
    sound, fit = (one.lidar.optimal_temperature(prior(0), **given) for one in (mean, bent))
    assert sound.dead_time_uncertainty[0] < 1.1 * sound.dead_time_uncertainty_random[0]
    off = abs(fit.dead_time[0] - 4e-9)
    assert 3 * fit.dead_time_uncertainty_random[0] < off < 2 * fit.dead_time_uncertainty[0]


def test_no_level_lies_on_the_lowest_bin():
    """With a wave of three bins, it would be wrong by many times its uncertainty."""
    counts = forward.expected_counts(step=3000.0, level=1e7).drop_vars("shots")
    fit = counts.lidar.optimal_temperature(prior(0))
    assert fit.quality_flag[0] == Flag.OUTSIDE_RANGE
    assert abs(error(fit)[1:8]).max(skipna=False) < 0.5


def test_structure_between_the_levels_is_flagged_and_widens_the_uncertainty():
    mean = mean_counts()
    rippled = mean * (1 + 2e-3 * np.sin(mean.altitude / 130) * (mean.altitude < 32e3))
    sound, fit = (
        forward.drawn(mean.copy(data=one.values), 1)[0].lidar.optimal_temperature(prior(0), **FIT)
        for one in (mean, rippled)
    )
    assert (between(fit.quality_flag, 25, 30) == Flag.POOR_FIT).all()
    assert not between(fit.quality_flag, 36, 75).any()
    wider = fit.air_temperature_uncertainty_random / sound.air_temperature_uncertainty_random
    assert (between(wider, 26, 30) > 1.3).all()


def test_a_noctilucent_cloud_flags_all_beneath():
    mean = mean_counts()
    cloudy = (mean - 20) * (1 + 5 * np.exp(-(((mean.altitude - 82e3) / 700) ** 2))) + 20
    fit = forward.drawn(mean.copy(data=cloudy.values), 1)[0].lidar.optimal_temperature(**FIT)
    assert (
        fit.quality_flag[fit.air_temperature.notnull() & (fit.altitude < 83e3)] & Flag.CLOUD.value
    ).all()


def test_a_fit_that_does_not_converge_is_flagged():
    with mock.patch.object(solver, "_MAX_ITERATIONS", 1):
        fit = mean_counts().lidar.optimal_temperature(prior(15), **FIT)
    assert not fit.converged
    assert flagged(fit, Flag.POOR_FIT)


def test_bad_profiles_leave_the_others_alone():
    counts = forward.drawn(mean_counts(), 6).astype(float)
    sky = np.random.default_rng(1).poisson(20, counts[2].shape)
    counts[0], counts[1], counts[2], counts[3, 0] = 0, np.nan, sky, np.nan
    counts[4, :, 150:160] = np.nan
    fit = counts.lidar.optimal_temperature(prior(15), **FIT)
    assert fit.air_temperature[:3].isnull().all()
    assert (fit.air_temperature.isnull() <= (fit.quality_flag != 0)).all()
    assert (fit.top_altitude[3:] > 65e3).all()
    assert (abs(error(fit)) > 4 * fit.air_temperature_uncertainty).sum() == 0


def test_each_channel_starts_where_its_gate_is_open():
    counts = forward.drawn(mean_counts(), 1)[0].astype(float)
    counts[0] = counts[0].where(counts.altitude > 38e3, 20)
    fit = counts.lidar.optimal_temperature(prior(15), **FIT)
    assert 38e3 < fit.channel_bottom[0] < 42e3
    assert fit.channel_bottom[1] < 26e3
    assert (abs(error(fit)) > 4 * fit.air_temperature_uncertainty).sum() == 0


def test_a_high_rate_without_a_dead_time_is_left_out_or_flagged():
    counts = forward.drawn(mean_counts(), 1)[0]
    assert counts.lidar.optimal_temperature().channel_bottom[0] > 35e3
    alone = counts[0].lidar.optimal_temperature()
    assert (between(alone.quality_flag, 26, 33) & Flag.HIGH_COUNT_RATE.value).all()


@pytest.mark.parametrize(
    ("step", "arguments"),
    [("subtract_background", ()), ("correct_dead_time", ("4 ns",)), ("smooth", ("1 km",))],
)
def test_corrected_counts_are_refused(step, arguments):
    corrected = getattr(mean_counts().lidar, step)(*arguments)
    with pytest.raises(LidarError, match=f"as they were recorded.*{step}"):
        corrected.lidar.optimal_temperature()


def test_other_bad_input_is_told():
    counts = mean_counts()
    with pytest.raises(LidarError, match="below zero"):
        counts.copy(data=counts.values - 25).lidar.optimal_temperature()
    with pytest.raises(LidarError, match="only from a prior value"):
        counts.lidar.optimal_temperature(dead_time_uncertainty="1 ns")
    with pytest.raises(LidarError, match="too few levels"):
        counts.lidar.optimal_temperature(bottom="118 km")
    mixed = counts.assign_coords(detection=xr.DataArray(["photon", "analog"], dims="channel"))
    with pytest.warns(LidarWarning, match="analog channels are not used"):
        assert mixed.lidar.optimal_temperature(**FIT).channel_bottom[1].isnull()
