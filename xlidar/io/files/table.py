"""Find the table in lines of text, and give its columns as numbers."""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from xlidar.io.files.cells import Heading, decimal_marks, heading, is_missing, known_units, number
from xlidar.io.files.errors import BadFileError
from xlidar.model.types import Array

#: The header must be among this many first lines.
HEADER_LINES = 500

# Two blanks stand for "two or more", which lets names have several words.
_SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|!|//(?!/))+")
_WORD = re.compile(r'"([^"]*)"|([^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])*|\S+)')
_WAVELENGTH = re.compile(r"[1-9]\d{2,3}")
_BELOW_A_THOUSAND = re.compile(r"\d{1,3}")
_WITH_UNITS = re.compile(r"(.*\d)\s*(\D+)")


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
        return [row[column] for row in self.rows]

    def transposed(self) -> "Table":
        """With a column for each row, which its heading tells by its line."""
        headings = [heading(f"line {line}") for line in self.lines]
        rows = list(zip(*self.rows, strict=True))
        return Table(headings, rows, [self.lines[0]] * len(rows), self.separator)

    def numbers(self, column: int, decimal: str | None = None) -> Array:
        """A column as floats, with NaN where a value is missing."""
        cells = [self._bare(cell, column) for cell in self.cells(column)]
        mark = decimal or self._decimal_mark(cells)
        values = [number(cell, mark) for cell in cells]
        if None in values:
            row = values.index(None)
            raise BadFileError(
                f"has {cells[row][:40]!r} on line {self.lines[row]} under "
                f"{self.headings[column].text!r}, which is no number with decimal={mark!r}. "
                "Correct it, or leave the cell empty"
            )
        return np.array(values, float)

    def _bare(self, cell: str, column: int) -> str:
        """A cell without the units of its heading, which some people repeat."""
        match = None if cell[-1:].isdigit() else _WITH_UNITS.fullmatch(cell[:80])
        same = match and known_units(match[2]) == self.headings[column].units
        return match[1] if match and same else cell

    def _decimal_mark(self, cells: Sequence[str]) -> str:
        """By the column, else by the table: ``1,234`` alone may be either of two numbers."""
        marked = [row for row, cell in enumerate(cells) if "." in cell or "," in cell]
        if own := _certain_marks(cells[row] for row in marked):
            return own[0]
        doubtful = [row for row in marked if decimal_marks(cells[row])]
        if not doubtful:
            return "."
        others = set(_certain_marks(cell for row in self.rows for cell in row))
        if len(others) == 1:
            return others.pop()
        # 9.120 beside 905 is how points set off thousands.
        mixed = self.separator != "," and any(map(_BELOW_A_THOUSAND.fullmatch, cells))
        if not (others or mixed or self.separator == ";" or any("," in cell for cell in cells)):
            return "."
        raise BadFileError(
            f"has {cells[doubtful[0]]!r} on line {self.lines[doubtful[0]]}, where the mark may "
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
    width, rows, numbers = len(headings), [], []
    for index in range(first, len(lines)):
        cells = [] if _COMMENT.match(lines[index]) else _split(lines[index], separator)
        if not _has_numbers(cells) and (len(cells) != width or all(map(is_missing, cells))):
            continue
        if cells == names:
            continue  # repeated on each page
        if len(cells) < width or any(cells[width:]):
            raise BadFileError(
                f"has {len(cells)} cells on line {index + 1}, {lines[index].strip()[:60]!r}, under "
                f"{width} headings. Give each row a cell for each heading, with NaN for a missing "
                "value; start a remark with #"
            )
        rows.append(cells[:width])
        numbers.append(index + 1)
    return Table(headings, rows, numbers, separator)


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
