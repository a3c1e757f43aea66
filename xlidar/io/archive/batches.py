"""The counts of many files as one dask array, with a batch of files a task."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xlidar.io.archive.scan import Record, content_of
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.urls import together
from xlidar.io.recorders.format import Header
from xlidar.model.errors import LidarError
from xlidar.model.types import Array

_BATCH_BYTES = 16 * 2**20
_BATCH_ROWS = 512


@dataclass(frozen=True, repr=False, eq=False)
class _Batch:
    """A task that reads some time steps. Being an object, it keeps dask out of the headers."""

    rows: Sequence[Sequence[Record]]
    labels: Sequence[str]
    bins: int
    dtype: np.dtype[Any]

    def __call__(self) -> Array:
        block = np.empty((len(self.rows), len(self.labels), self.bins), self.dtype)
        if self.dtype.kind == "f":
            block.fill(np.nan)
        column = {label: index for index, label in enumerate(self.labels)}
        headers = [record.header for row in self.rows for record in row]
        contents = together(_content, headers, lambda header: header.path)
        for profiles, row in zip(block, self.rows, strict=True):
            for record in row:
                header = record.header
                channels = [one for one in header.channels if one.label in column]
                try:
                    if isinstance(content := next(contents), Exception):
                        raise content
                    if len(content) != header.file_bytes:
                        raise BadFileError("has changed since it was opened")
                    counts = record.format.read_counts(content, header, channels)
                except (BadFileError, OSError) as error:
                    cause = f"cannot be read: {error}" if isinstance(error, OSError) else error
                    raise LidarError(
                        f"{header.path} {cause}. Restore or remove it, and call open_raw again."
                    ) from None
                for one, values in zip(channels, counts, strict=True):
                    profiles[column[one.label], : one.bins] = values
        return block


def _content(header: Header) -> bytes | Exception:
    try:
        return content_of(header)
    except (OSError, BadFileError) as error:
        return error


def lazy_counts(
    rows: Sequence[Sequence[Record]], labels: Sequence[str], bins: int, *, complete: bool
) -> Any:
    """Counts on (time, channel, bin): integers if `complete`, else floats with NaN in the gaps."""
    import dask.array

    dtype = np.dtype(rows[0][0].format.dtype if complete else float)
    step = min(max(_BATCH_BYTES // (len(labels) * bins * dtype.itemsize), 1), _BATCH_ROWS)
    batches = [_Batch(rows[i : i + step], labels, bins, dtype) for i in range(0, len(rows), step)]
    files = [
        [(r.header.path, r.header.file_bytes, r.modified, r.time) for r in row] for row in rows
    ]
    name = f"open_raw-{hashlib.sha256(ascii((files, labels)).encode()).hexdigest()[:32]}"
    return dask.array.Array(
        {(name, index, 0, 0): (batch,) for index, batch in enumerate(batches)},
        name,
        chunks=(tuple(len(batch.rows) for batch in batches), (len(labels),), (bins,)),
        meta=np.empty((0, 0, 0), dtype),
    )
