"""The small HTML table that objects show in a notebook."""

from html import escape


def without_maths(html: str) -> str:
    """Keep a notebook from typesetting users' text between dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def facts_html(title: str, facts: dict[str, str]) -> str:
    """Render a title and named values as a two-column HTML table."""
    cell = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in facts.items()
    )
    caption = f"<caption {cell}><b>{escape(title)}</b></caption>"
    return without_maths(f"<table>{caption}{rows}</table>")
