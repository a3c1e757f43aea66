"""Relative departures of temperature or density from their background."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_nights
from xlidar.engine.graph import in_bins
from xlidar.engine.operation import operation, product
from xlidar.engine.prerequisites import with_one_of
from xlidar.model import arguments as kinds
from xlidar.model.arguments import (
    as_variable,
    bins_asked,
    bins_in,
    in_si,
    one_of,
    refuse_unknown,
    whole_number,
    window_in_si,
)
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.nights import Nights, in_nights
from xlidar.model.packed import Output
from xlidar.model.recognition import input_name
from xlidar.model.types import Physical, Window
from xlidar.model.units import conversion
from xlidar.model.variables import VARIABLES
from xlidar.uncertainty.estimates import refuse_optimal_estimate
from xlidar.uncertainty.noise import pack
from xlidar.uncertainty.profiles import profile_outputs
from xlidar.uncertainty.windows import windows_of
from xlidar.waves import backgrounds
from xlidar.waves.origin import Origin

_PERTURBED = ("air_temperature", "air_density", "number_density", "relative_density")
_ORDERS = {"polynomial": 4, "butterworth": 5}
_USUAL_ALTITUDES = (30e3, 60e3)
_LEAST_BINS = 8


@operation
def perturbation(
    data: xr.Dataset,
    background: str = "nightly_mean",
    *,
    cutoff: Physical = None,
    order: int | None = None,
    altitude: Window | None = None,
    min_profiles: int = 3,
) -> xr.Dataset:
    """The relative perturbation of temperature, else of density: ``x / background - 1``.

    A profile is used up to where its noise reaches 20 %. Counts are taken to temperature first.

    Parameters
    ----------
    background
        ``"nightly_mean"`` at each altitude (Gong et al. 2023), which removes stationary waves;
        ``"exponential"``, fitted to the night's mean density (Deng et al. 2017);
        ``"polynomial"`` in altitude, fitted to each profile; or ``"butterworth"``.
    cutoff
        Of the Butterworth filter: a length to filter in altitude, by default 15 km, or a
        duration to filter in time. The filter has no phase shift, and a gain of 0.5 there.
    order
        Of the polynomial (by default 4) or of the filter (5).
    altitude
        The altitudes to use; by default all.
    min_profiles
        A background along time needs this many profiles, and half the night's, at an altitude.

    Returns
    -------
    xarray.Dataset
        `perturbation`, with the uncertainty from photon noise and a flag; `background_profile`.

    References
    ----------
    - Gong et al. (2023), Acta Optica Sinica 43, doi:10.3788/AOS230524.
    - Deng et al. (2017), Infrared and Laser Engineering 46, 0730003,
      doi:10.3788/IRLA201746.0730003.
    - Ehard et al. (2015), Atmos. Meas. Tech. 8, 4645: the Butterworth filter.

    Examples
    --------
    A wave with an amplitude of 2 % has a standard deviation of 1.4 %.

    >>> import xlidar
    >>> wave = xlidar.simulate.Wave(0.02, "8 km", "4 h")
    >>> raw = xlidar.simulate.rayleigh(interval="30 min", bin_width="500 m", waves=wave)
    >>> result = raw.lidar.temperature().lidar.perturbation(altitude=("30 km", "40 km"))
    >>> print(f"{result.perturbation.std():.1%}")
    1.4%
    """
    data = with_one_of(data, *_PERTURBED)
    name = input_name(data, "perturbation", *_PERTURBED)
    refuse_optimal_estimate(
        data, name, "Wave analysis", "Use the counts, or the result of .lidar.temperature()."
    )
    one_of(background, backgrounds.BACKGROUNDS, "background")
    if background == "exponential" and name == "air_temperature":
        raise LidarError(
            "background='exponential' is for density. Use 'polynomial' for temperature."
        )
    if (cutoff is not None and background != "butterworth") or (
        order and background not in _ORDERS
    ):
        raise LidarError(
            f"background={background!r} has no cutoff or order. Did you mean 'butterworth'?"
        )
    cutoff = "15 km" if cutoff is None else cutoff
    units = as_variable(cutoff, "cutoff").attrs.get("units", "m")
    in_time = background == "butterworth" and conversion(str(units), "s") is not None
    in_time |= background == "nightly_mean"
    single = "time" not in data.dims and not in_time
    data, nights = in_nights(data, f"perturbation(background={background!r})" if in_time else None)
    z = altitudes(data)
    limits = None if altitude is None else window_in_si(altitude, kinds.ALTITUDE, "altitude")
    packed = pack(data, name)
    settings = backgrounds.Settings(
        altitude=z,
        bins=slice(None) if limits is None else bins_in(limits, z, "altitude", least=3),
        background=background,
        is_density=name != "air_temperature",
        order=whole_number(
            _ORDERS.get(background, 1) if order is None else order, "order", most=12
        ),
        cutoff=in_si(
            cutoff, kinds.DURATION if conversion(str(units), "s") else kinds.ALTITUDE, "cutoff"
        ),
        in_time=in_time,
        noise_is_stated="noise" in packed.parts,
        min_profiles=whole_number(min_profiles, "min_profiles"),
    )
    if settings.cutoff <= 0:
        raise LidarError("cutoff must be above zero. Give one such as '15 km' or '8 h'.")
    dims = ("time", "altitude")
    fields = map_nights(
        functools.partial(backgrounds.departures, settings),
        nights,
        {"profiles": packed, "windows": windows_of(data)},
        {
            **profile_outputs("perturbation", dims=dims, noise=True),
            "background_profile": Output(dims),
        },
        together=True,
    )
    parameters: dict[str, Any] = {"of": name, "background": background, "altitude": limits}
    if background in _ORDERS:
        parameters["order"] = settings.order
    if background == "butterworth":
        parameters["cutoff"] = f"{settings.cutoff:g} {'s' if in_time else 'm'}"
    result = product(
        data,
        name,
        "perturbation",
        fields,
        attrs=Origin(
            name, background, dims[not in_time], settings.order, settings.cutoff
        ).attributes(),
        units=VARIABLES[name].units,
        parameters={**parameters, "min_profiles": settings.min_profiles},
    )
    return result.isel(time=0) if single else result


@dataclass(frozen=True)
class Region:
    """The bins that an analysis covers, and how many it would if the data had all."""

    bins: slice
    asked: float

    @classmethod
    def of(cls, window: Window | None, data: xr.Dataset) -> "Region":
        """By default what the data have of 30 to 60 km, or all if they have little there."""
        z = altitudes(data)
        limits = max(_USUAL_ALTITUDES[0], z[0]), min(_USUAL_ALTITUDES[1], z[-1])
        if window is not None:
            limits = window_in_si(window, kinds.ALTITUDE, "altitude")
        elif np.count_nonzero((z >= limits[0]) & (z <= limits[1])) < _LEAST_BINS:
            limits = (z[0], z[-1])
        return cls(bins_in(limits, z, "altitude", least=_LEAST_BINS), bins_asked(limits, z))


def perturbed(
    data: xr.Dataset, purpose: str, region: Region, background: str | None, options: dict[str, Any]
) -> tuple[xr.Dataset, Nights]:
    """The perturbation that an analysis starts from, in nights: as given, or made now."""
    refuse_unknown(options, perturbation, purpose)
    if "perturbation" not in data.data_vars:
        if background in ("exponential", "polynomial"):  # which follow the air over a short range
            options = {**options, "altitude": tuple(altitudes(data)[region.bins][[0, -1]])}
        data = perturbation(data, background or "nightly_mean", **options)
    elif options or background not in (None, data["perturbation"].attrs.get("background")):
        raise LidarError(
            f"The input of {purpose} is already a perturbation. Leave background and "
            "its options out, or give them to perturbation()."
        )
    return in_nights(data, purpose)


def in_region(
    data: xr.Dataset, purpose: str, region: Region, background: str | None, options: dict[str, Any]
) -> tuple[xr.Dataset, Nights]:
    """`perturbed`, in the region's bins alone."""
    if background in (None, "nightly_mean") and "counts" not in data.data_vars and not options:
        # Each altitude has its own mean, so the others need not be looked at.
        return perturbed(in_bins(data, region.bins), purpose, region, background, options)
    data, nights = perturbed(data, purpose, region, background, options)
    return in_bins(data, region.bins), nights
