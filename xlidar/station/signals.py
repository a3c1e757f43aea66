"""A night's signals by label: the recorder's channels, and what is glued or added from them."""

from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.signal.counter import channel_of

#: The steps after which counts are still as they were recorded.
_KEEP_RECORDED = ("despike", "screen", "screen_clouds", "integrate")


@dataclass
class Signals:
    """What the steps so far have made of the counts."""

    channels: xr.Dataset
    #: The same without any correction, if `optimal_temperature` needs them.
    recorded: xr.Dataset | None = None
    #: Each under the label of its `high` channel, for which it stands from then on.
    glued: dict[Any, xr.Dataset] = field(default_factory=dict)
    total: xr.Dataset | None = None

    def apply(self, step: str, arguments: dict[str, Any]) -> None:
        """Take a step from counts to cleaner counts."""
        if step == "glue":
            low, high = (_listed(arguments.get(key)) for key in ("low", "high"))
            for one, other in zip(low, high, strict=True):
                pair = {"low": one, "high": other}
                self.glued[other] = self.channels.lidar.glue(**arguments | pair)
        elif step == "total_signal":
            self.total = self._polarized(arguments).lidar.total_signal(**arguments)
        else:

            def done(data: xr.Dataset) -> xr.Dataset:
                result: xr.Dataset = getattr(data.lidar, step)(**arguments)
                return result

            before, self.channels = self.channels, done(self.channels)
            if self.recorded is not None and step in _KEEP_RECORDED:
                self.recorded = self.channels if self.recorded is before else done(self.recorded)
            self.glued = {label: done(one) for label, one in self.glued.items()}
            self.total = None if self.total is None else done(self.total)

    def given_to(
        self, step: str, arguments: dict[str, Any], others: list[Any]
    ) -> tuple[xr.Dataset, dict[str, Any]]:
        """The data of a retrieval, and its arguments. `others` are Raman and cross channels."""
        if step == "optimal_temperature" and self.recorded is not None:
            return self.recorded, arguments
        if step == "depolarization":
            return self._polarized(arguments), arguments
        rest, key = dict(arguments), "elastic" if step == "raman_aerosol" else "channel"
        label = rest.pop(key, None)
        if step == "raman_aerosol":
            rest["raman"] = self._named(rest["raman"], "raman")
        return self._usual(others) if label is None else self._named(label, key), rest

    def _named(self, label: Any, key: str) -> xr.Dataset:
        own = channel_of(self.channels, label, key)
        return self.glued.get(label, own)

    def _usual(self, others: list[Any]) -> xr.Dataset:
        """The total signal, or else the first glued one, or else the channels; but no `others`."""
        made = [self.total, *(one for label, one in self.glued.items() if label not in others)]
        if (first := next((one for one in made if one is not None), None)) is not None:
            return first
        if not others or "channel" not in self.channels.dims:
            return self.channels
        left = self.channels.drop_sel(channel=others, errors="ignore")
        return left.squeeze("channel") if left.sizes["channel"] == 1 else left

    def _polarized(self, arguments: dict[str, Any]) -> xr.Dataset:
        """Data that hold the parallel and the cross signal, under their labels."""
        labels = [arguments.get(key) for key in ("parallel", "cross")]
        glued = [label for label in self.glued if label in labels]
        if not glued:
            return self.channels
        if len(glued) == 1:
            raise LidarError(
                f"Of parallel and cross, only {glued[0]!r} is glued. Glue both in [glue], or name "
                "two channels that are not its high ones."
            )
        both = [self.glued[label].assign_coords(channel=label) for label in glued]
        return xr.concat(both, "channel", "all", "different", "equals", join="exact")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
