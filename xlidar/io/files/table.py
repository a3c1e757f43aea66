"""Find the table in lines of text, and give its columns as numbers."""

import csv
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from xlidar.io.files.cells import Heading, bare, decimal_marks, heading, is_missing, known_units
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.numbers import Reading, read_numbers
from xlidar.io.files.rows import Rows, split_rows
from xlidar.io.files.text import Lines
from xlidar.model.types import Array

#: The header must be among this many first lines.
HEADER_LINES = 500

# Two blanks stand for "two or more", which lets names have several words.
_SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|!|//(?!/))+")
_WORD = re.compile(r'"([^"]*)"|([^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])*|\S+)')
_WAVELENGTH = re.compile(r"[1-9]\d{2,3}")
_BELOW_A_THOUSAND = re.compile(r"\d{1,3}")
_FEW_COLUMNS = 8


@dataclass(frozen=True)
class Table:
    """Rows of text under their headings. Only the columns asked for need to hold numbers."""

    headings: Sequence[Heading]
    rows: Sequence[Sequence[str]]
    #: The line of each row, counted from 1.
    lines: Sequence[int]
    separator: str

    def cells(self, column: int) -> list[str]:
        """A column as it is written."""
        texts, codes = self.distinct([column])
        return [texts[code] for code in codes.tolist()]

    def distinct(self, columns: Sequence[int]) -> tuple[list[str], Array]:
        """What differs among the rows in some columns, joined by blanks; and which each row has."""
        texts, codes = self._rows.distinct(columns[0])
        for column in columns[1:]:
            more, others = self._rows.distinct(column)
            codes, pairs = pd.factorize(codes.astype(np.int64) * len(more) + others)
            texts = [f"{texts[at // len(more)]} {more[at % len(more)]}" for at in pairs.tolist()]
        return texts, codes

    def transposed(self) -> "Table":
        """With a column for each row, which its heading tells by its line."""
        headings = [heading(f"line {line}") for line in self.lines]
        rows = list(zip(*self.rows, strict=True))
        return Table(headings, rows, [self.lines[0]] * len(rows), self.separator)

    def numbers(self, column: int, decimal: str | None = None) -> Array:
        """A column as floats, with NaN where a value is missing."""
        values: Array = self.columns([column], decimal)[0]
        return values

    def columns(self, columns: Sequence[int], decimal: str | None = None) -> Array:
        """Several columns as floats, one in each row of the result."""
        values = np.empty((len(columns), len(self.rows)))
        # Nearly always the first rows tell the mark, so that no column is read twice.
        likely = decimal or self._likely_mark()
        readings = self._read(dict(enumerate(columns)), likely, values)
        for place, column in enumerate(columns):
            samples = self._samples(column, readings[place])
            mark = decimal or self._decimal_mark(samples)
            if mark != likely and any("." in cell or "," in cell for cell in samples.values()):
                readings |= self._read({place: column}, mark, values)
            if (row := readings[place].bad) is not None:
                cell = bare(self._rows.cell(row, column), self.headings[column].units)
                raise BadFileError(
                    f"has {cell[:40]!r} on line {self.lines[row]} under "
                    f"{self.headings[column].text!r}, which is no number with decimal={mark!r}. "
                    "Correct it, or leave the cell empty"
                )
        return values

    @functools.cached_property
    def _rows(self) -> Rows:
        return Rows.of(self.rows, len(self.headings))

    @functools.cached_property
    def _readings(self) -> dict[int, Reading]:
        """By column, of those that have been read."""
        return {}

    def _read(self, columns: dict[int, int], mark: str, out: Array | None) -> dict[int, Reading]:
        """Read columns, which are given by their places in `out`."""
        by_units: dict[str, list[int]] = {}
        for place, column in columns.items():
            units = self.headings[column].units
            by_units.setdefault(units if units and known_units(units) else "", []).append(place)
        readings: dict[int, Reading] = {}
        for units, places in by_units.items():
            own = [columns[place] for place in places]
            found = read_numbers(self._rows, own, mark, units, out, np.array(places))
            readings |= zip(places, found, strict=True)
            self._readings.update(zip(own, found, strict=True))
        return readings

    def _samples(self, column: int, reading: Reading) -> dict[int, str]:
        units = self.headings[column].units
        return {row: bare(self._rows.cell(row, column), units) for row in reading.samples}

    def _likely_mark(self) -> str:
        cells = (cell for row in self._rows[:8] for cell in row[:64] if "," in cell)
        return "," if any("," in decimal_marks(cell) for cell in cells) else "."

    @functools.cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that any cell of the table leaves no doubt of."""
        unread = set(range(len(self.headings))) - set(self._readings)
        for column in unread if len(unread) < _FEW_COLUMNS else ():  # whose widths may differ much
            self._read({0: column}, ".", None)
        self._read(dict(enumerate(unread - set(self._readings))), ".", None)
        samples = (self._samples(*one).values() for one in self._readings.items())
        return set(_certain_marks(itertools.chain.from_iterable(samples)))

    def _decimal_mark(self, samples: dict[int, str]) -> str:
        """By the column, else by the table: ``1,234`` alone may be either of two numbers."""
        cells = samples.values()
        marked = {row: cell for row, cell in samples.items() if "." in cell or "," in cell}
        if own := _certain_marks(marked.values()):
            return own[0]
        doubtful = [row for row, cell in marked.items() if decimal_marks(cell)]
        if not doubtful:
            return "."
        if len(others := self._marks) == 1:
            return min(others)
        # 9.120 beside 905 is how points set off thousands.
        mixed = self.separator != "," and any(map(_BELOW_A_THOUSAND.fullmatch, cells))
        if not (others or mixed or self.separator == ";" or any("," in cell for cell in cells)):
            return "."
        raise BadFileError(
            f"has {samples[doubtful[0]]!r} on line {self.lines[doubtful[0]]}, where the mark may "
            "set off decimals or thousands. Pass decimal='.' or decimal=','"
        )


def _certain_marks(cells: Iterable[str]) -> list[str]:
    return [marks for marks in map(decimal_marks, cells) if len(marks) == 1]


def find_table(
    lines: Sequence[str],
    is_header: Callable[[Sequence[Heading]], bool],
    *,
    numeric_names: bool = False,
) -> Table | None:
    """The table under the first header that `is_header` accepts; None if there is no such header.

    Titles, comments, rules, empty rows and footers are passed over. Units may have their own row.
    With `numeric_names`, columns may be called ``355`` or ``532``.
    """
    found: tuple[int, str, list[Heading]] | None = None
    for index, line in enumerate(lines):
        if found and not _COMMENT.match(line) and _has_numbers(_split(line, found[1])):
            return _table(lines, *found, index)
        if not found and index >= HEADER_LINES:
            break
        # A comment may be the header, but does not displace one that is no comment.
        if not (found and _COMMENT.match(line) and not _COMMENT.match(lines[found[0]])):
            header = _header(_uncommented(line), is_header, numeric_names)
            found = (index, *header) if header else found
    if found:
        raise BadFileError(
            f"has no rows of numbers, separated as the header on line {found[0] + 1} is. "
            "Export the table again"
        )
    return None


def headless_table(lines: Sequence[str]) -> tuple[Table, bool] | None:
    """The first rows of nothing but numbers, and whether a line above may name their columns."""
    for index, line in enumerate(lines[:HEADER_LINES]):
        for separator in ("\t", ";", "|", " ", ","):
            cells = _split(line, separator)
            while cells and not cells[-1]:
                cells.pop()
            numbers = [bool(decimal_marks(cell)) or is_missing(cell) for cell in cells]
            if len(cells) > 1 and decimal_marks(cells[0]) and all(numbers):
                headings = [heading(f"column {at + 1}") for at in range(len(cells))]
                above = [_split(_uncommented(one), separator) for one in lines[:index]]
                titled = any(sum(map(bool, one)) == len(cells) for one in above)
                return _rows(lines, index, separator, headings, []), titled
    return None


def _header(
    line: str, is_header: Callable[[Sequence[Heading]], bool], numeric_names: bool
) -> tuple[str, list[Heading]] | None:
    """Of the separators that make a header of a line, the one that gives the most columns."""
    options = []
    for separator in _SEPARATORS:
        cells = _split(line, separator) if separator in line else []
        headings = [heading(cell) for cell in cells]
        # "Range 7.5 m" is a title, and "range 355 532" a header.
        names = [c for c in cells if not (numeric_names and _WAVELENGTH.fullmatch(c))]
        if cells and is_header(headings) and not any(map(decimal_marks, names)):
            options.append((separator, headings))
    visible = [option for option in options if option[0].strip(" ")]
    return max(visible or options, key=lambda option: len(option[1]), default=None)


def _uncommented(line: str) -> str:
    match = _COMMENT.match(line)
    return line[match.end() :] if match else line


def _split(line: str, separator: str) -> list[str]:
    if separator == "  ":
        return re.split(r"\s{2,}|\t", line.strip())
    if separator == " ":
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _has_numbers(cells: Sequence[str]) -> bool:
    return any(decimal_marks(cell.partition(" ")[0]) for cell in cells)


def _table(
    lines: Sequence[str], header: int, separator: str, headings: list[Heading], first: int
) -> Table:
    names = _split(_uncommented(lines[header]), separator)
    if not separator.strip(" "):
        wide = _split(_uncommented(lines[header]), "  ")
        if len(wide) == len(_split(lines[first], " ")):
            headings = [heading(cell) for cell in wide]
        separator = " "
    elif separator not in lines[first] and len(_split(lines[first], " ")) == len(headings):
        separator = " "  # only the header has tabs or commas
    while not headings[-1].text:
        headings = headings[:-1]
    for index in range(header + 1, first):
        headings = _with_units(headings, _uncommented(lines[index]), separator, index + 1)
    return _rows(lines, first, separator, headings, names)


def _rows(
    lines: Sequence[str], first: int, separator: str, headings: list[Heading], names: list[str]
) -> Table:
    width = len(headings)

    def cells_of(index: int) -> list[str] | None:
        line = lines[index]
        cells = [] if _COMMENT.match(line) else _split(line, separator)
        if not _has_numbers(cells) and (len(cells) != width or all(map(is_missing, cells))):
            return None
        if cells == names:
            return None  # repeated on each page
        if len(cells) < width or any(cells[width:]):
            raise BadFileError(
                f"has {len(cells)} cells on line {index + 1}, {line.strip()[:60]!r}, under "
                f"{width} headings. Give each row a cell for each heading, with NaN for a missing "
                "value; start a remark with #"
            )
        return cells[:width]

    text = lines if isinstance(lines, Lines) else Lines.of(lines)
    name = max((name for name in names if not decimal_marks(name)), key=len, default="")
    rows, numbers = split_rows(text, first, separator, width, name, cells_of)
    return Table(headings, rows, cast("Sequence[int]", numbers), separator)


def _with_units(headings: list[Heading], line: str, separator: str, at: int) -> list[Heading]:
    """The headings with the units in a line below them, if that is a row of units."""
    cells = line.split() if separator == " " else _split(line, separator)
    known = sum(known_units(cell) is not None for cell in cells)
    if not known or (len(cells) != len(headings) and 2 * known < len(cells)):
        return headings
    if len(cells) < len(headings) or any(cells[len(headings) :]):
        raise BadFileError(
            f"has {len(cells)} units on line {at} for {len(headings)} headings. "
            "Give each column one, or a dash"
        )
    merged = []
    for one, cell in zip(headings, cells, strict=False):
        units = known_units(cell) or ("" if is_missing(cell) else cell.strip("()[]"))
        if known_units(one.units) and known_units(units) and one.units != units:
            raise BadFileError(f"has {cell!r} on line {at} under {one.text!r}. Remove one of them")
        units = one.units if known_units(one.units) else units or one.units
        text = one.text if is_missing(cell) else f"{one.text} ({cell.strip('()[]')})".strip()
        merged.append(Heading(one.name, units, text))
    return merged
