"""The kernels that set the echo of a clean, high window against what air alone would give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.clean_air import CleanAir, prepared
from xlidar.aerosol.clouds import find_clouds
from xlidar.aerosol.overlap import Overlap
from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import Optics
from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.flags import EXPLAINS_NAN, Flag, flag_where
from xlidar.model.instrument import coordinate_or, require
from xlidar.model.packed import Cropped, Packed
from xlidar.model.recognition import input_name
from xlidar.model.types import Array, Physical, Window
from xlidar.numerics.running import weighted_sum
from xlidar.signal.counter import shots_of, with_sure_shots
from xlidar.uncertainty.profiles import Profiles

BUDGET = ("noise", "constant", "pulse_energy", "reference", "ozone", "detector")

#: The signal-to-noise ratios of the window under which a result is NaN, and is flagged as weak.
_LEAST_SNR, _FAIR_SNR = 4.0, 20.0


@dataclass(frozen=True)
class Settings:
    """The arguments that the three methods share, in SI units."""

    altitude: Array
    window: slice
    energy_uncertainty: float
    ref_uncertainty: float
    ozone_uncertainty: float


@dataclass(frozen=True)
class _Window:
    """The lidar constant times the aerosol's two-way transmission, and its relative errors."""

    air: CleanAir
    #: The range-corrected signal for each joule, up to the window's top.
    echo: Profiles
    level: Array
    #: With these, the sum of a change of `echo` is the relative change of `level`.
    weights: Array
    errors: dict[str, Array]
    flag: Array

    @classmethod
    def of(
        cls,
        settings: Settings,
        signal: Profiles,
        per_joule: Array,
        distance: Array,
        optics: Optics,
        air: Column,
    ) -> "_Window":
        bins = slice(0, settings.window.stop)
        clean = CleanAir.of(settings.altitude[bins], distance[:, bins], optics, air)
        echo = signal.cropped(bins).scaled(clean.distance**2 * per_joule)
        inside = (np.arange(bins.stop) >= settings.window.start) & np.isfinite(echo.value)
        # Sums before the ratio and the logarithm, which noise would bias.
        total, expected = (weighted_sum(inside, a) for a in (echo.value, clean.echo))
        weights = inside / total
        random, systematic = echo.variances_of_sum(weights)
        no_signal = ~((total > 0) & (random < _LEAST_SNR**-2))
        top = np.s_[:, -1:]
        errors = {
            "noise": np.sqrt(random),
            "pulse_energy": np.full((1, 1), settings.energy_uncertainty),
            "reference": np.full((1, 1), settings.ref_uncertainty),
            "ozone": 2 * settings.ozone_uncertainty * clean.ozone_depth[top],
            "detector": np.sqrt(systematic),
        }
        flag = np.bitwise_or.reduce(echo.flag[:, settings.window], axis=1, keepdims=True)
        flag = np.where(inside.any(axis=1, keepdims=True), flag & ~EXPLAINS_NAN, flag)
        flag |= flag_where(no_signal, Flag.NO_SIGNAL) | flag_where(
            np.isnan(expected), Flag.NO_REFERENCE
        )
        flag |= flag_where(~no_signal & (random > _FAIR_SNR**-2), Flag.WEAK_SIGNAL)
        return cls(
            clean, echo, np.where(no_signal, np.nan, total / expected), weights, errors, flag
        )

    def cloudy(self, z: Array) -> Array:
        """The flag of profiles that have cloud under the window."""
        z, factor = z[: self.echo.value.shape[1]], np.exp(2 * self.air.ozone_depth)
        clouds = find_clouds(z, self.echo, self.air, factor)
        return flag_where(clouds.inside.any(axis=1, keepdims=True), Flag.CLOUD)


def _with_uncertainty(
    name: str, value: Array, errors: dict[str, Array], size: Array
) -> dict[str, Array]:
    blank = 0 * value
    return {
        name: value,
        f"{name}_uncertainty": np.sqrt(sum(error**2 for error in errors.values())) * size + blank,
        f"{name}_uncertainty_random": errors["noise"] * size + blank,
    }


def constant(
    settings: Settings, aod: Array, aod_uncertainty: Array, **inputs: Any
) -> dict[str, Any]:
    """The kernel of `lidar_constant` (Hu et al. 2006, section 2)."""
    window = _Window.of(settings, **inputs)
    undimmed = np.exp(2 * aod / window.air.cosine)
    value = window.level * undimmed
    errors = {**window.errors, "aod": 2 * aod_uncertainty / window.air.cosine}
    by_bin = (window.echo.value / window.air.echo * undimmed)[:, settings.window] + 0 * value
    flag = window.flag | flag_where(np.isnan(aod), Flag.NO_REFERENCE)
    return {
        **_with_uncertainty("lidar_constant", value, errors, value),
        "lidar_constant_profile": Cropped(by_bin, settings.window),
        "quality_flag": flag | window.cloudy(settings.altitude),
    }


