"""Sphinx's settings. build.py gathers the pages that they apply to."""

from sphinx.application import Sphinx

import dhm

project = html_title = "dhm"
release = dhm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_heading_anchors = 4  # the anchors that the same Markdown has in a repository's viewer
highlight_language = "none"
smartquotes_action = "D"  # dashes only, since docstrings quote the values that a user types

default_role = "code"  # docstrings put code between single backticks
autosummary_generate = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False  # types are in words, so they are not links
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False


def keep_first_line(app: Sphinx, what: str, name: str, value: object, options: object, lines: list[str]) -> None:
    """Napoleon takes what precedes a colon in a property's first line for its type, so an empty comment goes first."""
    if what in ("property", "attribute") and lines:
        lines[:0] = ["..", ""]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", keep_first_line, priority=400)
