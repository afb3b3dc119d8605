"""Check a table of settings against the keys that it may hold."""

import difflib
import math
import os
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

from sdcm_dask.tables.audit import Findings
from sdcm_dask.tables.frames import as_frame


class Key(NamedTuple):
    """What a setting may be, as a test and in words."""

    accepts: Callable[[Any], bool]
    wanted: str
    default: Any = None
    required: bool = False

    def otherwise(self, default: Any) -> "Key":
        return self._replace(default=default)

    def needed(self) -> "Key":
        return self._replace(required=True)


def whole(least: int, most: float = math.inf) -> Key:
    return _bounded(Integral, "a whole number", least, most)


def number(least: float, most: float = math.inf) -> Key:
    return _bounded(Real, "a number", least, most)


def one_of(*choices: str) -> Key:
    return Key(lambda value: value in choices, "one of " + ", ".join(map(repr, choices)))


def _bounded(kind: type, noun: str, least: float, most: float) -> Key:
    def accepts(value: Any) -> bool:
        is_number = isinstance(value, kind) and not isinstance(value, bool)
        return is_number and least <= value <= most and value < math.inf

    return Key(accepts, noun + (f" of at least {least}" if most == math.inf else f" from {least} to {most}"))


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and bool(os.fspath(value))


def _is_table(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_path, value))
    return is_path(value) or as_frame(value) is not None


def _is_cell(value: Any) -> bool:
    return isinstance(value, str | Real)


TEXT = Key(lambda value: isinstance(value, str) and bool(value), "text in quotes")
FLAG = Key(lambda value: isinstance(value, bool), "true or false")
CELL = Key(_is_cell, "text, a number, true or false")
LIST = Key(
    lambda value: isinstance(value, list | tuple) and all(map(_is_cell, value)), 'a list like ["a", "b"]'
)
PATH = Key(is_path, "a path")
TABLE = Key(_is_table, "a path, a list of paths or a DataFrame")
SECTION = Key(lambda value: isinstance(value, Mapping), "a section of settings")


def read_settings(
    given: Mapping[str, Any],
    keys: Mapping[str, Key],
    where: str,
    findings: Findings,
    homes: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """A value for every key, with each problem put on record. `homes` says where other keys belong."""
    meant = set()
    for name in given:
        if name in keys:
            continue
        close = difflib.get_close_matches(str(name).lower(), list(keys))
        close.sort(key=lambda key: key in given)  # With `table` set, "lable" means `label`.
        if homes and name in homes:
            advice = f"It belongs {homes[name]}."
        elif close:
            advice = f"Did you mean {close[0]!r}?"
            meant.add(close[0])
        else:
            advice = f"Its keys are {', '.join(keys)}."
        findings.refuse(f"{where} has the unknown key {name!r}. {advice}")
    settings = {name: key.default for name, key in keys.items()}
    for name, key in keys.items():
        value = given.get(name)
        if value is None:
            if key.required and name not in meant:
                findings.refuse(f"{where} lacks the key {name!r}. Set it to {key.wanted}.")
        elif key.accepts(value):
            settings[name] = value
        else:
            findings.refuse(f"{where} has {name} = {value!r:.60}, which must be {key.wanted}.")
    return settings
