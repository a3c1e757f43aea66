"""Take a batch of profiles through the steps of the subtraction, and write the result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import in_sodium_layer
from xlidar.model.flags import Flag, flag_where
from xlidar.model.sources import error_name
from xlidar.model.types import Array
from xlidar.numerics.caching import cached
from xlidar.numerics.compiled import kernel, row
from xlidar.numerics.loops import fill
from xlidar.numerics.running import mean_where
from xlidar.signal.subtract_background.air import reference_echo, standard_echo
from xlidar.signal.subtract_background.baseline import judge_baselines
from xlidar.signal.subtract_background.drift import spread
from xlidar.signal.subtract_background.far_end import CONSTANT, EXPONENTIAL, MODELS
from xlidar.signal.subtract_background.fit import Given, fitted, swings_at
from xlidar.signal.subtract_background.record import OVER_GATE, STRATOPAUSE, Records
from xlidar.signal.subtract_background.tail import Tail, spoilt, tails
from xlidar.signal.subtract_background.window import windows_of
from xlidar.uncertainty.one_profile import SYSTEMATIC, roles_of
from xlidar.uncertainty.profiles import Profiles

#: The sources of error that this step adds.
SOURCES = ("background", "background_model")

_HIGH_RATE, _MISSING = Flag.HIGH_COUNT_RATE.value, Flag.MISSING_DATA.value


@dataclass(frozen=True)
class Settings:
    """The arguments of `subtract_background`, in SI units, and what all profiles share."""

    altitude: Array
    window: tuple[float, float] | None
    residual_signal: bool
    model: str
    decay_length: float | None

    @cached
    def inside(self) -> Array | None:
        """The bins of the window, if one is given."""
        z, window = self.altitude, self.window
        return None if window is None else (z >= window[0] - 1e-3) & (z <= window[1] + 1e-3)

    @cached
    def swings(self) -> Array:
        """Of real air."""
        return swings_at(self.altitude)

    @cached
    def tail(self) -> Tail:
        """Of a detector."""
        return Tail.on(self.altitude)


class _Batch(NamedTuple):
    """The counts, with the errors of other sources than `SOURCES`, and their instrument."""

    counts: Profiles
    errors: list[Array]
    distance: Array
    wavelength: Array
    analog: Array
    ref: Column


class _Background(NamedTuple):
    """The background, its two errors, the others', and the suspect bins. Most may be columns."""

    level: Array
    from_noise: Array
    from_model: Array
    errors: Array
    suspect: Array


def subtract(
    settings: Settings,
    counts: Profiles,
    distance: Array,
    wavelength: Array,
    linear_up_to: Array,
    analog: Array,
    ref: Column,
    out: Mapping[str, Array],
) -> dict[str, Array]:
    """The kernel of `subtract_background`."""
    others = {source: e for source, e in counts.errors.items() if source not in SOURCES}
    distance = np.broadcast_to(distance, (len(distance), settings.altitude.size)).astype(float)
    batch = _Batch(counts, list(others.values()), distance, wavelength, analog, ref)
    kind = CONSTANT if settings.model == "auto" else MODELS.index(settings.model) + 1
    found, sloping = _background(settings, batch, kind)
    if settings.model == "auto" and sloping.any():
        decaying, _ = _background(settings, batch, EXPONENTIAL, only=sloping)
        found = _Background._make(
            np.where(sloping, one, other) for one, other in zip(decaying, found, strict=True)
        )
    out["quality_flag"][...] = counts.flag | flag_where(found.suspect, Flag.BACKGROUND_SUSPECT)
    roles = roles_of([*others, *SOURCES])
    names = ("counts", "counts_noise", "counts_uncertainty_random", "counts_uncertainty")
    _write_signal(
        counts.value,
        counts.variance,
        (found.level, found.from_noise, found.from_model, linear_up_to.astype(float)),
        found.errors.swapaxes(0, 1),
        roles,
        out=(*(out[name] for name in names), out["quality_flag"]),
    )
    errors = zip(
        [*others, *SOURCES], [*found.errors, found.from_noise, found.from_model], strict=True
    )
    return {"background": found.level, **{error_name("counts", s): e for s, e in errors}}


