"""Read many cells as numbers at once, each exactly as `cells.number` would.

Cells that differ only in their digits have one *shape*, such as ``-11,1e+01``. A column has few
shapes. The rules for one cell judge each shape, and numpy works out all cells that have it.
"""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xlidar.io.files.cells import FILLS, bare, decimal_marks, is_missing, number
from xlidar.io.files.rows import Rows, alike, as_cell
from xlidar.model.types import Array

_EXPONENT = re.compile(rb"(?<=[\d.,])[eEdD]([-+]?)(\d+)")
_NO_NUMBER = "no number"
#: For each type of float: the digits and the powers of ten that it holds exactly.
_EXACT: list[tuple[int, Array]] = [(15, np.cumprod([1.0] + [10.0] * 22))]
if np.finfo(np.longdouble).nmant in (63, 112):
    _EXACT.append((19, np.cumprod(np.array([1] + [10] * 27, np.longdouble))))


class _Shape(NamedTuple):
    #: The same for all cells that say the same of the decimal mark.
    kind: object
    #: That of every cell, if it has no digits to read: NaN, or infinity for no number.
    value: float | None = None
    #: The places of the digits, and how many of them follow the decimal mark.
    digits: Sequence[int] = ()
    decimals: int = 0
    negative: bool = False
    exponent: Sequence[int] = ()
    negative_exponent: bool = False


class Reading(NamedTuple):
    """What a column has shown."""

    #: Rows that stand for all others in what they say of the decimal mark, from the top down.
    samples: list[int]
    #: The first row that holds no number.
    bad: int | None


def read_numbers(
    rows: Rows, columns: Sequence[int], mark: str, units: str, out: Array | None, places: Array
) -> list[Reading]:
    """Put columns, whose cells may repeat `units`, in the `places` of `out`; or only look."""
    firsts: dict[object, Array] = {}

    def note(kind: object, found: Array, start: int) -> None:
        first = firsts.setdefault(kind, np.full(len(columns), -1))
        found = found.reshape(len(columns), -1)
        new = (first < 0) & found.any(axis=1)
        first[new] = start + found[new].argmax(axis=1)

    for part, cells, long in rows.pieces(columns):
        codes, texts = alike(_shapes_of(cells), long)
        shapes = [_shape(text, mark, units) for text in texts]
        codes = codes.astype(np.min_scalar_type(len(shapes) + 1))
        for kind in {shape.kind for shape in shapes}:
            if kind not in firsts or firsts[kind].min() < 0:
                note(kind, np.array([one.kind == kind for one in shapes]).take(codes), part.start)
        if out is not None:
            values = _values(cells, codes, shapes[: len(shapes) - len(long)])
            for at, text in long.items():
                value = number(bare(as_cell(text), units), mark)
                values[at] = np.inf if value is None else value
            if (bad := np.isinf(values)).any():
                note(_NO_NUMBER, bad, part.start)
            out[places, part] = values.reshape(len(columns), -1)
    bad_rows = firsts.pop(_NO_NUMBER, np.full(len(columns), -1)).tolist()
    samples = np.array(list(firsts.values()), int).reshape(-1, len(columns)).T.tolist()
    return [
        Reading(sorted(set(own) - {-1}), None if first < 0 else first)
        for own, first in zip(samples, bad_rows, strict=True)
    ]


def _shapes_of(cells: Array) -> Array:
    """With 1 for each digit but a leading 0, which tells that ``0,123`` has no thousands."""
    signs = cells.ravel()
    digit = signs - ord("0") < 10
    leading = np.empty_like(digit)
    np.logical_not(digit[:-1], out=leading[1:])
    leading[:: cells.shape[1]] = True
    digit &= ~(leading & (signs == ord("0")))
    return (signs - (signs - ord("1")) * digit.view(np.uint8)).reshape(cells.shape)


