"""What a night's signals show: the chain, its channels, their dead time and sensible sums."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xlidar.io.archive.settings import by_time_and_channel
from xlidar.model.errors import LidarError
from xlidar.model.light import Light, is_cross, light_of
from xlidar.physics.counting import MODELS
from xlidar.signal.counter import exposure
from xlidar.signal.fitness import BACKSCATTER, unfit_for_raman

#: In nm: the lines of Nd:YAG beside which rotational Raman channels lie.
_LASERS = (354.7, 532.1)
#: A channel reaches as far as the night's sum in 300 m has this signal-to-noise ratio.
LEAST_SNR = 5.0
#: In m: the reach that a Rayleigh channel needs, and that of its weak partner.
_RAYLEIGH_REACH, _PARTNER_REACH = 50e3, 35e3
#: In m: the depth of signal with which a Raman channel is worth a retrieval.
_RAMAN_DEPTH = 3e3
#: A signal that starts above this is gated, and of no use for aerosol.
_GATED = 8e3
#: In nm: beyond this, clean air scatters too little to make a good reference.
_INFRARED = 900.0
#: A total channel is preferred to a parallel one if it has this share of its reach.
_SHORTER = 2 / 3
#: In Hz: a counter that the sky alone drives this hard is linear nowhere.
_BLINDING = 40e6
#: In Hz. Near saturation a real counter may follow neither model, and at low rates the analog
#: baseline outweighs the loss. Between these, a dead time of 4 ns loses a quarter to a twelfth.
_MODERATE, _LEAST_FITTED = (60e6, 20e6), 10


@dataclass(frozen=True)
class Channel:
    """One channel in the sum of a night."""

    label: str
    analog: bool
    #: In nm; NaN if unknown.
    wavelength: float
    light: Light
    polarization: str
    is_cross: bool
    #: The night's counts of all the channels on its grid. Only those can be paired with it.
    data: xr.Dataset
    snr: xr.DataArray
    #: The altitudes between which it has signal, in m; both 0 if it has none.
    bottom: float
    top: float
    #: Why it is passed over, if it is.
    fault: str

    def __str__(self) -> str:
        light = "" if np.isnan(self.wavelength) else f", {self.wavelength:g} nm"
        reach = f"signal at {self.bottom / 1e3:.0f}-{self.top / 1e3:.0f} km"
        kind = "analog" if self.analog else "counting"
        light += " cross" if self.is_cross else "" if self.is_total else " parallel"
        fault = self.fault and f"; passed over, since {self.fault}"
        return f"{self.label}: {kind}{light}, {reach if self.top else 'no signal'}{fault}"

    @property
    def laser(self) -> float:
        """The nearest line of the laser, in nm."""
        return min(_LASERS, key=lambda nm: abs(self.wavelength - nm))

    @property
    def offset(self) -> float:
        """From that line, in nm."""
        return abs(self.wavelength - self.laser)

    @property
    def is_rotational(self) -> bool:
        """Whether it lies in the rotational Raman band."""
        return 0.6 < self.offset < 5

    @property
    def is_total(self) -> bool:
        """Whether it takes both polarizations, as far as is known."""
        return not self.is_cross and self.polarization.lower() not in ("p", "parallel")

    def snr_at(self, altitude: float) -> float:
        """In the kilometres around an altitude."""
        return float(self.snr.sel(altitude=slice(altitude - 1500, altitude + 1500)).median())


class Signal(NamedTuple):
    """A channel, and the one that is glued to it, if any."""

    high: Channel
    low: Channel | None = None


@dataclass(frozen=True)
class Choice:
    """A chain and its channels: `high` alone, or with the weak, analog or low-J one."""

    chain: str
    high: Channel
    low: Channel | None
    #: For the aerosol chain: an elastic and a Raman signal; a parallel and a cross one.
    raman: tuple[Signal, Signal] | None = None
    polarized: tuple[Signal, Signal] | None = None

    @property
    def used(self) -> list[Channel]:
        """The one or two channels of the main retrieval."""
        return [one for one in (self.low, self.high) if one]

    @property
    def has_raman_signal(self) -> bool:
        """Whether there is a Raman channel that is worth a retrieval."""
        return self.raman is not None and _is_deep(self.raman[1].high)

    @property
    def signals(self) -> list[Signal]:
        """All that are read, the main one first."""
        raman = self.raman if self.raman and self.has_raman_signal else ()
        found: dict[str, Signal] = {}
        for one in (Signal(self.high, self.low), *raman, *(self.polarized or ())):
            found.setdefault(one.high.label, one)
        return list(found.values())

    @property
    def labels(self) -> list[str]:
        """Of the channels that are read."""
        return list(dict.fromkeys(c.label for one in self.signals for c in one[::-1] if c))


def bin_height(data: xr.Dataset, wanted: float) -> float:
    """The whole number of the recorder's bins that is nearest a height, in m."""
    own = abs(float(np.median(np.diff(data.altitude))))
    return max(round(wanted / own), 1) * own


