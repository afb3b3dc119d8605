"""Read the features of an account or an event as training read each column."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs

from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.files.column_names import bare_level, caseless, match
from sdcm_dask.files.in_memory import cell_array
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.dates import NO_DATE, is_elapsed, parse_dates
from sdcm_dask.files.parse.numbers import NO_NUMBER
from sdcm_dask.files.parse.truths import NO, YES
from sdcm_dask.graph.store import Recipe
from sdcm_dask.options import MissingWords
from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.tables.infer.date_rules import trained_date_rule
from sdcm_dask.tables.infer.feature_types import FeatureRule
from sdcm_dask.tables.infer.labels import label_key
from sdcm_dask.terms.codings import CategoryCoding, Coding
from sdcm_dask.wording import listed

_FAR = 3  # In widths of the training range, beyond its ends.
_TEN_YEARS = 3653
_TRUTHS = dict.fromkeys(NO, False) | dict.fromkeys(YES, True)


def cell_of(row: Mapping[Any, Any], column: str) -> tuple[bool, Any]:
    """Whether the row has the column, under any spelling that a table's header might have, and its cell."""
    if column in row:
        return True, row[column]
    keys = {name: key for key in row if isinstance(name := plain_cell(key), str)}
    found = match(column, list(keys))
    return (False, None) if found is None else (True, row[keys[found]])


def plain_cell(cell: Any) -> Any:
    """A cell as Python's own text, number, date or duration, whichever client or library it came from."""
    if isinstance(cell, np.ndarray) and not cell.ndim:
        cell = cell[()]
    if isinstance(cell, pa.Scalar):
        cell = cell.as_py()
    if isinstance(cell, bytes | bytearray | memoryview):
        try:
            return bytes(cell).decode()
        except UnicodeDecodeError:
            return bytes(cell)
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, np.float32 | np.float16):
        return float(str(cell))
    if isinstance(cell, Enum):
        return cell.value
    return cell.item() if isinstance(cell, np.generic) else cell


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """A list of cells, and each row's place in it."""
    try:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # Such as lists, which have no hash.
        return np.arange(len(column)), column.tolist()
    return codes, distinct.tolist()


