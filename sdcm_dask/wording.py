"""Lists, counts and options as messages give them, and what the reader of a message may not see."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_SHOWN_CHARACTERS = 4


class Audience(NamedTuple):
    """Who reads the messages that are being written."""

    masked_kinds: frozenset[str] = frozenset()
    """The kinds of link whose values no message may quote."""
    in_masked_table: bool = False
    """Whether the table that is being read holds such values."""
    config_keys: Mapping[str, str] = {}
    """For the reader of a config: where each of its keys stands."""
    on_command_line: bool = False


_audience: ContextVar[Audience | None] = ContextVar("audience", default=None)


def current_audience() -> Audience:
    return _audience.get() or Audience()


@contextmanager
def addressing(audience: Audience) -> Iterator[None]:
    """Write the block's messages for this audience."""
    token = _audience.set(audience)
    try:
        yield
    finally:
        _audience.reset(token)


def reading_kind(kind: str) -> AbstractContextManager[None]:
    """Mask the cells that the block's messages quote, if this kind of link is masked."""
    audience = current_audience()
    return addressing(audience._replace(in_masked_table=kind in audience.masked_kinds))


def flag(name: str) -> str:
    """An option as its flag or, for the reader of a config, as its key."""
    place = current_audience().config_keys.get(name)
    return "--" + name.replace("_", "-") if place is None else f"`{name}` {place}".strip()


def option(name: str, value: object = None) -> str:
    """An option, with any value, as the reader sets it. Python's messages are saved too, and so have both forms."""
    audience = current_audience()
    written = flag(name) if value is None or value is True else f"{flag(name)} {value}"
    if name in audience.config_keys or audience.on_command_line:
        return written
    return f"{written} ({name}={'' if value is None else repr(value)})"


def link_option(key: str, kind: str) -> str:
    """A key of one kind of link, or of one table of events. Only `ignore` and `fold` have flags."""
    audience = current_audience()
    if audience.config_keys:
        return f"`{'fold = true' if key == 'fold' else key}` in [links.{kind}]"
    if key not in ("ignore", "fold"):
        return f"{key!r} for {kind!r}"
    in_python = f" (in Python, {key!r}{': True' if key == 'fold' else ''} for {kind!r})"
    return f"--{key}-values" + ("" if audience.on_command_line else in_python)


def masked(value: str) -> str:
    """The last four characters, or the last half of a shorter value."""
    return "…" + value[len(value) - min(_SHOWN_CHARACTERS, len(value) // 2) :]


def listed(values: Iterable[object], limit: int = 5) -> str:
    """Quote and join the first `limit` values, for a message."""
    if current_audience().in_masked_table:
        values = [masked(str(value)) for value in values]
    return _joined(values, limit)


def listed_text(pieces: Iterable[str], limit: int = 5) -> str:
    """As `listed`, for text that was not split into columns. Any table's line may hold a masked value."""
    return _joined(map(masked, pieces) if current_audience().masked_kinds else pieces, limit)


def listed_headers(headers: Iterable[str], limit: int = 20) -> str:
    """As `listed`, for a table's column names. A table that lacks its header has values in their place."""
    if current_audience().masked_kinds:
        headers = [
            name if name.replace("_", "").replace(" ", "").isalpha() else masked(name) for name in headers
        ]
    return _joined(headers, limit)


def _joined(values: Iterable[object], limit: int) -> str:
    shown = [repr(value) for value in values]
    shown = [text if len(text) <= 60 else text[:56] + "..." + text[-1] for text in shown]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def counted(number: int, noun: str) -> str:
    """Write a number with its noun, such as `1 row` or `1,200 rows`."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def rounded(value: float, sign: str = "") -> str:
    """Two decimals, or else what suits a very large or a very small number. A `sign` of "+" shows that too."""
    size = abs(value)
    return format(value, sign + (",.0f" if size >= 1000 else ".2g" if 0 < size < 0.005 else ".2f"))
