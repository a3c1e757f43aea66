"""From the recorder's clock to UTC."""

import datetime
import re
import zoneinfo

from xlidar.io.files.errors import BadFileError
from xlidar.model.errors import LidarError

_OFFSET = re.compile(r"(?:UTC)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?")
_EPOCH = datetime.datetime(1970, 1, 1)
_YEARS = range(1960, 2200)


def time_zone(timezone: str | datetime.tzinfo) -> datetime.tzinfo:
    """The zone with an IANA name, or at a fixed offset such as ``"UTC+05:30"``."""
    # pytz zones give wrong offsets unless they are used in their own way, so go by their name.
    timezone = getattr(timezone, "zone", None) or timezone
    if isinstance(timezone, datetime.tzinfo):
        return timezone
    if match := _OFFSET.fullmatch(str(timezone)):
        offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return datetime.timezone(-offset if match[1] == "-" else offset)
    try:
        return zoneinfo.ZoneInfo(str(timezone))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise LidarError(
            f"timezone={timezone!r} is not a time zone. Give a name such as 'Asia/Kolkata', "
            "or a fixed offset such as 'UTC+05:30'."
        ) from None


def accumulation(
    begun: datetime.datetime, ended: datetime.datetime | None, zone: datetime.tzinfo
) -> tuple[float, float]:
    """The start of a file, in UTC seconds since 1970, and its duration, which may be NaN."""
    starts = _instants(begun, zone)
    if ended is None:
        spans = [(start, float("nan")) for start in starts]
    else:
        stops = _instants(ended, zone)
        spans = [(start, stop - start) for start in starts for stop in stops if stop >= start]
        if not spans:
            raise BadFileError(
                f"stops at {ended}, before it starts at {begun}; if the clocks went "
                "back then, give the recorder's timezone by name, such as 'Europe/Berlin'"
            )
        # Across a clock change, the other readings make the file an hour longer.
        shortest = min(duration for _, duration in spans)
        spans = [span for span in spans if span[1] == shortest]
    if len(spans) > 1:
        raise BadFileError(
            f"starts at {begun}, which came twice in {zone} as the clocks went back; open "
            "the files from either side apart, each with a fixed timezone such as 'UTC+02:00'"
        )
    return spans[0]


def _instants(shown: datetime.datetime, zone: datetime.tzinfo) -> set[float]:
    """The instants at which a clock showed this time: two in the hour that repeats."""
    if shown.year not in _YEARS:
        raise BadFileError(f"is dated {shown}, which cannot be right")
    before = zone.utcoffset(shown) or datetime.timedelta()
    after = zone.utcoffset(shown.replace(fold=1)) or datetime.timedelta()
    if before < after:
        raise BadFileError(
            f"has the time {shown}, which {zone} skipped as the clocks went forward; if the "
            "recorder keeps standard time, give a fixed timezone such as 'UTC+01:00'"
        )
    return {(shown - offset - _EPOCH).total_seconds() for offset in (before, after)}
