"""The kernel of `gw_events`: find a night's packets and report what they are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xlidar.model.flags import FLAG_DTYPE, Flag, anywhere, flag_where
from xlidar.model.types import Array
from xlidar.uncertainty.profiles import Profiles
from xlidar.uncertainty.sums import bin_sums, summed_in_altitude
from xlidar.uncertainty.windows import Windows
from xlidar.waves.backgrounds import DEEPEST_SAFE
from xlidar.waves.gw_events.field import Field
from xlidar.waves.gw_events.packets import ALTITUDE, TIME, Packet, covariances, residual_of
from xlidar.waves.gw_events.search import explained, search
from xlidar.waves.origin import Origin
from xlidar.waves.sampling import Sampling

#: What is measured with an uncertainty, and what else is a number for each wave.
MEASURED = ("vertical_wavelength", "period", "amplitude", "vertical_phase_speed")
PLAIN = ("false_alarm_probability", "amplitude_growth", "bottom_altitude", "top_altitude")

_LEAST_PROFILES, _LEAST_BINS = 6, 8
#: Packets beyond those asked for, to take up what would otherwise bias them.
_SPARE = 1
#: The rms that a background along altitude leaves of calm air with an ordinary stratopause.
_SLIGHT = 0.0015


@dataclass(frozen=True)
class Settings:
    """The arguments of `gw_events`, in SI units."""

    altitude: Array
    #: How many bins the altitudes that were asked for would hold.
    asked: float
    max_waves: int
    false_alarm: float
    max_wavelength: float
    min_wavelength: float
    min_period: float
    max_period: float
    min_amplitude: float
    min_ratio: float
    min_duration: float
    origin: Origin


def events(settings: Settings, perturbation: Profiles, windows: Windows) -> dict[str, Any]:
    """The waves of one night, in `max_waves` slots."""
    slots = settings.max_waves
    names = [*MEASURED, *(f"{name}_uncertainty" for name in MEASURED), *PLAIN]
    result: dict[str, Any] = {name: np.full(slots, np.nan) for name in names}
    result |= {name: np.full(slots, "NaT", "datetime64[ns]") for name in ("start_time", "end_time")}
    result |= {
        name: np.zeros(slots, bool) for name in ("is_gravity_wave", "is_tide", "period_resolved")
    }
    held = np.isfinite(perturbation.value).sum(axis=0) >= _LEAST_PROFILES
    result["coverage"] = min(held.sum() / settings.asked, 1.0)
    # Five bins to the shortest wavelength are enough, and finer ones only cost time.
    z = settings.altitude
    factor = max(min(int(settings.min_wavelength / 5 / np.diff(z).max() + 0.01), z.size // 32), 1)
    perturbation = summed_in_altitude(perturbation, factor).scaled(1 / factor)
    z = bin_sums(z, factor) / factor
    present = np.isfinite(perturbation.value)
    rows = present.sum(axis=1) >= _LEAST_BINS
    columns = present[rows].sum(axis=0) >= _LEAST_PROFILES
    rows &= present[:, columns].any(axis=1)
    seconds = windows.seconds[rows]
    _, length, has_long_gaps = Sampling.of(seconds)
    if columns.sum() < _LEAST_BINS or length < max(settings.min_duration, settings.min_period):
        return {**result, "hours_analysed": 0.0, "quality_flag": Flag.TOO_FEW_PROFILES.value}

    field = Field(
        perturbation.rearranged(lambda array: array[np.ix_(rows, columns)]),
        seconds,
        z[columns],
        (settings.min_wavelength, settings.min_period, settings.max_period),
        settings.origin,
        windows.of_rows(rows),
    )
    flag = np.full(slots, Flag.NO_WAVE.value, FLAG_DTYPE)
    misfit = 0.0
    for slot, wave in enumerate(_waves(settings, field)):
        start, end, seen = wave.pop("start"), wave.pop("end"), wave.pop("seen")
        for name, offset in (("start_time", start), ("end_time", end)):
            wave[name] = windows.time[0, 0].astype("M8[ms]") + np.timedelta64(round(offset), "s")
        wave["period_resolved"] = wave["period"] <= end - start
        if wave["period"] > 1.001 * settings.max_period:  # stationary, as far as can be told
            wave["period"] = wave["period_uncertainty"] = np.inf
        wave["is_gravity_wave"] = not wave["is_tide"]
        for name, value in wave.items():
            result[name][slot] = value
        deeper = wave["vertical_wavelength"] > wave["top_altitude"] - wave["bottom_altitude"]
        flag[slot] = flag_where(deeper or not wave["period_resolved"], Flag.UNRESOLVED)
        if not settings.origin.mean_removed and wave["period"] > 2 * length:
            # What a background cannot follow is stationary and deep, with weak overtones.
            is_deep = wave["vertical_wavelength"] > DEEPEST_SAFE
            misfit = max(misfit, seen * is_deep)
            flag[slot] |= flag_where(is_deep or seen < max(misfit / 2, _SLIGHT), Flag.POOR_FIT)
            result["is_gravity_wave"][slot] &= seen >= _SLIGHT
        if not wave["period_resolved"]:
            flag[slot] |= anywhere(perturbation.flag, Flag.POOR_FIT)
    flag |= flag_where(has_long_gaps, Flag.LONG_GAPS)
    flag |= anywhere(perturbation.flag | windows.flag, Flag.RESAMPLED)
    return {**result, "hours_analysed": seconds.size * field.dt / 3600, "quality_flag": flag}


def _waves(settings: Settings, field: Field) -> list[dict[str, Any]]:
    """The packets that explain most, in that order, without the slight and the repeated."""
    found = search(
        field,
        settings.max_waves + _SPARE,
        settings.false_alarm,
        settings.min_ratio,
        settings.max_wavelength,
    )
    if not found:
        return []
    found.sort(key=lambda one: -explained(field, one.packet))
    packets = [one.packet for one in found]
    residual = residual_of(field, packets)
    kept: list[tuple[Packet, dict[str, Any]]] = []
    for one, covariance in zip(found, covariances(field, packets), strict=True):
        packet = one.packet
        factor = field.noise_factor(residual, packet.wavenumber, packet.frequency)
        wave = _described(field, packet, covariance * factor)
        # Refitted beside later packets, one may have shrunk to less than it was found with.
        now = field.false_alarm(explained(field, packet) / one.noise_gain)
        wave["false_alarm_probability"] = max(one.false_alarm, now)
        wave["seen"] = np.sqrt(explained(field, packet) / field.weights.sum())
        wave["is_tide"] = wave["vertical_wavelength"] > settings.max_wavelength
        # A tide leaves little at other wavelengths, and must not hide the waves beside it.
        beside = [
            o["amplitude"] / (3 if o["is_tide"] and not wave["is_tide"] else 1) for _, o in kept[:1]
        ]
        least = max(settings.min_amplitude, settings.min_ratio * max(beside, default=0))
        distinct = not any(_is_part_of(packet, wave, *other) for other in kept)
        if distinct and wave["amplitude"] >= least and now <= settings.false_alarm:
            kept.append((packet, wave))
    return [wave for _, wave in kept[: settings.max_waves]]


def _is_part_of(
    packet: Packet, wave: dict[str, Any], other: Packet, extent: dict[str, Any]
) -> bool:
    """Whether a packet overlaps a stronger one that could not be told from it."""
    overlaps = wave["start"] < extent["end"] and extent["start"] < wave["end"]
    depth = extent["top_altitude"] - extent["bottom_altitude"]
    return bool(
        overlaps
        and abs(packet.wavenumber - other.wavenumber) * depth < (1.2 if extent["is_tide"] else 0.7)
        and abs(packet.frequency - other.frequency) * (extent["end"] - extent["start"]) < 0.7
    )


def _extent(field: Field, packet: Packet, axis: int) -> tuple[float, float]:
    """Where a packet is above half its height, as far as the record goes."""
    x, step = ((field.t, field.dt), (field.z, field.dz))[axis]
    low, high = x[0] - step / 2, x[-1] + step / 2
    if not packet.boxes[axis]:
        return low, high
    import scipy.special

    start, end, softness = packet.boxes[axis]
    fine = np.linspace(low, high, 20 * x.size)
    height = scipy.special.ndtr((fine - start) / softness) - scipy.special.ndtr(
        (fine - end) / softness
    )
    inside = fine[height >= height.max() / 2]
    return inside[0], inside[-1]


def _amplitude(field: Field, packet: Packet, inside: Array) -> float:
    """At the packet's height in time, and averaged with the fit's weights over its altitudes."""
    in_time, in_altitude = (np.abs(packet.factors(field, axis)[0]) for axis in (TIME, ALTITUDE))
    weights = field.weights.sum(axis=0) * inside
    return float(abs(packet.amplitude) * in_time.max() * (in_altitude @ weights) / weights.sum())


def _described(field: Field, packet: Packet, covariance: Array) -> dict[str, Any]:
    (start, end), (bottom, top) = (_extent(field, packet, axis) for axis in (TIME, ALTITUDE))
    inside = np.abs(field.z - (bottom + top) / 2) <= (top - bottom + field.dz) / 2

    def measured(parameters: Array) -> Array:
        moved = packet.with_parameters(parameters)
        f, k = np.float64(moved.frequency), moved.wavenumber
        return np.array([1 / k, 1 / abs(f), _amplitude(field, moved, inside), -f / k])

    here, steps = packet.parameters, 1e-6 * packet.bounds(field)[2]
    values = measured(here)
    slopes = np.array([measured(here + step) - values for step in np.diag(steps)]) / steps[:, None]
    spreads = np.sqrt(np.abs(((covariance @ slopes) * slopes).sum(axis=0)))
    return {
        **dict(zip(MEASURED, values, strict=True)),
        **{f"{name}_uncertainty": spread for name, spread in zip(MEASURED, spreads, strict=True)},
        "amplitude_growth": packet.growth,
        "start": start,
        "end": end,
        "bottom_altitude": bottom,
        "top_altitude": top,
    }
