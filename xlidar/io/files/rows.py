"""The cells of a table as places in its text, so that millions of them cost no Python objects."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xlidar.io.files.text import Lines
from xlidar.model.types import Array

#: Work goes in pieces that fit the processor's cache.
_BYTES, _CELLS = 2**19, 2**16
#: Longer cells are taken one at a time.
_LONGEST = 64
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], "<u8")
_RARE_BLANKS = [sign.encode() for sign in "\v\f\x1c\x1d\x1e\x1f\x85\u1680\u2028\u2029"]
_REMARK = re.compile(rb"\n[ \t]*[#%!/]")
_FEED, _BLANK, _TAB, _QUOTE = b'\n \t"'


@dataclass(frozen=True, eq=False)
class Rows(Sequence[Sequence[str]]):
    """A cell starts one byte after the end of that before it, and may have blanks and quotes."""

    #: With `_LONGEST` bytes to spare after the last cell.
    text: bytearray
    starts: Array
    #: Of each cell, from the start of its row.
    ends: Array

    @classmethod
    def of(cls, rows: Iterable[Sequence[str]], width: int) -> "Rows":
        """From cells that are already apart."""
        if isinstance(rows, Rows):
            return rows
        text = bytearray()
        places = np.array([_appended(text, row) for row in rows], int).reshape(-1, width + 1)
        return cls(text + bytes(_LONGEST), places[:, 0], places[:, 1:])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, starts=self.starts[index], ends=self.ends[index])
        start = int(self.starts[index])
        ends = itertools.pairwise([-1, *self.ends[index].tolist()])
        return [as_cell(self.text[start + before + 1 : start + end]) for before, end in ends]

    def cell(self, row: int, column: int) -> str:
        """One cell, without the cost of its whole row."""
        start, ends = int(self.starts[row]), self.ends[row]
        before = int(ends[column - 1]) if column else -1
        return as_cell(self.text[start + before + 1 : start + int(ends[column])])

    def pieces(self, columns: Sequence[int]) -> Iterator[tuple[slice, Array, dict[int, bytes]]]:
        """Some rows at a time: the bytes of their cells, column after column, filled with zeros.

        Cells that are too long are empty there, and come apart by their place.
        """
        at = np.asarray(columns)
        words = np.ndarray(len(self.text) - 7, "<u8", self.text, strides=(1,))
        step = max(_CELLS // len(at), 1)
        for first in range(0, len(self), step):
            rows = slice(first, first + step)
            ends = self.ends[rows].T
            starts = ends[at - 1].astype(np.int64, order="C")
            starts += 1
            starts[at == 0] = 0
            lengths = (ends[at] - starts).ravel()
            starts = (starts + self.starts[rows]).ravel()
            long = {
                one: bytes(self.text[starts[one] : starts[one] + lengths[one]])
                for one in np.flatnonzero(lengths > _LONGEST).tolist()
            }
            lengths[list(long)] = 0
            cells = np.empty((len(starts), max(-(-lengths.max() // 8), 1)), "<u8")
            for word in range(cells.shape[1]):
                kept = _FIRST_BYTES.take(lengths - 8 * word, mode="clip")
                np.bitwise_and(words[8 * word :][starts], kept, out=cells[:, word])
            yield rows, cells.view(np.uint8), long

    def distinct(self, column: int) -> tuple[list[str], Array]:
        """The different cells of a column from the top down, and which of them each row has."""
        seen: dict[bytes, int] = {}
        codes = np.empty(len(self), np.int32)
        for rows, cells, long in self.pieces([column]):
            kinds, texts = alike(cells, long)
            codes[rows] = np.array([seen.setdefault(text, len(seen)) for text in texts])[kinds]
        return [as_cell(text) for text in seen], codes


def as_cell(written: bytes | bytearray) -> str:
    """A cell without the blanks and quotes around it."""
    cell = written.decode().strip()
    return cell[1:-1].strip() if cell.startswith('"') else cell


def alike(cells: Array, long: dict[int, bytes]) -> tuple[Array, list[bytes]]:
    """A number for each of the cells in a piece, the same for equal ones, and the text of each."""
    codes, count = np.zeros(len(cells), np.intp), 1
    for word in cells.view("<u8").T:
        if (word != word[0]).any():
            own, found = pd.factorize(word, size_hint=64)
            if count > 1:
                own, found = pd.factorize(own + codes * len(found), size_hint=64)
            codes, count = own, len(found)
    examples = np.empty(count, np.intp)
    examples[codes] = np.arange(len(codes))
    texts: list[bytes] = cells[examples].view(f"S{cells.shape[1]}").ravel().tolist()
    codes[list(long)] = np.arange(count, count + len(long))
    return codes, [*texts, *long.values()]


def split_rows(
    lines: Lines,
    first: int,
    separator: str,
    width: int,
    heading: str,
    cells_of: Callable[[int], Sequence[str] | None],
) -> tuple[Rows, Array]:
    """The rows from a `first` line on, and the line of each, counted from 1.

    `cells_of` a line gives its cells, or None to pass it over. It is spared the lines that are
    plainly rows: with the right number of cells and a digit, and no remark or repeated `heading`.
    """
    text, parts = lines.text, []
    marks = np.arange(lines.starts[first], lines.starts[-1], _BYTES)
    cuts = np.unique([*np.searchsorted(lines.starts, marks), len(lines)]).tolist()
    for start, stop in itertools.pairwise(cuts):
        bounds = lines.starts[start : stop + 1]
        piece = text[bounds[0] : bounds[-1]]
        kept, ends = _plain_rows(piece, bounds - bounds[0], separator, width, heading)
        starts = bounds[:-1].copy()
        for line in np.flatnonzero(~kept & (np.diff(bounds) > 1)).tolist():
            if (cells := cells_of(start + line)) is not None:
                kept[line], (starts[line], *ends[line]) = True, _appended(text, cells)
        chosen = slice(None) if kept.all() else kept
        ends = ends[chosen].astype(np.min_scalar_type(ends[chosen].max(initial=0)))
        parts.append((starts[chosen], ends, np.arange(start + 1, stop + 1, dtype="i4")[chosen]))
    text += bytes(_LONGEST)
    starts, ends, numbers = map(np.concatenate, zip(*parts, strict=True))
    return Rows(text, starts, ends), numbers


def _appended(text: bytearray, cells: Sequence[str]) -> list[int]:
    """Put a row at the end of the text. Gives its start, and the ends of its cells."""
    start, quoted = len(text), [f'"{cell}" '.encode() for cell in cells]
    text += b"".join(quoted)
    return [start, *(end - 1 for end in itertools.accumulate(map(len, quoted)))]


def _plain_rows(
    piece: bytearray, bounds: Array, separator: str, width: int, heading: str
) -> tuple[Array, Array]:
    """Which lines are plainly rows, and for those the ends of their cells."""
    signs = np.frombuffer(piece, np.uint8)
    plain = np.maximum.reduceat((signs - ord("1") < 9).view(np.uint8), bounds[:-1]).view(bool)
    rare = [heading.encode(), *_RARE_BLANKS, *([b"(", b"["] if separator == " " else [])]
    odd = [
        match.start()
        for text in rare
        if text and text[:1] in piece
        for match in re.finditer(re.escape(text), piece)
    ]
    if any(sign in piece for sign in b"#%!/"):
        odd += [match.start() for match in _REMARK.finditer(b"\n" + piece)]
    plain[np.searchsorted(bounds, odd, "right") - 1] = False

    between = (signs == _FEED) | (signs == ord(separator))
    if separator == " ":
        between |= signs == _TAB
    if _QUOTE in piece:
        between &= ~_in_quotes(signs, between, bounds, plain)
    if separator == " ":  # a cell ends at the first of several blanks
        between[1:] &= ~between[:-1]
        between[0] = False
    ends = np.flatnonzero(between)
    count = len(plain)
    if len(ends) == count * width:
        grid = ends.reshape(count, width) - bounds[:-1, None]
        if (grid[:, 0] >= 0).all() and (grid[:, -1] < np.diff(bounds)).all():
            return plain, grid
    firsts = np.searchsorted(ends, bounds)
    spare = np.diff(firsts) - width
    grid = np.append(ends, 0).take(firsts[:-1, None] + np.arange(width), mode="clip")
    grid -= bounds[:-1, None]
    # Spare separators may end a line, and one blank after them.
    rest = np.diff(bounds) - 1 - grid[:, -1] - (signs[bounds[1:] - 2] == _BLANK)
    return plain & ((spare == 0) | ((spare > 0) & (rest == spare) & (separator != " "))), grid


def _in_quotes(signs: Array, between: Array, bounds: Array, plain: Array) -> Array:
    """The bytes between quotes. Lines with quotes other than around whole cells are not `plain`."""
    quotes = np.flatnonzero(signs == _QUOTE)
    counts = np.diff(np.searchsorted(quotes, bounds))
    plain &= counts % 2 == 0
    quotes = quotes[np.repeat(counts % 2 == 0, counts)]
    opening, closing = quotes[::2], quotes[1::2]
    stray = opening[~(between[opening - 1] & between[closing + 1])]
    plain[np.searchsorted(bounds, stray, "right") - 1] = False
    stretches = np.diff(quotes, prepend=0, append=len(signs))
    return np.repeat(np.arange(len(stretches)) % 2 == 1, stretches)
