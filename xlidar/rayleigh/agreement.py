"""Lower the seed step by step until the temperature agrees with a reference (Gong et al. 2023)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xlidar.atmosphere.columns import Column
from xlidar.model.axes import bin_height
from xlidar.model.flags import Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.running import running_mean
from xlidar.rayleigh import hydrostatic
from xlidar.rayleigh.seeding import Settings
from xlidar.uncertainty.profiles import Profiles

#: Differences are averaged over this depth, about what a limb sounder resolves.
_DEPTH = 2e3
#: Standard deviations of photon noise that are allowed on top, so that noise is not trimmed.
_SIGNIFICANT = 2.0


@dataclass(frozen=True)
class Agreement:
    """The arguments of `temperature` that steer the lowering, in SI units."""

    max_difference: float
    seed_step: float
    max_lowering: float


def retrieve(
    settings: Settings,
    agreement: Agreement,
    density: Profiles,
    reference: Column,
    seed_altitude: Array | None = None,
    **others: Any,
) -> dict[str, Any]:
    """`hydrostatic.retrieve`, from the highest seed that agrees; failing one, from the first."""
    trial = replace(settings, budget=False)
    result = hydrostatic.retrieve(trial, density, seed_altitude=seed_altitude, **others)
    first = result["seed_altitude"] if seed_altitude is None else seed_altitude
    z, margin = settings.altitude, first - result["top_altitude"]

    def seeded_at(settings: Settings, altitude: Array) -> dict[str, Any]:
        # The top keeps its distance, or the seed's own value would pass for a measurement.
        return hydrostatic.retrieve(
            settings, density, seed_altitude=altitude, highest=altitude - margin, **others
        )

    expected = reference.temperature(z[None])
    half_width = round(_DEPTH / 2 / bin_height(z))

    def disagrees(result: dict[str, Any]) -> tuple[Array, Array]:
        found = result["air_temperature"]
        difference = found.values - expected[:, found.bins]
        noise = running_mean(result["air_temperature_uncertainty_random"].values ** 2, half_width)
        noise *= min(density.correlated_bins / (2 * half_width + 1), 1)
        allowed = agreement.max_difference + _SIGNIFICANT * np.sqrt(noise)
        apart = np.abs(running_mean(difference, half_width)) > allowed
        compared = np.isfinite(difference)
        return np.any(apart & compared, 1, keepdims=True), np.any(compared, 1, keepdims=True)

    waiting, _ = disagrees(result)
    chosen = first + np.zeros(waiting.shape)
    for step in range(1, int(agreement.max_lowering / agreement.seed_step + 1e-9) + 1):
        if not waiting.any():
            break
        lower = first - step * agreement.seed_step
        apart, compared = disagrees(seeded_at(trial, lower))
        agrees = waiting & compared & ~apart
        chosen, waiting = np.where(agrees, lower, chosen), waiting & ~agrees
    result = seeded_at(settings, chosen)
    found = result["air_temperature"]
    unconfirmed = (waiting | ~disagrees(result)[1]) & np.isfinite(found.values)
    result["quality_flag"][:, found.bins] |= flag_where(unconfirmed, Flag.DISAGREES)
    return result
