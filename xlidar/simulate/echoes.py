"""What the elastic, nitrogen and polarized channels of an aerosol lidar receive."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.simulate.layer import Layer

#: Each channel's polarization.
POLARIZATIONS = {"elastic": "total", "nitrogen": "total", "parallel": "parallel", "cross": "cross"}
#: In m-1.
_NITROGEN_SHIFT = 2330.7e2
#: The backscatter of air in the nitrogen line over its elastic one, as a round figure.
NITROGEN_SHARE = 6e-4


def checked_channels(channels: Any) -> tuple[str, ...]:
    """A user's argument as labels."""
    listed = isinstance(channels, Iterable) and not isinstance(channels, str)
    labels = tuple(
        one_of(c, POLARIZATIONS, "channels") for c in (channels if listed else [channels])
    )
    if not labels or len(set(labels)) < len(labels):
        raise LidarError("channels must name each once, as in ['elastic', 'nitrogen'].")
    return labels


def received_wavelength(channel: str, laser: float) -> float:
    """The wavelength at which the light comes back."""
    return 1 / (1 / laser - _NITROGEN_SHIFT) if channel == "nitrogen" else laser


@dataclass(frozen=True)
class Backscatter:
    """Of the air and of each layer, with their linear depolarization ratios."""

    air: Array
    air_depolarization: float
    aerosol: Sequence[tuple[Array, Layer]]

    @property
    def of_particles(self) -> Array:
        """In both polarizations."""
        return sum((own for own, _ in self.aerosol), np.zeros((1, self.air.shape[1])))

    def seen_by(self, channel: str) -> Array:
        """The part that a channel receives."""
        if channel == "nitrogen":
            return NITROGEN_SHARE * self.air
        total = self.of_particles + self.air
        if channel == "elastic":
            return total
        across = self._across() + self.air * self.air_depolarization / (1 + self.air_depolarization)
        return across if channel == "cross" else total - across

    def ratios(self) -> dict[str, Array]:
        """The truth that further channels can measure; the particles' is NaN without any."""
        across = self._across()
        along = self.of_particles - across
        return {
            "true_backscatter_ratio": 1 + self.of_particles / self.air,
            "true_volume_depolarization": self.seen_by("cross") / self.seen_by("parallel"),
            "true_particle_depolarization": across / np.where(along > 0, along, np.nan),
        }

    def _across(self) -> Array:
        parts = (own * one.depolarization / (1 + one.depolarization) for own, one in self.aerosol)
        return sum(parts, np.zeros((1, self.air.shape[1])))
