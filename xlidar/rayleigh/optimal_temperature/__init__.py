"""Temperature from the counts of all channels at once, by optimal estimation."""

import functools
import warnings
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.optics import WITHOUT_OZONE, resolve_optics
from xlidar.atmosphere.reference import resolve
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import all_in_si, in_si, span
from xlidar.model.axes import altitudes, bin_height
from xlidar.model.errors import LidarError, warn
from xlidar.model.flags import FLAG_DTYPE
from xlidar.model.instrument import is_analog, knows, peek, require, spread
from xlidar.model.packed import Output, Packed
from xlidar.model.recognition import input_name, steps_of
from xlidar.model.types import Array, Physical
from xlidar.rayleigh.density import density
from xlidar.rayleigh.optimal_temperature import retrieval
from xlidar.rayleigh.optimal_temperature.channels import Detector
from xlidar.rayleigh.optimal_temperature.results import SOURCES
from xlidar.rayleigh.optimal_temperature.settings import Settings
from xlidar.rayleigh.weight import MOLAR_MASS_UNCERTAINTY, latitude_for_gravity
from xlidar.signal.correct_dead_time import correct_dead_time, given_dead_time
from xlidar.signal.counter import exposure, is_corrected, with_sure_shots
from xlidar.signal.fitness import AIR, unfit_for, without_wavelength
from xlidar.signal.subtract_background import subtract_background
from xlidar.uncertainty.budget import stacked
from xlidar.uncertainty.noise import is_poisson, pack

#: The highest node.
_TOP = 120e3
#: That of the molecular cross-section, with that of the reference density.
_EXTINCTION_UNCERTAINTY = float(np.hypot(0.02, 0.05))


