"""Keep the manual in step with the code: its tables, and a check that the API page is whole."""

from collections.abc import Callable, Mapping
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

import xlidar
from xlidar.model.flags import MEANINGS
from xlidar.model.sources import SOURCES
from xlidar.model.variables import COORDINATES, VARIABLES, Spec

#: A table, with its headings first.
Rows = list[tuple[str, ...]]


def _specs(specs: Mapping[str, Spec]) -> Rows:
    rows: Rows = [("Name", "Units", "Holds")]
    for name, spec in specs.items():
        units = "as the input" if spec.borrows_units else spec.units or ""
        standard = f" (CF: `{spec.standard_name}`)" if spec.standard_name else ""
        rows.append((f"`{name}`", units, spec.long_name + standard))
    return rows


def _flags() -> Rows:
    rows: Rows = [("Flag", "Mask", "Value", "Why")]
    for flag in xlidar.Flag:
        rows.append((f"`{flag.name}`", str(flag.value), *MEANINGS[flag].split(": ", 1)))
    return rows


def _sources() -> Rows:
    rows: Rows = [("Source", "Error from", "Kind")]
    for name, source in SOURCES.items():
        rows.append((f"`{name}`", source.description, "random" if source.random else "systematic"))
    return rows


TABLES: dict[str, Callable[[], Rows]] = {
    "coordinates": lambda: _specs(COORDINATES),
    "variables": lambda: _specs(VARIABLES),
    "flags": _flags,
    "sources": _sources,
}


class ModelTable(SphinxDirective):
    """``{model-table} NAME`` in a Markdown page gives one of `TABLES`."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Write the table in Markdown, and parse it."""
        head, *body = TABLES[self.arguments[0]]()
        rows = [head, ("---",) * len(head), *body]
        return self.parse_text_to_nodes("\n".join(f"| {' | '.join(row)} |" for row in rows))


def _check_api(app: Sphinx, env: BuildEnvironment) -> None:
    """Warn of a public name that no page documents. Sphinx itself warns of a repeated one."""
    public = {
        "xlidar": set(xlidar.__all__) - {"__version__"},
        "xlidar.station": xlidar.station.__all__,
        "xlidar.extend": xlidar.extend.__all__,
        "xlidar.simulate": xlidar.simulate.__all__,
        "xlidar.LidarAccessor": [n for n in vars(xlidar.LidarAccessor) if not n.startswith("_")],
    }
    wanted = {f"{owner}.{name}" for owner, names in public.items() for name in names}
    for name in sorted(wanted - set(env.domaindata["py"]["objects"])):
        logging.getLogger(__name__).warning("%s is missing from api.md", name)


def setup(app: Sphinx) -> dict[str, Any]:
    """Register the directive and the check."""
    app.add_directive("model-table", ModelTable)
    app.connect("env-check-consistency", _check_api)
    return {"parallel_read_safe": True}
