"""The levels of an ordinal label, and their order."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.truths import NO, YES
from sdcm_dask.files.partitions import Partition
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.labels import LabelRule, label_key, label_spellings, user_value
from sdcm_dask.tables.infer.profiles import MAX_LABEL_VALUES
from sdcm_dask.wording import listed, option

_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_NO_ANSWER = re.compile(r"-[789]+|-1|9{1,2}[789]")


@dataclass(frozen=True)
class LevelRule:
    """An outcome is the place of its level among the `levels`, which are as the user writes them."""

    name: str
    levels: tuple[Any, ...]
    keys: tuple[str, ...]
    has_classes = False

    def outcomes(self, values: pa.Array) -> np.ndarray:
        numbers = LabelRule(self.name, None, None, {key: k for k, key in enumerate(self.keys, 1)}).apply(
            values
        )
        return np.where(numbers > 0, numbers - 1, np.nan)


def level_rule(table: ProfiledTable) -> LevelRule:
    """The order is that of `levels`, or else of an ordered category, or else of numbers. Words have none."""
    name = str(table.options.label)
    where, spellings = table.where(name), label_spellings(table.profiles[name].values, table.options)
    given = list(dict.fromkeys(map(label_key, table.options.levels or table.source.categories.get(name, ()))))
    # Among words, "None" is an answer, unless the user says otherwise.
    is_answer = not all(map(_NUMBER.fullmatch, spellings)) and "none" not in map(
        label_key, (table.options.unlabeled or "", *table.options.na_values)
    )
    listed_keys = set(map(label_key, table.options.levels))
    for value, count in table.profiles[name].values.items():
        key = label_key(value)
        if key in listed_keys or (key == "none" and is_answer):
            spellings.setdefault(key, Counter({value: count}))
    shown = {
        key: user_value(found, key, table.source.is_untyped(name)) for key, found in sorted(spellings.items())
    }
    if len(shown) > MAX_LABEL_VALUES:
        raise InputError(
            f"{where} has more than {MAX_LABEL_VALUES} values ({listed(shown.values(), 6)}), too many for ordered "
            f"levels. Merge some, or pass {option('outcome', 'continuous')}."
        )
    if len(shown) < 2:
        raise InputError(
            f"{where} has {f'only the level {listed(shown.values())}' if shown else 'no labels'}. A fit needs two "
            f"levels or more; check {option('label')}."
        )
    keys = _in_given_order(table, given, shown) if given else _in_own_order(table, shown)
    levels = [shown[key] for key in keys]
    if all(
        isinstance(level, float) and level.is_integer() for level in levels
    ):  # As blanks leave whole numbers.
        levels = list(map(int, levels))
    return LevelRule(
        name, tuple(levels if len(set(map(type, levels))) == 1 else map(str, levels)), tuple(keys)
    )


def _in_given_order(table: ProfiledTable, given: list[str], shown: dict[str, Any]) -> list[str]:
    where = table.where(str(table.options.label))
    if unlisted := [value for key, value in shown.items() if key not in given]:
        raise InputError(
            f"{where} has {listed(unlisted)}, which {option('levels')} does not list. Add each in its place or, if "
            f"it means no answer, name it in {option('unlabeled')}."
        )
    if absent := [key for key in given if key not in shown]:
        table.findings.notice(
            f"{where} has no label of the level {listed(absent)}, so the model leaves that out."
        )
    return [key for key in given if key in shown]


def _in_own_order(table: ProfiledTable, shown: dict[str, Any]) -> list[str]:
    where = table.where(str(table.options.label))
    if all(map(_NUMBER.fullmatch, shown)):
        keys = sorted(shown, key=float)
        steps = np.diff(list(map(float, keys)))
        ends = ((keys[0], steps[0]), (keys[-1], steps[-1]))
        if codes := [
            shown[key] for key, step in ends if _NO_ANSWER.fullmatch(key) and step > np.median(steps)
        ]:
            table.findings.notice(
                f"{where} has {listed(codes)}, which was read as a level. If it is a code for no answer, name it in "
                f"{option('unlabeled')} or {option('na_values')}."
            )
        return keys
    if len(shown) == 2 and len(shown.keys() & YES) == len(shown.keys() & NO) == 1:
        return sorted(shown, key=YES.__contains__)
    words = [value for key, value in shown.items() if not _NUMBER.fullmatch(key)]
    raise InputError(
        f"{where} has text without an order, such as {words[0]!r}{_first_row(table, words[0])}. List all its levels "
        f"({listed(shown.values(), MAX_LABEL_VALUES)}) from the lowest up in {option('levels')}."
    )


def _first_row(table: ProfiledTable, value: Any) -> str:
    name, start = str(table.options.label), 1
    rule = LevelRule(name, (value,), (label_key(value),))
    for partition in table.partitions:
        if (row := table.tasks.run_one("find-example", _place_of, partition, rule)) is not None:
            return f" in row {start + row:,} below the header"
        start += partition.rows
    return ""


def _place_of(partition: Partition, rule: LevelRule) -> int | None:
    found = [rule.outcomes(cells.flat(table[rule.name])) for table in partition.read([rule.name])]
    return next(iter(np.flatnonzero(np.concatenate([[], *found]) == 0).tolist()), None)
