"""Add the two polarizations of an echo."""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model.flags import Flag, flag_where
from xlidar.model.recognition import input_name
from xlidar.model.sources import COVARIANCE, is_random
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes
from xlidar.signal.counter import per_shot, two_channels
from xlidar.signal.fitness import blanked, unfit_to_add
from xlidar.signal.gain_ratio import GAIN, Gain, given_gain
from xlidar.signal.range_correction import SIGNALS, as_given
from xlidar.signal.subtract_background import without_background
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, independent_sum, profile_outputs

#: Coordinates that describe a polarized channel, and so not the total.
_OF_A_PAIR = ("crosstalk_g", "crosstalk_h", "gain_ratio", "gain_ratio_uncertainty")


@operation
def total_signal(
    data: xr.Dataset,
    *,
    parallel: Any,
    cross: Any,
    gain_ratio: Physical | xr.Dataset,
    gain_ratio_uncertainty: Physical = None,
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
        which are in mV if analog. One value, one for each profile, or the result of
        `depolarization_calibration`, of which each profile takes the nearest in time.
    gain_ratio_uncertainty
        Its standard uncertainty, in the units of the gain; a percentage, such as ``"5 %"``, is of
        the gain. By default that of the calibration, and 0 for a number.

    Returns
    -------
    xarray.Dataset
        `counts` without background, on the scale of the parallel channel, with uncertainties and
        flag; a `range_corrected_signal` if that was given.

    Examples
    --------
    In dust, the parallel channel misses a part of the echo.

    >>> import xlidar
    >>> dust = xlidar.simulate.Layer(0.3, shape="slab", altitude="3 km", depolarization=0.3)
    >>> raw = xlidar.simulate.elastic(layers=dust, channels=["parallel", "cross"])
    >>> signal = raw.lidar.subtract_background()
    >>> total = signal.lidar.total_signal(parallel="parallel", cross="cross", gain_ratio=1)
    >>> share = signal.counts.sel(channel="parallel") / total.counts
    >>> print(f"{share.sel(altitude=3e3, method='nearest').item():.2f}")
    0.82
    """
    input_name(data, "total_signal", *SIGNALS)
    pair = two_channels(data, parallel=parallel, cross=cross)
    unfit = unfit_to_add(*pair, "total_signal")
    along, across = (without_background(channel, "total_signal") for channel in pair)
    gain, said = given_gain(across, "total_signal", gain_ratio, gain_ratio_uncertainty)
    fields = map_profiles(
        _total,
        {
            "parallel": pack(blanked(along, unfit), "counts"),
            "cross": pack(across, "counts"),
            "scale": per_shot(across) / per_shot(along),
            "gain": gain,
        },
        profile_outputs("counts", [*sources_of(along, "counts"), GAIN]),
    )
    result = product(
        along.drop_vars(["channel", *_OF_A_PAIR], errors="ignore"),
        "counts",
        "total_signal",
        fields,
        coords={"polarization": xr.Variable((), "total", attributes("polarization"))},
        parameters={"parallel": parallel, "cross": cross, **said},
    )
    return as_given(result, data)


def _total(parallel: Profiles, cross: Profiles, scale: Array, gain: Gain) -> dict[str, Array]:
    weight = scale / gain.value
    unknown = ~(np.isfinite(weight) & (weight > 0))
    cross = cross.scaled(np.where(unknown, np.nan, weight))
    errors = {GAIN: -gain.uncertainty / gain.value * cross.value}
    for source in parallel.errors:
        if not is_random(source):
            errors[source] = parallel.errors[source] + cross.errors[source]
        elif not source.endswith(COVARIANCE):
            errors |= independent_sum(source, (parallel.errors, cross.errors))
    flag = parallel.flag | cross.flag | gain.cautions | flag_where(unknown, Flag.MISSING_DATA)
    value, variance = parallel.value + cross.value, parallel.variance + cross.variance
    return Profiles(value, variance, errors, flag, parallel.correlation).fields("counts")
