"""Sphinx settings. The build uses no network, so nothing links through intersphinx."""

import sys
from pathlib import Path

import xlidar

sys.path.insert(0, str(Path(__file__).parent))

project = "xlidar"
release = xlidar.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "from_code"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3

# Docstrings put names in single backticks.
default_role = "literal"
autodoc_member_order = "bysource"
# The docstrings say what an argument takes more plainly than its union of types does.
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"xlidar {release}"
html_show_copyright = False
