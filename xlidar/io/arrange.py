"""Decide which profile of which file goes where in (time, channel)."""

import filecmp
import itertools
from collections.abc import Callable, Iterable, Sequence

from xlidar.io.scan import Problems, Record
from xlidar.model.errors import LidarError

#: Boards that are started together write start times up to this many seconds apart.
_PAIRING_SECONDS = 2.0


def choose_channels(records: Sequence[Record], channels: str | Iterable[str] | None) -> list[str]:
    """The labels to read: those asked for, or else every signal in the files."""
    present = [one for layout in _layouts(records) for one in layout.header.channels]
    available = list(dict.fromkeys(one.label for one in present))
    if channels is None:
        labels = [one.label for one in present if one.is_signal]
    elif isinstance(channels, str) or not isinstance(channels, Iterable):
        labels = [str(channels)]
    else:
        labels = [str(label) for label in channels]
    if not labels or not set(labels) <= set(available):
        raise LidarError(
            f"channels={labels!r} must be one or more of the labels in the files: {available}."
        )
    return list(dict.fromkeys(labels))


def _layouts(records: Sequence[Record]) -> Iterable[Record]:
    """The first record with each set of channels."""
    first: dict[object, Record] = {}
    for record in records:
        first.setdefault(record.header.channels, record)
    return first.values()


def common_bin_width(records: Sequence[Record], labels: Sequence[str]) -> float:
    """The bin width that the channels share."""
    groups: dict[float, dict[str, str]] = {}
    for record in _layouts(records):
        for one in record.header.channels:
            if one.label in labels:
                groups.setdefault(one.bin_width, {}).setdefault(one.label, record.header.path)
    if len(groups) == 1:
        return next(iter(groups))
    changes = sum(map(len, groups.values())) > len(labels)
    listed = "; ".join(
        f"{width:g} m: channels={list(group)}"
        + (f" in files such as {next(iter(group.values()))}" if changes else "")
        for width, group in groups.items()
    )
    how = "by its files and channels=" if changes else "with channels="
    raise LidarError(
        f"The channels differ in bin width, so they share no altitudes ({listed}). "
        f"Open one group at a time, {how}."
    )


def require_same(
    records: Sequence[Record], what: str, value_of: Callable[[Record], str], fix: str
) -> None:
    """Refuse files that differ in something that they must share, and list the groups."""
    groups: dict[str, list[str]] = {}
    for record in records:
        groups.setdefault(value_of(record), []).append(record.header.path)
    if len(groups) > 1:
        listed = [f"{key}: {len(paths)} from {paths[0]} on" for key, paths in groups.items()]
        raise LidarError(
            f"The files differ in {what} ({'; '.join(listed[:12])}). "
            f"Open one group at a time, {fix}."
        )


def rows_of(
    records: Sequence[Record], labels: Sequence[str], problems: Problems
) -> list[list[Record]]:
    """The files of each time step, in order of time. Each holds other channels than the rest."""
    wanted = set(labels)
    rows: list[list[Record]] = []
    last: dict[str, Record] = {}
    ordered = sorted(records, key=lambda record: record.time)
    for time, simultaneous in itertools.groupby(ordered, key=lambda record: record.time):
        row: list[Record] = []
        held: dict[str, Record] = {}
        for record in simultaneous:
            own = [one.label for one in record.header.channels if one.label in wanted]
            rival = next((held[label].header.path for label in own if label in held), None)
            if rival is None:
                row.append(record)
                held |= dict.fromkeys(own, record)
            elif not filecmp.cmp(rival, record.header.path, shallow=False):
                cause = f"has the same time and channel as {rival}, but other content"
                problems.report(record.header.path, cause)
        if rows and time - rows[-1][0].time <= _PAIRING_SECONDS and last.keys().isdisjoint(held):
            rows[-1] += row
            last |= held
        else:
            rows.append(row)
            last = held
    return rows
