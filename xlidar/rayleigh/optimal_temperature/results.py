"""From the solution for one profile to its values, uncertainties and flags."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xlidar.model.axes import bin_height
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.running import longest_run
from xlidar.rayleigh.optimal_temperature import diagnostics
from xlidar.rayleigh.optimal_temperature.channels import Used, by_channel
from xlidar.rayleigh.optimal_temperature.forward import BACKGROUND, DEAD_TIME
from xlidar.rayleigh.optimal_temperature.settings import Settings
from xlidar.rayleigh.optimal_temperature.solver import Problem, Solution

#: The entries of the budget.
SOURCES = (
    "detection",
    "saturation",
    "background",
    "prior",
    "ozone",
    "extinction",
    "gravity",
    "molar_mass",
)

_PLAUSIBLE = (100.0, 340.0)
#: These cautions on the counts pass to a node if their bins have this share of its weight.
_PASSED_ON = (
    Flag.GAP_FILLED
    | Flag.BACKGROUND_SUSPECT
    | Flag.HIGH_COUNT_RATE
    | Flag.SPIKE_REPLACED
    | Flag.DISAGREES
    | Flag.UNSCREENED
    | Flag.CLOUD
    | Flag.RESAMPLED
)
_SHARE = 0.1


def without_result(flag: int) -> dict[str, Any]:
    """The fields of a profile that was not fitted."""
    return {"quality_flag": flag, "column_flag": flag}


def fields_of(
    settings: Settings,
    used: Sequence[Used],
    problem: Problem,
    solution: Solution,
    missed_up_to: float,
    doubt: Array,
) -> dict[str, Any]:
    """The results of one profile. Those of the channels are mappings, by a channel's index."""
    if not np.isfinite(solution.covariance).all():
        return without_result((Flag.NO_SIGNAL | Flag.POOR_FIT).value)
    size = settings.nodes.size
    kernel = diagnostics.averaging_kernel(solution, problem.precision, size)
    response, temperature = kernel.sum(axis=1), solution.state[:size]
    of_fit, is_poor = _of_fit(settings, used, problem, solution)
    flag = _flag(settings, used, solution, response, is_poor)
    valid = flag & EXPLAINS_NAN == 0
    flag |= flag_where(valid & (settings.nodes <= missed_up_to), Flag.POOR_FIT)
    noise = diagnostics.noise_covariance(solution, problem.precision)
    variances = _variances(settings, problem, solution, noise, kernel, valid)
    variances["saturation"] += doubt[:size]
    profiles = {
        "air_temperature": temperature,
        "air_temperature_uncertainty": np.sqrt(sum(variances.values())),
        "air_temperature_uncertainty_random": np.sqrt(
            variances["detection"] + variances["background"]
        ),
        "air_temperature_uncertainty_smoothing": np.sqrt(
            diagnostics.smoothing_variance(kernel, settings.prior_covariance)
        ),
        "vertical_resolution": diagnostics.widths(kernel, settings.nodes),
        **{f"budget_{source}": np.sqrt(variances[source]) for source in SOURCES},
    }
    whole = np.bitwise_and.reduce(flag[valid]) if valid.any() else Flag.NO_SIGNAL.value
    return {
        **{name: np.where(valid, values, np.nan) for name, values in profiles.items()},
        **of_fit,
        **_of_instrument(used, solution, noise, doubt, size),
        "averaging_kernel": np.where(valid[:, None], kernel, np.nan),
        "measurement_response": response,
        "degrees_of_freedom": np.trace(kernel),
        "top_altitude": settings.nodes[valid][-1] if valid.any() else np.nan,
        "quality_flag": flag,
        "column_flag": whole | flag_where(is_poor, Flag.POOR_FIT),
    }


def _of_fit(
    settings: Settings, used: Sequence[Used], problem: Problem, solution: Solution
) -> tuple[dict[str, Any], bool]:
    """The cost and the residuals; and whether the fit is poor."""
    model, variance = solution.model, problem.variance(solution.model)
    residuals = (problem.counts - model.counts) / np.sqrt(variance)
    fields: dict[str, Any] = {
        "cost": (residuals @ residuals + problem.departure(solution.state)) / residuals.size,
        "iterations": solution.iterations,
        "converged": solution.converged,
        **{name: {} for name in ("fit_residual", "misfit", "channel_bottom")},
    }
    is_poor, z = not solution.converged, settings.grid.bins
    parts = (residuals, model.counts + problem.floor, model.echo, variance)
    for one, own, *expected in zip(used, *(by_channel(used, part) for part in parts), strict=True):
        fields["fit_residual"][one.number] = placed = np.full(z.size, np.nan)
        placed[one.bins] = own
        fields["misfit"][one.number] = np.mean(own**2)
        fields["channel_bottom"][one.number] = z[one.bins.argmax()]
        is_poor = is_poor or diagnostics.misses(z[one.bins], one.counts + problem.floor, *expected)
    return fields, is_poor


