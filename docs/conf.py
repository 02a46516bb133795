"""The manual: uv run sphinx-build -W docs build/manual"""

import bayesfrail

project, release = "bayesfrail", bayesfrail.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "bayesfrail", False
myst_heading_anchors = 3
# Docstrings quote code as Markdown does.
default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True}
