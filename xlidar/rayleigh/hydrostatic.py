"""The kernel of `temperature`: integrate the weight of the air downward from a seed.

Pressure is worked out over the gas constant, as density times temperature. It is linear in the
density, so a bin that noise has made negative does no harm, and errors follow exactly.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from xlidar.atmosphere.columns import Column
from xlidar.model.axes import bin_height
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.packed import Cropped
from xlidar.model.types import Array
from xlidar.numerics.running import (
    first_true,
    last_true,
    longest_run,
    running_mean,
    running_sum,
)
from xlidar.physics.gravity import gravity
from xlidar.rayleigh.seeding import Seed, Settings, chosen_altitude, seed_at
from xlidar.uncertainty.budget import budget_fields
from xlidar.uncertainty.downward import DownwardSum
from xlidar.uncertainty.profiles import Profiles

#: The depth over which the noise level and the scale height are judged.
_SMOOTHING = 4e3
#: Bounds on a scale height of density, and a usual one.
_SCALE_HEIGHTS = (3e3, 7e3, 15e3)
#: The top is set by the expected error, with this margin. If each bin's own error set it, the
#: bins that noise has made warm would go first, and a mean of many profiles would be too cold.
_TOP_MARGIN = 0.95
_PLAUSIBLE = (100.0, 340.0)
#: A seed under a layer that is lower than this would leave too little of the profile.
_MESOSPHERE = 45e3


def retrieve(
    settings: Settings,
    density: Profiles,
    latitude: Array,
    seed: Column,
    seed_altitude: Array | None = None,
    highest: Array | None = None,
) -> dict[str, Any]:
    """Temperature and pressure from mass density; if `highest` is given, up to there at most."""
    flag = np.zeros(density.value.shape, FLAG_DTYPE) | density.flag
    cloud = flag & Flag.CLOUD.value != 0
    if settings.under_cloud and (high := cloud & (settings.altitude > _MESOSPHERE)).any():
        over = np.logical_or.accumulate(high, axis=1)
        flag |= flag_where(over & np.isfinite(density.value), Flag.ABOVE_TOP)
        density = replace(density, value=np.where(over, np.nan, density.value))
    bins = _bins_needed(settings, density.value, seed_altitude)
    z = settings.altitude[bins]
    measured = np.isfinite(density.value[:, bins])
    density = density.cropped(bins).bridged(z, settings.max_gap, _SCALE_HEIGHTS[1])
    half_width = max(1, round(_SMOOTHING / 2 / bin_height(z)))
    noise = _relative_noise(density, half_width)
    if seed_altitude is None:
        seed_altitude = chosen_altitude(settings, density, noise, z)
        # Nothing above the highest seed's window plays a part.
        reach = (
            np.nan_to_num(seed_altitude).max()
            + settings.seed_window
            + _SMOOTHING
            + 3 * bin_height(z)
        )
        end = max(int(np.searchsorted(z, reach)), 2)
        z, measured, noise = z[:end], measured[:, :end], noise[:, :end]
        density, bins = density.cropped(slice(end)), slice(bins.start, bins.start + z.size)
    g = gravity(latitude, z)
    start = seed_at(settings, seed_altitude, density.value, z, g, seed)

    present = np.isfinite(density.value)
    if not present.all():
        density = density.rearranged(lambda array: np.where(present, array, 0.0), flag=False)
    load = _load(density.value, present, z, g / settings.gas_constant, start, half_width)
    temperature, pressure = _solve(settings, density, load, start)

    lowest, stop = _trusted(settings, density, temperature, noise, start)
    if highest is not None:
        stop = np.minimum(stop, np.searchsorted(z, highest + 1e-3))
    index = np.arange(z.size)
    valid = measured & (index >= lowest) & (index < stop)
    seeded, found = start.lowest <= start.index, stop > lowest
    no_reference = seeded & np.isnan(start.temperature)
    reason = np.where(found & (index >= stop), Flag.ABOVE_TOP.value, Flag.NO_SIGNAL.value)
    reason = np.where(found & (index < start.lowest), Flag.MISSING_DATA.value, reason)
    reason = np.where(no_reference, Flag.NO_REFERENCE.value, reason)
    implausible = valid & (
        (temperature.value < _PLAUSIBLE[0]) | (temperature.value > _PLAUSIBLE[1])
    )
    flag[:, bins] |= reason.astype(FLAG_DTYPE) * (measured & ~valid)
    flag[:, bins] |= flag_where(implausible & (z < 100e3), Flag.IMPLAUSIBLE)
    if cloud.any():  # a layer's false weight rests on all beneath it
        weighed = cloud[:, bins] & ((load.for_below != 0) | (load.for_start != 0))
        flag[:, bins] |= flag_where(valid & (index <= last_true(weighed)), Flag.CLOUD)
    flag[:, bins.stop :] |= flag_where(flag[:, bins.stop :] & EXPLAINS_NAN == 0, Flag.ABOVE_TOP)

    temperature = replace(temperature, value=np.where(valid, temperature.value, np.nan))
    pressure = replace(pressure, value=np.where(valid, pressure.value, np.nan))
    fields = temperature.fields("air_temperature", parts=False)
    for name, values in pressure.fields("air_pressure", parts=False).items():
        fields[name] = values * settings.gas_constant
    if settings.budget:
        fields |= budget_fields(temperature, "air_temperature")
    return {
        **{name: Cropped(values, bins) for name, values in fields.items()},
        "quality_flag": flag,
        "seed_altitude": np.where(found, z[start.index], np.nan),
        "top_altitude": np.where(found, z[last_true(valid)], np.nan),
    }


def _bins_needed(settings: Settings, density: Array, seed_altitude: Array | None) -> slice:
    """From the lowest bin with a density to well above the highest seed."""
    highest = settings.seed_ceiling
    if seed_altitude is not None:
        highest = np.nan_to_num(seed_altitude).max() + settings.seed_window
    reach = highest + _SMOOTHING + settings.max_gap + 3 * bin_height(settings.altitude)
    held = np.flatnonzero(np.isfinite(density).any(axis=0) & (settings.altitude <= reach))
    if held.size < 2:
        return slice(0, density.shape[1])
    return slice(held[0], held[-1] + 1)


def _relative_noise(density: Profiles, half_width: int) -> Array:
    """The expected relative noise of each bin, free of that bin's own luck; inf if no signal."""
    level = running_mean(density.value, half_width)
    variance = running_mean(
        density.variance + density.errors.get("background", 0.0) ** 2, half_width
    )
    usable = (level > 0) & np.isfinite(density.value)
    return np.where(usable, np.sqrt(np.maximum(variance, 0)) / level, np.inf)


