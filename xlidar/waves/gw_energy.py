"""The buoyancy frequency, and the potential energy of the waves."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_nights
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where, with_coverage
from xlidar.model.instrument import coordinate_or
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical, Window
from xlidar.numerics.filters import low_pass
from xlidar.physics.constants import SPECIFIC_GAS_CONSTANT
from xlidar.physics.gravity import STANDARD_LATITUDE, gravity
from xlidar.uncertainty.filtering import filtering_of
from xlidar.uncertainty.noise import pack
from xlidar.uncertainty.profiles import Profiles, profile_outputs
from xlidar.uncertainty.windows import Windows, windows_of
from xlidar.waves.origin import Origin
from xlidar.waves.perturbation import Region, perturbed
from xlidar.waves.sampling import FULL_ENOUGH, Sampling

_HEAT_CAPACITY = 3.5 * SPECIFIC_GAS_CONSTANT
#: Air less stable than this is taken as unstable: the energy would be all uncertainty.
_LEAST_STABLE = 2e-5
_LEAST_PROFILES = 3
#: The mean of a shorter night takes a third of the energy with it, and more.
_SHORT_NIGHT = 6 * 3600
#: A stretch counts if it has this share of its profiles.
_FULL_STRETCH = 0.8
_OF_NIGHT = (
    "mean_potential_energy",
    "mean_potential_energy_uncertainty",
    "coverage",
    "shortest_period",
    "longest_period",
)


@dataclass(frozen=True)
class _Settings:
    altitude: Array
    region: Region
    cutoff: float
    segment: float | None
    remove_noise: bool
    origin: Origin


@operation
def gw_energy(
    data: xr.Dataset,
    /,
    altitude: Window | None = None,
    *,
    background: str | None = None,
    segment: Physical = None,
    stability_cutoff: Physical = "10 km",
    remove_noise: bool = True,
    **background_options: Any,
) -> xr.Dataset:
    """Each night's potential energy per mass, ``(g / N)**2 <(T' / T)**2> / 2``, by altitude.

    Photon noise adds to the variance, and its stated share is taken off. That leaves no bias, so
    where noise prevails the energy can be negative. Counts and density are taken to temperature.

    Parameters
    ----------
    altitude
        The altitudes of `mean_potential_energy`: by default 30 to 60 km.
    background, **background_options
        For `perturbation`, which is run first if it has not been.
    segment
        A duration, such as ``"3 h"``. The variance is then that within stretches of this length,
        averaged over all that the night holds, so that nights of unlike length can be compared.
        A shorter night is NaN. By default the whole night is one stretch.
    stability_cutoff
        N comes from the night's mean background, without vertical wavelengths shorter than this.
    remove_noise
        If False, leave the noise in.

    Returns
    -------
    xarray.Dataset
        On ``(night, altitude)``: `potential_energy`, with the uncertainty from photon noise and
        a flag, `buoyancy_frequency_squared`, and the `noise_energy`. For each night,
        `mean_potential_energy` with its `coverage` and `column_flag`, and the `shortest_period`
        and `longest_period` of the waves that the energy holds.

    Examples
    --------
    >>> import xlidar
    >>> wave = xlidar.simulate.Wave(0.02, "6 km", "4 h")
    >>> raw = xlidar.simulate.rayleigh(interval="30 min", bin_width="500 m", waves=wave)
    >>> energy = raw.lidar.temperature().lidar.gw_energy(("30 km", "45 km"))
    >>> print(f"{energy.mean_potential_energy.item():.0f} J/kg")
    21 J/kg
    """
    if not {"perturbation", "air_temperature"} & set(data.data_vars):
        data = data.lidar.temperature()
    region = Region.of(altitude, data)
    data, nights = perturbed(data, "gw_energy", region, background, background_options)
    if Origin.of(data).is_density or "background_profile" not in data.data_vars:
        raise LidarError(
            "gw_energy needs the background temperature. Give it temperature, or the whole result "
            "of perturbation() on temperature."
        )
    z, bins = altitudes(data), region.bins
    stretch = None if segment is None else in_si(segment, kinds.PERIOD, "segment")
    if stretch is not None and (stretch <= 0 or Origin.of(data).background != "nightly_mean"):
        raise LidarError(
            "segment must be a duration such as '3 h', and is a background of its own. Leave "
            "background out, here and in perturbation()."
        )
    cutoff = in_si(stability_cutoff, kinds.ALTITUDE, "stability_cutoff")
    dims = ("night", "altitude")
    fields = map_nights(
        functools.partial(
            _energy, _Settings(z, region, cutoff, stretch, remove_noise, Origin.of(data))
        ),
        nights,
        {
            "perturbation": pack(data, "perturbation"),
            "background": data.variables["background_profile"],
            "windows": windows_of(data),
            "latitude": coordinate_or(data, "latitude", STANDARD_LATITUDE),
        },
        {
            **profile_outputs("potential_energy", dims=dims),
            **dict.fromkeys(("buoyancy_frequency_squared", "noise_energy"), Output(dims)),
            **dict.fromkeys(_OF_NIGHT, Output(("night",))),
            "column_flag": Output(("night",), FLAG_DTYPE),
        },
    )
    parameters = {
        "altitude": (float(z[bins][0]), float(z[bins][-1])),
        "stability_cutoff": cutoff,
        "remove_noise": remove_noise,
        **({} if stretch is None else {"segment": stretch}),
    }
    coords = {"night": nights.dates}
    attrs = filtering_of(data, "perturbation")
    return product(
        data, None, "gw_energy", fields, coords=coords, attrs=attrs, parameters=parameters
    )


def _energy(
    settings: _Settings,
    perturbation: Profiles,
    background: Array,
    windows: Windows,
    latitude: Array,
) -> dict[str, Array]:
    z, bins = settings.altitude, settings.region.bins
    present = np.isfinite(perturbation.value)
    count, alive = present.sum(axis=0), np.asarray(present.any(axis=1))
    enough = (count >= min(_LEAST_PROFILES, len(present))) & (count >= alive.sum() / 2)

    def mean(values: Array) -> Array:
        return np.where(enough, np.where(present, values, 0.0).sum(axis=0) / count, np.nan)

    stability, g = _stability(mean(background), z, settings.cutoff, latitude)
    factor = np.where(stability > _LEAST_STABLE, g**2 / stability / 2, np.nan)

    each = np.nan_to_num(perturbation.variances()[0])
    total, noise = mean(perturbation.value**2), mean(each)
    if settings.segment is not None:
        each = each / np.maximum(1 - windows.shared(alive[:, None]) / count, 0.25)
        found = _within_segments(perturbation.value, each, windows, settings.segment)
        total, noise = np.where(enough, found, np.nan)
    waves = total - noise
    # The variance of a mean of squares of wave plus noise. The waves' size is that of the region,
    # since each altitude's own estimate of it is as noisy as what it would describe.
    weights = np.nan_to_num(1 / (noise + 1e-8) ** 2)
    typical = max(np.nansum(weights * waves) / max(weights.sum(), 1.0), 0.0)
    size = np.maximum(np.where(waves > noise, waves, np.minimum(typical, noise)), 0)
    with_waves, with_itself = (windows.shared(alive[:, None], power) for power in (1, 2))
    variance = factor**2 * (2 * mean(each**2 * with_itself) + 4 * mean(each * with_waves) * size)
    variance = variance / count
    energy = factor * (waves if settings.remove_noise else total)

    shortest, longest, of_sampling = _band(settings, windows.of_rows(alive))
    flags = np.broadcast_to(perturbation.flag | windows.flag, present.shape)
    flag = np.bitwise_or.reduce(flags, axis=0)
    flag = np.where(count > 0, flag & ~EXPLAINS_NAN, flag)
    known = np.isfinite(stability + total)
    flag |= flag_where((count > 0) & ~known, Flag.TOO_FEW_PROFILES)
    flag |= flag_where(known & np.isnan(factor), Flag.UNSTABLE)
    flag |= known * of_sampling
    used = np.isfinite(energy[bins])
    inflation = 2 * np.sum(perturbation.correlation**2) - 1
    column = with_coverage(flag[bins], used, settings.region.asked)
    return {
        **Profiles(energy, variance, {}, flag).fields("potential_energy"),
        **column,
        "buoyancy_frequency_squared": stability,
        "noise_energy": factor * noise,
        "mean_potential_energy": energy[bins][used].sum() / used.sum(),
        "mean_potential_energy_uncertainty": np.sqrt(variance[bins][used].sum() * inflation)
        / used.sum(),
        "shortest_period": np.where(used.any(), shortest, np.nan),
        "longest_period": np.where(used.any(), longest, np.nan),
    }


def _stability(temperature: Array, z: Array, cutoff: float, latitude: Array) -> tuple[Array, Array]:
    """The square of the buoyancy frequency, and gravity."""
    smooth = low_pass(temperature, z, cutoff, 3)
    known = np.isfinite(smooth)
    lapse = np.full(z.size, np.nan)
    lapse[known] = np.gradient(smooth[known], z[known]) if known.any() else np.nan
    g = gravity(np.nan_to_num(latitude[0, 0], nan=STANDARD_LATITUDE), z)
    return g / smooth * (lapse + g / _HEAT_CAPACITY), g


def _within_segments(value: Array, noise: Array, windows: Windows, length: float) -> Array:
    """The variance about each stretch's own mean, and the noise in that; means over stretches."""
    seconds, present = windows.seconds, np.isfinite(value)
    step = Sampling.of(seconds).step
    # A stretch starts at every profile from which the night lasts long enough.
    starts = seconds[seconds + length < seconds[-1] + 1.5 * step, None]
    member = ((seconds >= starts) & (seconds < starts + length - step / 2)).astype(float)
    count, total, squares, stated = (
        member @ np.where(present, values, 0.0) for values in (1.0, value, value**2, noise)
    )
    shared = np.ones((1, 1))
    if windows.correlation is not None:
        shared = ((member @ windows.correlation) * member).sum(axis=1, keepdims=True)
        shared = shared / member.sum(axis=1, keepdims=True)
    found = [squares / count - (total / count) ** 2, stated / count * (1 - shared / count)]
    full = count >= max(_FULL_STRETCH * length / step, _LEAST_PROFILES)
    return np.where(full, found, 0.0).sum(axis=1) / full.sum(axis=0)


def _band(settings: _Settings, windows: Windows) -> tuple[float, float, Array]:
    """The shortest and the longest period, and the flag of a night that is too brief for them."""
    if len(windows.time) == 0:
        return np.nan, np.nan, np.array(0)
    origin, (step, recorded, has_long_gaps) = settings.origin, Sampling.of(windows.seconds)
    shortest = 2 * max(step, 0.0 if windows.lengths is None else np.median(windows.lengths))
    if not origin.mean_removed:
        return shortest, np.inf, np.array(0)
    if settings.segment is not None:
        return shortest, step * np.ceil(settings.segment / step - 0.5), np.array(0)
    # A few profiles after a long pause do not make a long night.
    length = np.fmin(recorded, len(windows.time) * step / FULL_ENOUGH)
    flag = flag_where(length < _SHORT_NIGHT, Flag.UNRESOLVED)
    flag = flag | flag_where(has_long_gaps, Flag.LONG_GAPS)
    is_filtered = origin.background == "butterworth"
    return shortest, min(origin.background_cutoff, length) if is_filtered else length, flag
