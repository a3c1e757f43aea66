"""What every simulated lidar shares: recording nights, and labelling them as a Dataset."""

import functools
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xlidar.engine.operation import with_witnesses
from xlidar.model.types import Array
from xlidar.model.variables import attributes
from xlidar.simulate.detectors import MILLIVOLTS_PER_COUNT, Detectors
from xlidar.simulate.instrument import Instrument
from xlidar.simulate.schedule import Night

#: Counts in a dask chunk, and in the largest simulation that is made at once.
_CHUNK_SIZE = 2_000_000


class Scene(Protocol):
    """The forward model of one kind of lidar."""

    def observe(self, night: Night) -> tuple[Array, dict[str, Array]]:
        """The mean photons on ``(time, channel, altitude)``; the truth on ``(time, altitude)``.

        A time axis of length one stands for the whole night. Truth may lie along time alone.
        """


@dataclass(frozen=True)
class Recorder:
    """Detectors behind a scene."""

    scene: Scene
    instrument: Instrument
    detectors: Detectors
    noise: bool
    seed: int
    #: One for each channel; None if all receive the laser's.
    wavelengths: tuple[float, ...] | None = None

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
        dims = {1: ("time",), 2: ("time", "altitude"), 3: ("time", "channel", "altitude")}
        data = xr.Dataset(
            {name: (dims[field.ndim], field, attributes(name)) for name, field in fields.items()},
            self._coordinates(np.concatenate([night.times for night in nights])),
        )
        return with_witnesses(data)

    def _coordinates(self, times: Array) -> dict[str, Any]:
        lidar, detectors = self.instrument, self.detectors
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
        if detectors.labels is not None:
            coords["channel"] = ("channel", list(detectors.labels))
        if lidar.pulse_energy is not None:
            coords["pulse_energy"] = ("time", np.full(times.size, lidar.pulse_energy))
        each: dict[str, Any] = {} if self.wavelengths is None else {"wavelength": self.wavelengths}
        if detectors.analog.any():
            each["detection"] = detectors.detection
            each["millivolts_per_count"] = np.where(detectors.analog, MILLIVOLTS_PER_COUNT, np.nan)
        for name, values in each.items():
            coords[name] = ("channel", np.array(values)) if detectors.labels else ((), values[0])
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
                fields = {"counts": counts if self.detectors.labels else counts[:, 0], **fields}
            for name in fields if only is None else [only]:
                if i == 0:
                    shape = (len(nights) * profiles, *fields[name].shape[1:])
                    result[name] = np.empty(shape, fields[name].dtype)
                result[name][i * profiles : (i + 1) * profiles] = fields[name]
        return result

    def _count(self, photons: Array, night: Night) -> Array:
        if not self.noise:
            return self.detectors.mean(photons, self.instrument)
        generator = np.random.default_rng([self.seed, night.date.toordinal()])
        return self.detectors.draw(photons, self.instrument, night.offsets.size, generator)