@operation
def optimal_temperature(
    data: xr.Dataset,
    /,
    prior: Any = None,
    *,
    bottom: Any = "25 km",
    dead_time: Any = None,
    dead_time_uncertainty: Any = None,
    dead_time_model: str | None = None,
    ideal_counter: bool = False,
    max_count_rate: Physical = "2 MHz",
    grid: Physical = "1 km",
    prior_uncertainty: Physical = "35 K",
    prior_correlation_length: Physical = "3 km",
    min_response: float = 0.9,
    ref: Any = None,
    extinction: bool = True,
    ozone: Any = "standard",
    ozone_uncertainty: Physical = 0.1,
    ozone_cross_section: Physical = None,
    kernels: bool = True,
    budget: bool = False,
) -> xr.Dataset:
    """Temperature by optimal estimation, from all channels at once (Sica and Haefele 2015).

    A model of the lidar is fitted to the recorded counts. The fit finds the temperature, and each
    channel's constant, background and dead time. It needs no seed and no gluing. The air must be
    in hydrostatic balance and free of aerosol. The counts may have been screened, despiked and
    summed, but not corrected in any other way. Analog channels are left out.

    Parameters
    ----------
    prior
        A model's name, a temperature profile, or one temperature. By default NRLMSISE-00 where
        time and place are known, else the 1976 standard.
    bottom
        The lowest altitude to use: one, or one for each channel, as a list or by label. A channel
        starts higher if its gate opens there, or if its counts are too high and another channel
        reaches lower.
    dead_time, dead_time_uncertainty, dead_time_model, ideal_counter
        The prior value of the dead time and its standard uncertainty, by default 10 %. They take
        the forms that `correct_dead_time` takes. Give a wide uncertainty to let two channels tell
        the dead time, or 0 to fix it. By default the counters are linear, unless an SCC file
        gives a dead time.
    max_count_rate
        The rate up to which a counter without a `dead_time` is taken as linear.
    grid
        The spacing of the result. If the bins are nearly as deep, it lies on the bins.
    prior_uncertainty, prior_correlation_length
        How far the air may be from the prior, and the distance over which the correlation of
        that departure falls to 1/e.
    min_response
        The profile ends where the `measurement_response` leaves 1 by more than this does.
    ref, extinction, ozone, ozone_uncertainty, ozone_cross_section
        As in `density`. The reference density serves only for the molecular extinction.
    kernels
        Keep the `averaging_kernel`, which `compare` applies, and the `fit_residual` of each bin.
        They take about 100 kB a profile.
    budget
        Also give `air_temperature_budget`, the uncertainty by source.

    Returns
    -------
    xarray.Dataset
        `air_temperature`, with uncertainties and flag. The smoothing error is apart, in
        `air_temperature_uncertainty_smoothing`. Also `prior_temperature`,
        `measurement_response` and `vertical_resolution`. For each profile `top_altitude`,
        `degrees_of_freedom`, `iterations`, `converged` and the `cost` for each bin, which is near
        1 in a good fit. For each channel `background`, `misfit`, `channel_bottom` and, if a prior
        value was given, `dead_time`. A fit that does not converge, or that misses the counts, is
        flagged `POOR_FIT`. All that lies in or under a thin layer is flagged `CLOUD`.

    References
    ----------
    - Sica and Haefele (2015), Applied Optics 54, 1872.
    - Jalali et al. (2018), Atmos. Meas. Tech. 11, 6043.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(channels={"high": 1, "low": 0.1}, dead_time="4 ns")
    >>> night = raw.counts.lidar.integrate(time="night", altitude="300 m")
    >>> fit = night.lidar.optimal_temperature(dead_time="5 ns", dead_time_uncertainty="3 ns")
    >>> print(f"{fit.air_temperature.sel(altitude=40e3, method='nearest').item():.0f} K")
    254 K
    >>> print(f"{fit.dead_time.sel(channel='high').item() * 1e9:.0f} ns")
    4 ns
    """
    _refuse_corrected(data)
    require(data, "optimal_temperature", "wavelength", "range")
    _tell_of_analog(data)
    z = altitudes(data)
    bottoms = spread(
        data, z[0] if bottom is None else bottom, kinds.ALTITUDE, "bottom", along="channel"
    )
    lowest = max(float(bottoms.min()), z[0])
    nodes = _nodes(z, lowest, in_si(grid, kinds.DEPTH, "grid"))
    numbers = all_in_si(
        prior_uncertainty=(prior_uncertainty, kinds.TEMPERATURE_DIFFERENCE),
        prior_correlation_length=(prior_correlation_length, kinds.DEPTH),
        min_response=(min_response, kinds.FRACTION),
    )
    for name in (name for name, value in numbers.items() if value == 0 and name != "min_response"):
        raise LidarError(f"{name} is 0. Give a value above zero, or leave it out.")

    is_fitted = dead_time is not None or knows(data, "dead_time")
    tau = spread_of_tau = xr.Variable((), 0.0)
    counter, linear = "nonparalyzable", data
    if is_fitted:
        data = with_sure_shots(data, "optimal_temperature(dead_time=...)")
        names = ("dead_time_model", "dead_time_uncertainty")
        tau, spread_of_tau, counter = given_dead_time(
            data, dead_time, dead_time_model, dead_time_uncertainty, names
        )
        linear = correct_dead_time(data, dead_time, model=counter)
    elif dead_time_uncertainty is not None or dead_time_model is not None:
        raise LidarError(
            "The dead time is fitted only from a prior value. Give one, such as dead_time='4 ns'."
        )
    # The classical steps find gates, layers, tails and useless channels.
    linear = subtract_background(linear, max_count_rate=max_count_rate)
    scouted = density(linear, "ussa76", bottom=f"{lowest} m", extinction=False, ozone=None)

    first_guess = resolve(prior, data, "prior", "air_temperature", at=xr.Variable((), lowest))
    first_guess.check_covers(nodes[0], nodes[-1], "prior", "bottom")
    reference = resolve(ref, data, "ref", "air_density")
    reference.check_covers(nodes[0], nodes[-1], "ref", "bottom")
    optics, described = resolve_optics(
        without_wavelength(data, _unfit(data)),
        extinction=extinction,
        ozone=ozone,
        ozone_cross_section=ozone_cross_section,
        fix=f"Give this wavelength's as ozone_cross_section, with its units. {WITHOUT_OZONE}",
    )
    latitude, gravity_uncertainty = latitude_for_gravity(data)
    uncertainties = {
        "ozone": in_si(ozone_uncertainty, kinds.FRACTION, "ozone_uncertainty"),
        "extinction": _EXTINCTION_UNCERTAINTY,
        "gravity": gravity_uncertainty,
        "molar_mass": MOLAR_MASS_UNCERTAINTY,
    }
    first = int(np.searchsorted(z, lowest - 1e-3))
    settings = Settings(
        nodes,
        z,
        first,
        counter=counter,
        ideal_counter=bool(ideal_counter),
        uncertainties=uncertainties,
        **numbers,
    )
    detector = {
        "flag": scouted.variables["quality_flag"],
        "distance": data.variables["range"],
        "exposure": exposure(data),
        "analog": is_analog(data),
        "bottom": bottoms,
        "dead_time": tau,
        "dead_time_uncertainty": spread_of_tau,
    }
    parts = {
        "counts": pack(data, "counts"),
        "detector": Packed(Detector, detector),
        "optics": optics,
    }
    common: dict[str, xr.Variable | Packed] = {
        "latitude": latitude,
        "prior": first_guess.column,
        "reference": reference.column,
    }
    coords: dict[str, Any] = {"altitude": nodes}
    coords |= {"kernel_altitude": nodes, "bin_altitude": z[first:]} if kernels else {}
    channels = data.sizes.get("channel", 1)
    fields = map_profiles(
        functools.partial(retrieval.retrieve, settings),
        {
            **_each_channel(parts, channels),
            **{key: _shared(one, key) for key, one in common.items()},
        },
        _outputs(is_fitted, kernels, budget),
        {"channel": channels, **{name: values.size for name, values in coords.items()}},
    )
    if "channel" not in data.dims:
        fields = {
            name: field.isel(channel=0, missing_dims="ignore") for name, field in fields.items()
        }
    coords |= stacked(fields, "air_temperature")
    parameters = {
        "prior": first_guess.label,
        "bottom": bottoms,
        **(
            {"dead_time": tau, "dead_time_uncertainty": spread_of_tau, "dead_time_model": counter}
            if is_fitted
            else {}
        ),
        "ideal_counter": bool(ideal_counter),
        "max_count_rate": in_si(max_count_rate, kinds.COUNT_RATE, "max_count_rate"),
        "grid": bin_height(nodes),
        **numbers,
        "ref": reference.label,
        **described,
        "ozone_uncertainty": uncertainties["ozone"],
    }
    data = _as_one_channel(data)
    result = product(
        data, "counts", "optimal_temperature", fields, coords=coords, parameters=parameters
    )
    if kernels:  # by which `compare` tells a kernel that has lost columns
        result.variables["kernel_altitude"].attrs["levels"] = nodes.size
    if is_fitted:
        result.variables["dead_time"].attrs["dead_time_model"] = counter
    return result


