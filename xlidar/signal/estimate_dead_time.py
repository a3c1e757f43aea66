"""Estimate a counter's dead time from two channels that see the same sky."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_nights
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, one_of, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.flags import FLAG_DTYPE, Flag, anywhere
from xlidar.model.instrument import coordinate_or, peek
from xlidar.model.nights import in_nights
from xlidar.model.packed import Output, Packed
from xlidar.model.recognition import input_name, refuse_after
from xlidar.model.types import Array, Physical, Window
from xlidar.numerics.running import last_true, running_mean
from xlidar.physics import counting
from xlidar.signal.counter import exposure, two_channels, with_sure_shots
from xlidar.signal.subtract_background import subtract_background
from xlidar.uncertainty.noise import pack
from xlidar.uncertainty.profiles import Profiles
from xlidar.uncertainty.windows import Windows, windows_of

#: The default window ends where either channel's sum falls to this signal-to-noise ratio, and
#: starts under this count rate and this far, in height, above the strong channel's peak.
_LEAST_SNR, _HIGHEST_RATE, _ABOVE_PEAK = 15.0, 20e6, 1.2
_LEAST_BINS = 5
_POOR_MISFIT = 5.0
_SUMS = ("weighted", "weight", "chi_square", "freedom", "resampled")


@dataclass(frozen=True)
class _Settings:
    altitude: Array
    bins: slice | None
    model: str
    low_dead_time: float | None


@dataclass(frozen=True)
class _Channel:
    counts: Profiles
    background: Array
    exposure: Array


@operation
def estimate_dead_time(
    data: xr.Dataset,
    low: Any,
    *,
    high: Any,
    window: Window | None = None,
    model: str = "nonparalyzable",
    low_dead_time: Physical = None,
) -> xr.Dataset:
    """The dead time that makes two channels proportional.

    Each night is fitted with a scale of its own, and the nights are averaged by their weights.

    Parameters
    ----------
    low, high
        The labels of the weak or analog channel, which serves low altitudes, and of the strong
        counting channel, whose dead time is sought.
    window
        The altitudes to fit. They should reach from a high count rate to a low one. By default
        from where the strong channel, well above its peak, falls under 20 MHz, up to where
        either becomes noisy; against an analog channel, from 70 % of the peak rate to an eighth
        of that.
    model
        ``"nonparalyzable"`` or ``"paralyzable"``. Compare the `misfit` of the two.
    low_dead_time
        That of the weak channel, which the fit cannot tell. By default the same as the strong
        one's; an analog channel has none.

    Returns
    -------
    xarray.Dataset
        `dead_time`, with uncertainties and flag, and the `misfit`. The combined uncertainty is
        the random one times the square root of a misfit above 1. `correct_dead_time` takes it.

    Examples
    --------
    >>> import xlidar
    >>> gains = {"strong": 1, "weak": 0.1}
    >>> raw = xlidar.simulate.rayleigh(night_length="2 h", channels=gains, dead_time="4 ns")
    >>> fit = raw.lidar.estimate_dead_time("weak", high="strong")
    >>> print(f"{fit.dead_time.item() * 1e9:.0f} ns")
    4 ns
    """
    input_name(data, "estimate_dead_time", "counts")
    refuse_after(
        data, "counts", "estimate_dead_time", "correct_dead_time", "subtract_background", "smooth"
    )
    data = with_sure_shots(data, "estimate_dead_time")
    data, nights = in_nights(data, None)
    weak, strong = two_channels(data, low=low, high=high)
    detection = peek(coordinate_or(strong, "detection", "photon"))
    if detection is not None and (detection == "analog").any():
        other = peek(coordinate_or(weak, "detection", "photon"))
        counts = other is not None and not (other == "analog").any()
        fix = "Swap low and high." if counts else "Name a photon-counting channel as high."
        raise LidarError(f"high={high!r} is analog and has no dead time. {fix}")
    altitude = altitudes(data)
    limits = None if window is None else window_in_si(window, kinds.ALTITUDE, "window")
    settings = _Settings(
        altitude,
        limits and bins_in(limits, altitude, "window", least=_LEAST_BINS),
        one_of(model, counting.MODELS, "model"),
        None if low_dead_time is None else in_si(low_dead_time, kinds.DEAD_TIME, "low_dead_time"),
    )
    nightly = map_nights(
        functools.partial(_fit_night, settings),
        nights,
        {"low": _packed(weak), "high": _packed(strong), "windows": windows_of(strong)},
        dict.fromkeys(_SUMS, Output(("night",))),
    )
    total = {name: variable.sum("night") for name, variable in nightly.items()}
    found = total["weight"] > 0
    weight = total["weight"].where(found)
    misfit = total["chi_square"] / total["freedom"].where(found)
    fields = {
        "dead_time": total["weighted"] / weight,
        "dead_time_uncertainty": (misfit.clip(1) / weight) ** 0.5,
        "dead_time_uncertainty_random": weight**-0.5,
        "misfit": misfit,
    }
    unclear = fields["dead_time"] < 3 * fields["dead_time_uncertainty"]
    flag = ~found * Flag.NO_SIGNAL.value + unclear * Flag.WEAK_SIGNAL.value
    flag = flag + (misfit > _POOR_MISFIT) * Flag.POOR_FIT.value
    flag = flag + (total["resampled"] > 0) * Flag.RESAMPLED.value
    fields["quality_flag"] = flag.astype(FLAG_DTYPE)
    parameters = {
        "low": low,
        "high": high,
        "window": limits or "from the count rate",
        "model": model,
        "low_dead_time": "the same" if low_dead_time is None else settings.low_dead_time,
    }
    return product(
        strong.drop_vars("channel"),
        None,
        "estimate_dead_time",
        fields,
        attrs={"dead_time_model": model},
        parameters=parameters,
    )


def _packed(channel: xr.Dataset) -> Packed:
    counts = pack(channel, "counts")
    background = subtract_background(channel).variables["background"]
    parts = {**counts.parts, "background": background, "exposure": exposure(channel)}
    return Packed(functools.partial(_build, counts.build), parts)


def _build(build: Any, background: Array, exposure: Array, **parts: Array) -> _Channel:
    return _Channel(build(**parts), background, exposure)


def _fit_night(
    settings: _Settings, low: _Channel, high: _Channel, windows: Windows
) -> dict[str, Any]:
    """One night's dead time, as sums that can be added to those of other nights."""
    import scipy.optimize

    nothing = dict.fromkeys(_SUMS, 0.0)
    counting_too = bool((low.exposure > 0).any())
    if counting_too and settings.low_dead_time is None and _fills_more(low, high):
        low, high = high, low
    both = np.isfinite(low.counts.value - low.background + high.counts.value - high.background)
    bins = settings.bins or _usual_bins(settings.altitude, low, high, both)

    def summed(channel: _Channel, dead_time: float) -> tuple[Array, Array]:
        load = np.where(channel.exposure > 0, dead_time / channel.exposure, 0.0)
        counts = np.where(both[:, bins], channel.counts.value[:, bins], 0.0)
        factor, slope = counting.correction(counts * load, settings.model)
        background = (
            channel.background * counting.correction(channel.background * load, settings.model)[0]
        )
        signal = np.where(both[:, bins], counts * factor - background, 0.0).sum(axis=0)
        variance = np.where(both[:, bins], channel.counts.variance[:, bins] * slope**2, 0.0)
        return signal, (variance * windows.shared()).sum(axis=0)

    (weak, weak_variance), (strong, strong_variance) = summed(low, 0), summed(high, 0)
    # A running mean, so that a bin's own noise does not set its weight.
    spread = np.sqrt(
        running_mean((weak_variance / weak**2 + strong_variance / strong**2)[None], 2)[0]
    )
    used = (weak > 0) & (strong > 0) & (spread < 0.25) & (spread > 0)
    peak_rate = np.where(both & (high.exposure > 0), high.counts.value / high.exposure, 0)[
        :, bins
    ].max(initial=0)
    if used.sum() < _LEAST_BINS or peak_rate <= 0:
        return nothing

    def residuals(parameters: Array) -> Array:
        dead_time = parameters[0] / peak_rate
        own = dead_time if settings.low_dead_time is None else settings.low_dead_time
        ratio = summed(high, dead_time)[0][used] / summed(low, own)[0][used]
        return np.nan_to_num((np.log(ratio) - parameters[1]) / spread[used], nan=1e3)

    start = [0.01, np.log(strong[used].sum() / weak[used].sum())]
    most = 0.365 if settings.model == "paralyzable" else 0.89
    fit = scipy.optimize.least_squares(
        residuals, start, bounds=([0, -np.inf], [most, np.inf]), xtol=1e-12, ftol=1e-12
    )
    by_dead_time, by_scale = np.asarray(fit.jac).T
    lever = by_dead_time - by_scale * (by_dead_time @ by_scale) / (by_scale @ by_scale)
    weight = lever @ lever * peak_rate**2
    # The correction magnifies the noise, which the weights above did not know.
    corrected, variance = summed(high, fit.x[0] / peak_rate)
    gain = ((weak_variance / weak**2 + variance / corrected**2) / spread**2)[used]
    if not (weight > 0 and np.isfinite(gain).all()):
        return nothing
    weight /= np.average(gain, weights=lever**2)
    return {
        "weighted": weight * fit.x[0] / peak_rate,
        "weight": weight,
        "chi_square": np.sum(fit.fun**2 / gain),
        "freedom": used.sum() - 2,
        "resampled": anywhere(low.counts.flag | high.counts.flag, Flag.RESAMPLED),
    }


