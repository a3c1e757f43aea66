"""The simulated atmosphere: a background and waves, in hydrostatic balance."""

import datetime
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlidar.atmosphere.model import atmosphere
from xlidar.atmosphere.standard import BOTTOM, TOP, standard_density, standard_temperature
from xlidar.engine.operation import standardize
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.recognition import input_name
from xlidar.model.types import Array, Data
from xlidar.physics.constants import SPECIFIC_GAS_CONSTANT
from xlidar.physics.gravity import gravity
from xlidar.simulate.schedule import Night

#: For a Rayleigh lidar, here the air has the density of its model, and the signal level is stated.
ANCHOR = 40e3

_LARGEST_STEP = 100.0
_MODEL_ALTITUDE = np.arange(0, TOP + 1, 1e3)
_DAYS_IN_DECADE = 3652.5

#: The pressure perturbation of the waves averages to zero between the ground and here.
_BALANCE_TOP = 80e3


def cumulative(values: Array, step: float) -> Array:
    """The integral from the first point along the last axis, by trapezoids."""
    return np.asarray(step * (np.cumsum(values, axis=-1) - (values + values[..., :1]) / 2))


def single_profile(data: Data, name: str, argument: str) -> xr.Dataset:
    """A user's profile in our model, where the variable `name` has values."""
    profile = standardize(data)
    input_name(profile, argument, name)
    altitudes(profile)
    profile = profile.squeeze()
    if profile[name].dims != ("altitude",):
        raise LidarError(f"{argument} lies along {profile[name].dims}. Select one profile.")
    profile = profile.compute().dropna("altitude", subset=[name])
    values = profile[name].values
    if values.size < 2 or not np.isfinite(values).all() or values.min() < 0:
        raise LidarError(f"{argument} needs two values or more, none negative. Check its {name}.")
    return profile


@dataclass(frozen=True)
class Grid:
    """Evenly spaced altitudes, fine and high enough for the integrals, among them the bins."""

    altitude: Array
    step: float
    bins: slice

    @classmethod
    def around(cls, first: float, bin_height: float, bins: int) -> "Grid":
        """The grid that holds bins from the altitude `first` upward."""
        stride = int(np.ceil(bin_height / _LARGEST_STEP - 1e-9))
        step, end = bin_height / stride, (bins - 1) * stride + 1
        size = max(end, int((_BALANCE_TOP - first) / step) + 2)
        return cls(first + step * np.arange(size), step, slice(0, end, stride))

    def at(self, values: Array, altitude: float) -> Array:
        """Values interpolated to an altitude along their last axis, which keeps a length of one."""
        index, share = divmod(max(altitude - self.altitude[0], 0) / self.step, 1)
        below, above = values[..., [int(index)]], values[..., [int(index) + 1]]
        return np.asarray(below + share * (above - below))


@dataclass(frozen=True)
class Air:
    """The atmosphere over a station."""

    grid: Grid
    #: A model's name, or a profile from `single_profile`.
    source: str | xr.Dataset
    latitude: float
    longitude: float
    #: In kelvin per decade since `epoch`.
    trend: float
    epoch: datetime.date
    #: Where the undisturbed air has the density of its source.
    anchor: float

    def state(self, night: Night) -> tuple[Array, Array]:
        """Temperature and density on ``(time, grid)``; without waves, time has a length of one."""
        z = self.grid.altitude
        calm, anchor_density = self._background(night)
        anchor_pressure = anchor_density * SPECIFIC_GAS_CONSTANT * self.grid.at(calm, self.anchor)
        calm = calm + self.trend * (night.date - self.epoch).days / _DAYS_IN_DECADE
        if calm.min() <= 0:
            raise LidarError(f"The temperature falls to 0 K on {night.date}. Check the trend.")
        fall = gravity(self.latitude, z) / SPECIFIC_GAS_CONSTANT
        log_pressure = -cumulative(fall / calm, self.grid.step)
        log_pressure += np.log(anchor_pressure) - self.grid.at(log_pressure, self.anchor)
        temperature = calm[None]
        if night.waves:
            temperature = calm * (1 + sum(w.perturbation(night.seconds, z) for w in night.waves))
            change = -cumulative(fall / temperature - fall / calm, self.grid.step)
            # Fixing the pressure at one altitude would make the whole column pulse with the wave.
            weights = np.sin(np.pi * np.clip((z - z[0]) / (_BALANCE_TOP - z[0]), 0, 1)) ** 2
            mean = np.einsum("tz,z->t", change, weights / weights.sum())
            log_pressure = log_pressure + change - mean[:, None]
        return temperature, np.exp(log_pressure) / (SPECIFIC_GAS_CONSTANT * temperature)

    def _background(self, night: Night) -> tuple[Array, float]:
        """The undisturbed temperature on the grid, and the density at the anchor."""
        from scipy.interpolate import CubicSpline, PchipInterpolator

        z = self.grid.altitude
        if isinstance(self.source, xr.Dataset):
            profile, interpolator = self.source, PchipInterpolator  # measured kinks must not ring
        elif self.source == "ussa76":
            return standard_temperature(np.clip(z, BOTTOM, TOP)), float(
                standard_density(self.anchor)
            )
        else:
            profile, interpolator = self._model(self.source, night), CubicSpline  # type: ignore[assignment]
        nodes = profile.variables["altitude"].values
        curve = interpolator(nodes, profile.variables["air_temperature"].values)
        return curve(np.clip(z, nodes[0], nodes[-1])), _anchor_density(profile, self.anchor)

    def _model(self, name: str, night: Night) -> xr.Dataset:
        middle = night.times[night.offsets.size // 2]
        return atmosphere(
            name, _MODEL_ALTITUDE, time=middle, latitude=self.latitude, longitude=self.longitude
        ).squeeze()


def _densities(profile: xr.Dataset) -> tuple[Array, Array]:
    """The altitudes at which a profile gives a density or a pressure, and the density there."""
    fields = {name: variable.values for name, variable in profile.variables.items()}
    density = fields.get("air_density")
    if density is None and "air_pressure" in fields:
        density = fields["air_pressure"] / (SPECIFIC_GAS_CONSTANT * fields["air_temperature"])
    if density is None or density.ndim != 1:
        return np.empty(0), np.empty(0)
    return fields["altitude"][density > 0], density[density > 0]


def _anchor_density(profile: xr.Dataset, anchor: float) -> float:
    """The profile's own density at the anchor if it has one, else the standard's."""
    z, density = _densities(profile)
    if z.size and z[0] <= anchor <= z[-1]:
        return float(np.exp(np.interp(anchor, z, np.log(density))))
    return float(standard_density(anchor))


def nearest_with_pressure(source: str | xr.Dataset, altitude: float, grid: Grid) -> float:
    """The nearest level on the grid at which a profile has a pressure; else `altitude` itself."""
    z = np.empty(0) if isinstance(source, str) else _densities(source)[0]
    z = z[(z >= grid.altitude[0]) & (z < grid.altitude[-1])]
    return float(z[np.abs(z - altitude).argmin()] if z.size else max(altitude, grid.altitude[0]))
