"""What a night's signals show: the chain, its channels, their dead time and sensible sums."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlidar.io.archive.settings import by_time_and_channel
from xlidar.model.errors import LidarError
from xlidar.physics.counting import MODELS

#: In nm: the lines of Nd:YAG, and the vibrational Raman lines of nitrogen and water vapour.
_LASERS, _VIBRATIONAL = (354.7, 532.1), (387.0, 407.5, 607.4, 660.0)
#: A channel reaches as far as the night's sum in 300 m has this signal-to-noise ratio.
LEAST_SNR = 5.0
#: In m: the reach that a Rayleigh channel needs, and that of its weak partner.
_RAYLEIGH_REACH, _PARTNER_REACH = 50e3, 35e3
#: A signal that starts above this is gated, and of no use for aerosol.
_GATED = 8e3


@dataclass(frozen=True)
class Channel:
    """One channel in the sum of a night."""

    label: str
    analog: bool
    #: In nm; NaN if unknown.
    wavelength: float
    polarization: str
    #: The night's counts of all the channels on its grid. Only those can be paired with it.
    data: xr.Dataset
    snr: xr.DataArray
    #: The altitudes between which it has signal, in m; both 0 if it has none.
    bottom: float
    top: float

    def __str__(self) -> str:
        light = "" if np.isnan(self.wavelength) else f", {self.wavelength:g} nm"
        reach = f"signal at {self.bottom / 1e3:.0f}-{self.top / 1e3:.0f} km"
        kind = "analog" if self.analog else "counting"
        return f"{self.label}: {kind}{light}, {reach if self.top else 'no signal'}"

    def snr_at(self, altitude: float) -> float:
        """In the kilometres around an altitude."""
        return float(self.snr.sel(altitude=slice(altitude - 1500, altitude + 1500)).median())


@dataclass(frozen=True)
class Choice:
    """A chain and its channels: `high` alone, or with the weak, analog or low-J one."""

    chain: str
    high: Channel
    low: Channel | None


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
        ends = [0.0, 0.0]
        if runs := [(start, stop) for start, stop in edges if stop - start >= 3]:
            # An analog baseline that drifts passes for signal at the far end.
            start, stop = runs[0] if analog else max(runs, key=lambda run: run[1] - run[0])
            ends = own.altitude.values[[start, stop - 1]].tolist()
        light = 1e9 * float(first("wavelength", index, np.nan)) or np.nan
        polarization = first("polarization", index, "")
        channels.append(Channel(str(label), analog, light, polarization, data, own, *ends))
    return channels


def choose(channels: Sequence[Channel], chain: str | None) -> Choice:
    """The chain that the channels suit, unless it is given, and the channels for it."""
    lit = [one for one in channels if one.top]
    if not lit:
        raise LidarError("No channel shows a signal. Give the files of a clear night.")
    lit.sort(key=lambda one: (one.analog, -one.top))
    rotational = [one for one in lit if 0.6 < _from_laser(one) < 5]
    pair = [
        one
        for one in rotational
        if one.analog == rotational[0].analog and one.data is rotational[0].data
    ]
    pair = list({one.wavelength: one for one in reversed(pair)}.values())
    if chain in (None, "raman") and len(pair) >= 2:
        pair.sort(key=_from_laser)
        return Choice("raman", pair[-1], pair[0])
    if chain == "raman":
        lit = [one for one in lit if one.data is lit[0].data]
        if len(lit) < 2:
            raise LidarError("The Raman chain needs two channels with signal. Check channels=.")
        return Choice("raman", lit[1], lit[0])

    elastic = [
        one
        for one in lit
        if one not in rotational and not any(abs(one.wavelength - nm) < 2 for nm in _VIBRATIONAL)
    ] or lit
    whole = [one for one in elastic if one.polarization not in ("s", "perpendicular")] or elastic
    if chain is None:
        far = not whole[0].analog and whole[0].top >= _RAYLEIGH_REACH
        chain = "rayleigh" if far or all(one.bottom > _GATED for one in whole) else "aerosol"
    if chain == "aerosol":
        whole = [one for one in whole if one.bottom <= _GATED] or whole
    high = whole[0]
    partners = [
        one
        for one in whole[1:]
        if not high.analog
        and one.data is high.data
        and one.polarization == high.polarization
        and not abs(one.wavelength - high.wavelength) > 0.5
        and (one.analog or one.snr_at(0.7 * one.top) < 0.8 * high.snr_at(0.7 * one.top))
        and (chain == "aerosol" or one.top >= _PARTNER_REACH)
    ]
    partners.sort(key=lambda one: one.analog != (chain == "aerosol"))
    return Choice(chain, high, partners[0] if partners else None)


def _from_laser(channel: Channel) -> float:
    return min(abs(channel.wavelength - nm) for nm in _LASERS)


def dead_times(data: xr.Dataset, low: Channel, high: Channel) -> list[xr.Dataset]:
    """The estimates by each model of the counter, the best fit first."""
    fits = (data.lidar.estimate_dead_time(low.label, high=high.label, model=m) for m in MODELS)
    return sorted((fit for fit in fits if np.isfinite(fit.misfit)), key=lambda f: f.misfit.item())


def minutes_to_sum(data: xr.Dataset, channel: Channel, altitude: float, snr: float) -> int:
    """The shortest of 15, 30 and 60 min that holds a profile and gives this `snr` in 300 m."""
    steps = np.diff(data.time.values) / np.timedelta64(1, "m")
    if not steps.size:
        return 60
    cadence = float(np.median(steps))
    reached = channel.snr_at(altitude) / np.sqrt(cadence * data.sizes["time"])
    return next((m for m in (15, 30) if m >= cadence and reached * np.sqrt(m) >= snr), 60)