class RowReader:
    def __init__(self, recipe: Recipe) -> None:
        self.noun = "event" if recipe.history else "account"
        self.codings, self.baselines = recipe.trained.encoding.codings, recipe.baseline.columns
        self.missing = recipe.options.missing_words
        self.rules = [
            self._rule(coding, min(recipe.baseline.decimal_marks, default=None)) for coding in self.codings
        ]

    def _rule(self, coding: Coding, usual_decimal: str | None) -> FeatureRule:
        rule = FeatureRule(coding.column, coding.column, Spelling(coding.kind, usual_decimal))
        if isinstance(coding, CategoryCoding):
            rule = replace(rule, known_levels=coding)
        if (then := self.baselines.get(coding.column)) is None:
            return rule
        spelling = structs.replace(then.spelling, decimal=then.spelling.decimal or usual_decimal)
        rule = replace(rule, spelling=spelling, own_words=then.own_words)
        return replace(rule, dates=trained_date_rule(then)) if spelling.kind == "date" else rule

    def read(
        self, row: Mapping[Any, Any], earlier: Mapping[str, Any] | None = None
    ) -> tuple[pa.Table, dict[str, Any]]:
        """The cleaned features, as a table of one row and by name. One that the row lacks keeps its `earlier` value."""
        found = {rule.name: cell_of(row, rule.column) for rule in self.rules}
        earlier = earlier or {}
        self._warn_of_absent(
            [name for name, (present, _) in found.items() if not present and name not in earlier]
        )
        values = {
            rule.name: self._cleaned(rule, coding, found[rule.name][1])
            if found[rule.name][0]
            else earlier.get(rule.name)
            for rule, coding in zip(self.rules, self.codings, strict=True)
        }
        columns = {rule.name: pa.array([values[rule.name]], rule.type) for rule in self.rules}
        return pa.table(columns or {"": pa.nulls(1)}), values

    def read_frame(self, frame: pd.DataFrame) -> pa.Table:
        """The cleaned features of many rows. Each distinct cell is read once, and plain numbers as they are."""
        found = {rule.name: cell_of(cast(Mapping, frame), rule.column) for rule in self.rules}
        self._warn_of_absent([name for name, (present, _) in found.items() if not present])
        columns = {}
        for rule, coding in zip(self.rules, self.codings, strict=True):
            present, column = found[rule.name]
            has_words = self.missing.added or rule.own_words.added
            if not present:
                columns[rule.name] = pa.nulls(len(frame), rule.type)
            elif rule.spelling.kind == "number" and column.dtype.kind in "iuf" and not has_words:
                numbers = column.to_numpy(np.float64, na_value=np.nan)
                for end in (np.fmin, np.fmax):
                    self._cleaned(rule, coding, end.reduce(numbers, initial=np.nan))
                columns[rule.name] = pa.array(numbers, from_pandas=True)
            else:
                codes, distinct = distinct_cells(column)
                columns[rule.name] = pa.array(
                    [self._cleaned(rule, coding, cell) for cell in distinct], rule.type
                ).take(codes)
        return pa.table(columns or {"": pa.nulls(len(frame))})

    def _warn_of_absent(self, absent: list[str]) -> None:
        if absent:
            warn(
                f"The {self.noun} lacks {listed(absent)}, which counts as blank. Give every feature, if only as None.",
                InputWarning,
            )

    def _cleaned(self, rule: FeatureRule, coding: Coding, cell: Any) -> Any:
        kind, cell = rule.spelling.kind, plain_cell(cell)
        if isinstance(cell, Collection) and not isinstance(cell, str):
            raise InputError(f"The {self.noun}'s {rule.name!r} is {cell!r:.40}. Give one value.")
        if pd.isna(cell):
            return None
        if isinstance(coding, CategoryCoding):
            return self._level(rule, coding, cell)
        if kind == "number" and rule.name not in self.baselines and _is_date(cell):
            kind = "date"  # Without a baseline a date is saved as a number, so the cell decides.
        if kind == "number" and isinstance(cell, Real) and not (self.missing.added or rule.own_words.added):
            value: Any = float(cell)
        elif kind == "boolean" and isinstance(cell, bool):
            return cell
        elif (value := self._date(rule, cell) if kind == "date" else self._parsed(rule, cell)) is None:
            return None
        elif kind == "boolean":
            return value
        if not np.isfinite(value):
            raise InputError(f"The {self.noun}'s {rule.name!r} is {cell!r}. Give a finite number, or None.")
        if (then := self.baselines.get(rule.name)) and max(then.least - value, value - then.most) > _FAR * (
            then.most - then.least
        ) > 0:
            warn(
                f"The {self.noun}'s {rule.name!r} is {cell!r}, far outside anything in training. Check its unit.",
                InputWarning,
            )
        return value

    def _text(self, rule: FeatureRule, given: pa.Array) -> str | None:
        """The cell as text, or None if it is a word for a missing value."""
        text = cells.present_text(
            given, self.missing.with_those_of(rule.own_words), rule.spelling.decimal or "."
        )
        return None if (word := text[0].as_py()) in NO_NUMBER.to_pylist() else word

    def _parsed(self, rule: FeatureRule, cell: Any) -> Any:
        kind, given = rule.spelling.kind, _as_array(cell)
        if (text := self._text(rule, given)) is None:
            return None
        if cells.kind_of(given.type) == "date":
            raise self._unexpected(rule, kind, cell)
        value: Any = _TRUTHS.get(label_key(text))
        if kind == "number" and (value is None or isinstance(cell, Real)):
            value = rule.apply(given, self.missing)[0].as_py()
        if value is None:
            raise self._unexpected(rule, kind, cell)
        return value if kind == "boolean" else float(value)

    def _date(self, rule: FeatureRule, cell: Any) -> float | None:
        """Days since 1970, or a duration in days. A number is a Unix time, if that falls near training's dates."""
        then, given = self.baselines.get(rule.name), _as_array(cell)
        if (text := self._text(rule, given)) is None or re.fullmatch(NO_DATE, text):
            return None
        if rule.spelling.elapsed and isinstance(cell, str):
            with suppress(ValueError):
                given = _as_array(pd.Timedelta(cell))
        # A saved model may not mark its durations, but no dates lie as near to 1970 as those do.
        may_be_elapsed = rule.spelling.elapsed or then is None or abs(then.most) < _TEN_YEARS
        if (not may_be_elapsed) if is_elapsed(given.type) else rule.spelling.elapsed:
            raise self._unexpected(rule, "duration" if rule.spelling.elapsed else "date", cell)
        dates, words = rule.dates, self.missing.with_those_of(rule.own_words)
        if given.type == pa.string() and rule.spelling.month_first is None and not rule.spelling.year_first:
            readings = parse_dates(given, dates.first_year)
            if readings.day_first[0] != readings.month_first[0] and not np.isnan(readings.month_first[0]):
                if not np.isnan(readings.day_first[0]):
                    raise self._unexpected(rule, "date", cell)
                dates = dates._replace(order="month_first")
        written, days = dates.as_written(given, MissingWords())[0], dates.days(given, words)[0]
        if np.isnan(written):
            raise self._unexpected(rule, "date", cell)
        if np.isnan(days):
            return None
        if isinstance(cell, Real) and not (then and then.least - _TEN_YEARS < days < then.most + _TEN_YEARS):
            raise self._unexpected(rule, "date", cell)
        return float(days)

    def _level(self, rule: FeatureRule, coding: CategoryCoding, cell: Any) -> str | None:
        if isinstance(cell, str) and cell in coding.levels:
            return cell
        level = rule.apply(_as_array(cell), self.missing)[0].as_py()
        if level is None or level in coding.levels:
            return level
        if twin := next((one for one in coding.levels if bare_level(one) == bare_level(level)), None):
            warn(
                f"The {self.noun}'s {rule.name!r} is {cell!r}, which the model never saw, though it "
                f"knows {twin!r}. Write "
                "it so if they are one level.",
                InputWarning,
            )
        elif not coding.pooled:
            truth = _TRUTHS.get(caseless(level))
            alike = [
                one for one in coding.levels if truth is not None and _TRUTHS.get(caseless(one)) == truth
            ]
            if len(coding.levels) == 2 and len(alike) == 1:
                return alike[0]
            warn(
                f"The {self.noun}'s {rule.name!r} is {cell!r}, which the model never saw. It gets the average effect.",
                InputWarning,
            )
        return level

    def _unexpected(self, rule: FeatureRule, kind: str, cell: Any) -> InputError:
        example = {
            "number": "12.5",
            "date": "2026-03-01",
            "boolean": "True",
            "duration": "timedelta(hours=3)",
        }[kind]
        return InputError(
            f"The {self.noun}'s {rule.name!r} is {cell!r}, and the model expects a {kind}, such as {example}."
        )


def _as_array(cell: Any) -> pa.Array:
    return cells.flat(cell_array([cell]))


def _is_date(cell: Any) -> bool:
    given = _as_array(cell)
    if given.type == pa.string():
        return not np.isnan(parse_dates(given)[:2]).all()
    return cells.kind_of(given.type) == "date"
