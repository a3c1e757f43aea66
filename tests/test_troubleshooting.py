"""The troubleshooting page keeps up with the code."""

import ast
import re
from pathlib import Path

import pytest
import xarray as xr

import xlidar
from xlidar.model.flags import EXPLAINS_NAN

PAGE = (Path(__file__).parents[1] / "docs/troubleshooting.md").read_text("utf-8")


def flags_under(heading):
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return sorted(re.findall(r"^\| `([A-Z_]+)` \| .+ \| .+ \|$", section, re.MULTILINE))


def texts_in(source):
    """The strings of a module other than docstrings, with … for what is filled in."""
    nodes = list(ast.walk(ast.parse(source)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            yield "".join(p.value if isinstance(p, ast.Constant) else "…" for p in node.values)
        elif isinstance(node, ast.Constant) and node not in docstrings:
            yield str(node.value)


def test_every_flag_has_a_row_in_the_right_table():
    lost = {flag.name for flag in xlidar.Flag if flag & EXPLAINS_NAN}
    assert flags_under("Why is a value NaN?") == sorted(lost)
    kept = {flag.name for flag in xlidar.Flag} - lost
    assert flags_under("Flags on values that are kept") == sorted(kept)


def test_every_quoted_message_is_in_the_source():
    sources = Path(xlidar.__file__).parent.rglob("*.py")
    said = "\n".join(text for path in sources for text in texts_in(path.read_text("utf-8")))
    section = PAGE.split("\n## Errors and warnings\n")[1].split("\n## ")[0]
    cells = set(re.findall(r"^\| (.+?) \|", section, re.MULTILINE)) - {"Message"}
    assert len(cells) > 40
    assert [cell for cell in sorted(cells) if cell.strip('"') not in said] == []


def test_plain_pint_rejects_cf_units():
    import pint_xarray  # noqa: F401

    density = xr.DataArray([1.0], attrs={"units": "kg m-3"})
    with pytest.raises((TypeError, ExceptionGroup)) as refusal:
        density.pint.quantify()
    (cause,) = getattr(refusal.value, "exceptions", [refusal.value])
    assert str(cause) in PAGE