def _refuse_corrected(data: xr.Dataset) -> None:
    input_name(data, "optimal_temperature", "counts")
    corrected, counts = peek(is_corrected(data)), peek(data.variables["counts"])
    if not is_poisson(data, "counts"):
        cause = f"have been through {', '.join(steps_of(data, 'counts'))}"
    elif corrected is not None and corrected.any():
        cause = "have been corrected for dead time"
    elif counts is not None and _are_negative(data):
        cause = "fall below zero, as after taking off a background"
    else:
        return
    raise LidarError(
        f"optimal_temperature fits the counts as they were recorded, but these {cause}. It finds "
        "the background, the dead time and the scale of each channel itself, and relies on Poisson "
        "noise. Give it the raw counts; despike, screen and integrate may come first."
    )


def _are_negative(data: xr.Dataset) -> bool:
    counted = data.variables["counts"].where(~is_analog(data))
    return bool((counted < 0).any("altitude").sum() > counted.notnull().any("altitude").sum() / 2)


def _tell_of_analog(data: xr.Dataset) -> None:
    analog = peek(is_analog(data))
    cause = "optimal_temperature has a model of photon counting only"
    if analog is not None and analog.all():
        raise LidarError(f"{cause}, and these data are analog. Use .lidar.temperature().")
    if analog is not None and analog.any():
        warn(f"{cause}, so the analog channels are not used. Leave them out, with .sel().")


