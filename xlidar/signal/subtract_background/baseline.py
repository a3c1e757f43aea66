"""How far an analog recorder's baseline is from flat."""

import numpy as np

from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row, step
from xlidar.numerics.loops import moving_means, or_zero
from xlidar.signal.subtract_background.record import Records, sums

#: The record is judged on means over this range.
_DEPTH = 2e3
#: No echo rises above this altitude, nor this far beyond the strongest part of the record; and
#: none is more than so many times what the air that far beneath implies.
_ABOVE_CLOUD, _BEYOND, _MOST_ECHO = 20e3, 10e3, 2.0
#: A departure of so many noises enters the uncertainty, and of so many is flagged too.
_LIKELY, _SURE = 3.0, 4.5
#: A baseline departs further near the lidar, where the echo hides it, than where it can be seen.
_HIDDEN = 2.0
#: Its error is flagged where it exceeds this share of the signal, in means over this reach on
#: either side: half of what a reference of clean air is trusted to.
_HARMLESS, _REACH = 0.01, 150.0


@kernel
def judge_baselines(
    signal: Records, from_noise: Array, distance: Array, analog: Array, out: tuple[Array, Array]
) -> None:
    """Write a column of the standard uncertainty of the baseline, and the bins that are suspect.

    Those are written only where it is surely not flat: its size is then known, so that only the
    altitudes where it matters are suspect. `from_noise` is the error of the background.
    """
    z = signal.z
    for p in range(len(signal.value)):
        if not row(analog, p)[0]:
            continue
        seen, is_bent = _departure(signal, p, from_noise[p], row(distance, p))
        out[0][p, 0] = error = _HIDDEN * seen
        if is_bent:
            value, half = signal.value[p], int(np.rint(_REACH / (z[1] - z[0])))
            level, peak = moving_means(value, value, half)[0], 0
            for i in range(z.size):
                peak = i if or_zero(level[i]) > or_zero(level[peak]) else peak
            for i in range(z.size):
                out[1][p, i] = i > peak and error > _HARMLESS * level[i]


@step
def _departure(signal: Records, p: int, from_noise: Array, distance: Array) -> tuple[float, bool]:
    """The largest that is likely, and whether any is sure.

    What is left of the signal after its background cannot be negative, nor far above the echo.
    """
    z, depth = signal.z, _DEPTH / (distance[1] - distance[0])
    width = max(int(np.rint(depth)), 2) if 0 < depth < z.size else z.size
    count, lag = z.size // width, int(_BEYOND / _DEPTH)
    if count < 3:
        return 0.0, False
    value, variance, usable = signal.value[p], signal.variance[p], signal.usable[p]
    air, room = row(signal.air, p), np.zeros((4, count))
    mean, echo, noise, level = room[0], room[1], room[2], room[3]
    strongest, highest = 0, np.nan
    for k in range(count):
        found = sums(value, variance, air, from_noise, usable, k * width, (k + 1) * width)
        mean[k], echo[k] = found[1] / found[0], found[3] / found[0]
        noise[k] = np.sqrt(found[2] * signal.correlated_bins + found[4] ** 2) / found[0]
        if np.isnan(highest) or mean[k] / echo[k] > highest:
            highest = mean[k] / echo[k]
        level[k] = 0.0 if highest < 0 else highest
        strongest = k if or_zero(mean[k]) > or_zero(mean[strongest]) else strongest
    seen, is_bent = 0.0, False
    # Before its peak a gated record has a baseline of its own, under which nothing is retrieved.
    for k in range(strongest + 1, count):
        departure = -mean[k]
        if z[k * width] > _ABOVE_CLOUD and k >= strongest + lag:
            excess = mean[k] - _MOST_ECHO * level[k - lag] * echo[k]
            departure = excess if excess > departure else departure
        if departure > _LIKELY * noise[k]:
            seen = max(seen, departure)
        is_bent |= departure > _SURE * noise[k]
    return seen, is_bent
