"""Warn if the output of an example names a folder of the machine that builds the manual."""

import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging


def _check(app: Sphinx, page: nodes.document) -> None:
    folders = [Path(app.srcdir).parent, sys.prefix, tempfile.gettempdir(), Path.home()]
    folders += filter(None, [os.environ.get("XLIDAR_TEST_DATA")])
    pattern = "|".join(re.escape(f"{Path(folder).resolve()}{os.sep}") for folder in folders)
    for node in page.findall(nodes.container):
        is_output = node.get("nb_element") == "cell_code_output"
        if is_output and (found := re.search(pattern, node.astext())):
            logging.getLogger(__name__).warning(
                "The output names %s, a folder of this machine", found[0], location=node
            )


def setup(app: Sphinx) -> dict[str, Any]:
    """Register the check."""
    app.connect("doctree-read", _check)
    return {"parallel_read_safe": True}
