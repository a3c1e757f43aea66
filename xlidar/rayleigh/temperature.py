"""Temperature from density, by hydrostatic integration."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.reference import resolve
from xlidar.atmosphere.sampling import MAX_DISTANCE, MAX_TIME, coincident
from xlidar.engine.blocks import map_profiles
from xlidar.engine.chains import Step, chained
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import all_in_si, in_si, refuse_unknown, span
from xlidar.model.axes import altitudes, bin_height
from xlidar.model.errors import LidarError
from xlidar.model.instrument import peek, spread
from xlidar.model.packed import Output, Packed
from xlidar.model.recognition import input_name, refuse_after
from xlidar.model.types import Array, Physical
from xlidar.model.variables import parent_of
from xlidar.physics.constants import MOLAR_MASS, MOLECULE_MASS
from xlidar.rayleigh import agreement, hydrostatic
from xlidar.rayleigh.density import density, mass_density
from xlidar.rayleigh.seeding import Settings
from xlidar.rayleigh.weight import MOLAR_MASS_UNCERTAINTY, latitude_for_gravity
from xlidar.signal.range_correction import SIGNALS
from xlidar.uncertainty.budget import budget_outputs, stacked
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import profile_outputs


@operation
def temperature(
    data: xr.Dataset,
    /,
    seed: Any = None,
    *,
    seed_altitude: Physical = None,
    seed_uncertainty: Physical = "15 K",
    seed_window: Physical = "3 km",
    max_relative_error: Physical = 0.05,
    seed_offset: Physical = "8 km",
    max_seed_altitude: Physical = "100 km",
    max_gap: Physical = "2 km",
    molar_mass: Physical = MOLAR_MASS,
    molar_mass_uncertainty: Physical = MOLAR_MASS_UNCERTAINTY,
    gravity_uncertainty: Physical = None,
    budget: bool = False,
    agree_with: Any = None,
    max_difference: Physical = "10 K",
    seed_step: Physical = "1 km",
    max_lowering: Physical = "15 km",
    max_distance: Physical = MAX_DISTANCE,
    max_time: Physical = MAX_TIME,
    **density_options: Any,
) -> xr.Dataset:
    """Temperature from counts or density (Hauchecorne and Chanin 1980; Gong et al. 2023).

    ``T(z) = [rho(zs) T(zs) + (M / R) integral of rho g from z to zs] / rho(z)``, where zs is
    the seed altitude. The air must be in hydrostatic balance and free of aerosol, unless a
    `backscatter_ratio` is given. The input is counts, the result of `density`, or anyone's absolute
    or relative density; if that has no uncertainty, its noise is estimated from its scatter.

    Parameters
    ----------
    seed
        A model's name, a profile, or a temperature that holds at `seed_altitude`. By default
        NRLMSISE-00 where time and place are known, else the 1976 standard.
    seed_altitude
        One altitude, or one for each profile. By default `seed_offset` above the altitude at
        which a profile's noise reaches `max_relative_error`, as far as the signal, the data,
        the seed and `max_seed_altitude` allow. ``"under_cloud"`` is the default, but beneath any
        layer in the mesosphere, such as a noctilucent cloud.
    seed_uncertainty
        The standard uncertainty of the seed temperature.
    seed_window
        The depth over which the density at the seed is averaged; 0 takes its bin as measured.
    max_relative_error
        The profile ends where its combined uncertainty, the seed's included, reaches this
        fraction. None keeps all that lies below the seed.
    seed_offset, max_seed_altitude
        These place the seed, unless `seed_altitude` gives an altitude.
    max_gap
        The integral bridges missing bins up to this depth. Below a deeper gap there is no result.
    molar_mass
        Of air, taken as the same at all altitudes, which holds up to about 90 km.
    molar_mass_uncertainty, gravity_uncertainty
        Relative standard uncertainties. That of gravity is by default 0.02 %, or 0.19 % if the
        latitude is not known.
    budget
        Also give `air_temperature_budget`, the uncertainty by source.
    agree_with, max_difference, seed_step, max_lowering, max_distance, max_time
        `agree_with` is satellite profiles, a sonde or a model. The seed is lowered by `seed_step`
        at a time, by `max_lowering` at most, until the temperature, averaged over 2 km, is
        everywhere within `max_difference`, and twice its noise, of the profile that `compare`
        pairs it with by `max_distance` and `max_time`. The top comes down with it. If it never
        agrees, or has no partner, the first seed stays and a flag is set.
    **density_options
        Passed to `density` if the input is counts or a relative density.

    Returns
    -------
    xarray.Dataset
        `air_temperature` and `air_pressure`, with uncertainties and flag; `seed_altitude`,
        `top_altitude` and the density's `reference_altitude` for each profile. All that lies in
        or under a thin layer is flagged `CLOUD`.

    References
    ----------
    - Hauchecorne and Chanin (1980), Geophys. Res. Lett. 7, 565.
    - Gong et al. (2023), Acta Optica Sinica 43, doi:10.3788/AOS230524.
    - Leblanc et al. (2016), Atmos. Meas. Tech. 9, 4079: the NDACC uncertainty budget.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h")
    >>> result = raw.lidar.integrate("night", altitude="1 km").lidar.temperature()
    >>> level = result.sel(altitude=40e3, method="nearest").squeeze()
    >>> print(f"{level.air_temperature:.1f} +- {level.air_temperature_uncertainty:.1f} K")
    252.3 +- 0.3 K
    """
    data, first = _as_mass_density(data, density_options)
    altitude = altitudes(data)
    under_cloud = isinstance(seed_altitude, str) and seed_altitude == "under_cloud"
    at = (
        None
        if seed_altitude is None or under_cloud
        else _seed_altitude(data, seed_altitude, altitude)
    )
    reference = resolve(seed, data, "seed", "air_temperature", at=at, at_argument="seed_altitude")
    needed = altitude if at is None or peek(at) is None else at.values
    reference.check_covers(np.nanmin(needed), np.nanmax(needed), "seed", "seed_altitude")
    latitude, usual_uncertainty = latitude_for_gravity(data)
    if gravity_uncertainty is None:
        gravity_uncertainty = usual_uncertainty
    numbers = all_in_si(
        seed_uncertainty=(seed_uncertainty, kinds.TEMPERATURE_DIFFERENCE),
        seed_window=(0 if seed_window is None else seed_window, kinds.DEPTH),
        seed_offset=(seed_offset, kinds.DEPTH),
        max_gap=(max_gap, kinds.DEPTH),
        molar_mass=(molar_mass, kinds.MOLAR_MASS),
        molar_mass_uncertainty=(molar_mass_uncertainty, kinds.FRACTION),
        gravity_uncertainty=(gravity_uncertainty, kinds.FRACTION),
    )
    _refuse_dropped_bins(altitude, numbers["max_gap"])
    unlimited = max_relative_error is None or max_relative_error == np.inf
    limit = np.inf if unlimited else in_si(max_relative_error, kinds.NUMBER, "max_relative_error")
    ceiling = in_si(max_seed_altitude, kinds.ALTITUDE, "max_seed_altitude")
    settings = Settings(
        altitude,
        seed_ceiling=min(ceiling + numbers["seed_window"] / 2, reference.covers[1]),
        max_relative_error=limit,
        under_cloud=under_cloud,
        budget=budget,
        **numbers,
    )
    inputs: dict[str, xr.Variable | Packed] = {
        "density": pack(data, "air_density"),
        "latitude": latitude,
        "seed": reference.column,
    }
    outputs = {
        **profile_outputs("air_temperature", noise=True),
        **profile_outputs("air_pressure", noise=True),
        **dict.fromkeys(("seed_altitude", "top_altitude"), Output(())),
        **(budget_outputs("air_temperature", sources_of(data, "air_density")) if budget else {}),
    }
    kernel, lowering = functools.partial(hydrostatic.retrieve, settings), {}
    if agree_with is not None:
        reach = (
            in_si(max_distance, kinds.DISTANCE, "max_distance"),
            in_si(max_time, kinds.DURATION, "max_time"),
        )
        judge, _ = coincident(agree_with, data, "agree_with", "air_temperature", *reach)
        steps = agreement.Agreement(
            in_si(max_difference, kinds.TEMPERATURE_DIFFERENCE, "max_difference"),
            max(in_si(seed_step, kinds.DEPTH, "seed_step"), bin_height(altitude)),
            in_si(max_lowering, kinds.DEPTH, "max_lowering"),
        )
        kernel = functools.partial(agreement.retrieve, settings, steps)
        inputs["reference"], lowering = judge.column, {"agree_with": judge.label, **vars(steps)}
    step = Step(kernel, inputs if at is None else {**inputs, "seed_altitude": at}, outputs)
    kept = [name for name in ("reference_altitude",) if name in data.data_vars]
    fields = map_profiles(*(step if first is None else chained(first, data, step, kept)))
    fields |= {name: data.variables[name] for name in kept if name not in fields}
    coords = stacked(fields, "air_temperature")
    parameters = {
        "seed": reference.label,
        "seed_altitude": seed_altitude or "from the noise" if at is None else at,
        "max_relative_error": limit,
        "max_seed_altitude": ceiling,
        **numbers,
        **lowering,
    }
    return product(data, "air_density", "temperature", fields, coords=coords, parameters=parameters)


def _as_mass_density(data: xr.Dataset, options: dict[str, Any]) -> tuple[xr.Dataset, Step | None]:
    """The density; or only its outline, and the step that gives it."""
    if "air_temperature" in data.data_vars:
        refuse_after(data, "air_temperature", "temperature")
    accepted = ("air_density", "number_density", "relative_density", *SIGNALS)
    name = input_name(data, "temperature", *accepted)
    refuse_unknown(options, density, "temperature")
    if name in SIGNALS:
        return mass_density(data, **options)
    if name == "relative_density":
        return mass_density(data, bottom=options.pop("bottom", None), **options)
    if options:
        raise LidarError(
            f"temperature has no use for {', '.join(options)}: its input is already a density. "
            "Check the spelling, or give it to density()."
        )
    if name == "air_density":
        return data, None
    return data.assign(
        {
            str(key).replace(name, "air_density"): variable.copy(data=variable.data * MOLECULE_MASS)
            for key, variable in data.variables.items()
            if name in (key, parent_of(str(key)))
        }
    ), None


def _seed_altitude(data: xr.Dataset, value: Physical, altitude: Array) -> xr.Variable:
    at = spread(data, value, kinds.ALTITUDE, "seed_altitude", along="time")
    values = peek(at)
    if values is not None:
        if np.isnan(values).all():
            raise LidarError("seed_altitude is NaN. Give an altitude, such as '80 km'.")
        held = data.variables["air_density"].attrs.get("retrieved_between", altitude[[0, -1]])
        held = np.clip(held, altitude[0], altitude[-1])
        outside = (values <= held[0]) | (values > held[1] + bin_height(altitude))
        if outside.any():
            raise LidarError(
                f"seed_altitude is {values[outside].flat[0] / 1e3:g} km, but the density covers "
                f"{span(*held)}. Move seed_altitude inside, or leave it out."
            )
    return at


def _refuse_dropped_bins(altitude: Array, max_gap: float) -> None:
    steps = np.diff(altitude)
    beside = np.minimum(np.r_[np.inf, steps[:-1]], np.r_[steps[1:], np.inf])
    for i in np.flatnonzero((steps > 2 * beside) & (steps - beside > max_gap)):
        raise LidarError(
            f"The altitudes skip {span(altitude[i], altitude[i + 1])}, and the weight of that air "
            "is unknown. Select the part above or below, or keep the bins as NaN (no drop=True)."
        )
