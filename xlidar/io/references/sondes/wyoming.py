"""The University of Wyoming's TEXT:LIST, as a web page or saved as text."""

import functools
import html
import re
from collections.abc import Sequence

import numpy as np

from xlidar.io.files.cells import number
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.table_times import MONTHS
from xlidar.io.references.sondes.sounding import NO_TIME, ZERO_CELSIUS, Launch, Sounding

_WIDTH = 7
_NAMES = ("PRES", "HGHT", "TEMP")
_TITLE = re.compile(r"Observations at (\d\d)Z (\d\d) (\w{3}) (\d{4})")
_POSITION = re.compile(r"Station (latitude|longitude): *(-?[0-9]+\.?[0-9]*)")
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
        titles = [line for line in lines[before:start] if _TITLE.search(line)]
        if not titles and not lines[start - 1].lstrip().startswith("---"):
            continue  # somebody's own table, whose units may be others
        title = " ".join(titles[-1].split()) if titles else ""
        read = functools.partial(_sounding, title, lines[start:stop], start + 1)
        found.append(Launch(_nominal_time(title), read, nominal=True))
    return found


def _is_name_line(line: str) -> bool:
    return tuple(line.split(maxsplit=3)[:3]) == _NAMES


def _nominal_time(title: str) -> np.datetime64:
    if (match := _TITLE.search(title)) is None:
        return NO_TIME
    try:
        month = MONTHS.index(match[3].lower()) + 1
        return np.datetime64(f"{match[4]}-{month:02}-{match[2]}T{match[1]}", "ms")
    except ValueError:
        raise BadFileError(f"has no valid date in its title, {title!r}. Correct it") from None


def _sounding(title: str, lines: Sequence[str], first_line: int) -> Sounding:
    if len(lines) < 2 or lines[1].split()[:3] != ["hPa", "m", "C"]:
        raise BadFileError(f"lacks the units 'hPa m C' on line {first_line + 1}. Fetch it again")
    # Blank fields are missing values, so columns are told by where their names end.
    ends = [word.end() for word in re.finditer(r"\S+", lines[0])][:3]
    rows = []
    for offset, line in enumerate(lines[2:], 2):
        if "Station information" in line or _TITLE.search(line):
            break
        if not re.match(r"\s*[0-9]+\.[0-9]", line):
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
    position = {name: float(value) for name, value in _POSITION.findall("\n".join(lines))}
    return Sounding(
        f"Radiosonde {title}".strip() + " (University of Wyoming)",
        celsius + ZERO_CELSIUS,
        100 * pressure,
        geopotential_height=height,
        latitude=position.get("latitude", np.nan),
        longitude=position.get("longitude", np.nan),
    )
