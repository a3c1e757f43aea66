"""Sphinx settings. The build uses no network, so nothing links through intersphinx."""

import sys
from pathlib import Path

import xlidar

sys.path.insert(0, str(Path(__file__).parent))

project = "xlidar"
release = xlidar.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "from_code", "outputs"]
# myst-nb keeps the pages that it has run in jupyter_execute, beside the folder of the build.
exclude_patterns = ["_build", "jupyter_execute"]

# Each page is run as a notebook, in an empty folder. With -W, an exception fails the build.
nb_custom_formats = {".md": "examples.notebook"}
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_show_tb = True
# In seconds, for one example. The first use of a kernel compiles it.
nb_execution_timeout = 900
nb_output_stderr = "warn"
nb_merge_streams = True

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
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
