"""Read one account's features as training read that column."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.graph.store import Recipe
from sdcm_dask.tables.columns import fold, match
from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.tables.infer.feature_types import FeatureRule
from sdcm_dask.tables.options import MissingWords
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.parse.dates import parse_dates
from sdcm_dask.tables.parse.numbers import NO_NUMBER
from sdcm_dask.tables.parse.truths import NO, YES
from sdcm_dask.tables.terms.codings import CategoryCoding, Coding
from sdcm_dask.wording import listed

_FAR = 3  # In widths of the training range, beyond its ends.
_TRUTHS = dict.fromkeys(NO, False) | dict.fromkeys(YES, True)


def cell_of(row: Mapping[Any, Any], column: str) -> tuple[bool, Any]:
    """Whether the row has the column, under any spelling that a table's header might have, and its cell."""
    name = column if column in row else match(column, [key for key in row if isinstance(key, str)])
    return (False, None) if name is None else (True, row[name])


class RowReader:
    def __init__(self, recipe: Recipe) -> None:
        self.codings, self.baselines = recipe.trained.encoding.codings, recipe.baseline.columns
        self.missing, marks = recipe.options.missing_words, recipe.baseline.decimal_marks
        self.rules = []
        for coding in self.codings:
            then = self.baselines.get(coding.column)
            spelling = then.spelling if then else Spelling(coding.kind)
            spelling = Spelling(
                spelling.kind, spelling.decimal or min(marks, default=None), spelling.month_first
            )
            words = then.own_words if then else MissingWords()
            self.rules.append(FeatureRule(coding.column, coding.column, spelling, own_words=words))

    def read(self, row: Mapping[Any, Any]) -> tuple[pa.Table, dict[str, Any]]:
        """The cleaned features, as a table of one row and by name."""
        found = {rule.name: cell_of(row, rule.column) for rule in self.rules}
        if absent := [name for name, (present, _) in found.items() if not present]:
            warn(
                f"The account lacks {listed(absent)}, which counts as blank. Give every feature, if only as None.",
                InputWarning,
            )
        values = {
            rule.name: self._cleaned(rule, coding, found[rule.name][1])
            for rule, coding in zip(self.rules, self.codings, strict=True)
        }
        columns = {rule.name: pa.array([values[rule.name]], rule.type) for rule in self.rules}
        return pa.table(columns or {"": pa.nulls(1)}), values

    def _cleaned(self, rule: FeatureRule, coding: Coding, cell: Any) -> Any:
        kind, cell = rule.spelling.kind, cell.item() if isinstance(cell, np.number | np.bool_) else cell
        if not pd.api.types.is_scalar(cell):
            raise InputError(f"The account's {rule.name!r} is {cell!r:.40}. Give one value.")
        if pd.isna(cell):
            return None
        if isinstance(coding, CategoryCoding):
            return self._level(rule, coding, cell)
        if kind == "number" and isinstance(cell, Real) and not (self.missing.added or rule.own_words.added):
            value = float(cell)
        elif kind == "boolean" and isinstance(cell, bool):
            return cell
        elif (value := self._parsed(rule, cell)) is None or kind == "boolean":
            return value
        if not np.isfinite(value):
            raise InputError(f"The account's {rule.name!r} is {cell!r}. Give a finite number, or None.")
        if (then := self.baselines.get(rule.name)) and max(then.least - value, value - then.most) > _FAR * (
            then.most - then.least
        ) > 0:
            warn(
                f"The account's {rule.name!r} is {cell!r}, far outside anything in training. Check its unit.",
                InputWarning,
            )
        return value

    def _parsed(self, rule: FeatureRule, cell: Any) -> Any:
        kind, given = rule.spelling.kind, cells.flat(pa.array([cell]))
        text = cells.present_text(given, self.missing.with_those_of(rule.own_words))[0].as_py()
        if text is None or text in NO_NUMBER.to_pylist():
            return None
        value: Any = _TRUTHS.get(fold(text)) if kind != "date" else None
        # The first release saved dates as numbers, so there the cell decides.
        if kind == "date" or (kind == "number" and rule.name not in self.baselines):
            day_first, month_first = (days[0] for days in parse_dates(pa.array([text])))
            both = {float(days) for days in (day_first, month_first) if days == days}
            if rule.spelling.month_first is not None:
                both &= {month_first if rule.spelling.month_first else day_first}
            value = both.pop() if len(both) == 1 else value
        if kind == "number" and value is None and cells.kind_of(given.type) != "date":
            value = rule.apply(given, self.missing)[0].as_py()
        if value is None:
            example = {"number": "12.5", "date": "2026-03-01", "boolean": "True"}[kind]
            raise InputError(
                f"The account's {rule.name!r} is {cell!r}, and the model expects a {kind}, such as {example}."
            )
        return value if kind == "boolean" else float(value)

    def _level(self, rule: FeatureRule, coding: CategoryCoding, cell: Any) -> str | None:
        if isinstance(cell, str) and cell in coding.levels:
            return cell
        level = rule.apply(cells.flat(pa.array([cell])), self.missing)[0].as_py()
        if level is not None and level not in coding.levels and not coding.pooled:
            truth = _TRUTHS.get(fold(level))
            alike = [one for one in coding.levels if truth is not None and _TRUTHS.get(fold(one)) == truth]
            if len(coding.levels) == 2 and len(alike) == 1:
                return alike[0]
            warn(
                f"The account's {rule.name!r} is {cell!r}, which the model never saw. It gets the average effect.",
                InputWarning,
            )
        return level
