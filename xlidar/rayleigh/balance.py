"""The hydrostatic equation for one profile, its errors, and how far its result can be trusted.

Pressure is worked out over the gas constant, as density times temperature. It is linear in the
density, so a bin that noise has made negative does no harm, and errors follow exactly.
"""

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import step
from xlidar.numerics.loops import fill, longest_run_within, totals_above, within
from xlidar.uncertainty.downward import DownwardSum, own_and_shared

#: The sources of error that follow those of the density, in this order.
ADDED_SOURCES = ("seed", "gravity", "molar_mass", "shared_noise")
#: Bounds on a scale height of density.
_SCALE_HEIGHTS = (3e3, 15e3)
#: The top is set by the expected error, with this margin. If each bin's own error set it, the
#: bins that noise has made warm would go first, and a mean of many profiles would be too cold.
_TOP_MARGIN = 0.95


@step
def weight_of_air(
    density: Array,
    z: Array,
    g: Array,
    half_width: int,
    lowest: int,
    seed: int,
    for_start: Array,
    first: int,
) -> DownwardSum:
    """The linear map from density to pressure, from the profile's `lowest` bin up.

    `g` is gravity over the gas constant.
    """
    # Under an exponential a layer holds q / atanh(q) of what a trapezoid gives, where
    # q = (a - b) / (a + b) of its ends. Sums over several layers keep the noise out of q.
    layers = min(seed + half_width, density.size - 1)
    fall, load = np.empty(layers), np.empty(layers)
    for i in range(layers):
        a, b = density[i] * g[i], density[i + 1] * g[i + 1]
        fall[i], load[i] = a - b, (a + b) * (z[i + 1] - z[i])
    totals, size = totals_above(fall, load, half_width), for_start.size
    least, most = 0.5 / _SCALE_HEIGHTS[1], 0.5 / _SCALE_HEIGHTS[0]
    half_layers, for_below, for_itself = np.zeros(size + 1), np.empty(size), np.empty(size)
    for i in range(seed):
        mean_fall, mean_load, _ = within(totals, i, 2 * half_width + 1)
        depth, rate = z[i + 1] - z[i], mean_fall / mean_load
        rate = rate if rate > least else least
        q = depth * (rate if rate < most else most)
        half_layers[i + 1] = depth / 2 * (1 - q * q * (1 / 3 + 4 / 45 * q * q))
    fill(half_layers, 0, min(lowest, size) + 1, 0.0)
    for i in range(size):
        for_below[i] = (half_layers[i] + half_layers[i + 1]) * g[i]
        for_itself[i] = half_layers[i + 1] * g[i]
    return DownwardSum(for_below, for_itself, for_start, max(first, lowest))


@step
def gas_law(pressure: Array, density: Array, temperature: Array) -> Array:
    """Write the temperature. Returns one over the density."""
    inverse = np.empty(density.size)
    for i in range(density.size):
        inverse[i] = 1 / density[i]
        temperature[i] = pressure[i] * inverse[i]
    return inverse


@step
def error_of_temperature(
    of_pressure: Array, of_density: Array, temperature: Array, inverse: Array, into: Array
) -> None:
    """Write what one source does to the temperature, through the pressure and the density."""
    for i in range(inverse.size):
        into[i] = (of_pressure[i] - temperature[i] * of_density[i]) * inverse[i]


@step
def error_of_load(
    pressure: Array,
    at_seed: float,
    of_seed: float,
    of_air: float,
    inverse: Array,
    of_pressure: Array,
    of_temperature: Array,
) -> None:
    """Write the errors from relative ones of the pressure at the seed, and of the air's weight."""
    for i in range(inverse.size):
        of_pressure[i] = at_seed * of_seed + (pressure[i] - at_seed) * of_air
        of_temperature[i] = of_pressure[i] * inverse[i]


@step
def photon_noise(
    weight: DownwardSum,
    variance: Array,
    above: Array,
    twice: Array,
    less: Array,
    factor: Array,
    own: Array,
    shared: Array,
) -> None:
    """Write each bin's `own` variance and the error that it shares, from `noise_from_above`.

    They are of the pressure, `less` so many times the bin's density, times a `factor`.
    """
    for_below, for_itself = weight.for_below, weight.for_itself
    for i in range(above.size):
        alone, together = own_and_shared(
            for_itself[i] - less[i], for_below[i], variance[i], above[i], twice[i]
        )
        own[i], shared[i] = alone * factor[i] * factor[i], np.sqrt(together) * factor[i]


@step
def trusted(
    density: Array,
    variance: Array,
    background: Array,
    noise: Array,
    temperature: Array,
    uncertainty: Array,
    lowest: int,
    limit: float,
) -> tuple[int, int]:
    """The first bin, and the one after the last, whose relative error is within the limit.

    `uncertainty` ends at the seed, and `noise` is the density's expected relative noise.
    """
    expected = np.empty(uncertainty.size)
    for i in range(expected.size):
        own = (variance[i] + background[i] * background[i]) / (density[i] * density[i])
        squared = uncertainty[i] * uncertainty[i] / (temperature[i] * temperature[i])
        expected[i] = squared - own + noise[i] * noise[i] if squared > own / 2 else squared
    fill(expected, 0, lowest, np.nan)
    start, stop = longest_run_within(expected, -np.inf, (_TOP_MARGIN * limit) ** 2)
    low = high = (start + stop) // 2
    while low > start and _holds(
        density[low - 1], temperature[low - 1], uncertainty[low - 1], limit
    ):
        low -= 1
    while high < stop and _holds(density[high], temperature[high], uncertainty[high], limit):
        high += 1
    return low, high


@step
def _holds(density: float, temperature: float, uncertainty: float, limit: float) -> bool:
    return (density > 0) & (temperature > 0) & (uncertainty <= limit * temperature)