def channels_of(data: xr.Dataset) -> list[Channel]:
    """Describe each channel of a night's counts."""
    summed = data.lidar.integrate("night", altitude=bin_height(data, 300))
    snr = summed.lidar.snr().snr.isel(time=0)

    def first(name: str, index: int, default: float | str) -> str:
        return str(by_time_and_channel(data, name)[0, index] if name in data.coords else default)

    channels = []
    for index, label in enumerate(data.channel.values):
        own = snr.isel(channel=index)
        edges = np.flatnonzero(np.diff(np.r_[False, own.values > LEAST_SNR, False])).reshape(-1, 2)
        analog = first("detection", index, "photon") == "analog"
        bottom = top = 0.0
        if runs := [(start, stop) for start, stop in edges if stop - start >= 3]:
            # An analog baseline that drifts passes for signal at the far end.
            start, stop = runs[0] if analog else max(runs, key=lambda run: run[1] - run[0])
            bottom, top = own.altitude.values[[start, stop - 1]].tolist()
        nm = 1e9 * float(first("wavelength", index, np.nan)) or np.nan
        start_of_night = data.isel(channel=index, time=0)
        light, cross = Light(int(light_of(start_of_night))), bool(is_cross(start_of_night))
        kind = analog, nm, light, first("polarization", index, ""), cross
        fault = _fault(data.isel(channel=index), light)
        channels.append(Channel(str(label), *kind, data, own, bottom, top, fault))
    return channels


