"""Wave packets, and their least-squares fit to a field.

A packet is a plane wave whose amplitude changes exponentially with altitude, and which may be
limited in time, in altitude or in both by a box with soft edges.
"""

from dataclasses import dataclass, replace

import numpy as np

from xlidar.model.types import Array
from xlidar.waves.gw_events.field import Field

TIME, ALTITUDE = 0, 1

#: The growth rate of the amplitude that is expected at most, for each metre.
_GROWTH = 1 / 8e3


@dataclass(frozen=True)
class Packet:
    """``Re(c exp(2 pi i (f t + k z) + growth z))``, about the field's middle, in its boxes."""

    amplitude: complex
    frequency: float
    wavenumber: float
    growth: float = 0.0
    #: For time and for altitude: the start, the end and the softness of the box, or nothing.
    boxes: tuple[tuple[float, ...], tuple[float, ...]] = ((), ())

    @property
    def parameters(self) -> Array:
        """All that is fitted, as a vector."""
        c = self.amplitude
        plane = c.real, c.imag, self.frequency, self.wavenumber, self.growth
        return np.array([*plane, *self.boxes[TIME], *self.boxes[ALTITUDE]])

    def with_parameters(self, p: Array) -> "Packet":
        """A packet with the same boxes, and these values."""
        cut = 5 + len(self.boxes[TIME])
        return Packet(complex(p[0], p[1]), p[2], p[3], p[4], (tuple(p[5:cut]), tuple(p[cut:])))

    def boxed(self, axis: int, box: tuple[float, ...]) -> "Packet":
        """The packet with a box along one axis."""
        return replace(self, boxes=(box, self.boxes[1]) if axis == TIME else (self.boxes[0], box))

    def factors(self, field: Field, axis: int) -> Array:
        """The packet's factor along an axis, then its derivatives by the box's parameters."""
        import scipy.special

        x = (field.t, field.z)[axis]
        rate = (2j * np.pi * self.frequency, 2j * np.pi * self.wavenumber + self.growth)[axis]
        carrier = np.exp(rate * (x - field.middle[axis]))
        if not self.boxes[axis]:
            return carrier[None]
        start, end, softness = self.boxes[axis]
        u = (x - np.array([[start], [end]])) / softness
        rise, slope = scipy.special.ndtr(u), np.exp(-(u**2) / 2) / (np.sqrt(2 * np.pi) * softness)
        by_softness = slope[1] * u[1] - slope[0] * u[0]
        return carrier * np.array([rise[0] - rise[1], -slope[0], slope[1], by_softness])

    def on(self, field: Field) -> Array:
        """The packet on ``(time, altitude)``."""
        return np.outer(
            self.amplitude * self.factors(field, TIME)[0], self.factors(field, ALTITUDE)[0]
        ).real

    def derivatives(self, field: Field) -> Array:
        """Of `on`, by each of the `parameters`."""
        (a, *by_time), (b, *by_altitude) = self.factors(field, TIME), self.factors(field, ALTITUDE)
        t, z, c = field.t - field.middle[TIME], field.z - field.middle[ALTITUDE], self.amplitude
        pairs = [
            (a, b),
            (1j * a, b),
            (2j * np.pi * c * t * a, b),
            (2j * np.pi * c * a, z * b),
            (c * a, z * b),
        ]
        pairs += [(c * d, b) for d in by_time] + [(c * a, d) for d in by_altitude]
        return np.array([np.outer(*pair).real for pair in pairs])

    def bounds(self, field: Field) -> Array:
        """The least and the greatest of each parameter, and the size of a step that matters."""
        fastest = field.f[-1] + 0.5 / field.duration
        frequency = (-fastest, fastest)
        if field.least_frequency and not self.boxes[TIME]:
            # Without its mean, a wave of a longer period is a drift of any amplitude.
            frequency = (
                (field.least_frequency, fastest)
                if self.frequency > 0
                else (-fastest, -field.least_frequency)
            )
        rows = [(-1, 1, 0.01), (-1, 1, 0.01), (*frequency, 0.2 / field.duration)]
        rows += [(field.least_wavenumber, 0.5 / field.dz, 0.2 / field.depth)]
        rows += [(-3 * _GROWTH, 3 * _GROWTH, 1 / field.depth)]
        for box, x, step in zip(self.boxes, (field.t, field.z), (field.dt, field.dz), strict=True):
            if box:
                length, middle = np.ptp(x), (box[0] + box[1]) / 2
                rows += [
                    (x[0] - length / 2, middle - step, length / 10),
                    (middle + step, x[-1] + length / 2, length / 10),
                ]
                rows += [(step / 4, max((box[1] - box[0]) / 2, step), length / 10)]
        return np.array(rows).T


def residual_of(field: Field, packets: list[Packet]) -> Array:
    """What the packets leave of the field."""
    return field.values - field.projected(sum((p.on(field) for p in packets), 0 * field.values))


def _split(packets: list[Packet], vector: Array) -> list[Array]:
    return np.split(vector, np.cumsum([packet.parameters.size for packet in packets])[:-1])


def _design(field: Field, packets: list[Packet]) -> Array:
    """The weighted derivatives, on ``(parameters, points)``."""
    slopes = field.projected(np.concatenate([packet.derivatives(field) for packet in packets]))
    return (slopes * np.sqrt(field.weights)).reshape(len(slopes), -1)


def fitted(field: Field, packets: list[Packet]) -> list[Packet]:
    """The packets, refined together."""
    import scipy.optimize

    low, high, scale = np.concatenate([packet.bounds(field) for packet in packets], axis=1)
    start = np.clip(np.concatenate([packet.parameters for packet in packets]), low, high)

    def unpacked(x: Array) -> list[Packet]:
        return [
            p.with_parameters(v) for p, v in zip(packets, _split(packets, x * scale), strict=True)
        ]

    def misfit(x: Array) -> Array:
        return -(residual_of(field, unpacked(x)) * np.sqrt(field.weights)).ravel()

    def slopes(x: Array) -> Array:
        return _design(field, unpacked(x)).T * scale

    bounds = (low / scale, high / scale)
    solution = scipy.optimize.least_squares(
        misfit, start / scale, slopes, bounds, ftol=1e-6, max_nfev=40
    )
    return unpacked(solution.x)


def covariances(field: Field, packets: list[Packet]) -> list[Array]:
    """Of each packet's parameters, for white noise of the stated variance."""
    scale = np.concatenate([packet.bounds(field)[2] for packet in packets])
    design = _design(field, packets) * scale[:, None]
    # A faint prior, for the edge of a box that lies outside the record.
    solver = np.linalg.solve(design @ design.T + 1e-3 * np.eye(scale.size), design)
    whole = (solver * (field.weights * field.variance).ravel()) @ solver.T * np.outer(scale, scale)
    return [whole[np.ix_(own, own)] for own in _split(packets, np.arange(scale.size))]
