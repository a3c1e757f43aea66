"""Tables whose columns are told by position, so that a heading may hold a blank and a cell none."""

import itertools
import re
from collections.abc import Callable, Sequence

from xlidar.io.files.cells import Heading, decimal_marks, heading
from xlidar.io.files.table import HEADER_LINES

_WORD = re.compile(r"\S+")


def with_tabs(lines: Sequence[str], is_header: Callable[[Sequence[Heading]], bool]) -> list[str]:
    """The lines with tabs between the columns, if their header and first row are aligned.

    Otherwise they stay as they are, but for Vaisala's ``Elapsed time``, which is made one word.
    """
    lines = list(lines)
    for header, line in enumerate(lines[:HEADER_LINES]):
        words = line.split()
        if not is_header([heading(word) for word in words]) or any(map(decimal_marks, words)):
            continue
        rows = (one for one in lines[header + 1 :] if any(map(decimal_marks, one.split())))
        if cuts := _cuts(line, next(rows, "")):
            lines[header:] = [_cut(one, cuts) for one in lines[header:]]
        else:
            lines[header] = re.sub(r"(?i)(elapsed) (time)", r"\1_\2", line)
        break
    return lines


def _cuts(header: str, row: str) -> list[int]:
    """Where columns meet: at the edges, right or left, that the two lines' words share."""
    if "\t" in header + row:
        return []
    names, cells = list(_WORD.finditer(header)), list(_WORD.finditer(row))
    ends = sorted({word.end() for word in names} & {word.end() for word in cells})
    starts = sorted({word.start() for word in names} & {word.start() for word in cells})
    # One word to spare, for the blank between a date and its time.
    if max(len(ends), len(starts)) < max(len(cells) - 1, 2):
        return []
    if len(ends) >= len(starts):
        return ends if ends[-1] < names[-1].end() else ends[:-1]
    return starts[1:]


def _cut(line: str, cuts: Sequence[int]) -> str:
    if any(re.fullmatch(r"\S\S", line[cut - 1 : cut + 1]) for cut in cuts):
        return "\t".join(line.split())  # out of line, as by a value too wide for its column
    return "\t".join(line[start:stop] for start, stop in itertools.pairwise([0, *cuts, None]))
