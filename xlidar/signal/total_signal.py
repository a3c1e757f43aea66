"""Add the two polarizations of an echo."""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind
from xlidar.model.errors import LidarError
from xlidar.model.flags import Flag, flag_where
from xlidar.model.instrument import spread
from xlidar.model.recognition import input_name
from xlidar.model.sources import COVARIANCE, is_random
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes
from xlidar.signal.counter import channel_of, per_shot
from xlidar.signal.fitness import blanked, unfit_to_add
from xlidar.signal.range_correction import SIGNALS, as_given
from xlidar.signal.subtract_background import without_background
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, independent_sum, profile_outputs

GAIN_RATIO = Kind("a ratio of gains", "1", "0.8", limits=(1e-9, 1e9))
_SOURCE = "gain_ratio"
#: Coordinates that describe a polarized channel, and so not the total.
_OF_A_PAIR = ("crosstalk_g", "crosstalk_h", "gain_ratio", "gain_ratio_uncertainty")


@operation
def total_signal(
    data: xr.Dataset,
    *,
    parallel: Any,
    cross: Any,
    gain_ratio: Physical,
    gain_ratio_uncertainty: Physical = 0.0,
) -> xr.Dataset:
    """The echo in both polarizations, ``parallel + cross / gain_ratio``.

    A parallel channel alone misses the backscatter that dust and ice depolarize. The background
    is subtracted first if it has not been. The two channels are taken to have no crosstalk.

    Parameters
    ----------
    parallel, cross
        The labels of the channels polarized along and across the laser.
    gain_ratio
        The gain of the cross channel over that of the parallel one, for the signals of one shot,
        which are in mV if analog. One value, or one for each profile.
    gain_ratio_uncertainty
        Its relative standard uncertainty.

    Returns
    -------
    xarray.Dataset
        `counts` without background, on the scale of the parallel channel, with uncertainties and
        flag; a `range_corrected_signal` if that was given.
    """
    input_name(data, "total_signal", *SIGNALS)
    pair = channel_of(data, parallel, "parallel"), channel_of(data, cross, "cross")
    if parallel == cross:
        raise LidarError(f"parallel and cross are both {cross!r}. Name two different channels.")
    unfit = unfit_to_add(*pair, "total_signal")
    along, across = (without_background(channel, "total_signal") for channel in pair)
    gain = spread(across, gain_ratio, GAIN_RATIO, "gain_ratio", along="time")
    doubt = spread(
        across, gain_ratio_uncertainty, kinds.FRACTION, "gain_ratio_uncertainty", along="time"
    )
    fields = map_profiles(
        _total,
        {
            "parallel": pack(blanked(along, unfit), "counts"),
            "cross": pack(across, "counts"),
            "weight": per_shot(across) / per_shot(along) / gain,
            "doubt": doubt,
        },
        profile_outputs("counts", [*sources_of(along, "counts"), _SOURCE]),
    )
    parameters = {
        "parallel": parallel,
        "cross": cross,
        "gain_ratio": gain,
        "gain_ratio_uncertainty": doubt,
    }
    result = product(
        along.drop_vars(["channel", *_OF_A_PAIR], errors="ignore"),
        "counts",
        "total_signal",
        fields,
        coords={"polarization": xr.Variable((), "total", attributes("polarization"))},
        parameters=parameters,
    )
    return as_given(result, data)


def _total(parallel: Profiles, cross: Profiles, weight: Array, doubt: Array) -> dict[str, Array]:
    unknown = ~(np.isfinite(weight) & (weight > 0))
    cross = cross.scaled(np.where(unknown, np.nan, weight))
    errors = {_SOURCE: -doubt * cross.value}
    for source in parallel.errors:
        if not is_random(source):
            errors[source] = parallel.errors[source] + cross.errors[source]
        elif not source.endswith(COVARIANCE):
            errors |= independent_sum(source, (parallel.errors, cross.errors))
    flag = parallel.flag | cross.flag | flag_where(unknown, Flag.MISSING_DATA)
    value, variance = parallel.value + cross.value, parallel.variance + cross.variance
    return Profiles(value, variance, errors, flag, parallel.correlation).fields("counts")
