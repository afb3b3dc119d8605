"""Which label values mean yes, no and unlabelled."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import caseless
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.numbers import NO_NUMBER
from sdcm_dask.files.parse.truths import NO, YES
from sdcm_dask.options import TableOptions
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.profiles import MAX_LABEL_VALUES, Profile
from sdcm_dask.wording import listed, option

_NO = NO | {"-1"}
_NO_VALUE = set(map(caseless, NO_NUMBER.to_pylist()))
_RECIPE = (
    " If only bad cases are recorded, as with chargebacks, give the other label to the nodes that have stayed clean "
    'for long enough. The nightly job does that with `created` and, say, good_after = "60d" in [accounts].'
)
_OPPOSITES = {"1": "0", "true": "false", "yes": "no", "y": "n", "t": "f"}


def label_key(value: Any) -> str:
    """Normalise a label, so that 1, 1.0 and '+1' give the same text, as do True and 'TRUE'. No digit is lost."""
    text = caseless(str(value)).replace("\u2212", "-")
    if not re.fullmatch(r"[+-]?\d+([.,]\d*)?(e[+-]?\d{1,2})?", text):
        return text
    number = Decimal(text.replace(",", "."))
    return str(int(number)) if number == int(number) else f"{number:f}".rstrip("0")


def literal_key(value: Any) -> str:
    """As `label_key`, for names such as '1.1' and '1.10', which are the same number and yet two names."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", caseless(str(value)))


def keys_apart(values: Iterable[Any]) -> bool:
    """Whether `label_key` tells all these names apart."""
    names = set(map(literal_key, values))
    return len(set(map(label_key, names))) == len(names)


class OutcomeRule(Protocol):
    """How to turn the cells of a column into outcomes. With `has_classes`, those are 0 and 1."""

    @property
    def name(self) -> str: ...

    @property
    def has_classes(self) -> bool: ...

    def outcomes(self, values: pa.Array) -> np.ndarray:
        """NaN for an unlabelled cell."""


FindRule = Callable[[ProfiledTable], OutcomeRule]
"""From a table whose profile of the label counts its values."""


@dataclass(frozen=True)
class LabelRule:
    """How to convert the cells of the label column to signs."""

    name: str
    negative: Any
    positive: Any
    signs: dict[str, int]
    """1 or -1 for the `key` of each class."""
    key: Callable[[Any], str] = label_key
    has_classes = True

    def outcomes(self, values: pa.Array) -> np.ndarray:
        return np.array([np.nan, 1, 0])[self.apply(values)]

    def apply(self, values: pa.Array) -> np.ndarray:
        """Return 1 for each positive cell, -1 for each negative one and 0 for each unlabelled one."""
        if values.null_count == len(values):
            return np.zeros(len(values), np.int8)
        levels = pc.unique(values).drop_null()
        keys = [self.key(text) for text in cells.as_text(levels).to_pylist()]
        signs = np.array([*(self.signs.get(key, 0) for key in keys), 0], np.int8)
        return signs[pc.index_in(values, levels).fill_null(len(levels)).to_numpy()]


def yes_no_rule(table: ProfiledTable) -> LabelRule:
    name = str(table.options.label)
    return label_rule(table.profiles[name], table.options, table.where(name), table.source.is_untyped(name))


