"""The counts that a temperature profile gives, and their derivatives (Sica and Haefele 2015).

The state is the temperature at the nodes, and then for each channel the logarithm of its constant,
its background and its dead time. The Jacobian has a further column for each of the `PARAMETERS`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xlidar.atmosphere.standard import TOP, standard_temperature
from xlidar.model.types import Array
from xlidar.numerics.splines import bin_mean_matrix, spline_matrix
from xlidar.physics import counting
from xlidar.physics.constants import SPECIFIC_GAS_CONSTANT

#: What is not fitted. Each column is the change of the counts for a relative change of it.
PARAMETERS = ("gravity", "ozone", "extinction")
#: A channel's elements of the state.
CONSTANT, BACKGROUND, DEAD_TIME = range(3)

#: The air is modelled on a grid at least this fine, and this far above the highest node.
_FINEST, _BEYOND = 250.0, 40e3
#: In K/m, over the top of the standard atmosphere.
_WARMING = 9e-3


def usual_temperature(altitude: Array) -> Array:
    """The standard atmosphere's, continued upwards."""
    beyond = np.maximum(altitude - TOP, 0)
    return standard_temperature(np.minimum(altitude, TOP)) + _WARMING * beyond


@dataclass(frozen=True)
class Grid:
    """The altitudes of the state, of the modelled air and of the bins, and the ways between."""

    nodes: Array
    fine: Array
    bins: Array
    #: The temperature on the fine grid is ``to_fine @ at_nodes + aloft``.
    to_fine: Array
    aloft: Array
    #: Sparse: the mean over each bin. Beyond the fine grid there is no echo.
    to_bins: Any

    @classmethod
    def of(cls, nodes: Array, bins: Array) -> "Grid":
        """For these nodes, and the middles of these bins."""
        steps = np.diff(bins)
        widths = np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])
        step = min(float(np.diff(nodes).min()) / 4, _FINEST)
        low = min(nodes[0], bins[0] - widths[0] / 2)
        high = min(bins[-1] + widths[-1] / 2, nodes[-1] + _BEYOND)
        under, over = np.ceil(np.round([nodes[0] - low, high - nodes[0]], 3) / step) + 1
        fine = nodes[0] + step * np.arange(-under, over + 1)
        # Over the highest node the air warms as the standard atmosphere does.
        aloft = usual_temperature(np.maximum(fine, nodes[-1])) - usual_temperature(nodes[-1:])
        to_fine = spline_matrix(nodes, np.minimum(fine, nodes[-1]))
        return cls(nodes, fine, bins, to_fine, aloft, bin_mean_matrix(fine, bins, widths))


class Air(NamedTuple):
    """What is known of the air, on the fine grid."""

    gravity: Array
    #: Weights that sum to 1, and the mean with them of the logarithm of the density.
    window: Array
    log_density: float


class Receiver(NamedTuple):
    """What is known of a channel: the first three on the fine grid."""

    distance: Array
    ozone_depth: Array
    mass_extinction: float
    #: The seconds for which a bin counted, and the model of the counter.
    exposure: float
    counter: str
    #: The rows of `Grid.to_bins` for the bins that are used.
    to_bins: Any


class Modelled(NamedTuple):
    """For the bins of all channels, one after the other."""

    counts: Array
    #: The echo's part of the counts.
    echo: Array
    #: The true count rate times the dead time.
    load: Array
    jacobian: Array


def modelled(grid: Grid, air: Air, receivers: Sequence[Receiver], state: Array) -> Modelled:
    """The counts for a state, and their derivatives."""
    size = grid.nodes.size
    density, of_density = _hydrostatic_density(grid, air, state[:size])
    parts = []
    for index, receiver in enumerate(receivers):
        first = size + 3 * index
        constant, background, dead_time = state[first : first + 3]
        echo, of_echo = _lidar_equation(receiver, density, of_density, constant)
        true = echo + background
        per_count = 1 / receiver.exposure if receiver.exposure > 0 else 0.0
        load = true * per_count * dead_time
        share, slope, of_load = counting.response(load, receiver.counter)
        jacobian = np.zeros((echo.size, state.size + len(PARAMETERS)))
        jacobian[:, :size] = of_echo[:, :size] * slope[:, None]
        jacobian[:, state.size :] = of_echo[:, size:] * slope[:, None]
        jacobian[:, first + CONSTANT] = echo * slope
        jacobian[:, first + BACKGROUND] = slope
        jacobian[:, first + DEAD_TIME] = of_load * true**2 * per_count
        parts.append((true * share, echo * share, load, jacobian))
    return Modelled(*map(np.concatenate, zip(*parts, strict=True)))


def _hydrostatic_density(grid: Grid, air: Air, at_nodes: Array) -> tuple[Array, Array]:
    """The density, and its logarithm's derivatives by the nodes' temperature and by gravity."""
    temperature = grid.to_fine @ at_nodes + grid.aloft
    fall = air.gravity / (SPECIFIC_GAS_CONSTANT * temperature)
    scale_heights = _integral(fall[:, None], grid.fine)
    logarithm = -scale_heights[:, 0] - np.log(temperature)
    warming = grid.to_fine / temperature[:, None]
    derivatives = np.hstack(
        [_integral(fall[:, None] * warming, grid.fine) - warming, -scale_heights]
    )
    # The scale matters only for the extinction, since each channel has a constant of its own.
    density = np.exp(logarithm - air.window @ logarithm + air.log_density)
    return density, derivatives - air.window @ derivatives


def _lidar_equation(
    receiver: Receiver, density: Array, of_density: Array, constant: float
) -> tuple[Array, Array]:
    """The echo in each bin, and its derivatives by the temperature and the `PARAMETERS`."""
    extinction = receiver.mass_extinction * density[:, None]
    air_depth = _integral(extinction, receiver.distance)
    ozone_depth = receiver.ozone_depth[:, None]
    transmission = np.exp(-2 * (air_depth + ozone_depth))
    echo = np.exp(constant) * (density / receiver.distance**2)[:, None] * transmission
    of_air = of_density - 2 * _integral(extinction * of_density, receiver.distance)
    derivatives = echo * np.hstack([of_air, -2 * ozone_depth, -2 * air_depth])
    return receiver.to_bins @ echo[:, 0], receiver.to_bins @ derivatives


def _integral(columns: Array, along: Array) -> Array:
    """Of each column, from the first row to each, by trapezoids."""
    total = np.zeros(columns.shape)
    np.cumsum((columns[1:] + columns[:-1]) * (np.diff(along)[:, None] / 2), axis=0, out=total[1:])
    return total
