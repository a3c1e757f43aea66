"""The times in tables and MATLAB files, kept between runs: to find them, all must be parsed."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from xlidar._version import __version__
from xlidar.io.files.paths import as_path
from xlidar.io.files.urls import Url
from xlidar.model.types import Array

KNOWN_TIMES = ".times.json"

#: Those of a file's profiles, and its longitude or NaN.
Times = tuple[Array, float]


class KnownTimes:
    """What the last run into a folder has found. To lose it costs only time."""

    def __init__(self, output: Path | Url | None, options: Mapping[str, Any]) -> None:
        self._file = None if output is None else output / KNOWN_TIMES
        self._reading = sorted(item for item in options.items() if item[0] != "storage_options")
        self._before: dict[str, Times] | None = None
        self._now: dict[str, Times] = {}

    def of(self, path: str, read: Callable[[], Times]) -> Times:
        """The times in a file, which are `read` if it, the options or xlidar have changed."""
        try:
            status = as_path(path).stat()
        except OSError:
            return read()
        if not status.st_mtime_ns:  # as on a server that tells none
            return read()
        if self._before is None:
            self._before = self._stored()
        stamp = (__version__, self._reading, str(path), status.st_size, status.st_mtime_ns)
        key = hashlib.sha256(ascii(stamp).encode()).hexdigest()[:32]
        self._now[key] = self._before.get(key) or read()
        return self._now[key]

    def save(self) -> None:
        """Keep those that this run has asked for."""
        if self._file is None or not self._now or self._now.keys() == (self._before or {}).keys():
            return
        entries = {
            key: [times.astype("M8[ns]").view("i8").tolist(), str(east)]
            for key, (times, east) in self._now.items()
        }
        with contextlib.suppress(OSError):
            if isinstance(self._file, Path):
                self._file.parent.mkdir(parents=True, exist_ok=True)
            self._file.write_bytes(json.dumps(entries).encode())

    def _stored(self) -> dict[str, Times]:
        if self._file is not None:
            with contextlib.suppress(OSError, ValueError, TypeError, OverflowError):
                return {
                    key: (np.array(list(map(int, times)), "M8[ns]"), float(east))
                    for key, (times, east) in dict(json.loads(self._file.read_bytes())).items()
                }
        return {}
