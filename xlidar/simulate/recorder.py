"""What every simulated lidar shares: counting photons, and labelling nights as a Dataset."""

import functools
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.types import Array
from xlidar.model.variables import attributes
from xlidar.physics.constants import SPEED_OF_LIGHT
from xlidar.simulate.instrument import Instrument
from xlidar.simulate.schedule import Night

#: Counts in a dask chunk, and in the largest simulation that is made at once.
_CHUNK_SIZE = 2_000_000

#: Leaves room for noise below the largest 32-bit integer.
_MOST_COUNTS = 2e9


class Scene(Protocol):
    """The forward model of one kind of lidar."""

    def observe(self, night: Night) -> tuple[Array, dict[str, Array]]:
        """The mean photons on ``(time, channel, altitude)``; the truth on ``(time, altitude)``.

        A time axis of length one stands for the whole night.
        """


@dataclass(frozen=True)
class Recorder:
    """Photon counters behind a scene."""

    scene: Scene
    instrument: Instrument
    #: None for a single channel without a dimension.
    channels: tuple[str, ...] | None
    #: One for each channel, in seconds.
    dead_time: Array
    paralyzable: bool
    noise: bool
    seed: int

    def dataset(self, nights: Sequence[Night], *, lazy: bool | None) -> xr.Dataset:
        """Counts and truth, in memory or as dask arrays with whole nights in each chunk."""
        # One profile shows the variables, and raises now what a computation would raise later.
        sample = self._record([replace(nights[0], offsets=nights[0].offsets[:1])])
        per_chunk = max(1, _CHUNK_SIZE // (sample["counts"].size * nights[0].offsets.size))
        if len(nights) > per_chunk if lazy is None else lazy:
            groups = [nights[i : i + per_chunk] for i in range(0, len(nights), per_chunk)]
            fields = {name: self._deferred(groups, name, like) for name, like in sample.items()}
        else:
            fields = self._record(nights)
        dims = {2: ("time", "altitude"), 3: ("time", "channel", "altitude")}
        return xr.Dataset(
            {name: (dims[field.ndim], field, attributes(name)) for name, field in fields.items()},
            self._coordinates(np.concatenate([night.times for night in nights])),
        )

    def _coordinates(self, times: Array) -> dict[str, Any]:
        lidar = self.instrument
        site = ("wavelength", "latitude", "longitude", "station_altitude", "zenith_angle")
        coords: dict[str, Any] = {
            "time": ("time", times),
            "altitude": ("altitude", lidar.altitude),
            "range": ("altitude", lidar.range),
            "shots": ("time", np.full(times.size, lidar.shots, np.int32)),
            "duration": ("time", np.full(times.size, lidar.duration)),
            "detection": ((), "photon"),
            **{name: ((), getattr(lidar, name)) for name in site},
        }
        if self.channels is not None:
            coords["channel"] = ("channel", list(self.channels))
        return {name: (*coord, attributes(name)) for name, coord in coords.items()}

    def _deferred(self, groups: Sequence[Sequence[Night]], name: str, like: Array) -> Any:
        """One variable, with tasks of its own, so that computing it holds none of the others."""
        from dask.array.core import Array as DaskArray

        key, rest = f"simulate-{name}-{uuid.uuid4().hex}", like.shape[1:]
        graph = {
            (key, i, *(0 for _ in rest)): (functools.partial(self._variable, group, name),)
            for i, group in enumerate(groups)
        }
        profiles = tuple(sum(night.offsets.size for night in group) for group in groups)
        return DaskArray(graph, key, (profiles, *((size,) for size in rest)), dtype=like.dtype)

    def _variable(self, nights: Sequence[Night], name: str) -> Array:
        return self._record(nights, only=name)[name]

    def _record(self, nights: Sequence[Night], only: str | None = None) -> dict[str, Array]:
        result: dict[str, Array] = {}
        profiles = nights[0].offsets.size
        for i, night in enumerate(nights):
            photons, fields = self.scene.observe(night)
            if only in (None, "counts"):
                counts = self._count(photons, night)
                fields = {"counts": counts if self.channels else counts[:, 0], **fields}
            for name in fields if only is None else [only]:
                if i == 0:
                    shape = (len(nights) * profiles, *fields[name].shape[1:])
                    result[name] = np.empty(shape, fields[name].dtype)
                result[name][i * profiles : (i + 1) * profiles] = fields[name]
        return result

    def _count(self, photons: Array, night: Night) -> Array:
        mean, shortfall = self._with_dead_time(photons)
        if not self.noise:
            return mean
        if mean.max() > _MOST_COUNTS:
            raise LidarError(
                f"A bin would hold {mean.max():.3g} counts, more than a 32-bit counter can. "
                "Lower signal, raise gate_altitude, or give a dead_time."
            )
        generator = np.random.default_rng([self.seed, night.date.toordinal()])
        shape = (night.offsets.size, *mean.shape[1:])
        if shortfall is None:
            return generator.poisson(mean, shape).astype(np.int32)
        # A binomial with this probability has the mean and the narrower scatter that are wanted.
        trials = np.maximum(np.ceil(mean / np.maximum(shortfall, 1e-6)), 1)
        return generator.binomial(trials.astype(np.int64), mean / trials, shape).astype(np.int32)

    def _with_dead_time(self, photons: Array) -> tuple[Array, Array | None]:
        """The mean count, and the share by which its variance falls short of Poisson's."""
        if not self.dead_time.any():
            return photons, None
        exposure = self.instrument.shots * 2 * self.instrument.bin_width / SPEED_OF_LIGHT
        load = photons * (self.dead_time[:, None] / exposure)
        if self.paralyzable:
            live = np.exp(-load)
            return photons * live, 2 * load * live
        live = 1 / (1 + load)
        return photons * live, 1 - live**2


def by_channel(value: Any, channels: Sequence[str] | None, name: str) -> list[Any]:
    """An argument that is one value or a mapping by label, as a value for each channel."""
    if not isinstance(value, Mapping):
        return [value] * len(channels or [None])
    if channels is None or set(value) != set(channels):
        raise LidarError(
            f"{name} is given for {list(value)}, but the channels are {list(channels or [])}. "
            "Give one value, or one for each channel."
        )
    return [value[label] for label in channels]