@functools.lru_cache(maxsize=4096)
def _shape(written: bytes, mark: str, units: str) -> _Shape:
    cell = bare(as_cell(written), units)
    marks = decimal_marks(cell)
    kind = (marks, "." in cell, "," in cell, len(cell) < 4 and cell.isdigit())
    if mark not in marks:
        return _Shape(kind, np.nan if is_missing(cell) else np.inf)
    exponent = _EXPONENT.search(written)
    body = written[: exponent.start()] if exponent else written
    digits = [match.start() for match in re.finditer(rb"\d", body)]
    decimals = len(re.findall(rb"\d", body.partition(mark.encode())[2]))
    shape = _Shape(kind, None, digits, decimals, cell.startswith("-"))
    if exponent is None:
        return shape
    return shape._replace(exponent=range(*exponent.span(2)), negative_exponent=exponent[1] == b"-")


def _values(cells: Array, codes: Array, shapes: Sequence[_Shape]) -> Array:
    if len(shapes) == 1:
        return _of_shape(cells, shapes[0])
    order = np.argsort(codes, kind="stable")
    ends = np.searchsorted(codes.take(order), np.arange(len(shapes) + 1, dtype=codes.dtype))
    cells, values = cells.view("<u8").take(order, axis=0).view(np.uint8), np.empty(len(cells))
    for shape, start, stop in zip(shapes, ends, ends[1:], strict=False):
        values[order[start:stop]] = _of_shape(cells[start:stop], shape)
    return values


def _of_shape(cells: Array, shape: _Shape) -> Array:
    if shape.value is not None:
        return np.full(len(cells), shape.value)
    values = np.full(len(cells), np.nan)
    for digits, tens in _EXACT:
        if len(shape.digits) <= digits and len(shape.exponent) <= 4:
            whole, power = _integers(cells, shape.digits), np.array(-shape.decimals)
            if shape.exponent:
                exponent = _integers(cells, shape.exponent).astype(int)
                power = power + (-exponent if shape.negative_exponent else exponent)
            values = _scaled(whole, power, tens)
            break
    if (left := np.isnan(values)).any():
        values[left] = _by_python(cells[left], shape)
    return np.where(np.isin(-values, list(FILLS)), np.nan, -values) if shape.negative else values


def _integers(cells: Array, places: Sequence[int]) -> Array:
    total: Array = np.zeros(len(cells), np.uint32 if len(places) < 10 else np.uint64)
    for place in places:
        total *= 10
        total += cells[:, place] & 15
    return total


def _scaled(whole: Array, power: Array, tens: Array) -> Array:
    """Exact factors give a correctly rounded product. NaN where that is not certain."""
    exact = whole.astype(tens.dtype)
    if power.max() > 0:
        exact *= tens.take(power, mode="clip")
    if power.min() < 0:
        exact /= tens.take(-power, mode="clip")
    values, unsure = exact.astype(float, copy=False), np.abs(power) >= len(tens)
    if tens.dtype != float:  # a second rounding may go wrong from halfway between two floats
        rest = (exact - values).astype(float)
        unsure = unsure | ((rest != 0) & (values + 2 * rest - values == 2 * rest))
    return np.where(unsure, np.nan, values) if unsure.any() else values


def _by_python(cells: Array, shape: _Shape) -> Array:
    """Without their sign, through Python's own conversion of digits."""
    point = len(shape.digits) - shape.decimals
    signs = [np.full((len(cells), 1), sign, np.uint8) for sign in b".e-+0"]
    before, after = (cells[:, list(one)] for one in (shape.digits[:point], shape.digits[point:]))
    parts = [
        before,
        signs[0],
        after,
        signs[1],
        signs[2 if shape.negative_exponent else 3],
        signs[4],
    ]
    text = np.ascontiguousarray(np.hstack([*parts, cells[:, list(shape.exponent)]]))
    return np.array(list(map(float, text.view(f"S{text.shape[1]}").ravel().tolist())))
