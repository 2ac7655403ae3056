"""Sphinx's settings. build.py gathers the pages that they apply to."""

import dhm

project = html_title = "dhm"
release = dhm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_heading_anchors = 4  # the anchors that the same Markdown has in a repository's viewer
highlight_language = "none"
smartquotes = False  # it would turn a flag's two hyphens into a dash

default_role = "code"  # docstrings put code between single backticks
autosummary_generate = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