def _of_instrument(
    used: Sequence[Used], solution: Solution, noise: Array, doubt: Array, size: int
) -> dict[str, Any]:
    indexes = [one.number for one in used]
    fields = {}
    for name, place in (("background", BACKGROUND), ("dead_time", DEAD_TIME)):
        for role, values in (
            ("", solution.state),
            ("_uncertainty", np.sqrt(np.diag(solution.covariance) + doubt)),
            ("_uncertainty_random", np.sqrt(np.maximum(np.diag(noise), 0))),
        ):
            fields[name + role] = dict(zip(indexes, values[size + place :: 3], strict=True))
    return fields


def _variances(
    settings: Settings,
    problem: Problem,
    solution: Solution,
    noise: Array,
    kernel: Array,
    valid: Array,
) -> dict[str, Array]:
    """Of the temperature, by entry of the budget."""
    size = valid.size
    variances = diagnostics.instrument_variances(solution, problem.precision, noise, size)
    changes = diagnostics.parameter_errors(solution)
    changes["molar_mass"] = changes["gravity"]
    for source, uncertainty in settings.uncertainties.items():
        variances[source] = (uncertainty * changes[source][:size]) ** 2
    # As the seed does in an integration, the air that is not retrieved weighs on the rest.
    variances["prior"] = diagnostics.smoothing_variance(kernel, settings.prior_covariance, ~valid)
    return variances


def _flag(
    settings: Settings, used: Sequence[Used], solution: Solution, response: Array, is_poor: bool
) -> Array:
    nodes, z = settings.nodes, settings.grid.bins
    reach = max(bin_height(nodes), bin_height(z)) / 2
    edges = np.r_[nodes[0] - reach, (nodes[1:] + nodes[:-1]) / 2, nodes[-1] + reach]
    at = np.concatenate([z[one.bins] for one in used])
    flags = np.concatenate([one.flag for one in used])
    weights = solution.model.echo**2 / np.maximum(solution.model.counts, 1e-30)

    def in_cells(chosen: Array | float) -> Array:
        cells = np.searchsorted(edges, at + 1e-3)
        return np.bincount(cells, weights * chosen, edges.size + 1)[1:-1]

    # A level on the lowest bin is held from one side only, and magnifies what the bins cannot show.
    on_bins = bin_height(nodes) < 1.01 * bin_height(z)
    inside = nodes > at.min() + 1e-3 if on_bins else nodes >= at.min() - bin_height(z)
    measured = inside & (in_cells(1.0) > 0)
    follows = np.abs(response - 1) <= 1 - settings.min_response
    # A hole in the data does not end the profile.
    start, stop = longest_run((inside & (follows | ~measured) & (nodes <= at.max()))[None])
    index = np.arange(nodes.size)
    valid = measured & (index >= start[0]) & (index < stop[0])
    last = index[valid][-1] if valid.any() else -1
    flag = np.select(
        [valid, ~inside, np.broadcast_to(last < 0, valid.shape), index > last, ~measured],
        [
            0,
            Flag.OUTSIDE_RANGE.value,
            Flag.NO_SIGNAL.value,
            Flag.ABOVE_TOP.value,
            Flag.MISSING_DATA.value,
        ],
        Flag.NO_SIGNAL.value,
    ).astype(FLAG_DTYPE)
    for caution in Flag(int(np.bitwise_or.reduce(flags))) & _PASSED_ON:
        holds = in_cells(flags & caution.value != 0) > _SHARE * in_cells(1.0)
        if caution == Flag.CLOUD:  # its false weight rests on all beneath
            holds = np.logical_or.accumulate((holds | np.r_[False, holds[:-1]])[::-1])[::-1]
        flag |= flag_where(valid & holds, caution)
    temperature = solution.state[: nodes.size]
    implausible = (temperature < _PLAUSIBLE[0]) | (temperature > _PLAUSIBLE[1])
    flag |= flag_where(valid & implausible & (nodes < 100e3), Flag.IMPLAUSIBLE)
    return flag | flag_where(valid & is_poor, Flag.POOR_FIT)
