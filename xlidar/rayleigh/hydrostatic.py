"""The kernel of `temperature`: integrate the weight of the air downward from a seed, and flag."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xlidar.atmosphere.columns import Column
from xlidar.model.axes import bin_height
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.packed import Cropped
from xlidar.model.sources import COVARIANCE
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row, step
from xlidar.physics.gravity import gravity
from xlidar.rayleigh.balance import (
    ADDED_SOURCES,
    error_of_load,
    error_of_temperature,
    gas_law,
    photon_noise,
    trusted,
    weight_of_air,
)
from xlidar.rayleigh.seeding import (
    Grid,
    Seeds,
    Settings,
    seed_weights,
    seeds_at,
    survey,
    unbroken,
)
from xlidar.uncertainty.budget import budget_fields
from xlidar.uncertainty.downward import integrate, noise_from_above
from xlidar.uncertainty.one_profile import (
    Batch,
    Profile,
    batch_of,
    new_profile,
    roles_of,
    uncertainties,
)
from xlidar.uncertainty.profiles import Profiles

#: The depth over which the noise level and the scale height are judged.
_SMOOTHING = 4e3
#: A usual scale height of density, for bridging gaps.
_SCALE_HEIGHT = 7e3
_PLAUSIBLE = (100.0, 340.0)
#: A seed under a layer that is lower than this would leave too little of the profile.
_MESOSPHERE = 45e3

_ROLES = ("", "_uncertainty", "_uncertainty_random", "_noise")
_ABOVE_TOP, _NO_SIGNAL = Flag.ABOVE_TOP.value, Flag.NO_SIGNAL.value
_MISSING, _NO_REFERENCE = Flag.MISSING_DATA.value, Flag.NO_REFERENCE.value
_IMPLAUSIBLE, _CLOUD = Flag.IMPLAUSIBLE.value, Flag.CLOUD.value


class _Given(NamedTuple):
    #: Gravity over the gas constant.
    g: Array
    #: Of the density: its value before gaps were bridged, its error from the background, and its
    #: expected relative noise. The last is on the grid's bins.
    measured: Array
    background: Array
    noise: Array
    #: For each profile, the bin under which its result must end.
    stop: Array
    #: Of the errors of the results.
    roles: Array
    gas_constant: float
    max_relative_error: float


class _Doubts(NamedTuple):
    #: The standard uncertainty of the seed, and relative ones of gravity and molar mass.
    seed: float
    gravity: float
    molar_mass: float
    #: The places of the normalization among the density's errors; -1 if it has none.
    scale: int
    scale_covariance: int


class _Results(NamedTuple):
    #: For each of the `_ROLES`, on all bins. Only those of the grid are written.
    temperature: tuple[Array, ...]
    pressure: tuple[Array, ...]
    #: Of the temperature, on ``(profiles, sources, bins)``; with no sources unless for a budget.
    errors: Array
    #: Of all bins. It comes with the density's flag.
    flag: Array
    #: The altitudes of the seed and of the top.
    ends: Array


def retrieve(
    settings: Settings,
    density: Profiles,
    latitude: Array,
    seed: Column,
    seed_altitude: Array | None = None,
    highest: Array | None = None,
    out: Mapping[str, Array] | None = None,
) -> dict[str, Any]:
    """Temperature and pressure from mass density; if `highest` is given, up to there at most."""
    count, flag = len(density.value), np.empty(density.value.shape, FLAG_DTYPE)
    flag[...] = density.flag
    if settings.under_cloud:
        over = np.logical_or.accumulate((flag & _CLOUD != 0) & (settings.altitude > _MESOSPHERE), 1)
        flag |= flag_where(over & np.isfinite(density.value), Flag.ABOVE_TOP)
        density = replace(density, value=np.where(over, np.nan, density.value))
    measured, (grid, has_gaps) = density.value, _grid(settings, density.value, seed_altitude)
    # Each error gets a value for each bin.
    errors = {
        name: error if error.shape[1] > 1 else error.repeat(measured.shape[1], axis=1)
        for name, error in {"background": np.zeros((1, 1)), **density.errors}.items()
    }
    density, sources = replace(density, errors=errors, flag=flag), [*errors, *ADDED_SOURCES]
    if has_gaps:
        used = slice(grid.start + grid.z.size)
        density = density.cropped(used)
        density = density.bridged(settings.altitude[used], settings.max_gap, _SCALE_HEIGHT)
    noise, chosen = survey(settings, density, grid)
    z = grid.z
    if seed_altitude is None:
        # Nothing above the highest seed's window plays a part.
        reach = np.nan_to_num(chosen).max() + settings.seed_window + _SMOOTHING + 3 * bin_height(z)
        seed_altitude, z = chosen, z[: max(int(np.searchsorted(z, reach)), 2)]
        grid = grid._replace(z=z)
    seeds = seeds_at(np.broadcast_to(seed_altitude, (count, 1)), z, settings.seed_window, seed)
    given = _Given(
        gravity(latitude, z) / settings.gas_constant,
        measured,
        density.errors["background"],
        noise,
        np.searchsorted(z, np.ravel(np.inf if highest is None else highest + 1e-3)),
        roles_of(sources),
        float(settings.gas_constant),
        float(settings.max_relative_error),
    )
    names = [name + role for name in ("air_temperature", "air_pressure") for role in _ROLES]
    arrays = tuple(out[name] if out else np.empty(flag.shape) for name in names)
    results = _Results(
        arrays[: len(_ROLES)],
        arrays[len(_ROLES) :],
        np.zeros((count, len(sources) if settings.budget else 0, z.size)),
        flag,
        np.empty((count, 2)),
    )
    _hydrostatic(batch_of(density), grid, seeds, given, _doubts(settings, sources), out=results)

    bins = slice(grid.start, grid.start + z.size)
    fields = {name: array[:, bins] for name, array in zip(names, arrays, strict=True)}
    if settings.budget:
        errors = {}
        for name, error in zip(sources, results.errors.swapaxes(0, 1), strict=True):
            # The density may bring a source of the same name as one that is added here.
            errors[name] = np.hypot(errors[name], error) if name in errors else error
        variance = fields["air_temperature_noise"] ** 2
        result = Profiles(fields["air_temperature"], variance, errors, flag)
        fields |= budget_fields(result, "air_temperature")
    return {
        **{name: Cropped(values, bins) for name, values in fields.items()},
        "quality_flag": flag,
        "seed_altitude": results.ends[:, :1],
        "top_altitude": results.ends[:, 1:],
    }


def _grid(settings: Settings, density: Array, seed_altitude: Array | None) -> tuple[Grid, bool]:
    """From the lowest bin with a density to well above the highest seed; and if it holds gaps."""
    z, highest = settings.altitude, settings.seed_ceiling
    if seed_altitude is not None:
        highest = np.nan_to_num(seed_altitude).max() + settings.seed_window
    reach = highest + _SMOOTHING + settings.max_gap + 3 * bin_height(z)
    present = np.isfinite(density[:, : np.searchsorted(z, reach, "right")])
    held = np.flatnonzero(present.any(axis=0))
    start, stop = (0, z.size) if held.size < 2 else (int(held[0]), int(held[-1]) + 1)
    half_width = max(1, round(_SMOOTHING / 2 / bin_height(z[start:stop])))
    stretches = np.count_nonzero(present[:, 1:] > present[:, :-1]) + present[:, :1].sum()
    has_gaps = held.size < 2 or stretches > present.any(axis=1).sum()
    return Grid(np.asarray(z[start:stop], float), start, half_width), bool(has_gaps)


def _doubts(settings: Settings, sources: list[str]) -> _Doubts:
    scale, covariance = (
        sources.index(name) if name in sources else -1
        for name in ("normalization", "normalization" + COVARIANCE)
    )
    return _Doubts(
        float(settings.seed_uncertainty),
        float(settings.gravity_uncertainty),
        float(settings.molar_mass_uncertainty),
        scale,
        covariance,
    )


@kernel
def _hydrostatic(
    batch: Batch, grid: Grid, seeds: Seeds, given: _Given, doubts: _Doubts, out: _Results
) -> None:
    (z, bottom, half_width), added = grid, batch.roles.size
    temperature = new_profile(given.roles, batch.correlation, z.size)
    pressure = new_profile(given.roles, batch.correlation, z.size)
    t, of_t, of_p = temperature.value, temperature.errors, pressure.errors
    zeros, ones, kept = np.zeros(z.size), np.empty(z.size), np.empty(z.size)
    t_random, t_combined = np.zeros(z.size), np.zeros(z.size)
    p_random, p_combined = np.zeros(z.size), np.zeros(z.size)
    for i in range(z.size):
        ones[i] = 1.0
    for p in range(len(out.flag)):
        density, variance = batch.value[p, bottom : bottom + z.size], batch.variance[p, bottom:]
        measured, flag = given.measured[p, bottom:], out.flag[p, bottom:]
        g, seed, first = row(given.g, p), seeds.bin[p], seeds.first[p]
        lowest, highest = unbroken(density, seed)
        is_seeded = lowest <= seed and not np.isnan(seeds.altitude[p])
        seed_temperature = seeds.temperature[p, seed - first]
        start = stop = 0
        if is_seeded and not np.isnan(seed_temperature):
            for_start = seed_weights(seeds, p, z, g, lowest, highest)
            weight = weight_of_air(density, z, g, half_width, lowest, seed, for_start, first)
            at_seed = integrate(weight, density, pressure.value)
            inverse = gas_law(pressure.value, density[: for_start.size], t)

            for k in range(added):
                error = row(batch.errors[k], p)[bottom:]
                if k == doubts.scale:  # the same fraction of every bin, and so of their sum
                    for i in range(inverse.size):
                        of_p[k, i] = error[i] * t[i]
                    continue
                integrate(weight, error, of_p[k])
                # The density's scale cancels in temperature, and so does the noise of that scale.
                if k != doubts.scale_covariance:
                    error_of_temperature(of_p[k], error, t, inverse, of_t[k])
            for k in range(3):
                of_seed = doubts.seed / seed_temperature if k == 0 else 0.0
                of_air = (0.0, doubts.gravity, doubts.molar_mass)[k]
                error_of_load(
                    pressure.value,
                    at_seed,
                    of_seed,
                    of_air,
                    inverse,
                    of_p[added + k],
                    of_t[added + k],
                )
            above, twice = noise_from_above(weight, variance, batch.correlation)
            photon_noise(weight, variance, above, twice, zeros, ones, pressure.variance, of_p[-1])
            photon_noise(weight, variance, above, twice, t, inverse, temperature.variance, of_t[-1])

            uncertainty = t_combined[: seed + 1]
            uncertainties(temperature, t_random[: seed + 1], uncertainty)
            background, limit = row(given.background, p)[bottom:], given.max_relative_error
            start, stop = trusted(
                density, variance, background, given.noise[p], t, uncertainty, lowest, limit
            )
            stop = min(stop, row(given.stop, p))
            uncertainties(pressure, p_random[:stop], p_combined[:stop])
            _flag_doubtful(t, z, measured, for_start, seed, start, stop, flag)
        reason = _NO_REFERENCE if is_seeded and np.isnan(seed_temperature) else _NO_SIGNAL
        top = _flag_missing(measured, z.size, lowest, start, stop, reason, flag)
        out.ends[p, 0] = z[seed] if stop > start else np.nan
        out.ends[p, 1] = z[top] if top >= 0 else np.nan
        for i in range(z.size):
            kept[i] = 1 + 0 * measured[i] if (start <= i) & (i < stop) else np.nan
        _write(temperature, t_combined, t_random, 1.0, kept, p, bottom, out.temperature)
        _write(pressure, p_combined, p_random, given.gas_constant, kept, p, bottom, out.pressure)
        for k in range(out.errors.shape[1]):
            for i in range(stop):
                out.errors[p, k, i] = of_t[k, i]


@step
def _flag_doubtful(
    temperature: Array,
    z: Array,
    measured: Array,
    for_start: Array,
    seed: int,
    start: int,
    stop: int,
    flag: Array,
) -> None:
    """Put the cautions on the bins that have a result."""
    # A layer's false weight rests on all beneath it.
    cloud = for_start.size - 1
    while cloud >= start and not (flag[cloud] & _CLOUD and (cloud <= seed or for_start[cloud])):
        cloud -= 1
    for i in range(stop):
        is_odd = (temperature[i] < _PLAUSIBLE[0]) | (temperature[i] > _PLAUSIBLE[1])
        bits = _IMPLAUSIBLE * (is_odd & (z[i] < 100e3)) | _CLOUD * (i <= cloud)
        flag[i] |= bits * ((i >= start) & (not np.isnan(measured[i])))


@step
def _flag_missing(
    measured: Array, size: int, lowest: int, start: int, stop: int, reason: int, flag: Array
) -> int:
    """Say why a measured bin has no result. Returns the highest bin that has one, else -1."""
    for i in range(size):
        bits = _MISSING if i < lowest else reason if i < start else _ABOVE_TOP * (i >= stop)
        flag[i] |= (bits if stop > start else reason) * (not np.isnan(measured[i]))
    # The grid's end depends on the other profiles, so the reason must not change there.
    beyond, why = flag[size:], _ABOVE_TOP if stop > start else reason
    for i in range(beyond.size):
        beyond[i] |= 0 if beyond[i] & EXPLAINS_NAN else why
    top = stop - 1
    while top >= start and np.isnan(measured[top]):
        top -= 1
    return top if top >= start else -1


@step
def _write(
    result: Profile,
    combined: Array,
    random: Array,
    unit: float,
    kept: Array,
    p: int,
    bottom: int,
    out: tuple[Array, ...],
) -> None:
    """Write a profile's `_ROLES` from the bin `bottom` on. `kept` is 1, or NaN for no result."""
    for k, values in enumerate((result.value, combined, random)):
        target = out[k][p, bottom:]
        for i in range(kept.size):
            target[i] = values[i] * (unit * kept[i])
    noise, variance = out[3][p, bottom:], result.variance
    for i in range(kept.size):
        noise[i] = np.sqrt(variance[i]) * (unit * kept[i])