def optical_depth(
    settings: Settings, constant: Array, constant_error: Array, constant_flag: Array, **inputs: Any
) -> dict[str, Any]:
    """The kernel of `aod` (equation 3)."""
    window = _Window.of(settings, **inputs)
    half = window.air.cosine / 2
    value = half * np.log(constant / window.level)
    errors = {**window.errors, "constant": constant_error}
    fields = _with_uncertainty("aod", value, errors, half)
    flag = window.flag | window.cloudy(settings.altitude) | constant_flag
    flag |= flag_where(np.isnan(constant), Flag.NO_REFERENCE)
    return {
        **fields,
        **{f"budget_{source}": errors[source] * half + 0 * value for source in BUDGET},
        "quality_flag": flag | flag_where(value < -2 * fields["aod_uncertainty"], Flag.IMPLAUSIBLE),
    }


def column_ratio(
    settings: Settings,
    constant: Array,
    constant_error: Array,
    constant_flag: Array,
    overlap: Overlap,
    **inputs: Any,
) -> dict[str, Any]:
    """The kernel of `column_lidar_ratio` (equation 4), with ozone's absorption taken out."""
    window = _Window.of(settings, **inputs)
    air, end = window.air, settings.window.start
    z = settings.altitude[: settings.window.stop]
    factor, first, _ = overlap.applied(z, air.distance, window.echo.value, 1 / air.echo)
    echo = window.echo.scaled(factor * np.exp(2 * air.ozone_depth)).bridged(z, 1e3)
    index, lengths = np.arange(z.size), np.gradient(air.distance, axis=1)
    # The first good bin stands for all that lies under it, and the last counts half.
    weights = np.where(index == first, air.distance + lengths / 2, lengths * (index > first))
    weights = weights * ((index < end) + (index == end) / 2)
    integral = weighted_sum(weights, echo.value)
    transmission = window.level / constant * np.exp(-2 * air.air_depth[:, end, None])
    value = np.where(integral > 0, constant * (1 - transmission) / (2 * integral), np.nan)

    through = transmission / (1 - transmission)
    random, systematic = echo.variances_of_sum(weights / integral)
    errors = {name: error * through for name, error in window.errors.items()}
    errors["noise"] = np.hypot(errors["noise"], np.sqrt(random))
    errors["detector"] = np.sqrt(systematic)
    errors["constant"] = constant_error * (1 + through)
    errors["pulse_energy"] = window.errors["pulse_energy"] * (1 + through)
    flag = window.flag | window.cloudy(settings.altitude) | constant_flag
    flag |= flag_where(np.isnan(value) & (flag & EXPLAINS_NAN == 0), Flag.MISSING_DATA)
    return {
        **_with_uncertainty("effective_lidar_ratio", value, errors, np.abs(value)),
        "full_overlap": np.take_along_axis(air.distance, np.minimum(first, z.size - 1), axis=1),
        "quality_flag": flag | flag_where(value < 0.9 * air.lidar_ratio, Flag.IMPLAUSIBLE),
    }


WINDOW = ("35 km", "40 km")


def window_inputs(
    data: xr.Dataset,
    purpose: str,
    window: Window,
    ref: Any,
    ozone: Any,
    errors: tuple[Physical, ...],
) -> tuple[xr.Dataset, Settings, dict[str, xr.Variable | Packed], dict[str, Any]]:
    """The signal, and what all three kernels take; also the arguments, for the history."""
    input_name(data, purpose, "counts")
    if "estimated_shots" not in data.coords:  # so that one message lists all that is missing
        require(data, purpose, "wavelength", "range", "shots", "pulse_energy")
    data = with_sure_shots(data, purpose)
    signal, reference, inputs, record = prepared(data, purpose, ref, ozone, "pulse_energy")
    z, limits = altitudes(signal), window_in_si(window, kinds.ALTITUDE, "window")
    bins = bins_in(limits, z, "window", least=2)
    reference.check_covers(*limits, "ref", "window")
    names = ("energy_uncertainty", "ref_uncertainty", "ozone_uncertainty")
    numbers = {
        name: in_si(value, kinds.FRACTION, name) for name, value in zip(names, errors, strict=True)
    }
    scale = coordinate_or(signal, "millivolts_per_count", 1.0).fillna(1.0)
    joules = shots_of(signal) * signal.variables["pulse_energy"]
    inputs["per_joule"] = scale / joules.where(joules > 0)
    return (
        signal,
        Settings(z, bins, **numbers),
        inputs,
        {"window": limits, **record, **numbers},
    )
