"""Leave out the profiles that have cloud, before they are summed."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.cloud_mask import cloud_mask
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si
from xlidar.model.flags import Flag, flag_where
from xlidar.model.packed import Output
from xlidar.model.recognition import input_name
from xlidar.model.types import Array, Physical
from xlidar.signal.counter import channel_of
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs


@operation
def screen_clouds(
    data: xr.Dataset, below: Physical = None, *, channel: Any = None, ref: Any = None
) -> xr.Dataset:
    """The counts, with NaN for each profile in which `cloud_mask` finds cloud.

    Call it before `integrate`, which then sums the clear profiles and their shots.

    Parameters
    ----------
    below
        Only a cloud whose base is under this altitude counts. By default any does.
    channel
        The label of the elastic channel that decides for all. By default a cloud in any counts.
    ref
        The air's density, as in `density`.

    Returns
    -------
    xarray.Dataset
        `counts`, with its uncertainties and flag, and `profile_valid`.

    Examples
    --------
    The second of three simulated days has a cloud.

    >>> import xlidar
    >>> cloud = xlidar.simulate.Layer(1, "18 sr", "slab", altitude="2 km", depth="200 m")
    >>> raw = xlidar.simulate.elastic(nights=3, layers=lambda i, date: [cloud] if i == 1 else [])
    >>> raw.lidar.screen_clouds().profile_valid.values
    array([ True, False,  True])
    """
    name = input_name(data, "screen_clouds", "counts", "range_corrected_signal")
    limit = np.inf if below is None else in_si(below, kinds.ALTITUDE, "below")
    judge = data if channel is None else channel_of(data, channel, "channel")
    base = cloud_mask(judge, ref, ozone=None).variables["cloud_base"].isel(layer=0)
    cloudy = base < limit
    cloudy = cloudy.any("channel") if "channel" in cloudy.dims else cloudy
    fields = map_profiles(
        functools.partial(_screened, name),
        {"signal": pack(data, name), "cloudy": cloudy},
        {**profile_outputs(name, sources_of(data, name)), "profile_valid": Output((), bool)},
    )
    if "background" in data.data_vars:
        fields["background"] = data.variables["background"]
    parameters = {"below": None if below is None else limit, "channel": channel}
    return product(data, name, "screen_clouds", fields, parameters=parameters)


def _screened(name: str, signal: Profiles, cloudy: Array) -> dict[str, Array]:
    flag = signal.flag | flag_where(cloudy, Flag.MISSING_DATA | Flag.CLOUD)
    kept = replace(signal, value=np.where(cloudy, np.nan, signal.value), flag=flag)
    return {**kept.fields(name), "profile_valid": ~cloudy}
