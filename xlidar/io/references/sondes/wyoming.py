"""The University of Wyoming's TEXT:LIST, as a web page or saved as text."""

import datetime
import functools
import html
import re
from collections.abc import Sequence

import numpy as np

from xlidar.io.files.cells import number
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.table_times import times_of
from xlidar.io.references.sondes.sounding import NO_TIME, ZERO_CELSIUS, Launch, Sounding
from xlidar.io.references.sondes.titles import WYOMING_TITLE, stated_place, wyoming_time

_WIDTH = 7
_NAMES = ("PRES", "HGHT", "TEMP")
_TITLE = re.compile(r"Observations\s+(at|for)\s", re.IGNORECASE)
_NO_DATA = re.compile(r"Can't get .*|Unable to retrieve .*|Sorry, the server is too busy.*")


def refuse_no_data(lines: Sequence[str]) -> None:
    """Refuse the sentence that the server sends in place of a sounding."""
    if match := _NO_DATA.search("\n".join(lines[:50])):
        raise BadFileError(
            f'holds no data, only the server\'s reply "{match[0][:120].strip()}". '
            "Ask for a station and hour that have a sounding"
        )


def launches(lines: Sequence[str]) -> list[Launch]:
    """The soundings on a page; none if the text is of another kind."""
    lines = [html.unescape(re.sub(r"<[^<>]*>", "", line)) for line in lines]
    starts = [index for index, line in enumerate(lines) if _is_name_line(line)]
    found = []
    for before, start, stop in zip([0, *starts], starts, [*starts[1:], len(lines)], strict=False):
        titles = [index for index in range(before, start) if _TITLE.search(lines[index])]
        ruled = lines[start - 1].lstrip().startswith("---")
        if not titles and not (ruled and lines[start].isupper()):
            continue  # somebody's own table, whose units may be others
        # The current page has the position under its title, the retired one under its table.
        head = lines[titles[-1] if titles else start if before else 0 : start]
        stop = next((index for index in range(start, stop) if _TITLE.search(lines[index])), stop)
        title = " ".join(lines[titles[-1]].split())[:200] if titles else ""
        read = functools.partial(_sounding, title, head, lines[start:stop], start + 1)
        time, lost = _nominal_time(title)
        found.append(Launch(time, read, nominal=True, lost=lost))
    return found


def _is_name_line(line: str) -> bool:
    return tuple(line.upper().split(maxsplit=3)[:3]) == _NAMES


def _nominal_time(title: str) -> tuple[np.datetime64, str]:
    """The time in a title, or why it is lost."""
    match = WYOMING_TITLE.search(title)
    if match is None:
        return NO_TIME, "has no title like 'Observations for Station 82332 at 12 UTC 15 Jul 2026'"
    try:
        return times_of([wyoming_time(match)], datetime.UTC)[0].astype("M8[ms]"), ""
    except BadFileError:
        raise BadFileError(f"has no valid date in its title, {title!r}. Correct it") from None


def _sounding(title: str, head: Sequence[str], lines: Sequence[str], first_line: int) -> Sounding:
    if len(lines) < 2 or lines[1].lower().split()[:3] != ["hpa", "m", "c"]:
        raise BadFileError(f"lacks the units 'hPa m C' on line {first_line + 1}. Fetch it again")
    # Blank fields are missing values, so columns are told by where their names end.
    ends = [word.end() for word in re.finditer(r"\S+", lines[0])][:3]
    rows = []
    for offset, line in enumerate(lines[2:], 2):
        if "station information" in line.lower():
            break
        if not re.match(r"\s*(-?[0-9]+\.[0-9]|-?9{3,}\s|/{3,}\s)", line):
            continue
        cells = [line[max(end - _WIDTH, 0) : end] for end in ends]
        row = [number(cell.strip(), ".") for cell in cells]
        words = {word.end() for word in re.finditer(r"\S+", line) if word.start() < ends[-1]}
        if None in row or not words <= set(ends):
            raise BadFileError(
                f"has line {first_line + offset}, {line.strip()[:30]!r}, cut short or out of its "
                "columns. Save the page again, with its blanks"
            )
        rows.append(row)
    pressure, height, celsius = np.array(rows, float).reshape(-1, 3).T
    (latitude, longitude), _ = stated_place([*head, *lines])
    return Sounding(
        f"Radiosonde {title}".strip() + " (University of Wyoming)",
        celsius + ZERO_CELSIUS,
        100 * pressure,
        geopotential_height=height,
        latitude=latitude,
        longitude=longitude,
    )
