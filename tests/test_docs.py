"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import textwrap
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xlidar
from xlidar.io.recorders import FORMATS
from xlidar.model.variables import VARIABLES

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```python[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
NEEDS_REAL_DATA = "<!-- needs: real data -->"


def blocks(text):
    """The Python blocks, padded so that a traceback gives the page's line numbers."""
    return [
        "\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1])
        for match in BLOCK.finditer(text)
    ]


def docstrings():
    names = [module.name for module in pkgutil.walk_packages(xlidar.__path__, "xlidar.")]
    modules = map(importlib.import_module, ["xlidar", *names])
    found = [test for module in modules for test in doctest.DocTestFinder().find(module)]
    return [test for test in found if test.examples]


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "_build" not in page.relative_to(ROOT).parts and blocks(page.read_text("utf-8"))
]
DOCSTRINGS = docstrings()


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_examples_are_found():
    assert ROOT / "README.md" in PAGES
    assert DOCSTRINGS
    assert blocks("text\n```python\na\n```\n```sh\nb\n```\n  ```python\n  c\n  ```") == [
        "\n\na\n",
        "\n" * 8 + "c\n",
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page(page, request):
    text = page.read_text("utf-8")
    if text.startswith(NEEDS_REAL_DATA):
        Path("data").symlink_to(request.getfixturevalue("real_data"), target_is_directory=True)
    namespace = {"__name__": "__main__"}
    # The examples of a new reader and a new retrieval add to these tables.
    with mock.patch.dict(FORMATS), mock.patch.dict(VARIABLES):
        for block in blocks(text):
            exec(compile(block, str(page), "exec"), namespace)


def test_readme_lists_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text("utf-8")))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")} - {"index.md"}


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring(docstring):
    # Only these names, so that an example cannot lean on its module's imports.
    docstring.globs = {"xlidar": xlidar, "np": np, "xr": xr}
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(docstring, out=report.append).failed == 0, "".join(report)