def _background(
    settings: Settings, batch: _Batch, kind: int, only: Array | None = None
) -> tuple[_Background, Array]:
    """The result by one model; and a column of whether a constant background has a slope left."""
    z, counts, inside = settings.altitude, batch.counts, settings.inside
    sodium = in_sodium_layer(batch.wavelength, z)
    usable, bins = windows_of(
        counts.value, z, sodium, inside, drifts=kind != CONSTANT, anchored=settings.residual_signal
    )
    air = standard_echo(z, batch.distance, batch.wavelength)
    given = Given(
        kind,
        float(settings.decay_length or np.nan),
        reference_echo(batch.ref, air, z, batch.wavelength, bins),
        settings.swings,
        np.searchsorted(z, [*STRATOPAUSE, *OVER_GATE]),
        counts.correlation,
    )
    bins = bins if only is None else bins * only
    records = Records(counts.value, counts.variance, usable, bins, air, z, counts.correlated_bins)
    errors = np.empty((len(usable), len(batch.errors), z.size))
    for source, error in enumerate(batch.errors):
        errors[:, source] = error
    fit = fitted(records, given, errors)
    is_free = settings.decay_length is None
    level, from_noise, from_model = spread(fit, z, z[bins[:, 1]], is_free, errors)

    suspect, at_top = fit.suspect[:, None], np.hypot(from_noise[:, -1:], from_model[:, -1:])
    if batch.analog.any():
        error, suspect = np.zeros(suspect.shape), suspect.repeat(z.size, axis=1)
        signal = records._replace(value=counts.value - level, usable=usable & (batch.distance > 0))
        in_bins = np.broadcast_to(from_noise, usable.shape)
        judge_baselines(signal, in_bins, batch.distance, batch.analog, out=(error, suspect))
        from_model = np.copysign(np.hypot(from_model, error), from_model)
    if inside is not None:
        under = level if kind == CONSTANT else mean_where(level[:, inside], usable[:, inside])
        echo = fit.mean[:, None] - under
        suspect = suspect | (echo > 0.1 * np.abs(under)) & (echo > 5 * at_top)
        suspect |= (sodium & inside).any(axis=1, keepdims=True)
    tail = tails(records, settings.tail, fit.implied) if kind == CONSTANT else np.zeros((1, 1))
    if tail.any():
        suspect = suspect | spoilt(records, settings.tail, tail, level)
    return _Background(level, from_noise, from_model, errors.swapaxes(0, 1), suspect), tail != 0


@kernel
def _write_signal(
    counts: Array,
    variance: Array,
    rows: tuple[Array, ...],
    errors: Array,
    roles: Array,
    out: tuple[Array, ...],
) -> None:
    """Write the signal, its noise, its random and combined uncertainty, and add to its flag.

    `rows` are the background, its two errors and the most counts of a linear detector. Each may
    have one row for all profiles, and one column for all bins.
    """
    size, room = counts.shape[1], np.zeros((len(rows), counts.shape[1]))
    level, from_noise, from_model, limit = room[0], room[1], room[2], room[3]
    for p in range(len(counts)):
        for k in range(len(rows)):
            given, full = row(rows[k], p), room[k]
            if given.size == 1:
                fill(full, 0, size if p == 0 or len(rows[k]) > 1 else 0, given[0])
            else:
                for i in range(size):
                    full[i] = given[i]
        raw, own = counts[p], variance[p]
        value, noise, random, total, flag = out[0][p], out[1][p], out[2][p], out[3][p], out[4][p]
        for i in range(size):
            value[i] = raw[i] - level[i]
            is_lost = np.isnan(level[i]) & np.isfinite(raw[i])
            flag[i] |= (_HIGH_RATE if raw[i] > limit[i] else 0) | (_MISSING if is_lost else 0)
        for i in range(size):
            noise[i] = np.sqrt(own[i]) + value[i] * 0  # an uncertainty is NaN where its value is
        if total.size < size:
            random[0] = total[0] = np.nan
            continue
        for i in range(size):
            random[i], total[i] = own[i] + from_noise[i] ** 2, from_model[i] ** 2
        for source in range(errors.shape[1]):
            role, error, other, factor = roles[source], errors[p, source], errors[p, source], 1.0
            if role >= 0:  # a covariance, and this is its source
                other, factor = errors[p, role], 2.0
            target = total if role == SYSTEMATIC else random
            for i in range(size):
                target[i] += factor * error[i] * other[i]
        for i in range(size):
            shared = (0.0 if random[i] < 0 else random[i]) + value[i] * 0
            random[i], total[i] = np.sqrt(shared), np.sqrt(shared + total[i])
