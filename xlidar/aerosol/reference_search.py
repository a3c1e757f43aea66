"""Find, in each profile, a window of clean air above the aerosol."""

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.running import running_sum
from xlidar.uncertainty.profiles import Profiles

#: The most noise that a window may have.
_WORST = 0.15
#: Windows start at least this high over the lidar, clear of the overlap.
_LOWEST = 1.5e3


def clean_window(
    echo: Profiles, clean_echo: Array, height: Array, bins: int
) -> tuple[Array, Array, Array]:
    """Columns of the first bin of each window of about so many `bins`, and the one after its last.

    Over all aerosol the signal is level against that of clean air, and lowest, since all of the
    aerosol has dimmed it. Of the windows that the noise cannot tell from that, the lowest wins.
    Both are 0 where there is none. A third column is the backscatter, relative to the air's,
    that the noise could have hidden.
    """
    half = max(bins // 4, 1)
    ratio = echo.scaled(1 / clean_echo)
    present = np.isfinite(ratio.value)
    index = np.arange(present.shape[1])
    under, over = np.maximum(index - half, 0), np.minimum(index + half + 1, index[-1])
    count, total, variance = (
        running_sum(np.where(present, values, 0.0), half)
        for values in (1.0, ratio.value, ratio.variance)
    )
    level = (total[:, under] + total[:, over]) / (count[:, under] + count[:, over])
    noise = np.sqrt((variance[:, under] + variance[:, over]) * echo.correlated_bins)
    noise /= total[:, under] + total[:, over]
    if "background" in ratio.errors:
        noise = np.hypot(noise, ratio.errors["background"] / level)
    tilt = np.abs(total[:, over] / count[:, over] - total[:, under] / count[:, under]) / level
    whole = (count[:, under] + count[:, over] > 3.6 * half) & (index + 2 * half + 1 <= index[-1])
    fair = (
        whole
        & (level > 0)
        & (noise < _WORST)
        & (height[:, np.maximum(index - 2 * half, 0)] > _LOWEST)
    )
    # Above the strongest layer, be it the boundary layer or a cloud, if the beam gets through it.
    strongest = np.where(whole & (level > 0), level * (1 - 3 * noise), -np.inf).argmax(
        axis=1, keepdims=True
    )
    above = fair & (index >= strongest)
    fair = np.where(above.any(axis=1, keepdims=True), above, fair)
    # A slope beyond the noise's own is the edge of a layer.
    cost = np.where(fair, np.log(level) + 3 * np.maximum(tilt - 4 * noise, 0), np.inf)
    bound = np.where(fair, cost + 2 * noise, np.inf)
    hidden = np.take_along_axis(noise, bound.argmin(axis=1, keepdims=True), 1)
    middle = (cost <= bound.min(axis=1, keepdims=True) + 1e-4).argmax(axis=1, keepdims=True)
    # That one may still touch the layer's edge, so move up by half a window if there is room.
    higher = np.minimum(middle + 2 * half, index[-1])
    floor = np.where(whole & (noise < _WORST), np.log(level) - 4 * noise, np.inf)
    as_good = np.take_along_axis(floor, higher, 1) <= np.take_along_axis(cost, middle, 1)
    middle = np.where(as_good, higher, middle)
    found = fair.any(axis=1, keepdims=True)
    return np.maximum(middle - 2 * half, 0) * found, (middle + 2 * half + 2) * found, 2 * hidden
