"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from dataclasses import replace
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xlidar
from docs.examples import NEEDS_REAL_DATA, parts
from xlidar.io.recorders import FORMATS
from xlidar.model.variables import VARIABLES
from xlidar.plot import KINDS

ROOT = Path(__file__).parents[1]
GALLERY = ROOT / "docs/plots.md"
#: It starts a cluster and reads an archive, which is slow. The build of the manual runs it.
ARCHIVE = ROOT / "docs/tutorials/years-of-nights.md"


def blocks(text):
    """The Python blocks, padded so that a traceback gives the page's line numbers."""
    return ["\n" * part.line + part.source for part in parts(text) if part.is_code]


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
    page = "text\n```python\na\n```\n```py\nb\n```\n```python\nc\n```\nend"
    assert blocks(page) == ["\n\na", "\n" * 8 + "c"]
    assert parts(page)[2].source == "\n```py\nb\n```\n"
    with pytest.raises(ValueError, match="line 2 is indented"):
        parts("- item\n  ```python\n  a\n  ```")


def run(page):
    namespace = {"__name__": "__main__"}
    # The examples of a new reader and a new retrieval add to these tables.
    with mock.patch.dict(FORMATS), mock.patch.dict(VARIABLES):
        for block in blocks(page.read_text("utf-8")):
            exec(compile(block, str(page), "exec"), namespace)
            plt.close("all")  # as a notebook does


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page not in (GALLERY, ARCHIVE)],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_page(page, request):
    if page.read_text("utf-8").startswith(NEEDS_REAL_DATA):
        Path("data").symlink_to(request.getfixturevalue("real_data"), target_is_directory=True)
    run(page)


def test_gallery_draws_each_kind_of_plot_once():
    spies = {name: replace(kind, draw=mock.Mock(wraps=kind.draw)) for name, kind in KINDS.items()}
    with mock.patch.dict(KINDS, spies):
        run(GALLERY)
    assert {name: spy.draw.call_count for name, spy in spies.items()} == dict.fromkeys(KINDS, 1)


def test_readme_lists_every_page():
    linked = set(re.findall(r"\]\(docs/([\w/-]+\.md)", (ROOT / "README.md").read_text("utf-8")))
    pages = [*ROOT.glob("docs/*.md"), *ROOT.glob("docs/tutorials/*.md")]
    assert linked == {page.relative_to(ROOT / "docs").as_posix() for page in pages} - {"index.md"}


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring(docstring):
    # Only these names, so that an example cannot lean on its module's imports.
    docstring.globs = {"xlidar": xlidar, "np": np, "xr": xr}
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    with mock.patch.dict(FORMATS), mock.patch.dict(VARIABLES):
        assert runner.run(docstring, out=report.append).failed == 0, "".join(report)