def _fills_more(one: _Channel, other: _Channel) -> bool:
    """Whether a channel's signal is the stronger in most of the bins in which both have one."""
    a, b = (np.nansum(c.counts.value - c.background, axis=0) for c in (one, other))
    clear = np.minimum(a, b) > _LEAST_SNR * np.sqrt(np.nansum(one.counts.variance, axis=0))
    return bool(np.count_nonzero(clear & (a > b)) > np.count_nonzero(clear) / 2)


def _usual_bins(z: Array, low: _Channel, high: _Channel, both: Array) -> slice:
    rate = np.where(both & (high.exposure > 0), high.counts.value / high.exposure, 0.0).max(axis=0)
    # From the last bin near the peak, since a saturated counter's is flat.
    peak = z[last_true(rate[None] >= 0.95 * rate.max()).item()]
    above = z > z[0] + _ABOVE_PEAK * (peak - z[0])
    # An analog signal is good where it is strong: at low rates its baseline would be fitted.
    analog = not (low.exposure > 0).any()
    start = int(np.argmax(above & (rate < (0.7 * rate.max() if analog else _HIGHEST_RATE))))
    noisy = rate < analog * rate[start] / 8
    for channel in (low, high):
        signal = np.where(both, channel.counts.value - channel.background, 0.0).sum(axis=0)
        variance = np.where(both, channel.counts.variance, 0.0).sum(axis=0)
        noisy |= ~(running_mean((signal / np.sqrt(variance))[None], 5)[0] > _LEAST_SNR)
    return slice(start, start + int(np.argmax(np.r_[noisy[start:], True])))
