"""What light a channel receives, as far as its wavelengths and its polarization tell."""

import enum
import functools
import re

import numpy as np
import xarray as xr

from xlidar.model.arguments import WAVELENGTH
from xlidar.model.instrument import coordinate_or
from xlidar.model.types import Array


class Light(enum.IntEnum):
    """What has scattered the light. A channel of which nothing is known is taken as elastic."""

    ELASTIC = 0
    #: 353 nm, which is a line of excimer lasers and in the rotational band of 355 nm.
    ELASTIC_OR_ROTATIONAL = 1
    ROTATIONAL = 2
    NITROGEN = 3
    OXYGEN = 4
    WATER_VAPOUR = 5
    #: Shifted from the laser's line by none of these, as fluorescence is.
    SHIFTED = 6
    IMPOSSIBLE = 7


#: In m: wavelengths that are nearer than this are of one laser line.
SAME_LINE = 3e-9
#: In nm: the harmonics of Nd:YAG, and the lines of Nd:YLF, which lie in their rotational bands.
_YAG, _YLF = (354.7, 532.07, 1064.15), (526.5, 1047.0, 1053.0)
#: In cm-1: within the first of its laser a line is elastic, and within the second rotational.
_ELASTIC_SHIFT, ROTATIONAL_SHIFT = 25.0, 200.0
#: The vibrational shift in cm-1, and the lasers, in nm, that are assumed where none is given.
#: Lines that are also those of lasers, as 277, 347 and 828 nm are, need the laser to be told.
_VIBRATIONS = {
    Light.NITROGEN: (2331.0, (266.04, 308.0, 351.1, 353.2, 354.7, 532.07)),
    Light.OXYGEN: (1556.0, (354.7, 532.07)),
    Light.WATER_VAPOUR: (3652.0, (266.04, 351.1, 354.7, 532.07)),
}
#: In nm: how far a label may be from a vibrational line, and how much further if the laser's
#: wavelength is a label too.
_ROUNDING, _LASERS_ROUNDING = 1.0, 1.0

#: Licel's "s" is for senkrecht.
_CROSS = re.compile(r"s|x|⊥|s[-_ ]?pol.*|(cross|perp|senkrecht|ortho).*")


def light_of(data: xr.Dataset) -> xr.Variable:
    """The `Light` of each channel; lazy if the wavelengths are."""
    wavelengths = (coordinate_or(data, n, np.nan) for n in ("wavelength", "emitted_wavelength"))
    light: xr.Variable = xr.apply_ufunc(
        _lights, *wavelengths, dask="parallelized", output_dtypes=[np.int8], keep_attrs=False
    )
    return light


def is_cross(data: xr.Dataset) -> xr.Variable:
    """Whether each channel is labelled as polarized across the laser; lazy if the labels are."""
    label = coordinate_or(data, "polarization", "")
    cross: xr.Variable = xr.apply_ufunc(
        _are_cross, label, dask="parallelized", output_dtypes=[bool], keep_attrs=False
    )
    return cross


def _are_cross(labels: Array) -> Array:
    distinct, places = np.unique(np.asarray(labels).astype(str), return_inverse=True)
    found = [_CROSS.fullmatch(label.strip(" .").lower()) is not None for label in distinct]
    return np.array(found, bool)[places].reshape(np.shape(labels))


def _lights(received: Array, emitted: Array) -> Array:
    # Rounding undoes that of the conversion to metres, also in single precision.
    both = (np.round(np.nan_to_num(np.asarray(v, float)) * 1e9, 3) for v in (received, emitted))
    return np.asarray(np.vectorize(_light, otypes=[np.int8])(*both))


@functools.lru_cache(maxsize=256)
def _light(received: float, emitted: float) -> Light:
    """For wavelengths in nm, which are 0 if unknown."""
    if not received:
        return Light.ELASTIC
    if not WAVELENGTH.limits[0] <= received / 1e9 <= WAVELENGTH.limits[1]:
        return Light.IMPOSSIBLE
    assumed = _by_usual_lasers(received)
    if emitted <= 0:
        return Light.ELASTIC if assumed is None else assumed
    if _is_line(received, emitted):
        return Light.ELASTIC
    if abs(_shift(received, emitted)) < ROTATIONAL_SHIFT:
        return Light.ROTATIONAL
    for light, (shift, _) in _VIBRATIONS.items():
        if abs(received - _shifted(emitted, shift)) < _ROUNDING + _LASERS_ROUNDING:
            return light
    # One laser's wavelength may have been given for the channels of all its harmonics.
    return Light.SHIFTED if assumed is None else assumed


def _by_usual_lasers(received: float) -> Light | None:
    if any(_is_line(received, laser) for laser in (*_YAG, *_YLF)):
        return Light.ELASTIC
    if 352.9 <= received <= 353.3:
        return Light.ELASTIC_OR_ROTATIONAL
    if any(abs(_shift(received, laser)) < ROTATIONAL_SHIFT for laser in _YAG):
        return Light.ROTATIONAL
    for light, (shift, lasers) in _VIBRATIONS.items():
        if any(abs(received - _shifted(laser, shift)) < _ROUNDING for laser in lasers):
            return light
    return None


def _is_line(received: float, laser: float) -> bool:
    """Whether two wavelengths are one, of which either may have lost its decimals."""
    cut = received == int(laser) or laser == int(received)
    return cut or abs(_shift(received, laser)) < _ELASTIC_SHIFT


def _shift(received: float, laser: float) -> float:
    return 1e7 / laser - 1e7 / received


def _shifted(laser: float, shift: float) -> float:
    return 1e7 / max(1e7 / laser - shift, 1.0)
