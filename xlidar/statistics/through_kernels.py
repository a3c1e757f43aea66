"""A reference as optimal estimation would have retrieved it (Rodgers and Connor 2003)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlidar.atmosphere.columns import Column, TableColumn
from xlidar.model.axes import altitudes, bin_height
from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.numerics.caching import cached
from xlidar.numerics.splines import spline_matrix

#: A reference is read at least this finely, in m.
_FINEST = 100.0


def kernel_inputs(data: xr.Dataset) -> dict[str, xr.Variable]:
    """The `kernel` and `prior` of `KernelSampler.temperature`, each along one dimension."""
    kernel, prior = data.variables["averaging_kernel"], data.variables.get("kernel_prior")
    z, nodes = altitudes(data), np.atleast_1d(data["kernel_altitude"].values)
    least = data["kernel_altitude"].attrs.get("levels", 4)
    if prior is None or nodes.size < least or z[0] < nodes[0] or z[-1] > nodes[-1]:
        raise LidarError(
            "compare needs the whole averaging_kernel, with its kernel_prior. Keep both, and "
            "select along altitude only, not along kernel_altitude."
        )
    if kernel.chunks is not None:
        kernel = kernel.chunk({"altitude": -1, "kernel_altitude": -1})
    return {
        "kernel": kernel.stack(_kernel=("altitude", "kernel_altitude")),
        "prior": prior.stack(_node=("kernel_altitude",)),
    }


@dataclass(frozen=True)
class KernelSampler:
    """Gives ``prior + kernel @ (reference - prior)`` at the altitudes of the data."""

    altitude: Array
    nodes: Array

    @cached
    def _splines(self) -> tuple[Array, Array, Array]:
        """Fine altitudes; the matrix from the nodes to them; and the one that fits the nodes."""
        parts, index = max(round(bin_height(self.nodes) / _FINEST), 2), np.arange(self.nodes.size)
        fine = np.interp(np.arange(index[-1] * parts + 1) / parts, index, self.nodes)
        to_fine = spline_matrix(self.nodes, fine)
        return fine, to_fine, np.linalg.solve(to_fine.T @ to_fine, to_fine.T)

    def temperature(self, column: Column, lidar: Array, kernel: Array, prior: Array) -> Array:
        """NaN where the reference has no value.

        There the lidar's own profile stands in for it, and the prior where that has none either.
        """
        # Fits that were joined by xarray have NaN at the levels that only others have.
        has_level, prior = np.isfinite(prior), _bridged(self.nodes, prior.copy())
        departures, count = self._departures(column, prior), len(lidar)
        result = np.full(lidar.shape, np.nan)
        parts = (departures, kernel, prior, has_level)
        rows = (np.broadcast_to(one, (count, one.shape[1])) for one in parts)
        for row, (departure, weights, guess, levels) in enumerate(zip(*rows, strict=True)):
            guessed = np.interp(self.altitude, self.nodes, guess)
            own = np.interp(self.nodes, self.altitude, np.nan_to_num(lidar[row] - guessed), 0, 0)
            known = np.isfinite(departure)
            square = weights.reshape(-1, self.nodes.size)[:, levels]
            seen = guessed + square @ np.where(known, departure, own)[levels]
            result[row] = np.where(np.interp(self.altitude, self.nodes, known) == 1, seen, np.nan)
        return result

    def _departures(self, column: Column, prior: Array) -> Array:
        """From the prior, at the nodes. Finer structure is fitted, for picking would alias it."""
        departures = column.temperature(self.nodes[None]) - prior
        if isinstance(column, TableColumn) and self._is_as_coarse(column.levels[0]):
            return departures
        fine, to_fine, to_nodes = self._splines
        between = _bridged(fine, column.temperature(fine[None]) - prior @ to_fine.T)
        return np.where(np.isnan(departures), np.nan, between @ to_nodes.T)

    def _is_as_coarse(self, levels: Array) -> bool:
        inside = levels[(levels >= self.nodes[0]) & (levels <= self.nodes[-1])]
        return inside.size < 2 or bin_height(inside) > 0.75 * bin_height(self.nodes)


def _bridged(z: Array, rows: Array) -> Array:
    """Fill the NaN of each row in place: linearly between its values, and level beyond them."""
    for row in rows:
        if (known := np.isfinite(row)).any():
            row[:] = np.interp(z, z[known], row[known])
    return rows
