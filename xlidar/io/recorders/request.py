"""What `open_raw` tells the readers of files that hold a whole Dataset."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from xlidar.model.arguments import LENGTH, in_si, one_of
from xlidar.model.errors import LidarError


@dataclass(frozen=True)
class Request:
    """The arguments of `open_raw`, which describes each."""

    zone: datetime.tzinfo
    instrument: Mapping[str, Any]
    channels: Sequence[str] | None = None
    bin_width: float | None = None
    columns: Sequence[str] | None = None
    decimal: str | None = None
    encoding: str | None = None
    rescale_analog: bool = False

    @classmethod
    def checked(
        cls, zone: datetime.tzinfo, instrument: Mapping[str, Any], channels: Any, **options: Any
    ) -> "Request":
        """From the arguments as the user gave them."""
        if options["bin_width"] is not None:
            options["bin_width"] = in_si(options["bin_width"], LENGTH, "bin_width")
            if not options["bin_width"]:
                raise LidarError("bin_width is zero. Give a length such as '7.5 m'.")
        if options["decimal"] is not None:
            one_of(options["decimal"], (".", ","), "decimal")
        if not isinstance(options["encoding"], str | None):
            raise LidarError("encoding is not text. Give a name such as 'cp1252'.")
        options["columns"] = _names(options["columns"])
        return cls(zone, instrument, _names(channels), **options)

    def chosen(self, available: Sequence[str], usual: Sequence[str] | None = None) -> list[int]:
        """The places of the channels to read: those asked for, or else the `usual` ones or all."""
        labels = (usual or available) if self.channels is None else self.channels
        if not labels or not set(labels) <= set(available):
            raise LidarError(
                f"channels={list(labels)!r} must be one or more of its labels: {list(available)}."
            )
        return [available.index(label) for label in dict.fromkeys(labels)]


def _names(given: Any) -> list[str] | None:
    if given is None:
        return None
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(name) for name in (given if several else [given])]
