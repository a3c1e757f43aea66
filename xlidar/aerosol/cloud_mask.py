"""Where there is cloud."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.clean_air import CleanAir, prepared
from xlidar.aerosol.clouds import CEILING, LAYERS, REACH, find_clouds
from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import Optics
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model.axes import altitudes, bin_height
from xlidar.model.flags import FLAG_DTYPE, Flag, flag_where
from xlidar.model.packed import Output
from xlidar.model.types import Array
from xlidar.uncertainty.profiles import Profiles

_EDGES = [f"cloud_{edge}{role}" for edge in ("base", "top") for role in ("", "_uncertainty")]


@operation
def cloud_mask(data: xr.Dataset, ref: Any = None, *, ozone: Any = "standard") -> xr.Dataset:
    """Find water cloud and cirrus in an elastic channel, by day or night, with no calibration.

    A layer is cloud if it backscatters more than dust and smoke do at its altitude, if it is
    bright and thin, or if it dims the beam too little to be aerosol. Cloud is sought up to 20 km.

    Parameters
    ----------
    ref, ozone
        The air's density and its ozone, as in `density`.

    Returns
    -------
    xarray.Dataset
        `cloud`, true in cloud; and the altitudes `cloud_base` and `cloud_top` of the lowest five
        along `layer`, NaN where there is none. The flag has `WEAK_SIGNAL` where noise could hide
        a cloud, as above one that the beam does not pass. That one's top is where the echo fades.

    Examples
    --------
    >>> import xlidar
    >>> cirrus = xlidar.simulate.Layer(0.3, "25 sr", "slab", altitude="9 km", depth="1 km")
    >>> found = xlidar.simulate.elastic(layers=cirrus).lidar.cloud_mask().isel(time=0, layer=0)
    >>> print(f"{found.cloud_base / 1e3:.1f} to {found.cloud_top / 1e3:.1f} km")
    8.5 to 9.5 km
    """
    signal, _, inputs, record = prepared(data, "cloud_mask", ref, ozone)
    fields = map_profiles(
        functools.partial(_mask, altitudes(signal)),
        inputs,
        {
            "cloud": Output(dtype=bool),
            **dict.fromkeys(_EDGES, Output(("layer",))),
            "quality_flag": Output(dtype=FLAG_DTYPE),
        },
        {"layer": LAYERS},
    )
    coords = {"layer": np.arange(LAYERS, dtype="i4")}
    return product(signal, None, "cloud_mask", fields, coords=coords, parameters=record)


def _mask(
    z: Array, signal: Profiles, distance: Array, optics: Optics, air: Column
) -> dict[str, Array]:
    bins = slice(0, max(int(np.searchsorted(z, REACH)), 3))
    clean = CleanAir.of(z[bins], distance[:, bins], optics, air)
    clouds = find_clouds(z[bins], signal, clean, clean.correction, blind=True)
    step, (start, stop, *errors) = bin_height(z), np.moveaxis(clouds.edges, 2, 0)
    base, top = (np.interp(i, np.arange(z.size), z) for i in (start, stop - 1))
    edges = base - step / 2, errors[0] * step, top + step / 2, errors[1] * step
    cloud, blind = np.zeros(signal.value.shape, bool), np.ones(signal.value.shape, bool)
    cloud[:, bins], blind[:, bins] = clouds.inside, clouds.blind
    flag = signal.flag | flag_where(blind & ~cloud & (z < CEILING), Flag.WEAK_SIGNAL)
    flag = flag | flag_where(z >= CEILING, Flag.OUTSIDE_RANGE)
    flag = flag | flag_where(np.isnan(clean.air_depth[:, -1:]), Flag.NO_REFERENCE)
    return {"cloud": cloud, **dict(zip(_EDGES, edges, strict=True)), "quality_flag": flag}
