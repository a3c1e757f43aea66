"""Recognise what a user's data variables hold, and give them our names and units."""

import re
from collections.abc import Hashable

import xarray as xr

from xlidar.model.errors import LidarError, warn
from xlidar.model.lookup import only
from xlidar.model.units import conversion, convert, pint_spelling
from xlidar.model.variables import FLAGS, REGISTERED, VARIABLES, attributes, parent_of, spec_of

_USUAL_NAMES = {
    "counts": r"(photon_?|raw_)?counts?",
    "range_corrected_signal": r"(?!.*(log|ln_))(rcs(_.*|\d.*)?|p_?r_?2|.*range_?corr.*)",
    "air_temperature": r"temp|temperature",
    "air_pressure": r"pres|press|pressure",
    "relative_density": r"rho|.*dens(ity)?",
}
DENSITIES = ("air_density", "number_density", "relative_density")
_TOLD_BY_UNITS = ("air_temperature", "air_pressure", "air_density", "number_density")

#: An attribute of a variable: the steps that made it, separated by blanks.
PROCESSING = "processing"


def with_known_variables(data: xr.Dataset) -> xr.Dataset:
    """Rename the data variables that we recognise, with their uncertainties, and convert to SI."""
    names = _our_names(data)
    if names:
        data = data.rename_vars(names)
    changed = {}
    for name in map(str, data.data_vars):
        spec, variable = spec_of(name), data.variables[name]
        if spec is None or spec.units is None:
            continue
        if variable.dtype.kind not in "fiu":
            raise LidarError(f"{name!r} holds {variable.dtype}, not numbers. Use astype(float).")
        if variable.attrs.get("units") == spec.units:
            continue
        parent = parent_of(name) or name
        if parent in ("relative_density", "range_corrected_signal") or _is_voltage(
            variable, parent
        ):
            converted = variable  # any scale will do
        elif parent == "counts" and _has_units(variable, "Hz"):
            raise LidarError(
                f"'counts' has units {variable.attrs['units']!r}, but photon noise follows from "
                "sums, not rates. Multiply the rate in Hz by the shots and by the time of one "
                "bin in seconds, and set the 'units' attribute to 'count'."
            )
        else:
            converted = convert(variable, spec.units, name, difference=spec.difference)
        changed[name] = xr.Variable(
            converted.dims, converted.data, {**converted.attrs, **attributes(name)}
        )
    if "counts" in changed and _is_voltage(data.variables["counts"], "counts"):
        data = data.assign_coords(detection=((), "analog", attributes("detection")))
    return data.assign(changed) if changed else data


def _has_units(variable: xr.Variable, units: str) -> bool:
    if is_in_counts(variable):  # which spares the half second that pint takes to start
        return units == "1"
    return "units" in variable.attrs and conversion(str(variable.attrs["units"]), units) is not None


def is_in_counts(variable: xr.Variable) -> bool:
    """Whether the units say photons. To pint these are a plain number, as a ratio is."""
    return pint_spelling(str(variable.attrs.get("units", ""))) == "count"


def _is_voltage(variable: xr.Variable, name: str) -> bool:
    return name == "counts" and _has_units(variable, "V")


def _our_names(data: xr.Dataset) -> dict[Hashable, str]:
    """New names for the variables that have none of ours, or that say density and are relative."""
    variables = {str(name): data.variables[name] for name in data.data_vars}
    for name, variable in variables.items():
        if REGISTERED in variable.attrs and spec_of(name) is None:
            described = (variable.attrs.get(key) for key in ("long_name", "units", "standard_name"))
            call = ", ".join(map(repr, (name, *filter(None, described))))
            raise LidarError(
                f"{name!r} was made by an extension that is not loaded. Import that, or call "
                f"xlidar.extend.register_variable({call})."
            )
    companions = {name: companions_of(name, variables) for name in variables}
    ancillary = {companion for found in companions.values() for companion in found}
    profiles = [
        name
        for name, variable in variables.items()
        if "altitude" in variable.dims and name not in ancillary and name != "quality_flag"
    ]
    claims: dict[str, dict[int, list[str]]] = {}
    for name in profiles:
        if claim := _claim(name, variables[name], alone=len(profiles) == 1):
            claims.setdefault(claim[0], {}).setdefault(claim[1], []).append(name)
    names: dict[Hashable, str] = {}
    for ours, ranked in claims.items():
        theirs = only(ranked[min(ranked)], ours, "Drop the others, with drop_vars().")
        if theirs is not None:
            names[theirs] = ours
            names |= {old: f"{ours}_{role}" for old, role in companions[theirs].items()}
    return {old: new for old, new in names.items() if old != new and new not in variables}