def _fault(data: xr.Dataset, light: Light) -> str:
    if light == Light.IMPOSSIBLE:
        return "no lidar has that wavelength"
    far = data.variables["counts"].isel(altitude=slice(-data.sizes["altitude"] // 5, None))
    seconds = exposure(data)
    seconds = seconds.where(seconds > 0).isel(altitude=-1, missing_dims="ignore")
    rates = (far.mean("altitude") / seconds).values
    if np.isfinite(rates).any() and (rate := np.nanmedian(rates)) > _BLINDING:
        return f"the sky saturates it ({rate / 1e6:.0f} MHz)"
    return ""


def choose(channels: Sequence[Channel], chain: str | None) -> Choice:
    """The chain that the channels suit, unless it is given, and the channels for it."""
    lit = [one for one in channels if one.top]
    if not lit:
        raise LidarError("No channel shows a signal. Give the files of a clear night.")
    lit = [one for one in lit if not one.fault] or lit
    lit.sort(key=lambda one: (one.analog, -one.top))
    if chain in (None, "raman") and (pair := _raman_pair(lit, asked=chain is not None)):
        return Choice("raman", *pair)
    if chain == "raman":
        raise LidarError(
            "The Raman chain needs two channels with signal, beside the same laser line and alike "
            "in detection, polarization and bin width. Check channels=, or give wavelength= if "
            "the headers are wrong."
        )

    elastic = [one for one in lit if one.light in BACKSCATTER.lights and not one.is_cross]
    elastic = [one for one in elastic if not one.is_rotational] or elastic
    usable = elastic or [one for one in lit if not one.is_cross] or lit
    if chain is None:
        far = not usable[0].analog and usable[0].top >= _RAYLEIGH_REACH
        chain = "rayleigh" if far or all(one.bottom > _GATED for one in usable) else "aerosol"
    if chain == "aerosol":
        if not elastic:
            raise LidarError(
                "The aerosol chain needs an elastic channel that is not cross-polarized, but those "
                f"with signal are {'; '.join(map(str, lit))}. Check channels=, or give wavelength= "
                "or polarization= if the headers are wrong."
            )
        usable = [one for one in usable if one.bottom <= _GATED] or usable
        usable = [one for one in usable if not one.wavelength > _INFRARED] or usable
    # What a parallel channel misses depends on the particles, so a total one may be the weaker.
    enough = _SHORTER * usable[0].top if chain == "aerosol" else usable[0].top
    high = next((one for one in usable if one.is_total and one.top >= enough), usable[0])
    choice = Choice(chain, high, _partner(high, usable, chain))
    return _with_pairs(choice, channels) if chain == "aerosol" else choice


def _partner(high: Channel, channels: Sequence[Channel], chain: str) -> Channel | None:
    """The analog or weak channel to glue to a counter."""
    partners = [
        one
        for one in channels
        if one is not high
        and not high.analog
        and _are_alike(one, high)
        and not abs(one.wavelength - high.wavelength) > 0.5
        and (one.analog or one.snr_at(0.7 * one.top) < 0.8 * high.snr_at(0.7 * one.top))
        and (chain == "aerosol" or one.top >= _PARTNER_REACH)
    ]
    # BT3 and BC3 are one detector, while BT12 may look through another telescope.
    partners.sort(
        key=lambda one: (one.analog != (chain == "aerosol"), one.label[2:] != high.label[2:])
    )
    return partners[0] if partners else None


def _with_pairs(choice: Choice, channels: Sequence[Channel]) -> Choice:
    """With the best pairs of the same grid for `raman_aerosol` and for `depolarization`."""
    main = choice.high
    near = [one for one in channels if one.data is main.data and not np.isnan(one.wavelength)]
    near.sort(key=lambda one: (bool(one.fault), one is not main, one.analog, -one.top))
    lit = [one for one in near if one.top and not one.fault]

    def signal(one: Channel) -> Signal:
        return Signal(one, choice.low if one is main else _partner(one, lit, "aerosol"))

    elastic = [one for one in lit if one.light == Light.ELASTIC and not one.is_cross]
    lines = [(one, other) for one in elastic for other in near if _is_raman_of(one, other)]
    lines.sort(key=lambda pair: not _is_deep(pair[1]))
    if lines:
        choice = replace(choice, raman=(signal(lines[0][0]), signal(lines[0][1])))
    # Detectors of one kind, and glued alike, so that one gain ratio holds at all altitudes.
    polarized = [
        (signal(one), signal(other))
        for one, other in itertools.product(elastic, lit)
        if not one.is_total and other.is_cross and abs(one.wavelength - other.wavelength) < 0.5
        if one.analog == other.analog
    ]
    alike = (pair for pair in polarized if (pair[0].low is None) == (pair[1].low is None))
    return replace(choice, polarized=next(alike, None))


def _is_raman_of(elastic: Channel, other: Channel) -> bool:
    if other.light in (Light.ELASTIC, Light.IMPOSSIBLE):
        return False
    laser, shifted = (c.data.isel(time=0).sel(channel=c.label) for c in (elastic, other))
    try:
        unfit_for_raman(laser, shifted, "raman_aerosol")
    except LidarError:
        return False
    return True


def _is_deep(raman: Channel) -> bool:
    return not raman.fault and raman.top - raman.bottom >= _RAMAN_DEPTH


def _are_alike(one: Channel, other: Channel) -> bool:
    return one.data is other.data and one.polarization == other.polarization


def _raman_pair(lit: Sequence[Channel], *, asked: bool) -> tuple[Channel, Channel] | None:
    """The high-J and the low-J channel. If `asked`, their wavelengths need not tell them apart."""
    pairs = [
        (weak, strong)
        for strong, weak in itertools.combinations(lit, 2)
        if _are_alike(weak, strong) and weak.analog == strong.analog
    ]
    for one, other in pairs:
        both = one.is_rotational and other.is_rotational
        if both and one.laser == other.laser and one.wavelength != other.wavelength:
            return (one, other) if one.offset >= other.offset else (other, one)
    apart = 5.0 if len(lit) == 2 else 0.5
    unnamed = (pair for pair in pairs if not abs(pair[0].wavelength - pair[1].wavelength) > apart)
    return next(unnamed, None) if asked else None


def dead_times(data: xr.Dataset, low: Channel, high: Channel) -> list[xr.Dataset]:
    """The estimates by each model of the counter, the best fit first."""

    def fitted(window: tuple[str, str] | None) -> list[xr.Dataset]:
        given = {"high": high.label, "window": window}
        fits = (data.lidar.estimate_dead_time(low.label, model=m, **given) for m in MODELS)
        return sorted((f for f in fits if np.isfinite(f.misfit)), key=lambda f: f.misfit.item())

    fits = fitted(None)
    if low.analog and (not fits or fits[0].quality_flag):
        window = _at_moderate_rates(data.sel(channel=high.label))
        fits = (fitted(window) if window else []) or fits
    return fits


def _at_moderate_rates(counter: xr.Dataset) -> tuple[str, str] | None:
    """The altitudes in which a counter's rate falls through `_MODERATE`, if it does."""
    seconds = exposure(counter)
    rate = (counter.variables["counts"] / seconds.where(seconds > 0)).mean("time").values
    start, stop = (np.flatnonzero(rate > one).max(initial=0) for one in _MODERATE)
    if not start or stop - start < _LEAST_FITTED:
        return None
    return f"{counter.altitude.values[start]} m", f"{counter.altitude.values[stop]} m"


def minutes_to_sum(data: xr.Dataset, channel: Channel, altitude: float, snr: float) -> int:
    """The shortest of 15, 30 and 60 min that holds a profile and gives this `snr` in 300 m."""
    steps = np.diff(data.time.values) / np.timedelta64(1, "m")
    if not steps.size:
        return 60
    cadence = float(np.median(steps))
    reached = channel.snr_at(altitude) / np.sqrt(cadence * data.sizes["time"])
    return next((m for m in (15, 30) if m >= cadence and reached * np.sqrt(m) >= snr), 60)
