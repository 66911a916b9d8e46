"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

import manyiv_sm

project = "manyiv-sm"
release = manyiv_sm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 2
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
html_theme_options = {"page_width": "1100px"}