def _claim(name: str, variable: xr.Variable, *, alone: bool) -> tuple[str, int] | None:
    """What a variable seems to hold, and the rank of the evidence: 0 is the best."""
    standard_name = variable.attrs.get("standard_name")
    usual = [ours for ours, rule in _USUAL_NAMES.items() if re.fullmatch(rule, name.lower())]
    by_units = [ours for ours in _TOLD_BY_UNITS if _has_units(variable, str(VARIABLES[ours].units))]
    if spec_of(name) is not None and len(name) > 1:  # a profile called "a" is no Raman constant
        ours, rank = name, 0
    elif standard_name in _TOLD_BY_UNITS:
        ours, rank = standard_name, 1
    elif standard_name is not None:
        return None
    elif usual:
        ours, rank = usual[0], 2
    elif alone:
        ours, rank = (*by_units, "counts")[0], 3
    else:
        return None
    if ours in DENSITIES and name != "relative_density":
        # A density is absolute only if its units say so.
        if "units" not in variable.attrs or _has_units(variable, "1"):
            ours = "relative_density"
            if is_in_counts(variable) or variable.dtype.kind in "iu":
                warn(
                    f"{name!r} looks like counts, but by its name it is taken for a density, with "
                    "no correction for background or range. If it is counts, name it 'counts'."
                )
        elif by_units and by_units[0] in DENSITIES:
            ours = by_units[0]
    return ours, rank


def companions_of(name: str, variables: dict[str, xr.Variable]) -> dict[str, str]:
    """The companions of a variable, each with its role."""
    found = {o: o.removeprefix(f"{name}_") for o in variables if parent_of(o) == name}
    if found:
        return found
    listed = str(variables[name].attrs.get("ancillary_variables", "")).split()
    for other in (*listed, f"{name}_err", f"{name}_error"):
        if other in variables and parent_of(other) is None:
            described = f"{other} {variables[other].attrs.get('standard_name', '')}"
            if re.search(r"err|uncert", described):
                return {other: "uncertainty"}
    return {}


def input_name(data: xr.Dataset, purpose: str, *accepted: str) -> str:
    """The first of the `accepted` variables that the data hold."""
    for name in accepted:
        if name not in data.data_vars:
            continue
        if name != "counts" and "counts" in data.data_vars and not steps_of(data, name):
            raise LidarError(
                f"The counts and the {name} beside them could each be the input of {purpose}. "
                f"Drop the one that is not, as in data.drop_vars({name!r})."
            )
        return name
    raise LidarError(
        f"{purpose} needs {' or '.join(map(repr, accepted))}, but the data hold "
        f"{', '.join(map(repr, data.data_vars)) or 'no variables'}. {_advice(data, accepted)}"
    )


def _advice(data: xr.Dataset, accepted: tuple[str, ...]) -> str:
    """Only a variable that we do not know may be what is wanted under another name."""
    if "range_corrected_signal" in data.data_vars and accepted == ("counts",):
        return (
            "A range-corrected signal has lost its background and may have any scale, so it tells "
            "neither how many photons came nor at what rate. Call it on the recorded counts."
        )
    unknown = [
        str(name)
        for name, variable in data.data_vars.variables.items()
        if spec_of(str(name)) is None and name not in FLAGS and "altitude" in variable.dims
    ]
    if not unknown:
        return "Call it on the data of an earlier step, which hold that."
    others = [name for name in accepted if name != "counts"]
    advice = (
        f"If they are signals of the lidar, say so: .lidar.assign_instrument(channels={unknown})."
    )
    if others:
        advice += f" If one has been retrieved, give it its name: {' or '.join(map(repr, others))}."
    return advice


def steps_of(data: xr.Dataset, name: str) -> list[str]:
    """The steps that a variable has been through."""
    return str(data.variables[name].attrs.get(PROCESSING, "")).split()


def refuse_after(data: xr.Dataset, name: str, step: str, *earlier: str) -> None:
    """Refuse a step that has been applied, or that would be wrong after an `earlier` one."""
    done = steps_of(data, name)
    if step in done:
        raise LidarError(f"{step} has already been applied to these data. Leave this call out.")
    for other in earlier:
        if other in done:
            raise LidarError(f"{step} gives wrong results after {other}. Call it before {other}.")
