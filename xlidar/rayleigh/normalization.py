"""The kernel of `density`: survey the signals, fetch the reference there, and scale them to it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import Optics, in_sodium_layer
from xlidar.model.flags import Flag, flag_where
from xlidar.model.sources import error_name
from xlidar.model.types import Array
from xlidar.rayleigh.aerosol_share import with_ratio_noise
from xlidar.rayleigh.density_errors import SOURCES, Doubts, complete, write_density, write_errors
from xlidar.rayleigh.scaling import Scaling, scaled, window_of
from xlidar.rayleigh.survey import Survey, surveyed
from xlidar.uncertainty.budget import budget_fields
from xlidar.uncertainty.profiles import Profiles


@dataclass(frozen=True)
class Settings:
    """The arguments of `density`, on the grid of the data."""

    survey: Survey
    scaling: Scaling
    doubts: Doubts
    min_snr: float
    #: The bins over which the noise of a backscatter ratio is correlated.
    ratio_bins: float
    budget: bool


def retrieve(
    settings: Settings,
    signal: Profiles,
    distance: Array,
    optics: Optics,
    reference: Column,
    out: Mapping[str, Array],
) -> dict[str, Array]:
    """Mass density from a signal without background."""
    scaling, shape = settings.scaling, signal.value.shape
    signal = replace(
        signal,
        variance=np.broadcast_to(signal.variance, shape),
        flag=np.broadcast_to(signal.flag, (len(signal.flag), shape[1])),
    )
    distance = np.broadcast_to(distance.astype(float), (len(distance), shape[1]))
    z, along = scaling.z, distance[:, scaling.bins]
    # Over the sodium layer the echo is too weak to use, and dimmed by the layer.
    sodium = np.logical_or.accumulate(in_sodium_layer(optics.wavelength, z), axis=1)
    ozone_depth = optics.ozone_depth(z, along)
    to_echo = np.where(sodium, np.nan, along**2 * np.exp(2 * ozone_depth))

    searched = with_ratio_noise(signal, settings.ratio_bins)
    marks, to_echo, middle = surveyed(settings.survey, signal, searched, distance, to_echo)
    if sodium.any():
        marks |= flag_where(sodium, Flag.OUTSIDE_RANGE)
    weights, has_reference = window_of(scaling, signal.value, to_echo, reference, middle)
    found = scaled(scaling, signal.value, to_echo, np.diff(along) * optics.mass_extinction, weights)

    errors = {s: out[error_name("air_density", s)] for s in (*signal.errors, *SOURCES)}
    snr = write_errors(signal, scaling.bins, found, weights, ozone_depth, settings.doubts, errors)
    no_signal = flag_where(~((snr >= settings.min_snr) & (found.level > 0)), Flag.NO_SIGNAL)
    failure = np.where(has_reference, no_signal, Flag.NO_REFERENCE.value)
    value, noise, flag = out["air_density"], out["air_density_noise"], out["quality_flag"]
    given = (signal.variance, signal.flag, scaling.start, found, marks, failure)
    write_density(*given, out=(value, noise, flag))
    fields = {"reference_altitude": np.where(failure, np.nan, middle)[:, None]}
    random, combined = out["air_density_uncertainty_random"], out["air_density_uncertainty"]
    if combined.shape == value.shape:
        complete(noise, errors, scaling.bins, random, combined)
    else:  # the next kernel reads the errors only where there is a density
        random[...] = combined[...] = np.nan
    if settings.budget:
        result = Profiles(value, noise**2, errors, flag)
        fields |= budget_fields(result, "air_density")
    return fields
