"""The kernel of `optimal_temperature`: pose each profile's problem, and solve it."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xlidar.atmosphere.columns import Column, continued
from xlidar.model.flags import Flag
from xlidar.model.types import Array
from xlidar.physics import counting
from xlidar.physics.gravity import gravity
from xlidar.rayleigh.optimal_temperature import diagnostics, forward
from xlidar.rayleigh.optimal_temperature.channels import (
    Batch,
    Used,
    by_channel,
    usable_bins,
    why_unused,
)
from xlidar.rayleigh.optimal_temperature.forward import BACKGROUND, CONSTANT, DEAD_TIME
from xlidar.rayleigh.optimal_temperature.results import fields_of, without_result
from xlidar.rayleigh.optimal_temperature.settings import Settings
from xlidar.rayleigh.optimal_temperature.solver import Problem, Solution, solved

#: The density is scaled to the reference over this depth, as near to this altitude as may be.
_WINDOW, _USUAL_ALTITUDE = 5e3, 40e3


def retrieve(
    settings: Settings,
    latitude: Array,
    prior: Column,
    reference: Column,
    out: dict[str, Array],
    **given: Any,
) -> dict[str, Array]:
    """Fit each profile. `given` has ``counts_0``, ``detector_0`` and ``optics_0``, and so on."""
    count, nodes = len(out["quality_flag"]), settings.nodes
    for values in out.values():
        values[:] = np.nan if values.dtype.kind == "f" else 0
    priors = np.broadcast_to(prior.temperature(nodes[None]), (count, nodes.size))
    densities = np.broadcast_to(
        continued(reference.density(nodes[None]), nodes[None]), priors.shape
    )
    batches = [
        Batch(settings, count, *(given[f"{part}_{i}"] for part in ("counts", "detector", "optics")))
        for i in range(len(given) // 3)
    ]
    for row, place in enumerate(np.broadcast_to(latitude[:, 0], count)):
        channels = [batch.channel(row) for batch in batches]
        bins = usable_bins(channels)
        used = [
            batches[i].used(row, i, channels[i], bins[i]) for i in range(len(bins)) if bins[i].any()
        ]
        guess = _filled(priors[row], nodes)
        if not np.isfinite(guess + densities[row] + place).all():
            fields = without_result(Flag.NO_REFERENCE.value)
        elif not used:
            fields = without_result(why_unused(channels))
        else:
            problem = _problem(settings, used, _air(settings, used, place, densities[row]), guess)
            fields = fields_of(settings, used, problem, *_solution(settings, used, problem))
        for name, value in {"prior_temperature": guess, "kernel_prior": guess, **fields}.items():
            if name in out and isinstance(value, dict):  # by channel
                for index, own in value.items():
                    out[name][row, index] = own
            elif name in out:
                out[name][row] = value
    return {}


def _solution(
    settings: Settings, used: Sequence[Used], problem: Problem
) -> tuple[Solution, float, Array]:
    """The solution, the highest altitude at which it misses the counts, and its doubt.

    Strong channels see structure between the nodes, and faults of the detector. Such bins get the
    weight that their scatter deserves in a second fit, which widens the uncertainties. The doubt is
    the variance of the state that is added where the counts contradict what is said of a counter.
    """
    first = solved(problem, problem.prior)
    z = np.concatenate([settings.grid.bins[one.bins] for one in used])
    residuals = (problem.counts - first.model.counts) / np.sqrt(problem.variance(first.model))
    parts = (by_channel(used, values) for values in (z, residuals, first.model.counts))
    excess = np.concatenate(list(map(diagnostics.excess, *parts)))
    if not first.converged or (excess == 1).all():
        return first, -np.inf, diagnostics.prior_conflict(problem, first, settings.nodes.size)
    second = solved(_widened(problem, excess), first.state)
    doubt = diagnostics.prior_conflict(problem, second, settings.nodes.size)
    if (suspect := _off_the_counter_model(used, problem, first, excess > 1)).any():
        # Such a miss is no scatter: it has one sign over many bins, and the dead time takes it up.
        without = solved(_widened(problem, np.where(suspect, np.inf, excess)), second.state)
        doubt += (without.state - second.state) ** 2
    second = second._replace(iterations=first.iterations + second.iterations)
    return second, z[excess > 1].max(), doubt


def _widened(problem: Problem, factor: Array) -> Problem:
    return replace(problem, dispersion=lambda model: problem.dispersion(model) * factor)


def _off_the_counter_model(
    used: Sequence[Used], problem: Problem, solution: Solution, missed: Array
) -> Array:
    """The bins that tell a channel's dead time against a weaker channel, up to the last missed."""
    counts = np.full((len(used), used[0].bins.size), np.inf)
    for row, one, own in zip(counts, used, by_channel(used, solution.model.counts), strict=True):
        row[one.bins] = own
    is_fitted, suspect = problem.free[-3 * len(used) :][DEAD_TIME::3], []
    for index, (one, bad) in enumerate(zip(used, by_channel(used, missed), strict=True)):
        telling = is_fitted[index] & (counts[index] > counts.min(axis=0))[one.bins]
        suspect.append(telling & np.logical_or.accumulate((bad & telling)[::-1])[::-1])
    return np.concatenate(suspect)


