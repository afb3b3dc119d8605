"""Lists and counts, as messages give them."""

from collections.abc import Iterable


def listed(values: Iterable[object], limit: int = 5) -> str:
    """Quote and join the first `limit` values, for a message."""
    shown = [repr(value) for value in values]
    shown = [text if len(text) <= 60 else text[:56] + "..." + text[-1] for text in shown]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def counted(number: int, noun: str) -> str:
    """Write a number with its noun, such as `1 row` or `1,200 rows`."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")