def _unfit(data: xr.Dataset) -> xr.Variable:
    """`density` has told the user of these already."""
    with warnings.catch_warnings(action="ignore"):
        return unfit_for(data, "optimal_temperature", AIR)


def _nodes(z: Array, lowest: float, spacing: float) -> Array:
    """The altitudes of the result: multiples of the spacing, or the bins if those are coarse."""
    top = min(z[-1], _TOP)
    if spacing < 1.5 * bin_height(z):
        nodes = z[(z >= lowest - 1e-3) & (z <= top + 1e-3)]
    else:
        first, last = np.floor(round(lowest / spacing, 6)), np.ceil(round(top / spacing, 6))
        nodes = spacing * np.arange(first, last + 1)
    if nodes.size < 8:
        raise LidarError(
            f"The data cover {span(z[0], z[-1])}, which leaves too few levels between bottom and "
            f"{top / 1e3:g} km. Give a lower bottom, or a finer grid."
        )
    return nodes


def _each_channel(parts: dict[str, Packed], channels: int) -> dict[str, Packed]:
    def selected(packed: Packed, index: int) -> Packed:
        own = {k: v.isel(channel=index, missing_dims="ignore") for k, v in packed.parts.items()}
        return Packed(packed.build, own)

    return {f"{k}_{i}": selected(one, i) for i in range(channels) for k, one in parts.items()}


def _shared(given: xr.Variable | Packed, name: str) -> xr.Variable | Packed:
    """An input that must be one for all channels."""
    if isinstance(given, Packed):
        return Packed(given.build, {key: _one(part, name) for key, part in given.parts.items()})
    return _one(given, name)


def _one(variable: xr.Variable, name: str) -> xr.Variable:
    first = variable.isel(channel=0, missing_dims="ignore")
    if (
        "channel" in variable.dims
        and variable.chunks is None
        and not variable.broadcast_equals(first)
    ):
        raise LidarError(
            f"The {name} differs between the channels, but optimal_temperature fits one atmosphere "
            "to all. Give one, or fit each channel alone, with .sel()."
        )
    return first


def _as_one_channel(data: xr.Dataset) -> xr.Dataset:
    """The coordinates that go with a profile, for one that stems from all channels."""
    most = {
        name: data.variables[name].max("channel", keep_attrs=True)
        for name in ("shots", "estimated_shots", "duration", "window_length")
        if name in data.coords and "channel" in data[name].dims
    }
    return data.drop_vars(["bin_length", "pulse_energy"], errors="ignore").assign_coords(most)


def _outputs(dead_time: bool, kernels: bool, budget: bool) -> dict[str, Output]:
    roles = ("", "_uncertainty", "_uncertainty_random")
    profiles = [f"air_temperature{role}" for role in (*roles, "_uncertainty_smoothing")]
    profiles += ["prior_temperature", "measurement_response", "vertical_resolution"]
    profiles += [f"budget_{source}" for source in SOURCES if budget]
    fitted = [
        name + role for name in ("background", "dead_time")[: 1 + dead_time] for role in roles
    ]
    large = {
        "averaging_kernel": Output(("altitude", "kernel_altitude")),
        "kernel_prior": Output(("kernel_altitude",)),
        "fit_residual": Output(("channel", "bin_altitude")),
    }
    return {
        **dict.fromkeys(profiles, Output()),
        "quality_flag": Output(dtype=FLAG_DTYPE),
        **dict.fromkeys(("top_altitude", "cost", "degrees_of_freedom", "iterations"), Output(())),
        "converged": Output((), bool),
        "column_flag": Output((), FLAG_DTYPE),
        **dict.fromkeys([*fitted, "misfit", "channel_bottom"], Output(("channel",))),
        **(large if kernels else {}),
    }
