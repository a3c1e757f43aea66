"""Remove the spikes that electrical interference leaves in photon counts."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si, whole_number
from xlidar.model.flags import Flag, flag_where
from xlidar.model.instrument import is_analog
from xlidar.model.recognition import input_name, refuse_after
from xlidar.model.types import Array, Physical
from xlidar.numerics.running import nearest_present
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs


@operation
def despike(
    data: xr.Dataset, threshold: float = 5.0, *, min_excess: Physical = 0.05, max_width: int = 3
) -> xr.Dataset:
    """Replace spikes in photon counts by what the bins around them lead one to expect.

    Each profile is judged by itself, so a real layer no thicker than `max_width` bins is taken
    for a spike. Analog channels, and a few bins at either end, are left as they are.

    Parameters
    ----------
    threshold
        The excess that makes a spike, in standard deviations of Poisson noise. At 5, noise alone
        gives about one in a million bins.
    min_excess
        The least relative excess of a spike, which spares waves in a strong signal.
    max_width
        The most bins that a spike fills.

    Returns
    -------
    xarray.Dataset
        `counts`, with its uncertainties, and a flag on each bin that was replaced.

    Examples
    --------
    >>> import xlidar
    >>> counts = xlidar.simulate.rayleigh(night_length="15 min").counts
    >>> counts[0, 600] = 5000
    >>> cleaned = counts.lidar.despike()
    >>> print(f"{counts[0, 600]:.0f} becomes {cleaned.counts[0, 600]:.0f}")
    5000 becomes 239
    """
    input_name(data, "despike", "counts")
    refuse_after(data, "counts", "despike", "subtract_background", "smooth", "glue", "regrid")
    parameters: dict[str, Any] = {
        "threshold": in_si(threshold, kinds.NUMBER, "threshold"),
        "min_excess": in_si(min_excess, kinds.FRACTION, "min_excess"),
        "max_width": whole_number(max_width, "max_width", most=15),
    }
    fields = map_profiles(
        functools.partial(_despike, **parameters),
        {
            "counts": pack(data, "counts"),
            "analog": is_analog(data),
        },
        profile_outputs("counts", sources_of(data, "counts")),
    )
    return product(data, "counts", "despike", fields, parameters=parameters)


def _despike(
    counts: Profiles, analog: Array, threshold: float, min_excess: float, max_width: int
) -> dict[str, Array]:
    # A bin is compared with pairs of bins, one on either side. Most must be free of the spike.
    reach, past = max(2 * max_width - 1, 5), max((max_width + 1) // 2, 2)
    padded = np.pad(counts.value, ((0, 0), (reach, reach)), constant_values=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=1)
    # A spike stands out from the bin past its width, on one side at least. Few others do.
    nearby = np.minimum(around[..., reach - past], around[..., reach + past])
    row, column = np.nonzero((_excess(counts.value, nearby) > threshold / 2) & ~analog)
    around, value = around[row, column], counts.value[row, column]
    below, above = around[:, reach - 1 :: -1], around[:, reach + 1 :]
    # The geometric mean is right for an exponential, but too low for a few photons.
    pairs = np.where(np.minimum(below, above) > 30, np.sqrt(below * above), (below + above) / 2)
    pairs.sort(axis=1)
    expected = np.where(np.isnan(around).any(axis=1), np.nan, pairs[:, reach // 2])
    # Where the signal curves the pairs disagree, and at the edge of a gate the sides do.
    curvature = 3 * (pairs[:, reach // 2] - pairs[:, 0]) - 4 * np.sqrt(expected + 1)
    sides = np.median(below, axis=1), np.median(above, axis=1)
    at_edge = _excess(np.maximum(*sides), 3 * np.minimum(*sides)) > 0
    level = np.where(at_edge, 2 * np.maximum(*sides), expected)
    is_spike = (_excess(value, level) > threshold) & (value > level * (1 + min_excess))
    is_spike &= value - expected > curvature

    spikes = np.zeros(counts.value.shape, bool)
    spikes[row[is_spike], column[is_spike]] = True
    if not spikes.any():
        return counts.fields("counts")
    before, after = nearest_present(~spikes)
    spikes &= after - before - 1 <= max_width
    factor = np.ones(spikes.shape)
    factor[row, column] = np.where(spikes[row, column], expected / value, 1.0)
    flag = counts.flag | flag_where(spikes, Flag.SPIKE_REPLACED)
    errors = {source: error * factor for source, error in counts.errors.items()}
    return Profiles(counts.value * factor, counts.variance * factor, errors, flag).fields("counts")


def _excess(counts: Array, expected: Array) -> Array:
    """In standard deviations, by Anscombe's transform, which holds down to a few photons."""
    return 2 * (np.sqrt(counts + 3 / 8) - np.sqrt(expected + 3 / 8))
