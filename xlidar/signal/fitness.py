"""Keep from a method the channels that cannot serve it, by their wavelength or polarization.

Where no channel is fit the call is refused. Otherwise the unfit ones become NaN with a flag, which
is also all that can be done where the wavelengths are lazy.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlidar.model.errors import LidarError, warn
from xlidar.model.flags import FLAG_DTYPE, Flag
from xlidar.model.instrument import coordinate_or, peek
from xlidar.model.light import ROTATIONAL_SHIFT, Light, is_cross, light_of
from xlidar.model.variables import attributes
from xlidar.uncertainty.noise import bits_of, flag_beside


@dataclass(frozen=True)
class Need:
    """The light that a method can use."""

    #: Completes "fernald needs ...".
    text: str
    lights: Collection[Light]
    takes_cross: bool = True


_ELASTIC = (Light.ELASTIC, Light.ELASTIC_OR_ROTATIONAL)
BACKSCATTER = Need("an elastic channel, total or parallel", _ELASTIC, takes_cross=False)
#: Clean air depolarizes alike at all heights, so a cross channel serves.
AIR = Need("an elastic or a nitrogen channel", (*_ELASTIC, Light.NITROGEN, Light.OXYGEN))
#: Headers often give these channels the wavelength of their laser.
_ROTATIONAL = (*_ELASTIC, Light.ROTATIONAL)
#: The Raman lines of air, and in cm-1 more than any of them is shifted.
_OF_AIR, _WIDEST_SHIFT = (Light.NITROGEN, Light.OXYGEN, Light.ROTATIONAL), 2600.0

_NAMES = {
    Light.ROTATIONAL: "rotational Raman",
    Light.NITROGEN: "nitrogen Raman",
    Light.OXYGEN: "oxygen Raman",
    Light.WATER_VAPOUR: "water-vapour Raman",
    Light.SHIFTED: "not the laser's line",
    Light.IMPOSSIBLE: "no wavelength of a lidar",
}
_OVERRIDE = (
    "If the header is wrong, correct it with .lidar.assign_instrument(): wavelength='532 nm', "
    "polarization='parallel', or, for the elastic line of an unusual laser, an "
    "emitted_wavelength equal to the wavelength."
)
#: In m: channels whose wavelengths are nearer than this see the same light.
_SAME = 0.75e-9


def unfit_for(data: xr.Dataset, purpose: str, need: Need) -> xr.Variable:
    """Which channels cannot serve. Refuses if that is all of them, and warns if some."""
    light = light_of(data)
    unfit = ~_among(light, need.lights)
    if not need.takes_cross:
        unfit = unfit | is_cross(data)
    if (known := peek(unfit)) is None:
        return unfit
    if known.any():
        cause = f"{purpose} needs {need.text}, unlike {_described(data, unfit)}."
        if not need.takes_cross and is_cross(data).any() and not _is_total(data).any():
            cause += " A parallel and a cross channel add up with .lidar.total_signal()."
        _tell(unfit, cause, "Select another channel.")
    if (doubtful := (light == Light.ELASTIC_OR_ROTATIONAL) & ~unfit).any():
        warn(
            f"{purpose} takes {_described(data, doubtful)} for the elastic line of an excimer "
            "laser. If it is rotational Raman light from 355 nm, the result is wrong. Say which, "
            "with .lidar.assign_instrument(emitted_wavelength='353 nm'), or '355 nm'."
        )
    return unfit


def blanked(signal: xr.Dataset, unfit: xr.Variable) -> xr.Dataset:
    """Counts without background, with NaN and a flag where they are unfit."""
    if _is_none(unfit):
        return signal
    counts = signal.variables["counts"]
    bit = unfit.astype(FLAG_DTYPE) * FLAG_DTYPE(Flag.CHANNELS_SWAPPED.value)
    flag = bits_of(flag_beside(signal, "counts")) | bit
    return signal.assign(
        counts=counts.where(~unfit).to_base_variable(),
        quality_flag=(flag.dims, flag.data, attributes("quality_flag")),
    )


def without_wavelength(data: xr.Dataset, unfit: xr.Variable) -> xr.Dataset:
    """The data for looking up cross-sections, which unfit channels may lack and do not need."""
    if _is_none(unfit) or "wavelength" not in data.coords:
        return data
    return data.assign_coords(wavelength=data.variables["wavelength"].where(~unfit))


def unfit_to_glue(low: xr.Dataset, high: xr.Dataset) -> xr.Variable:
    """Signals of two wavelengths are proportional only if both follow the density of the air."""
    follow = _among(light_of(low), AIR.lights) & _among(light_of(high), AIR.lights)
    unfit = _differ(low, high) & ~follow
    _tell_of_pair(unfit, "glue needs channels that see the same, or both the air", low, high)
    if (mixed := peek(is_cross(low) != is_cross(high))) is not None and mixed.any():
        warn(
            f"glue joins {_described(low)} and {_described(high)}, which are proportional in "
            "clean air only. The result is labelled cross-polarized, so that it serves for "
            f"density and not for aerosol. {_OVERRIDE}"
        )
    return unfit


def unfit_for_ratio(low: xr.Dataset, high: xr.Dataset, purpose: str) -> xr.Variable:
    """Two rotational Raman channels lie in the band of one laser."""
    apart = abs(1 / _wavelength(low) - 1 / _wavelength(high)) > 2 * 100 * ROTATIONAL_SHIFT
    unfit = apart | ~(_among(light_of(low), _ROTATIONAL) & _among(light_of(high), _ROTATIONAL))
    _tell_of_pair(unfit, f"{purpose} needs two rotational Raman channels of one laser", low, high)
    return unfit


def unfit_for_raman(elastic: xr.Dataset, raman: xr.Dataset, purpose: str) -> xr.Variable:
    """A total or parallel elastic channel, and a Raman line of air that its laser excites."""
    light = light_of(raman.assign_coords(emitted_wavelength=_wavelength(elastic)))
    shift = (1 / _wavelength(elastic) - 1 / _wavelength(raman)) / 100
    fits = _among(light, _OF_AIR) & (abs(shift) < _WIDEST_SHIFT)
    unfit = ~(fits & _among(light_of(elastic), _ELASTIC)) | is_cross(elastic)
    need = (
        f"{purpose} needs an elastic channel, total or parallel, and a nitrogen or rotational "
        "Raman channel of its laser, in that order"
    )
    _tell_of_pair(unfit, need, elastic, raman)
    return unfit


def unfit_to_add(parallel: xr.Dataset, cross: xr.Dataset, purpose: str) -> xr.Variable:
    """The two are of one wavelength, the first is not across, and neither is the total."""
    unfit = _differ(parallel, cross) | is_cross(parallel) | _is_total(parallel) | _is_total(cross)
    need = f"{purpose} needs a parallel and a cross channel of one wavelength, in that order"
    _tell_of_pair(unfit, need, parallel, cross)
    return unfit


def _among(light: xr.Variable, lights: Collection[Light]) -> xr.Variable:
    return light.copy(data=np.isin(light.data, [int(one) for one in lights]))


def _is_total(data: xr.Dataset) -> xr.Variable:
    return coordinate_or(data, "polarization", "") == "total"


def _is_none(unfit: xr.Variable) -> bool:
    return (known := peek(unfit)) is not None and not known.any()


def _wavelength(data: xr.Dataset) -> xr.Variable:
    wavelength = coordinate_or(data, "wavelength", np.nan)
    return wavelength.where(wavelength > 0)


def _differ(one: xr.Dataset, other: xr.Dataset) -> xr.Variable:
    return abs(_wavelength(one) - _wavelength(other)) > _SAME


def _tell_of_pair(unfit: xr.Variable, need: str, one: xr.Dataset, other: xr.Dataset) -> None:
    if (known := peek(unfit)) is not None and known.any():
        given = f"{_described(one, unfit)} and {_described(other, unfit)}"
        _tell(unfit, f"{need}, but was given {given}.", "Name another pair.")


def _tell(unfit: xr.Variable, cause: str, fix: str) -> None:
    if unfit.all():
        raise LidarError(f"{cause} {fix} {_OVERRIDE}")
    warn(
        f"{cause} Their results are NaN, flagged CHANNELS_SWAPPED. Leave them out, with .sel(). "
        f"{_OVERRIDE}"
    )


def _described(data: xr.Dataset, which: xr.Variable | None = None) -> str:
    """Each distinct channel among those picked, as in "'BT1' (532 nm, cross-polarized)"."""
    labels, polarizations = coordinate_or(data, "channel", ""), (is_cross(data), _is_total(data))
    facts = (labels, _wavelength(data), light_of(data), *polarizations)
    columns = [xr.Variable((), True) if which is None else which]
    columns += [fact if fact.chunks is None else xr.Variable((), 0) for fact in facts]
    sizes = {dim: size for column in columns for dim, size in column.sizes.items()}
    rows = zip(*(c.set_dims(sizes).values.ravel().tolist() for c in columns), strict=True)
    found = []
    for _, label, wavelength, light, cross, total in (row for row in rows if row[0]):
        said = [f"{wavelength * 1e9:g} nm" * (wavelength > 0), _NAMES.get(light)]
        said += ["cross-polarized" * cross, "both polarizations" * (total and light in _ELASTIC)]
        details = ", ".join(filter(None, said))
        name = repr(label) if label else "the channel"
        found.append(f"{name} ({details})" if details else name)
    return ", ".join(dict.fromkeys(found))
