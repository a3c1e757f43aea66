"""The echo that air without aerosol would give, and what all aerosol retrievals start from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.columns import Column, continued
from xlidar.atmosphere.optics import Optics, resolve_optics
from xlidar.atmosphere.reference import Reference, resolve
from xlidar.model.instrument import require
from xlidar.model.packed import Packed
from xlidar.model.recognition import input_name
from xlidar.model.types import Array
from xlidar.numerics.running import cumulative_trapezoid
from xlidar.physics.scattering import molecular_lidar_ratio
from xlidar.signal.fitness import BACKSCATTER, blanked, unfit_for, without_wavelength
from xlidar.signal.range_correction import SIGNALS
from xlidar.signal.subtract_background import without_background
from xlidar.uncertainty.noise import pack

#: Steps in which the air between the lidar and its first bin is summed.
_STEPS = 64


def prepared(
    data: xr.Dataset, purpose: str, ref: Any, ozone: Any, *needed: str
) -> tuple[xr.Dataset, Reference, dict[str, xr.Variable | Packed], dict[str, Any]]:
    """The signal, its reference, the kernel's common inputs, and their history."""
    input_name(data, purpose, *SIGNALS)
    require(data, purpose, "wavelength", "range", *needed)
    unfit = unfit_for(data, purpose, BACKSCATTER)
    reference = resolve(ref, data, "ref", "air_density")
    optics, described = resolve_optics(
        without_wavelength(data, unfit), extinction=True, ozone=ozone
    )
    # A sonde tells the shape of the echo that a short record still has at its far end.
    is_profile = isinstance(ref, xr.Dataset | xr.DataArray)
    signal = blanked(without_background(data, purpose, ref if is_profile else "ussa76"), unfit)
    inputs = {"signal": pack(signal, "counts"), "optics": optics, "air": reference.column}
    record = {"ref": reference.label, "ozone": described["ozone"]}
    return signal, reference, {**inputs, "distance": signal.variables["range"]}, record


@dataclass(frozen=True)
class CleanAir:
    """Molecules and ozone along the beam, on ``(profiles or 1, bins)``."""

    distance: Array
    #: The cosine of the zenith angle.
    cosine: Array
    backscatter: Array
    lidar_ratio: Array
    #: Optical depths from the lidar to each bin.
    air_depth: Array
    ozone_depth: Array

    @classmethod
    def of(cls, z: Array, distance: Array, optics: Optics, column: Column) -> "CleanAir":
        """For bins at these altitudes and ranges."""
        cosine = (z[-1] - z[0]) / (distance[:, -1:] - distance[:, :1])
        before = distance[:, :1] * np.linspace(0, 1, _STEPS, endpoint=False)
        lowest = z[0] - (distance[:, :1] - before) * cosine
        path = np.c_[before, distance]
        altitude = np.c_[lowest, np.broadcast_to(z, distance.shape)]
        extinction = optics.mass_extinction * continued(column.density(altitude), altitude)
        ozone = optics.ozone_cross_section * optics.ozone.number_density(altitude)
        depths = [cumulative_trapezoid(values, path)[:, _STEPS:] for values in (extinction, ozone)]
        ratio = molecular_lidar_ratio(optics.wavelength)
        return cls(distance, cosine, extinction[:, _STEPS:] / ratio, ratio, *depths)

    def cropped(self, bins: slice) -> "CleanAir":
        """The air in a range of bins."""
        along = ("distance", "backscatter", "air_depth", "ozone_depth")
        return replace(self, **{name: getattr(self, name)[:, bins] for name in along})

    @property
    def correction(self) -> Array:
        """The factor that corrects a signal for range and for ozone's absorption."""
        return self.distance**2 * np.exp(2 * self.ozone_depth)

    @property
    def echo(self) -> Array:
        """The range-corrected signal of a lidar whose constant is 1."""
        return self.backscatter * np.exp(-2 * (self.air_depth + self.ozone_depth))
