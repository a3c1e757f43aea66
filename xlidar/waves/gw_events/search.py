"""Explain a field by packets, one move at a time: add a wave, or limit one in time or altitude."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from xlidar.model.types import Array
from xlidar.waves.gw_events.field import Field
from xlidar.waves.gw_events.packets import ALTITUDE, TIME, Packet, fitted, residual_of

#: A wave is limited only if that explains this much more of it, and this many times the noise.
_BOX_SHARE, _BOX_STRENGTH = 0.04, 12.0
#: The most places at which an edge is tried, and the fewest samples in a box.
_EDGES, _LEAST_SAMPLES = 40, 4


@dataclass(frozen=True)
class Found:
    """A packet, and the chance that noise alone would have given one as strong."""

    packet: Packet
    false_alarm: float
    noise_gain: float


def search(
    field: Field, most: int, false_alarm: float, min_ratio: float, max_wavelength: float
) -> list[Found]:
    """Up to `most` significant packets, of at least `min_ratio` of the strongest's amplitude."""
    found: list[Found] = []
    tried: set[tuple[int, int]] = set()
    while True:
        packets = [one.packet for one in found]
        residual = residual_of(field, packets)
        moves: list[tuple[float, int, int, Found]] = []
        peak = field.peak(residual)
        chance = field.false_alarm(peak.strength)
        sizes = [
            explained(field, p) / (9 if p.wavenumber * max_wavelength < 1 else 1) for p in packets
        ]
        strongest = max(sizes, default=0.0)
        # A wave that fills a small part of the night has little gain until it has been limited.
        if len(found) < most and chance <= false_alarm and peak.gain > strongest * min_ratio**2 / 8:
            plane = _scaled(field, residual, Packet(0, peak.frequency, peak.wavenumber))
            moves.append((peak.gain, len(found), -1, Found(plane, chance, peak.noise_gain)))
        for i, one in enumerate(found):
            own = residual + field.projected(one.packet.on(field))
            for axis in (TIME, ALTITUDE):
                if (i, axis) not in tried:
                    whole, packet = (
                        explained(field, one.packet),
                        _best_box(field, own, one.packet, axis),
                    )
                    # What is left at the packet's wavenumber may be the sides of a smooth burst.
                    apart = abs(peak.wavenumber - one.packet.wavenumber) * field.depth
                    sidebands = axis == TIME and chance <= false_alarm and apart < 1
                    if sidebands or explained(field, packet) > whole * (1 + _BOX_SHARE / 2):
                        packet = _refined(field, own, one.packet, packet, axis)
                    gain = explained(field, packet) - whole
                    if gain > max(_BOX_SHARE * whole, _BOX_STRENGTH * one.noise_gain):
                        moves.append((gain, i, axis, replace(one, packet=packet)))
        if not moves:
            return found
        _, i, axis, new = max(moves, key=lambda move: move[0])
        tried.add((i, axis))
        found[i : i + 1] = [new]
        refined = fitted(field, [one.packet for one in found])
        if not _cancel(field, refined):
            found = [replace(one, packet=p) for one, p in zip(found, refined, strict=True)]


def _cancel(field: Field, packets: list[Packet]) -> bool:
    """Whether the packets hold over twice what their sum does.

    Two alike in antiphase can grow without limit while they fit a little better.
    """
    together = np.sum(field.weights * (field.values - residual_of(field, packets)) ** 2)
    return bool(sum(explained(field, packet) for packet in packets) > 2 * together)


def explained(field: Field, packet: Packet) -> float:
    """The weighted sum of squares of a packet."""
    return float(np.sum(field.weights * field.projected(packet.on(field)) ** 2))


def _scaled(field: Field, values: Array, packet: Packet) -> Packet:
    """The packet with the amplitude and phase that fit the values best."""
    parts = field.projected(packet.derivatives(field)[:2]).reshape(2, -1)
    weighted = parts * field.weights.ravel()
    real, imaginary = np.linalg.lstsq(weighted @ parts.T, weighted @ values.ravel())[0]
    return replace(packet, amplitude=complex(real, imaginary))


def _refined(field: Field, values: Array, plain: Packet, boxed: Packet, axis: int) -> Packet:
    """The best fit from a hard box and from soft ones, which a smooth burst needs."""
    x = (field.t, field.z)[axis]
    starts = [plain.boxed(axis, (*np.quantile(x, [0.3, 0.7]), np.ptp(x) / 10))]
    if boxed.boxes[axis]:
        start, end, softness = boxed.boxes[axis]
        starts += [boxed, boxed.boxed(axis, (start, end, max((end - start) / 5, softness)))]
    alone = copy.copy(field)
    alone.values = values
    trials = [fitted(alone, [_scaled(field, values, start)])[0] for start in starts]
    return max(trials, key=lambda trial: explained(field, trial))


def _best_box(field: Field, values: Array, packet: Packet, axis: int) -> Packet:
    """The packet in the hard box along an axis that fits best; as it is, if that is no box."""
    across = packet.factors(field, 1 - axis)[0]
    weights, weighted = field.weights, field.weights * values
    if axis == TIME:
        # A short burst hardly tells its frequency before it has been found, so all are tried.
        x, step, rates, carriers = field.t, field.dt, field.f, field.in_time
        least = (_LEAST_SAMPLES - 0.5) * step
    else:
        x, step, weights, weighted = field.z, field.dz, weights.T, weighted.T
        rates = packet.wavenumber + np.linspace(-2, 2, 17) / field.depth
        rates = rates[rates > 0]
        carriers = np.exp(-2j * np.pi * np.outer(rates, x))
        least = max(2 * _LEAST_SAMPLES * step, 1 / packet.wavenumber)
        if field.mean_removed:
            across = across - np.average(across, weights=field.weights.sum(axis=1))
    norms = weights @ np.abs(across) ** 2
    edges = np.unique(np.linspace(0, x.size, _EDGES).round().astype(int))

    def in_boxes(terms: Array) -> Array:
        """Sums on ``(..., start, end)``."""
        running = np.cumsum(np.insert(terms, 0, 0, axis=-1), axis=-1)[..., edges]
        return running[..., None, :] - running[..., :, None]

    energy = in_boxes(norms[None])
    if axis == TIME and field.mean_removed:
        energy = energy - np.abs(in_boxes(carriers * norms)) ** 2 / norms.sum()
    ends = np.r_[x[0] - step / 2, (x[1:] + x[:-1]) / 2, x[-1] + step / 2][edges]
    allowed = (ends - ends[:, None] >= least) & (energy > 1e-3 * norms.sum())
    gains = np.where(
        allowed, 2 * np.abs(in_boxes(carriers * (weighted @ across.conj()))) ** 2 / energy, 0
    )
    rate, start, end = np.unravel_index(np.argmax(gains), gains.shape)
    if gains[rate, start, end] == 0 or end - start == edges.size - 1:
        return packet
    # An edge at the end of the record is put beyond it, where it takes nothing from the wave.
    box = (
        ends[start] - 3 * step * (start == 0),
        ends[end] + 3 * step * (end == edges.size - 1),
        step / 2,
    )
    if axis == TIME:
        packet = replace(packet, frequency=rates[rate])
    else:
        packet = replace(packet, wavenumber=rates[rate], growth=0.0)
    return _scaled(field, values, packet.boxed(axis, box))
