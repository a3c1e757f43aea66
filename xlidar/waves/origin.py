"""How a perturbation was made, as far as its analysis must know."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Origin:
    """Kept in the attributes of `perturbation`. One made elsewhere is taken to be the default."""

    perturbation_of: str = "air_temperature"
    background: str = "nightly_mean"
    background_along: str = "time"
    background_order: int = 0
    background_cutoff: float = 0.0

    @classmethod
    def of(cls, data: xr.Dataset) -> "Origin":
        """Read it from the attributes."""
        attrs = data["perturbation"].attrs
        return cls(**{key: attrs[key] for key in cls.__dataclass_fields__ if key in attrs})

    def attributes(self) -> dict[str, Any]:
        """The attributes from which `of` reads it again."""
        return dict(vars(self))

    @property
    def is_density(self) -> bool:
        """Whether each profile was scaled by itself."""
        return self.perturbation_of != "air_temperature"

    @property
    def mean_removed(self) -> bool:
        """Whether what does not change in time is background, or the background's misfit."""
        return self.background_along == "time" or self.background == "exponential"

    def order_over(self, length: float) -> int:
        """The order of the polynomial that can stand for the background over this length."""
        if self.background == "butterworth":
            return max(
                int(self.background_order) - 1,
                int(np.ceil(np.pi * length / self.background_cutoff)),
            )
        return int(self.background_order) if self.background == "polynomial" else 0
