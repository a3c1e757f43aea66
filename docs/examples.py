"""Find the examples in a Markdown page, for the tests, and make it a notebook, for myst-nb."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

#: A page that starts with this finds the folder of real files as ``data``.
NEEDS_REAL_DATA = "<!-- needs: real data -->"
_FENCE = re.compile(r"^( *)(`{3,})(\S*)[^\n]*\n(.*?)^\1\2$", re.MULTILINE | re.DOTALL)


class Part(NamedTuple):
    """Text or an example, and the number of lines above it."""

    is_code: bool
    source: str
    line: int


def parts(text: str) -> list[Part]:
    """The page, cut at its ``python`` blocks. A ``py`` block is text: shown, but not run."""
    found, start = [], 0
    for fence in _FENCE.finditer(text):
        if fence[3] != "python":
            continue
        line = text.count("\n", 0, fence.start(4))
        if fence[1]:
            raise ValueError(f"The example at line {line} is indented. Take it out of its list.")
        found.append(Part(False, text[start : fence.start()], text.count("\n", 0, start)))
        found.append(Part(True, fence[4].rstrip(), line))
        start = fence.end()
    return [*found, Part(False, text[start:], text.count("\n", 0, start))]


def notebook(text: str) -> Any:
    """The page as a notebook. If it needs real files and there are none, nothing is run."""
    from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

    cut, real = parts(text), os.environ.get("XLIDAR_TEST_DATA")
    setup = f"__import__('runpy').run_path({str(Path(__file__).with_name('kernel.py'))!r})\n"
    if text.startswith(NEEDS_REAL_DATA) and real:
        setup += f"__import__('os').symlink({str(Path(real).resolve())!r}, 'data')\n"
    elif text.startswith(NEEDS_REAL_DATA):
        cut = [Part(False, text, 0)]
    cells = [(new_code_cell if one.is_code else new_markdown_cell)(one.source) for one in cut]
    metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python", "language": "python"},
        "source_map": [one.line for one in cut],
    }
    if len(cut) == 1:
        metadata["mystnb"] = {"execution_mode": "off"}
    else:
        cells.insert(0, new_code_cell(setup + "pass", metadata={"tags": ["remove-cell"]}))
        metadata["source_map"].insert(0, 0)
    return new_notebook(cells=cells, metadata=metadata)
