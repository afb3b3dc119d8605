"""Quotes inside quoted cells: doubled, as the CSV standard has it, or after a backslash, as Spark does."""

import re

DOUBLED = r'"(?:[^"]++|"")*+"'
BACKSLASHED = r'"(?:[^"\\]++|\\[\s\S])*+"'


def uses_backslashes(text: str, delimiter: str) -> bool:
    """Whether more of the text is well formed if a backslash escapes a quote.

    That is not so for a quoted Windows path that ends in a backslash, whose quote would never be closed.
    """
    if '\\"' not in text:
        return False
    return _well_formed(text, delimiter, BACKSLASHED) > _well_formed(text, delimiter, DOUBLED)


def with_doubled_quotes(text: str, delimiter: str) -> str:
    """Rewrite quoted cells from backslash escapes to doubled quotes. Other cells keep their backslashes."""

    def rewrite(cell: re.Match[str]) -> str:
        return re.sub(r'\\(["\\])', lambda escape: '""' if escape[1] == '"' else "\\", cell[0])

    return re.sub(rf"(?<![^{re.escape(delimiter)}\n]){BACKSLASHED}", rewrite, text)


def _well_formed(text: str, delimiter: str, quoted: str) -> int:
    """Return the length of the leading records in which quotes only enclose whole cells."""
    mark = re.escape(delimiter)
    cell = rf'(?:{quoted}|[^"{mark}\n]*+)'
    found = re.match(rf"(?:{cell}(?:{mark}{cell})*+(?:\n|\Z))*+", text)
    return found.end() if found else 0
