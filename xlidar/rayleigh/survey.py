"""Look over each echo for a gate, layers and weak bins, and place its reference window."""

from typing import NamedTuple

import numpy as np

from xlidar.model.axes import bin_height
from xlidar.model.flags import Flag, flag_where
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel, row, step
from xlidar.numerics.totals import TOTALS, add_up, around, has_value
from xlidar.rayleigh.gate import GateSearch, first_open_bins
from xlidar.rayleigh.layers import LayerSearch, in_layer
from xlidar.uncertainty.profiles import Profiles

#: Where the reference is put by default, if the window's signal-to-noise ratio there is this good.
_USUAL_ALTITUDE = 40e3
_USUAL_SNR = 50.0
#: The depth over which a bin's signal-to-noise ratio is judged.
_SNR_DEPTH = 5e3

_WEAK, _CLOUD = Flag.WEAK_SIGNAL.value, Flag.CLOUD.value


class Window(NamedTuple):
    """The reference window that is asked for."""

    #: An altitude; "snr" for Chen's rule; None for the usual place.
    middle: float | str | None
    depth: float
    #: The altitudes between which the reference is known.
    covers: tuple[float, float]


class _Placing(NamedTuple):
    """How the signal is judged, and the window placed by it."""

    #: The first of the bins to retrieve, their altitudes and their usual distance.
    start: int
    z: Array
    height: float
    snr_half_width: int
    snr_threshold: float
    #: The limits of the window's middle, half its depth, and whether Chen's rule places it.
    lowest: float
    highest: float
    half: float
    by_snr: bool


class Survey(NamedTuple):
    """What is looked for on one grid."""

    gate: GateSearch
    layers: LayerSearch
    placing: _Placing
    #: Whether the result starts where the gate is open.
    from_gate: bool

    @classmethod
    def on(
        cls,
        altitude: Array,
        bins: slice,
        window: Window,
        snr_threshold: float,
        *,
        is_echo: bool,
        from_gate: bool,
    ) -> "Survey":
        """For these bins of a lidar's echo, or of a density that a station has made."""
        z, half = altitude[bins].astype(float), window.depth / 2
        low, high = max(z[0], window.covers[0]) + half, min(z[-1], window.covers[1]) - half
        if isinstance(window.middle, float):
            low = high = window.middle
        elif low > high:
            low = high = (low + high) / 2
        placing = _Placing(
            int(bins.start),
            z,
            bin_height(z),
            round(_SNR_DEPTH / 2 / bin_height(altitude)),
            float(snr_threshold),
            float(low),
            float(high),
            float(half),
            window.middle == "snr",
        )
        gate = GateSearch.on(altitude, z[0], is_echo=is_echo)
        return cls(gate, LayerSearch.on(altitude, z[0], is_echo=is_echo), placing, from_gate)


def surveyed(
    survey: Survey, signal: Profiles, searched: Profiles, distance: Array, to_echo: Array
) -> tuple[Array, Array, Array]:
    """For the bins to retrieve: their flags, `to_echo` without those dropped, and the windows.

    The last are the middles of the reference windows. `searched` is the signal with all the noise
    that could mimic a gate or a layer.
    """
    placing, count = survey.placing, len(signal.value)
    z, start = placing.z, placing.start
    opened = first_open_bins(survey.gate, searched, distance)
    cloud = in_layer(survey.layers, searched, distance, opened, z)
    marks, middle = flag_where(cloud, Flag.CLOUD), np.empty(count)
    shut = np.clip(opened - start, 0, z.size)
    if shut.any():
        is_shut = np.arange(z.size) < shut[:, None]
        # A counter that saturates looks like a gate. Its bins have their own flag, and stay.
        is_linear = signal.flag[:, start : start + z.size] & Flag.HIGH_COUNT_RATE.value == 0
        dropped = is_shut & is_linear & survey.from_gate
        to_echo = np.where(dropped, np.nan, to_echo)
        marks |= flag_where(is_shut, Flag.INCOMPLETE_OVERLAP)
        marks |= flag_where(dropped, Flag.OUTSIDE_RANGE)
    lowest = np.clip(
        z[np.minimum(shut, z.size - 1)] + placing.half, placing.lowest, placing.highest
    )
    out = (marks, middle, np.zeros(z.size + 1, TOTALS))
    correlated = signal.correlated_bins
    _place_windows(placing, signal.value, signal.variance, correlated, to_echo, lowest, out=out)
    # In the reference window, a shut gate or a layer spoils the scale of every bin.
    near = slice(*np.searchsorted(z, [middle.min() - placing.half, middle.max() + placing.half]))
    inside = np.abs(z[near] - middle[:, None]) < placing.half
    found = np.bitwise_or.reduce(marks[:, near] * inside, axis=1, keepdims=True)
    caution = found & Flag.INCOMPLETE_OVERLAP.value | flag_where(found & _CLOUD > 0, Flag.POOR_FIT)
    return marks | caution if caution.any() else marks, to_echo, middle


@kernel
def _place_windows(
    placing: _Placing,
    signal: Array,
    variance: Array,
    correlated: float,
    to_echo: Array,
    lowest: Array,
    out: tuple[Array, Array, Array],
) -> None:
    """Flag weak bins, and put the middle of each window at `lowest` or higher."""
    marks, middle, totals = out
    squared = placing.snr_threshold * abs(placing.snr_threshold)
    for p in range(middle.size):
        add_up(signal[p], variance[p], placing.start, row(to_echo, p), totals)
        top = longest = run = 0  # of the runs of bins that are not weak
        for i in range(placing.z.size):
            total, count, spread, spreads = around(totals, i, placing.snr_half_width)
            # The squares of the mean and of the least that it should be, times the same number.
            found, needed = total * abs(total) * spreads, squared * spread * count * count
            if found < needed:
                marks[p, i] |= _WEAK
            run = run + 1 if found > needed else 0
            if run > longest:
                top, longest = i, run
        if placing.by_snr:
            middle[p] = min(max(placing.z[top], lowest[p]), placing.highest)
        else:
            middle[p] = _usual_place(placing, lowest[p], totals, correlated, marks[p])


@step
def _usual_place(
    placing: _Placing, lowest: float, totals: Array, correlated: float, marks: Array
) -> float:
    """The place nearest to the usual one with signal enough; failing that, with the most."""
    z, usual = placing.z, min(max(_USUAL_ALTITUDE, lowest), placing.highest)
    gain = np.sqrt(max(2 * placing.half / placing.height / correlated, 1.0))
    reach = int(placing.half / placing.height) + 2
    best, nearest, clear_from = -np.inf, usual, 0
    for i in range(-reach, z.size):
        if i + reach < z.size and marks[i + reach] & _CLOUD:
            clear_from = i + 2 * reach + 1
        if i < 0 or z[i] < lowest or not has_value(totals, i):
            continue
        if z[i] > placing.highest or (best == _USUAL_SNR and z[i] - usual > abs(nearest - usual)):
            break
        total, count, spread, spreads = around(totals, i, placing.snr_half_width)
        snr = gain * total / np.sqrt(spread * count * count / spreads)
        # A window with a layer in it is the last choice.
        merit = snr * (i >= clear_from)
        if merit > _USUAL_SNR:
            merit = _USUAL_SNR
        if merit > best or (merit == best and abs(z[i] - usual) < abs(nearest - usual)):
            best, nearest = merit, z[i]
    return usual if abs(nearest - usual) <= placing.height else nearest
