"""Let a step make what it needs from counts, without importing another topic."""

import xarray as xr

#: By variable: the method of the accessor that makes it from counts.
_MADE_BY = {"air_temperature": "temperature", "air_density": "density", "number_density": "density"}


def with_one_of(data: xr.Dataset, *names: str) -> xr.Dataset:
    """The data if they hold one of these variables; else the first, made from their counts.

    Only temperature and density can be made. In any other case the data come back as they are.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="15 min")
    >>> "air_temperature" in raw
    False
    >>> "air_temperature" in xlidar.extend.with_one_of(raw, "air_temperature")
    True
    """
    held = any(name in data.data_vars for name in names)
    is_signal = "counts" in data.data_vars or "range_corrected_signal" in data.data_vars
    if is_signal and not held and names[0] in _MADE_BY:
        return getattr(data.lidar, _MADE_BY[names[0]])()
    return data
