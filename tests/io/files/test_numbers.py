"""Cells that are read in bulk give what they give one at a time."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from xlidar.io.files import rows, table
from xlidar.io.files.cells import bare, heading, number
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.numbers import read_numbers
from xlidar.io.files.rows import Rows

ODD = ["", "NaN", "-", "#N/A", "-999", "-9999.0", "1,234", "1.234,5", "1 234", "12 km", "1e999"]
FORMS = ["{!r}", "{:.3f}", "{:.18e}", "{:+.7E}", "{:,.2f}", "{:.0f}", "{:.25g}"]
FLOATS = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-1e6, 1e6)
CELLS = st.one_of(
    st.builds(str.format, st.sampled_from(FORMS), FLOATS),
    st.integers(-(10**21), 10**21).map(str),
    st.text("0123456789.,-+eEdD '", max_size=12).map(str.strip),
    st.sampled_from(ODD),
)


def in_bulk(cells, mark):
    values = np.empty((1, len(cells)))
    held = Rows.of([[cell] for cell in cells], 1)
    (reading,) = read_numbers(held, [0], mark, "km", values, np.array([0]))
    return values[0], reading.bad


@settings(max_examples=200)
@given(st.lists(CELLS, min_size=1, max_size=20), st.sampled_from(".,"))
@example(["9007199254740993", "4.9e-324", "1.7976931348623159e308", "0e99999", "1e23"], ".")
def test_numbers_are_those_of_each_cell(cells, mark):
    if mark == ",":
        cells = [cell.translate(str.maketrans(".,", ",.")) for cell in cells]
    due = [number(bare(cell, "km"), mark) for cell in cells]
    values, bad = in_bulk(cells, mark)
    assert bad == (due.index(None) if None in due else None)
    np.testing.assert_array_equal(values, [np.inf if one is None else one for one in due])


@pytest.mark.parametrize("form", ["{!r}", "{:.18e}", "{:.15e}", "{:.6e}", "{:.4f}"])
def test_rounding_is_that_of_python(form):
    random = np.random.default_rng(0)
    drawn = random.normal(size=20000) * 10.0 ** random.integers(-12, 25, 20000)
    cells = [form.format(value) for value in drawn.tolist()]
    np.testing.assert_array_equal(in_bulk(cells, ".")[0], list(map(float, cells)))


PIECES = ["12", "0", "3.5", "-7e2", "", " 4 ", '"5"', '"6 7"', '"8,9"', '""', "NaN", "low", "高"]
RARE = [*',;|\t "#%/([', "\v", "\u2028", "(1 2)", '" "', "  ", "1"]
LINES = st.tuples(
    st.lists(st.sampled_from(PIECES), min_size=3, max_size=3),
    st.lists(st.tuples(st.integers(0, 14), st.sampled_from(RARE)), max_size=2),
)


def split(lines, separator):
    names = ["z", "low", "high"]
    try:
        found = table._rows(lines, 0, separator, list(map(heading, names)), names)
    except BadFileError as error:
        return str(error)
    return [list(row) for row in found.rows], list(found.lines)


def none_plain(piece, bounds, separator, width, heading):
    return np.zeros(len(bounds) - 1, bool), np.zeros((len(bounds) - 1, width), int)


@settings(max_examples=300)
@given(st.lists(LINES, min_size=1, max_size=3), st.sampled_from("\t;,| "), st.sampled_from([8, 99]))
def test_rows_are_those_of_each_line(drawn, separator, piece):
    lines = []
    for cells, edits in drawn:
        line = separator.join(cells)
        for at, text in edits:
            line = line[:at] + text + line[at:]
        lines.append(line)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows, "_BYTES", piece)
        fast = split(lines, separator)
        patch.setattr(rows, "_plain_rows", none_plain)
        assert fast == split(lines, separator)
