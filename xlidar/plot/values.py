"""A variable as it is drawn, and which of its values may set the limits of a figure."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlidar.model.flags import Flag
from xlidar.model.types import Array
from xlidar.plot.flagged import flags_of
from xlidar.plot.labels import shown_as
from xlidar.plot.selection import drawable

#: Noise is shown above the signal for this share of the signal's depth.
_HEADROOM = 0.25
#: The bins in which a majority must be clear, so that a lucky bin of noise does not count.
_RUN = 9


def companions(name: str) -> list[str]:
    """A variable and those that `Values.of` reads beside it."""
    return [name, f"{name}_uncertainty", f"{name}_uncertainty_random"]


@dataclass(frozen=True)
class Values:
    """Arrays with altitude first, in the units shown."""

    value: Array
    uncertainty: Array
    #: Where the value is more than noise.
    clear: Array
    flag: Array

    @classmethod
    def of(cls, data: xr.Dataset, name: str, *, log: bool = False) -> "Values":
        """Those of a variable along altitude."""
        like = data[name].transpose("altitude", ...)
        factor, _ = shown_as(data, name)

        def beside(other: str, default: Array) -> Array:
            if other not in data or not set(data[other].dims) <= set(like.dims):
                return default
            return data[other].broadcast_like(like).transpose(*like.dims).values

        value = drawable(like.values, log=log) * factor
        combined = beside(f"{name}_uncertainty", np.full(value.shape, np.nan))
        noise = np.nan_to_num(beside(f"{name}_uncertainty_random", combined) * factor)
        flag = flags_of(data, name).transpose(*like.dims).values
        held = np.isfinite(value)
        clear = held & (flag & Flag.WEAK_SIGNAL.value == 0)
        if log:
            clear = held & (value > 2 * noise)
        elif clear.any():
            # Noise is judged against the range of the values that have the least of it.
            typical = np.median(noise[clear])
            low, high = np.percentile(value[clear & (noise <= typical)], [1, 99])
            clear &= (noise <= max((high - low) / 2, typical)) | (
                abs(value - (low + high) / 2) > 5 * noise
            )
        flag = flag * np.isfinite(like.values)
        return cls(value, drawable(combined) * factor, clear if clear.any() else held, flag)

    def bins(self, *, with_noise: bool, up_to: int = 0) -> slice:
        """The bins to show: those with values, but for noise far above the signal and `up_to`."""
        rows = (len(self.value), -1)
        held = np.flatnonzero(np.isfinite(self.value).reshape(rows).any(axis=1))
        if held.size == 0:
            return slice(None)
        count = self.clear.reshape(rows).sum(axis=1)
        usual = np.convolve(count, np.ones(_RUN))[_RUN // 2 :][: count.size] / _RUN
        top = np.flatnonzero(usual > 0.4 * usual.max())[-1]
        wanted = max(top + (top - held[0]) * _HEADROOM, up_to)
        last = held[-1] if with_noise else min(held[-1], wanted)
        return slice(held[0], int(last) + 1)
