"""Recorder settings that change within a night, across which sums would mean nothing."""

import numpy as np
import xarray as xr

from xlidar.engine.operation import with_history
from xlidar.model.errors import LidarError
from xlidar.model.nights import in_nights
from xlidar.model.types import Array
from xlidar.model.variables import attributes

_SCALE = "millivolts_per_count"
_RESCALE = "put the sums on one scale with rescale_analog=True, "


def by_time_and_channel(data: xr.Dataset, name: str) -> Array:
    """A coordinate's value for every profile."""
    sizes = {dim: data.sizes[dim] for dim in ("time", "channel")}
    return data.variables[name].set_dims(sizes).values


def on_one_scale(data: xr.Dataset) -> xr.Dataset:
    """Convert the sums of each analog channel to the coarsest scale that it has."""
    if _SCALE not in data.coords or "time" not in data[_SCALE].dims:
        return data
    scale = xr.Variable(("time", "channel"), by_time_and_channel(data, _SCALE))
    common = xr.Variable("channel", np.fmax.reduce(scale.values, axis=0), attributes(_SCALE))
    counts = data.variables["counts"]
    counts = counts.copy(data=(counts * (scale / common).fillna(1.0)).data)
    data = data.assign(counts=counts).assign_coords({_SCALE: common})
    return with_history(data, "rescale_analog", {_SCALE: common})


def require_steady_nights(data: xr.Dataset) -> None:
    """Refuse a channel whose scale or light changes within a night. Between nights it may."""
    for name in (_SCALE, "wavelength", "polarization", "detection"):
        if name not in data.coords or "time" not in data[name].dims:
            continue
        night = in_nights(data, "open_raw")[1].of_profiles
        settings, fired = by_time_and_channel(data, name), by_time_and_channel(data, "shots") != 0
        for label, values, used in zip(data.channel.values, settings.T, fired.T, strict=True):
            used = used & (values == values)  # NaN is a setting that the file does not give
            values, nights, times = values[used], night[used], data.time.values[used]
            changes = (values[1:] != values[:-1]) & (nights[1:] == nights[:-1])
            if changes.any():
                within = nights == nights[changes.argmax()]
                what = f"input range ({name})" if name == _SCALE else name
                raise LidarError(
                    f"The {what} of {label} changes within a night, so its profiles cannot be "
                    f"summed ({_runs(values[within], times[within])}). Open one group at a time "
                    f"with period=(start, end), {_RESCALE if name == _SCALE else ''}"
                    f"or leave {label} out with channels=."
                )


def _runs(values: Array, times: Array) -> str:
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    ends = np.r_[starts[1:], values.size] - 1
    text = np.datetime_as_string(times, "s")
    style = ".6g" if values.dtype.kind == "f" else ""
    runs = [
        f"{values[i]:{style}}: {text[i]} to {text[j]} UTC"
        for i, j in zip(starts, ends, strict=True)
    ]
    return "; ".join(runs[:12])
