"""What an argument or a setting may be, as a test and in words."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

from sdcm_dask.errors import InputError


class Rule(NamedTuple):
    """A test that a value must pass, and the words that describe a valid one.

    `default` and `required` say what happens when a config leaves the setting out.
    """

    accepts: Callable[[Any], bool]
    wanted: str
    default: Any = None
    required: bool = False

    def check(self, name: str, value: Any) -> None:
        if not self.accepts(value):
            raise InputError(f"{name} must be {self.wanted}, and is {value!r:.60}.")

    def or_none(self) -> "Rule":
        return self._replace(accepts=lambda value: value is None or self.accepts(value))

    def with_default(self, default: Any) -> "Rule":
        return self._replace(default=default)

    def as_required(self) -> "Rule":
        return self._replace(required=True)


def whole(least: int, most: float = math.inf) -> Rule:
    return _bounded(Integral, "a whole number", least, most)


def number(least: float, most: float = math.inf) -> Rule:
    return _bounded(Real, "a number", least, most)


def one_of(*choices: str) -> Rule:
    wanted = "one of " + ", ".join(map(repr, choices))
    return Rule(lambda value: isinstance(value, str) and value in choices, wanted)


def _bounded(kind: type, noun: str, least: float, most: float) -> Rule:
    def accepts(value: Any) -> bool:
        is_number = isinstance(value, kind) and not isinstance(value, bool)
        return is_number and least <= value <= most and value < math.inf

    span = f"of at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
    return Rule(accepts, f"{noun} {span}")


POSITIVE = Rule(lambda value: number(0).accepts(value) and value > 0, "a number above 0")
SHARE = number(0, 1)
FLAG = Rule(lambda value: type(value).__name__ == "bool", "true or false")  # NumPy's has that name too.
TEXT = Rule(lambda value: isinstance(value, str) and bool(value), "text in quotes")
CELL = Rule(lambda value: isinstance(value, str | Real), "text, a number, true or false")
LIST = Rule(
    lambda value: isinstance(value, list | tuple) and all(map(CELL.accepts, value)), 'a list like ["a", "b"]'
)
NAMES = Rule(LIST.accepts, "a list of names")
SPAN = Rule(
    lambda value: isinstance(value, str | Real) and not isinstance(value, bool),
    'a duration such as "60d", or a number if the times are numbers',
)
LINK_COLUMNS = Rule(
    lambda value: (
        isinstance(value, list | tuple) and all(CELL.accepts(one) or LIST.accepts(one) for one in value)
    ),
    'a list like ["card", ["payer", "payee"]]',
)
