"""The reserved column names, and the matching of a user's names to headers."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

ID = "__id__"
LABEL = "__label__"
WEIGHT = "__weight__"
CLUSTER = "__cluster__"
GROUP = "__group__"
"""The group whose fixed effect a row has."""
GROUPINGS = {"cluster": CLUSTER, "fixed_effects": GROUP}
"""The options that name a column of groups, and what that column is called once it is checked."""
EXPOSURE = "__exposure__"
"""What a row's count is out of."""
YOUNG = "__young__"
"""Marks a label that is evidence about the node's neighbours, but is too recent to train on."""
TIME = "__time__"
"""When an event happened."""
CREATED = "__created__"
"""When an account was made."""
ARRIVED = "__arrived__"
"""When a label became known."""

MAX_NODES = 2**31 - 1
MAX_TERMS = 1000
MAX_KINDS = 32

_OUTPUT_NAME = re.compile(
    r"(held_out_)?probability|offset|community|labeled|(class|offset)_\d+", re.IGNORECASE
)
_CARRIED = re.compile(r"__(young|time|created|arrived|value_\d+)__")
_UNNAMED = re.compile(r"Unnamed: \d+")


def value_column(role: int) -> str:
    """The column that has an event's shared value from one of the link columns."""
    return f"__value_{role}__"


def is_carried(name: str) -> bool:
    """Whether this is one of our own columns, which pass through the check of a node table as they are."""
    return bool(_CARRIED.fullmatch(name))


def is_output_name(name: str) -> bool:
    """Whether the scores table has, or may have, a column of this name."""
    return bool(_OUTPUT_NAME.fullmatch(name))


def is_unnamed(name: str) -> bool:
    """Return whether this is the name that `header_names` and pandas give a blank header."""
    return bool(_UNNAMED.fullmatch(name))


def header_names(cells: Iterable[object]) -> list[str]:
    """Trim header cells, and name a blank one `Unnamed: i` as pandas does."""
    return [" ".join(str(cell).split()) or f"Unnamed: {i}" for i, cell in enumerate(cells)]


def caseless(name: str) -> str:
    """Normalise a name's letter case, whitespace and Unicode form, for comparison."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def bare_level(level: str) -> str:
    """A level without what tells only its spellings apart: case, marks at its end, and what parts its words."""
    return (
        re.sub(r"(?<=[^\W\d])[ _.-]+(?=[^\W\d])", "", caseless(level).rstrip(" .,;:!").strip("'\"")) or level
    )


def spelled_alike(levels: Iterable[str]) -> list[str]:
    """The levels that may be other spellings of one another, side by side."""
    groups = defaultdict(list)
    for level in levels:
        groups[bare_level(level)].append(level)
    return [level for group in groups.values() if len(group) > 1 for level in group]


def match(name: str, headers: Sequence[str]) -> str | None:
    """Return the header that equals `name`, or else the only one that differs just in case or separators."""
    if name in headers:
        return name
    for simplify in (caseless, lambda text: re.sub(r"[ _-]", "", caseless(text))):
        found = [header for header in headers if simplify(header) == simplify(name)]
        if len(found) == 1:
            return found[0]
    return None
