"""Which column of a sonde table holds what, and in which units."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from xlidar.io.files.cells import Heading, heading
from xlidar.io.files.errors import BadFileError
from xlidar.io.references.sondes.sounding import ZERO_CELSIUS, rough_altitude, thickness
from xlidar.model.types import Array

_DATUM = r"( ?(a?msl|asl|agl|above .*))?"
_ANGLE = r"( (in )?(rad(ians?)?|deg(rees?)? ?(north|east|south|west|[nesw])?|[nesw]))?"
#: The names of each quantity, the more telling ones first.
NAMES = {
    "temperature": (
        r"(air ?|dry bulb )?(temp|temperature?|temperatura)|tdry|t ?air|tem|(大气|空气)?温度|气温",
        r"t|ta|tt|tk|tc",
    ),
    "pressure": (
        r"(air ?|atmospheric )?(pres|press|pressure)|(luft)?druck|pression|prs hwc|大?气压力?|压强",
        r"p|pp|prs",
    ),
    "altitude": (
        rf"(geometric |gps ?)?(alt|altitude){_DATUM}|geometric height|海拔(高度)?",
        r"heightmsl",
        rf"(gps ?)?(height|hght|hgt){_DATUM}|geopot(ential)?( ?(height|altitude))?|gph|gpm"
        r"|h(ö|oe)he|altura|(位势)?高度",
        rf"[zh]{_DATUM}",
    ),
    "time": (r"(launch |release )?(date ?)?time( ?stamp)?( ?utc)?|(观测|施放)?时间",),
    "latitude": (rf"(lat|latitude){_ANGLE}|纬度|[北南]纬",),
    "longitude": (rf"(lon|long|longitude){_ANGLE}|经度|[东西]经",),
    "site": (r"station ?id|区?站号", r"station id d|station( name| number)?|site|站名"),
}
#: Scale and offset to SI units.
UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "temperature": {"K": (1, 0), "degC": (1, ZERO_CELSIUS), "degF": (5 / 9, 459.67 * 5 / 9)},
    "pressure": {"hPa": (100, 0), "Pa": (1, 0), "kPa": (1000, 0)},
    "altitude": {"m": (1, 0), "km": (1000, 0), "ft": (0.3048, 0)},
}


def candidates(headings: Sequence[Heading], quantity: str, named: Mapping[str, str]) -> list[int]:
    """The columns with the best claim to a quantity; the user's `named` choice goes first."""
    if quantity in named:
        exact = [i for i, one in enumerate(headings) if one.text == named[quantity]]
        wanted = heading(named[quantity]).name
        return exact or [i for i, one in enumerate(headings) if one.name == wanted]
    for rule in NAMES[quantity]:
        if found := [i for i, one in enumerate(headings) if re.fullmatch(rule, one.name)]:
            return found
    return []


def in_units(values: Array, quantity: str, units: str) -> Array:
    """Values in SI units."""
    scale, offset = UNITS[quantity][units]
    return values * scale + offset


def possible_units(quantity: str, values: Array, known: Mapping[str, Array]) -> list[str]:
    """The units in which the values are those of a sounding, given the columns already `known`."""
    return [
        units
        for units in UNITS[quantity]
        if _FITS[quantity](in_units(values, quantity, units), known)
    ]


def _fits_temperature(kelvin: Array, known: Mapping[str, Array]) -> bool:
    return bool(150 < np.nanmedian(kelvin) < 335)


def _fits_altitude(metres: Array, known: Mapping[str, Array]) -> bool:
    """The depth of a layer follows from the ratio of its pressures, whatever their units."""
    temperature, pressure = known["temperature"], known["raw pressure"]
    full = np.flatnonzero(np.isfinite(metres + temperature) & (pressure > 0))
    full = full[np.argsort(metres[full])]
    depth = thickness(pressure[full], temperature[full]).sum()
    if depth > 50:
        return bool(0.7 < np.ptp(metres[full]) / depth < 1.4)
    # Without pressures: no profile ends above 150 km, or has 3 K of change within 150 m.
    lowest_top = 150 if np.nanmax(temperature) - np.nanmin(temperature) > 3 else 0
    return bool(lowest_top < np.nanmax(metres) <= 150e3)


def _fits_pressure(pascals: Array, known: Mapping[str, Array]) -> bool:
    offsets = rough_altitude(pascals) - known["altitude"]
    if np.isfinite(offsets).any():
        return bool(abs(np.nanmedian(offsets)) < 7e3)
    return bool(50e3 < np.nanmax(pascals) < 110e3)


_FITS = {"temperature": _fits_temperature, "altitude": _fits_altitude, "pressure": _fits_pressure}


def only(found: Sequence[int], headings: Sequence[Heading], quantity: str) -> int:
    """The one column among the candidates."""
    if len(found) > 1:
        texts = [headings[index].text for index in found]
        raise BadFileError(
            f"has several columns for the {quantity}, {texts}. "
            f"Choose one, as in columns={{{quantity!r}: {texts[0]!r}}}"
        )
    return found[0]
