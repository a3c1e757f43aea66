"""Every public callable has an example in its help. test_docs.py runs the examples."""

import doctest
import inspect
import pydoc
import re

import pytest
import xarray as xr

import xlidar
import xlidar.station

METHODS = [name for name in vars(xlidar.LidarAccessor) if not name.startswith("_")]
#: Only the functions of `xlidar.station` make these, and their examples show them.
RESULTS = (xlidar.station.Draft, xlidar.station.Run, xlidar.station.Survey)
PUBLIC = {
    f"{module.__name__}.{name}": member
    for module in (xlidar, xlidar.simulate, xlidar.station, xlidar.extend)
    for name in module.__all__
    if callable(member := getattr(module, name)) and member not in RESULTS
} | {f"lidar.{name}": getattr(xlidar.LidarAccessor, name) for name in METHODS}


def test_the_public_callables_are_found():
    assert {"xlidar.open_raw", "xlidar.simulate.Wave", "lidar.fernald"} <= set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_example_can_be_pasted_and_shows_a_result(name):
    _, heading, section = inspect.cleandoc(PUBLIC[name].__doc__).partition("\nExamples\n--------\n")
    assert heading, f"{name} has no Examples section"
    examples = doctest.DocTestParser().get_examples(section)
    source = "".join(example.source for example in examples)
    assert any(example.want for example in examples)
    assert not any(example.options.get(doctest.SKIP) for example in examples)
    used = "lidar" if name.endswith("Accessor") else name.rpartition(".")[2]
    assert re.search(rf"\b{used}\b", source)
    # test_docs.py supplies these three names, but a user's session does not.
    for module, statement in (("xlidar", "import xlidar"), ("np", "as np"), ("xr", "as xr")):
        assert statement in source or not re.search(rf"(?<!from )\b{module}\.", source)


@pytest.mark.parametrize("kind", [xr.Dataset, xr.DataArray, xr.DataTree])
def test_help_shows_the_example_of_each_method(kind):
    for name in METHODS:
        shown = pydoc.render_doc(getattr(kind().lidar, name), renderer=pydoc.plaintext)
        assert f".lidar.{name}(" in shown.partition("Examples\n")[2], name
