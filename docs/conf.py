"""Sphinx's settings, for `make docs`. The pages are plain Markdown, and the sidebar follows the links of `index.md`."""

import re

project = "sdcm-dask"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", project
html_show_copyright = html_show_sourcelink = False
highlight_language = "none"
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_param = napoleon_use_rtype = False
default_role = "code"


def _add_sidebar(_app, page, source):
    """Each section of the front page becomes a section of the sidebar."""
    if page != "index":
        return
    for title, text in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", source[0], re.DOTALL | re.MULTILINE):
        if pages := "\n".join(re.findall(r"\]\(([\w/-]+)\.md\)", text)):
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{pages}\n```\n"


def _is_borrowed(_app, _what, _name, member, _skip, _options):
    """Models inherit methods from scikit-learn, whose own manual describes them."""
    return str(getattr(member, "__module__", "")).startswith("sklearn") or None


def _list_attributes(_app, _what, _name, _member, _options, lines):
    """Show them as a plain list of definitions. Sphinx's own would drop the underscore that ends a name."""
    if "Attributes" in lines:
        first = lines.index("Attributes")
        lines[first : first + 2] = [".. rubric:: Attributes", ""]
        for number in range(first + 2, [*lines, ""].index("", first + 2)):
            if not lines[number].startswith(" "):
                lines[number] = f"``{lines[number]}``"


def setup(app):
    app.connect("autodoc-process-docstring", _list_attributes, priority=100)
    app.connect("autodoc-skip-member", _is_borrowed)
    app.connect("source-read", _add_sidebar)
