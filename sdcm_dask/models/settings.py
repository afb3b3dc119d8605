"""What each setting may be."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.tables.options import option

MAX_CLASSES = 32

Rule = tuple[str, Callable[[Any], bool]]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _whole(least: int, most: float = math.inf) -> Rule:
    words = (
        f"a whole number of at least {least}"
        if most == math.inf
        else f"a whole number from {least} to {most}"
    )
    return (
        words,
        lambda value: _is_number(value) and isinstance(value, Integral) and least <= int(value) <= most,
    )


def _one_of(*words: str) -> Rule:
    return " or ".join(map(repr, words)), lambda value: value in words


_NOT_NEGATIVE: Rule = "a number of at least 0", lambda value: _is_number(value) and value >= 0
_SWITCH: Rule = "true or false", lambda value: isinstance(value, bool | np.bool_)
_RULES: dict[str, Rule] = {
    "lam": (
        "a number above 0, or 'auto'",
        lambda value: value > 0 if _is_number(value) else str(value) == "auto",
    ),
    "gamma": _NOT_NEGATIVE,
    "kappa": _NOT_NEGATIVE,
    "alpha": _NOT_NEGATIVE,
    "normalize": _SWITCH,
    "intervals": _SWITCH,
    "tol": ("a number above 0", lambda value: _is_number(value) and value > 0),
    "max_rounds": _whole(1),
    "classes": _whole(1, MAX_CLASSES),
    "coupling": (_NOT_NEGATIVE[0], lambda value: value is None or _NOT_NEGATIVE[1](value)),
    "e_step": _one_of("joint", "paper"),
    "cut_edges": _one_of("halo", "ignore"),
    "restarts": _whole(0),
    "seed": _whole(0),
    "folds": _whole(2),
    "repeats": _whole(1),
    "max_neighbors": _whole(0),
    "threshold": ("a number from 0 to 1", lambda value: _is_number(value) and 0 <= value <= 1),
}


def checked(**settings: Any) -> dict[str, Any]:
    """The settings as plain Python values, once each is known to be allowed."""
    for name, value in settings.items():
        words, allows = _RULES[name]
        if not allows(value):
            raise InputError(f"{option(name)} must be {words}, and is {value!r}.")
    return {
        name: value.item() if isinstance(value, np.generic) else value for name, value in settings.items()
    }