def _filled(prior: Array, nodes: Array) -> Array:
    """Where the prior has no values, it goes on parallel to the standard atmosphere."""
    known, standard = np.isfinite(prior), forward.usual_temperature(nodes)
    if known.all() or not known.any():
        return prior
    return standard + np.interp(nodes, nodes[known], (prior - standard)[known])


def _air(settings: Settings, used: Sequence[Used], latitude: float, density: Array) -> forward.Air:
    grid = settings.grid
    lowest = min(grid.bins[one.bins.argmax()] for one in used)
    middle = min(max(_USUAL_ALTITUDE, lowest + _WINDOW / 2), grid.nodes[-1] - _WINDOW / 2)
    window = np.maximum(1 - np.abs(grid.fine - middle) / _WINDOW, 0)
    window /= window.sum()
    mean = window @ np.interp(grid.fine, grid.nodes, np.log(density))
    return forward.Air(gravity(latitude, grid.fine), window, float(mean))


def _problem(settings: Settings, used: Sequence[Used], air: forward.Air, guess: Array) -> Problem:
    """The prior of a constant and of a background is only their first guess."""
    size = guess.size
    model = functools.partial(forward.modelled, settings.grid, air, [one.receiver for one in used])
    prior = np.r_[guess, np.zeros(3 * len(used))]
    own, precision = prior[size:].reshape(-1, 3), np.zeros((prior.size, prior.size))
    for one, values, echo in zip(used, own, by_channel(used, model(prior).echo), strict=True):
        far = slice(-max(echo.size // 10, 1), None)
        level = one.counts[far].mean()
        constant = max((one.counts - level).sum(), 1.0) / (echo - echo[far].mean()).sum()
        values[CONSTANT], values[DEAD_TIME] = np.log(constant), one.dead_time
        values[BACKGROUND] = max(level - constant * echo[far].mean(), level / 10)
    spread = np.array([one.dead_time_uncertainty for one in used])
    dead_times, free = np.arange(size + DEAD_TIME, prior.size, 3), np.ones(prior.size, bool)
    free[dead_times] = (spread > 0) & np.array([one.receiver.exposure > 0 for one in used])
    precision[:size, :size] = settings.prior_precision
    precision[dead_times, dead_times] = np.where(free[dead_times], spread**-2, 0.0)
    stated = np.concatenate([np.full(one.counts.size, one.dispersion) for one in used])

    def dispersion(modelled: forward.Modelled) -> Array:
        if settings.ideal_counter:
            return stated * counting.narrowing(np.maximum(modelled.load, 0), settings.counter)
        return stated

    counts = np.concatenate([one.counts for one in used])
    return Problem(counts, model, dispersion, prior, precision, free)
