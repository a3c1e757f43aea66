"""The buoyancy frequency, and the potential energy of the waves."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si
from xlidar.model.axes import altitudes
from xlidar.model.blocks import Output, map_nights
from xlidar.model.errors import LidarError
from xlidar.model.filtering import filtering_of
from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.instrument import coordinate_or
from xlidar.model.noise import pack
from xlidar.model.operation import operation, product
from xlidar.model.prerequisites import MADE_FROM_COUNTS
from xlidar.model.profiles import Profiles, profile_outputs
from xlidar.model.types import Array, Physical, Window
from xlidar.model.windows import Windows, windows_of
from xlidar.physics.constants import SPECIFIC_GAS_CONSTANT
from xlidar.physics.gravity import STANDARD_LATITUDE, gravity
from xlidar.waves.backgrounds import low_pass
from xlidar.waves.origin import Origin
from xlidar.waves.perturbation import analysed_bins, perturbed
from xlidar.waves.sampling import record_length

_HEAT_CAPACITY = 3.5 * SPECIFIC_GAS_CONSTANT
#: Air less stable than this is taken as unstable: the energy would be all uncertainty.
_LEAST_STABLE = 2e-5
_LEAST_PROFILES = 3
#: The mean of a shorter night takes most waves with it.
_SHORT_NIGHT = 3 * 3600


@operation
def gw_energy(
    data: xr.Dataset,
    /,
    altitude: Window | None = None,
    *,
    background: str | None = None,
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
    stability_cutoff
        N comes from the night's mean background, without vertical wavelengths shorter than this.
    remove_noise
        If False, leave the noise in.

    Returns
    -------
    xarray.Dataset
        On ``(night, altitude)``: `potential_energy`, with the uncertainty from photon noise and
        a flag, `buoyancy_frequency_squared`, and the `noise_energy`. For each night,
        `mean_potential_energy`.
    """
    if not {"perturbation", "air_temperature"} & set(data.data_vars):
        data = MADE_FROM_COUNTS["air_temperature"](data)
    data, nights = perturbed(data, "gw_energy", background, background_options)
    if Origin.of(data).is_density or "background_profile" not in data.data_vars:
        raise LidarError(
            "gw_energy needs the background temperature. Give it temperature, or the whole result "
            "of perturbation() on temperature."
        )
    z, bins = altitudes(data), analysed_bins(altitude, data)
    cutoff = in_si(stability_cutoff, kinds.ALTITUDE, "stability_cutoff")
    dims = ("night", "altitude")
    fields = map_nights(
        functools.partial(_energy, z, bins, cutoff, remove_noise, Origin.of(data).mean_removed),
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
            **dict.fromkeys(
                ("mean_potential_energy", "mean_potential_energy_uncertainty"), Output(("night",))
            ),
        },
    )
    parameters = {
        "altitude": (float(z[bins][0]), float(z[bins][-1])),
        "stability_cutoff": cutoff,
        "remove_noise": remove_noise,
    }
    coords = {"night": nights.dates}
    attrs = filtering_of(data, "perturbation")
    return product(
        data, None, "gw_energy", fields, coords=coords, attrs=attrs, parameters=parameters
    )


def _energy(
    z: Array,
    bins: slice,
    cutoff: float,
    remove_noise: bool,
    mean_removed: bool,
    perturbation: Profiles,
    background: Array,
    windows: Windows,
    latitude: Array,
) -> dict[str, Array]:
    present = np.isfinite(perturbation.value)
    count = present.sum(axis=0)
    enough = (count >= min(_LEAST_PROFILES, len(present))) & (
        count >= present.any(axis=1).sum() / 2
    )

    def mean(values: Array) -> Array:
        return np.where(enough, np.where(present, values, 0.0).sum(axis=0) / count, np.nan)

    temperature = mean(background)
    smooth = low_pass(temperature, z, cutoff, 3)
    known = np.isfinite(smooth)
    lapse = np.full(z.size, np.nan)
    lapse[known] = np.gradient(smooth[known], z[known]) if known.any() else np.nan
    g = gravity(np.nan_to_num(latitude[0, 0], nan=STANDARD_LATITUDE), z)
    stability = g / smooth * (lapse + g / _HEAT_CAPACITY)
    factor = np.where(stability > _LEAST_STABLE, g**2 / stability / 2, np.nan)

    each = np.nan_to_num(perturbation.variances()[0])
    noise = mean(each)
    waves = mean(perturbation.value**2) - noise
    # The variance of a mean of squares of wave plus noise. The waves' size is that of the region,
    # since each altitude's own estimate of it is as noisy as what it would describe.
    weights = np.nan_to_num(1 / (noise + 1e-8) ** 2)
    typical = max(np.nansum(weights * waves) / max(weights.sum(), 1.0), 0.0)
    size = np.maximum(np.where(waves > noise, waves, np.minimum(typical, noise)), 0)
    with_waves, with_itself = (
        windows.shared(present.any(axis=1, keepdims=True), n) for n in (1, 2)
    )
    variance = factor**2 * (2 * mean(each**2 * with_itself) + 4 * mean(each * with_waves) * size)
    variance = variance / count
    energy = factor * (waves if remove_noise else waves + noise)

    flags = np.broadcast_to(perturbation.flag | windows.flag, present.shape)
    flag = np.bitwise_or.reduce(flags, axis=0)
    flag = np.where(count > 0, flag & ~EXPLAINS_NAN, flag)
    flag |= flag_where((count > 0) & ~known, Flag.TOO_FEW_PROFILES)
    flag |= flag_where(known & np.isnan(factor), Flag.UNSTABLE)
    brief = record_length(windows.seconds[present.any(axis=1)]) < _SHORT_NIGHT
    flag |= flag_where(known & brief & mean_removed, Flag.UNRESOLVED)
    used = np.isfinite(energy[bins])
    inflation = 2 * np.sum(perturbation.correlation**2) - 1
    return {
        **Profiles(energy, variance, {}, flag).fields("potential_energy"),
        "buoyancy_frequency_squared": stability,
        "noise_energy": factor * noise,
        "mean_potential_energy": energy[bins][used].sum() / used.sum(),
        "mean_potential_energy_uncertainty": np.sqrt(variance[bins][used].sum() * inflation)
        / used.sum(),
    }
