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

    #: None unless the user has given one.
    timezone: datetime.tzinfo | None
    instrument: Mapping[str, Any]
    channels: Sequence[str] | None = None
    bin_width: float | None = None
    columns: Sequence[str] | None = None
    #: In place of `columns`, if that is a mapping: the headings of a MATLAB file's variables.
    variables: Mapping[str, Sequence[str]] | None = None
    decimal: str | None = None
    encoding: str | None = None
    rescale_analog: bool = False

    @classmethod
    def checked(
        cls,
        zone: datetime.tzinfo | None,
        instrument: Mapping[str, Any],
        channels: Any,
        **options: Any,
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
        if isinstance(options["columns"], Mapping):
            named = options["columns"].items()
            options["variables"] = {str(name): as_names(texts) or [""] for name, texts in named}
            options["columns"] = None
        options["columns"] = as_names(options["columns"])
        return cls(zone, instrument, as_names(channels), **options)

    @property
    def zone(self) -> datetime.tzinfo:
        """That of times of which the file says nothing."""
        return self.timezone or datetime.UTC

    def chosen(self, available: Sequence[str], usual: Sequence[str] | None = None) -> list[int]:
        """The places of the channels to read: those asked for, or else the `usual` ones or all."""
        labels = chosen_labels(self.channels, available, usual or available)
        places = {label: place for place, label in reversed(list(enumerate(available)))}
        return [places[label] for label in labels]


def chosen_labels(
    asked: Sequence[str] | None, available: Sequence[str], usual: Sequence[str]
) -> list[str]:
    """The channels to read, once each."""
    labels = list(usual if asked is None else asked)
    if not labels or not set(labels) <= set(available):
        raise LidarError(f"channels={labels} must be one or more of the labels {list(available)}.")
    return list(dict.fromkeys(labels))


def as_names(given: Any) -> list[str] | None:
    """An argument that is one name or several."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return None if given is None else [str(name) for name in (given if several else [given])]
