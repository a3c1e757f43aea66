"""Count a profile once where its Licel binary file and exports of it lie side by side."""

from collections.abc import Sequence

from xlidar.io.archive.scan import Record
from xlidar.io.files.errors import Problems
from xlidar.io.recorders.licel import LICEL
from xlidar.io.recorders.licel_ascii import LICEL_ASCII


def without_repeated_exports(records: Sequence[Record], problems: Problems) -> list[Record]:
    """Keep the binary file, or else the first export; the others are listed as stray."""
    kept = [record for record in records if record.format is not LICEL_ASCII]
    if len(kept) == len(records):
        return kept
    binary = {_profile(record) for record in kept if record.format is LICEL}
    # Beside binary files, exports of other profiles join them as one format.
    form = LICEL_ASCII._replace(name=LICEL.name) if binary else LICEL_ASCII
    seen = set(binary)
    for record in records:
        if record.format is not LICEL_ASCII:
            continue
        if _profile(record) in seen:
            problems.stray.append(record.header.path)
        else:
            seen.add(_profile(record))
            kept.append(record._replace(format=form))
    return kept


def _profile(record: Record) -> tuple[object, ...]:
    header = record.header
    channels = tuple((one.label, one.bins, one.shots) for one in header.channels)
    return header.site, header.start, header.stop, channels
