"""Soundings in a table with a header: anybody's own, Vaisala's, China's and Wyoming's CSV."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from xlidar.io.files.cells import ABOVE_GROUND, Heading, is_missing, known_units
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.table import Table, find_table
from xlidar.io.references.sondes.aligned import with_tabs
from xlidar.io.references.sondes.columns import NAMES, UNITS, candidates, only
from xlidar.io.references.sondes.dates import dates
from xlidar.io.references.sondes.flights import flights, sorted_levels
from xlidar.io.references.sondes.hints import Hints
from xlidar.io.references.sondes.levels import Column, above_sea, sounding_of
from xlidar.io.references.sondes.position import (
    AXES,
    degrees,
    refuse_bare_radians,
    release_point,
    written,
)
from xlidar.io.references.sondes.sounding import NO_TIME, Launch, Sounding
from xlidar.io.references.sondes.titles import stated_place
from xlidar.model.types import Array

# Vaisala's HeightMSL is geopotential, and its GpsHeightMSL is not.
_GEOPOTENTIAL = re.compile(r"geopot|gp[mh]|gpkm|hght|^heightmsl|位势", re.IGNORECASE)
_ABOVE_SEA = re.compile(r"alt|[am]\.?s\.?l|sea|海拔", re.IGNORECASE)
_NO_SITE = re.compile(r"-?9{4,}")


def launches(lines: Sequence[str], name: str, hints: Hints) -> list[Launch]:
    """The soundings in a table, split where its times jump; none if there is no table."""
    table = _table(lines, hints)
    if table is None:
        return []
    columns = {}
    for quantity in NAMES:
        found = candidates(table.headings, quantity, hints.columns)
        if not found and quantity in hints.columns:
            texts = [one.text for one in table.headings]
            raise BadFileError(f"has no column {hints.columns[quantity]!r}. Choose from {texts}")
        if found and quantity != "time":
            columns[quantity] = only(found, table.headings, quantity)
    if not table.rows:
        raise BadFileError("has no rows under its header. Export the table again")
    titles = lines[: table.lines[0] - 1]
    table = _of_one_site(table, columns.get("site"), hints.site)
    times, nominal, lost = dates(table, titles, hints)
    # The China Meteorological Administration's rows come as its database gives them.
    in_any_order = nominal or any(one.name == "prs hwc" for one in table.headings)
    found_launches = []
    for rows in flights(times, in_any_order=in_any_order):
        part = _part(table, rows)
        read = functools.partial(_sounding, part, columns, titles, name, hints, in_any_order)
        known = times[rows][~np.isnat(times[rows])]
        found_launches.append(Launch(known.min() if known.size else NO_TIME, read, nominal, lost))
    return found_launches


def _table(lines: Sequence[str], hints: Hints) -> Table | None:
    def is_header(headings: Sequence[Heading]) -> bool:
        has = {quantity: bool(candidates(headings, quantity, hints.columns)) for quantity in UNITS}
        return has["temperature"] and (has["altitude"] or has["pressure"])

    try:
        return find_table(lines, is_header)
    except BadFileError:
        if (aligned := with_tabs(lines, is_header)) == lines:
            raise
        return find_table(aligned, is_header)


def _part(table: Table, rows: Iterable[int]) -> Table:
    rows = list(rows)
    return replace(table, rows=[table.rows[i] for i in rows], lines=[table.lines[i] for i in rows])


def _of_one_site(table: Table, column: int | None, site: str | None) -> Table:
    if column is None:
        if site is not None:
            raise BadFileError("has no column of stations. Leave out site=, or name it in columns=")
        return table
    cells = [re.sub(r"\.0*$", "", cell).lstrip("0").lower() for cell in table.cells(column)]
    sites = dict(zip(cells, table.cells(column), strict=True))
    sites = {
        key: text for key, text in sites.items() if not (is_missing(key) or _NO_SITE.fullmatch(key))
    }
    if site is None and len(sites) < 2:
        return table
    if site is None or (wanted := site.lstrip("0").lower()) not in sites:
        known = sorted(sites.values())
        raise BadFileError(f"holds the stations {known[:12]}. Choose one of them with site=")
    return _part(table, (row for row, cell in enumerate(cells) if cell == wanted))


def _sounding(
    table: Table,
    columns: Mapping[str, int],
    titles: Sequence[str],
    name: str,
    hints: Hints,
    in_any_order: bool,
) -> Sounding:
    given = {q: _column(table, columns[q], q, hints) for q in UNITS if q in columns}
    sounding = sounding_of(f"Radiosonde {name}", given, hints)
    label = given["altitude"].label if "altitude" in given else ""
    geopotential = hints.geopotential
    sounding = above_sea(
        sounding,
        label,
        geopotential=bool(_GEOPOTENTIAL.search(label)) if geopotential is None else geopotential,
        above=hints.above or _datum(label, sounding, table),
        ground=hints.station_altitude,
    )
    if len(hints.place) < len(AXES):
        place, words = stated_place(titles)
        if np.isnan(place[0]):
            found = {axis: _angles(table, columns[axis], hints) for axis in AXES if axis in columns}
            place = release_point({axis: one[0] for axis, one in found.items()}, sounding.heights)
            words = " ".join(one[1] for one in found.values())
        refuse_bare_radians(place, words)
        sounding = replace(sounding, latitude=place[0], longitude=place[1])
    return sorted_levels(sounding) if in_any_order else sounding


def _column(table: Table, column: int, quantity: str, hints: Hints) -> Column:
    one = table.headings[column]
    is_datum = quantity == "altitude" and re.search("[am]sl|agl", one.units, re.IGNORECASE)
    return Column(
        table.numbers(column, hints.decimal),
        "" if is_datum and not known_units(one.units) else one.units,
        one.text,
        lambda row: f"{table.rows[row][column]!r} on line {table.lines[row]}",
    )


def _datum(label: str, sounding: Sounding, table: Table) -> str:
    """Heights count from the sea, unless the heading or the lowest level casts doubt on it."""
    if ABOVE_GROUND.search(label):
        return "ground"
    height, pressure = sounding.heights, sounding.pressure
    if not sounding.choices or np.isnan(height).all():
        return "sea"
    row = int(np.nanargmin(height))
    named = _ABOVE_SEA.search(label) or _GEOPOTENTIAL.search(label)
    if (height[row] < 100 and pressure[row] < 93e3) or (abs(height[row]) <= 2 and not named):
        raise BadFileError(
            f"starts at {height[row]:g} m on line {table.lines[row]}, so {label!r} may count from "
            "the ground. Pass above='sea', or above='ground' with station_altitude="
        )
    return "sea"


def _angles(table: Table, column: int, hints: Hints) -> tuple[Array, str]:
    """A column in degrees, and the words that tell its units."""
    label, cells = table.headings[column].text, table.cells(column)
    read = {cell: written(cell) for cell in set(cells)}
    if not any(words.strip() for _, words in read.values()):
        return degrees(table.numbers(column, hints.decimal), label), label
    angles = {cell: degrees(size, f"{label} {words}") for cell, (size, words) in read.items()}
    words = " ".join({words for _, words in read.values()})
    return np.array([angles[cell] for cell in cells]), f"{label} {words}"