def _load(
    density: Array, present: Array, z: Array, g: Array, seed: Seed, half_width: int
) -> DownwardSum:
    """The linear map from density to pressure over the gas constant."""
    # Under an exponential a layer holds q / atanh(q) of what a trapezoid gives, where
    # q = (a - b) / (a + b) of its ends. Sums over several layers keep the noise out of q.
    weight, depth = density * g, np.diff(z)
    whole = present[:, 1:] & present[:, :-1]
    a, b = weight[:, :-1] * whole, weight[:, 1:] * whole
    q = depth * running_sum(a - b, half_width) / running_sum((a + b) * depth, half_width)
    q = np.fmin(np.fmax(q, depth / (2 * _SCALE_HEIGHTS[2])), depth / (2 * _SCALE_HEIGHTS[0]))
    q *= q
    layers = depth / 2 * (1 - q * (1 / 3 + 4 / 45 * q)) * (np.arange(depth.size) < seed.index)
    return DownwardSum.of(layers, g, seed.weights)


def _solve(
    settings: Settings, density: Profiles, load: DownwardSum, seed: Seed
) -> tuple[Profiles, Profiles]:
    """Temperature, and pressure over the gas constant, with their errors."""
    pressure, at_seed = load(density.value), load.start(density.value)
    inverse = 1 / density.value
    temperature = pressure * inverse
    of_pressure = {
        # An error of the scale is the same fraction of every bin, and so of their sum.
        source: error * temperature if source == "normalization" else load(error)
        for source, error in density.errors.items()
    }
    # The scale of the density cancels in temperature, and so does the noise of that scale.
    of_temperature = {
        source: (of_pressure[source] - temperature * error) * inverse
        for source, error in density.errors.items()
        if not source.startswith("normalization")
    }
    for source, error in (
        ("seed", at_seed * settings.seed_uncertainty / seed.temperature),
        ("gravity", (pressure - at_seed) * settings.gravity_uncertainty),
        ("molar_mass", (pressure - at_seed) * settings.molar_mass_uncertainty),
    ):
        of_pressure[source], of_temperature[source] = error, error * inverse
    in_temperature, in_pressure = load.variances(
        density, load.for_itself - temperature, load.for_itself
    )
    of_temperature["shared_noise"] = np.sqrt(in_temperature[1]) * inverse
    of_pressure["shared_noise"] = np.sqrt(in_pressure[1])
    variance = in_temperature[0] * inverse**2
    return (
        replace(density, value=temperature, variance=variance, errors=of_temperature),
        replace(density, value=pressure, variance=in_pressure[0], errors=of_pressure),
    )


def _trusted(
    settings: Settings, density: Profiles, temperature: Profiles, noise: Array, seed: Seed
) -> tuple[Array, Array]:
    """The first bin, and the one after the last, whose relative error is within the limit."""
    index = np.arange(noise.shape[1])
    reached = (index >= seed.lowest) & (index <= seed.index)
    squared = temperature.variances()[1] / temperature.value**2
    own = (density.variance + density.errors.get("background", 0.0) ** 2) / density.value**2
    expected = np.where(squared > own / 2, squared - own + noise**2, squared)
    limit = settings.max_relative_error
    start, stop = longest_run(reached & (expected <= (_TOP_MARGIN * limit) ** 2))
    middle = (start + stop) // 2
    fails = ~((squared <= limit**2) & (temperature.value > 0) & (density.value > 0))
    return (
        np.maximum(start, last_true(fails & (index < middle)) + 1),
        np.minimum(stop, first_true(fails & (index >= middle))),
    )
