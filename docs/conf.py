"""Sphinx's settings, for `make docs`. The pages are plain Markdown, and the sidebar follows the links of `index.md`."""

import re

project = "sdcm-dask"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", project
html_show_copyright = html_show_sourcelink = False
highlight_language = "none"
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_rtype = True, False
default_role = "code"


def _add_sidebar(_app, page, source):
    """Each section of the front page becomes a section of the sidebar."""
    if page != "index":
        return
    for title, text in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", source[0], re.DOTALL | re.MULTILINE):
        if pages := "\n".join(re.findall(r"\]\(([\w/-]+)\.md\)", text)):
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", _add_sidebar)