def label_rule(profile: Profile, options: TableOptions, where: str, untyped: bool) -> LabelRule:
    """Find a label column's two classes and which is positive. Raises `InputError` if that is unclear."""
    assert options.label is not None
    if profile.counts["other"]:
        raise InputError(
            f"{where} has values of type {listed(map(str, profile.types))}. Labels are numbers or words."
        )
    spellings = label_spellings(profile.values, options)
    classes = _classes(spellings)
    shown = {key: user_value(spellings[key], key, untyped) for key in sorted(set(classes.values()))}
    values = listed(shown.values(), 6)

    if set(shown) == {"-1", "0", "1"}:
        raise InputError(
            f"{where} holds -1, 0 and 1. The paper writes 0 for an unlabelled node and scikit-learn writes "
            f"-1: say which with {option('unlabeled')} 0 or -1."
        )
    if len(shown) > 2:
        number = f"more than {MAX_LABEL_VALUES}" if len(shown) > MAX_LABEL_VALUES else len(shown)
        raise InputError(
            f"{where} has {number} classes ({values}), and a label must have two. If one value means "
            f"unlabelled, name it with {option('unlabeled')}; if all are choices, pass {option('alternatives')} "
            f"all; if they are amounts, counts or ordered levels, pass {option('outcome')} continuous, count or "
            f"ordinal; otherwise recode the column, or check {option('label')}."
        )
    if len(shown) < 2:
        found = f"only one class ({values})" if shown else "no labels: every cell is blank or unlabelled"
        if words := [value for value in profile.values if value != "" and label_key(value) not in classes]:
            found += f", with {listed(words)} counted as unlabelled"
        raise InputError(
            f"{where} has {found}. A fit needs nodes of two classes; check {option('label')}."
            + _RECIPE * len(shown)
        )

    if options.positive is not None:
        wanted = label_key(options.positive)
        synonyms = next((words for words in (YES, NO) if wanted in words), set())
        candidates = [wanted] if wanted in shown else [key for key in shown if key in synonyms]
        if len(candidates) != 1:
            raise InputError(
                f"{where} holds {values}, but {option('positive')} is {options.positive!r}. Name one of them."
            )
        positive = candidates[0]
    elif len(shown.keys() & YES) <= 1 and len(shown.keys() & _NO) <= 1 and shown.keys() <= YES | _NO:
        positive = next(key for key in shown if key in YES)
    else:
        raise InputError(
            f"{where} holds {values}. Say which is the positive class with {option('positive')}."
        )
    negative = next(value for key, value in shown.items() if key != positive)
    signs = {key: 1 if usual == positive else -1 for key, usual in classes.items()}
    return LabelRule(options.label, negative, shown[positive], signs)


def add_negative_class(profile: Profile, options: TableOptions) -> TableOptions:
    """If the labels have one value and it is not a no, it is the positive one, and the profile gains its opposite."""
    spellings = label_spellings(profile.values, options)
    classes = set(_classes(spellings).values())
    if len(classes) != 1 or (options.positive is None and classes <= _NO):
        return options
    [key] = classes
    value = spellings[key].most_common(1)[0][0]
    if (
        options.positive is not None
        and label_key(options.positive) != key
        and not {label_key(options.positive), key} <= YES
    ):
        return options
    opposite = _OPPOSITES.get(key, "")
    if not opposite or opposite in map(label_key, (options.unlabeled, *options.na_values)):
        profile.values[f"not {value}"] += 1
    else:
        profile.values[opposite if isinstance(value, str) else type(value)(0)] += 1
    return replace(options, positive=value)


def label_spellings(values: Counter, options: TableOptions) -> dict[str, Counter]:
    """Count each spelling of each label, grouped by `label_key`. Values that mean unlabelled are left out."""
    unlabeled = {label_key(value) for value in (options.unlabeled, *options.na_values) if value is not None}
    positive = None if options.positive is None else label_key(options.positive)
    spellings: dict[str, Counter] = defaultdict(Counter)
    for value, count in values.items():
        key = label_key(value)
        if key not in unlabeled and (key == positive or not cells.means_missing(str(value))):
            spellings[key][value] += count
    # Words such as None, or Stata's dot, mean unlabelled where two other classes are left.
    classes = {key: found for key, found in spellings.items() if key not in _NO_VALUE or key == positive}
    return classes if len(classes) >= 2 else spellings


def _classes(spellings: dict[str, Counter]) -> dict[str, str]:
    """Map each label key to its class. Synonyms such as 1, true and yes map to the commonest of them."""
    keys = sorted(spellings, key=lambda key: (-spellings[key].total(), key))
    if set(keys) <= YES | NO and sum(key in ("y", "n", "t", "f") for key in keys) <= 2:
        return {key: next(usual for usual in keys if (usual in YES) == (key in YES)) for key in keys}
    return {key: key for key in keys}


def user_value(spellings: Counter, key: str, untyped: bool) -> Any:
    """Return a class as the user writes it most often; in a text file, digits and true/false get a type."""
    if untyped and key in ("true", "false"):
        return key == "true"
    if untyped and re.fullmatch(r"0|-?[1-9]\d*", key) and abs(int(key)) < 2**63:
        return int(key)
    return min(spellings, key=lambda value: (-spellings[value], str(value)))
