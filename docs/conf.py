"""Sphinx's settings. `make docs` builds the site into build/docs."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

project = html_title = "popbias-gym"
release = installed_version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "docs.tools.plain_markdown",
]
myst_heading_anchors = 4
myst_enable_extensions = ["attrs_inline"]
# Dashes only: in these pages, quotation marks mostly enclose Python strings.
smartquotes_action = "D"

# Docstrings put code between single backticks, as Markdown does.
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = False
html_static_path = ["tools/site.css"]
html_css_files = ["site.css"]
