"""By how many bins an analog channel lags the counter on the same detector."""

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.running import running_mean
from xlidar.station.draft.channels import Channel

_MOST_LAG, _HALF_WIDTH = 30, 3
#: In standard deviations of the correlations at all lags.
_SIGNIFICANT = 8.0


def analog_lag(analog: Channel, counting: Channel) -> int | None:
    """Both record the same photons, so their noise correlates at that lag. None if at none."""
    late, early = (_noise(one, min(analog.top, counting.top)) for one in (analog, counting))
    size = early.shape[1] - 2 * _MOST_LAG
    if size < 10 * _MOST_LAG:
        return None
    early = early[:, _MOST_LAG : _MOST_LAG + size]
    sums = np.array([np.sum(early * late[:, k : k + size]) for k in range(2 * _MOST_LAG + 1)])
    scatter = 1.4826 * np.median(abs(sums - np.median(sums)))
    return int(sums.argmax()) - _MOST_LAG if sums.max() > _SIGNIFICANT * scatter else None


def _noise(channel: Channel, top: float) -> Array:
    """The sign of each bin's departure from its neighbours, so that strong ones weigh no more."""
    counts = channel.data.counts.sel(channel=channel.label, altitude=slice(None, top))
    values = counts.transpose("time", "altitude").values.astype(float)
    signs: Array = np.sign(np.nan_to_num(values - running_mean(values, _HALF_WIDTH)))
    return signs
