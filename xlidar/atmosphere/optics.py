"""What clean air does to the beam: molecular scattering and ozone absorption."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.columns import OzoneColumn
from xlidar.atmosphere.reference import resolve_ozone
from xlidar.model import arguments as kinds
from xlidar.model.errors import LidarError
from xlidar.model.instrument import peek, spread
from xlidar.model.packed import Packed
from xlidar.model.types import Array, Physical
from xlidar.numerics.running import cumulative_trapezoid
from xlidar.physics import ozone as absorption
from xlidar.physics import scattering
from xlidar.physics.constants import MOLECULE_MASS

#: Where sodium atoms outshine the air at 589 nm.
SODIUM_LAYER = (80e3, 110e3)


#: Vibrational Raman lines of nitrogen, and the laser lines that excite them.
_RAMAN_LINES = {332e-9: 308e-9, 387e-9: 355e-9, 607e-9: 532e-9}


def in_sodium_layer(wavelength: Array, altitude: Array) -> Array:
    """Whether a bin at this wavelength holds resonance scattering from sodium."""
    inside = (altitude >= SODIUM_LAYER[0]) & (altitude <= SODIUM_LAYER[1])
    return (np.abs(wavelength - 589.3e-9) < 1e-9) & inside


@dataclass(frozen=True)
class Optics:
    """The optical properties of air for the profiles of a kernel."""

    wavelength: Array
    #: Molecular extinction for each unit of mass density; 0 where it is to be left out.
    mass_extinction: Array
    ozone_cross_section: Array
    ozone: OzoneColumn

    def ozone_depth(self, altitude: Array, distance: Array) -> Array:
        """The optical depth of ozone along the beam, from the first bin to each."""
        column = cumulative_trapezoid(self.ozone.number_density(altitude[None]), distance)
        return self.ozone_cross_section * column


WITHOUT_OZONE = "If ozone hardly absorbs there, leave it out with ozone=None."


def resolve_optics(
    data: xr.Dataset,
    *,
    extinction: bool,
    ozone: Any,
    rayleigh_cross_section: Physical = None,
    ozone_cross_section: Physical = None,
    fix: str = WITHOUT_OZONE,
    laser: xr.Variable | None = None,
) -> tuple[Packed, dict[str, Any]]:
    """The input that gives a kernel its `Optics`, and what the history says of them.

    `fix` is what the caller's user can do at a wavelength with no known ozone cross-section.
    `laser` is the wavelength on the way up, where that is known.
    """
    profile = resolve_ozone(ozone, data)
    parts = {"wavelength": data.variables.get("wavelength", xr.Variable((), np.nan))}
    record: dict[str, Any] = {"extinction": bool(extinction), "ozone": profile and profile.label}
    for name, wanted, value in (
        ("rayleigh_cross_section", extinction, rayleigh_cross_section),
        ("ozone_cross_section", profile is not None, ozone_cross_section),
    ):
        if not wanted:
            parts[name] = xr.Variable((), 0.0)
        elif value is not None:
            parts[name] = record[name] = spread(data, value, kinds.AREA, name, along="channel")
    if "ozone_cross_section" not in parts and (known := peek(parts["wavelength"])) is not None:
        _tabulated_ozone_cross_section(known, fix)
    parts |= profile.column.parts if profile else {}
    parts |= {} if laser is None else {"laser": laser}
    return Packed(functools.partial(_build, fix), parts), record


def _tabulated_ozone_cross_section(wavelength: Array, fix: str) -> Array:
    section = absorption.ozone_cross_section(wavelength)
    unknown = np.isnan(section) & ~np.isnan(wavelength)
    if unknown.any():
        raise LidarError(
            f"xlidar has no ozone cross-section at {wavelength[unknown].flat[0] * 1e9:g} nm. {fix}"
        )
    return section


def _build(
    fix: str,
    wavelength: Array,
    rayleigh_cross_section: Array | None = None,
    ozone_cross_section: Array | None = None,
    laser: Array | None = None,
    **ozone: Array,
) -> Optics:
    # The light goes up at the laser's wavelength, which for a Raman channel is another.
    if laser is None:
        laser = wavelength
        for line, exciting in _RAMAN_LINES.items():
            laser = np.where(np.abs(wavelength - line) < 1.5e-9, exciting, laser)
    both_ways = np.stack(np.broadcast_arrays(laser, wavelength))
    if rayleigh_cross_section is None:
        rayleigh_cross_section = scattering.rayleigh_cross_section(both_ways).mean(axis=0)
    if ozone_cross_section is None:
        ozone_cross_section = _tabulated_ozone_cross_section(both_ways, fix).mean(axis=0)
    mass_extinction = rayleigh_cross_section / MOLECULE_MASS
    return Optics(wavelength, mass_extinction, ozone_cross_section, OzoneColumn(**ozone))
