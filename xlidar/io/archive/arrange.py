"""Decide which profile of which file goes where in (time, channel)."""

import datetime
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from xlidar.io.archive.scan import Record, content_of
from xlidar.io.files.errors import Problems
from xlidar.io.recorders.request import as_names, chosen_labels
from xlidar.model.arguments import ZENITH_ANGLE, in_si, is_window, utc
from xlidar.model.errors import LidarError, warn

#: Boards that are started together write start times up to this many seconds apart.
_PAIRING_SECONDS = 2.0


def choose_files(records: list[Record], period: Any, pointing: Any) -> list[Record]:
    """The files of a period, and with a zenith angle in their headers, if those are given."""
    if period is not None:
        if not is_window(period) or len(period) != 2:
            raise LidarError(f"period={period!r} must be a pair of UTC times: (start, end).")
        start, end = (utc(one, "period").astype("int64") / 1e9 for one in period)
        # Whole seconds, as messages give them.
        chosen = [record for record in records if start <= record.time // 1 <= end]
        if not chosen:
            raise LidarError(f"period={period!r} holds none of the {_group(records)}. Widen it.")
        records = chosen
    if pointing is not None:
        angle = in_si(pointing, ZENITH_ANGLE, "pointing")
        angles = sorted({record.header.zenith_angle for record in records})
        records = [r for r in records if abs(r.header.zenith_angle - angle) < 0.01]
        if not records:
            raise LidarError(f"pointing={pointing!r} must be one of the zenith angles {angles}.")
    return records


def _group(records: Sequence[Record]) -> str:
    """Some files, described so that the user can choose them."""
    times = [record.time // 1 for record in records if np.isfinite(record.time)]
    text = f"{len(records)} file(s) from {records[0].header.path} on"
    if not times:
        return text
    epoch = datetime.datetime(1970, 1, 1)
    ends = ((epoch + datetime.timedelta(seconds=t)).isoformat() for t in (min(times), max(times)))
    return f"{text}, period={tuple(ends)}"


def without_idle_channels(records: list[Record]) -> list[Record]:
    """A signal is absent from the files that mark it inactive, whatever they hold for it."""
    layouts = [record.header.channels for record in _layouts(records)]
    signals = {one.label for layout in layouts for one in layout if one.is_signal}
    kept = {
        layout: tuple(one for one in layout if one.is_signal or one.label not in signals)
        for layout in layouts
    }
    if all(len(layout) == len(left) for layout, left in kept.items()):
        return records
    return [r._replace(header=r.header._replace(channels=kept[r.header.channels])) for r in records]


def require_same_lasers(records: Sequence[Record], labels: Sequence[str]) -> None:
    """Of memories that share an id, a file with only the second gives it the label of the first."""
    present = {one.label for layout in _layouts(records) for one in layout.header.channels}
    for label in (label for label in labels if f"{label}_2" in present):

        def laser(record: Record, label: str = label) -> str:
            return "".join(f"laser {c.laser}" for c in record.header.channels if c.label == label)

        what = f"the laser that {label} records"
        require_same(list(filter(laser, records)), what, laser, "by its files or period=")


def choose_channels(records: Sequence[Record], channels: str | Iterable[str] | None) -> list[str]:
    """The labels to read: those asked for, or else every signal in the files."""
    present = [one for layout in _layouts(records) for one in layout.header.channels]
    available = list(dict.fromkeys(one.label for one in present))
    labels = chosen_labels(as_names(channels), available, [c.label for c in present if c.is_signal])
    for one in present:
        if one.label in labels and not (one.bins and one.bin_width):
            raise LidarError(f"{one.label} has no range bins. Leave it out of channels=.")
    if by_shot := sorted({one.label for one in present if not one.is_profile} & set(labels)):
        warn(
            f"{', '.join(by_shot)} holds one value a shot, from a photodiode or power meter, so "
            "its altitudes mean nothing. Leave it out of channels= for a retrieval."
        )
    return labels


def on_one_grid(records: Sequence[Record], labels: Sequence[str]) -> list[str]:
    """Of channels that each keep their bin width, those with the most common one."""
    layouts = (one for layout in _layouts(records) for one in layout.header.channels)
    pairs = dict.fromkeys((one.label, one.bin_width) for one in layouts if one.label in labels)
    widths = Counter(width for _, width in pairs)
    if len(widths) == 1 or len(pairs) > len(labels):
        return list(labels)
    groups = {w: [label for label, own in pairs if own == w] for w, _ in widths.most_common()}
    (width, kept), *others = groups.items()
    listed = "; ".join(f"channels={group} for those of {w:g} m" for w, group in others)
    warn(
        f"The channels differ in bin width. Opened those of {width:g} m, channels={kept}. "
        f"Open the others with {listed}."
    )
    return kept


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

    def files_with(width: float) -> str:
        wanted = {(label, width) for label in labels}
        return _group(
            [r for r in records if any((c.label, c.bin_width) in wanted for c in r.header.channels)]
        )

    listed = "; ".join(
        f"{width:g} m: channels={list(group)}" + (f" in {files_with(width)}" if changes else "")
        for width, group in itertools.islice(groups.items(), 12)
    )
    how = "by its files or period=, and channels=" if changes else "with channels="
    raise LidarError(
        f"The channels differ in bin width, so they share no altitudes ({listed}). "
        f"Open one group at a time, {how}."
    )


def require_same(
    records: Sequence[Record], what: str, value_of: Callable[[Record], str], fix: str
) -> None:
    """Refuse files that differ in something that they must share, and list the groups."""
    groups: dict[str, list[Record]] = {}
    for record in records:
        groups.setdefault(value_of(record), []).append(record)
    if len(groups) > 1:
        listed = [f"{key}: {_group(files)}" for key, files in groups.items()]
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
            rival = next((held[label].header for label in own if label in held), None)
            if rival is None:
                row.append(record)
                held |= dict.fromkeys(own, record)
            elif content_of(rival) != content_of(record.header):
                cause = f"has the same time and channel as {rival.path}, but other content"
                problems.report(record.header.path, cause)
        if rows and time - rows[-1][0].time <= _PAIRING_SECONDS and last.keys().isdisjoint(held):
            rows[-1] += row
            last |= held
        else:
            rows.append(row)
            last = held
    return rows


def warn_of_overlaps(rows: Sequence[Sequence[Record]]) -> None:
    """Tell of a channel that two files hold at once, which one recorder cannot have written."""
    for (first, *_), (second, *_) in itertools.pairwise(rows):
        overlap = (first.duration + second.duration) / 2 - (second.time - first.time)
        if overlap > _PAIRING_SECONDS + min(first.duration, second.duration) / 4 and (
            {one.label for one in first.header.channels}
            & {one.label for one in second.header.channels}
        ):
            warn(
                f"{first.header.path} and {second.header.path} overlap by {overlap:g} s. A clock "
                "was set back, or the files are of two lidars, or one is a sum of others. Check "
                "timezone=, or open the series apart."
            )
            return
